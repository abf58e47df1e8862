//! An upstream's address, and connecting to it.

use std::io;
use std::path::PathBuf;
use std::str::FromStr;

use rustls::pki_types::{DnsName, ServerName};

use crate::engine::UpstreamPolicy;
use crate::http::url::{AbsoluteUrl, Authority, default_port};
use crate::proxy::stream::Stream;
use crate::proxy::tls::Trust;
use crate::runtime::{Resolver, Socket};

/// An upstream as the operator writes it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum UpstreamUrl {
    Echo,
    Files,
    Tcp { tls: bool, authority: String },
    Unix(PathBuf),
}

impl FromStr for UpstreamUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text == "echo" {
            return Ok(Self::Echo);
        }
        if text == "files" {
            return Ok(Self::Files);
        }
        if let Some(path) = text.strip_prefix("unix:").filter(|path| !path.is_empty()) {
            return Ok(Self::Unix(path.strip_prefix("//").unwrap_or(path).into()));
        }
        let url = AbsoluteUrl::parse(text.as_bytes()).and_then(|url| Some((url.is_tls()?, url)));
        let (tls, url) = url.ok_or("expected http://HOST[:PORT], https://HOST[:PORT], unix:PATH, files or echo")?;
        if Authority::parse(url.authority)
            .is_none_or(|authority| authority.host.is_empty() || authority.port == Some(0))
        {
            return Err("its host or port is not valid".into());
        }
        if !matches!(url.rest, b"" | b"/") {
            return Err("an upstream has no path; to add one to each request, use `--map /=/PATH`".into());
        }
        Ok(Self::Tcp { tls, authority: text[url.authority_range()].to_owned() })
    }
}

impl std::fmt::Display for UpstreamUrl {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::Echo => formatter.write_str("echo"),
            Self::Files => formatter.write_str("files"),
            Self::Tcp { tls, authority } => write!(formatter, "{}://{authority}", crate::http::url::scheme_name(*tls)),
            Self::Unix(path) => write!(formatter, "unix:{}", path.display()),
        }
    }
}

#[derive(Clone, Debug)]
enum Place {
    Tcp(String, u16),
    Unix(PathBuf),
}

#[derive(Clone, Debug)]
pub struct Endpoint {
    /// The Host for a request that has none.
    pub authority: String,
    place: Place,
    tls: Option<(ServerName<'static>, Trust)>,
    identity: String,
}

/// The host that an authority names, and the host and port that it is reached at.
pub(super) fn route<'a>(authority: &'a str, tls: bool, policy: &'a UpstreamPolicy) -> (&'a str, (&'a str, u16)) {
    let Authority { host, port } = Authority::parse(authority.as_bytes()).unwrap_or_default();
    let host = &authority[..host.len()];
    (host, policy.route(host, port.unwrap_or(default_port(tls))))
}

impl Endpoint {
    fn new(authority: &str, place: Place, tls: Option<(ServerName<'static>, Trust)>) -> Self {
        let identity = format!("{place:?} {:?}", tls.as_ref().map(|(name, trust)| (name, trust.fingerprint())));
        Self { authority: authority.to_owned(), place, tls, identity }
    }

    pub fn unix(path: PathBuf) -> Self {
        Self::new("localhost", Place::Unix(path), None)
    }

    /// With `trust`, it speaks TLS, and its certificate must be for `server_name`, or else for its host.
    pub fn tcp(
        authority: &str,
        trust: Option<&Trust>,
        server_name: Option<&str>,
        policy: &UpstreamPolicy,
    ) -> Result<Self, String> {
        let (named, (host, port)) = route(authority, trust.is_some(), policy);
        let name = server_name.unwrap_or(named).trim_matches(['[', ']']);
        let name = || ServerName::try_from(name.to_owned()).map_err(|_| format!("no certificate can be for `{name}`"));
        let tls = trust.map(|trust| name().map(|name| (name, trust.clone()))).transpose()?;
        Ok(Self::new(authority, Place::Tcp(host.to_owned(), port), tls))
    }

    pub fn is_tls(&self) -> bool {
        self.tls.is_some()
    }

    /// The same place under another DNS name. `None` if it is none, or if this endpoint speaks no TLS.
    pub(super) fn with_server_name(&self, name: &[u8]) -> Option<Self> {
        let (_, trust) = self.tls.as_ref()?;
        let name = DnsName::try_from(name).ok()?.to_lowercase_owned();
        Some(Self::new(&self.authority, self.place.clone(), Some((ServerName::DnsName(name), trust.clone()))))
    }

    pub fn prepare(&self) {
        self.tls.iter().for_each(|(_, trust)| trust.prepare());
    }

    /// Equal for endpoints whose connections are interchangeable.
    pub(super) fn identity(&self) -> &str {
        &self.identity
    }

    pub(in crate::proxy) async fn connect(&self, resolver: &Resolver) -> io::Result<Stream> {
        let mut stream = Stream::new(match &self.place {
            Place::Unix(path) => Socket::connect_when_there_is_room(path).await?,
            Place::Tcp(host, port) => Socket::connect_by_name(host, *port, resolver).await?,
        });
        if let Some((name, trust)) = &self.tls {
            let session =
                rustls::ClientConnection::new(trust.config().clone(), name.clone()).map_err(io::Error::other)?;
            stream.start_tls(session).await?;
        }
        Ok(stream)
    }
}
