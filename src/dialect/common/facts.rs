//! The facts of a request that several dialects have a variable for.
//!
//! Apache, Tomcat, IIS and SAP all ask for the method, the client's address or the time, mostly under the names that CGI
//! gave them. A dialect keeps a [`Fact`] inside its own variable type, and spells out only what its product does
//! differently or what its rules can change. Reading a fact has no effect, so the index may read it ahead of the rules.

use std::sync::LazyLock;
use std::time::UNIX_EPOCH;

use super::clock::{LocalClock, TimePart};
use crate::engine::outline::Facet;
use crate::engine::{Origin, Text};
use crate::http::arrival::push_address;
use crate::http::url::scheme_name;
use crate::http::{Headers, Request, Version, push_number};

/// Finding the time zone reads files, so `Fact::from_name` does it while the rules load.
static CLOCK: LazyLock<LocalClock> = LazyLock::new(LocalClock::system);

/// The headers for which mod_rewrite has a variable of their own.
const NAMED_HEADERS: [(&str, &str); 7] = [
    ("HTTP_HOST", "Host"),
    ("HTTP_USER_AGENT", "User-Agent"),
    ("HTTP_REFERER", "Referer"),
    ("HTTP_COOKIE", "Cookie"),
    ("HTTP_ACCEPT", "Accept"),
    ("HTTP_FORWARDED", "Forwarded"),
    ("HTTP_PROXY_CONNECTION", "Proxy-Connection"),
];

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Fact {
    /// The same for every request.
    Constant(&'static str),
    Method,
    /// `HTTP/1.1`.
    Protocol,
    /// The method, the target as it was sent, and the protocol.
    RequestLine,
    /// The Host header as it was sent, without its port.
    HostName,
    /// `http` or `https`.
    Scheme,
    /// `on` or `off`, as are the next two.
    Https,
    Http2,
    ClientIsIpv6,
    ServerAddress,
    ServerPort,
    /// The peer's address, unless a trusted proxy names another.
    ClientAddress,
    PeerAddress,
    PeerPort,
    /// Every line of a header, joined by `, `.
    Header(Box<[u8]>),
    FirstHeader(Box<[u8]>),
    /// The first cookie of that name.
    Cookie(Box<[u8]>),
    /// These three are empty without TLS.
    TlsProtocol,
    TlsCipher,
    TlsKeyBits,
    /// The local time as `YYYYMMDDhhmmss`.
    Time,
    TimePart(TimePart),
    /// When the request arrived, counted from 1970.
    ArrivalMicroseconds,
}

impl Fact {
    /// From an upper-case name that means the same in every product that has it.
    /// A dialect looks up its own names first, and leaves out those that its product lacks.
    pub fn from_name(name: &str) -> Option<Self> {
        if name.starts_with("TIME") {
            LazyLock::force(&CLOCK);
        }
        Some(match name {
            "REQUEST_METHOD" => Self::Method,
            "SERVER_PROTOCOL" => Self::Protocol,
            "THE_REQUEST" => Self::RequestLine,
            "SERVER_NAME" => Self::HostName,
            "REQUEST_SCHEME" => Self::Scheme,
            "HTTPS" => Self::Https,
            "SERVER_ADDR" => Self::ServerAddress,
            "SERVER_PORT" => Self::ServerPort,
            "REMOTE_ADDR" | "REMOTE_HOST" => Self::ClientAddress,
            "REMOTE_PORT" => Self::PeerPort,
            "TIME" => Self::Time,
            _ => Self::TimePart(TimePart::from_name(name)?),
        })
    }

    /// From one of mod_ssl's upper-case names.
    pub fn from_tls_name(name: &str) -> Option<Self> {
        match name {
            "SSL_PROTOCOL" => Some(Self::TlsProtocol),
            "SSL_CIPHER" => Some(Self::TlsCipher),
            "SSL_CIPHER_USEKEYSIZE" | "SSL_CIPHER_ALGKEYSIZE" => Some(Self::TlsKeyBits),
            _ => None,
        }
    }

    /// The part of a request that it gives, for the linter.
    pub fn facet(&self) -> Facet {
        match self {
            Self::Method => Facet::Method,
            Self::RequestLine => Facet::RequestLine,
            Self::HostName => Facet::Host,
            Self::Scheme | Self::Https | Self::ServerPort => Facet::Scheme,
            Self::Header(name) | Self::FirstHeader(name) => Facet::header(name),
            _ => Facet::Other,
        }
    }

    /// Whether a client could make it name a host or port of its choice.
    pub fn is_from_client(&self) -> bool {
        matches!(
            self,
            Self::Method
                | Self::RequestLine
                | Self::HostName
                | Self::ServerPort
                | Self::ClientAddress
                | Self::PeerAddress
                | Self::PeerPort
                | Self::Header(_)
                | Self::FirstHeader(_)
                | Self::Cookie(_)
        )
    }

    /// Appends the value, marked as the client's text or the operator's. `headers` are the request's as rules see them.
    #[inline]
    pub fn write(&self, request: &Request, headers: &Headers, out: &mut Text) {
        let origin = if self.is_from_client() { Origin::CLIENT } else { Origin::INSERTED };
        self.write_bytes(request, headers, out.piece(origin));
    }

    /// As `write`, for a dialect that marks the text itself.
    pub fn write_bytes(&self, request: &Request, headers: &Headers, out: &mut Vec<u8>) {
        let arrival = &request.arrival;
        match self {
            Self::Constant(text) => out.extend_from_slice(text.as_bytes()),
            Self::Method => out.extend_from_slice(request.method()),
            Self::Protocol => out.extend_from_slice(request.version.name().as_bytes()),
            Self::RequestLine => write_request_line(request, request.target_as_sent(), out),
            Self::HostName => out.extend_from_slice(request.authority().host),
            Self::Scheme => out.extend_from_slice(scheme_name(arrival.https).as_bytes()),
            Self::Https => write_switch(arrival.https, out),
            Self::Http2 => write_switch(request.version == Version::Http2, out),
            Self::ClientIsIpv6 => write_switch(arrival.client.is_ipv6(), out),
            Self::ServerAddress => push_address(out, arrival.local.ip()),
            Self::ServerPort => push_number(out, arrival.server_port),
            Self::ClientAddress => push_address(out, arrival.client),
            Self::PeerAddress => push_address(out, arrival.peer.ip()),
            Self::PeerPort => push_number(out, arrival.peer.port()),
            Self::Header(name) => _ = headers.write_joined(name, out),
            Self::FirstHeader(name) => out.extend_from_slice(headers.first(name).unwrap_or_default()),
            Self::Cookie(name) => {
                if let Some((_, value)) = headers.cookies().find(|(known, _)| *known == &name[..]) {
                    out.extend_from_slice(value);
                }
            }
            Self::TlsProtocol => out.extend_from_slice(arrival.tls.map_or("", |tls| tls.protocol).as_bytes()),
            Self::TlsCipher => out.extend_from_slice(arrival.tls.map_or("", |tls| tls.cipher).as_bytes()),
            Self::TlsKeyBits => {
                if let Some(tls) = arrival.tls {
                    push_number(out, tls.key_bits);
                }
            }
            Self::Time => CLOCK.write_stamp(arrival.time, out),
            Self::TimePart(part) => part.write_padded(CLOCK.at(arrival.time), out),
            Self::ArrivalMicroseconds => {
                push_number(out, arrival.time.duration_since(UNIX_EPOCH).unwrap_or_default().as_micros());
            }
        }
    }
}

/// The header that one of mod_rewrite's variables, such as `HTTP_USER_AGENT`, stands for.
pub fn header_named_by(variable: &str) -> Option<&'static str> {
    NAMED_HEADERS.iter().find(|(name, _)| *name == variable).map(|&(_, header)| header)
}

/// A part of the local time at which the request arrived, for a dialect that counts or pads differently.
pub fn local_time_part(part: TimePart, request: &Request) -> i16 {
    part.of(CLOCK.at(request.arrival.time))
}

/// Appends the request's line with `target` in it.
pub fn write_request_line(request: &Request, target: &[u8], out: &mut Vec<u8>) {
    for part in [request.method(), b" ", target, b" ", request.version.name().as_bytes()] {
        out.extend_from_slice(part);
    }
}

fn write_switch(is_on: bool, out: &mut Vec<u8>) {
    out.extend_from_slice(if is_on { b"on" } else { b"off" });
}

#[cfg(test)]
mod tests {
    use super::*;

    fn value(fact: &Fact) -> (String, bool) {
        let mut request = Request::default();
        request.parse(b"GET /a?b HTTP/1.1\r\nHost: h:81\r\nX: 1\r\nX: 2\r\nCookie: c=3; d=4\r\n\r\n").unwrap();
        let mut text = Text::default();
        fact.write(&request, &request.headers, &mut text);
        let is_clients = text.origin_of(0..text.len()).is(Origin::CLIENT);
        (String::from_utf8_lossy(text.bytes()).into(), is_clients)
    }

    #[test]
    fn what_the_client_chose_is_marked_as_its_text() {
        let named = |name| value(&Fact::from_name(name).unwrap());
        assert_eq!(named("THE_REQUEST"), ("GET /a?b HTTP/1.1".into(), true));
        assert_eq!(named("SERVER_NAME"), ("h".into(), true));
        assert_eq!(named("HTTPS"), ("off".into(), false));
        assert_eq!(value(&Fact::Header(b"x"[..].into())), ("1, 2".into(), true));
        assert_eq!(value(&Fact::FirstHeader(b"x"[..].into())), ("1".into(), true));
        assert_eq!(value(&Fact::Cookie(b"d"[..].into())), ("4".into(), true));
    }
}
