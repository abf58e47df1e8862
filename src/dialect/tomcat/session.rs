//! The session id of a client without cookies, which travels as a path parameter.
//!
//! Tomcat keeps the id beside a rewritten URL. Between two servers it has to stay in the URL, or the user is logged out.

use super::application::Application;
use super::url;
use crate::http::url::{AbsoluteUrl, Authority, default_port};
use crate::http::{Request, assign};

impl Application {
    /// Renames the cookie and the path parameter.
    pub fn name_session(&mut self, name: &str) {
        if !name.is_empty() {
            self.session_cookie = name.into();
            self.session_parameter = format!("{name}=");
        }
    }

    /// The last session parameter of a path, with its name.
    pub fn session_in<'p>(&self, path: &'p [u8]) -> Option<&'p [u8]> {
        memchr::memrchr_iter(b';', path).find_map(|at| {
            let rest = &path[at + 1..];
            let parameter = &rest[..memchr::memchr2(b';', b'/', rest).unwrap_or(rest.len())];
            parameter.starts_with(self.session_parameter.as_bytes()).then_some(parameter)
        })
    }

    /// Carries the client's id into a Location that stays in the application. Tomcat does so only for a live session,
    /// which rerail cannot know; so a redirect to `own_path` goes without, or a rule that takes the id off would loop.
    pub fn add_session(&self, location: &mut Vec<u8>, request: &Request, own_path: &[u8]) {
        let Some(parameter) = self.session_in(request.path()) else { return };
        let has_cookie = request.headers.cookies().any(|(name, _)| name == self.session_cookie.as_bytes());
        let end = memchr::memchr2(b'?', b'#', location).unwrap_or(location.len());
        let front = &location[..end];
        if has_cookie || self.session_in(front).is_some() {
            return;
        }
        let is_elsewhere_inside = |path: Vec<u8>| path != own_path && self.context_path.strip(&path).is_some();
        if local_path(front, request).is_some_and(is_elsewhere_inside) {
            location.splice(end..end, b";".iter().chain(parameter).copied());
        }
    }
}

/// The decoded path that a URL without its query leads to, if that is on the server that the client asked.
fn local_path(location: &[u8], request: &Request) -> Option<Vec<u8>> {
    let mut path = Vec::new();
    match (AbsoluteUrl::parse(location), location) {
        (Some(url), _) => {
            let authority = Authority::parse(url.authority)?;
            let https = request.arrival.https;
            let is_own = url.is_tls() == Some(https)
                && authority.host.eq_ignore_ascii_case(request.authority().host)
                && authority.port.unwrap_or(default_port(https)) == request.arrival.server_port;
            assign(&mut path, Some(url.rest).filter(|rest| is_own && !rest.is_empty())?);
        }
        (None, [] | [b'/', b'/', ..]) => return None,
        (None, [b'/', ..]) => assign(&mut path, location),
        // A browser might take it for a scheme, or skip the blanks before a host.
        _ if location.contains(&b':') || !location[0].is_ascii_graphic() => return None,
        _ => {
            assign(&mut path, &request.path()[..=memchr::memrchr(b'/', request.path())?]);
            path.extend_from_slice(location);
        }
    }
    let mut decoded = Vec::new();
    url::decode_path(&path, &mut decoded).ok().map(|()| decoded)
}
