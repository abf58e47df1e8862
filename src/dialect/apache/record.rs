//! What Apache calls the request record: all that modules tell one another about a request.
//!
//! It is in two parts. A [`Resource`] is what one pass makes of one URL, so a subrequest has its own. [`Shared`] holds
//! what lasts for the whole request. Whatever only one module reads is not here, but in that module.

use std::cell::Cell;

use super::host::{Host, write_requested_name};
use super::section::{Chain, Sections};
use super::url::{BadPath, folder_and_name};
use crate::dialect::common::vary::Vary;
use crate::engine::files::Kind;
use crate::engine::index::Candidates;
use crate::engine::{Bindings, Evaluator, Fault, Gap, Origin, Text, Tracer};
use crate::http::url::{default_port, scheme_name};
use crate::http::{Headers, Request, assign, push_number};

/// Why a pass ends early.
#[derive(Clone, Copy)]
pub enum Stop {
    /// A status, and the reason that the trace gives.
    Refuse(u16, &'static str),
    /// To `Resource::url`.
    Redirect {
        status: u16,
        by_rule: bool,
    },
    Fault(Fault),
}

impl From<Fault> for Stop {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

impl From<BadPath> for Stop {
    fn from(BadPath(status, why): BadPath) -> Self {
        Self::Refuse(status, why)
    }
}

/// A query, which may be absent as well as empty.
#[derive(Default)]
pub struct Query {
    bytes: Vec<u8>,
    is_present: bool,
}

impl Query {
    #[inline]
    pub fn get(&self) -> Option<&[u8]> {
        self.is_present.then_some(&self.bytes)
    }

    #[inline]
    pub fn set(&mut self, query: Option<&[u8]>) {
        assign(&mut self.bytes, query.unwrap_or_default());
        self.is_present = query.is_some();
    }

    /// Appends `?query`, if there is one.
    pub fn write(&self, out: &mut Vec<u8>) {
        if self.is_present {
            out.push(b'?');
            out.extend_from_slice(&self.bytes);
        }
    }
}

/// Where a request goes when its pass is over.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Route {
    /// To `Resource::file`.
    #[default]
    File,
    /// To a new pass on `Resource::url`.
    InternalRedirect,
    /// To the upstream in `Resource::url`, whose path is decoded.
    Proxy,
    /// The same, but the URL is sent as it is.
    ProxyVerbatim,
}

impl Route {
    #[inline]
    pub fn is_proxy(self) -> bool {
        matches!(self, Self::Proxy | Self::ProxyVerbatim)
    }
}

/// The place outside the document root that an `Alias` has led to. Neither path has a final `/`.
#[derive(Clone, Debug, Default)]
pub struct AliasRoot {
    pub folder: Vec<u8>,
    /// The URL path that stands for the folder. There is none for a regex.
    pub url_prefix: Option<Vec<u8>>,
}

/// What one pass makes of one URL.
#[derive(Default)]
pub struct Resource {
    /// The decoded path of this pass.
    pub uri: Vec<u8>,
    /// What rules work on: a URL's path, a file's path or a whole URL.
    pub file: Text,
    /// The rest of the path, after the part that names a file.
    pub info: Vec<u8>,
    pub query: Query,
    /// What `file` named on disk when its sections were merged.
    pub kind: Kind,
    /// A place in the alias module's list of roots.
    pub alias: Option<usize>,
    pub route: Route,
    /// A Location, or what `route` needs.
    pub url: Text,
    pub env: Bindings<true>,
    pub vary: Vary,
    /// What a rule's `T` and `H` flags set, or nothing.
    pub forced_type: Vec<u8>,
    pub forced_handler: Vec<u8>,
    /// The `WWW-Authenticate` value of a 401, or nothing.
    pub challenge: Vec<u8>,
    /// The name that has logged in, or nothing.
    pub user: Vec<u8>,
    /// How many subrequests lead to this one. It is 0 for the client's own request.
    pub nesting: u16,
}

impl Resource {
    /// Forgets what the last pass found. The path, the query, `env` and `vary` are the caller's to set.
    #[inline]
    pub fn reset(&mut self) {
        self.file.clear();
        self.info.clear();
        self.kind = Kind::Missing;
        self.alias = None;
        self.route = Route::File;
        self.forced_type.clear();
        self.forced_handler.clear();
        self.challenge.clear();
        self.user.clear();
    }

    pub fn is_subrequest(&self) -> bool {
        self.nesting > 0
    }

    /// The last part of `file`.
    #[inline]
    pub fn name(&self) -> &[u8] {
        folder_and_name(self.file.bytes()).1
    }
}

/// What all the passes and subrequests of one request share.
#[derive(Default)]
pub struct Shared {
    /// The request's headers, once `has_edited_headers` is set.
    request_headers: Headers,
    has_edited_headers: bool,
    /// The headers that go out with every response, errors and redirects too.
    pub always_headers: Headers,
    /// The response's own headers. They are here only during `driver::response`, so an earlier phase cannot add any.
    pub response_headers: Headers,
    pub response_status: u16,
    /// The status that an error document is being fetched for.
    pub error: Option<u16>,
    /// The first thing on the way that rerail does not run. Evaluation goes on past it, to enforce address guards.
    gap: Cell<Gap>,
    /// Why the old server might answer differently, though rerail has run everything.
    pub doubt: Option<Fault>,
    /// How often the client's address has been read as a variable.
    pub address_reads: u32,
    /// Another address might have got another answer. The old server sees only rerail's, so it cannot be asked.
    pub depends_on_address: bool,
    /// Working space. Nothing in these outlives the function that fills them.
    pub buffer: Vec<u8>,
    pub text: Text,
    pub candidates: Candidates,
}

impl Shared {
    #[inline]
    pub fn reset(&mut self) {
        self.has_edited_headers = false;
        self.always_headers.clear();
        self.response_headers.clear();
        self.response_status = 200;
        self.error = None;
        self.gap.set(Gap::None);
        self.doubt = None;
        self.address_reads = 0;
        self.depends_on_address = false;
    }

    #[inline]
    pub fn note_gap(&self, gap: Gap) {
        if !gap.is_none() {
            self.gap.set(self.gap.get().or(gap));
        }
    }

    /// For an answer that stands, whatever else the old server would have done.
    pub fn forget_gaps(&mut self) {
        self.gap.set(Gap::None);
        self.doubt = None;
    }

    pub fn gap(&self) -> Gap {
        self.gap.get()
    }

    /// The request's headers, if any directive has changed them.
    pub fn edited_headers(&self) -> Option<&Headers> {
        self.has_edited_headers.then_some(&self.request_headers)
    }
}

/// One pass of one request, as a module sees it.
pub struct Record<'a> {
    pub request: &'a Request,
    pub host: &'a Host,
    pub sections: &'a Sections,
    pub alias_roots: &'a [AliasRoot],
    pub resource: &'a mut Resource,
    pub shared: &'a mut Shared,
}

impl<'a> Record<'a> {
    #[inline]
    pub fn headers(&self) -> &Headers {
        self.shared.edited_headers().unwrap_or(&self.request.headers)
    }

    pub fn edit_headers(&mut self) -> &mut Headers {
        if !self.shared.has_edited_headers {
            self.shared.has_edited_headers = true;
            self.shared.request_headers.clone_from(&self.request.headers);
        }
        &mut self.shared.request_headers
    }

    /// Subrequests and error documents are fetched with GET, whatever the client asked for.
    #[inline]
    pub fn method(&self) -> &'a [u8] {
        let asked = self.request.method();
        let is_error_document = self.shared.error.is_some() && asked != b"HEAD";
        if is_error_document || self.resource.is_subrequest() { b"GET" } else { asked }
    }

    #[inline]
    pub fn alias(&self) -> Option<&'a AliasRoot> {
        self.resource.alias.map(|place| &self.alias_roots[place])
    }

    /// The folder that the file must not leave: the document root, or an alias.
    #[inline]
    pub fn root(&self) -> &'a [u8] {
        self.alias().map_or(&self.host.root, |alias| &alias.folder)
    }

    /// The URL path and the folder that stand for one another here.
    pub fn context(&self) -> (&'a [u8], &'a [u8]) {
        match self.alias() {
            Some(AliasRoot { folder, url_prefix: Some(prefix) }) => (prefix, folder),
            _ => (b"", &self.host.root),
        }
    }

    /// Notes that only the old server can be sure of the answer. With no fallback, rerail's own has to do.
    pub fn doubt(&mut self, cause: Fault) {
        if self.host.deployment.has_fallback() {
            self.shared.doubt.get_or_insert(cause);
        }
    }

    pub fn is_https_scheme(&self) -> bool {
        self.request.arrival.https || self.host.name.as_ref().is_some_and(|name| name.https)
    }

    /// The server's own name, where that is used in place of the one that the client asked for.
    fn own_name(&self) -> Option<&'a [u8]> {
        let is_unnamed = self.request.host().is_empty();
        match &self.host.name {
            Some(name) if self.host.canonical_name || is_unnamed => Some(&name.host),
            None if is_unnamed => Some(b"localhost"),
            _ => None,
        }
    }

    pub fn push_server_name(&self, out: &mut Vec<u8>) {
        match self.own_name() {
            Some(name) => out.extend_from_slice(name),
            None => write_requested_name(self.request, out),
        }
    }

    pub fn write_server_name(&self, out: &mut Text) {
        self.push_server_name(out.piece(if self.own_name().is_some() { Origin::INSERTED } else { Origin::CLIENT }));
    }

    pub fn server_port(&self) -> (u16, Origin) {
        if !self.host.canonical_name
            && let Some(requested) = self.request.authority().port
        {
            return (requested, Origin::CLIENT);
        }
        let named = self.host.name.as_ref().and_then(|name| name.port);
        (named.unwrap_or(default_port(self.is_https_scheme())), Origin::INSERTED)
    }

    /// Appends `scheme://name[:port]`.
    pub fn write_own_site(&self, out: &mut Text) {
        let https = self.is_https_scheme();
        out.push(scheme_name(https).as_bytes(), Origin::INSERTED);
        out.push(b"://", Origin::INSERTED);
        self.write_server_name(out);
        let (port, origin) = self.server_port();
        if port != default_port(https) {
            out.push(b":", origin);
            push_number(out.piece(origin), port);
        }
    }

    /// Replaces `Resource::file` with what `build` makes of it.
    pub fn rebuild_file(&mut self, build: impl FnOnce(&Self, &Text, &mut Text)) {
        let mut new = std::mem::take(&mut self.shared.text);
        build(self, &self.resource.file, new.clear());
        self.shared.text = std::mem::replace(&mut self.resource.file, new);
    }

    /// Replaces `Resource::url` with what `build` makes.
    pub fn set_url(&mut self, build: impl FnOnce(&Self, &mut Text)) {
        let mut url = std::mem::take(&mut self.resource.url);
        build(self, url.clear());
        self.resource.url = url;
    }
}

/// What a subrequest asks for.
#[derive(Clone, Copy)]
pub enum Lookup<'a> {
    /// A URL path in its wire form, whole or from the current folder. It keeps the current query unless it has its own.
    Url(&'a [u8]),
    /// A name beside the current file, with the current path info and query.
    Variant(&'a [u8]),
    /// A name in the current folder, with a final `/` if it is a folder's.
    Entry(&'a [u8]),
}

/// A pass that can ask what would become of other URLs. The driver provides it to the modules that look for files.
pub trait Subrequests {
    fn current(&mut self) -> (&Chain, Record<'_>);

    /// Takes another URL through the phases, and returns why it would stop, if it would.
    /// An error ends the client's request as well.
    fn look_up<T: Tracer>(&mut self, lookup: Lookup, evaluator: &mut Evaluator<T>) -> Result<Option<Stop>, Stop>;

    /// What the last look-up came to.
    fn found(&mut self) -> (&Chain, &Resource);

    /// Carries on with what the last look-up found, in place of the current resource.
    fn adopt<T: Tracer>(&mut self, evaluator: &mut Evaluator<T>);

    /// Takes over the Location or the challenge with which the last look-up stopped.
    fn adopt_answer<T: Tracer>(&mut self, evaluator: &mut Evaluator<T>);
}
