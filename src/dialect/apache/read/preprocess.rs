//! What Apache settles while it reads: `Define`, `Include`, and `<IfModule>` with its kin.

use std::ffi::OsStr;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use foldhash::HashMap;

use super::problem::{Parsed, Problem, exactly, one_of};
use super::syntax::{self, Directive, keyword, shown};
use super::{PATTERNS, catalog};
use crate::dialect::apache::glob::Glob;
use crate::engine::pattern::PatternCaches;
use crate::engine::{Loader, Span};
use crate::http::parse_digits;

const VERSION: [u64; 3] = [2, 4, 72];
const PRESENT_MODULES: &str = "core rewrite alias headers setenvif env proxy proxy_http access_compat ssl version";
/// Sections, included files and included folders together.
const MAX_DEPTH: usize = 128;
const MAX_INCLUDES: usize = 100_000;
const MAX_LINE: usize = 16 * 1024 * 1024;

pub struct Preprocessor {
    pub server_root: PathBuf,
    /// Whether the files are `.htaccess` files, which may neither define nor include.
    pub per_directory: bool,
    defines: HashMap<Vec<u8>, Option<Vec<u8>>>,
    open_files: Vec<PathBuf>,
    includes: usize,
    depth: usize,
}

impl Preprocessor {
    pub fn new(server_root: PathBuf) -> Self {
        let (defines, open_files) = Default::default();
        Self { server_root, per_directory: false, defines, open_files, includes: 0, depth: 0 }
    }

    /// The directives of a file that are in force.
    pub fn read(&mut self, path: &Path, named_at: Option<Span>, loader: &mut Loader) -> Vec<Directive> {
        let Some(source) = loader.read(path, named_at) else { return Vec::new() };
        self.open_files.push(path.into());
        let directives = self.expand(syntax::parse(&source, loader), loader);
        self.open_files.pop();
        directives
    }

    fn expand(&mut self, directives: Vec<Directive>, loader: &mut Loader) -> Vec<Directive> {
        let mut kept = Vec::with_capacity(directives.len());
        self.depth += 1;
        for mut directive in directives {
            match self.stand_in(&mut directive, loader) {
                Ok(Some(others)) => kept.extend(others),
                Ok(None) => kept.push(directive),
                Err(problem) => problem.report(&directive, loader),
            }
        }
        self.depth -= 1;
        kept
    }

    /// What takes the place of a directive that is carried out here. `None` for any other.
    fn stand_in(&mut self, directive: &mut Directive, loader: &mut Loader) -> Parsed<Option<Vec<Directive>>> {
        if self.depth > MAX_DEPTH {
            return Err(format!("sections and included files nest more than {MAX_DEPTH} deep").into());
        }
        self.replace_variables(directive, loader)?;
        let name = directive.name.to_ascii_lowercase();
        let verdict = self.verdict(&name, directive, loader)?;
        if directive.unclosed {
            let unclosed = format!("no `</{}>` closes this section", &directive.name[1..]);
            if verdict != Some(true) {
                return Err(unclosed.into());
            }
            loader.warn("unclosed-section", directive.span, unclosed).help("as in Apache, it ends with the file");
        }
        if verdict == Some(false) {
            return Ok(Some(Vec::new()));
        }
        let children = self.expand(std::mem::take(&mut directive.children), loader);
        match &name[..] {
            _ if verdict.is_some() => return Ok(Some(children)),
            "error" => return Err(shown(&directive.words().join(&b' ')).into_owned().into()),
            "include" | "includeoptional" | "define" | "undefine" | "serverroot" if self.per_directory => {
                return Err("it is not allowed in .htaccess".into());
            }
            "include" | "includeoptional" => return self.include(directive, loader).map(Some),
            "define" => match &directive.words()[..] {
                [name, value @ ..] if value.len() < 2 => _ = self.defines.insert(name.clone(), value.first().cloned()),
                _ => return Err(Problem::usage(directive, "NAME [VALUE]")),
            },
            "undefine" => _ = self.defines.remove(&exactly::<1>(directive, "NAME")?[0]),
            "serverroot" => self.server_root = self.path(&exactly::<1>(directive, "FOLDER")?[0]),
            _ => {
                directive.children = children;
                return Ok(None);
            }
        }
        Ok(Some(Vec::new()))
    }

    pub fn path(&self, written: &[u8]) -> PathBuf {
        self.server_root.join(OsStr::from_bytes(written))
    }

    fn replace_variables(&self, directive: &mut Directive, loader: &mut Loader) -> Parsed<()> {
        let mut from = 0;
        while let Some(start) = memchr::memmem::find(&directive.arguments[from..], b"${").map(|at| from + at) {
            let Some(end) = memchr::memchr(b'}', &directive.arguments[start..]).map(|at| start + at) else { break };
            let name = &directive.arguments[start + 2..end];
            // With a colon it is a map's look-up.
            let is_variable = !name.is_empty() && !name.iter().any(|byte| b":=".contains(byte));
            let from_environment = || std::env::var_os(OsStr::from_bytes(name)).map(OsStringExt::into_vec);
            let value = is_variable.then(|| self.defines.get(name).cloned().flatten().or_else(from_environment));
            from = start + 2;
            match value {
                Some(Some(value)) => {
                    from = start + value.len();
                    directive.arguments.splice(start..=end, value);
                }
                Some(None) if catalog::is_implemented(&directive.name) => {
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

    /// Whether a conditional section's body counts. `None` for any other directive.
    fn verdict(&self, name: &str, section: &Directive, loader: &mut Loader) -> Parsed<Option<bool>> {
        if name == "<ifversion" {
            return version_matches(section, loader).map(Some);
        }
        if !matches!(name, "<ifmodule" | "<ifdefine" | "<iffile" | "<ifdirective" | "<ifsection") {
            return Ok(None);
        }
        let negated = section.arguments.starts_with(b"!");
        let subject = syntax::next_word(&mut &section.arguments[usize::from(negated)..]);
        let subject = subject.ok_or_else(|| Problem::usage(section, "[!]NAME"))?;
        let holds = match name {
            "<ifmodule" => is_present(&shown(&subject)),
            "<ifdefine" => self.defines.contains_key(&subject),
            "<iffile" => self.path(&subject).exists(),
            "<ifdirective" => catalog::is_implemented(&shown(&subject)),
            _ => catalog::is_implemented(&format!("<{}", shown(&subject))),
        };
        if !holds && !negated && !matches!(name, "<ifdefine" | "<iffile") {
            report_skipped(section, &shown(&subject), loader);
        }
        Ok(Some(holds != negated))
    }

    fn include(&mut self, directive: &Directive, loader: &mut Loader) -> Parsed<Vec<Directive>> {
        let [written] = exactly(directive, "PATH")?;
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

fn entries(folder: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> = folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path()).collect();
    paths.sort();
    paths
}

/// The paths that exist and match a path with wildcards, in name order. `root` is a name, whatever it holds.
fn matching_paths(root: PathBuf, pattern: &Path) -> Vec<PathBuf> {
    let mut paths = vec![root];
    for part in pattern.iter().map(OsStr::as_bytes) {
        if Glob::has_wildcard(part) {
            let is_wanted = |name: &[u8]| Glob::PATH.matches(part, name) && (name[0] != b'.' || part[0] == b'.');
            paths = paths.iter().flat_map(|folder| entries(folder)).collect();
            paths.retain(|path| path.file_name().is_some_and(|name| is_wanted(name.as_bytes())));
        } else {
            paths.iter_mut().for_each(|path| path.push(OsStr::from_bytes(part)));
        }
    }
    // One that cannot be looked at stays, so that reading it reports why.
    paths.retain(|path| path.try_exists().unwrap_or_else(|error| error.kind() != std::io::ErrorKind::NotADirectory));
    paths
}

fn is_present(module: &str) -> bool {
    let by_file = module.strip_prefix("mod_").and_then(|rest| rest.strip_suffix(".c"));
    let name = by_file.or(module.strip_suffix("_module")).or((module == "core.c").then_some("core"));
    name.is_some_and(|name| name.starts_with("auth") || PRESENT_MODULES.split(' ').any(|present| present == name))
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
    let (equal, less, greater) = (order.is_eq(), order.is_lt(), order.is_gt());
    let verdicts = [("=", equal), ("==", equal), ("<", less), ("<=", !greater), (">", greater), (">=", !less)];
    Ok(one_of(operator, &verdicts)? != negated)
}
