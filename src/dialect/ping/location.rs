//! Rewrites the URLs in a response's `Location` and `Content-Location`.

use std::mem::take;

use super::driver::Run;
use super::expression::Expr;
use super::mappings::{Mappings, write_path};
use crate::engine::{Evaluator, Fault, Outcome, Step, Tracer};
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

impl Run<'_> {
    fn is_own(&self, location: &Location) -> bool {
        let sent = self.as_sent();
        let defaults = self.gateway.upstreams.iter().filter(|_| sent.base.is_empty());
        location.is_at(sent.destination())
            || defaults.filter_map(|url| server_of(url.as_bytes())).any(|it| location.is_at(it))
    }

    /// Returns whether every path that it made is valid.
    pub fn map_back<T: Tracer>(
        &mut self,
        mappings: &Mappings,
        taken: u32,
        headers: &mut Headers,
        evaluator: &mut Evaluator<T>,
    ) -> bool {
        for name in ["Location", "Content-Location"] {
            let mut from = 0;
            while let Some((place, value)) = headers.find_from(from, name.as_bytes()) {
                from = place + 1;
                let Some(location) = Location::parse(value).filter(|location| self.is_own(location)) else { continue };
                let Some(mapping) = mappings.for_response(location.path, taken) else { continue };
                let mapped = &mut self.state.spare;
                assign(mapped, location.front);
                let is_valid = write_path(&mapping.from, &location.path[mapping.to.len()..], mapped);
                // Without a host in front, `//` would make a host of the first segment.
                if !is_valid || (location.front.is_empty() && mapped.starts_with(b"//")) {
                    evaluator.record(|| {
                        Step::note(mapping.span, format!("`{}` is not a valid {name}", mapped.escape_ascii()))
                    });
                    return false;
                }
                if mapped.len() == location.front.len() {
                    mapped.push(b'/');
                }
                mapped.extend_from_slice(location.back);
                evaluator.record(|| Step::note(mapping.span, format!("{name} is now {}", mapped.escape_ascii())));
                headers.replace_at(place, mapped);
            }
        }
        true
    }

    pub fn fail_response<T: Tracer>(
        &mut self,
        handler: Option<usize>,
        response: &mut Response,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        evaluator.check_budget()?;
        response.reset_to_error(500);
        match handler.map(|handler| self.handle(handler, response, evaluator)).transpose()? {
            Some(Outcome::Forward) => Err(Fault::new(500, "a failureHandler cannot forward the request a second time")),
            _ => Ok(()),
        }
    }

    pub fn rebase_location<T: Tracer>(
        &mut self,
        base: Option<&Expr>,
        response: &mut Response,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        let Some((place, value)) = response.headers.find_from(0, b"Location") else { return Ok(()) };
        let Some(location) = Location::parse(value) else { return Ok(()) };
        let mut text = take(&mut self.state.text);
        let (tls, authority) = match base {
            Some(base) => {
                self.context(Some(response)).write_with_origin(base, evaluator, text.clear())?;
                server_of(text.bytes()).ok_or(Fault::new(500, "the baseURI is not an absolute HTTP URL"))?
            }
            None => (self.request.arrival.https, self.request.host()),
        };
        // An HTTP/1.0 client may have named no host.
        if !authority.is_empty() {
            let rebased = &mut self.state.spare;
            rebased.clear();
            let parts = [scheme_name(tls).as_bytes(), b"://", authority, location.path, location.back];
            parts.into_iter().for_each(|part| rebased.extend_from_slice(part));
            evaluator.record(|| Step::note(None, format!("Location is now {}", rebased.escape_ascii())));
            response.headers.replace_at(place, rebased);
        }
        self.state.text = text;
        Ok(())
    }
}
