//! The Classic format.

use super::entries::{Entries, LOCATIONS, Place, WrittenRule};
use super::keys::{self, NO_CACHE, NO_LIMITS, NO_PLUGINS, NOT_REWRITING, OTHER_AUTH, OWN_CONNECTIONS};
use super::schema::is_remark;
use super::{Definition, Reader, is_set};
use crate::dialect::common::document::Node;
use crate::dialect::tyk::Api;
use crate::dialect::tyk::auth::Auth;
use crate::dialect::tyk::endpoints::Gate;
use crate::dialect::tyk::headers::HeaderEdits;
use crate::dialect::tyk::rewrite::Rewrite;
use crate::dialect::tyk::versions::{Version, Versioning};
use crate::engine::Purpose::{self, Guard, Handler, Harmless};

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

/// Settings that are refused unless a second one switches them off.
type Switched = (&'static str, &'static str, Purpose, &'static str);

const SWITCHED_IN_API: [Switched; 6] = [
    ("custom_middleware_bundle", "custom_middleware_bundle_disabled", Guard, NO_PLUGINS),
    ("pinned_public_keys", "certificate_pinning_disabled", Harmless, OWN_CONNECTIONS),
    ("pinned_public_keys_refs", "certificate_pinning_disabled", Harmless, OWN_CONNECTIONS),
    ("upstream_certificates", "upstream_certificates_disabled", Harmless, OWN_CONNECTIONS),
    ("upstream_certificate_refs", "upstream_certificates_disabled", Harmless, OWN_CONNECTIONS),
    ("error_overrides", "error_overrides_disabled", Harmless, NOT_REWRITING),
];

const SWITCHED_IN_VERSION: [Switched; 2] = [
    ("global_size_limit", "global_size_limit_disabled", Guard, NO_LIMITS),
    ("global_enforce_timeout", "global_enforce_timeout_disabled", Harmless, NOT_REWRITING),
];

impl Reader<'_, '_> {
    pub(super) fn classic(&mut self, root: &Node) -> Definition {
        let proxy = root.get("proxy");
        let gap = self.vet(root, keys::CLASSIC);
        self.refuse_in_classic(root);
        let mut api = Api {
            id: root.get("api_id").text(self.loader).into(),
            name: root.get("name").text(self.loader).into(),
            versioning: self.classic_versioning(root),
            cors: self.cors(root.get("CORS")),
            address_lists: self.classic_address_lists(root),
            context_variables: root.get("enable_context_vars").flag(self.loader),
            strip_listen_path: proxy.get("strip_listen_path").flag(self.loader),
            target: self.target(proxy.get("target_url"), proxy.present().unwrap_or(root).span),
            preserve_host: proxy.get("preserve_host_header").flag(self.loader),
            keep_target_slash: proxy.get("disable_strip_slash").flag(self.loader),
            injected_headers: self.response_processors(root.get("response_processors")),
            ..Api::default()
        };
        let auth = self.classic_auth(root);
        self.authenticate(&mut api, auth);
        api.gap = gap.or(api.gap);
        let database_id = root.get("id").as_text().unwrap_or_default().into();
        Definition { api, database_id, is_internal: root.get("internal").flag(self.loader) }
    }

    /// The settings whose effect depends on more than their own value.
    fn refuse_in_classic(&mut self, root: &Node) {
        self.refuse_switched(root, &SWITCHED_IN_API);
        let limit = root.get("global_rate_limit");
        if is_set(limit.get("rate")) && !is_set(root.get("disable_rate_limit")) {
            self.refuse(limit, NO_LIMITS);
        }
        let caches_all = root.at("cache_options.cache_all_safe_requests");
        if is_set(caches_all) && is_set(root.at("cache_options.enable_cache")) {
            self.loader.unsupported_for(Harmless, &caches_all.name, caches_all.span, NO_CACHE);
        }
        let hooks = root.get("custom_middleware").children().iter().filter(|hook| hook.name != "traffic_logs");
        let mut functions = hooks.flat_map(|hook| hook.children().iter().chain([hook]));
        if let Some(function) = functions.find(|it| is_set(it.get("name")) && !is_set(it.get("disabled"))) {
            self.loader.unsupported("custom_middleware", function.get("name").span, NO_PLUGINS);
        }
        let graphql = root.get("graphql");
        if is_set(graphql.get("enabled")) {
            let only_proxies = matches!(graphql.get("execution_mode").as_text(), Some("proxyOnly" | "subgraph"));
            self.refuse_upstream(if only_proxies { Guard } else { Handler }, graphql, NOT_REWRITING);
        }
        self.refuse_protocol(root.get("protocol"));
    }

    pub(super) fn refuse_protocol(&mut self, protocol: &Node) {
        if matches!(protocol.as_text(), Some("tcp" | "tls")) {
            self.refuse_upstream(Handler, protocol, "rerail serves HTTP only");
        }
    }

    fn refuse_switched(&mut self, owner: &Node, settings: &[Switched]) {
        for &(key, off_switch, purpose, why) in settings {
            if is_set(owner.get(key)) && !is_set(owner.get(off_switch)) {
                self.loader.unsupported_for(purpose, key, owner.get(key).span, why);
            }
        }
    }

    fn response_processors(&mut self, list: &Node) -> HeaderEdits {
        let mut edits = HeaderEdits::default();
        for processor in list.items(self.loader).iter().filter(|processor| is_set(processor.get("options"))) {
            let options = processor.get("options");
            match processor.get("name").text(self.loader) {
                "header_injector" => {
                    let add = self.headers_of(options.get("add_headers"));
                    let own = self.header_edits(options.get("remove_headers"), &add);
                    edits.add.retain(|(name, _)| !own.remove.iter().any(|removed| removed.eq_ignore_ascii_case(name)));
                    edits.remove.extend(own.remove);
                    edits.add.extend(own.add);
                }
                name => self.loader.unsupported_for(Harmless, name, processor.get("name").span, NOT_REWRITING),
            }
        }
        self.global(edits, list.span)
    }

    fn classic_versioning(&mut self, root: &Node) -> Versioning {
        let data = root.get("version_data");
        let versions = data.get("versions");
        let is_versioned = !data.get("not_versioned").flag(self.loader);
        let has_cache = is_set(root.at("cache_options.enable_cache"));
        let mut versioning = Versioning {
            expiry: self.expiry(root.get("expiration"), !is_versioned),
            selector: self.selector(root.get("definition")),
            other_apis: self.other_apis(root.get("definition")),
            default_name: data.get("default_version").text(self.loader).into(),
            ..Versioning::default()
        };
        if !is_versioned {
            let only = if let [only] = versions.members(self.loader) { only } else { versions.get("Default") };
            if only.present().is_none() && !versions.children().is_empty() {
                self.loader.error(versions.span, "of several versions, none is called `Default`");
            }
            versioning.only = self.version(only, false, has_cache);
            return versioning;
        }
        for version in versions.members(self.loader) {
            versioning.named.insert(version.name.clone().into(), self.version(version, true, has_cache));
        }
        if versioning.named.is_empty() {
            self.loader
                .error(data.present().unwrap_or(root).span, "the API has versioning on, and no version")
                .help("set `version_data.not_versioned` to true");
        }
        versioning
    }

    fn version(&mut self, node: &Node, is_named: bool, has_cache: bool) -> Version {
        self.refuse_switched(node, &SWITCHED_IN_VERSION);
        let mut version = Version { expiry: self.expiry(node.get("expires"), is_named), ..Version::default() };
        if is_named {
            version.name = Some(node.name.clone());
            let target = node.get("override_target");
            version.target = is_set(target).then(|| self.target(target, node.span));
        }
        version.request_headers.global = self.global_headers(node, "global_headers");
        version.response_headers.global = self.global_headers(node, "global_response_headers");
        let lists = node.get("extended_paths");
        if node.get("use_extended_paths").flag(self.loader) {
            version.gates.has_allow_list = self.live(lists.get("white_list")).next().is_some();
            let mut entries = self.extended_paths(lists, is_set(node.get("ignore_endpoint_case")));
            self.refuse_other_lists(lists, has_cache, &mut entries);
            self.fill(&mut version, entries);
        } else if is_set(lists) {
            self.loader
                .warn("extended-paths-unused", lists.span, "as in Tyk, these endpoints have no effect")
                .help("set `use_extended_paths` to true");
        }
        version
    }

    fn refuse_other_lists<'n>(&mut self, lists: &'n Node, has_cache: bool, entries: &mut Entries<'n>) {
        for list in lists.members(self.loader).iter().filter(|list| is_set(list)) {
            let is_idle_cache = !has_cache && matches!(list.name.as_str(), "cache" | "advance_cache_config");
            if is_idle_cache || is_remark(&list.name) || keys::lists(keys::EXTENDED_PATHS, &list.name) {
                continue;
            }
            let gap = self.refuse_endpoint(keys::purpose_at_endpoint(&list.name), list, NOT_REWRITING);
            let live = list.children().iter().filter(|entry| is_set(entry));
            // An entry of `cache` is only a path. One whose path cannot be read takes every request.
            let place = |entry: &'n Node| Place {
                span: entry.span,
                path: entry.as_text().or(entry.get("path").as_text()).unwrap_or_default(),
                method: entry.get("method").as_text().filter(|method| !matches!(*method, "" | "SAFE_METHODS")),
                ignore_case: true,
            };
            entries.unsupported.extend(live.map(|entry| (place(entry), gap)));
            if list.children().is_empty() {
                entries.unsupported.push((place(list), gap));
            }
        }
    }

    fn classic_auth(&mut self, root: &Node) -> Option<Auth> {
        if root.get("use_keyless").flag(self.loader) {
            return None;
        }
        let jwt = root.get("enable_jwt");
        let token = root.get("use_standard_auth");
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
            if self.refuse(root.get("jwt_jwks_uris"), "the key must stand in the definition, as `jwt_source`") {
                return None;
            }
            let mut check = self.jwt(root.get("jwt_source"), "jwt_source", root.get("jwt_signing_method"), jwt.span)?;
            check.identity_claims.push(root.get("jwt_identity_base_field").text(self.loader).into());
            check.skews = ["expires_at", "not_before", "issued_at"]
                .map(|claim| root.get(&format!("jwt_{claim}_validation_skew")).integer(self.loader));
            auth.jwt = Some(check.into());
        } else if has_other && !is_set(token) {
            return None;
        }
        Some(auth)
    }

    fn headers_of<'n>(&mut self, map: &'n Node) -> Vec<(&'n str, &'n Node)> {
        map.members(self.loader).iter().map(|member| (member.name.as_str(), member)).collect()
    }

    fn global_headers(&mut self, version: &Node, key: &str) -> HeaderEdits {
        if is_set(version.get(&format!("{key}_disabled"))) {
            return HeaderEdits::default();
        }
        let added = version.get(key);
        let removed = version.get(&format!("{key}_remove"));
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
        let path = entry.get("path");
        let method = Some(entry.get("method").text(self.loader));
        Place { span: path.present().unwrap_or(entry).span, path: path.text(self.loader), method, ignore_case: false }
    }

    fn extended_paths<'n>(&mut self, lists: &'n Node, ignore_case: bool) -> Entries<'n> {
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
        self.loader.note_linear(entry.span, triggers.len(), "triggers");
        let target = self.rewrite_target(entry.get("rewrite_to"));
        Some(Rewrite { pattern: self.matcher(entry.get("match_pattern"), entry.span)?, target, triggers })
    }
}
