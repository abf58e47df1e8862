//! Finds the definitions in the forms in which they are kept: files of their own, exported lists, Tyk Sync's folders and
//! Tyk Operator's resources. Each comes out as a plain Classic or OAS definition.

use std::path::{Path, PathBuf};

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;

use super::oas::EXTENSION;
use super::{is_set, keys, schema};
use crate::dialect::common::document::{self, Node, Value as Json};
use crate::engine::{Gap, Loader, Purpose};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Classic,
    Oas,
}

pub struct Found {
    pub root: Node,
    pub format: Format,
    /// The ID by which Operator's other resources name it.
    pub alias: Option<String>,
}

/// The gap is that of the files which hold no definition that could be read. Tyk would skip those too.
pub fn find(path: &Path, loader: &mut Loader) -> (Vec<Found>, Gap) {
    let mut found = Vec::new();
    let mut unread = Gap::None;
    let mut unsupported = Vec::new();
    let problems = loader.report.diagnostics.len();
    let paths = files(path, loader);
    for file in &paths {
        let ((), gap) = loader.confine("file", |loader| {
            let has_twin = paths
                .contains(&file.with_file_name(format!("{}-oas.json", file.file_stem().unwrap_or_default().display())));
            let mut finder = Finder { found: &mut found, unsupported: &mut unsupported, has_twin, loader };
            finder.file(file);
        });
        unread = unread.or(gap);
    }
    // Their addresses are not in the file, so they could take any request.
    for kind in &unsupported {
        let why = "its definition lies in a ConfigMap; save that as a file of its own";
        loader.unsupported_for(Purpose::Harmless, kind.as_text().unwrap_or_default(), kind.span, why);
    }
    if found.is_empty() && unread.is_none() && loader.report.diagnostics.len() == problems {
        loader
            .error(None, format!("{} holds no API definition", path.display()))
            .help("definitions are in *.json or *.yaml files directly in the folder");
    }
    (found, unread)
}

fn files(path: &Path, loader: &mut Loader) -> Vec<PathBuf> {
    let index = if path.ends_with(".tyk.json") { path.into() } else { path.join(".tyk.json") };
    if index.is_file() {
        return files_of_sync(&index, loader).unwrap_or_default();
    }
    if !path.is_dir() {
        return vec![path.into()];
    }
    let sessions = loader.options.sessions.as_ref().and_then(|it| loader.resolve(it).canonicalize().ok());
    let mut paths = document::files_in(path, &["json", "yaml", "yml"], None, loader);
    paths.retain(|path| sessions.is_none() || path.canonicalize().ok() != sessions);
    paths
}

fn files_of_sync(index: &Path, loader: &mut Loader) -> Option<Vec<PathBuf>> {
    let source = loader.read(index, None)?;
    let root = document::parse(&source, loader)?;
    let kind = root.require("type", "Tyk Sync's index", loader)?;
    if kind.as_text() != Some("apidef") {
        let message = format!("Tyk Sync's type `{}` is not supported", kind.as_text().unwrap_or_default());
        loader.error(kind.span, message).help("dump the definitions from the dashboard, which gives the type `apidef`");
        return None;
    }
    let entries = root.get("files").items(loader).iter();
    Some(
        entries
            .filter_map(|it| Some(index.with_file_name(it.require("file", "an entry", loader)?.text(loader))))
            .collect(),
    )
}

/// The items of an exported list, or else the document itself.
fn items(root: &Node) -> &[Node] {
    let list = [root, root.get("apis"), root.get("items")].into_iter().find(|it| matches!(it.value, Json::List(_)));
    list.map_or(std::slice::from_ref(root), Node::children)
}

/// Whether a document has the structure of one of these forms.
pub fn is_export(root: &Node) -> bool {
    items(root).iter().any(|item| {
        let has = |node: &Node, key: &str| node.children().iter().any(|it| it.name.eq_ignore_ascii_case(key));
        let proxy = item.children().iter().find(|member| member.name.eq_ignore_ascii_case("proxy"));
        let is_classic = proxy.is_some_and(|proxy| has(proxy, "listen_path") || has(proxy, "target_url"));
        let is_resource = item.get("apiVersion").as_text().is_some_and(|version| version.starts_with("tyk.tyk.io/"));
        is_classic
            || is_resource
            || [EXTENSION, "api_definition", "version_data"].iter().any(|key| has(item, key))
            || has(item.get("oas"), EXTENSION)
    })
}

struct Finder<'a, 'o> {
    loader: &'a mut Loader<'o>,
    found: &'a mut Vec<Found>,
    /// The `kind` of each resource that is an API of another sort.
    unsupported: &'a mut Vec<Node>,
    /// A gateway keeps each OAS API in two files. Whether this is the first, and the second is there.
    has_twin: bool,
}

impl Finder<'_, '_> {
    fn file(&mut self, path: &Path) {
        let Some(source) = self.loader.read(path, None) else { return };
        for root in document::parse_all(&source, self.loader).unwrap_or_default() {
            for item in items(&root) {
                if !self.add(item) {
                    // It may be a file of keys or policies.
                    self.loader.report.sources.mask([source.span(0..source.text().len())]);
                    self.loader
                        .error(item.span, "this is not a Tyk API definition")
                        .help("a Classic one has `proxy`, and an OAS one `x-tyk-api-gateway`");
                }
            }
            if root.get("kind").as_text() == Some("Secret") {
                self.loader.report.sources.mask(
                    [root.get("data"), root.get("stringData")]
                        .into_iter()
                        .filter_map(Node::present)
                        .map(|it| it.value_span),
                );
            }
        }
    }

    /// Returns false if `node` is neither a definition nor something that may stand beside one.
    fn add(&mut self, node: &Node) -> bool {
        if let (Some(kind), Some(_)) = (node.get("kind").as_text(), node.get("apiVersion").present()) {
            if kind == "ApiDefinition" {
                self.found.push(from_resource(node));
            } else if kind.starts_with("Tyk") && kind.ends_with("Definition") {
                self.unsupported.push(node.get("kind").clone());
            }
            return true;
        }
        // The dashboard exports an OAS API in both forms.
        if let Some(oas) = [node, node.get("oas")].into_iter().find(|it| it.get(EXTENSION).present().is_some()) {
            self.found.push(Found { root: oas.clone(), format: Format::Oas, alias: None });
            return true;
        }
        let mut root = node.get("api_definition").present().unwrap_or(node).clone();
        schema::respell(&mut root, keys::CLASSIC);
        let is_definition = root.get("proxy").present().is_some();
        if is_definition && !(self.has_twin && is_set(root.get("is_oas"))) {
            self.found.push(Found { root, format: Format::Classic, alias: None });
        }
        is_definition
    }
}

/// Operator's ID for what has this `name` and `namespace`.
fn resource_id(named: &Node, usual_namespace: &str) -> String {
    let namespace = named.get("namespace").as_text().unwrap_or(usual_namespace);
    BASE64_URL_SAFE_NO_PAD.encode(format!("{namespace}/{}", named.get("name").as_text().unwrap_or_default()))
}

/// Fills in what Operator would before it hands a resource to Tyk.
fn from_resource(resource: &Node) -> Found {
    let id = resource_id(resource.get("metadata"), "default");
    let mut root = resource.get("spec").present().unwrap_or(resource).clone();
    schema::respell(&mut root, keys::CLASSIC);
    let span = root.span;
    if !is_set(root.get("api_id")) {
        root.set("api_id", Json::Text(id.clone()), span);
    }
    if root.at("version_data.versions").children().is_empty() {
        root.set(
            "version_data",
            Json::Map(vec![Node { name: "not_versioned".into(), span, value_span: span, value: Json::Bool(true) }]),
            span,
        );
    }
    write_internal_targets(&mut root);
    Found { root, format: Format::Classic, alias: Some(id) }
}

fn write_internal_targets(node: &mut Node) {
    for (key, plain_key) in [("rewrite_to_internal", "rewrite_to"), ("target_internal", "target_url")] {
        let Some(internal) = node.get(key).present() else { continue };
        let [path, query] = ["path", "query"].map(|part| internal.get(part).as_text().unwrap_or_default());
        let mark = if query.is_empty() { "" } else { "?" };
        let id = resource_id(internal.get("target"), "default");
        let url = format!("tyk://{id}/{}{mark}{query}", path.trim_start_matches('/'));
        node.set(plain_key, Json::Text(url), internal.span);
    }
    node.children_mut().iter_mut().for_each(write_internal_targets);
}
