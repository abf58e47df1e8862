//! Which upstreams a request may be sent to, and where a name really leads.

use std::str::FromStr;

use super::Fault;
use super::decision::NamedUpstream;
use crate::http::url::{Authority, default_port};

pub(super) const CLIENT_CHOSE: Fault =
    Fault::new(403, "the upstream's host or port came from the request, and no --allow-upstream covers it");

/// `HOST`, `HOST:PORT` or `*.DOMAIN[:PORT]`. A part that is absent matches all.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HostPattern {
    host: String,
    below: bool,
    port: Option<u16>,
}

impl HostPattern {
    fn covers(&self, host: &[u8], port: u16) -> bool {
        let start = if self.below || self.host.is_empty() { host.len().saturating_sub(self.host.len()) } else { 0 };
        host[start..].eq_ignore_ascii_case(self.host.as_bytes()) && self.port.is_none_or(|own| own == port)
    }
}

fn host_and_port(text: &str) -> Option<(String, Option<u16>)> {
    let authority = Authority::parse(text.as_bytes())?;
    Some((text[..authority.host.len()].to_owned(), authority.port))
}

impl FromStr for HostPattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let below = text.starts_with("*.");
        let (host, port) = host_and_port(&text[usize::from(below)..])
            .filter(|(host, _)| !host.is_empty())
            .ok_or("expected HOST, HOST:PORT or *.DOMAIN")?;
        Ok(Self { host, below, port })
    }
}

/// curl's `HOST:PORT:HOST2:PORT2`. An empty HOST2 or PORT2 keeps the original.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ConnectTo {
    from: HostPattern,
    host: String,
    port: Option<u16>,
}

impl FromStr for ConnectTo {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let halves = text.match_indices(':').find_map(|(at, _)| {
            let half = |half: &str| host_and_port(half).filter(|(host, _)| half.len() > host.len());
            half(&text[..at]).zip(half(&text[at + 1..]))
        });
        let (from, (host, port)) = halves.ok_or("expected HOST:PORT:HOST2:PORT2, where any part may be empty")?;
        Ok(Self { from: HostPattern { host: from.0, below: false, port: from.1 }, host, port })
    }
}

#[derive(Clone, Debug, Default)]
pub struct UpstreamPolicy {
    pub allowed: Vec<HostPattern>,
    pub connect_to: Vec<ConnectTo>,
}

impl UpstreamPolicy {
    pub(super) fn check(&self, upstream: NamedUpstream) -> Result<(), Fault> {
        if !upstream.chosen_by_client {
            return Ok(());
        }
        let Authority { host, port } = Authority::parse(upstream.authority).unwrap_or_default();
        let port = port.unwrap_or(default_port(upstream.tls));
        // A --connect-to that matches every host and keeps it would leave the choice with the client.
        let pinned =
            self.diversion(host, port).is_some_and(|entry| !entry.host.is_empty() || !entry.from.host.is_empty());
        if pinned || self.allowed.iter().any(|pattern| pattern.covers(host, port)) { Ok(()) } else { Err(CLIENT_CHOSE) }
    }

    fn diversion(&self, host: &[u8], port: u16) -> Option<&ConnectTo> {
        self.connect_to.iter().find(|entry| entry.from.covers(host, port))
    }

    /// The host and port to connect to for an upstream of this name.
    pub fn route<'a>(&'a self, host: &'a str, port: u16) -> (&'a str, u16) {
        self.diversion(host.as_bytes(), port).map_or((host, port), |entry| {
            (if entry.host.is_empty() { host } else { &entry.host }, entry.port.unwrap_or(port))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn policy(allowed: &[&str], connect_to: &[&str]) -> UpstreamPolicy {
        UpstreamPolicy {
            allowed: allowed.iter().map(|text| text.parse().unwrap()).collect(),
            connect_to: connect_to.iter().map(|text| text.parse().unwrap()).collect(),
        }
    }

    fn permits(policy: &UpstreamPolicy, authority: &str) -> bool {
        policy.check(NamedUpstream { tls: false, authority: authority.as_bytes(), chosen_by_client: true }).is_ok()
    }

    #[test]
    fn a_client_may_choose_only_what_is_covered() {
        let policy = policy(&["a.example:80", "*.b.example"], &["c.example::[::1]:81", ":90::91"]);
        for authority in ["A.example", "x.b.example:8080", "c.example:1"] {
            assert!(permits(&policy, authority), "{authority}");
        }
        for authority in ["a.example:81", "xa.example", "xb.example", "b.example", "d.example:90"] {
            assert!(!permits(&policy, authority), "{authority}");
        }
    }

    #[test]
    fn the_first_matching_diversion_replaces_the_parts_it_names() {
        let policy = policy(&[], &["a:80::8080", "::[::1]:81"]);
        assert_eq!([policy.route("a", 80), policy.route("b", 80)], [("a", 8080), ("[::1]", 81)]);
        assert!("a:80:b".parse::<ConnectTo>().is_err());
    }
}
