//! IIS: URL Rewrite 2.1 with ARR's proxying, `httpRedirect`, `httpProtocol`, the guards, and the site's content.
//!
//! Inheritance is settled at load. Each URL prefix that has configuration becomes a [`Level`], which
//! shares what it inherits with its parent, so a request looks up one level and merges nothing.
//!
//! Each phase of IIS's pipeline is a folder with its configuration, its reading and its state: `guards`, `rewrite`,
//! `redirect`, `content` and `outbound`. `driver` calls them in that order, and `read` hands each its sections.

mod collection;
mod content;
mod driver;
mod functions;
mod guards;
mod outbound;
mod read;
mod redirect;
mod rewrite;
mod scope;
mod url;
mod variables;

use self::content::{Content, SiteFiles};
use self::functions::fold;
use self::guards::Guards;
use self::outbound::Outbound;
pub use self::read::load;
use self::redirect::HttpRedirect;
use self::rewrite::{RewriteSettings, Rules};
use crate::engine::index::{ByteMap, PrefixTrie};
use crate::engine::{Deployment, Fault, Gap};
use crate::http::Request;

pub struct Server {
    /// The first is the server's own.
    levels: Vec<Level>,
    /// By `Prefix::key`.
    level_numbers: PrefixTrie<usize>,
    sites: Sites,
    global_rules: Rules,
    /// Whether the server's own file was read, so that `allowedServerVariables` is known.
    limits_variables: bool,
    files: SiteFiles,
    deployment: Deployment,
}

impl Server {
    /// The number of the deepest level that covers a `Prefix::key`.
    fn level_of(&self, key: &[u8]) -> usize {
        let found = self.level_numbers.longest(key, |length, _| matches!(key.get(length), None | Some(b'/')));
        found.map_or(0, |(_, &number)| number)
    }
}

/// Which site a host name belongs to. A site is known by the `Prefix::key` of its root.
#[derive(Default)]
struct Sites {
    /// A name that starts with `.` stands for the binding `*.name`.
    by_host: ByteMap<Box<[u8]>>,
    otherwise: Box<[u8]>,
}

impl Sites {
    /// `host` is a buffer.
    fn of(&self, request: &Request, host: &mut Vec<u8>) -> &[u8] {
        if self.by_host.is_empty() {
            return &self.otherwise;
        }
        host.clear();
        fold(request.authority().host, host);
        let host = host.strip_suffix(b".").unwrap_or(host);
        let by_wildcard = || self.by_host.get(&host[memchr::memchr(b'.', host)?..]);
        self.by_host.get(host).or_else(by_wildcard).unwrap_or(&self.otherwise)
    }
}

/// Where a level lies.
#[derive(Debug, Default)]
struct Prefix {
    /// The site's name and the path, folded, with a `/` before each segment.
    key: Vec<u8>,
    /// The path as written: empty, or `/a/b`.
    path: String,
    /// How many segments `path` has.
    depth: usize,
}

impl Prefix {
    fn covers(&self, key: &[u8]) -> bool {
        key.strip_prefix(&self.key[..]).is_some_and(|rest| matches!(rest, [] | [b'/', ..]))
    }
}

/// All that holds below one prefix.
#[derive(Clone, Default)]
struct Level {
    /// Set below a file for which IIS answers 500, or which failed to load under `--keep-going`.
    fault: Option<Fault>,
    /// What rerail cannot run of this level's configuration, or of an outer one's.
    gap: Gap,
    guards: Guards,
    rewrite: RewriteSettings,
    redirect: HttpRedirect,
    content: Content,
    outbound: Outbound,
}
