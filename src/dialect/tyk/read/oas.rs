//! The OAS format: an OpenAPI document with Tyk's extension.

use std::cmp::Reverse;

use foldhash::HashMap;

use super::entries::{Entries, Place, WrittenRule};
use super::keys::{self, NOT_REWRITING, OTHER_AUTH};
use super::schema::is_remark;
use super::{Definition, Reader, is_set};
use crate::dialect::common::document::{Node, Value as Json};
use crate::dialect::tyk::Api;
use crate::dialect::tyk::auth::Auth;
use crate::dialect::tyk::endpoints::Gate;
use crate::dialect::tyk::headers::HeaderEdits;
use crate::dialect::tyk::jwt::JwtCheck;
use crate::dialect::tyk::rewrite::Rewrite;
use crate::dialect::tyk::versions::{Version, Versioning};
use crate::engine::{Gap, Purpose};

pub const EXTENSION: &str = "x-tyk-api-gateway";

/// The block, if it has `enabled: true`, or is a list of which some item has.
fn enabled(node: &Node) -> Option<&Node> {
    let is_on = |node: &Node| is_set(node.get("enabled"));
    Some(node).filter(|node| is_on(node) || (matches!(node.value, Json::List(_)) && node.children().iter().any(is_on)))
}

/// One operation that has middleware.
struct Operation<'a> {
    path: &'a str,
    method: String,
    middleware: &'a Node,
}

/// Tyk tries paths in ascending order of this.
fn rank(path: &str) -> impl Ord + use<> {
    let mut parts = path.split('{');
    let first = parts.next().unwrap_or_default().to_owned();
    let bare = parts.fold(first, |bare, part| bare + part.split_once('}').map_or(part, |(_, after)| after));
    (Reverse(bare.matches('/').count()), Reverse(bare.len()), bare, path.contains('{'))
}

impl Reader<'_, '_> {
    pub(super) fn oas(&mut self, root: &Node) -> Definition {
        let tyk = root.get(EXTENSION);
        let [info, upstream, global] = ["info", "upstream", "middleware.global"].map(|path| tyk.at(path));
        let mut gap = self.vet(tyk, keys::OAS);
        self.refuse_protocol(tyk.at("server.protocol"));
        if is_set(root.get("x-tyk-streaming")) {
            self.refuse_upstream(Purpose::Handler, root.get("x-tyk-streaming"), NOT_REWRITING);
        }
        let versioning = Versioning {
            expiry: self.expiry(info.get("expiration"), true),
            selector: self.selector(info.get("versioning")),
            other_apis: self.other_apis(info.get("versioning")),
            only: self.oas_version(root, global, tyk.at("middleware.operations")),
            ..Versioning::default()
        };
        let mut api = Api {
            id: info.get("id").text(self.loader).into(),
            name: info.get("name").text(self.loader).into(),
            versioning,
            cors: self.cors(global.get("cors")),
            address_lists: enabled(tyk.at("server.ipAccessControl")).and_then(|block| self.oas_address_lists(block)),
            context_variables: global.get("contextVariables").present().is_none_or(|it| enabled(it).is_some()),
            strip_listen_path: tyk.at("server.listenPath.strip").flag(self.loader),
            target: self.target(upstream.get("url"), tyk.span),
            preserve_host: enabled(upstream.get("preserveHostHeader")).is_some(),
            keep_target_slash: enabled(upstream.get("preserveTrailingSlash")).is_some(),
            ..Api::default()
        };
        let auth =
            enabled(tyk.at("server.authentication")).and_then(|settings| self.oas_auth(root, settings, &mut gap));
        self.authenticate(&mut api, auth);
        api.gap = gap.or(api.gap);
        let database_id = info.get("dbId").text(self.loader).into();
        Definition { api, database_id, is_internal: info.at("state.internal").flag(self.loader) }
    }

    fn oas_version(&mut self, root: &Node, global: &Node, middleware: &Node) -> Version {
        let mut version = Version::default();
        let globals = [
            ("transformRequestHeaders", &mut version.request_headers),
            ("transformResponseHeaders", &mut version.response_headers),
        ];
        for (key, transforms) in globals {
            if let Some(block) = enabled(global.get(key)) {
                let edits = self.oas_header_edits(block);
                transforms.global = self.global(edits, block.span);
            }
        }
        let operations = self.operations(root, middleware);
        let entries = self.middleware(&operations, enabled(global.get("ignoreCase")).is_some());
        version.gates.has_allow_list = entries.gates.iter().any(|(_, gate)| matches!(gate, Gate::Allow));
        self.fill(&mut version, entries);
        version
    }

    fn refuse_block(&mut self, node: &Node, why: &str) -> bool {
        enabled(node).inspect(|node| self.loader.unsupported(&node.name, node.span, why)).is_some()
    }

    /// `gap` gains that of any unknown key.
    fn oas_auth(&mut self, root: &Node, settings: &Node, gap: &mut Gap) -> Option<Auth> {
        let others = settings.children().iter().filter(|it| it.name != "securitySchemes");
        let mut has_other =
            others.filter(|other| other.name != "customKeyLifetime" && self.refuse_block(other, OTHER_AUTH)).count()
                > 0;
        let mut chosen = None;
        for named in root.get("security").items(self.loader).first().map_or(&[][..], Node::children) {
            let Some(own) = enabled(settings.get("securitySchemes").get(&named.name)) else { continue };
            let scheme = root.at("components.securitySchemes").get(&named.name);
            let is_jwt = scheme.get("bearerFormat").as_text().is_some_and(|it| it.eq_ignore_ascii_case("JWT"));
            match (scheme.get("type").as_text(), chosen) {
                (Some(kind), None) if kind == "apiKey" || (kind == "http" && is_jwt) => {
                    chosen = Some((scheme, own, is_jwt))
                }
                (kind, _) => {
                    let kind = scheme.get("scheme").as_text().or(kind).unwrap_or("undeclared");
                    let why = format!("{OTHER_AUTH}, one for each API, and this security scheme is {kind}");
                    self.loader.unsupported(&named.name, own.span, &why);
                    has_other = true;
                }
            }
        }
        let strip = settings.get("stripAuthorizationData").flag(self.loader);
        let mut auth = Auth { span: settings.span, header: Some("Authorization".into()), strip, ..Auth::default() };
        let Some((scheme, own, is_jwt)) = chosen else {
            return (!has_other).then_some(auth);
        };

        let standard = (scheme.get("in").text(self.loader), scheme.get("name").text(self.loader));
        let place = |location: &str| match enabled(own.get(location)).map(|it| it.get("name").text(self.loader)) {
            _ if location == standard.0 => Some(standard.1.to_owned()),
            Some("") => Some("Authorization".into()),
            None if location == "header" && is_jwt && own.get(location).present().is_none() => {
                Some("Authorization".into())
            }
            name => name.map(String::from),
        };
        [auth.header, auth.parameter, auth.cookie] = ["header", "query", "cookie"].map(place);
        *gap = gap.or(self.vet(own, keys::SECURITY_SCHEME));
        if is_jwt {
            auth.jwt = Some(self.oas_jwt(own)?.into());
        }
        Some(auth)
    }

    fn oas_jwt(&mut self, own: &Node) -> Option<JwtCheck> {
        if self.refuse(own.get("jwksURIs"), "the key must stand in the definition, as `source`") {
            return None;
        }
        let mut check = self.jwt(own.get("source"), "source", own.get("signingMethod"), own.span)?;
        let claims = own.get("subjectClaims").items(self.loader).iter().chain([own.get("identityBaseField")]);
        check.identity_claims = claims.map(|claim| claim.text(self.loader).into()).collect();
        check.skews = ["expiresAt", "notBefore", "issuedAt"]
            .map(|it| own.get(&format!("{it}ValidationSkew")).integer(self.loader));
        Some(check)
    }

    fn operations<'n>(&mut self, root: &'n Node, middleware: &'n Node) -> Vec<Operation<'n>> {
        let mut by_id: HashMap<_, _> =
            middleware.members(self.loader).iter().map(|it| (it.name.as_str(), (it, false))).collect();
        let mut operations = Vec::new();
        for path in root.get("paths").members(self.loader) {
            for method in path.children() {
                if let Some((middleware, is_used)) =
                    method.get("operationId").as_text().and_then(|id| by_id.get_mut(id))
                {
                    operations.push(Operation { path: &path.name, method: method.name.to_uppercase(), middleware });
                    *is_used = true;
                }
            }
        }
        for (unused, _) in by_id.values().filter(|(middleware, is_used)| !is_used && is_set(middleware)) {
            let message = format!("no operation has the ID `{}`, so as in Tyk this has no effect", unused.name);
            self.loader
                .warn("unknown-operation", unused.span, message)
                .help("give one under `paths` this `operationId`");
        }
        operations.sort_by_cached_key(|operation| rank(operation.path));
        operations
    }

    fn middleware<'n>(&mut self, operations: &'n [Operation], ignore_case: bool) -> Entries<'n> {
        let mut entries = Entries::default();
        let with = |key: &'static str| {
            operations.iter().filter_map(move |Operation { path, method, middleware }| {
                let block = enabled(middleware.get(key))?;
                Some((Place { span: block.span, path, method: Some(method), ignore_case: false }, block))
            })
        };
        for Operation { path, method, middleware } in operations {
            for block in middleware.children().iter().filter(|block| !is_remark(&block.name)) {
                if keys::lists(keys::OPERATION, &block.name) {
                    block.members(self.loader);
                } else if enabled(block).is_some() {
                    let gap = self.refuse_endpoint(keys::purpose_at_endpoint(&block.name), block, NOT_REWRITING);
                    entries
                        .unsupported
                        .push((Place { span: block.span, path, method: Some(method), ignore_case: true }, gap));
                }
            }
        }
        entries.internal.extend(with("internal").map(|(place, _)| (place, ())));
        let gates: [(_, fn() -> _); 3] =
            [("ignoreAuthentication", || Gate::Ignore), ("block", || Gate::Block), ("allow", || Gate::Allow)];
        for (key, gate) in gates {
            entries.gates.extend(with(key).map(|(place, block)| {
                (Place { ignore_case: ignore_case || is_set(block.get("ignoreCase")), ..place }, gate())
            }));
        }
        entries
            .request_headers
            .extend(with("transformRequestHeaders").map(|(place, it)| (place, self.oas_header_edits(it))));
        entries
            .response_headers
            .extend(with("transformResponseHeaders").map(|(place, it)| (place, self.oas_header_edits(it))));
        entries
            .rewrites
            .extend(with("urlRewrite").filter_map(|(place, block)| Some((place, self.oas_rewrite(block)?))));
        for (place, block) in with("mockResponse") {
            if let Some(examples) = enabled(block.get("fromOASExamples")) {
                let gap = self.refuse_endpoint(
                    Purpose::Handler,
                    examples,
                    "a mock needs its own `code`, `body` and `headers`",
                );
                entries.unsupported.push((Place { span: examples.span, ignore_case, ..place }, gap));
            }
            let headers = self.named_values(block.get("headers"));
            entries
                .late_mocks
                .push((Place { ignore_case, ..place }, self.mock(block.get("code"), block.get("body"), &headers)));
        }
        entries
    }

    /// Headers as `{name, value}` items, or in the map that early versions of the format had.
    fn named_values<'n>(&mut self, list: &'n Node) -> Vec<(&'n str, &'n Node)> {
        if let Json::Map(members) = &list.value {
            return members.iter().map(|member| (member.name.as_str(), member)).collect();
        }
        let items = list.items(self.loader).iter();
        items
            .filter_map(|it| Some((it.require("name", "a header", self.loader)?.text(self.loader), it.get("value"))))
            .collect()
    }

    fn oas_header_edits(&mut self, block: &Node) -> HeaderEdits {
        let add = self.named_values(block.get("add"));
        self.header_edits(block.get("remove"), &add)
    }

    fn oas_rewrite(&mut self, block: &Node) -> Option<Rewrite> {
        let mut triggers = Vec::new();
        for (number, trigger) in block.get("triggers").items(self.loader).iter().enumerate() {
            let mut rules = Vec::new();
            for rule in trigger.get("rules").items(self.loader) {
                let location = rule.get("in").text(self.loader);
                let name = if location == "requestBody" { "" } else { rule.get("name").text(self.loader) };
                rules.push(WrittenRule {
                    span: rule.span,
                    location,
                    name,
                    pattern: rule.get("pattern"),
                    negated: rule.get("negate"),
                });
            }
            triggers.push(self.trigger(trigger, number, trigger.get("condition"), trigger.get("rewriteTo"), &rules));
        }
        self.loader.note_linear(block.span, triggers.len(), "triggers");
        let target = self.rewrite_target(block.get("rewriteTo"));
        Some(Rewrite { pattern: self.matcher(block.get("pattern"), block.span)?, target, triggers })
    }
}
