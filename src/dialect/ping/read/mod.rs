//! Reads a configuration into the graph of objects.
//!
//! Reading starts at the main handler and follows references, so a heap object that nothing uses is never examined.
//! `layout` finds the files, `routes` reads whatever has a condition, `objects` each type of handler and filter, and
//! `properties` the values. This module finds an object by its name, and reads each only once.

mod layout;
mod objects;
mod properties;
mod routes;
mod types;

use std::path::{Path, PathBuf};
use std::rc::Rc;

use foldhash::HashMap;

pub use self::layout::load;
use self::types::{KNOWN_DECORATORS, short_name};
use super::expression::{Arena, Expr, Kind, Stage, Subjects, Value};
use super::location::server_of;
use super::{BaseUri, Behaviour, Handler, Object};
use crate::dialect::common::document::{self, Node, Value as Json};
use crate::dialect::common::traps::warn_or_fall_back;
use crate::dialect::common::upstream::warn_of_client_host;
use crate::engine::{Gap, Loader, Scratch, Span};

const MAX_DEPTH: usize = 64;
const PREDEFINED: [&str; 3] = ["ClientHandler", "ReverseProxyHandler", "ForgeRockClientHandler"];

/// What one file declares. Its routes inherit that.
#[derive(Default)]
struct Scope {
    parent: Option<Rc<Scope>>,
    properties: Node,
    heap: HashMap<String, Node>,
}

impl Scope {
    /// Itself and its ancestors, nearest first.
    fn lineage(self: &Rc<Self>) -> impl Iterator<Item = &Rc<Self>> {
        std::iter::successors(Some(self), |scope| scope.parent.as_ref())
    }

    fn declaration(self: &Rc<Self>, name: &str) -> Option<(&Node, &Rc<Self>)> {
        self.lineage().find_map(|scope| Some((scope.heap.get(name)?, scope)))
    }

    /// The type of the heap object of that name, if it is a decorator.
    fn decorator(self: &Rc<Self>, name: &str) -> Option<&str> {
        let (declared, _) = self.declaration(name)?;
        declared.get("type").as_text().map(short_name).filter(|kind| kind.ends_with("Decorator"))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Filter,
    Handler,
}

impl Role {
    fn name(self) -> &'static str {
        match self {
            Self::Filter => "filter",
            Self::Handler => "handler",
        }
    }
}

/// Something that is worked out once, when it is first needed.
#[derive(Clone, Copy)]
enum Progress<V> {
    Begun,
    /// `None` if its error has been reported.
    Done(Option<V>),
}

/// What a request can meet in some objects, and in all that they refer to.
#[derive(Clone, Copy, Default)]
struct Reach {
    forwards: bool,
    /// A waived handler does not count, since it answers by itself.
    gap: Gap,
}

impl Reach {
    fn add(&mut self, other: Self) {
        self.forwards |= other.forwards;
        self.gap = self.gap.or(other.gap);
    }
}

/// What only reading needs to know of an object.
#[derive(Clone, Copy)]
struct Summary {
    reach: Reach,
    /// How many filters it stands for, itself included.
    filters: usize,
}

struct Reader<'a, 'o> {
    loader: &'a mut Loader<'o>,
    /// Where config.json is, or would be.
    config_folder: PathBuf,
    /// What `--rules` named, if the main Router is to read that instead of its own folder.
    chosen_routes: Option<PathBuf>,
    objects: Vec<Object>,
    summaries: Vec<Summary>,
    /// That of the objects which the one being read has referred to so far.
    reach: Reach,
    constants: Arena,
    subjects: Subjects,
    scratch: Scratch,
    /// By the span of the declaration.
    properties: HashMap<Span, Progress<Value>>,
    declared: HashMap<Span, Progress<usize>>,
    environment: Option<Value>,
    open_folders: Vec<PathBuf>,
    depth: usize,
}

impl Reader<'_, '_> {
    /// As `Loader::confine`.
    fn confine<T>(&mut self, scope: &'static str, read: impl FnOnce(&mut Self) -> T) -> (T, Gap) {
        let open = self.loader.open_scope();
        let value = read(self);
        (value, self.loader.close_scope(open, scope))
    }

    /// Runs `read`, and also gives the reach of the objects that it refers to.
    fn with_reach<T>(&mut self, read: impl FnOnce(&mut Self) -> T) -> (T, Reach) {
        let outer = std::mem::take(&mut self.reach);
        let value = read(self);
        (value, std::mem::replace(&mut self.reach, outer))
    }

    fn document(&mut self, path: &Path) -> Option<Node> {
        let source = self.loader.read(path, None)?;
        let root = document::parse(&source, self.loader)?;
        if let Json::Map(_) = root.value { Some(root) } else { root.mistyped("an object", self.loader) }
    }

    /// `reach` is that of the objects which it refers to.
    fn add(&mut self, object: Object, mut reach: Reach) -> usize {
        reach.forwards |= matches!(object.behaviour, Behaviour::Handler(Handler::Forward));
        if !matches!(object.gap, Gap::WaivedHandler(_)) {
            reach.gap = object.gap.or(reach.gap);
        }
        self.reach.add(reach);
        self.summaries.push(Summary { reach, filters: self.filter_count(&object.behaviour) });
        self.objects.push(object);
        self.objects.len() - 1
    }

    fn add_handler(&mut self, span: Span, handler: Handler) -> usize {
        self.add(Object::plain(span, Behaviour::Handler(handler)), Reach::default())
    }

    fn scope(&mut self, file: &Node, parent: &Rc<Scope>) -> Rc<Scope> {
        // OpenIG 3 kept the array one level down.
        let declarations = file.at("heap.objects").present().unwrap_or(file.get("heap")).items(self.loader);
        let properties = file.get("properties");
        let with_heap = |heap| Rc::new(Scope { parent: Some(parent.clone()), properties: properties.clone(), heap });
        let without_heap = with_heap(HashMap::default());
        // With a fallback, a broken property takes only what uses it.
        if !self.loader.options.deployment.has_fallback() {
            self.check_properties(&without_heap);
        }
        let mut heap = HashMap::default();
        for declaration in declarations {
            let Some(name) = declaration.require("name", "a heap object", self.loader) else { continue };
            if let Some(name) = self.string(name, &without_heap) {
                heap.insert(name, declaration.clone());
            }
        }
        with_heap(heap)
    }

    /// The `baseURI` of a route, binding or object, under that name or that of a declared BaseUriDecorator.
    fn base_of(&mut self, node: &Node, scope: &Rc<Scope>) -> Option<BaseUri> {
        self.refuse_unknown_decorators(node, scope);
        let is_base = |member: &&Node| {
            member.name == "baseURI" || scope.decorator(&member.name).is_some_and(|kind| kind == "BaseUriDecorator")
        };
        let written = node.children().iter().rfind(is_base)?.present()?;
        let url = self.url(written, Stage::Request, scope)?;
        if url.lets_client_choose_host(&self.constants) {
            warn_of_client_host(written.span, self.loader);
        }
        Some(BaseUri { span: written.span, url })
    }

    /// A decorator wraps its object in any code at all, which may be a guard.
    fn refuse_unknown_decorators(&mut self, node: &Node, scope: &Rc<Scope>) {
        for member in node.children().iter().chain(node.get("globalDecorators").children()) {
            if let Some(kind) = scope.decorator(&member.name)
                && !KNOWN_DECORATORS.contains(&kind)
            {
                self.report_unknown(member, &format!("`{}` is a {kind}, which rerail does not run", member.name), &[]);
            }
        }
    }

    fn report_unknown(&mut self, member: &Node, message: &str, known: &[&str]) {
        warn_or_fall_back("unknown-setting", &member.name, member.span, message, self.loader)
            .suggest(&member.name, known.iter().copied());
    }

    fn url(&mut self, node: &Node, stage: Stage, scope: &Rc<Scope>) -> Option<Expr> {
        let url = self.expression(node, stage, scope)?;
        if let Expr::Value(value) = url
            && server_of(self.constants.text_of(value)).is_none()
        {
            let shown = if value.kind == Kind::Null { b"null" } else { self.constants.text_of(value) };
            let message = format!("the baseURI `{}` is not an absolute http or https URL", shown.escape_ascii());
            let help = match node.as_text() {
                Some(text) if text.contains("system[") => "there are no Java system properties here; use `env['NAME']`",
                _ if value.kind == Kind::Null => "set the property or environment variable that it names",
                _ => "write it as `http://app.example:8080`",
            };
            self.loader.error(node.span, message).help(help);
        }
        Some(url)
    }

    /// An object, or the name of one.
    fn reference(&mut self, node: &Node, role: Role, scope: &Rc<Scope>) -> Option<usize> {
        if node.as_text().is_none() {
            let number = self.object(node, role, scope)?;
            let kind = node.get("type");
            return self.in_role(number, role, kind.as_text().unwrap_or_default(), kind.span);
        }
        let name = self.string(node, scope)?;
        let number = match scope.declaration(&name) {
            Some((declaration, owner)) => self.heap_object(declaration, role, owner, node.span, &name)?,
            None if PREDEFINED.contains(&name.as_str()) => self.add_handler(node.span, Handler::Forward),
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

    fn heap_object(&mut self, node: &Node, role: Role, owner: &Rc<Scope>, named_at: Span, name: &str) -> Option<usize> {
        match self.declared.get(&node.span).copied() {
            Some(Progress::Done(number)) => {
                self.reach.add(self.summaries[number?].reach);
                number
            }
            Some(Progress::Begun) => {
                self.loader.error(named_at, format!("`{name}` leads back to itself"));
                None
            }
            None => {
                self.declared.insert(node.span, Progress::Begun);
                let number = self.object(node, role, owner);
                self.declared.insert(node.span, Progress::Done(number));
                number
            }
        }
    }

    fn in_role(&mut self, number: usize, wanted: Role, name: &str, span: Span) -> Option<usize> {
        let role = match self.objects[number].behaviour {
            Behaviour::Handler(_) => Role::Handler,
            Behaviour::Filter(_) => Role::Filter,
            Behaviour::Missing => wanted,
        };
        if role == wanted {
            return Some(number);
        }
        self.loader
            .error(span, format!("`{name}` is a {}, and a {} belongs here", role.name(), wanted.name()))
            .help("a Chain takes filters in `filters`, and one handler in `handler`");
        None
    }
}
