//! Reads routes, and finds the objects that they refer to.

use std::path::{Path, PathBuf};
use std::rc::Rc;

use foldhash::HashMap;

use super::expression::{Arena, Expr, Kind, Stage, Subjects, Value};
use super::location::server_of;
use super::{BaseUri, Behaviour, Branch, Object, Use};
use crate::dialect::common::document::{self, Node, Value as Json};
use crate::dialect::common::upstream::warn_of_client_host;
use crate::engine::index::KeySet;
use crate::engine::outline::Outline;
use crate::engine::{Choices, Loader, Scratch, Span};

pub const MAX_DEPTH: usize = 64;
const PREDEFINED: [&str; 3] = ["ClientHandler", "ReverseProxyHandler", "ForgeRockClientHandler"];

/// A route or a binding, as `Choices` takes it.
type FiledBranch = (Span, Branch, Vec<KeySet>);

/// What one file declares. Its routes inherit that.
#[derive(Default)]
pub struct Scope {
    pub parent: Option<Rc<Scope>>,
    pub properties: Node,
    heap: HashMap<String, Node>,
}

impl Scope {
    /// Itself and its ancestors, nearest first.
    pub fn lineage(self: &Rc<Self>) -> impl Iterator<Item = &Rc<Self>> {
        std::iter::successors(Some(self), |scope| scope.parent.as_ref())
    }

    fn declaration(self: &Rc<Self>, name: &str) -> Option<(&Node, &Rc<Self>)> {
        self.lineage().find_map(|scope| Some((scope.heap.get(name)?, scope)))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Filter,
    Handler,
}

/// Something that is worked out once, when it is first needed.
#[derive(Clone, Copy)]
pub enum Progress<V> {
    Begun,
    /// `None` if its error has been reported.
    Done(Option<V>),
}

pub struct Reader<'a, 'o> {
    pub loader: &'a mut Loader<'o>,
    /// Where config.json is, or would be.
    pub config_folder: PathBuf,
    /// What `--rules` named, if the main Router is to read that instead of its own folder.
    pub chosen_routes: Option<PathBuf>,
    pub objects: Vec<Object>,
    pub constants: Arena,
    pub subjects: Subjects,
    pub scratch: Scratch,
    /// By the span of the declaration.
    pub properties: HashMap<Span, Progress<Value>>,
    pub declared: HashMap<Span, Progress<usize>>,
    pub environment: Option<Value>,
    pub open_folders: Vec<PathBuf>,
    pub depth: usize,
}

impl Reader<'_, '_> {
    pub fn document(&mut self, path: &Path) -> Option<Node> {
        let source = self.loader.read(path, None)?;
        let root = document::parse(&source, self.loader)?;
        if let Json::Map(_) = root.value { Some(root) } else { root.mistyped("an object", self.loader) }
    }

    pub fn add(&mut self, span: Span, base: Option<BaseUri>, behaviour: Behaviour) -> usize {
        self.objects.push(Object { span, base, behaviour });
        self.objects.len() - 1
    }

    pub fn scope(&mut self, file: &Node, parent: &Rc<Scope>) -> Rc<Scope> {
        let declarations = file.get("heap").items(self.loader);
        let with_heap =
            |heap| Rc::new(Scope { parent: Some(parent.clone()), properties: file.get("properties").clone(), heap });
        let (unnamed, mut heap) = (with_heap(HashMap::default()), HashMap::default());
        self.check_properties(&unnamed);
        for declaration in declarations {
            let name =
                declaration.require("name", "a heap object", self.loader).and_then(|it| self.string(it, &unnamed));
            heap.extend(name.map(|name| (name, declaration.clone())));
        }
        with_heap(heap)
    }

    /// The routes of a folder, or the one of a file.
    pub fn routes(&mut self, path: &Path, named_at: Option<Span>, parent: &Rc<Scope>) -> Option<Choices<Branch>> {
        let real = path.canonicalize().unwrap_or_else(|_| path.into());
        if self.open_folders.contains(&real) {
            self.loader.error(named_at, format!("this Router reads {}, of which it is a part", path.display()));
            return None;
        }
        self.open_folders.push(real);
        let is_folder = path.is_dir() || named_at.is_some();
        let mut paths =
            if is_folder { document::files_in(path, &["json"], named_at, self.loader) } else { vec![path.into()] };
        paths.retain(|path| {
            !is_folder || !["config.json", "admin.json"].iter().any(|it| *path == self.config_folder.join(it))
        });
        if paths.is_empty() && path.is_dir() {
            self.loader
                .warn("no-routes", named_at, format!("{} holds no route, so it takes no request", path.display()))
                .help("a route is a *.json file directly in the folder");
        }
        let mut routes: Vec<_> = paths.iter().filter_map(|path| self.route(path, parent)).collect();
        self.open_folders.pop();
        routes.sort_by(|a, b| a.0.cmp(&b.0));
        for [(name, (first, ..)), (_, (second, ..))] in routes.array_windows().filter(|[a, b]| a.0 == b.0) {
            let other = self.loader.report.sources.of(*first).path().display().to_string();
            self.loader
                .error(*second, format!("two routes have the name `{name}`"))
                .help(format!("the other is {other}"));
        }
        Some(self.choices(routes.into_iter().map(|(_, route)| route)))
    }

    pub fn choices(&mut self, branches: impl IntoIterator<Item = FiledBranch>) -> Choices<Branch> {
        let choices = Choices::new(branches, self.loader);
        let outline = |span, branch: &Branch| match &branch.condition {
            Some(condition) => condition.outline(span, &self.constants),
            None => Outline::choice(span, None),
        };
        self.loader.outline(|all| choices.outline(all, outline));
        choices
    }

    fn route(&mut self, path: &Path, parent: &Rc<Scope>) -> Option<(String, FiledBranch)> {
        let file = self.document(path)?;
        let stem = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
        if file.get("handler").present().is_none() && file.get("type").present().is_some() {
            let filter = self.object(&file, Role::Filter, parent)?;
            let forward = self.add(file.span, None, Behaviour::Forward);
            let handler = self.add(file.span, None, Behaviour::Chain { filters: vec![filter], handler: forward });
            return Some((
                stem,
                (file.span, Branch { condition: None, target: Use { base: None, handler } }, Vec::new()),
            ));
        }
        let scope = self.scope(&file, parent);
        let name = file.get("name").present().map_or(Some(stem), |name| self.string(name, &scope));
        let branch = self.branch(&file, "a route", &scope);
        name.zip(branch)
    }

    /// A route or a binding.
    pub fn branch(&mut self, node: &Node, what: &str, scope: &Rc<Scope>) -> Option<FiledBranch> {
        let written = node.get("condition").present();
        let condition = written.and_then(|written| self.condition(written, scope));
        let target = self.target(node, what, scope)?;
        let key_sets = condition.as_ref().map_or(Vec::new(), |it| self.subjects.key_sets(it, &self.constants));
        let span = written.unwrap_or(node.get("handler")).span;
        if key_sets.is_empty() {
            self.loader.note_linear(span, condition.as_ref().map_or(0, Expr::test_count), "operands");
        }
        Some((span, Branch { condition, target }, key_sets))
    }

    fn condition(&mut self, node: &Node, scope: &Rc<Scope>) -> Option<Expr> {
        let condition = self.expression(node, Stage::Request, scope)?;
        if matches!(condition, Expr::Join(_) | Expr::Value(Value { kind: Kind::Text(_), .. })) {
            self.loader
                .warn("condition-is-text", node.span, "this condition is text, so it never holds")
                .help("write it as one `${...}` with nothing around it");
        }
        Some(condition)
    }

    pub fn target(&mut self, node: &Node, what: &str, scope: &Rc<Scope>) -> Option<Use> {
        let base = self.base_of(node, scope);
        let handler = node.require("handler", what, self.loader)?;
        Some(Use { base, handler: self.reference(handler, Role::Handler, scope)? })
    }

    /// The `baseURI` of a route, binding or object, under that name or that of a declared BaseUriDecorator.
    pub fn base_of(&mut self, node: &Node, scope: &Rc<Scope>) -> Option<BaseUri> {
        let is_decorator = |(declared, _): (&Node, _)| declared.get("type").as_text() == Some("BaseUriDecorator");
        let is_base =
            |member: &&Node| member.name == "baseURI" || scope.declaration(&member.name).is_some_and(is_decorator);
        let written = node.children().iter().rfind(is_base)?.present()?;
        let url = self.url(written, Stage::Request, scope)?;
        if url.lets_client_choose_host(&self.constants) {
            warn_of_client_host(written.span, self.loader);
        }
        Some(BaseUri { span: written.span, url })
    }

    pub fn url(&mut self, node: &Node, stage: Stage, scope: &Rc<Scope>) -> Option<Expr> {
        let url = self.expression(node, stage, scope)?;
        if let Expr::Value(value) = url
            && server_of(self.constants.text_of(value)).is_none()
        {
            let shown = if value.kind == Kind::Null { b"null" } else { self.constants.text_of(value) };
            let message = format!("the baseURI `{}` is not an absolute http or https URL", shown.escape_ascii());
            self.loader.error(node.span, message).help("write it as `http://app.example:8080`");
        }
        Some(url)
    }

    /// An object, or the name of one.
    pub fn reference(&mut self, node: &Node, role: Role, scope: &Rc<Scope>) -> Option<usize> {
        if node.as_text().is_none() {
            return self.object(node, role, scope);
        }
        let name = self.string(node, scope)?;
        let number = match scope.declaration(&name) {
            Some((declaration, owner)) => match self.declared.get(&declaration.span).copied() {
                Some(Progress::Done(number)) => number?,
                Some(Progress::Begun) => {
                    self.loader.error(node.span, format!("`{name}` leads back to itself"));
                    return None;
                }
                None => {
                    self.declared.insert(declaration.span, Progress::Begun);
                    let number = self.declared_object(declaration, role, owner);
                    self.declared.insert(declaration.span, Progress::Done(number));
                    number?
                }
            },
            None if PREDEFINED.contains(&name.as_str()) => self.add(node.span, None, Behaviour::Forward),
            None => {
                let known = scope.lineage().flat_map(|scope| scope.heap.keys().map(String::as_str)).chain(PREDEFINED);
                self.loader
                    .error(node.span, format!("no heap object has the name `{name}`"))
                    .help("declare it in `heap`, here or in the config.json beside the `routes` folder")
                    .suggest(&name, known);
                return None;
            }
        };
        self.in_role(number, role, &name, node.span)
    }

    fn object(&mut self, node: &Node, role: Role, scope: &Rc<Scope>) -> Option<usize> {
        let number = self.declared_object(node, role, scope)?;
        self.in_role(number, role, node.get("type").as_text().unwrap_or_default(), node.get("type").span)
    }

    fn in_role(&mut self, number: usize, wanted: Role, name: &str, span: Span) -> Option<usize> {
        let is_handler = matches!(
            self.objects[number].behaviour,
            Behaviour::Chain { .. } | Behaviour::Forward | Behaviour::Static(_) | Behaviour::Dispatch { .. }
        );
        let (is, belongs) = match (is_handler, wanted) {
            (true, Role::Filter) => ("handler", "filter"),
            (false, Role::Handler) => ("filter", "handler"),
            _ => return Some(number),
        };
        self.loader
            .error(span, format!("`{name}` is a {is}, and a {belongs} belongs here"))
            .help("a Chain takes filters in `filters`, and one handler in `handler`");
        None
    }
}
