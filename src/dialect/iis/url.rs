//! From the request's path to the one that rules see, and from their result back to a URL.

use super::functions::fold;
use super::{Prefix, Sites};
use crate::engine::{Fault, Origin, Text};
use crate::http::arrival::push_address;
use crate::http::escape::{ByteSet, Escaper, leading_escape, unescape};
use crate::http::url::{AbsoluteUrl, DotRules, resolve_dots, scheme_name, split_query};
use crate::http::{Request, assign, push_number, split_once};

const KEPT: ByteSet = ByteSet::VISIBLE.without(b"\"<>");
/// For text whose escapes and delimiters are meant as such.
const IN_LOCATION: Escaper = Escaper::keeping(KEPT);
const IN_TARGET: Escaper = Escaper::keeping(KEPT.without(b"#"));
/// For text that came from decoding a path.
pub const DECODED: Escaper = Escaper::keeping(KEPT.without(b"%?#"));

/// The URL as the rules have left it so far.
#[derive(Default)]
pub struct CurrentUrl {
    /// Decoded.
    pub path: Vec<u8>,
    /// As it is sent.
    pub query: Vec<u8>,
    /// The site's key and then `path`, folded.
    key: Vec<u8>,
    site_length: usize,
    /// `X-Original-URL`. Empty until a Rewrite.
    pub original: Vec<u8>,
    /// The escaped path and query of the last Rewrite to a local path. Empty until there is one.
    pub rewritten: Vec<u8>,
    /// How often the path has changed.
    pub rewrites: usize,
    /// The number of the level that was last looked up.
    pub level: usize,
}

impl CurrentUrl {
    pub fn start(&mut self, request: &Request, sites: &Sites) -> Result<(), Fault> {
        assign(&mut self.key, sites.of(request, &mut self.path));
        self.site_length = self.key.len();
        self.original.clear();
        self.rewritten.clear();
        self.set(request.path(), request.query().unwrap_or_default())?;
        self.rewrites = 0;
        self.level = 0;
        Ok(())
    }

    /// `path` is escaped.
    pub fn set(&mut self, path: &[u8], query: &[u8]) -> Result<(), Fault> {
        decode_path(path, &mut self.path)?;
        assign(&mut self.query, query);
        self.refold();
        Ok(())
    }

    /// Goes on to a file in the folder that the path names.
    pub fn descend(&mut self, name: &[u8]) {
        self.path.extend_from_slice(name);
        self.refold();
    }

    /// Goes back to the folder.
    pub fn truncate(&mut self, length: usize) {
        self.path.truncate(length);
        self.refold();
    }

    fn refold(&mut self) {
        self.key.truncate(self.site_length);
        fold(&self.path, &mut self.key);
        self.rewrites += 1;
    }

    pub fn key(&self) -> &[u8] {
        &self.key
    }

    pub fn folded_path(&self) -> &[u8] {
        &self.key[self.site_length..]
    }

    pub fn is_rewritten(&self) -> bool {
        !self.original.is_empty()
    }
}

/// Replaces `out` with the path as rules see it, which is always UTF-8.
fn decode_path(path: &[u8], out: &mut Vec<u8>) -> Result<(), Fault> {
    out.clear();
    let met = unescape(path, out);
    if met.malformed || met.nul {
        return Err(Fault::new(400, "the path holds a broken escape or a NUL"));
    }
    if !out.is_ascii() && std::str::from_utf8(out).is_err() {
        let length = out.len();
        for at in 0..length {
            let letter = char::from(out[at]);
            out.extend_from_slice(letter.encode_utf8(&mut [0; 2]).as_bytes());
        }
        out.drain(..length);
    }
    normalise(out);
    Ok(())
}

/// As on Windows, `\` separates too, and `..` stops at the root.
pub fn normalise(path: &mut Vec<u8>) {
    path.iter_mut().for_each(|byte| *byte = if *byte == b'\\' { b'/' } else { *byte });
    _ = resolve_dots(path, DotRules::USUAL);
}

/// What follows the first `depth` segments of `path`: empty, or starting with `/`.
#[inline]
pub fn below(path: &[u8], depth: usize) -> &[u8] {
    if depth == 0 { path } else { memchr::memchr_iter(b'/', path).nth(depth).map_or(b"", |at| &path[at..]) }
}

/// Replaces `wire` with an expanded URL, escaped for a request line.
pub fn escape_target(url: &Text, wire: &mut Text) {
    escape(url, IN_TARGET, wire);
}

fn escape(url: &Text, usual: Escaper, wire: &mut Text) {
    wire.clear();
    for (bytes, origin) in url.pieces() {
        let is_decoded = origin.is(Origin::CLIENT) && !origin.is(Origin::ENCODED);
        (if is_decoded { DECODED } else { usual }).escape(bytes, wire.piece(origin));
    }
}

/// Appends what must come before `path` for it to start at the site's root.
fn push_base(path: &[u8], prefix: &Prefix, out: &mut Vec<u8>) {
    if !matches!(path, [b'/' | b'\\', ..]) {
        DECODED.escape(prefix.path.as_bytes(), out);
        out.push(b'/');
    }
}

/// Appends `?own&kept`, less whichever is empty.
pub fn push_query(own: &[u8], kept: &[u8], out: &mut Vec<u8>) {
    let mut separator = b'?';
    for part in [own, kept].into_iter().filter(|part| !part.is_empty()) {
        out.push(std::mem::replace(&mut separator, b'&'));
        IN_TARGET.escape(part, out);
    }
}

/// Replaces `out` with the target that `url`, already escaped, stands for in a rule of the level at `prefix`.
pub fn target(url: &[u8], prefix: &Prefix, kept_query: &[u8], out: &mut Vec<u8>) {
    let (path, own_query) = split_query(url);
    out.clear();
    push_base(path, prefix, out);
    for (at, &byte) in path.iter().enumerate() {
        out.push(byte);
        if byte == b'%' && leading_escape(&path[at..]).is_none() {
            out.extend_from_slice(b"25");
        }
    }
    normalise(out);
    push_query(own_query.unwrap_or_default(), kept_query, out);
}

/// Appends the scheme and Host that the client used.
pub fn push_origin(request: &Request, out: &mut Vec<u8>) {
    out.extend_from_slice(scheme_name(request.arrival.https).as_bytes());
    out.extend_from_slice(b"://");
    out.extend_from_slice(request.host());
    if request.host().is_empty() {
        let local = request.arrival.local;
        out.extend(local.is_ipv6().then_some(b'['));
        push_address(out, local.ip());
        out.extend(local.is_ipv6().then_some(b']'));
        out.push(b':');
        push_number(out, local.port());
    }
}

/// Appends the client's URL from its host on, with the port written out.
pub fn push_host_port_and_target(request: &Request, out: &mut Vec<u8>) {
    out.extend_from_slice(request.authority().host);
    out.push(b':');
    push_number(out, request.arrival.server_port);
    request.write_target(out);
}

/// A scheme without `//`, such as `mailto:`, counts only if the operator wrote it: a client's path can look like one.
fn has_scheme(url: &Text) -> bool {
    const SCHEME: ByteSet = ByteSet::ALPHANUMERIC.with(b"+-");
    let is_written = |scheme: &[u8]| !url.origin_of(0..scheme.len() + 1).is(Origin::CLIENT);
    AbsoluteUrl::parse(url.bytes()).is_some()
        || split_once(url.bytes(), b':')
            .is_some_and(|(scheme, _)| scheme.len() > 1 && SCHEME.contains_all(scheme) && is_written(scheme))
}

/// Replaces `out` with the absolute Location for an expanded `url`.
pub fn location(url: &Text, prefix: &Prefix, kept_query: &[u8], request: &Request, wire: &mut Text, out: &mut Vec<u8>) {
    escape(url, IN_LOCATION, wire);
    let (front, fragment) = wire.bytes().split_at(memchr::memchr(b'#', wire.bytes()).unwrap_or(wire.len()));
    let (path, own_query) = split_query(front);
    out.clear();
    if !has_scheme(wire) {
        push_origin(request, out);
        push_base(path, prefix, out);
    }
    out.extend(path.iter().map(|&byte| if byte == b'\\' { b'/' } else { byte }));
    push_query(own_query.unwrap_or_default(), kept_query, out);
    out.extend_from_slice(fragment);
}
