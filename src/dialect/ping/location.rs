//! Rewrites the URLs in a response's `Location` and `Content-Location`.

use super::expression::{Exchange, Expr};
use super::mappings::{Mappings, write_path};
use super::scope::RequestScope;
use crate::engine::{Evaluator, Fault, Step, Tracer};
use crate::http::url::{AbsoluteUrl, Authority, default_port, scheme_name};
use crate::http::{Headers, Response, assign};

/// A value that is an HTTP URL, `//host/...` or a path from the root.
struct Location<'a> {
    /// `None` where the scheme is left out.
    tls: Option<bool>,
    authority: Option<&'a [u8]>,
    /// Whatever stands before the path.
    front: &'a [u8],
    path: &'a [u8],
    /// The query and the fragment, with their marks.
    back: &'a [u8],
}

impl<'a> Location<'a> {
    fn parse(value: &'a [u8]) -> Option<Self> {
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
    fn is_at(&self, (tls, authority): (bool, &[u8])) -> bool {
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

/// The server whose URLs are mapped back.
#[derive(Clone, Copy)]
pub struct Upstream<'a> {
    /// The request as it was forwarded or answered.
    pub sent: Exchange<'a>,
    /// The URLs of the default upstreams.
    pub defaults: &'a [String],
}

impl Upstream<'_> {
    fn owns(self, location: &Location) -> bool {
        let mut defaults = self.defaults.iter().filter_map(|url| server_of(url.as_bytes()));
        location.is_at(self.sent.destination())
            || (self.sent.base.is_empty() && defaults.any(|server| location.is_at(server)))
    }
}

/// UriPathRewriteFilter's way back. `taken` is the request's mapping. Returns whether every path that it made is valid.
pub fn map_back<T: Tracer>(
    mappings: &Mappings,
    taken: u32,
    upstream: Upstream,
    headers: &mut Headers,
    evaluator: &mut Evaluator<T>,
) -> Result<bool, Fault> {
    for name in ["Location", "Content-Location"] {
        let mut from = 0;
        while let Some((place, _)) = headers.find_from(from, name.as_bytes()) {
            let is_valid = evaluator.with_buffer(|evaluator, mapped| {
                let value = headers.find_from(place, name.as_bytes()).map_or(&b""[..], |(_, value)| value);
                let Some(location) = Location::parse(value).filter(|it| upstream.owns(it)) else { return Ok(true) };
                let Some(mapping) = mappings.for_response(location.path, taken) else { return Ok(true) };
                assign(mapped, location.front);
                let is_valid = write_path(&mapping.from, &location.path[mapping.to.len()..], mapped);
                // Without a host in front, `//` would make a host of the first segment.
                if !is_valid || (location.front.is_empty() && mapped.starts_with(b"//")) {
                    let note = || format!("`{}` is not a valid {name}", mapped.escape_ascii());
                    evaluator.record(|| Step::note(mapping.span, note()));
                    return Ok(false);
                }
                if mapped.len() == location.front.len() {
                    mapped.push(b'/');
                }
                mapped.extend_from_slice(location.back);
                evaluator.record(|| Step::note(mapping.span, format!("{name} is now {}", mapped.escape_ascii())));
                headers.replace_at(place, mapped);
                Ok(true)
            })?;
            if !is_valid {
                return Ok(false);
            }
            from = place + 1;
        }
    }
    Ok(true)
}

/// LocationHeaderFilter.
pub fn rebase<T: Tracer>(
    base: Option<&Expr>,
    scope: &mut RequestScope,
    response: &mut Response,
    evaluator: &mut Evaluator<T>,
) -> Result<(), Fault> {
    evaluator.with_buffer(|evaluator, rebased| {
        let Some((place, value)) = response.headers.find_from(0, b"Location") else { return Ok(()) };
        let Some(location) = Location::parse(value) else { return Ok(()) };
        let names_a_host = evaluator.with_buffer(|evaluator, url| {
            let (tls, authority) = match base {
                Some(base) => {
                    scope.context(Some(response)).write(base, evaluator, url)?;
                    server_of(url).ok_or(Fault::new(500, "the baseURI is not an absolute HTTP URL"))?
                }
                None => scope.exchange().original().destination(),
            };
            for part in [scheme_name(tls).as_bytes(), b"://", authority, location.path, location.back] {
                rebased.extend_from_slice(part);
            }
            Ok(!authority.is_empty())
        })?;
        // An HTTP/1.0 client may have named none.
        if names_a_host {
            evaluator.record(|| Step::note(None, format!("Location is now {}", rebased.escape_ascii())));
            response.headers.replace_at(place, rebased);
        }
        Ok(())
    })
}
