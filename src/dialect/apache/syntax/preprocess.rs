//! What Apache settles while it reads: `Define`, `Include`, `LoadModule`, and `<IfModule>` with its kin.
//!
//! None of these is left in the result, with one exception: an `<IfModule>` that the old server may judge differently
//! stays as an empty section, so that the scope around it can be left to that server.

use std::ffi::OsStr;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use foldhash::HashMap;

use super::catalog::{self, Allowed, Catalog, Directives};
use super::include::{entries, matching_paths};
use super::presence::{LoadedModules, Presence};
use super::problem::{Parsed, Problem, exactly, one_of};
use super::{Directive, PATTERNS, keyword, next_word, shown};
use crate::engine::pattern::PatternCaches;
use crate::engine::{Deployment, Loader, Span};
use crate::http::parse_digits;

pub const DIRECTIVES: Directives = &[(
    Allowed::Anywhere,
    "Define UnDefine Include IncludeOptional ServerRoot LoadModule Error \
     <IfModule <IfDefine <IfVersion <IfFile <IfDirective <IfSection",
)];

const VERSION: [u64; 3] = [2, 4, 72];
/// Sections, included files and included folders together.
const MAX_DEPTH: usize = 128;
const MAX_INCLUDES: usize = 100_000;
const MAX_LINE: usize = 16 * 1024 * 1024;

pub struct Preprocessor<'c> {
    pub server_root: PathBuf,
    /// Whether the files are `.htaccess` files, which may neither define nor include.
    pub per_directory: bool,
    catalog: &'c Catalog,
    modules: LoadedModules,
    defines: HashMap<Vec<u8>, Option<Vec<u8>>>,
    open_files: Vec<PathBuf>,
    includes: usize,
    depth: usize,
}

/// Whether a directive is still to be read, after the preprocessor has seen it.
enum Remains {
    Yes,
    No,
}

/// What a conditional section's test comes to.
struct Verdict {
    holds: bool,
    /// The old server may find the opposite, and that would change an answer.
    is_in_doubt: bool,
}

impl<'c> Preprocessor<'c> {
    pub fn new(server_root: PathBuf, catalog: &'c Catalog, deployment: Deployment) -> Self {
        Self {
            server_root,
            per_directory: false,
            catalog,
            modules: LoadedModules::new(deployment),
            defines: HashMap::default(),
            open_files: Vec::new(),
            includes: 0,
            depth: 0,
        }
    }

    /// The directives of a file that are in force.
    pub fn read(&mut self, path: &Path, named_at: Option<Span>, loader: &mut Loader) -> Vec<Directive> {
        let Some(source) = loader.read(path, named_at) else { return Vec::new() };
        self.open_files.push(path.into());
        let directives = self.expand(super::parse(&source, loader), loader);
        self.open_files.pop();
        directives
    }

    fn expand(&mut self, directives: Vec<Directive>, loader: &mut Loader) -> Vec<Directive> {
        let mut kept = Vec::with_capacity(directives.len());
        self.depth += 1;
        for mut directive in directives {
            match self.carry_out(&mut directive, &mut kept, loader) {
                Ok(Remains::Yes) => kept.push(directive),
                Ok(Remains::No) => {}
                Err(problem) => problem.report(&directive, loader),
            }
        }
        self.depth -= 1;
        kept
    }

    /// Adds to `kept` whatever takes the directive's place.
    fn carry_out(
        &mut self,
        directive: &mut Directive,
        kept: &mut Vec<Directive>,
        loader: &mut Loader,
    ) -> Parsed<Remains> {
        if self.depth > MAX_DEPTH {
            return Err(format!("sections and included files nest more than {MAX_DEPTH} deep").into());
        }
        self.replace_variables(directive, loader)?;
        let name = directive.name.to_ascii_lowercase();
        let verdict = self.verdict(&name, directive, loader)?;
        if directive.unclosed {
            let unclosed = format!("no `</{}>` closes this section", &directive.name[1..]);
            if !verdict.as_ref().is_some_and(|verdict| verdict.holds) {
                return Err(unclosed.into());
            }
            loader.warn("unclosed-section", directive.span, unclosed).help("as in Apache, it ends with the file");
        }
        let mut children = std::mem::take(&mut directive.children);
        if let Some(verdict) = verdict {
            if !verdict.holds {
                let is_for_php =
                    name == "<ifmodule" && keyword(&directive.arguments).trim_start_matches("mod_").starts_with("php");
                keep_php_switches(&mut children, is_for_php && loader.options.deployment.serves_files());
            }
            kept.extend(self.expand(children, loader));
            return Ok(if verdict.is_in_doubt { Remains::Yes } else { Remains::No });
        }
        match &name[..] {
            "error" => return Err(shown(&directive.words().join(&b' ')).into_owned().into()),
            "include" | "includeoptional" | "define" | "undefine" | "serverroot" | "loadmodule"
                if self.per_directory =>
            {
                return Err("it is not allowed in .htaccess".into());
            }
            "include" | "includeoptional" => kept.extend(self.include(directive, loader)?),
            "define" => match &directive.words()[..] {
                [name, value @ ..] if value.len() < 2 => _ = self.defines.insert(name.clone(), value.first().cloned()),
                _ => return Err(Problem::usage(directive, "NAME [VALUE]")),
            },
            "undefine" => _ = self.defines.remove(&exactly::<1>(directive, "NAME")?[0]),
            "serverroot" => self.server_root = self.path(&exactly::<1>(directive, "FOLDER")?[0]),
            "loadmodule" => self.modules.load(&shown(&exactly::<2>(directive, "NAME FILE")?[0])),
            _ => {
                directive.children = self.expand(children, loader);
                return Ok(Remains::Yes);
            }
        }
        Ok(Remains::No)
    }

    fn path(&self, written: &[u8]) -> PathBuf {
        self.server_root.join(OsStr::from_bytes(written))
    }

    fn replace_variables(&self, directive: &mut Directive, loader: &mut Loader) -> Parsed<()> {
        let mut from = 0;
        while let Some(start) = memchr::memmem::find(&directive.arguments[from..], b"${").map(|at| from + at) {
            let Some(end) = memchr::memchr(b'}', &directive.arguments[start..]).map(|at| start + at) else { break };
            let name = &directive.arguments[start + 2..end];
            // With a colon it is a map's look-up.
            let is_variable = !name.is_empty() && !name.iter().any(|byte| b":=".contains(byte));
            let from_environment = || loader.variable(OsStr::from_bytes(name)).map(OsStringExt::into_vec);
            let value = is_variable.then(|| self.defines.get(name).cloned().flatten().or_else(from_environment));
            from = start + 2;
            match value {
                Some(Some(value)) => {
                    loader.count_text(value.len())?;
                    from = start + value.len();
                    directive.arguments.splice(start..=end, value);
                }
                Some(None) if self.catalog.is_implemented(&directive.name) => {
                    loader
                        .warn("undefined-variable", directive.span, format!("`${{{}}}` is not defined", shown(name)))
                        .help("it stays as it is written; set it with `Define` or in the environment");
                }
                _ => {}
            }
            if directive.arguments.len() > MAX_LINE {
                return Err("its variables make the line longer than 16 MiB".into());
            }
        }
        Ok(())
    }

    /// `None` for a directive that is no conditional section.
    fn verdict(&self, name: &str, section: &Directive, loader: &mut Loader) -> Parsed<Option<Verdict>> {
        if name == "<ifversion" {
            return Ok(Some(Verdict { holds: version_matches(section, loader)?, is_in_doubt: false }));
        }
        if !matches!(name, "<ifmodule" | "<ifdefine" | "<iffile" | "<ifdirective" | "<ifsection") {
            return Ok(None);
        }
        let negated = section.arguments.starts_with(b"!");
        let subject = next_word(&mut &section.arguments[usize::from(negated)..]);
        let subject = subject.ok_or_else(|| Problem::usage(section, "[!]NAME"))?;
        let certain = |is_there| if is_there { Presence::Present } else { Presence::Absent };
        let presence = match name {
            "<ifmodule" => self.modules.presence(&shown(&subject)),
            "<ifdefine" => certain(self.defines.contains_key(&subject)),
            "<iffile" => {
                let path = self.path(&subject);
                certain(loader.may_use(&path, section.span) && path.exists())
            }
            "<ifdirective" => certain(self.catalog.is_implemented(&shown(&subject))),
            _ => certain(self.catalog.is_implemented(&format!("<{}", shown(&subject)))),
        };
        let is_there = presence == Presence::Present;
        let is_in_doubt = presence == Presence::Uncertain && !self.catalog.is_harmless(section);
        if !is_there && !negated && !is_in_doubt && !matches!(name, "<ifdefine" | "<iffile") {
            report_skipped(section, &shown(&subject), loader);
        }
        Ok(Some(Verdict { holds: is_there != negated, is_in_doubt }))
    }

    fn include(&mut self, directive: &Directive, loader: &mut Loader) -> Parsed<Vec<Directive>> {
        let [written] = exactly(directive, "PATH")?;
        if !loader.may_use(&self.path(&written), directive.span) {
            return Err(Problem::Reported);
        }
        let mut pending = matching_paths(self.path(b""), Path::new(OsStr::from_bytes(&written)));
        if pending.is_empty() && directive.is("Include") {
            let sought = self.path(&written);
            return Err(Problem::about(&written, "names no file").help(format!("looked for {}", sought.display())));
        }
        pending.reverse();
        let mut included = Vec::new();
        while let Some(path) = pending.pop() {
            self.includes += 1;
            if self.includes > MAX_INCLUDES {
                return Err(format!("more than {MAX_INCLUDES} files and folders are included").into());
            }
            let real = path.canonicalize().ok();
            if path.is_dir() {
                pending.extend(entries(&path).into_iter().rev());
            } else if self.open_files.iter().any(|open| real.is_some() && open.canonicalize().ok() == real) {
                return Err(format!("{} includes itself", path.display()).into());
            } else {
                included.extend(self.read(&path, Some(directive.span), loader));
            }
        }
        Ok(included)
    }
}

/// Empties a skipped section. One that was meant for mod_php keeps its `php_flag engine` lines if `is_wanted`: whoever
/// switched PHP off for a folder meant that to hold, however PHP is run.
fn keep_php_switches(directives: &mut Vec<Directive>, is_wanted: bool) {
    directives.retain_mut(|directive| {
        keep_php_switches(&mut directive.children, is_wanted);
        let is_php_setting = directive.name.to_ascii_lowercase().starts_with("php_");
        let is_switch = is_php_setting && directive.words().first().is_some_and(|name| keyword(name) == "engine");
        (is_wanted && is_switch) || !directive.children.is_empty()
    });
}

/// The original server may have had the module, and then whatever guards the site in there was in force.
fn report_skipped(section: &Directive, subject: &str, loader: &mut Loader) {
    fn find_guard(directives: &[Directive]) -> Option<&Directive> {
        directives.iter().find_map(|it| if catalog::is_guard(it) { Some(it) } else { find_guard(&it.children) })
    }
    loader.no_effect(&format!("{} {subject}>", section.name));
    if let Some(guard) = find_guard(&section.children) {
        loader
            .warn("guard-skipped", guard.span, format!("this is skipped, because rerail counts `{subject}` as absent"))
            .help(format!(
                "if the site relies on it, move it out of `{}>` or have the upstream enforce it",
                section.name
            ));
    }
}

fn version_matches(section: &Directive, loader: &mut Loader) -> Parsed<bool> {
    let words = section.words();
    let (operator, version) = match &words[..] {
        [version] => (&b"="[..], &version[..]),
        [operator, version] => (&operator[..], &version[..]),
        _ => return Err(Problem::usage(section, "[OPERATOR] VERSION")),
    };
    let (negated, operator) = operator.strip_prefix(b"!").map_or((false, operator), |rest| (true, rest));
    let slashed = version.strip_prefix(b"/").and_then(|rest| rest.strip_suffix(b"/"));
    if let Some(regex) = slashed.or((operator == b"~").then_some(version)) {
        let pattern = loader.pattern(regex, PATTERNS, section.span).ok_or(Problem::Reported)?;
        let own = VERSION.map(|part| part.to_string()).join(".");
        return Ok((pattern.is_match(own.as_bytes(), &mut PatternCaches::default()) == Ok(true)) != negated);
    }
    let parts: Option<Vec<u64>> = keyword(version).split('.').map(|part| parse_digits(part.as_bytes())).collect();
    let mut parts = parts.filter(|it| it.len() <= 3).ok_or_else(|| Problem::about(version, "is not a version"))?;
    parts.resize(3, 0);
    let order = VERSION[..].cmp(&parts);
    let verdicts = [
        ("=", order.is_eq()),
        ("==", order.is_eq()),
        ("<", order.is_lt()),
        ("<=", order.is_le()),
        (">", order.is_gt()),
        (">=", order.is_ge()),
    ];
    Ok(one_of(operator, &verdicts)? != negated)
}
