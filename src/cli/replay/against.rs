//! The flags of `replay --against`, and loading the two sides.
//!
//! The usual use is to check an edit: `.htaccess.new` against the tree that has the `.htaccess`. Read by itself, such
//! a copy would be another kind of file, with no folder and no neighbours. So it is loaded as the same tree, with the
//! copy standing in for its original.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::cli::output::print_error;
use crate::config::{Built, RuleOptions, SiteSource};
use crate::dialect::Dialect;
use crate::engine::Source;
use crate::engine::load::{Overlay, decode, read_file};
use crate::workbench::terminal::printable;

#[derive(clap::Args)]
#[command(next_help_heading = "Comparing", about = None, long_about = None)]
pub struct AgainstOptions {
    /// List the requests whose outcome differs under these rules, this .toml config, or this copy of a site's
    /// .htaccess or web.config
    #[arg(long, value_name = "OTHER_RULES")]
    against: Option<PathBuf>,

    /// The product that the other rules were written for [default: detected from name and content]
    #[arg(long, value_name = "NAME", requires = "against")]
    against_dialect: Option<Dialect>,

    /// The rule file that --against is a copy of [default: found by name and content]
    #[arg(long, value_name = "FILE", requires = "against", conflicts_with = "against_dialect")]
    in_place_of: Option<PathBuf>,

    /// Also compare the headers that rules set on the request, or on their own answer
    #[arg(long, requires = "against")]
    pub compare_headers: bool,
}

/// A file that has its meaning from the folder that it is in.
#[derive(Clone, Copy, PartialEq, Eq)]
enum FolderFile {
    Htaccess,
    WebConfig,
}

impl FolderFile {
    fn name(self) -> &'static str {
        match self {
            Self::Htaccess => ".htaccess",
            Self::WebConfig => "web.config",
        }
    }

    fn dialect(self) -> Dialect {
        match self {
            Self::Htaccess => Dialect::Apache,
            Self::WebConfig => Dialect::Iis,
        }
    }

    /// Takes the names of copies too: `htaccess.txt`, `.htaccess~`, `web.old.config`, `Web - Copy.config`.
    fn suggested_by(path: &Path) -> Option<Self> {
        let name = path.file_name()?.to_string_lossy().to_lowercase();
        if !path.is_file() || name.ends_with(".toml") {
            None
        } else if name.contains("htaccess") {
            Some(Self::Htaccess)
        } else {
            name.split_once("web").is_some_and(|(_, rest)| rest.contains("config")).then_some(Self::WebConfig)
        }
    }

    fn is_name_of(self, path: &Path) -> bool {
        path.file_name().is_some_and(|name| name.eq_ignore_ascii_case(self.name()))
    }
}

fn real(path: &Path) -> Option<PathBuf> {
    path.canonicalize().ok()
}

fn with_stand_in(source: &SiteSource, original: &Path, copy: &Path) -> SiteSource {
    print_error(&(printable(&format!("note: {} stands in for {}", copy.display(), original.display())) + "\n"));
    let mut source = source.clone();
    source.rules.overlay = Arc::new(Overlay::copy(original, copy));
    source
}

impl AgainstOptions {
    /// `--rules` may be the copy, as in `--rules .htaccess.bak --against .htaccess`.
    pub fn first_source(&self, source: &SiteSource) -> SiteSource {
        let original_of = |copy: &Path| {
            let kind = FolderFile::suggested_by(copy).filter(|kind| !kind.is_name_of(copy))?;
            let against = self.against.as_ref()?;
            let candidates = [against.clone(), against.join(kind.name()), copy.with_file_name(kind.name())];
            candidates.into_iter().find(|path| kind.is_name_of(path) && path.is_file())
        };
        let Some(copy) = &source.rules.rules else { return source.clone() };
        let Some(original) = original_of(copy) else { return source.clone() };
        let mut first = with_stand_in(source, &original, copy);
        first.rules.rules = self.against.clone().filter(|path| path.is_dir()).or(Some(original));
        first
    }

    /// The other rules get the same options, such as the document root. `None` without `--against`.
    pub fn other_source(&self, first: &SiteSource, built: &Built) -> Result<Option<SiteSource>, String> {
        let Some(path) = &self.against else { return Ok(None) };
        let mut source = first.clone();
        source.rules.overlay = Arc::default();
        if let Some(original) = self.original_of(path, built)? {
            let is_itself = real(original) == real(path);
            return Ok(Some(if is_itself { source } else { with_stand_in(&source, original, path) }));
        }
        if self.against_dialect.is_none() && path.extension().is_some_and(|extension| extension == "toml") {
            return Ok(Some(SiteSource { config: Some(path.clone()), ..SiteSource::default() }));
        }
        let mut rules = RuleOptions { rules: Some(path.clone()), dialect: self.against_dialect, ..source.rules };
        // With no --rules, the maps are what is being compared.
        if first.rules.rules.is_none() {
            rules.map.clear();
        }
        Ok(Some(SiteSource { rules, config: None, origins: source.origins }))
    }

    /// The loaded file that `copy` stands in for, if it is a copy.
    fn original_of<'b>(&self, copy: &Path, built: &'b Built) -> Result<Option<&'b Path>, String> {
        let mut loaded = built.reports.iter().flat_map(|report| report.sources.iter()).map(Arc::as_ref);
        if let Some(named) = &self.in_place_of {
            let wanted = real(named);
            let found = loaded.find(|source| real(source.path()) == wanted).map(Source::path);
            return found.map(Some).ok_or_else(|| format!("--in-place-of: the rules do not load {}", named.display()));
        }
        let Some(kind) = FolderFile::suggested_by(copy) else { return Ok(None) };
        if self.against_dialect.is_some_and(|dialect| dialect != kind.dialect()) {
            return Ok(None);
        }
        let mut candidates: Vec<&Source> = loaded.filter(|source| kind.is_name_of(source.path())).collect();
        candidates.sort_by_key(|source| source.path());
        candidates.dedup_by_key(|source| source.path());
        if candidates.len() < 2 {
            return Ok(candidates.first().map(|only| only.path()));
        }
        let found = by_folder(copy, &candidates).or_else(|| by_content(copy, &candidates));
        let name = kind.name();
        let unclear =
            || format!("cannot tell which {name} {} is a copy of; name it with --in-place-of", copy.display());
        found.map(|source| Some(source.path())).ok_or_else(unclear)
    }
}

fn by_folder<'s>(copy: &Path, candidates: &[&'s Source]) -> Option<&'s Source> {
    let folder_of = |path: &Path| real(std::path::absolute(path).ok()?.parent()?);
    let folder = folder_of(copy)?;
    candidates.iter().copied().find(|source| folder_of(source.path()).as_ref() == Some(&folder))
}

/// The one whose lines are most like the copy's, if it stands out. Failing that, it is not safe to guess.
fn by_content<'s>(copy: &Path, candidates: &[&'s Source]) -> Option<&'s Source> {
    fn lines(text: &str) -> HashSet<&str> {
        text.lines().map(str::trim).filter(|line| !line.is_empty()).collect()
    }
    let text = read_file(copy).and_then(decode).ok()?.text;
    let own = lines(&text);
    let likeness = |source: &Source| {
        let other = lines(source.text());
        own.intersection(&other).count() as f64 / own.union(&other).count().max(1) as f64
    };
    let mut ranked: Vec<_> = candidates.iter().map(|&source| (likeness(source), source)).collect();
    ranked.sort_by(|a, b| b.0.total_cmp(&a.0));
    match ranked[..] {
        [(best, source), (second, _), ..] if best > second && best >= 0.25 => Some(source),
        _ => None,
    }
}
