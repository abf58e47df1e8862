//! Reads routes, bindings and cases: a condition, and the handler that it leads to.

use std::path::Path;
use std::rc::Rc;

use super::{Reader, Role, Scope};
use crate::dialect::common::document::{self, Node};
use crate::dialect::common::traps::Remedies;
use crate::dialect::ping::expression::{Expr, Field, Kind, Stage, UriPart, Value};
use crate::dialect::ping::{Behaviour, Branch, Handler, Object, Target};
use crate::engine::index::KeySet;
use crate::engine::outline::Outline;
use crate::engine::{Choices, Gap, Span};

const REMEDIES: Remedies = Remedies {
    client_address: "test the last entry of `request.headers['X-Forwarded-For']` instead, and let only rerail reach it",
    scheme: "test `request.headers['X-Forwarded-Proto'][0]` instead",
};

/// A branch, with where it is written and the ways in which the index can file it.
pub(super) struct Listed {
    span: Span,
    branch: Branch,
    key_sets: Vec<KeySet>,
}

struct Route {
    /// `None` if it cannot be worked out. Such a route comes first, since the old server may try it first.
    name: Option<String>,
    listed: Listed,
}

impl Reader<'_, '_> {
    /// The routes of a folder, or the one of a file. `named_at` is where a Router names the folder.
    pub(super) fn routes(
        &mut self,
        path: &Path,
        named_at: Option<Span>,
        parent: &Rc<Scope>,
    ) -> Option<Choices<Branch>> {
        let real = path.canonicalize().unwrap_or_else(|_| path.into());
        if self.open_folders.contains(&real) {
            self.loader.error(named_at, format!("this Router reads {}, of which it is a part", path.display()));
            return None;
        }
        let paths = self.route_files(path, named_at);
        self.open_folders.push(real);
        let mut routes: Vec<_> = paths.iter().filter_map(|path| self.route(path, parent)).collect();
        self.open_folders.pop();
        routes.sort_by(|a, b| a.name.cmp(&b.name));
        self.refuse_shared_names(&mut routes);
        Some(self.choices(routes.into_iter().map(|route| route.listed)))
    }

    fn route_files(&mut self, path: &Path, named_at: Option<Span>) -> Vec<std::path::PathBuf> {
        if named_at.is_none() && !path.is_dir() {
            return vec![path.into()];
        }
        let mut paths = Vec::new();
        if path.try_exists().unwrap_or(true) {
            paths = document::files_in(path, &["json"], named_at, self.loader);
        }
        paths.retain(|path| !["config.json", "admin.json"].iter().any(|name| *path == self.config_folder.join(name)));
        if paths.is_empty() {
            self.loader
                .warn("no-routes", named_at, format!("{} holds no route, so it takes no request", path.display()))
                .help("a route is a *.json file directly in the folder");
        }
        paths
    }

    /// The gateway keeps one of two such routes, and nothing says which.
    fn refuse_shared_names(&mut self, sorted: &mut [Route]) {
        for namesakes in sorted.chunk_by_mut(|a, b| a.name.is_some() && a.name == b.name) {
            let [first, second, ..] = &*namesakes else { continue };
            let other = self.loader.report.sources.of(first.listed.span).path().display().to_string();
            let message = format!("two routes have the name `{}`", first.name.as_deref().unwrap_or_default());
            let span = second.listed.span;
            let (_, gap) = self.loader.confine("route", |loader| {
                loader.error(span, message).help(format!("the other is {other}"));
            });
            for route in namesakes {
                route.listed.branch.target = self.missing_target(span, gap);
            }
        }
    }

    pub(super) fn choices(&mut self, branches: impl IntoIterator<Item = Listed>) -> Choices<Branch> {
        let entries = branches.into_iter().map(|listed| (listed.span, listed.branch, listed.key_sets));
        let choices = Choices::new(entries, self.loader);
        let outline = |span, branch: &Branch| match &branch.condition {
            Some(condition) => condition.outline(span, &self.constants),
            None => Outline::choice(span, None),
        };
        self.loader.outline(|all| choices.outline(all, outline));
        choices
    }

    fn route(&mut self, path: &Path, parent: &Rc<Scope>) -> Option<Route> {
        let stem = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
        let (file, gap) = self.confine("route", |reader| reader.document(path));
        let Some(file) = file else {
            let Gap::FallsBack(span) = gap else { return None };
            let target = self.missing_target(span, gap);
            return Some(Route { name: Some(stem), listed: unconditional(span, target) });
        };
        if file.get("handler").present().is_none() && file.get("type").present().is_some() {
            let target =
                self.confined_target("route", file.span, Gap::None, |reader| reader.bare_filter(&file, parent));
            return Some(Route { name: Some(stem), listed: unconditional(file.span, target?) });
        }
        let (scope, heap_gap) = self.confine("route", |reader| reader.scope(&file, parent));
        let (name, name_gap) = self.confine("route", |reader| match file.get("name").present() {
            Some(name) => reader.text_with_tokens(name, &scope),
            None => Some(stem),
        });
        let listed = self.branch(&file, "route", Stage::Request, heap_gap.or(name_gap), &scope)?;
        Some(Route { name, listed })
    }

    fn bare_filter(&mut self, file: &Node, scope: &Rc<Scope>) -> Option<Target> {
        let filter = self.reference(file, Role::Filter, scope)?;
        let forward = self.add_handler(file.span, Handler::Forward);
        let handler = self.add_handler(file.span, Handler::Chain { filters: vec![filter], handler: forward });
        Some(Target { base: None, handler })
    }

    /// `kind` names it in messages. `gap` is that of what has been read of it so far.
    pub(super) fn branch(
        &mut self,
        node: &Node,
        kind: &'static str,
        stage: Stage,
        gap: Gap,
        scope: &Rc<Scope>,
    ) -> Option<Listed> {
        let written = node.get("condition").present();
        let (condition, condition_gap) = self.confine(kind, |reader| reader.condition(written?, stage, scope));
        // What can be evaluated of it still keeps most requests away from the fallback.
        let condition = condition.and_then(Expr::without_unsupported);
        let span = written.or(node.get("handler").present()).unwrap_or(node).span;
        let owner = format!("a {kind}");
        let target =
            self.confined_target(kind, span, gap.or(condition_gap), |reader| reader.target(node, &owner, scope))?;
        let key_sets = condition.as_ref().map_or(Vec::new(), |it| self.subjects.key_sets(it, &self.constants));
        Some(Listed { span, branch: Branch { condition, target }, key_sets })
    }

    pub(super) fn condition(&mut self, node: &Node, stage: Stage, scope: &Rc<Scope>) -> Option<Expr> {
        let condition = self.expression(node, stage, scope)?;
        if matches!(condition, Expr::Join(_) | Expr::Value(Value { kind: Kind::Text(_), .. })) {
            self.loader
                .warn("condition-is-text", node.span, "this condition is text, so it never holds")
                .help("write it as one `${...}` with nothing around it");
        }
        if condition.contains(&|part| matches!(part, Expr::Field(Field::RemoteAddress))) {
            REMEDIES.rule_reads_client_address(node.span, self.loader);
        }
        if condition.contains(&|part| matches!(part, Expr::Field(Field::Uri { part: UriPart::Scheme, .. }))) {
            REMEDIES.rule_tests_scheme(node.span, self.loader);
        }
        Some(condition.with_indexed_runs(&self.constants, node.span, self.loader))
    }

    pub(super) fn target(&mut self, node: &Node, owner: &str, scope: &Rc<Scope>) -> Option<Target> {
        let base = self.base_of(node, scope);
        let handler = node.require("handler", owner, self.loader)?;
        Some(Target { base, handler: self.reference(handler, Role::Handler, scope)? })
    }

    /// What `read` gives, unless that or an earlier part of its scope has a gap.
    fn confined_target(
        &mut self,
        kind: &'static str,
        span: Span,
        earlier: Gap,
        read: impl FnOnce(&mut Self) -> Option<Target>,
    ) -> Option<Target> {
        let (target, own) = self.confine(kind, read);
        let gap = earlier.or(own);
        if gap.is_none() { target } else { Some(self.missing_target(span, gap)) }
    }

    fn missing_target(&mut self, span: Span, gap: Gap) -> Target {
        let handler = self.add(Object { gap, ..Object::plain(span, Behaviour::Missing) }, Default::default());
        Target { base: None, handler }
    }
}

fn unconditional(span: Span, target: Target) -> Listed {
    Listed { span, branch: Branch { condition: None, target }, key_sets: Vec::new() }
}
