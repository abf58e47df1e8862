//! Reads API definitions. Classic and OAS name the same things differently, and share the rest.
//!
//! `exports` finds the definitions in whatever form they are kept. `schema` holds each against a list of the keys that
//! are run or known to be harmless, so that a setting can never be dropped for being unknown. `classic` and `oas` then
//! read what is run. Whatever is refused takes only its own API, or its own endpoint, to the fallback.

mod classic;
mod entries;
mod environment;
mod exports;
mod keys;
mod oas;
mod patterns;
mod schema;

use std::cmp::Reverse;
use std::path::Path;

use foldhash::HashMap;

pub use self::exports::is_export;
use self::exports::{Format, Found};
use super::auth::Auth;
use super::jwt::JwtCheck;
use super::routing::Directory;
use super::upstream::{Target, looped_to};
use super::variables::Wanted;
use super::{Api, Gateway, TykOptions};
use crate::dialect::common::document::{Node, Value as Json};
use crate::dialect::common::encoding::decode_base64;
use crate::dialect::common::traps::Remedies;
use crate::engine::outline::Mount;
use crate::engine::{Choices, Gap, Loader, Purpose, Span};
use crate::http::url::{AbsoluteUrl, Authority};

/// No definition tests the scheme.
pub const REMEDIES: Remedies = Remedies {
    client_address: "Tyk takes it from `X-Forwarded-For` by itself; let only rerail reach Tyk, and set \
                     `http_server_options.xff_depth` to 1 so that it reads the entry that rerail adds",
    scheme: "",
};

pub struct Reader<'a, 'o> {
    pub loader: &'a mut Loader<'o>,
    options: TykOptions,
    wanted: Wanted,
    /// The APIs that written `tyk://` URLs and lists of versions name.
    loop_targets: Vec<(Span, String)>,
    /// Whether the API being read has an upstream URL, and whether it has a feature that needs none.
    has_url: bool,
    needs_no_url: bool,
}

/// An API, with what only loading needs to know of it.
struct Definition {
    api: Api,
    /// Another ID by which a loop may name it.
    database_id: String,
    is_internal: bool,
}

pub fn load(path: &Path, options: TykOptions, loader: &mut Loader) -> Option<Gateway> {
    let mut reader = Reader {
        loader,
        options,
        wanted: Wanted::default(),
        loop_targets: Vec::new(),
        has_url: false,
        needs_no_url: false,
    };
    let sessions = reader.sessions().unwrap_or_default();
    let (found, unrouted) = exports::find(path, reader.loader);
    let mut definitions: Vec<_> = found.into_iter().filter_map(|found| reader.definition(found)).collect();

    let mut directory = Directory::default();
    definitions.iter().enumerate().for_each(|(number, it)| directory.add(number, &it.api, &it.database_id));
    for (span, name) in &reader.loop_targets {
        if directory.find(name.as_bytes(), &mut Vec::new()).is_none() {
            reader
                .loader
                .warn(
                    "unknown-loop-target",
                    *span,
                    format!("no API is called `{name}`, so no request can be passed to it"),
                )
                .help("pass `--rules` a folder that holds its definition too");
        }
    }
    reader.refuse_shared_addresses(&mut definitions);
    let routes = reader.routes(&definitions);
    let apis = definitions.into_iter().map(|definition| definition.api).collect();
    let is_in_front = reader.loader.options.deployment.is_in_front();
    Some(Gateway { apis, routes, directory, sessions, wanted: reader.wanted, options, unrouted, is_in_front })
}

/// A member under its Classic name, or under the same name in OAS's camel case.
pub fn setting<'n>(block: &'n Node, classic_name: &str) -> &'n Node {
    let mut words = classic_name.split('_');
    let first = words.next().unwrap_or_default().to_owned();
    let camel_case = words.fold(first, |name, word| name + &word[..1].to_uppercase() + &word[1..]);
    block.get(classic_name).present().unwrap_or(block.get(&camel_case))
}

/// Whether a Classic setting is switched on, or not empty.
pub fn is_set(node: &Node) -> bool {
    match &node.value {
        Json::Null => false,
        Json::Bool(flag) => *flag,
        Json::Number(digits) => digits.parse::<f64>().is_ok_and(|number| number > 0.0),
        // Tyk reads YAML 1.1, where these words are false.
        Json::Text(text) => !["", "false", "no", "off"].iter().any(|word| text.eq_ignore_ascii_case(word)),
        Json::List(items) => items.iter().any(is_set),
        Json::Map(members) => match ["enabled", "enable", "is_enabled"].iter().find_map(|it| node.get(it).present()) {
            Some(switch) => is_set(switch),
            None => !is_set(node.get("disabled")) && members.iter().any(is_set),
        },
    }
}

impl Reader<'_, '_> {
    fn definition(&mut self, Found { mut root, format, alias }: Found) -> Option<Definition> {
        let (active, listen_path, domain, url) = match format {
            Format::Classic => ("active", "proxy.listen_path", "domain", "proxy.target_url"),
            Format::Oas => ("info.state.active", "server.listenPath.value", "server.customDomain.name", "upstream.url"),
        };
        let unset = environment::substitute(&mut root, self.loader);
        let settings = if format == Format::Oas { root.get(oas::EXTENSION) } else { &root };
        if let Some(active) = settings.at(active).present().filter(|active| !is_set(active)) {
            self.loader.warn("inactive-api", active.span, "this API is not active, so it is not served").help(
                "a gateway that reads its definitions from a folder does serve it; if yours does, set this to true",
            );
            return None;
        }

        // Without its address nobody can tell which requests are this API's, so that is read outside its scope.
        let [listen_path, domain] = [listen_path, domain].map(|path| settings.at(path));
        let is_of_address = |it: &environment::Unset| [listen_path.span, domain.span].contains(&it.span);
        let (unset_in_address, unset): (Vec<_>, Vec<_>) = unset.into_iter().partition(is_of_address);
        environment::report(&unset_in_address, self.loader);
        let has_domain = match format {
            Format::Classic => !is_set(settings.get("domain_disabled")),
            Format::Oas => is_set(settings.at("server.customDomain.enabled")),
        };
        let address = self.address(listen_path, has_domain.then_some(domain), settings.span);

        self.has_url = is_set(settings.at(url));
        self.needs_no_url = false;
        let (mut definition, gap) = self.confine("API", |reader| {
            environment::report(&unset, reader.loader);
            if format == Format::Oas { reader.oas(&root) } else { reader.classic(&root) }
        });
        definition.api.gap = definition.api.gap.or(gap);
        definition.api.address = address;
        Some(Definition { database_id: alias.unwrap_or(definition.database_id), ..definition })
    }

    /// As `Loader::confine`.
    fn confine<T>(&mut self, scope: &'static str, read: impl FnOnce(&mut Self) -> T) -> (T, Gap) {
        let open = self.loader.open_scope();
        let value = read(self);
        (value, self.loader.close_scope(open, scope))
    }

    fn refuse_shared_addresses(&mut self, definitions: &mut [Definition]) {
        let mut taken = HashMap::default();
        for number in 0..definitions.len() {
            let Definition { api: Api { address, .. }, is_internal: false, .. } = &definitions[number] else {
                continue;
            };
            let listen_path = &address.listen_path.written;
            let first = *taken.entry((address.domain.written.to_lowercase(), listen_path.clone())).or_insert(number);
            if first == number {
                continue;
            }
            let (file, line) = self.loader.report.sources.locate(definitions[first].api.address.span);
            let help = format!("the other is at {}:{line}", file.display());
            let message = format!("two APIs have the listen path `{listen_path}` on one domain");
            let (_, gap) = self.loader.confine("API", |loader| _ = loader.error(address.span, message).help(help));
            definitions[first].api.gap = definitions[first].api.gap.or(gap);
        }
    }

    fn routes(&mut self, definitions: &[Definition]) -> Choices<usize> {
        let reachable = definitions.iter().enumerate().filter(|(_, it)| !it.is_internal);
        let mut addresses: Vec<_> = reachable.map(|(number, it)| (number, &it.api.address)).collect();
        let mounts = addresses.iter().map(|(_, address)| Mount {
            span: address.span,
            host: address.domain.written.clone(),
            path: address.listen_path.written.clone(),
        });
        self.loader.outline(|all| all.mounts.extend(mounts));
        addresses.sort_by_key(|(_, address)| Reverse(address.rank()));
        Choices::new(addresses.into_iter().map(|(number, it)| (it.span, number, it.key_sets())), self.loader)
    }

    /// Refuses a guard if it is switched on. Returns whether it is.
    pub fn refuse(&mut self, node: &Node, why: &str) -> bool {
        if is_set(node) {
            self.loader.unsupported(&node.name, node.span, why);
        }
        is_set(node)
    }

    pub fn strings(&mut self, list: &Node) -> Vec<String> {
        list.items(self.loader).iter().map(|item| item.text(self.loader).into()).collect()
    }

    /// A string in which Tyk would look up secrets. Those of the environment have been put in already.
    fn text<'n>(&mut self, node: &'n Node) -> &'n str {
        let text = node.text(self.loader);
        let stores = ["vault://", "consul://", "secrets://", "file://"];
        let used = stores.into_iter().find(|store| text.starts_with(store)).or_else(|| {
            let stores = ["$secret_vault.", "$secret_consul.", "$secret_conf.", "$secret_file."];
            stores.into_iter().find(|store| text.contains(store))
        });
        let Some(store) = used else { return text };
        self.loader
            .error(node.span, format!("`{}` refers to a secret with `{store}`, which is not supported", node.name))
            .help("use `env://NAME`, or pass `--fallback URL`")
            .feature = Some(store.into());
        ""
    }

    /// An upstream URL. The messages do not quote it, since it may hold a secret.
    fn target(&mut self, node: &Node, owner: Span) -> Target {
        let span = node.present().map_or(owner, |it| it.span);
        let text = self.text(node).trim();
        let is_loop = looped_to(text.as_bytes()).inspect(|name| self.note_loop(name, span)).is_some();
        let names_a_host = |url: &AbsoluteUrl| Authority::parse(url.authority).is_some_and(|it| !it.host.is_empty());
        let cause = match AbsoluteUrl::parse(text.as_bytes()) {
            // These have their own error.
            _ if text.contains("env://") || (text.is_empty() && is_set(node)) => return Target::default(),
            Some(url) if is_loop || (url.is_tls().is_some() && names_a_host(&url)) => {
                let (origin, rest) = text.split('#').next().unwrap_or(text).split_at(url.authority_range().end);
                let (path, query) = rest.split_once('?').unwrap_or((rest, ""));
                return Target { span, origin: origin.into(), path: path.into(), query: query.into() };
            }
            _ if self.needs_no_url => return Target::default(),
            Some(url) if url.is_tls().is_none() => {
                let scheme = String::from_utf8_lossy(url.scheme);
                self.loader.unsupported_for(Purpose::Handler, &scheme, span, "an upstream must speak http or https");
                return Target::default();
            }
            Some(url) if url.authority.contains(&b'@') => {
                "the upstream URL holds credentials, which rerail does not send"
            }
            Some(_) => "the upstream URL has no valid host and port",
            None if text.is_empty() => "the API needs an upstream URL",
            None => "the upstream URL has no scheme",
        };
        self.loader
            .error(span, cause)
            .help("set `target_url` (OAS: `upstream.url`) to `http://HOST/PATH`, `https://...` or `tyk://API`");
        Target::default()
    }

    pub fn note_loop(&mut self, name: &[u8], span: Span) {
        if name != b"self" {
            self.loop_targets.push((span, String::from_utf8_lossy(name).into_owned()));
        }
    }

    /// `None` if the source is refused. `feature` is its key, for when it is missing.
    fn jwt(&mut self, source: &Node, feature: &str, method: &Node, owner: Span) -> Option<JwtCheck> {
        let text = self.text(source);
        let mut decoded = Vec::new();
        decode_base64(text.as_bytes(), &mut decoded);
        let span = source.present().map_or(owner, |it| it.span);
        if text.is_empty() || [text.as_bytes(), &decoded].into_iter().any(|it| AbsoluteUrl::parse(it).is_some()) {
            self.loader.unsupported(
                feature,
                span,
                "the key must stand in the definition, and not behind a URL or a key ID",
            );
            return None;
        }
        let check = JwtCheck::new(method.text(self.loader), text);
        check.map_err(|cause| self.loader.error(span, format!("`{feature}` is invalid: {cause}"))).ok()
    }

    /// Gives an API its authentication. With no sessions, only the old server can check a token.
    fn authenticate(&mut self, api: &mut Api, auth: Option<Auth>) {
        let Some(auth) = auth else { return };
        let options = self.loader.options;
        if auth.jwt.is_none() && options.sessions.is_none() {
            let message = "this API needs auth tokens, and none are known";
            if options.deployment.has_fallback() {
                api.gap = self.loader.fall_back("auth tokens", auth.span, "API", message);
            } else {
                self.loader
                    .warn("no-sessions", auth.span, message)
                    .help("pass `--sessions FILE`, a JSON object with each token's session");
            }
        }
        self.loader.report.rules.push(auth.span);
        api.auth = Some(auth);
    }
}
