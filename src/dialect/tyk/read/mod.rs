//! Reads API definitions. Classic and OAS name the same things differently, and share the rest.

mod classic;
mod entries;
mod oas;
mod patterns;

use std::cmp::Reverse;
use std::path::Path;

use foldhash::HashMap;

use super::auth::Auth;
use super::jwt::JwtCheck;
use super::routing::Directory;
use super::upstream::looped_to;
use super::variables::Wanted;
use super::{Api, Gateway, TykOptions};
use crate::dialect::common::document::{self, Node, Value as Json};
use crate::dialect::common::encoding::decode_base64;
use crate::engine::outline::Mount;
use crate::engine::{Choices, Loader, Span};
use crate::http::url::{AbsoluteUrl, Authority};

pub struct Reader<'a, 'o> {
    pub loader: &'a mut Loader<'o>,
    options: TykOptions,
    is_folder: bool,
    wanted: Wanted,
    /// The APIs that written `tyk://` URLs name.
    loop_targets: Vec<(Span, String)>,
}

/// An API, with what only loading needs to know of it.
struct Definition {
    api: Api,
    database_id: String,
    is_internal: bool,
}

pub fn load(path: &Path, options: TykOptions, loader: &mut Loader) -> Option<Gateway> {
    let mut reader =
        Reader { loader, options, is_folder: path.is_dir(), wanted: Wanted::default(), loop_targets: Vec::new() };
    let sessions = reader.sessions().unwrap_or_default();
    let definitions: Vec<_> = reader.files(path).iter().filter_map(|path| reader.definition(path)).collect();

    let mut directory = Directory::default();
    definitions.iter().enumerate().for_each(|(number, it)| directory.add(number, &it.api, &it.database_id));
    for (span, name) in &reader.loop_targets {
        if directory.find(name.as_bytes(), &mut Vec::new()).is_none() {
            reader
                .loader
                .warn("unknown-loop-target", *span, format!("no API is called `{name}`, so this loop ends in 500"))
                .help("pass `--rules` a folder that holds its definition too");
        }
    }
    let routes = reader.routes(&definitions);
    let apis = definitions.into_iter().map(|definition| definition.api).collect();
    Some(Gateway { apis, routes, directory, sessions, wanted: reader.wanted, options })
}

/// Whether a Classic setting is switched on, or not empty.
fn is_set(node: &Node) -> bool {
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
    fn files(&mut self, path: &Path) -> Vec<std::path::PathBuf> {
        if !self.is_folder {
            return vec![path.into()];
        }
        let sessions = self.loader.options.sessions.as_ref().and_then(|it| self.loader.resolve(it).canonicalize().ok());
        let mut paths = document::files_in(path, &["json", "yaml", "yml"], None, self.loader);
        paths.retain(|path| sessions.is_none() || path.canonicalize().ok() != sessions);
        if paths.is_empty() {
            self.loader
                .error(None, format!("{} holds no API definition", path.display()))
                .help("a definition is a *.json or *.yaml file directly in the folder");
        }
        paths
    }

    fn definition(&mut self, path: &Path) -> Option<Definition> {
        let source = self.loader.read(path, None)?;
        let root = document::parse(&source, self.loader)?;
        let classic = root.get("api_definition").present().unwrap_or(&root);
        // A gateway keeps each OAS API in two files, and the dashboard exports one with both forms.
        let oas = [&root, root.get("oas")].into_iter().find(|it| it.get(oas::EXTENSION).present().is_some());
        let twin = || path.with_file_name(format!("{}-oas.json", path.file_stem().unwrap_or_default().display()));
        let active = oas.map_or(classic.get("active"), |oas| oas.get(oas::EXTENSION).at("info.state.active"));
        if active.present().is_some_and(|active| !is_set(active)) {
            self.loader.report.notes.push(format!("{} is not active, and is not served", path.display()));
            return None;
        }
        match oas {
            Some(oas) => Some(self.oas(oas)),
            None if is_set(classic.get("is_oas")) && twin().is_file() && self.is_folder => None,
            None if classic.get("proxy").present().is_some() => Some(self.classic(classic)),
            None => {
                // It may be a file of keys or policies.
                self.loader.report.sources.mask([source.span(0..source.text().len())]);
                self.loader.error(root.span, "this is not a Tyk API definition").help(
                    "a Classic one has `proxy`, and an OAS one `x-tyk-api-gateway`; each needs a file of its own",
                );
                None
            }
        }
    }

    fn routes(&mut self, definitions: &[Definition]) -> Choices<usize> {
        let reachable = definitions.iter().enumerate().filter(|(_, it)| !it.is_internal);
        let mut addresses: Vec<_> = reachable.map(|(number, it)| (number, &it.api.address)).collect();
        let mut taken = HashMap::default();
        for (_, address) in &addresses {
            let listen_path = &address.listen_path.written;
            if let Some(first) = taken.insert((address.domain.written.to_lowercase(), listen_path), address.span) {
                let other = self.loader.report.sources.of(first).path().display().to_string();
                self.loader
                    .error(address.span, format!("two APIs have the listen path `{listen_path}` on one domain"))
                    .help(format!("the other is in {other}"));
            }
        }
        let mounts = addresses.iter().map(|(_, address)| Mount {
            span: address.span,
            host: address.domain.written.clone(),
            path: address.listen_path.written.clone(),
        });
        self.loader.outline(|all| all.mounts.extend(mounts));
        addresses.sort_by_key(|(_, address)| Reverse(address.rank()));
        Choices::new(addresses.into_iter().map(|(number, it)| (it.span, number, it.key_sets())), self.loader)
    }

    /// Refuses a Classic setting if it is switched on. Returns whether it is.
    pub fn refuse(&mut self, node: &Node, why: &str) -> bool {
        is_set(node) && {
            self.loader.unsupported(&node.name, node.span, why);
            true
        }
    }

    /// A string in which Tyk would look up secrets.
    fn text<'n>(&mut self, node: &'n Node) -> &'n str {
        let text = node.text(self.loader);
        let stores = ["env://", "vault://", "consul://", "secrets://", "file://"];
        let used = stores.into_iter().find(|store| text.starts_with(store)).or_else(|| {
            let stores = ["$secret_env.", "$secret_vault.", "$secret_consul.", "$secret_conf.", "$secret_file."];
            stores.into_iter().find(|store| text.contains(store))
        });
        let Some(store) = used else { return text };
        self.loader
            .error(node.span, format!("`{}` refers to a secret with `{store}`, which is not supported", node.name))
            .help("write the value itself");
        ""
    }

    /// The scheme and authority of an upstream URL, its path, and its query.
    fn target(&mut self, node: &Node, owner: Span) -> [String; 3] {
        let errors = self.loader.report.diagnostics.len();
        let text = self.text(node).trim();
        let is_loop = looped_to(text.as_bytes()).inspect(|name| self.note_loop(name, node.span)).is_some();
        let names_a_host = |url: &AbsoluteUrl| Authority::parse(url.authority).is_some_and(|it| !it.host.is_empty());
        match AbsoluteUrl::parse(text.as_bytes()).filter(|url| is_loop || (url.is_tls().is_some() && names_a_host(url)))
        {
            Some(url) => {
                let (origin, rest) = text.split('#').next().unwrap_or(text).split_at(url.authority_range().end);
                let (path, query) = rest.split_once('?').unwrap_or((rest, ""));
                return [origin, path, query].map(String::from);
            }
            None if self.loader.report.diagnostics.len() > errors => {}
            None => {
                self.loader
                    .error(
                        node.present().map_or(owner, |it| it.span),
                        "the API needs an upstream URL without credentials",
                    )
                    .help("set `target_url` (OAS: `upstream.url`) to `http://HOST/PATH`, `https://...` or `tyk://API`");
            }
        }
        Default::default()
    }

    fn note_loop(&mut self, name: &[u8], span: Span) {
        if name != b"self" {
            self.loop_targets.push((span, String::from_utf8_lossy(name).into_owned()));
        }
    }

    /// `None` if the source is refused. `feature` is its key, for when it is missing.
    fn jwt(&mut self, source: &Node, feature: &str, method: &Node, owner: Span) -> Option<JwtCheck> {
        let (text, mut decoded) = (self.text(source), Vec::new());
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

    fn authenticated(&mut self, auth: Auth) -> Option<Auth> {
        if auth.jwt.is_none() && self.loader.options.sessions.is_none() {
            self.loader
                .warn("no-sessions", auth.span, "this API needs auth tokens, and none are known")
                .help("pass `--sessions FILE`, a JSON object with each token's session");
        }
        self.loader.report.rules.push(auth.span);
        Some(auth)
    }
}
