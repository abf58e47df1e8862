//! How a request reached the proxy, and which of its claims about that are believed.

use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::SystemTime;

use ipnet::IpNet;

use super::headers::members;
use super::url::{Authority, default_port};
use super::{Headers, Role, parse_digits};

/// The networks whose forwarding headers are believed.
#[derive(Clone, Debug, Default)]
pub struct TrustedProxies(pub Vec<IpNet>);

impl TrustedProxies {
    pub fn contains(&self, address: IpAddr) -> bool {
        self.0.iter().any(|network| network.contains(&address.to_canonical()))
    }
}

/// What a TLS handshake settled, in OpenSSL's names, which rule files test for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TlsFacts {
    /// `TLSv1.3`, for example.
    pub protocol: &'static str,
    pub cipher: &'static str,
    pub key_bits: u16,
}

#[derive(Clone, Copy, Debug)]
pub struct Arrival {
    /// The other end of the connection.
    pub peer: SocketAddr,
    pub local: SocketAddr,
    pub tls: Option<TlsFacts>,
    pub peer_is_trusted: bool,
    /// The original client: the peer, unless a trusted proxy names another.
    pub client: IpAddr,
    /// Whether the original client used TLS.
    pub https: bool,
    /// The port that the original client connected to.
    pub server_port: u16,
    pub time: SystemTime,
}

impl Default for Arrival {
    fn default() -> Self {
        let loopback = |port| SocketAddr::from((Ipv4Addr::LOCALHOST, port));
        Self::new(loopback(0), loopback(80), None, &TrustedProxies::default())
    }
}

impl Arrival {
    /// The facts of a connection, before any request on it.
    pub fn new(peer: SocketAddr, local: SocketAddr, tls: Option<TlsFacts>, trusted: &TrustedProxies) -> Self {
        // A dual-stack listener reports IPv4 peers as `::ffff:a.b.c.d`.
        let [peer, local] = [peer, local].map(|end| SocketAddr::new(end.ip().to_canonical(), end.port()));
        Self {
            peer,
            local,
            tls,
            peer_is_trusted: trusted.contains(peer.ip()),
            client: peer.ip(),
            https: tls.is_some(),
            server_port: local.port(),
            time: SystemTime::UNIX_EPOCH,
        }
    }

    /// The facts of one request on this connection.
    #[inline]
    pub fn of_request(&self, headers: &Headers, trusted: &TrustedProxies, time: SystemTime) -> Self {
        let mut arrival = Self { time, ..*self };
        if self.peer_is_trusted {
            arrival.believe(headers, trusted);
        }
        arrival
    }

    fn believe(&mut self, headers: &Headers, trusted: &TrustedProxies) {
        // A balancer that sets the dashed name may let a client's underscored one through.
        let claims = |role| {
            headers.with_role(role).filter(|field| !field.name.contains(&b'_')).flat_map(|field| members(field.value))
        };
        // Each proxy appends its peer, so only the entries up to the first stranger are vouched for.
        for address in claims(Role::ForwardedFor).rev().map_while(parse_address) {
            self.client = address;
            if !trusted.contains(address) {
                break;
            }
        }
        if let Some(scheme) = claims(Role::ForwardedProto).next_back() {
            self.https = scheme.eq_ignore_ascii_case(b"https") || scheme.eq_ignore_ascii_case(b"wss");
        }
        let stated = headers.all(b"x-forwarded-port").flat_map(members).last().and_then(parse_digits);
        self.server_port = stated
            .and_then(|port| u16::try_from(port).ok())
            .or_else(|| Authority::parse(headers.with_role(Role::Host).next()?.value)?.port)
            .unwrap_or(default_port(self.https));
    }
}

/// `10.0.0.0/8`, or one address.
pub fn parse_network(text: &str) -> Option<IpNet> {
    text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from))
}

/// An address as balancers write it: alone, or with a port.
pub fn parse_address(text: &[u8]) -> Option<IpAddr> {
    let text = std::str::from_utf8(text).ok()?;
    let address = text.parse().or_else(|_| text.parse::<SocketAddr>().map(|socket| socket.ip()));
    address.ok().map(|address: IpAddr| address.to_canonical())
}

/// Appends an address in its usual text form.
pub fn push_address(out: &mut Vec<u8>, address: IpAddr) {
    match address {
        IpAddr::V4(address) => {
            for octet in address.octets() {
                if octet >= 100 {
                    out.push(b'0' + octet / 100);
                }
                if octet >= 10 {
                    out.push(b'0' + octet / 10 % 10);
                }
                out.extend([b'0' + octet % 10, b'.']);
            }
            out.pop();
        }
        IpAddr::V6(address) => write!(out, "{address}").expect("writing to a Vec cannot fail"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn arrival(peer: &str, fields: &[(&str, &str)]) -> (String, bool, u16) {
        let trusted = TrustedProxies(vec!["10.0.0.0/8".parse().unwrap()]);
        let mut headers = Headers::default();
        fields.iter().for_each(|(name, value)| headers.append_received(name.as_bytes(), value.as_bytes()));
        let connection = Arrival::new(peer.parse().unwrap(), "10.0.0.1:8080".parse().unwrap(), None, &trusted);
        let arrival = connection.of_request(&headers, &trusted, SystemTime::UNIX_EPOCH);
        let mut client = Vec::new();
        push_address(&mut client, arrival.client);
        (String::from_utf8(client).unwrap(), arrival.https, arrival.server_port)
    }

    const CLAIMS: &[(&str, &str)] =
        &[("X-Forwarded-For", "192.0.2.9, 198.51.100.7:4711, 10.2.2.2"), ("X-Forwarded-Proto", "https")];

    #[test]
    fn a_stranger_is_not_believed() {
        assert_eq!(arrival("203.0.113.5:1", CLAIMS), ("203.0.113.5".into(), false, 8080));
    }

    #[test]
    fn a_trusted_proxy_vouches_for_the_last_stranger_only() {
        assert_eq!(arrival("[::ffff:10.1.1.1]:1", CLAIMS), ("198.51.100.7".into(), true, 443));
    }

    #[test]
    fn the_server_port_is_the_stated_one_or_that_of_host() {
        assert_eq!(arrival("10.1.1.1:1", &[("Host", "a:81")]).2, 81);
        assert_eq!(arrival("10.1.1.1:1", &[("Host", "a:81"), ("X-Forwarded-Port", "82")]).2, 82);
    }
}
