//! The OAS format: an OpenAPI document with Tyk's extension.

use std::cmp::Reverse;

use foldhash::HashMap;

use super::classic::{NO_PLUGINS, NO_VERSIONS, NOT_REWRITING, OTHER_AUTH};
use super::entries::{Entries, Place, WrittenRule};
use super::{Definition, Reader, is_set};
use crate::dialect::common::document::{Node, Value as Json};
use crate::dialect::tyk::Api;
use crate::dialect::tyk::auth::Auth;
use crate::dialect::tyk::endpoints::{Gate, HeaderEdits};
use crate::dialect::tyk::jwt::JwtCheck;
use crate::dialect::tyk::rewrite::Rewrite;

pub const EXTENSION: &str = "x-tyk-api-gateway";

const REFUSED: [&str; 8] = [
    "server.clientCertificates",
    "server.ipAccessControl",
    "upstream.serviceDiscovery",
    "upstream.loadBalancing",
    "upstream.rateLimit",
    "upstream.authentication",
    "middleware.global.cors",
    "middleware.global.requestSizeLimit",
];

const KNOWN_MIDDLEWARE: [&str; 10] = [
    "urlRewrite",
    "transformRequestHeaders",
    "transformResponseHeaders",
    "allow",
    "block",
    "ignoreAuthentication",
    "internal",
    "mockResponse",
    "trackEndpoint",
    "doNotTrackEndpoint",
];

const CLAIM_RESTRICTIONS: [&str; 5] =
    ["allowedIssuers", "allowedAudiences", "allowedSubjects", "jtiValidation", "customClaimValidation"];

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
        let (info, upstream, global) = (tyk.get("info"), tyk.get("upstream"), tyk.at("middleware.global"));
        self.refuse_in_oas(root, tyk, global);
        let (listen_path, domain) = (tyk.at("server.listenPath"), enabled(tyk.at("server.customDomain")));
        let mut api = Api {
            id: info.get("id").text(self.loader).into(),
            name: info.get("name").text(self.loader).into(),
            address: self.address(listen_path.get("value"), domain.map(|it| it.get("name")), tyk.span),
            strip_listen_path: listen_path.get("strip").flag(self.loader),
            target: self.target(upstream.get("url"), tyk.span),
            target_span: upstream.get("url").span,
            preserve_host: enabled(upstream.get("preserveHostHeader")).is_some(),
            keep_target_slash: enabled(upstream.get("preserveTrailingSlash")).is_some(),
            context_variables: global.get("contextVariables").present().is_none_or(|it| enabled(it).is_some()),
            auth: enabled(tyk.at("server.authentication")).and_then(|settings| self.oas_auth(root, settings)),
            ..Api::default()
        };
        let globals = [
            ("transformRequestHeaders", &mut api.request_headers),
            ("transformResponseHeaders", &mut api.response_headers),
        ];
        for (key, transforms) in globals {
            if let Some(block) = enabled(global.get(key)) {
                let edits = self.oas_header_edits(block);
                transforms.global = self.global(edits, block.span);
            }
        }
        let operations = self.operations(root, tyk.at("middleware.operations"));
        let entries = self.middleware(&operations, enabled(global.get("ignoreCase")).is_some());
        api.has_allow_list = entries.gates.iter().any(|(_, gate)| matches!(gate, Gate::Allow));
        self.fill(&mut api, entries);
        let database_id = info.get("dbId").text(self.loader).into();
        Definition { api, database_id, is_internal: info.at("state.internal").flag(self.loader) }
    }

    fn refuse_block(&mut self, node: &Node, why: &str) -> bool {
        enabled(node).inspect(|node| self.loader.unsupported(&node.name, node.span, why)).is_some()
    }

    fn refuse_in_oas(&mut self, root: &Node, tyk: &Node, global: &Node) {
        for path in REFUSED {
            self.refuse_block(tyk.at(path), NOT_REWRITING);
        }
        self.refuse_block(tyk.at("info.versioning"), NO_VERSIONS);
        self.refuse(root.get("x-tyk-streaming"), NOT_REWRITING);
        self.refuse(global.at("cache.cacheAllSafeRequests"), NOT_REWRITING);
        for plugins in
            global.children().iter().filter(|it| it.name.contains("Plugin")).chain([global.at("pluginConfig.bundle")])
        {
            self.refuse_block(plugins, NO_PLUGINS);
        }
    }

    fn oas_auth(&mut self, root: &Node, settings: &Node) -> Option<Auth> {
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
            return if has_other { None } else { self.authenticated(auth) };
        };

        let standard = (scheme.get("in").text(self.loader), scheme.get("name").text(self.loader));
        let mut place = |location: &str| match enabled(own.get(location)).map(|it| it.get("name").text(self.loader)) {
            _ if location == standard.0 => Some(standard.1.to_owned()),
            Some("") => Some("Authorization".into()),
            None if location == "header" && is_jwt && own.get(location).present().is_none() => {
                Some("Authorization".into())
            }
            name => name.map(String::from),
        };
        (auth.header, auth.parameter, auth.cookie) = (place("header"), place("query"), place("cookie"));
        for key in ["enableClientCertificate", "signatureValidation", "signature"] {
            self.refuse(own.get(key), OTHER_AUTH);
        }
        if is_jwt {
            auth.jwt = Some(self.oas_jwt(own)?.into());
        }
        self.authenticated(auth)
    }

    fn oas_jwt(&mut self, own: &Node) -> Option<JwtCheck> {
        for key in CLAIM_RESTRICTIONS {
            self.refuse(own.get(key), "rerail checks a JWT's signature, times and subject only");
        }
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
        for block in operations.iter().flat_map(|operation| operation.middleware.children()) {
            if KNOWN_MIDDLEWARE.contains(&block.name.as_str()) {
                block.members(self.loader);
            } else {
                self.refuse_block(block, NOT_REWRITING);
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
            self.refuse_block(block.get("fromOASExamples"), "a mock needs its own `code`, `body` and `headers`");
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
        let target = self.rewrite_target(block.get("rewriteTo"));
        Some(Rewrite { pattern: self.matcher(block.get("pattern"), block.span)?, target, triggers })
    }
}
