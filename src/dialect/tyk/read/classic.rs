//! The Classic format.

use super::entries::{Entries, LOCATIONS, Place, WrittenRule};
use super::{Definition, Reader, is_set};
use crate::dialect::common::document::Node;
use crate::dialect::tyk::Api;
use crate::dialect::tyk::auth::Auth;
use crate::dialect::tyk::endpoints::{Gate, HeaderEdits};
use crate::dialect::tyk::rewrite::Rewrite;

pub const OTHER_AUTH: &str = "rerail checks only auth tokens and JWTs";
pub const NO_PLUGINS: &str = "rerail runs no plugins";
pub const NO_VERSIONS: &str = "rerail serves one version of an API";
pub const NOT_REWRITING: &str = "rerail runs only what routes, rewrites, allows, blocks, mocks and edits headers";

const AUTH_SWITCHES: [&str; 8] = [
    "use_oauth2",
    "external_oauth",
    "use_openid",
    "use_basic_auth",
    "enable_signature_checking",
    "use_go_plugin_auth",
    "enable_coprocess_auth",
    "custom_plugin_auth_enabled",
];

const REFUSED: [&str; 11] = [
    "use_mutual_tls_auth",
    "enable_ip_whitelisting",
    "enable_ip_blacklisting",
    "ip_access_control",
    "CORS",
    "graphql",
    "request_signing",
    "upstream_auth",
    "cache_options.cache_all_safe_requests",
    "proxy.enable_load_balancing",
    "proxy.service_discovery.use_discovery_service",
];

const KNOWN_LISTS: [&str; 10] = [
    "url_rewrites",
    "transform_headers",
    "transform_response_headers",
    "white_list",
    "black_list",
    "ignored",
    "internal",
    "mock_response",
    "track_endpoints",
    "do_not_track_endpoints",
];

impl Reader<'_, '_> {
    pub(super) fn classic(&mut self, root: &Node) -> Definition {
        let (proxy, versions) = (root.get("proxy"), root.at("version_data.versions"));
        let version = if let [only] = versions.members(self.loader) { only } else { versions.get("Default") };
        if version.present().is_none() && !versions.children().is_empty() {
            self.loader.error(versions.span, "of several versions, none is called `Default`");
        }
        self.refuse_in_classic(root, version);
        let domain = root.get("domain").present().filter(|_| !is_set(root.get("domain_disabled")));
        let mut api = Api {
            id: root.get("api_id").text(self.loader).into(),
            name: root.get("name").text(self.loader).into(),
            address: self.address(proxy.get("listen_path"), domain, proxy.span),
            strip_listen_path: proxy.get("strip_listen_path").flag(self.loader),
            target: self.target(proxy.get("target_url"), proxy.span),
            target_span: proxy.get("target_url").span,
            preserve_host: proxy.get("preserve_host_header").flag(self.loader),
            keep_target_slash: proxy.get("disable_strip_slash").flag(self.loader),
            context_variables: root.get("enable_context_vars").flag(self.loader),
            auth: self.classic_auth(root),
            ..Api::default()
        };
        api.request_headers.global = self.global_headers(version, "global_headers");
        api.response_headers.global = self.global_headers(version, "global_response_headers");
        let lists = version.get("extended_paths");
        if version.get("use_extended_paths").flag(self.loader) {
            api.has_allow_list = self.live(lists.get("white_list")).next().is_some();
            let entries = self.extended_paths(lists, is_set(version.get("ignore_endpoint_case")));
            self.fill(&mut api, entries);
        } else if is_set(lists) {
            self.loader
                .warn("extended-paths-unused", lists.span, "as in Tyk, these endpoints have no effect")
                .help("set `use_extended_paths` to true");
        }
        let database_id = root.get("id").as_text().unwrap_or_default().into();
        Definition { api, database_id, is_internal: root.get("internal").flag(self.loader) }
    }

    fn refuse_in_classic(&mut self, root: &Node, version: &Node) {
        for setting in REFUSED.map(|path| root.at(path)).into_iter().chain([version.get("global_size_limit")]) {
            self.refuse(setting, NOT_REWRITING);
        }
        self.refuse(version.get("paths"), "only `extended_paths` is read");
        if is_set(root.at("definition.enabled")) {
            self.refuse(root.get("definition"), NO_VERSIONS);
        }
        if !root.at("version_data.not_versioned").flag(self.loader) {
            let span =
                [root.at("version_data.not_versioned"), root.get("version_data")].into_iter().find_map(Node::present);
            self.loader.unsupported(
                "versioning",
                span.unwrap_or(root).span,
                "`version_data.not_versioned` must be true",
            );
        }
        let limit = root.get("global_rate_limit");
        if is_set(limit.get("rate")) && !is_set(root.get("disable_rate_limit")) {
            self.refuse(limit, NOT_REWRITING);
        }
        if !is_set(root.get("custom_middleware_bundle_disabled")) {
            self.refuse(root.get("custom_middleware_bundle"), NO_PLUGINS);
        }
        let hooks = root.get("custom_middleware").children().iter();
        let mut functions = hooks.flat_map(|hook| hook.children().iter().chain([hook]));
        if let Some(function) = functions.find(|it| is_set(it.get("name")) && !is_set(it.get("disabled"))) {
            self.loader.unsupported("custom_middleware", function.get("name").span, NO_PLUGINS);
        }
        if matches!(root.get("protocol").as_text(), Some("tcp" | "tls")) {
            self.refuse(root.get("protocol"), "rerail serves HTTP only");
        }
    }

    fn classic_auth(&mut self, root: &Node) -> Option<Auth> {
        if root.get("use_keyless").flag(self.loader) {
            return None;
        }
        let (jwt, token) = (root.get("enable_jwt"), root.get("use_standard_auth"));
        let has_other = AUTH_SWITCHES.iter().filter(|key| self.refuse(root.get(key), OTHER_AUTH)).count() > 0;
        let config = root.get("auth_configs").get(if is_set(jwt) { "jwt" } else { "authToken" });
        let config = config.present().unwrap_or(root.get("auth"));
        self.refuse(config.get("use_certificate"), OTHER_AUTH);
        self.refuse(config.get("validate_signature"), OTHER_AUTH);

        let mut name =
            |key, default| Some(config.get(key).text(self.loader)).filter(|it| !it.is_empty()).unwrap_or(default);
        let header = name("auth_header_name", "Authorization");
        let switch = [jwt, token].into_iter().find(|switch| is_set(switch));
        let mut auth = Auth {
            span: switch.or(root.get("use_keyless").present()).unwrap_or(root).span,
            header: (!is_set(config.get("disable_header"))).then(|| header.into()),
            parameter: is_set(config.get("use_param")).then(|| name("param_name", header).into()),
            cookie: is_set(config.get("use_cookie")).then(|| name("cookie_name", header).into()),
            strip: root.get("strip_auth_data").flag(self.loader),
            jwt: None,
        };
        if jwt.flag(self.loader) {
            self.refuse(token, "an API cannot need both an auth token and a JWT (`enable_jwt`)");
            let mut check = self.jwt(root.get("jwt_source"), "jwt_source", root.get("jwt_signing_method"), jwt.span)?;
            check.identity_claims.push(root.get("jwt_identity_base_field").text(self.loader).into());
            check.skews = ["expires_at", "not_before", "issued_at"]
                .map(|claim| root.get(&format!("jwt_{claim}_validation_skew")).integer(self.loader));
            auth.jwt = Some(check.into());
        } else if has_other && !is_set(token) {
            return None;
        }
        self.authenticated(auth)
    }

    fn headers_of<'n>(&mut self, map: &'n Node) -> Vec<(&'n str, &'n Node)> {
        map.members(self.loader).iter().map(|member| (member.name.as_str(), member)).collect()
    }

    fn global_headers(&mut self, version: &Node, key: &str) -> HeaderEdits {
        if is_set(version.get(&format!("{key}_disabled"))) {
            return HeaderEdits::default();
        }
        let (added, removed) = (version.get(key), version.get(&format!("{key}_remove")));
        let add = self.headers_of(added);
        let edits = self.header_edits(removed, &add);
        self.global(edits, if add.is_empty() { removed.span } else { added.span })
    }

    /// The entries of a list that are not disabled.
    fn live<'n>(&mut self, list: &'n Node) -> impl Iterator<Item = &'n Node> + use<'n> {
        list.items(self.loader).iter().filter(|entry| !is_set(entry.get("disabled")))
    }

    fn place<'n>(&mut self, entry: &'n Node) -> Place<'n> {
        entry.members(self.loader);
        let (path, method) = (entry.get("path"), Some(entry.get("method").text(self.loader)));
        Place { span: path.present().unwrap_or(entry).span, path: path.text(self.loader), method, ignore_case: false }
    }

    fn extended_paths<'n>(&mut self, lists: &'n Node, ignore_case: bool) -> Entries<'n> {
        for list in lists.members(self.loader).iter().filter(|list| !KNOWN_LISTS.contains(&list.name.as_str())) {
            self.refuse(list, NOT_REWRITING);
        }
        let mut entries = Entries::default();
        for entry in self.live(lists.get("internal")) {
            entries.internal.push((self.place(entry), ()));
        }
        for entry in self.live(lists.get("mock_response")) {
            let place = Place { ignore_case: ignore_case || is_set(entry.get("ignore_case")), ..self.place(entry) };
            entries.gates.push((place, self.classic_mock(entry, "body")));
        }
        let gates: [(_, fn() -> _); 3] =
            [("ignored", || Gate::Ignore), ("black_list", || Gate::Block), ("white_list", || Gate::Allow)];
        for (key, gate) in gates {
            for entry in self.live(lists.get(key)) {
                let place = Place { ignore_case: ignore_case || is_set(entry.get("ignore_case")), ..self.place(entry) };
                self.gates(entry, place, gate, &mut entries);
            }
        }
        let transforms = [
            ("transform_headers", &mut entries.request_headers),
            ("transform_response_headers", &mut entries.response_headers),
        ];
        for (key, list) in transforms {
            for entry in self.live(lists.get(key)) {
                let add = self.headers_of(entry.get("add_headers"));
                list.push((self.place(entry), self.header_edits(entry.get("delete_headers"), &add)));
            }
        }
        for entry in self.live(lists.get("url_rewrites")) {
            let place = self.place(entry);
            entries.rewrites.extend(self.classic_rewrite(entry).map(|rewrite| (place, rewrite)));
        }
        entries
    }

    fn gates<'n>(&mut self, entry: &'n Node, place: Place<'n>, gate: fn() -> Gate, entries: &mut Entries<'n>) {
        let actions = entry.get("method_actions").members(self.loader);
        if actions.is_empty() {
            entries.gates.push((Place { method: place.method.filter(|method| !method.is_empty()), ..place }, gate()));
        }
        for action in actions {
            let gate = match action.get("action").text(self.loader) {
                "reply" => self.classic_mock(action, "data"),
                "no_action" | "" => gate(),
                other => {
                    self.loader.error(
                        action.get("action").span,
                        format!("the action `{other}` is neither `no_action` nor `reply`"),
                    );
                    continue;
                }
            };
            entries.gates.push((Place { span: action.span, method: Some(&action.name), ..place }, gate));
        }
    }

    fn classic_mock(&mut self, node: &Node, body_key: &str) -> Gate {
        let headers = self.headers_of(node.get("headers"));
        Gate::Mock(self.mock(node.get("code"), node.get(body_key), &headers).into())
    }

    fn classic_rewrite(&mut self, entry: &Node) -> Option<Rewrite> {
        let mut triggers = Vec::new();
        for (number, trigger) in entry.get("triggers").items(self.loader).iter().enumerate() {
            let mut rules = Vec::new();
            trigger.get("options").members(self.loader);
            for (key, location) in LOCATIONS {
                let group = trigger.get("options").get(key);
                let members = group.members(self.loader);
                let written = if location == "requestBody" { std::slice::from_ref(group) } else { members };
                written.iter().for_each(|rule| _ = rule.members(self.loader));
                rules.extend(written.iter().map(|rule| WrittenRule {
                    span: rule.span,
                    location,
                    name: &rule.name,
                    pattern: rule.get("match_rx"),
                    negated: rule.get("reverse"),
                }));
            }
            triggers.push(self.trigger(trigger, number, trigger.get("on"), trigger.get("rewrite_to"), &rules));
        }
        let target = self.rewrite_target(entry.get("rewrite_to"));
        Some(Rewrite { pattern: self.matcher(entry.get("match_pattern"), entry.span)?, target, triggers })
    }
}
