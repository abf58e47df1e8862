//! What every dialect needs while it reads rule files: the files' text, patterns, and a place to report.
//!
//! A dialect reports each fault and carries on, so that one run of `check` shows them all.

mod decode;
mod diagnostic;
mod overlay;
mod printable;
mod scopes;
mod source;

use std::any::{Any, TypeId};
use std::collections::BTreeMap;
use std::hash::Hash;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use foldhash::HashMap;

pub use self::decode::{Decoded, Encoding, decode, evident_encoding, looks_western, read_file};
pub use self::diagnostic::{Diagnostic, Severity, abridged, closest};
pub use self::overlay::{Inputs, Overlay};
pub use self::printable::{is_unprintable, printable};
pub use self::scopes::{Fallback, OpenScope};
pub use self::source::{Source, Sources, Span};
use super::outline::{LinearRun, MAX_ALWAYS_TRIED, Outlines};
use super::pattern::PatternError;
use super::{Deployment, Gap, Pattern, PatternOptions};

/// The settings that change what rule files mean or whether they load.
#[derive(Clone, Debug, Default)]
pub struct LoadOptions {
    /// Where relative paths start. Empty for the working directory.
    pub base: PathBuf,
    pub document_root: Option<PathBuf>,
    pub sessions: Option<PathBuf>,
    pub allow_unsupported: Vec<String>,
    pub keep_going: bool,
    pub deployment: Deployment,
    /// Try every rule in order. This is the plain evaluator that tests hold the index equal to.
    pub without_index: bool,
    /// Fill in `Report::outlines`.
    pub with_outlines: bool,
    pub overlay: Arc<Overlay>,
}

/// What loading found, apart from the rules themselves.
#[derive(Debug, Default)]
pub struct Report {
    pub sources: Sources,
    /// Every file that was asked for, whether or not it could be read.
    pub files: Vec<PathBuf>,
    pub inputs: Inputs,
    pub deployment: Deployment,
    pub diagnostics: Vec<Diagnostic>,
    /// What `--fallback` leaves to the old server.
    pub fallbacks: Vec<Fallback>,
    /// Every rule, by the span under which `Decision::applied` lists it.
    pub rules: Vec<Span>,
    /// Those of them that only set a variable or the like, and so are not named as deciding a request.
    pub passive_rules: Vec<Span>,
    /// How often each directive occurred that is the upstream's business.
    pub no_effect: BTreeMap<String, usize>,
    /// Facts about the rule set that `check` prints. They are not warnings.
    pub notes: Vec<String>,
    pub outlines: Outlines,
}

impl Report {
    /// Every error and warning, ready to print.
    pub fn render(&self, colour: bool) -> String {
        let after = |diagnostic: &Diagnostic| if diagnostic.span.is_some() { "\n\n" } else { "\n" };
        self.diagnostics.iter().map(|diagnostic| diagnostic.render(&self.sources, colour) + after(diagnostic)).collect()
    }

    pub fn count(&self, severity: Severity) -> usize {
        self.diagnostics.iter().filter(|diagnostic| diagnostic.severity == severity).count()
    }
}

pub struct Loader<'a> {
    pub options: &'a LoadOptions,
    pub report: Report,
    /// Real files repeat a few patterns thousands of times.
    patterns: HashMap<(Box<[u8]>, PatternOptions), Pattern>,
    /// For `share`: a map for each pair of types.
    shared: HashMap<TypeId, Box<dyn Any>>,
    /// The waived features that no scope has taken yet.
    waivers: Vec<Gap>,
    /// For `count_text`.
    text_length: usize,
}

impl<'a> Loader<'a> {
    pub fn new(options: &'a LoadOptions) -> Self {
        Self {
            options,
            report: Report::default(),
            patterns: HashMap::default(),
            shared: HashMap::default(),
            waivers: Vec::new(),
            text_length: 0,
        }
    }

    /// `path` as the process can open it.
    pub fn resolve(&self, path: impl AsRef<Path>) -> PathBuf {
        self.options.base.join(path)
    }

    /// `--document-root` as an absolute path. One that is not a folder is an error.
    pub fn document_root(&mut self) -> Option<PathBuf> {
        let root = self.resolve(self.options.document_root.as_ref()?);
        let found = root.canonicalize().ok().filter(|root| root.is_dir());
        if found.is_none() {
            self.error(None, format!("the document root {} is not a folder", root.display()));
        }
        found
    }

    /// Reads a file, however it was saved. If that fails, the error points at `named_at`.
    pub fn read(&mut self, path: &Path, named_at: impl Into<Option<Span>>) -> Option<Arc<Source>> {
        self.report.files.push(path.into());
        let overlay = &self.options.overlay;
        let name = overlay.stand_in(path).unwrap_or(path);
        let read = self.count_text(0).map_err(String::from).and_then(|()| overlay.read(path));
        self.text_length += read.as_ref().map_or(0, |decoded| decoded.text.len());
        match read {
            Ok(decoded) => Some(self.report.sources.add_as(name, path, decoded)),
            Err(cause) => {
                self.error(named_at, format!("cannot read {}: {cause}", name.display()));
                None
            }
        }
    }

    /// Refuses `text`, a slice of `source`, if its meaning depends on a code page that the file does not name.
    pub fn require_known_encoding(&mut self, source: &Source, text: &str) {
        if source.encoding() == Encoding::Legacy && !text.is_ascii() {
            self.error(
                source.span_of(text),
                "this text is not UTF-8, and the file does not say which code page it uses",
            )
            .help("save the file as UTF-8");
        }
    }

    pub fn pattern(&mut self, source: &[u8], options: PatternOptions, span: Span) -> Option<Pattern> {
        let invalid = |cause| format!("the pattern `{}` is invalid: {cause}", String::from_utf8_lossy(source));
        self.try_pattern(source, options).map_err(|cause| self.error(span, invalid(cause))).ok()
    }

    /// As `pattern`, for a caller that words the error itself.
    pub fn try_pattern(&mut self, source: &[u8], options: PatternOptions) -> Result<Pattern, PatternError> {
        let key = (Box::from(source), options);
        if let Some(pattern) = self.patterns.get(&key) {
            return Ok(pattern.clone());
        }
        Ok(self.patterns.entry(key).or_insert(Pattern::new(source, options)?).clone())
    }

    /// Builds a value once for each key, so that equal ones take memory and cache space once.
    pub(super) fn share<K: Any + Eq + Hash, T: Any + Clone>(&mut self, key: K, build: impl FnOnce(&K) -> T) -> T {
        let known = self.shared.entry(TypeId::of::<(K, T)>()).or_insert_with(|| Box::new(HashMap::<K, T>::default()));
        let known: &mut HashMap<K, T> = known.downcast_mut().expect("it is stored under its own types");
        known.entry(key).or_insert_with_key(build).clone()
    }

    pub fn error(&mut self, span: impl Into<Option<Span>>, message: impl Into<String>) -> &mut Diagnostic {
        self.push(Severity::Error, None, span.into(), message.into())
    }

    /// `name` is the stable name of this kind of finding.
    pub fn warn(
        &mut self,
        name: &'static str,
        span: impl Into<Option<Span>>,
        message: impl Into<String>,
    ) -> &mut Diagnostic {
        self.push(Severity::Warning, Some(name), span.into(), message.into())
    }

    /// Tells the linter that, from `span` on, so many tests are tried in turn.
    pub fn note_linear(&mut self, span: Span, count: usize, what: &'static str) {
        if count > MAX_ALWAYS_TRIED {
            self.outline(|all| all.linear_runs.push(LinearRun { span, count, what }));
        }
    }

    /// How many findings of one kind a reader should report. `check` can show them all, and the others show `usual`.
    pub fn most_findings(&self, usual: usize) -> usize {
        if self.options.with_outlines { usize::MAX } else { usual }
    }

    /// Calls `add` if the linter is to run.
    pub fn outline(&mut self, add: impl FnOnce(&mut Outlines)) {
        if self.options.with_outlines {
            add(&mut self.report.outlines);
        }
    }

    /// Counts a directive that is the upstream's business.
    pub fn no_effect(&mut self, directive: &str) {
        *self.report.no_effect.entry(directive.to_owned()).or_default() += 1;
    }

    /// Loads one file of a tree. `None` means that it is broken and its folder must answer 500:
    /// with `--keep-going`, its errors then do not stop the rest from being served.
    pub fn contain<T>(&mut self, load: impl FnOnce(&mut Self) -> T) -> Option<T> {
        let before = self.report.diagnostics.len();
        let loaded = load(self);
        (!self.contain_since(before)).then_some(loaded)
    }

    /// As `contain`, for a file that was loaded since there were `before` diagnostics. Returns whether it is broken.
    pub fn contain_since(&mut self, before: usize) -> bool {
        let mut is_broken = false;
        for diagnostic in self.report.diagnostics[before..].iter_mut().filter(|it| it.severity != Severity::Warning) {
            is_broken = true;
            if self.options.keep_going {
                diagnostic.severity = Severity::Contained;
            }
        }
        is_broken
    }

    fn push(
        &mut self,
        severity: Severity,
        name: Option<&'static str>,
        span: Option<Span>,
        message: String,
    ) -> &mut Diagnostic {
        self.report.diagnostics.push_mut(Diagnostic { severity, name, span, message, help: None, feature: None })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn severities(options: &LoadOptions) -> (bool, Vec<Severity>) {
        let mut loader = Loader::new(options);
        let loaded = loader.contain(|loader| loader.unsupported("AuthType", Span::default(), "no logins"));
        (loaded.is_some(), loader.report.diagnostics.iter().map(|it| it.severity).collect())
    }

    #[test]
    fn an_unsupported_feature_is_never_dropped_silently() {
        let allowed = LoadOptions { allow_unsupported: vec!["authtype".into()], ..LoadOptions::default() };
        let keep_going = LoadOptions { keep_going: true, ..LoadOptions::default() };
        assert_eq!(severities(&LoadOptions::default()), (false, vec![Severity::Error]));
        assert_eq!(severities(&allowed), (true, vec![Severity::Warning]));
        assert_eq!(severities(&keep_going), (false, vec![Severity::Contained]));
    }
}
