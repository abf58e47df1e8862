//! Reads a web.config, a site's folder, applicationHost.config or Azure's transform of it into levels.
//!
//! It goes in two steps. `sections` takes from each file the sections that matter, each with the URL prefix that it
//! configures. `levels` then applies them, outer prefixes first, by calling each phase's own reader.

mod files;
mod levels;
mod schema;
mod sections;
mod syntax;
mod transform;

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use self::files::find_ignoring_case;
pub use self::levels::Draft;
use self::levels::Levels;
pub use self::schema::Shape;
use self::sections::Section;
pub use self::syntax::{Context, PatternSyntax};
use super::collection::Collection;
use super::content::SiteFiles;
use super::functions::folded;
use super::rewrite::RewriteMap;
use super::{Server, Sites};
use crate::dialect::common::traps::Remedies;
pub use crate::dialect::common::xml::Element;
use crate::engine::index::ByteMap;
use crate::engine::{Fault, Gap, Loader, Span};

pub const REMEDIES: Remedies = Remedies {
    client_address: "set `enableProxyMode=\"true\"` on `<ipSecurity>`, and add a first rule that sets `REMOTE_ADDR` \
                     from `{HTTP_X_FORWARDED_FOR}`",
    scheme: "add a first rule that sets `HTTPS` to `on` when `{HTTP_X_FORWARDED_PROTO}` is `https`",
};

const BROKEN: Fault = Fault::new(500, "the web.config of this folder did not load");
const CLOSED: Fault = Fault::new(403, "this folder could not be searched for a web.config");

pub struct Reader<'a, 'o> {
    pub loader: &'a mut Loader<'o>,
    pub document_root: Option<PathBuf>,
    /// Whether the file is the server's own.
    is_server: bool,
    /// Those of the level being read.
    maps: Collection<Arc<RewriteMap>>,
    /// The variables that are not cache-safe: where each is first read, and whether `Vary` names it.
    unsafe_variables: BTreeMap<String, (Span, bool)>,
    /// For `SiteFiles::private`.
    private_files: ByteMap<()>,
}

/// One web.config, or the server's file.
#[derive(Default)]
struct File {
    folder: Vec<String>,
    sections: Vec<Section>,
    /// Its start, if it could be read.
    span: Option<Span>,
    /// What its folder answers instead, if anything.
    fault: Option<Fault>,
    /// Set if the file as a whole is left to the old server.
    gap: Gap,
}

pub fn load(path: &Path, loader: &mut Loader) -> Option<Server> {
    let layout = transform::Layout::of(path, loader);
    let document_root = loader.document_root().or_else(|| layout.site.as_ref()?.canonicalize().ok());
    let deployment = loader.options.deployment;
    if document_root.is_none() && deployment.serves_files() && loader.options.document_root.is_none() {
        loader
            .error(None, "`--upstream files` needs the site's files")
            .help("give `--rules` the site's folder, or pass `--document-root DIR`");
    }
    let mut reader = Reader {
        loader,
        document_root,
        is_server: false,
        maps: Collection::default(),
        unsafe_variables: BTreeMap::new(),
        private_files: ByteMap::default(),
    };

    let mut files = Vec::new();
    let mut sites = Sites::default();
    if let Some(transform) = &layout.transform {
        files.push(reader.transform(transform)?);
    }
    match &layout.site {
        Some(folder) => files.extend(reader.site(folder)),
        None if layout.transform.is_some() => {}
        None => files.push(reader.single_file(path, &mut sites)?),
    }
    let is_own_root =
        layout.site.and_then(|site| site.canonicalize().ok()).is_some_and(|site| Some(site) == reader.document_root);
    let configured = is_own_root.then(|| folders_of(&files));
    let Levels { levels, level_numbers, global_rules } = reader.levels(files);
    reader.note_cache_safety();

    let root = reader.document_root.map_or(Vec::new(), |root| root.as_os_str().as_bytes().to_vec());
    let files = SiteFiles { root, private: reader.private_files, configured };
    Some(Server { levels, level_numbers, sites, global_rules, limits_variables: reader.is_server, files, deployment })
}

fn folders_of(files: &[File]) -> ByteMap<()> {
    let mut folders = ByteMap::default();
    for file in files {
        let path: String = file.folder.iter().flat_map(|segment| ["/", segment]).collect();
        folders.insert(&folded(&path), ());
    }
    folders
}

impl Reader<'_, '_> {
    fn single_file(&mut self, path: &Path, sites: &mut Sites) -> Option<File> {
        let name = path.file_name().unwrap_or_default();
        let path = match (path.parent(), name.to_str()) {
            (Some(folder), Some(name)) if !path.exists() => find_ignoring_case(folder, name),
            _ => path.to_owned(),
        };
        let root = self.open(&path, None)?;
        self.is_server = name.eq_ignore_ascii_case("applicationHost.config")
            || root.children_named("system.applicationHost").next().is_some();
        if self.is_server {
            *sites = sections::sites(&root);
        }
        Some(File { sections: self.sections(&root, &[]), span: Some(root.span()), ..File::default() })
    }

    fn site(&mut self, root: &Path) -> Vec<File> {
        let found = files::web_configs(root, self.loader);
        if found.is_empty() {
            self.loader.warn("no-web-config", None, format!("there is no web.config in or below {}", root.display()));
        }
        found.into_iter().map(|(folder, path)| self.web_config(folder, path)).collect()
    }

    /// There is no path if the folder could not be searched.
    fn web_config(&mut self, folder: Vec<String>, path: Option<PathBuf>) -> File {
        let Some(path) = path else { return File { folder, fault: Some(CLOSED), ..File::default() } };
        let mut file = File::default();
        let is_whole = self.contain(&folder, |reader| {
            (_, file.gap) = reader.confine("folder", |reader| {
                if let Some(root) = reader.open(&path, None) {
                    file.sections = reader.sections(&root, &folder);
                    file.span = Some(root.span());
                }
            });
        });
        if !is_whole {
            file.fault = Some(BROKEN);
            file.span = file.span.or_else(|| self.loader.report.diagnostics.last()?.span);
        }
        File { folder, ..file }
    }

    /// Reads part of the file in `folder`. Returns false if that is a nested file and it is broken.
    fn contain(&mut self, folder: &[String], read: impl FnOnce(&mut Self)) -> bool {
        let before = self.loader.report.diagnostics.len();
        read(self);
        folder.is_empty() || !self.loader.contain_since(before)
    }

    /// As `Loader::confine`.
    pub fn confine<T>(&mut self, scope: &'static str, read: impl FnOnce(&mut Self) -> T) -> (T, Gap) {
        let open = self.loader.open_scope();
        let value = read(self);
        (value, self.loader.close_scope(open, scope))
    }

    /// Warns of a form that Microsoft's reference prints and IIS refuses.
    pub fn lenient(&mut self, span: Span, form: &str, help: &str) {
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
