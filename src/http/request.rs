//! A client's request: its head parsed and vetted, and the facts that rules may ask about.

use std::mem::MaybeUninit;

use super::escape::breaks_line;
use super::framing::FramingError;
use super::headers::is_token;
use super::url::{AbsoluteUrl, Authority};
use super::{Arrival, Framing, Headers, MAX_FIELDS, MAX_HEAD, MAX_TARGET, Role, assign};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Version {
    Http10,
    #[default]
    Http11,
    Http2,
}

impl Version {
    pub fn name(self) -> &'static str {
        match self {
            Self::Http10 => "HTTP/1.0",
            Self::Http11 => "HTTP/1.1",
            Self::Http2 => "HTTP/2.0",
        }
    }
}

/// Why a head was not accepted. The connection ends after the answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub status: u16,
    pub cause: &'static str,
}

const fn refuse<T>(status: u16, cause: &'static str) -> Result<T, Refusal> {
    Err(Refusal { status, cause })
}

const TARGET_TOO_LONG: Refusal = Refusal { status: 414, cause: "the request target is over 16 KiB" };

#[derive(Debug, Default)]
pub struct Request {
    method: Vec<u8>,
    /// As it stood in the request line.
    target: Vec<u8>,
    /// The path is `target[path_start..path_end]`, and `?query` runs from there to `query_end`.
    path_start: usize,
    path_end: usize,
    query_end: usize,
    pub version: Version,
    pub headers: Headers,
    pub framing: Framing,
    pub arrival: Arrival,
    /// The whole body, once a rule set has asked for it.
    pub body: Option<Vec<u8>>,
}

impl Request {
    /// Reads an HTTP/1 head from the front of `input`. Returns its length, or `None` if more is needed.
    pub fn parse(&mut self, input: &[u8]) -> Result<Option<usize>, Refusal> {
        let mut fields = [const { MaybeUninit::uninit() }; MAX_FIELDS];
        let mut parsed = httparse::Request::new(&mut []);
        let length = match parsed.parse_with_uninit_headers(&input[..input.len().min(MAX_HEAD)], &mut fields) {
            Ok(httparse::Status::Complete(length)) => length,
            Ok(httparse::Status::Partial) => {
                return match (parsed.path, input.len()) {
                    (None, length) if length > MAX_TARGET + 64 => Err(TARGET_TOO_LONG),
                    (_, MAX_HEAD..) => refuse(431, "the request head is over 64 KiB"),
                    _ => Ok(None),
                };
            }
            Err(httparse::Error::TooManyHeaders) => return refuse(431, "the request has over 256 header fields"),
            Err(_) => return refuse(400, "the request head is malformed"),
        };
        self.headers.load(&input[..length], parsed.headers);
        let version = if parsed.version == Some(0) { Version::Http10 } else { Version::Http11 };
        self.admit(parsed.method.unwrap_or_default().as_bytes(), parsed.path.unwrap_or_default().as_bytes(), version)?;
        Ok(Some(length))
    }

    /// Completes a request whose `headers` are filled in, with the same checks whichever protocol brought it.
    pub fn admit(&mut self, method: &[u8], target: &[u8], version: Version) -> Result<(), Refusal> {
        self.version = version;
        self.body = None;
        self.set_line(method, target);
        if target.len() > MAX_TARGET {
            return Err(TARGET_TOO_LONG);
        }
        if !is_token(method) || breaks_line(target) {
            return refuse(400, "the request line is malformed");
        }
        if method == b"CONNECT" {
            return refuse(405, "CONNECT is not served");
        }
        self.check_host()?;
        if target.first() != Some(&b'/') && (method, target) != (b"OPTIONS", b"*") {
            self.take_host_from(target)?;
        }
        self.framing = match Framing::declared(&self.headers) {
            Ok(Framing::Chunked) if version != Version::Http11 => return refuse(400, "chunks need HTTP/1.1"),
            Ok(framing) => framing,
            Err(FramingError::Malformed) => return refuse(400, "the body's length is malformed or ambiguous"),
            Err(FramingError::UnknownCoding) => return refuse(501, "the only transfer coding served is chunked"),
        };
        self.headers.drop_connection_named();
        if self.headers.with_role(Role::OriginalUrl).next().is_some() {
            self.headers.retain(|field| field.role != Role::OriginalUrl);
        }
        Ok(())
    }

    /// Forgets the last request, so that one that is refused half read shows nothing of it.
    #[inline]
    pub fn clear(&mut self) {
        self.method.clear();
        self.target.clear();
        self.headers.clear();
        self.path_start = 0;
        self.path_end = 0;
        self.query_end = 0;
        self.version = Version::default();
        self.framing = Framing::None;
    }

    /// Sets the method and the target with no checks.
    pub fn set_line(&mut self, method: &[u8], target: &[u8]) {
        assign(&mut self.method, method);
        assign(&mut self.target, target);
        self.path_start = AbsoluteUrl::parse(target).map_or(0, |url| url.authority_range().end);
        self.path_end = memchr::memchr2(b'?', b'#', target).unwrap_or(target.len());
        self.query_end = memchr::memchr(b'#', &target[self.path_end..]).map_or(target.len(), |at| self.path_end + at);
    }

    fn check_host(&self) -> Result<(), Refusal> {
        let mut hosts = self.headers.with_role(Role::Host);
        match (hosts.next(), hosts.next()) {
            (None, _) if self.version == Version::Http10 => Ok(()),
            (Some(host), None) if Authority::parse(host.value).is_some() => Ok(()),
            _ => refuse(400, "the request needs exactly one valid Host"),
        }
    }

    /// An absolute target's authority replaces Host (RFC 9112 §3.2.2).
    fn take_host_from(&mut self, target: &[u8]) -> Result<(), Refusal> {
        let names_a_host = |url: &AbsoluteUrl| Authority::parse(url.authority).is_some_and(|it| !it.host.is_empty());
        let Some(url) = AbsoluteUrl::parse(target).filter(|url| url.is_tls().is_some() && names_a_host(url)) else {
            return refuse(400, "the request target is neither a path nor an HTTP URL");
        };
        self.headers.set(b"Host", url.authority);
        Ok(())
    }

    pub fn method(&self) -> &[u8] {
        &self.method
    }

    /// The target exactly as in the request line: perhaps absolute, perhaps with a fragment.
    pub fn target_as_sent(&self) -> &[u8] {
        &self.target
    }

    /// The path, not decoded. Empty for the target `http://host`.
    pub fn path_as_sent(&self) -> &[u8] {
        &self.target[self.path_start..self.path_end]
    }

    /// The path, not decoded, and never empty.
    pub fn path(&self) -> &[u8] {
        if self.path_start == self.path_end { b"/" } else { self.path_as_sent() }
    }

    /// The query without its `?`, if there is a `?`.
    pub fn query(&self) -> Option<&[u8]> {
        self.target[self.path_end..self.query_end].get(1..)
    }

    /// A fragment is part of neither path nor query, and is never forwarded.
    pub fn has_fragment(&self) -> bool {
        self.query_end < self.target.len()
    }

    /// Appends the path and `?query`.
    pub fn write_target(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self.path());
        out.extend_from_slice(&self.target[self.path_end..self.query_end]);
    }

    /// Whether `target` is this request's path and `?query`.
    pub fn has_target(&self, target: &[u8]) -> bool {
        target.strip_prefix(self.path()) == Some(&self.target[self.path_end..self.query_end])
    }

    /// The Host header as sent; empty if an HTTP/1.0 client sent none.
    pub fn host(&self) -> &[u8] {
        self.headers.with_role(Role::Host).next().map_or(b"", |field| field.value)
    }

    /// The Host header, taken apart.
    pub fn authority(&self) -> Authority<'_> {
        Authority::parse(self.host()).unwrap_or_default()
    }

    /// Whether the client will send another request on this connection.
    pub fn keeps_alive(&self) -> bool {
        !self.headers.has_connection_option(b"close")
            && (self.version != Version::Http10 || self.headers.has_connection_option(b"keep-alive"))
    }

    pub fn expects_continue(&self) -> bool {
        self.version != Version::Http10
            && self.headers.with_role(Role::Expect).any(|field| field.value.eq_ignore_ascii_case(b"100-continue"))
    }

    /// The protocols that the client offers to switch to. HTTP/2 in a tunnel would carry requests
    /// past the rules, so an offer of it is ignored.
    pub fn upgrade(&self) -> Option<&[u8]> {
        let offer = self.headers.with_role(Role::Upgrade).next()?.value;
        let is_http = |name: &[u8]| {
            [&b"h2"[..], b"http/", b"tls/"].iter().any(|it| super::strip_prefix_ignoring_case(name, it).is_some())
        };
        let allowed =
            self.version == Version::Http11 && self.framing.is_empty() && !super::headers::members(offer).any(is_http);
        (allowed && self.headers.has_connection_option(b"upgrade")).then_some(offer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(head: &str) -> Result<Request, u16> {
        let mut request = Request::default();
        assert_eq!(request.parse(head.as_bytes()).map_err(|refusal| refusal.status)?, Some(head.len()));
        Ok(request)
    }

    #[test]
    fn every_proper_prefix_of_a_head_asks_for_more() {
        let head = b"\r\nPOST /a?b HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\n\r\n";
        for end in 0..head.len() {
            assert_eq!(Request::default().parse(&head[..end]), Ok(None));
        }
    }

    #[test]
    fn an_absolute_target_gives_host_path_and_query() {
        let request = parsed("GET http://b:81?x=1#f HTTP/1.1\r\nHost: a\r\n\r\n").unwrap();
        assert_eq!((request.host(), request.path(), request.path_as_sent()), (&b"b:81"[..], &b"/"[..], &b""[..]));
        assert!(request.has_target(b"/?x=1") && request.has_fragment());
    }

    #[test]
    fn ambiguous_framing_is_refused() {
        for (fields, status) in [
            ("Content-Length: 1\r\nTransfer-Encoding: chunked", 400),
            ("Content-Length: 1\r\nContent-Length: 2", 400),
            ("Content-Length: +1", 400),
            ("Transfer-Encoding: gzip, chunked", 501),
            ("Host: b", 400),
        ] {
            assert_eq!(
                parsed(&format!("POST / HTTP/1.1\r\nHost: a\r\n{fields}\r\n\r\n")).err(),
                Some(status),
                "{fields}"
            );
        }
    }

    #[test]
    fn original_url_claims_and_connection_named_fields_are_gone_before_rules_run() {
        let head = "GET / HTTP/1.1\r\nHost: a\r\nX-Rewrite-URL: /a\r\nX-A: 1\r\nConnection: x-a, host\r\n\r\n";
        let request = parsed(head).unwrap();
        assert_eq!(request.headers.iter().map(|field| field.name).collect::<Vec<_>>(), [&b"Host"[..], b"Connection"]);
    }

    #[test]
    fn an_offer_of_cleartext_http2_is_no_upgrade() {
        let offer =
            |name| parsed(&format!("GET / HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: {name}\r\n\r\n"));
        assert_eq!(offer("websocket").unwrap().upgrade(), Some(&b"websocket"[..]));
        assert_eq!(offer("websocket, h2c").unwrap().upgrade(), None);
    }
}
