//! What the rules make of a request. The proxy sees this, and never a dialect.

use super::driver::States;
use super::{Fault, Origin, Script, SiteFile, Span, Text, cgi};
use crate::http::url::{AbsoluteUrl, Authority};
use crate::http::{Body, Headers, Request, Response, assign};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Outcome {
    #[default]
    Forward,
    /// Send `Decision::response`.
    Answer,
    /// Send `Decision::file`, with the status and headers of `Decision::response`.
    File,
    /// Have a FastCGI server run `Decision::file`, as `Decision::script` says.
    Script,
    /// Pass the request to the old server as it arrived, and its response back untouched.
    Fallback,
    /// Close the connection without a byte.
    Abort,
    /// Read the whole body into `Request::body`, and decide again.
    NeedsBody,
}

/// An upstream that a rule names, in place of the default one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NamedUpstream<'a> {
    pub tls: bool,
    /// `host` or `host:port`, and valid as such.
    pub authority: &'a [u8],
    pub chosen_by_client: bool,
}

/// It starts as "forward unchanged". It lasts until the response has been edited,
/// and is then reused, buffers and all.
#[derive(Default)]
pub struct Decision {
    pub outcome: Outcome,
    /// The answer, or the head of a file.
    pub response: Response,
    pub file: SiteFile,
    pub script: Script,
    /// The largest request body that a file or script accepts. A larger one is the error 413.
    pub body_limit: Option<u64>,
    /// Whether the rule set wants to see the response, be it the upstream's or its own answer.
    pub edits_response: bool,
    /// The rules that applied, in order. The last one is the deciding rule.
    pub applied: Vec<Span>,
    pub fault: Option<Fault>,
    /// Why the outcome is `Fallback`.
    pub fallback: Option<Fault>,
    pub(super) waived_guard: Option<Span>,
    /// Empty where the request's own is kept.
    pub(super) method: Vec<u8>,
    pub(super) target: Vec<u8>,
    headers: Headers,
    headers_edited: bool,
    upstream: Vec<u8>,
    upstream_tls: bool,
    upstream_origin: Origin,
    /// Whether the named upstream is the one that a waiver speaks of.
    pub(super) upstream_is_own: bool,
    pub(super) states: States,
}

impl Decision {
    /// Makes sure that nothing of a void decision is logged or counted.
    pub fn discard(&mut self) {
        self.reset();
        self.applied.clear();
    }

    pub(super) fn reset(&mut self) {
        self.outcome = Outcome::Forward;
        self.edits_response = false;
        self.headers_edited = false;
        self.body_limit = None;
        self.fault = None;
        self.fallback = None;
        self.waived_guard = None;
        self.method.clear();
        self.target.clear();
        self.upstream.clear();
    }

    /// Takes over whatever `other`, a decision about a request that this one leads to, changes.
    pub(super) fn adopt(&mut self, other: &mut Self) {
        self.outcome = other.outcome;
        self.edits_response |= other.edits_response;
        self.waived_guard = self.waived_guard.or(other.waived_guard);
        self.body_limit = other.body_limit.or(self.body_limit);
        if matches!(other.outcome, Outcome::Answer | Outcome::File | Outcome::Script) {
            std::mem::swap(&mut self.response, &mut other.response);
            std::mem::swap(&mut self.file, &mut other.file);
            std::mem::swap(&mut self.script, &mut other.script);
        }
        if other.headers_edited {
            self.headers.clone_from(&other.headers);
            self.headers_edited = true;
        }
        if !other.upstream.is_empty() {
            self.upstream_tls = other.upstream_tls;
            self.upstream_origin = other.upstream_origin;
            self.upstream_is_own = other.upstream_is_own;
        }
        let changes = [
            (&mut self.method, &other.method),
            (&mut self.target, &other.target),
            (&mut self.upstream, &other.upstream),
        ];
        changes
            .into_iter()
            .filter(|(_, changed)| !changed.is_empty())
            .for_each(|(own, changed)| own.clone_from(changed));
    }

    /// Answers with a status, no headers and no body, to which the caller may add.
    pub fn answer(&mut self, status: u16) -> &mut Response {
        self.outcome = Outcome::Answer;
        self.response.reset(status)
    }

    /// Answers with a status and its phrase as the body.
    pub fn refuse(&mut self, status: u16) -> &mut Response {
        self.outcome = Outcome::Answer;
        self.response.reset_to_error(status)
    }

    pub fn redirect(&mut self, status: u16, location: &[u8]) -> &mut Response {
        let response = self.answer(status);
        response.headers.append(b"Location", location);
        response
    }

    /// Serves `Decision::file`, which the caller sets. The status is 200 but for an error document.
    /// The caller adds the file's type and other headers to the head that this returns.
    pub fn serve_file(&mut self, status: u16) -> &mut Response {
        self.outcome = Outcome::File;
        self.response.reset(status).body = Body::Unread;
        &mut self.response
    }

    /// Runs `Decision::file`, which the caller sets first, as it does the method and the headers. The variables that
    /// all servers agree on are filled in. The caller adds `SCRIPT_NAME`, `PATH_INFO`, `QUERY_STRING` and its own.
    pub fn run_script(&mut self, request: &Request) -> &mut Script {
        self.outcome = Outcome::Script;
        let headers = if self.headers_edited { &self.headers } else { &request.headers };
        let method = if self.method.is_empty() { request.method() } else { &self.method };
        let script = &mut self.script;
        script.address.clear();
        script.default_status = 200;
        script.takes_body = true;
        script.variables.clear();
        cgi::set_request_variables(&mut script.variables, request, method, headers);
        script.variables.set(b"SCRIPT_FILENAME", self.file.path());
        script.variables.set(b"DOCUMENT_ROOT", self.file.root());
        script
    }

    /// Drops every edit, since the old server will make them itself.
    pub(super) fn fall_back(&mut self, cause: Fault) {
        self.reset();
        self.outcome = Outcome::Fallback;
        self.fallback = Some(cause);
    }

    /// The emptied buffer for the path and `?query` to forward, in wire form.
    pub fn new_target(&mut self) -> &mut Vec<u8> {
        self.target.clear();
        &mut self.target
    }

    /// The target to forward, if it differs from the request's.
    pub fn changed_target(&self) -> Option<&[u8]> {
        (!self.target.is_empty()).then_some(&self.target)
    }

    pub fn set_method(&mut self, method: &[u8]) {
        assign(&mut self.method, method);
    }

    pub fn method<'a>(&'a self, request: &'a Request) -> &'a [u8] {
        if self.method.is_empty() { request.method() } else { &self.method }
    }

    /// The request's headers with the edits made so far.
    #[inline]
    pub fn headers<'a>(&'a self, request: &'a Request) -> &'a Headers {
        if self.headers_edited { &self.headers } else { &request.headers }
    }

    /// The headers to forward. Without a Host, the upstream's authority is sent.
    /// Edits to framing and connection fields show in later rules, but are never forwarded.
    pub fn edit_headers(&mut self, request: &Request) -> &mut Headers {
        if !std::mem::replace(&mut self.headers_edited, true) {
            self.headers.clone_from(&request.headers);
        }
        &mut self.headers
    }

    /// Forwards to the scheme and authority of `url`, and returns the rest of it.
    /// The target and the Host header are left to the caller.
    pub fn send_to<'a>(&mut self, url: &'a Text) -> Result<&'a [u8], Fault> {
        const NOT_HTTP: Fault = Fault::new(500, "the upstream that a rule names is not an HTTP URL");
        let parsed = AbsoluteUrl::parse(url.bytes()).ok_or(NOT_HTTP)?;
        let origin = url.origin_of(0..parsed.authority_range().end);
        let is_valid = Authority::parse(parsed.authority).is_some_and(|authority| !authority.host.is_empty());
        let tls = if is_valid { parsed.is_tls() } else { None };
        let Some(tls) = tls else {
            return Err(if origin.is(Origin::CLIENT) { super::policy::CLIENT_CHOSE } else { NOT_HTTP });
        };
        assign(&mut self.upstream, parsed.authority);
        self.upstream_tls = tls;
        self.upstream_origin = origin;
        self.upstream_is_own = false;
        Ok(parsed.rest)
    }

    /// As `send_to`, for the upstream of a gateway's API or route. It stands where `--upstream` does for a web server's
    /// rules, so it is trusted to enforce a waived guard, unless the client chose it.
    pub fn send_to_own(&mut self, url: &Text) -> Result<(), Fault> {
        self.send_to(url)?;
        self.upstream_is_own = !self.upstream_origin.is(Origin::CLIENT);
        Ok(())
    }

    /// `None` for the default upstream.
    #[inline]
    pub fn upstream(&self) -> Option<NamedUpstream<'_>> {
        let chosen_by_client = self.upstream_origin.is(Origin::CLIENT);
        (!self.upstream.is_empty()).then_some(NamedUpstream {
            tls: self.upstream_tls,
            authority: &self.upstream,
            chosen_by_client,
        })
    }
}
