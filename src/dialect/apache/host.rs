//! The main server and the virtual hosts: their own settings, and which of them serves a request.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::matching::{Matcher, Selector};
use super::section::SectionId;
use super::syntax::catalog::{Allowed, Directives};
use super::syntax::problem::{Parsed, Problem, one_of, only_word, switch};
use super::syntax::{Directive, keyword};
use super::url::{EncodedSlashes, PathRules, cleaned};
use crate::dialect::common::glob::Glob;
use crate::engine::index::Candidates;
use crate::engine::outline::Mount;
use crate::engine::{Deployment, Evaluator, Fault, LoadOptions, Loader, Span, Tracer};
use crate::http::url::{AbsoluteUrl, Authority, default_port};
use crate::http::{Request, parse_digits};

pub const DIRECTIVES: Directives = &[(
    Allowed::Servers,
    "DocumentRoot ServerName ServerAlias UseCanonicalName AllowEncodedSlashes MergeSlashes LimitInternalRecursion \
     TraceEnable",
)];

/// Stands in for a missing document root, so that a URL's path is never taken for a file's.
const NO_ROOT: &[u8] = b"/nonexistent";
const MAX_INTERNAL_REDIRECTS: u64 = 1000;

#[derive(Clone, Debug)]
pub struct ServerName {
    pub host: Vec<u8>,
    pub port: Option<u16>,
    /// It was written with `https://`, as behind a balancer that ends TLS.
    pub https: bool,
}

/// `None` is a setting that the file leaves out.
#[derive(Default)]
pub struct HostDraft {
    pub section: SectionId,
    /// Empty for the main server. `None` is any port.
    ports: Vec<Option<u16>>,
    pub root: Option<(Vec<u8>, Option<Span>)>,
    pub needs_tree: Option<Span>,
    name: Option<ServerName>,
    aliases: Vec<Vec<u8>>,
    canonical_name: Option<bool>,
    encoded_slashes: Option<EncodedSlashes>,
    merge_slashes: Option<bool>,
    internal_redirects: Option<u16>,
    allows_trace: Option<bool>,
}

/// A host with all that it inherits from the main server.
pub struct Host {
    /// The main server's section, and then a virtual host's own.
    pub servers: Vec<SectionId>,
    /// With no final `/`.
    pub root: Vec<u8>,
    pub root_span: Option<Span>,
    /// Whether the root is a folder on this machine.
    pub has_tree: bool,
    /// The first directive that is right only if it is.
    pub needs_tree: Option<Span>,
    pub name: Option<ServerName>,
    /// The name and the aliases.
    pub names: Vec<Matcher>,
    pub canonical_name: bool,
    pub paths: PathRules,
    pub internal_redirects: u16,
    pub allows_trace: bool,
    pub deployment: Deployment,
    /// The rules are somebody's edit in the page, which must learn nothing of the rest of the disk.
    pub is_sealed: bool,
}

impl HostDraft {
    pub fn virtual_host(directive: &Directive, loader: &mut Loader) -> Parsed<Self> {
        let port_of = |address: &Vec<u8>| match keyword(address).rsplit_once(':') {
            Some((_, port)) if port != "*" && !port.ends_with(']') => {
                port.parse().map(Some).map_err(|_| Problem::about(address, "has no valid port"))
            }
            _ => Ok(None),
        };
        let ports = directive.words().iter().map(port_of).collect::<Parsed<Vec<Option<u16>>>>()?;
        if ports.is_empty() {
            return Err(Problem::usage(directive, "*:80"));
        }
        if !ports.iter().any(|port| matches!(port, None | Some(80 | 443))) {
            loader
                .warn("virtual-host-unused", directive.span, "no request reaches this virtual host")
                .help("whatever port it listens on, rerail uses `*:80` for HTTP and `*:443` for HTTPS");
        }
        Ok(Self { ports, ..Self::default() })
    }

    pub fn is_virtual(&self) -> bool {
        !self.ports.is_empty()
    }

    pub fn set_root(&mut self, path: &Path, span: Option<Span>) -> &[u8] {
        let mut root = cleaned(std::path::absolute(path).unwrap_or_default().as_os_str().as_bytes());
        root.pop_if(|last| *last == b'/');
        &self.root.insert((root, span)).0
    }

    pub fn read(&mut self, name: &str, directive: &Directive, server_root: &Path, loader: &mut Loader) -> Parsed<()> {
        let word = || only_word(directive, "VALUE");
        match name {
            "DocumentRoot" => {
                let root = server_root.join(OsStr::from_bytes(&word()?));
                if loader.may_use(&root, directive.span) {
                    self.set_root(&root, Some(directive.span));
                }
            }
            "ServerName" => {
                let host = String::from_utf8_lossy(&self.name.insert(server_name(&word()?)?).host).into_owned();
                loader.outline(|all| all.mounts.push(Mount { span: directive.span, host, path: String::new() }));
            }
            "ServerAlias" if !self.is_virtual() => return Err("it belongs in a <VirtualHost>".into()),
            "ServerAlias" => self.aliases.extend(directive.words().iter().map(|alias| alias.to_ascii_lowercase())),
            "UseCanonicalName" => self.canonical_name = Some(switch(directive)?),
            "MergeSlashes" => self.merge_slashes = Some(switch(directive)?),
            "AllowEncodedSlashes" => {
                use EncodedSlashes::*;
                self.encoded_slashes = Some(one_of(&word()?, &[("Off", Refuse), ("On", Decode), ("NoDecode", Keep)])?);
            }
            "TraceEnable" => {
                self.allows_trace = Some(one_of(&word()?, &[("On", true), ("Off", false), ("Extended", true)])?);
            }
            _ => {
                let limit = directive.words().first().and_then(|word| parse_digits(word));
                let limit = limit.filter(|limit| (1..=MAX_INTERNAL_REDIRECTS).contains(limit));
                let limit = limit.ok_or(format!("it takes a number from 1 to {MAX_INTERNAL_REDIRECTS}"))?;
                self.internal_redirects = Some(limit as u16);
            }
        }
        Ok(())
    }

    fn merged(&self, main: &Self, options: &LoadOptions) -> Host {
        let (root, root_span) = self.root.clone().or_else(|| main.root.clone()).unwrap_or((NO_ROOT.into(), None));
        let name = self.name.clone().or_else(|| main.name.clone());
        let alias = |alias: &Vec<u8>| {
            if Glob::has_wildcard(alias) {
                Matcher::Glob(Glob::TEXT, alias.clone())
            } else {
                Matcher::Whole(alias.clone())
            }
        };
        let own_name = name.iter().map(|name| Matcher::Whole(name.host.to_ascii_lowercase()));
        Host {
            servers: if self.is_virtual() { vec![main.section, self.section] } else { vec![main.section] },
            has_tree: root.is_empty() || (root != NO_ROOT && Path::new(OsStr::from_bytes(&root)).is_dir()),
            root,
            root_span,
            needs_tree: self.needs_tree.or(main.needs_tree),
            names: own_name.chain(self.aliases.iter().map(alias)).collect(),
            name,
            canonical_name: self.canonical_name.or(main.canonical_name).unwrap_or(false),
            paths: PathRules {
                encoded_slashes: self.encoded_slashes.unwrap_or_default(),
                merge_slashes: self.merge_slashes.or(main.merge_slashes).unwrap_or(true),
            },
            internal_redirects: self.internal_redirects.or(main.internal_redirects).unwrap_or(10),
            allows_trace: self.allows_trace.or(main.allows_trace).unwrap_or(true),
            deployment: options.deployment,
            is_sealed: options.overlay.is_sealed(),
        }
    }
}

fn server_name(word: &[u8]) -> Parsed<ServerName> {
    let url = AbsoluteUrl::parse(word);
    let Some(Authority { host, port }) = Authority::parse(url.map_or(word, |url| url.authority)) else {
        return Err(Problem::about(word, "is not a host name").help("wildcards belong in ServerAlias"));
    };
    Ok(ServerName { host: host.to_vec(), port, https: url.is_some_and(|url| url.is_tls() == Some(true)) })
}

/// The hosts that listen for one scheme, as places in `Hosts::all`.
struct Listening {
    by_name: Selector<usize>,
    for_other_names: usize,
}

pub struct Hosts {
    /// The main server is the first.
    all: Vec<Host>,
    http: Listening,
    https: Listening,
}

impl Hosts {
    pub fn new(main: &HostDraft, virtual_hosts: &[HostDraft], loader: &Loader) -> Self {
        let drafts = || std::iter::once(main).chain(virtual_hosts);
        let all: Vec<Host> = drafts().map(|draft| draft.merged(main, loader.options)).collect();
        let on_port = |port| -> Vec<usize> {
            drafts().enumerate().filter(|(_, draft)| draft.ports.contains(&port)).map(|(place, _)| place).collect()
        };
        let [http, https] = [false, true].map(|is_https| {
            let named = on_port(Some(default_port(is_https)));
            let places = if named.is_empty() { on_port(None) } else { named };
            let names = places.iter().flat_map(|&place| all[place].names.iter().map(move |name| (name.clone(), place)));
            Listening {
                by_name: Selector::new(names.collect(), loader),
                for_other_names: places.first().copied().unwrap_or(0),
            }
        });
        Self { all, http, https }
    }

    pub fn all(&self) -> &[Host] {
        &self.all
    }

    /// Those that are meant to serve. With virtual hosts the main server seldom does, and its sections are for their roots.
    pub fn serving(&self) -> &[Host] {
        &self.all[usize::from(self.all.len() > 1)..]
    }

    /// The place in `all` of the host that serves a request.
    #[inline]
    pub fn choose<T: Tracer>(
        &self,
        request: &Request,
        name: &mut Vec<u8>,
        candidates: &mut Candidates,
        evaluator: &mut Evaluator<T>,
    ) -> Result<usize, Fault> {
        let listening = if request.arrival.https { &self.https } else { &self.http };
        if listening.by_name.is_empty() {
            return Ok(listening.for_other_names);
        }
        name.clear();
        write_requested_name(request, name);
        let named = listening.by_name.first(name, candidates, evaluator)?;
        Ok(named.map_or(listening.for_other_names, |&(_, place)| place))
    }
}

/// Appends the name in the Host header: in lower case, with no port or final dot.
pub fn write_requested_name(request: &Request, out: &mut Vec<u8>) {
    let name = request.authority().host;
    out.extend(name.strip_suffix(b".").unwrap_or(name).iter().map(u8::to_ascii_lowercase));
}
