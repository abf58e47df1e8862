//! Reads a web.config, a site's folder or applicationHost.config into levels.

mod files;
mod levels;
mod maps;
mod outbound;
mod redirect;
mod rules;
mod schema;
mod sections;
mod security;
mod syntax;
mod xml;

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use self::levels::Levels;
use self::sections::Section;
use super::collection::Collection;
use super::{RewriteMap, Server, Sites};
use crate::engine::{Fault, Loader, Span};

struct Reader<'a, 'o> {
    loader: &'a mut Loader<'o>,
    /// Whether the file is the server's own.
    is_server: bool,
    has_document_root: bool,
    /// Those of the level being read.
    maps: Collection<Arc<RewriteMap>>,
    /// The variables that are not cache-safe: where each is first read, and whether `Vary` names it.
    unsafe_variables: &'a mut BTreeMap<String, (Span, bool)>,
}

/// One web.config, or the server's file.
struct File {
    folder: Vec<String>,
    sections: Vec<Section>,
    /// Its start, if it could be read.
    span: Option<Span>,
    /// What its folder answers instead, if anything.
    fault: Option<Fault>,
}

const BROKEN: Fault = Fault::new(500, "the web.config of this folder did not load");
const CLOSED: Fault = Fault::new(403, "this folder could not be searched for a web.config");

pub fn load(path: &Path, loader: &mut Loader) -> Option<Server> {
    let is_site = path.is_dir();
    let document_root = loader.document_root().or_else(|| path.canonicalize().ok().filter(|_| is_site));
    let mut reader = Reader {
        loader,
        is_server: false,
        has_document_root: document_root.is_some(),
        maps: Collection::default(),
        unsafe_variables: &mut BTreeMap::new(),
    };
    let (files, sites) = if is_site { (reader.site(path), Sites::default()) } else { reader.single_file(path)? };
    let Levels { levels, level_numbers, global_rules } = reader.levels(files);
    reader.note_cache_safety();
    let document_root = document_root.map_or(Vec::new(), |root| root.as_os_str().as_bytes().to_vec());
    Some(Server { levels, level_numbers, sites, global_rules, limits_variables: reader.is_server, document_root })
}

impl Reader<'_, '_> {
    fn single_file(&mut self, path: &Path) -> Option<(Vec<File>, Sites)> {
        let name = path.file_name().unwrap_or_default();
        let path = match (path.parent(), name.to_str()) {
            (Some(folder), Some(name)) if !path.exists() => files::find_ignoring_case(folder, name),
            _ => path.to_owned(),
        };
        let root = self.open(&path, None)?;
        self.is_server = name.eq_ignore_ascii_case("applicationHost.config")
            || root.children_named("system.applicationHost").next().is_some();
        let file =
            File { folder: Vec::new(), sections: self.sections(&root, &[]), span: Some(root.span()), fault: None };
        Some((vec![file], if self.is_server { sections::sites(&root) } else { Sites::default() }))
    }

    fn site(&mut self, root: &Path) -> Vec<File> {
        let found = files::web_configs(root, self.loader);
        if found.is_empty() {
            self.loader.warn("no-web-config", None, format!("there is no web.config in or below {}", root.display()));
        }
        let read = |(folder, path): (Vec<String>, Option<PathBuf>)| {
            let Some(path) = path else {
                return File { folder, sections: Vec::new(), span: None, fault: Some(CLOSED) };
            };
            let (mut sections, mut span) = (Vec::new(), None);
            let is_whole = self.contain(&folder, |reader| {
                if let Some(root) = reader.open(&path, None) {
                    (sections, span) = (reader.sections(&root, &folder), Some(root.span()));
                }
            });
            let span = span.or_else(|| self.loader.report.diagnostics.last()?.span);
            File { folder, sections, span, fault: (!is_whole).then_some(BROKEN) }
        };
        found.into_iter().map(read).collect()
    }

    /// Reads part of the file in `folder`. Returns false if that is a nested file and it is broken.
    fn contain(&mut self, folder: &[String], read: impl FnOnce(&mut Reader)) -> bool {
        if folder.is_empty() {
            read(self);
            return true;
        }
        let Self { ref mut loader, is_server, has_document_root, ref maps, ref mut unsafe_variables } = *self;
        let read = |loader: &mut Loader| {
            read(&mut Reader { loader, is_server, has_document_root, maps: maps.clone(), unsafe_variables });
        };
        loader.contain(read).is_some()
    }

    /// Warns of a form that Microsoft's reference prints and IIS refuses.
    fn lenient(&mut self, span: Span, form: &str, help: &str) {
        self.loader.warn("refused-by-iis", span, format!("{form} works here, but IIS refuses it")).help(help);
    }

    fn note_cache_safety(&mut self) {
        let report = &mut self.loader.report;
        let causes = self.unsafe_variables.iter().map(|(name, &(span, is_in_vary))| {
            let (path, line) = report.sources.locate(span);
            let remedy = if is_in_vary { "its header is added to Vary" } else { "no Vary can express it" };
            format!("not cache-safe: {{{name}}} is read at {}:{line}; {remedy}", path.display())
        });
        report.notes.extend(causes);
        if self.unsafe_variables.is_empty() {
            report.notes.push("cache-safe: the rules read nothing of a request but its URL".into());
        }
    }
}
