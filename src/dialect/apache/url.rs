//! From a request's path to the text that rules see, and back to URLs.

use super::driver::{Run, Stop};
use super::host::{EncodedSlashes, Host, write_requested_name};
use crate::engine::{Origin, Text};
use crate::http::escape::{ByteSet, Escaper, leading_escape, unescape_except};
use crate::http::url::{DotRules, default_port, resolve_dots, scheme_name};
use crate::http::{assign, push_number, strip_prefix_ignoring_case};

/// How Apache escapes a Location.
pub const LOCATION: Escaper = Escaper::PATH.lower_case();

/// Replaces `uri` with the clean, decoded form of `path`.
#[inline]
pub fn decode_path(path: &[u8], host: &Host, uri: &mut Vec<u8>, spare: &mut Vec<u8>) -> Result<(), Stop> {
    let dots = DotRules { merge_slashes: host.merge_slashes, ..DotRules::USUAL };
    let resolve = |path: &mut Vec<u8>| {
        if resolve_dots(path, dots) { Ok(()) } else { Err(Stop::Refuse(400, "the path climbs above the root")) }
    };
    let path = &path[path.iter().take_while(|&&byte| byte == b'/').count().saturating_sub(1)..];
    if memchr::memchr(b'%', path).is_none() {
        assign(uri, path);
        return resolve(uri);
    }
    // Dots are resolved before a `%2F` can become a separator.
    spare.clear();
    if unescape_except(path, &ByteSet::UNRESERVED.complement(), spare).malformed {
        return Err(Stop::Refuse(400, "the path holds a broken escape"));
    }
    resolve(spare)?;
    uri.clear();
    let keeps_slashes = host.encoded_slashes == EncodedSlashes::Keep;
    let met = unescape_except(spare, &ByteSet::EMPTY.with(if keeps_slashes { b"/" } else { b"" }), uri);
    if met.nul || (met.slash && host.encoded_slashes == EncodedSlashes::Refuse) {
        return Err(Stop::Refuse(404, "the path holds an encoded NUL, or an encoded slash that is not allowed"));
    }
    resolve(uri)
}

/// Appends a decoded path in its wire form.
pub fn encode_path(mut path: &[u8], host: &Host, out: &mut Vec<u8>) {
    let kept_slash =
        |path: &[u8]| memchr::memchr_iter(b'%', path).find(|&at| leading_escape(&path[at..]) == Some(b'/'));
    while let Some(at) = (host.encoded_slashes == EncodedSlashes::Keep).then(|| kept_slash(path)).flatten() {
        Escaper::PATH.escape(&path[..at], out);
        out.extend_from_slice(&path[at..at + 3]);
        path = &path[at + 3..];
    }
    Escaper::PATH.escape(path, out);
}

pub fn merge_slashes(path: &mut Vec<u8>) {
    path.dedup_by(|later, earlier| [*later, *earlier] == *b"//");
}

/// An absolute path with its dots resolved and its slashes merged.
pub fn cleaned(path: &[u8]) -> Vec<u8> {
    let mut path = path.to_vec();
    _ = resolve_dots(&mut path, DotRules::USUAL);
    path
}

/// A scheme that mod_rewrite takes for the start of an absolute URL.
#[derive(Clone, Copy)]
pub struct Scheme {
    /// With its `:` or `://`.
    pub length: usize,
    pub has_query: bool,
}

impl Scheme {
    #[inline]
    pub fn of(url: &[u8]) -> Option<Self> {
        const WITH_QUERY: [&str; 12] = [
            "http://",
            "https://",
            "ws://",
            "wss://",
            "mailto:",
            "ajp://",
            "balancer://",
            "fcgi://",
            "h2://",
            "h2c://",
            "scgi://",
            "uwsgi://",
        ];
        const WITHOUT: [&str; 6] = ["ftp://", "gopher://", "ldap://", "news:", "nntp://", "unix:"];
        if url.starts_with(b"/") {
            return None;
        }
        let is_start = |scheme: &&str| strip_prefix_ignoring_case(url, scheme.as_bytes()).is_some();
        let with_query = WITH_QUERY.into_iter().find(is_start);
        let scheme = with_query.or_else(|| WITHOUT.into_iter().find(is_start))?;
        Some(Self { length: scheme.len(), has_query: with_query.is_some() })
    }

    /// Where the part after the host starts.
    pub fn path_start(self, url: &[u8]) -> usize {
        let has_host = url[..self.length].ends_with(b"/");
        let host = url[self.length..].iter().take_while(|&&byte| has_host && byte != b'/');
        self.length + host.count()
    }
}

/// Whether it starts with any scheme at all.
pub fn is_url(text: &[u8]) -> bool {
    const SCHEME: ByteSet = ByteSet::ALPHANUMERIC.with(b"+-.");
    memchr::memchr(b':', text).is_some_and(|colon| colon > 0 && SCHEME.contains_all(&text[..colon]))
}

impl Run<'_> {
    pub fn is_https_scheme(&self) -> bool {
        self.request.arrival.https || self.host.name.as_ref().is_some_and(|name| name.https)
    }

    pub fn write_server_name(&self, out: &mut Text) {
        match &self.host.name {
            Some(name) if self.host.canonical_name || self.request.host().is_empty() => {
                out.push(&name.host, Origin::INSERTED);
            }
            None if self.request.host().is_empty() => out.push(b"localhost", Origin::INSERTED),
            _ => write_requested_name(self.request, out.piece(Origin::CLIENT)),
        }
    }

    pub fn server_port(&self) -> (u16, Origin) {
        let own = || self.host.name.as_ref().and_then(|name| name.port).unwrap_or(default_port(self.is_https_scheme()));
        let requested = self.request.authority().port.filter(|_| !self.host.canonical_name);
        requested.map_or_else(|| (own(), Origin::INSERTED), |port| (port, Origin::CLIENT))
    }

    /// Appends `scheme://name[:port]`.
    pub fn write_own_site(&self, out: &mut Text) {
        let (https, (port, origin)) = (self.is_https_scheme(), self.server_port());
        out.push(scheme_name(https).as_bytes(), Origin::INSERTED);
        out.push(b"://", Origin::INSERTED);
        self.write_server_name(out);
        if port != default_port(https) {
            out.push(b":", origin);
            push_number(out.piece(origin), port);
        }
    }
}
