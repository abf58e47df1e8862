//! IIS: URL Rewrite 2.1 with ARR's proxying, `httpRedirect`, `httpProtocol`, and the sections that guard a site.
//!
//! Inheritance is settled at load. Each URL prefix that has configuration becomes a [`Level`], which
//! shares what it inherits with its parent, so a request looks up one level and merges nothing.

mod collection;
mod driver;
mod functions;
mod guards;
mod outbound;
mod read;
mod redirect;
mod url;
mod variables;

use std::sync::Arc;

use self::collection::Collection;
use self::guards::Guards;
use self::outbound::Stage;
pub use self::read::load;
use self::redirect::HttpRedirect;
use self::variables::{Named, Var};
use crate::engine::index::{ByteMap, PrefixTrie};
use crate::engine::{Conditions, Fault, Map, RuleList, Template};

pub struct Server {
    /// The first is the server's own.
    levels: Vec<Level>,
    /// By `Prefix::key`.
    level_numbers: PrefixTrie<usize>,
    sites: Sites,
    global_rules: Rules,
    /// Whether the server's own file was read, so that `allowedServerVariables` is known.
    limits_variables: bool,
    /// Empty if there is none.
    document_root: Vec<u8>,
}

/// Which site a host name belongs to. A site is known by the `Prefix::key` of its root.
#[derive(Default)]
struct Sites {
    /// A name that starts with `.` stands for the binding `*.name`.
    by_host: ByteMap<Box<[u8]>>,
    otherwise: Box<[u8]>,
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
    /// Set below a file that failed to load under `--keep-going`.
    fault: Option<Fault>,
    guards: Guards,
    rules: Rules,
    maps: Collection<Arc<RewriteMap>>,
    allowed_variables: Collection<()>,
    redirect: HttpRedirect,
    headers: Collection<Arc<Header>>,
    redirect_headers: Collection<Arc<Header>>,
    outbound: Vec<Arc<Vec<Stage>>>,
    preconditions: Collection<Arc<Conditions<Var>>>,
    /// ARR's `preserveHostHeader`.
    keeps_host: bool,
    /// ARR's `reverseRewriteHostInResponseHeaders="false"`.
    keeps_location: bool,
}

#[derive(Clone, Default)]
struct Rules {
    /// The outermost level's first.
    lists: Vec<Arc<OwnRules>>,
    /// `useOriginalURLEncoding="false"`.
    keeps_raw_escapes: bool,
}

/// The rules that one level defines.
struct OwnRules {
    prefix: Arc<Prefix>,
    list: RuleList<Var, Action>,
}

struct RewriteMap {
    entries: Map,
    default: String,
}

struct Header {
    name: String,
    value: String,
}

#[derive(Debug)]
struct Action {
    settings: Box<[Setting]>,
    kind: ActionKind,
}

#[derive(Debug)]
struct Setting {
    variable: Named,
    value: Template<Var>,
    replace: bool,
}

#[derive(Debug)]
enum ActionKind {
    None,
    Rewrite(Target),
    Redirect(Target, u16),
    CustomResponse(Box<CustomResponse>),
    Abort,
}

#[derive(Debug)]
struct Target {
    url: Template<Var>,
    append_query: bool,
}

#[derive(Debug)]
struct CustomResponse {
    status: u16,
    substatus: u64,
    reason: Template<Var>,
    description: Template<Var>,
}
