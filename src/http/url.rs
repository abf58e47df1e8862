//! Taking URLs apart, and resolving dot segments. Nothing here decodes.

use super::escape::ByteSet;
use super::scan::{any_byte, any_pair};
use super::{parse_digits, split_once};

/// A target's path, and its query if there is a `?`.
#[inline]
pub fn split_query(target: &[u8]) -> (&[u8], Option<&[u8]>) {
    split_once(target, b'?').map_or((target, None), |(path, query)| (path, Some(query)))
}

/// The `name=value` pairs of a query, still encoded. A pair without `=` has an empty value.
pub fn query_pairs(query: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    query
        .split(|&byte| byte == b'&')
        .filter(|pair| !pair.is_empty())
        .map(|pair| split_once(pair, b'=').unwrap_or((pair, b"")))
}

/// `scheme://authority` and whatever follows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AbsoluteUrl<'a> {
    pub scheme: &'a [u8],
    pub authority: &'a [u8],
    /// Empty, or starting with `/`, `?` or `#`.
    pub rest: &'a [u8],
}

impl<'a> AbsoluteUrl<'a> {
    pub fn parse(url: &'a [u8]) -> Option<Self> {
        const SCHEME: ByteSet = ByteSet::ALPHANUMERIC.with(b"+-.");
        if !url.first()?.is_ascii_alphabetic() {
            return None;
        }
        let (scheme, after) = url.split_at(url.iter().position(|&byte| !SCHEME.contains(byte))?);
        let after = after.strip_prefix(b"://")?;
        let (authority, rest) = after.split_at(memchr::memchr3(b'/', b'?', b'#', after).unwrap_or(after.len()));
        Some(Self { scheme, authority, rest })
    }

    /// Whether the scheme runs over TLS; `None` if it is not HTTP or WebSocket.
    pub fn is_tls(&self) -> Option<bool> {
        let is = |name: &[u8]| self.scheme.eq_ignore_ascii_case(name);
        if is(b"http") || is(b"ws") { Some(false) } else { (is(b"https") || is(b"wss")).then_some(true) }
    }

    /// Where the authority stands in the parsed text.
    pub fn authority_range(&self) -> std::ops::Range<usize> {
        let start = self.scheme.len() + "://".len();
        start..start + self.authority.len()
    }
}

pub fn default_port(tls: bool) -> u16 {
    if tls { 443 } else { 80 }
}

pub fn scheme_name(tls: bool) -> &'static str {
    if tls { "https" } else { "http" }
}

/// A host and its optional port. An IPv6 host keeps its brackets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Authority<'a> {
    pub host: &'a [u8],
    pub port: Option<u16>,
}

impl<'a> Authority<'a> {
    /// `None` for anything else, user information included.
    pub fn parse(text: &'a [u8]) -> Option<Self> {
        const NAME: ByteSet = ByteSet::UNRESERVED;
        const ADDRESS: ByteSet = ByteSet::EMPTY.with(b"0123456789abcdefABCDEF:.");
        // Nearly every host is a name in lower case, with no port.
        let is_usual = |byte: u8| byte.is_ascii_lowercase() | byte.is_ascii_digit() | (byte == b'.') | (byte == b'-');
        if !any_byte(text, |byte| !is_usual(byte)) {
            return Some(Self { host: text, port: None });
        }
        let host_end = if text.first() == Some(&b'[') {
            let close = memchr::memchr(b']', text)?;
            (close > 1 && ADDRESS.contains_all(&text[1..close])).then_some(close + 1)?
        } else {
            text.iter().position(|&byte| !NAME.contains(byte)).unwrap_or(text.len())
        };
        let port = match &text[host_end..] {
            [] | [b':'] => None,
            [b':', digits @ ..] => Some(u16::try_from(parse_digits(digits)?).ok()?),
            _ => return None,
        };
        Some(Self { host: &text[..host_end], port })
    }
}

/// How `resolve_dots` treats the cases on which servers differ.
#[derive(Clone, Copy, Debug)]
pub struct DotRules {
    pub merge_slashes: bool,
    /// Whether `/a/.` and `/a/b/..` give `/a/`, as in RFC 3986, or `/a`.
    pub slash_after_final_dot: bool,
}

impl DotRules {
    pub const USUAL: Self = Self { merge_slashes: true, slash_after_final_dot: true };
}

/// Resolves `.` and `..` in place, in a path that starts with `/`.
/// Returns false if a `..` would have left the root; the result then stops at the root.
#[must_use]
pub fn resolve_dots(path: &mut Vec<u8>, rules: DotRules) -> bool {
    // Nearly every path needs no work.
    if !any_pair(path, |first, second| (first == b'/') & ((second == b'/') | (second == b'.'))) {
        return true;
    }
    let mut read = 0;
    let mut written = 0;
    let mut inside = true;
    while read < path.len() {
        let end = memchr::memchr(b'/', &path[read + 1..]).map_or(path.len(), |at| read + 1 + at);
        let is_last = end == path.len();
        match &path[read + 1..end] {
            b"" if rules.merge_slashes && !is_last => {}
            dots @ (b"." | b"..") => {
                if dots.len() == 2 {
                    inside &= written > 0;
                    written = memchr::memrchr(b'/', &path[..written]).unwrap_or(0);
                }
                if is_last && (rules.slash_after_final_dot || written == 0) {
                    path[written] = b'/';
                    written += 1;
                }
            }
            _ => {
                path.copy_within(read..end, written);
                written += end - read;
            }
        }
        read = end;
    }
    path.truncate(written);
    inside
}

#[cfg(test)]
mod tests {
    use super::*;

    fn resolved(path: &str, rules: DotRules) -> (String, bool) {
        let mut path = path.as_bytes().to_vec();
        let inside = resolve_dots(&mut path, rules);
        (String::from_utf8(path).unwrap(), inside)
    }

    #[test]
    fn dots_are_resolved_and_slashes_merged() {
        for (path, expected) in
            [("/a//b/./c/../d", "/a/b/d"), ("/a/.", "/a/"), ("/a/..", "/"), ("//", "/"), ("/.a/..b/", "/.a/..b/")]
        {
            assert_eq!(resolved(path, DotRules::USUAL), (expected.into(), true), "{path}");
        }
        assert_eq!(resolved("/a/../../b", DotRules::USUAL), ("/b".into(), false));
        assert_eq!(resolved("/a//b/.", DotRules { merge_slashes: false, slash_after_final_dot: false }).0, "/a//b");
    }

    #[test]
    fn an_authority_is_a_host_and_a_port_and_nothing_else() {
        assert_eq!(Authority::parse(b"[::1]:81"), Some(Authority { host: b"[::1]", port: Some(81) }));
        assert_eq!(Authority::parse(b"a.example"), Some(Authority { host: b"a.example", port: None }));
        for bad in ["a b", "a/b", "user@a", "a:65536", "a:+1", "[::1", "[]", "[::1]x"] {
            assert_eq!(Authority::parse(bad.as_bytes()), None, "{bad}");
        }
    }

    #[test]
    fn an_absolute_url_ends_its_authority_at_the_first_delimiter() {
        let url = AbsoluteUrl::parse(b"HTTPS://a:1?x/y").unwrap();
        assert_eq!((url.is_tls(), url.authority, url.rest), (Some(true), &b"a:1"[..], &b"?x/y"[..]));
        assert_eq!(AbsoluteUrl::parse(b"/go/http://a"), None);
    }
}
