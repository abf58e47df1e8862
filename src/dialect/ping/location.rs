//! The URLs in a response's `Location` and `Content-Location`.

use crate::http::url::{AbsoluteUrl, Authority, default_port};

/// A value that is an HTTP URL, `//host/...` or a path from the root.
pub struct Location<'a> {
    /// `None` where the scheme is left out.
    tls: Option<bool>,
    authority: Option<&'a [u8]>,
    /// Whatever stands before the path.
    pub front: &'a [u8],
    pub path: &'a [u8],
    /// The query and the fragment, with their marks.
    pub back: &'a [u8],
}

impl<'a> Location<'a> {
    pub fn parse(value: &'a [u8]) -> Option<Self> {
        let (tls, authority, rest) = match (AbsoluteUrl::parse(value), value) {
            (Some(url), _) => (Some(url.is_tls()?), Some(url.authority), url.rest),
            (None, [b'/', b'/', after @ ..]) => {
                let (authority, rest) = after.split_at(memchr::memchr3(b'/', b'?', b'#', after).unwrap_or(after.len()));
                (None, Some(authority), rest)
            }
            (None, [b'/', ..]) => (None, None, value),
            _ => return None,
        };
        let (path, back) = rest.split_at(memchr::memchr2(b'?', b'#', rest).unwrap_or(rest.len()));
        Some(Self { tls, authority, front: &value[..value.len() - rest.len()], path, back })
    }

    /// Whether it leads to that server, which a bare path always does.
    pub fn is_at(&self, (tls, authority): (bool, &[u8])) -> bool {
        let Some(own) = self.authority else { return true };
        let port = |of: Authority| of.port.unwrap_or(default_port(tls));
        let same = |(own, other): (Authority, Authority)| {
            own.host.eq_ignore_ascii_case(other.host) && port(own) == port(other)
        };
        self.tls.is_none_or(|own| own == tls)
            && Authority::parse(own).zip(Authority::parse(authority)).is_some_and(same)
    }
}

/// Whether a base URI is https, and its authority. `None` if it is not an absolute HTTP URL.
pub fn server_of(url: &[u8]) -> Option<(bool, &[u8])> {
    let url = AbsoluteUrl::parse(url)?;
    Authority::parse(url.authority).filter(|authority| !authority.host.is_empty())?;
    Some((url.is_tls()?, url.authority))
}
