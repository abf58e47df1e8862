//! Reads each type of handler and filter.

use std::rc::Rc;

use super::expression::{Expr, Kind, Stage};
use super::mappings::{Mapping, Mappings};
use super::read::{MAX_DEPTH, Reader, Role, Scope};
use super::{Behaviour, HeaderEdits, StaticResponse};
use crate::dialect::common::document::{Node, Value as Json};
use crate::http::headers::is_token;

/// One object's settings, and where it stands.
#[derive(Clone, Copy)]
struct Declaration<'a> {
    /// Its `type` member.
    kind: &'a Node,
    config: &'a Node,
    scope: &'a Rc<Scope>,
}

impl Reader<'_, '_> {
    /// `role` settles only what stands in for a type that `--allow-unsupported` names.
    pub fn declared_object(&mut self, node: &Node, role: Role, scope: &Rc<Scope>) -> Option<usize> {
        if self.depth == MAX_DEPTH {
            self.loader.error(node.span, format!("objects refer to one another more than {MAX_DEPTH} deep"));
            return None;
        }
        let kind = node.require("type", "a filter or handler", self.loader)?;
        let (name, base) = (self.string(kind, scope)?, self.base_of(node, scope));
        let declaration = Declaration { kind, config: node.get("config"), scope };
        declaration.config.members(self.loader);
        self.depth += 1;
        let behaviour = match name.as_str() {
            "Chain" => self.chain(declaration),
            "ReverseProxyHandler" | "ClientHandler" => {
                if let Some(misplaced) = declaration.config.get("baseURI").present() {
                    self.loader
                        .warn("misplaced-base-uri", misplaced.span, "`baseURI` has no effect in a handler's `config`")
                        .help("move it out, beside `type`");
                }
                Some(Behaviour::Forward)
            }
            "StaticResponseHandler" => self.static_response(declaration),
            "DispatchHandler" => self.dispatch(declaration),
            "Router" | "RouterHandler" => self.router(declaration),
            "HeaderFilter" => self.header_filter(declaration),
            "UriPathRewriteFilter" => self.path_rewrite(declaration),
            "LocationHeaderFilter" | "RedirectFilter" => {
                let base = declaration.config.get("baseURI").present();
                Some(Behaviour::Location(base.and_then(|base| self.url(base, Stage::Response, scope))))
            }
            _ => {
                self.loader.unsupported(&name, kind.span, "rerail runs only the types that route and rewrite");
                Some(if role == Role::Filter { Behaviour::Nothing } else { Behaviour::Forward })
            }
        };
        self.depth -= 1;
        if let Some(
            Behaviour::Static(_)
            | Behaviour::RequestHeaders(_)
            | Behaviour::ResponseHeaders(_)
            | Behaviour::Location(_),
        ) = behaviour
        {
            self.loader.report.rules.push(kind.span);
        }
        Some(self.add(kind.span, base, behaviour?))
    }

    fn required<'n>(&mut self, of: Declaration<'n>, key: &str) -> Option<&'n Node> {
        let setting = of.config.get(key).present();
        if setting.is_none() {
            let kind = of.kind.as_text().unwrap_or_default();
            self.loader.error(of.kind.span, format!("this {kind} needs `{key}` in its `config`"));
        }
        setting
    }

    fn optional_handler(&mut self, of: Declaration, key: &str) -> Option<usize> {
        self.reference(of.config.get(key).present()?, Role::Handler, of.scope)
    }

    fn chain(&mut self, of: Declaration) -> Option<Behaviour> {
        let filters = self.required(of, "filters").map_or(&[][..], |filters| filters.items(self.loader));
        let filters = filters.iter().filter_map(|filter| self.reference(filter, Role::Filter, of.scope)).collect();
        let handler = self.required(of, "handler")?;
        Some(Behaviour::Chain { filters, handler: self.reference(handler, Role::Handler, of.scope)? })
    }

    fn dispatch(&mut self, of: Declaration) -> Option<Behaviour> {
        let bindings = self.required(of, "bindings")?.items(self.loader);
        let branches: Vec<_> = bindings.iter().filter_map(|it| self.branch(it, "a binding", of.scope)).collect();
        Some(Behaviour::Dispatch { branches: self.choices(branches), default: None })
    }

    fn router(&mut self, of: Declaration) -> Option<Behaviour> {
        let written = of.config.get("directory").present();
        let folder = written.map_or(Some("routes".into()), |written| self.string(written, of.scope))?;
        let folder = self.config_folder.join(folder);
        let chosen = self.chosen_routes.take_if(|_| folder.ends_with("routes"));
        let branches = match chosen {
            Some(chosen) => self.routes(&chosen, None, of.scope),
            None => self.routes(&folder, Some(written.unwrap_or(of.kind).span), of.scope),
        };
        Some(Behaviour::Dispatch { default: self.optional_handler(of, "defaultHandler"), branches: branches? })
    }

    fn static_response(&mut self, of: Declaration) -> Option<Behaviour> {
        let headers = self.headers(of.config.get("headers"), Stage::Request, of.scope);
        let entity = self.expressions(of.config.get("entity"), Stage::Request, of.scope);
        let reason = of.config.get("reason").present().and_then(|it| self.string(it, of.scope)).unwrap_or_default();
        let written = self.required(of, "status")?;
        let status = self.string(written, of.scope)?.parse().ok().filter(|status| (200..1000).contains(status));
        if status.is_none() {
            self.loader.error(written.span, "`status` must be a number from 200 to 999");
        }
        Some(Behaviour::Static(StaticResponse { status: status?, reason, headers, entity }))
    }

    fn header_filter(&mut self, of: Declaration) -> Option<Behaviour> {
        let written = self.required(of, "messageType")?;
        let (stage, behaviour): (_, fn(_) -> _) = match self.string(written, of.scope)?.to_uppercase().as_str() {
            "REQUEST" => (Stage::Request, Behaviour::RequestHeaders),
            "RESPONSE" => (Stage::Response, Behaviour::ResponseHeaders),
            other => {
                self.loader.error(written.span, format!("the messageType `{other}` is neither REQUEST nor RESPONSE"));
                return None;
            }
        };
        let (removed, replaced) = (of.config.get("remove"), of.config.get("replace"));
        let mut remove = self.strings(removed, of.scope);
        remove.extend(replaced.children().iter().filter_map(|member| self.header_name(member, of.scope)));
        let mut add = self.headers(replaced, stage, of.scope);
        add.extend(self.headers(of.config.get("add"), stage, of.scope));
        Some(behaviour(HeaderEdits { remove, add }))
    }

    fn header_name(&mut self, member: &Node, scope: &Rc<Scope>) -> Option<String> {
        let name =
            self.string(&Node { value: Json::Text(member.name.clone()), span: member.span, ..Node::default() }, scope)?;
        if !is_token(name.as_bytes()) {
            self.loader.error(member.span, format!("`{name}` is not a header name"));
        }
        Some(name)
    }

    fn headers(&mut self, node: &Node, stage: Stage, scope: &Rc<Scope>) -> Vec<(String, Expr)> {
        let mut headers = Vec::new();
        for member in node.members(self.loader) {
            let (name, values) = (self.header_name(member, scope), self.expressions(member, stage, scope));
            headers.extend(values.into_iter().filter_map(|value| Some((name.clone()?, value))));
        }
        headers
    }

    fn path_rewrite(&mut self, of: Declaration) -> Option<Behaviour> {
        let on_failure = self.optional_handler(of, "failureHandler");
        let members = self.required(of, "mappings")?.members(self.loader);
        let list = members.iter().filter_map(|member| self.mapping(member, of.scope)).collect();
        Some(Behaviour::PathRewrite { mappings: Mappings::new(list, self.loader), on_failure })
    }

    fn mapping(&mut self, member: &Node, scope: &Rc<Scope>) -> Option<Mapping> {
        let (from, to) = (member.name.as_str(), member.text(self.loader));
        let mut side = |written: &str| {
            let value = self.configured(written, scope)?;
            let path = self.constants.text_of(value);
            match value.kind {
                Kind::Text(_) if !path.is_empty() => Ok(path.to_vec()),
                _ => Err(format!("`{written}` gives no path")),
            }
        };
        match side(from).and_then(|from| Ok((from, side(to)?))) {
            Ok((from, to)) => {
                if !from.starts_with(b"/") {
                    self.loader
                        .warn("mapping-never-applies", member.span, "no path starts with this, so it never applies")
                        .help("a fromPath is a literal prefix such as `/app`, and not a pattern");
                }
                Some(Mapping::new(member.span, &from, &to))
            }
            Err(cause) => {
                self.loader
                    .error(member.span, format!("the mapping of `{from}` to `{to}` is invalid: {cause}"))
                    .help("each side is a path, such as `/app`, or `/` for the root");
                None
            }
        }
    }
}
