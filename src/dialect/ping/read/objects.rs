//! Reads each type of handler and filter.

use std::rc::Rc;

use super::types::{CONNECTION_SETTINGS, Type, is_harmless_anywhere, short_name};
use super::{MAX_DEPTH, Reader, Role, Scope};
use crate::dialect::common::document::{Node, Value as Json};
use crate::dialect::ping::expression::{Expr, Kind, Stage};
use crate::dialect::ping::forwarded::OriginalUri;
use crate::dialect::ping::headers::{HeaderEdits, StaticResponse};
use crate::dialect::ping::mappings::{Mapping, Mappings};
use crate::dialect::ping::{Behaviour, Branch, Filter, Handler, Object};
use crate::engine::{Choices, Gap, Purpose, Span};
use crate::http::headers::is_token;

/// Filters that hold filters could otherwise double the work at each level.
const MAX_NESTED_FILTERS: usize = 256;

/// One object's settings, and where it stands.
#[derive(Clone, Copy)]
struct Declaration<'a> {
    /// Its `type` member.
    kind: &'a Node,
    config: &'a Node,
    scope: &'a Rc<Scope>,
}

impl Reader<'_, '_> {
    /// Each object is a scope of its own, so one that several routes share has its gap in all of them.
    /// `role` matters only for a type that rerail does not run.
    pub(super) fn object(&mut self, node: &Node, role: Role, scope: &Rc<Scope>) -> Option<usize> {
        let ((object, gap), reach) =
            self.with_reach(|reader| reader.confine(role.name(), |reader| reader.read_object(node, role, scope)));
        let object = match object {
            Some(object) => Object { gap: gap.or(object.gap), ..object },
            None if gap.is_impassable() => Object { gap, ..Object::plain(node.span, Behaviour::Missing) },
            None => return None,
        };
        Some(self.add(object, reach))
    }

    fn read_object(&mut self, node: &Node, role: Role, scope: &Rc<Scope>) -> Option<Object> {
        if self.depth == MAX_DEPTH {
            self.loader.error(node.span, format!("objects refer to one another more than {MAX_DEPTH} deep"));
            return None;
        }
        let kind = node.require("type", "a filter or handler", self.loader)?;
        let base = self.base_of(node, scope);
        let name = self.string(kind, scope)?;
        let Some(known) = Type::named(&name) else {
            self.refuse_type(&name, role, kind.span);
            return Some(Object { base, ..Object::plain(kind.span, Behaviour::Missing) });
        };
        let declaration = Declaration { kind, config: node.get("config"), scope };
        self.vet_settings(known, declaration);

        let mut gap = Gap::None;
        self.depth += 1;
        let behaviour = self.behaviour(known, declaration, &mut gap);
        self.depth -= 1;
        let behaviour = behaviour?;
        if self.filter_count(&behaviour) > MAX_NESTED_FILTERS {
            self.loader.error(kind.span, format!("this filter stands for more than {MAX_NESTED_FILTERS} filters"));
            return None;
        }
        // The others are counted by their branches or mappings, or only hold other objects.
        use Type::{Conditional, Enforcement, Forwarded, Headers, Location, Static};
        if matches!(known, Static | Headers | Location | Forwarded | Conditional | Enforcement) {
            self.loader.report.rules.push(kind.span);
        }
        Some(Object { span: kind.span, gap, base, behaviour })
    }

    /// `gap` is set to one of another object, which requests must meet here already.
    fn behaviour(&mut self, known: Type, of: Declaration, gap: &mut Gap) -> Option<Behaviour> {
        match known {
            Type::Chain => self.chain(of).map(Behaviour::Handler),
            Type::Client => Some(Behaviour::Handler(self.client(of))),
            Type::Static => self.static_response(of).map(Behaviour::Handler),
            Type::Dispatch => self.dispatch(of).map(Behaviour::Handler),
            Type::Router => self.router(of).map(Behaviour::Handler),
            Type::ChainOfFilters => Some(Behaviour::Filter(Filter::Chain(self.filters(of)))),
            Type::Conditional => self.conditional(of).map(Behaviour::Filter),
            Type::Enforcement => self.enforcement(of).map(Behaviour::Filter),
            Type::Switch => Some(Behaviour::Filter(self.switch(of, gap))),
            Type::Forwarded => self.forwarded(of).map(Behaviour::Filter),
            Type::Headers => self.header_filter(of).map(Behaviour::Filter),
            Type::PathRewrite => self.path_rewrite(of).map(Behaviour::Filter),
            Type::Location => {
                let base = of.config.get("baseURI").present();
                let base = base.and_then(|base| self.url(base, Stage::Response, of.scope));
                Some(Behaviour::Filter(Filter::Location(base)))
            }
        }
    }

    fn refuse_type(&mut self, written: &str, role: Role, span: Span) {
        let name = short_name(written);
        // A waiver may name the class where the route has the short name.
        let waivers = &self.loader.options.allow_unsupported;
        let name = waivers.iter().find(|waived| short_name(waived) == name).map_or(name, String::as_str);
        let purpose = if role == Role::Filter { Purpose::Guard } else { Purpose::Handler };
        self.loader.unsupported_for(purpose, name, span, "rerail runs only the types that route and rewrite");
    }

    fn vet_settings(&mut self, known: Type, of: Declaration) {
        let members = of.config.members(self.loader);
        let Some(settings) = known.settings() else { return };
        let kind = of.kind.as_text().unwrap_or_default();
        for member in members.iter().filter_map(Node::present) {
            if !settings.contains(&member.name.as_str()) && !is_harmless_anywhere(&member.name) {
                let message = format!("`{}` is not a setting that rerail knows of a {kind}", member.name);
                self.report_unknown(member, &message, settings);
            }
        }
    }

    pub(super) fn filter_count(&self, behaviour: &Behaviour) -> usize {
        let nested = match behaviour {
            Behaviour::Filter(Filter::Chain(filters)) => &filters[..],
            Behaviour::Filter(Filter::Conditional { delegate, .. }) => std::slice::from_ref(delegate),
            _ => &[],
        };
        1 + nested.iter().map(|&number| self.summaries[number].filters).sum::<usize>()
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

    fn filters(&mut self, of: Declaration) -> Vec<usize> {
        let filters = self.required(of, "filters").map_or(&[][..], |filters| filters.items(self.loader));
        filters.iter().filter_map(|filter| self.reference(filter, Role::Filter, of.scope)).collect()
    }

    fn chain(&mut self, of: Declaration) -> Option<Handler> {
        let filters = self.filters(of);
        let handler = self.required(of, "handler")?;
        Some(Handler::Chain { filters, handler: self.reference(handler, Role::Handler, of.scope)? })
    }

    fn client(&mut self, of: Declaration) -> Handler {
        if let Some(misplaced) = of.config.get("baseURI").present() {
            self.loader
                .warn("misplaced-base-uri", misplaced.span, "`baseURI` has no effect in a handler's `config`")
                .help("move it out, beside `type`");
        }
        if self.loader.options.deployment.has_fallback() {
            for setting in CONNECTION_SETTINGS.iter().filter_map(|key| of.config.get(key).present()) {
                let message = format!("rerail would connect to the upstream without `{}`", setting.name);
                self.report_unknown(setting, &message, &[]);
            }
        }
        Handler::Forward
    }

    fn branches(&mut self, list: &Node, kind: &'static str, stage: Stage, scope: &Rc<Scope>) -> Choices<Branch> {
        let items = list.items(self.loader);
        let branches: Vec<_> = items.iter().filter_map(|it| self.branch(it, kind, stage, Gap::None, scope)).collect();
        self.choices(branches)
    }

    fn dispatch(&mut self, of: Declaration) -> Option<Handler> {
        let bindings = self.required(of, "bindings")?;
        let branches = self.branches(bindings, "binding", Stage::Request, of.scope);
        Some(Handler::Dispatch { branches, default: None })
    }

    fn router(&mut self, of: Declaration) -> Option<Handler> {
        let written = of.config.get("directory").present();
        let folder = written.map_or(Some("routes".into()), |written| self.string(written, of.scope))?;
        let folder = self.config_folder.join(folder);
        let named_at = written.unwrap_or(of.kind).span;
        if !self.loader.may_use(&folder, named_at) {
            return None;
        }
        let chosen = if folder.ends_with("routes") { self.chosen_routes.take() } else { None };
        let branches = match chosen {
            Some(chosen) => self.routes(&chosen, None, of.scope),
            None if !folder.is_dir() && self.loader.options.deployment.has_fallback() => {
                let message = format!("{} holds no route here, but may on the old server", folder.display());
                self.loader.error(named_at, message).feature = Some("a missing folder of routes".into());
                None
            }
            None => self.routes(&folder, Some(named_at), of.scope),
        };
        let default = self.optional_handler(of, "defaultHandler");
        Some(Handler::Dispatch { branches: branches?, default })
    }

    fn required_condition(&mut self, of: Declaration) -> Option<Expr> {
        let written = self.required(of, "condition")?;
        self.condition(written, Stage::Request, of.scope)
    }

    fn conditional(&mut self, of: Declaration) -> Option<Filter> {
        let condition = self.required_condition(of);
        let delegate = self.required(of, "delegate")?;
        let delegate = self.reference(delegate, Role::Filter, of.scope)?;
        Some(Filter::Conditional { condition: condition?, delegate })
    }

    fn enforcement(&mut self, of: Declaration) -> Option<Filter> {
        let on_failure = self.optional_handler(of, "failureHandler");
        Some(Filter::Enforcement { condition: self.required_condition(of)?, on_failure })
    }

    /// Once there is a response it is too late to fall back, so a gap among the `onResponse` cases is the filter's own.
    fn switch(&mut self, of: Declaration, gap: &mut Gap) -> Filter {
        let on_request = self.branches(of.config.get("onRequest"), "case", Stage::Request, of.scope);
        let written = of.config.get("onResponse");
        let (on_response, reach) =
            self.with_reach(|reader| reader.branches(written, "case", Stage::Response, of.scope));
        if reach.forwards {
            let message = "a handler in `onResponse` could forward the request, and rerail sends a request only once";
            self.loader
                .error(written.span, message)
                .help("answer with a StaticResponseHandler there, or pass `--fallback URL`")
                .feature = Some("onResponse".into());
        }
        *gap = reach.gap;
        Filter::Switch { on_request, on_response }
    }

    fn forwarded(&mut self, of: Declaration) -> Option<Filter> {
        let written = ["scheme", "host", "port"].map(|key| of.config.get(key).present());
        if written.iter().all(Option::is_none) {
            self.loader.error(of.kind.span, "this ForwardedRequestFilter needs `scheme`, `host` or `port`");
            return None;
        }
        let [scheme, host, port] = written.map(|part| self.expression(part?, Stage::Request, of.scope));
        Some(Filter::Forwarded(OriginalUri { scheme, host, port }))
    }

    fn static_response(&mut self, of: Declaration) -> Option<Handler> {
        let headers = self.headers(of.config.get("headers"), Stage::Request, of.scope);
        let entity = self.expressions(of.config.get("entity"), Stage::Request, of.scope);
        let reason = of.config.get("reason").present().and_then(|it| self.string(it, of.scope)).unwrap_or_default();
        let written = self.required(of, "status")?;
        let status = self.string(written, of.scope)?.parse().ok().filter(|status| (200..1000).contains(status));
        if status.is_none() {
            self.loader.error(written.span, "`status` must be a number from 200 to 999");
        }
        Some(Handler::Static(StaticResponse { status: status?, reason, headers, entity }))
    }

    fn header_filter(&mut self, of: Declaration) -> Option<Filter> {
        let written = self.required(of, "messageType")?;
        let stage = match self.string(written, of.scope)?.to_uppercase().as_str() {
            "REQUEST" => Stage::Request,
            "RESPONSE" => Stage::Response,
            other => {
                self.loader.error(written.span, format!("the messageType `{other}` is neither REQUEST nor RESPONSE"));
                return None;
            }
        };
        let replaced = of.config.get("replace");
        let mut remove = self.strings(of.config.get("remove"), of.scope);
        remove.extend(replaced.children().iter().filter_map(|member| self.header_name(member, of.scope)));
        let mut add = self.headers(replaced, stage, of.scope);
        add.extend(self.headers(of.config.get("add"), stage, of.scope));
        let edits = HeaderEdits { remove, add };
        Some(if stage == Stage::Request { Filter::RequestHeaders(edits) } else { Filter::ResponseHeaders(edits) })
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
            let name = self.header_name(member, scope);
            let values = self.expressions(member, stage, scope);
            headers.extend(values.into_iter().filter_map(|value| Some((name.clone()?, value))));
        }
        headers
    }

    fn path_rewrite(&mut self, of: Declaration) -> Option<Filter> {
        let on_failure = self.optional_handler(of, "failureHandler");
        let members = self.required(of, "mappings")?.members(self.loader);
        let list = members.iter().filter_map(|member| self.mapping(member, of.scope)).collect();
        Some(Filter::PathRewrite { mappings: Mappings::new(list, self.loader), on_failure })
    }

    fn mapping(&mut self, member: &Node, scope: &Rc<Scope>) -> Option<Mapping> {
        let from = member.name.as_str();
        let to = member.text(self.loader);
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
