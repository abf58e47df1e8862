//! From a request's path to the text that rules see, and back to URLs.

use foldhash::HashMap;
use tinyvec::TinyVec;

use crate::http::escape::{ByteSet, Escaper, leading_escape, unescape_except};
use crate::http::scan::any_byte;
use crate::http::url::{DotRules, resolve_dots};
use crate::http::{assign, strip_prefix_ignoring_case};

/// How Apache escapes a Location.
pub const LOCATION: Escaper = Escaper::PATH.lower_case();

/// `AllowEncodedSlashes`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum EncodedSlashes {
    #[default]
    Refuse,
    Decode,
    Keep,
}

/// How a host reads paths.
#[derive(Clone, Copy, Debug)]
pub struct PathRules {
    pub encoded_slashes: EncodedSlashes,
    pub merge_slashes: bool,
}

/// The status for a path that cannot be read, and the reason.
pub struct BadPath(pub u16, pub &'static str);

impl PathRules {
    /// Replaces `uri` with the clean, decoded form of `path`.
    #[inline]
    pub fn decode(self, path: &[u8], uri: &mut Vec<u8>, buffer: &mut Vec<u8>) -> Result<(), BadPath> {
        let leading_slashes = path.iter().take_while(|&&byte| byte == b'/').count();
        let path = &path[leading_slashes.saturating_sub(1)..];
        if memchr::memchr(b'%', path).is_none() {
            assign(uri, path);
            return self.resolve(uri);
        }
        // Dots are resolved before a `%2F` can become a separator.
        buffer.clear();
        if unescape_except(path, &ByteSet::UNRESERVED.complement(), buffer).malformed {
            return Err(BadPath(400, "the path holds a broken escape"));
        }
        self.resolve(buffer)?;
        uri.clear();
        let met = unescape_except(buffer, &self.kept_escapes(), uri);
        if met.nul || (met.slash && self.encoded_slashes == EncodedSlashes::Refuse) {
            return Err(BadPath(404, "the path holds an encoded NUL, or an encoded slash that is not allowed"));
        }
        self.resolve(uri)
    }

    /// The bytes whose escapes stay as they are in a decoded path.
    pub fn kept_escapes(self) -> ByteSet {
        if self.encoded_slashes == EncodedSlashes::Keep { ByteSet::EMPTY.with(b"/") } else { ByteSet::EMPTY }
    }

    #[inline]
    fn resolve(self, path: &mut Vec<u8>) -> Result<(), BadPath> {
        let dots = DotRules { merge_slashes: self.merge_slashes, ..DotRules::USUAL };
        if resolve_dots(path, dots) { Ok(()) } else { Err(BadPath(400, "the path climbs above the root")) }
    }

    /// Appends a decoded path in its wire form.
    pub fn encode(self, mut path: &[u8], out: &mut Vec<u8>) {
        if self.encoded_slashes == EncodedSlashes::Keep {
            while let Some(at) = memchr::memchr_iter(b'%', path).find(|&at| leading_escape(&path[at..]) == Some(b'/')) {
                Escaper::PATH.escape(&path[..at], out);
                out.extend_from_slice(&path[at..at + 3]);
                path = &path[at + 3..];
            }
        }
        Escaper::PATH.escape(path, out);
    }
}

/// What follows `folder` in `path`, if `path` is that folder or lies in it.
#[inline]
pub fn below<'p>(path: &'p [u8], folder: &[u8]) -> Option<&'p [u8]> {
    path.strip_prefix(folder).filter(|rest| matches!(rest, [] | [b'/', ..]))
}

/// Splits a path after its last `/`.
#[inline]
pub fn folder_and_name(path: &[u8]) -> (&[u8], &[u8]) {
    path.split_at(memchr::memrchr(b'/', path).map_or(0, |slash| slash + 1))
}

/// Where the part of `uri` starts that it has in common with the path info, in whole segments.
pub fn path_info_start(uri: &[u8], info: &[u8]) -> usize {
    let common = uri.iter().rev().zip(info.iter().rev()).take_while(|(left, right)| left == right).count();
    let start = uri.len() - common;
    memchr::memchr(b'/', &uri[start..]).map_or(uri.len(), |slash| start + slash)
}

/// What follows each dot in a file's name, but for dots at its start.
pub fn extensions(name: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    let leading_dots = name.iter().take_while(|&&byte| byte == b'.').count();
    let after_stem = memchr::memchr(b'.', &name[leading_dots..]).map_or(&[][..], |dot| &name[leading_dots + dot..]);
    after_stem.split(|&byte| byte == b'.').filter(|extension| !extension.is_empty())
}

/// A table by file extension, in which letter case makes no difference.
#[derive(Default)]
pub struct ByExtension<T>(HashMap<Box<[u8]>, T>);

impl<T> ByExtension<T> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// `written` is as directives are given it, with or without its dot.
    pub fn entry(&mut self, written: &[u8]) -> &mut T
    where
        T: Default,
    {
        self.0.entry(written.strip_prefix(b".").unwrap_or(written).to_ascii_lowercase().into()).or_default()
    }

    #[inline]
    pub fn get(&self, extension: &[u8]) -> Option<&T> {
        if self.0.is_empty() || !extension.iter().any(u8::is_ascii_uppercase) {
            return self.0.get(extension);
        }
        let lower: TinyVec<[u8; 16]> = extension.iter().map(u8::to_ascii_lowercase).collect();
        self.0.get(&lower[..])
    }
}

/// The type and subtype of a `Content-Type`, without parameters.
pub fn media_type(content_type: &[u8]) -> &[u8] {
    content_type[..memchr::memchr(b';', content_type).unwrap_or(content_type.len())].trim_ascii()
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
        if let Some(usual) = ["https://", "http://"].into_iter().find(|scheme| url.starts_with(scheme.as_bytes())) {
            return Some(Self { length: usual.len(), has_query: true });
        }
        if !any_byte(url, |byte| byte == b':') {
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
