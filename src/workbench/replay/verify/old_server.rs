//! Asks the old server: one request for each connection, at a steady pace, reading only the head of its answer.

use std::io::{self, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream, ToSocketAddrs};
use std::str::FromStr;
use std::time::{Duration, Instant};

use rustls::pki_types::ServerName;

use crate::http::Response;
use crate::http::url::{AbsoluteUrl, Authority, default_port, scheme_name};
use crate::proxy::tls::Trust;

/// Where the old server listens.
#[derive(Clone, Debug)]
pub struct ServerUrl {
    pub https: bool,
    pub host: String,
    pub port: u16,
}

impl FromStr for ServerUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str = "expected http://HOST[:PORT] or https://HOST[:PORT], with no path";
        let url = AbsoluteUrl::parse(text.as_bytes()).filter(|url| matches!(url.rest, b"" | b"/")).ok_or(EXPECTED)?;
        let https = url.is_tls().ok_or(EXPECTED)?;
        let authority = Authority::parse(url.authority).filter(|it| !it.host.is_empty()).ok_or(EXPECTED)?;
        let host = String::from_utf8_lossy(authority.host).into_owned();
        Ok(Self { https, host, port: authority.port.unwrap_or(default_port(https)) })
    }
}

impl std::fmt::Display for ServerUrl {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "{}://{}:{}", scheme_name(self.https), self.host, self.port)
    }
}

impl ServerUrl {
    /// Whether its host is one that a site could go by, and not just a way to reach it.
    pub fn names_a_site(&self) -> bool {
        self.host.contains('.') && unbracketed(&self.host).parse::<IpAddr>().is_err()
    }
}

fn unbracketed(host: &str) -> &str {
    host.trim_matches(['[', ']'])
}

pub enum Heard {
    /// Without its body.
    Response(Response),
    /// The connection ended without a byte.
    Closed,
    /// What came was not HTTP, or TLS failed.
    Garbled(String),
}

impl Heard {
    /// Whether it may say more about the server's state than about its rules. A port for TLS answers plain HTTP with 400.
    pub fn is_trouble(&self) -> bool {
        !matches!(self, Self::Response(response) if !matches!(response.status, 400 | 429 | 502..=504))
    }

    pub fn describe_trouble(&self) -> String {
        match self {
            Self::Response(response) => format!("it answers {}", response.status),
            Self::Closed => "it closes the connection without an answer".into(),
            Self::Garbled(cause) => cause.clone(),
        }
    }
}

pub struct OldServer {
    /// One for each scheme at most, with the addresses that its host had at the start.
    listeners: Vec<(ServerUrl, Vec<SocketAddr>)>,
    trust: Trust,
    timeout: Duration,
    interval: Duration,
    next_turn: Instant,
}

impl OldServer {
    /// `rate` is in requests a second, and `timeout` is for the whole of one.
    pub fn new(urls: &[ServerUrl], trust: Trust, rate: u32, timeout: Duration) -> Result<Self, String> {
        let mut listeners: Vec<(ServerUrl, _)> = Vec::new();
        for url in urls {
            if listeners.iter().any(|(earlier, _)| earlier.https == url.https) {
                return Err("give --verify at most once for http and once for https".into());
            }
            #[expect(clippy::disallowed_methods, reason = "there is no worker here to hold up")]
            let addresses = (unbracketed(&url.host), url.port).to_socket_addrs();
            let addresses = addresses.map_err(|error| format!("cannot find the old server {url}: {error}"))?;
            listeners.push((url.clone(), addresses.collect()));
        }
        Ok(Self { listeners, trust, timeout, interval: Duration::from_secs(1) / rate, next_turn: Instant::now() })
    }

    pub fn urls(&self) -> impl Iterator<Item = &ServerUrl> {
        self.listeners.iter().map(|(url, _)| url)
    }

    /// The one of this scheme, or else the only one.
    pub fn url_for(&self, https: bool) -> &ServerUrl {
        &self.listener(https).0
    }

    fn listener(&self, https: bool) -> &(ServerUrl, Vec<SocketAddr>) {
        self.listeners.iter().find(|(url, _)| url.https == https).unwrap_or(&self.listeners[0])
    }

    /// Sends `head`, with `host` as the name for TLS. Returns the answer, and the address that it was asked from.
    /// The error says why the server is of no use.
    pub fn ask(&mut self, https: bool, host: &[u8], head: &[u8]) -> Result<(Heard, IpAddr), String> {
        std::thread::sleep(self.next_turn.saturating_duration_since(Instant::now()));
        self.next_turn = Instant::now() + self.interval;
        let (url, addresses) = self.listener(https);
        let deadline = Instant::now() + self.timeout;
        let unreachable = |error| format!("cannot connect to the old server at {url}: {error}");
        let stream = connect(addresses, self.timeout).map_err(unreachable)?;
        let client = stream.local_addr().map_err(unreachable)?.ip();
        let stream = Timed { stream, deadline };
        let heard = if url.https { self.exchange_over_tls(stream, host, head) } else { exchange(stream, head) };
        let heard = match heard {
            Ok(heard) => heard,
            Err(error) if error.kind() == io::ErrorKind::TimedOut => {
                let line = head.split(|&byte| byte == b'\r').next().unwrap_or_default().escape_ascii();
                let timeout = humantime::format_duration(self.timeout);
                return Err(format!(
                    "the old server at {url} did not answer `{line}` within {timeout}; \
                     lower --rate, or raise --verify-timeout"
                ));
            }
            Err(error) if error.kind() == io::ErrorKind::InvalidData => Heard::Garbled(format!(
                "TLS fails for the host {}: {error} (--site names the host, and --verify-ca a private authority)",
                host.escape_ascii()
            )),
            Err(_) => Heard::Closed,
        };
        Ok((heard, client))
    }

    fn exchange_over_tls(&self, stream: Timed, host: &[u8], head: &[u8]) -> io::Result<Heard> {
        let invalid = |error: &dyn std::fmt::Display| io::Error::new(io::ErrorKind::InvalidData, error.to_string());
        let name = unbracketed(&String::from_utf8_lossy(host)).to_owned();
        let name = ServerName::try_from(name).map_err(|error| invalid(&error))?;
        let session = rustls::ClientConnection::new(self.trust.config().clone(), name).map_err(|it| invalid(&it))?;
        exchange(rustls::StreamOwned::new(session, stream), head)
    }
}

fn connect(addresses: &[SocketAddr], timeout: Duration) -> io::Result<TcpStream> {
    let mut result = Err(io::Error::other("its name has no address"));
    for address in addresses {
        result = result.or_else(|_| TcpStream::connect_timeout(address, timeout));
    }
    result
}

fn exchange(mut stream: impl Read + Write, head: &[u8]) -> io::Result<Heard> {
    stream.write_all(head)?;
    stream.flush()?;
    let mut input = Vec::new();
    let mut response = Response::default();
    loop {
        match response.parse(&input) {
            Err(cause) => return Ok(Heard::Garbled(format!("it does not speak HTTP/1.1 there: {cause}"))),
            Ok(Some(_)) if response.status >= 200 => return Ok(Heard::Response(response)),
            Ok(Some(interim)) => _ = input.drain(..interim.length),
            Ok(None) => {
                let mut piece = [0; 4096];
                match stream.read(&mut piece)? {
                    0 if input.is_empty() => return Ok(Heard::Closed),
                    0 => return Ok(Heard::Garbled("its response head is cut short".into())),
                    count => input.extend_from_slice(&piece[..count]),
                }
            }
        }
    }
}

/// A stream with one deadline for all its reads and writes, so that a trickle cannot outlast it.
struct Timed {
    stream: TcpStream,
    deadline: Instant,
}

impl Timed {
    fn within_deadline<T>(&mut self, act: impl FnOnce(&mut TcpStream) -> io::Result<T>) -> io::Result<T> {
        let left = self.deadline.saturating_duration_since(Instant::now());
        if left.is_zero() {
            return Err(io::ErrorKind::TimedOut.into());
        }
        self.stream.set_read_timeout(Some(left))?;
        self.stream.set_write_timeout(Some(left))?;
        match act(&mut self.stream) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Err(io::ErrorKind::TimedOut.into()),
            result => result,
        }
    }
}

impl Read for Timed {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.within_deadline(|stream| stream.read(buffer))
    }
}

impl Write for Timed {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.within_deadline(|stream| stream.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.stream.flush()
    }
}
