//! The request to explain, and the one that a browser makes after a redirect.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::str::FromStr;
use std::time::SystemTime;

use super::Address;
use crate::http::headers::{is_control, is_token};
use crate::http::request::Refusal;
use crate::http::url::default_port;
use crate::http::{Arrival, Request, TlsFacts, TrustedProxies, Version};

const USUAL_TLS: TlsFacts = TlsFacts { protocol: "TLSv1.3", cipher: "TLS_AES_256_GCM_SHA384", key_bits: 256 };
pub const LOOPBACK: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

const CLIENT_PORT: u16 = 49152;

/// How a request arrives now from a client that is not a proxy. `port` is the one in its Host, if there is one.
pub fn direct_arrival(client: IpAddr, https: bool, port: Option<u16>) -> Arrival {
    let peer = SocketAddr::new(client, CLIENT_PORT);
    let local = SocketAddr::new(LOOPBACK, port.unwrap_or(default_port(https)));
    let connection = Arrival::new(peer, local, https.then_some(USUAL_TLS), &TrustedProxies::default());
    Arrival { time: SystemTime::now(), ..connection }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HeaderLine {
    pub name: String,
    pub value: String,
}

impl FromStr for HeaderLine {
    type Err = String;

    fn from_str(line: &str) -> Result<Self, String> {
        let (name, value) =
            line.split_once(':').filter(|(name, _)| is_token(name.as_bytes())).ok_or("expected `Name: value`")?;
        if value.bytes().any(is_control) {
            return Err("a header cannot hold a control character".into());
        }
        Ok(Self { name: name.into(), value: value.trim().into() })
    }
}

impl HeaderLine {
    pub fn new(name: &str, value: impl Into<String>) -> Self {
        Self { name: name.into(), value: value.into() }
    }

    pub fn is(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Question {
    pub method: String,
    pub address: Address,
    /// Without Host, which is the address's authority.
    pub headers: Vec<HeaderLine>,
    pub body: Option<Vec<u8>>,
    pub client: IpAddr,
}

impl Question {
    /// As with curl, a Host header replaces the URL's, and a body makes it the POST of a form.
    pub fn new(
        method: Option<&str>,
        mut address: Address,
        mut headers: Vec<HeaderLine>,
        body: Option<Vec<u8>>,
        client: IpAddr,
    ) -> Self {
        if let Some(place) = headers.iter().position(|line| line.is("Host")) {
            address.authority = headers.remove(place).value;
        }
        if body.is_some() && !headers.iter().any(|line| line.is("Content-Type")) {
            headers.push(HeaderLine::new("Content-Type", "application/x-www-form-urlencoded"));
        }
        let method = method.unwrap_or(if body.is_some() { "POST" } else { "GET" }).to_owned();
        Self { method, address, headers, body, client }
    }

    pub fn request(&self, trusted: &TrustedProxies) -> Result<Request, Refusal> {
        let mut request = Request::default();
        request.headers.append_received(b"Host", self.address.authority.as_bytes());
        for line in &self.headers {
            request.headers.append_received(line.name.as_bytes(), line.value.as_bytes());
        }
        let is_framed = self.headers.iter().any(|line| line.is("Content-Length") || line.is("Transfer-Encoding"));
        if !is_framed && let Some(body) = &self.body {
            request.headers.append_received(b"Content-Length", body.len().to_string().as_bytes());
        }
        request.admit(self.method.as_bytes(), self.address.target.as_bytes(), Version::Http11)?;
        let peer = SocketAddr::new(self.client, CLIENT_PORT);
        let local = SocketAddr::new(LOOPBACK, self.address.port());
        let connection = Arrival::new(peer, local, self.address.https.then_some(USUAL_TLS), trusted);
        request.arrival = connection.of_request(&request.headers, trusted, SystemTime::now());
        Ok(request)
    }

    /// `set_cookies` are the values of the redirect's Set-Cookie lines.
    pub(super) fn redirected(&self, status: u16, address: Address, set_cookies: &[String]) -> Self {
        let mut next = Self { address, ..self.clone() };
        if (status == 303 && self.method != "HEAD") || (matches!(status, 301 | 302) && self.method == "POST") {
            next.method = "GET".into();
            next.body = None;
            next.headers.retain(|line| !line.name.to_ascii_lowercase().starts_with("content-"));
        }
        if next.address.host() == self.address.host() {
            for line in set_cookies {
                next.keep_cookie(line);
            }
        } else {
            next.headers.retain(|line| !line.is("Cookie") && !line.is("Authorization"));
        }
        next
    }

    /// A site that sets a cookie and redirects to the same URL is not in a loop.
    fn keep_cookie(&mut self, set_cookie: &str) {
        let pair = set_cookie.split(';').next().unwrap_or(set_cookie).trim();
        let lines: Vec<_> = self.headers.extract_if(.., |line| line.is("Cookie")).collect();
        let mut pairs: Vec<_> = lines.iter().flat_map(|line| line.value.split(';')).map(str::trim).collect();
        pairs.retain(|old| old.split('=').next() != pair.split('=').next());
        let is_deleted = set_cookie.split(';').any(|attribute| attribute.trim().eq_ignore_ascii_case("Max-Age=0"));
        if !is_deleted {
            pairs.push(pair);
        }
        if !pairs.is_empty() {
            self.headers.push(HeaderLine::new("Cookie", pairs.join("; ")));
        }
    }
}
