//! The `%{NAME}` variables, which reflect what earlier actions did, and `ipmatch`.

use std::net::IpAddr;

use ipnet::IpNet;

use super::driver::{Phase, Run};
use crate::dialect::common::facts::Fact;
use crate::engine::index::Literal;
use crate::engine::outline::Facet;
use crate::engine::sieve::{Subjects, Way};
use crate::engine::{Evaluator, Fault, Group, Origin, Part, Scope, Template, Text, Tracer, Variable};
use crate::http::arrival::parse_network;
use crate::http::escape::{unescape, unescape_form};
use crate::http::url::{Authority, query_pairs, scheme_name};
use crate::http::{Headers, push_number, split_once};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Var {
    /// What URL patterns see, and what those of the `Raw` operations see.
    NormalPath,
    RawPath,
    /// Another variable; in its shortest form if it is an integer.
    Number(Box<Var>),
    Fact(Fact),
    ResponseHeader(Box<str>),
    FormField {
        name: Box<str>,
        ignore_case: bool,
    },
    Env(Box<str>),
    HostShort,
    HostDomain,
    Path,
    PathTranslated,
    QueryString,
    AccessPoints,
    /// rerail asks for no client certificate, so these are empty.
    Certificate,
}

const NAMED: [(&str, Var); 7] = [
    ("HTTP_HOST_SHORT", Var::HostShort),
    ("HTTP_HOST_DOMAIN", Var::HostDomain),
    ("SERVER_PROTOCOL", Var::Fact(Fact::Scheme)),
    ("PATH", Var::Path),
    ("PATH_TRANSLATED", Var::PathTranslated),
    ("QUERY_STRING", Var::QueryString),
    ("SERVER_ACCESS_POINTS", Var::AccessPoints),
];

/// The names that mean here what they do elsewhere, as do those of the time's parts.
const FACTS: [&str; 7] =
    ["REQUEST_METHOD", "REMOTE_ADDR", "REMOTE_HOST", "REMOTE_PORT", "SERVER_ADDR", "SERVER_PORT", "TIME"];

const HEADERS: [&str; 12] = [
    "HTTP_HOST",
    "HTTP_USER_AGENT",
    "HTTP_REFERER",
    "HTTP_COOKIE",
    "HTTP_FORWARDED",
    "HTTP_VIA",
    "HTTP_CONTENT_LENGTH",
    "HTTP_CONTENT_TYPE",
    "HTTP_ACCEPT",
    "HTTP_ACCEPT_CHARSET",
    "HTTP_ACCEPT_ENCODING",
    "HTTP_ACCEPT_LANGUAGE",
];

impl Var {
    pub fn from_name(written: &str) -> Option<Self> {
        if let Some((kind, name)) = written.split_once(':') {
            return Some(match kind.to_ascii_uppercase().as_str() {
                "HEADER" => Self::header(name),
                "RESPONSE_HEADER" => Self::ResponseHeader(name.into()),
                "FORMFIELD" => Self::FormField { name: name.into(), ignore_case: kind != "FormField" },
                "COOKIE" => Self::Fact(Fact::Cookie(name.as_bytes().into())),
                "ENV" => Self::Env(name.into()),
                _ => return None,
            });
        }
        let name = written.to_ascii_uppercase();
        if HEADERS.contains(&name.as_str()) {
            return Some(Self::header(&name["HTTP_".len()..].replace('_', "-")));
        }
        if FACTS.contains(&name.as_str()) || name.starts_with("TIME_") {
            return Fact::from_name(&name).map(Self::Fact);
        }
        if name.starts_with("SSL_") {
            return Some(Self::Certificate);
        }
        NAMED.into_iter().find(|(known, _)| *known == name).map(|(_, variable)| variable)
    }

    /// In lower case, so that the index takes all spellings for one subject.
    fn header(name: &str) -> Self {
        Self::Fact(Fact::Header(name.to_ascii_lowercase().into_bytes().into()))
    }

    pub fn names() -> impl Iterator<Item = &'static str> {
        NAMED.into_iter().map(|(name, _)| name).chain(FACTS).chain(HEADERS)
    }
}

pub fn integer(text: &[u8]) -> Option<i128> {
    std::str::from_utf8(text).ok()?.parse().ok()
}

#[derive(Debug)]
pub enum InNetwork {
    Constant(IpNet),
    Computed(Template<Var>),
}

impl Variable for Var {
    type MapName = std::convert::Infallible;
    type Test = InNetwork;

    fn is_pure(&self) -> bool {
        true
    }

    fn facet(&self) -> Facet {
        match self {
            Self::NormalPath | Self::RawPath | Self::Path => Facet::Path,
            Self::QueryString => Facet::Query,
            Self::Fact(fact) => fact.facet(),
            _ => Facet::Other,
        }
    }

    fn test_is_pure(_: &InNetwork) -> bool {
        true
    }

    fn ways_of_test(test: &InNetwork, input: &Template<Self>, passes: bool, subjects: &mut Subjects<Self>) -> Vec<Way> {
        // A header may spell an address in other ways.
        let is_usual_form = matches!(input.parts(), [Part::Variable(Self::Fact(Fact::ClientAddress))]);
        let prefix = match test {
            InNetwork::Constant(IpNet::V4(network)) if passes && is_usual_form => {
                Literal::of_addresses(network.network(), network.broadcast())
            }
            _ => None,
        };
        prefix.map_or_else(Vec::new, |prefix| subjects.ways(input, &[vec![prefix]]))
    }
}

/// The first query parameter of that name, decoded.
fn write_form_field(query: &[u8], name: &str, ignore_case: bool, out: &mut Vec<u8>) {
    let start = out.len();
    for (key, value) in query_pairs(query) {
        unescape_form(key, out);
        let key = &out[start..];
        let is_wanted = if ignore_case { key.eq_ignore_ascii_case(name.as_bytes()) } else { key == name.as_bytes() };
        out.truncate(start);
        if is_wanted {
            unescape_form(value, out);
            return;
        }
    }
}

/// Appends `path` less the `(session)` that ends its first segment. Base64 may hold a slash.
fn write_without_session(path: &[u8], out: &mut Vec<u8>) {
    let parts = split_once(path, b'(').and_then(|(before, rest)| Some((before, split_once(rest, b')')?.1)));
    match parts {
        Some((before, after @ ([] | [b'/', ..]))) if memchr::memrchr(b'/', before) == Some(0) => {
            out.extend_from_slice(if before == b"/" && !after.is_empty() { b"" } else { before });
            out.extend_from_slice(after);
        }
        _ => out.extend_from_slice(path),
    }
}

impl Run<'_> {
    fn write_of_request(&self, variable: &Var, headers: &Headers, out: &mut Vec<u8>) {
        let arrival = &self.request.arrival;
        let url = &self.state.url;
        let host_parts = || {
            let host = headers.first(b"Host").and_then(Authority::parse).unwrap_or_default().host;
            split_once(host, b'.').unwrap_or((host, b""))
        };
        match variable {
            Var::NormalPath => out.extend_from_slice(&url.normal_path),
            Var::RawPath => out.extend_from_slice(url.path()),
            Var::Number(inner) => {
                let start = out.len();
                self.write_of_request(inner, headers, out);
                if let Some(number) = integer(&out[start..]) {
                    out.truncate(start);
                    push_number(out, number);
                }
            }
            Var::Fact(fact) => fact.write_bytes(self.request, headers, out),
            Var::FormField { name, ignore_case } => write_form_field(url.query(), name, *ignore_case, out),
            Var::Env(name) => out.extend_from_slice(self.state.env.get(name.as_bytes()).unwrap_or_default()),
            Var::HostShort => out.extend_from_slice(host_parts().0),
            Var::HostDomain => out.extend_from_slice(host_parts().1),
            Var::Path => _ = unescape(url.path(), out),
            Var::PathTranslated => write_without_session(&url.normal_path, out),
            Var::QueryString => out.extend_from_slice(url.query()),
            Var::AccessPoints if self.file.access_points.is_empty() => {
                out.extend_from_slice(scheme_name(arrival.tls.is_some()).as_bytes());
                out.push(b':');
                push_number(out, arrival.local.port());
            }
            Var::AccessPoints => out.extend_from_slice(self.file.access_points.as_bytes()),
            Var::ResponseHeader(_) | Var::Certificate => {}
        }
    }
}

impl Scope for Run<'_> {
    type Var = Var;

    #[inline]
    fn write(&mut self, variable: &Var, out: &mut Text) {
        match (&self.phase, variable) {
            (Phase::Request(decision), _) => {
                let origin = if matches!(variable, Var::QueryString) { Origin::ENCODED } else { Origin::INSERTED };
                self.write_of_request(variable, decision.headers(self.request), out.piece(origin | Origin::CLIENT));
            }
            (Phase::Response { headers, .. }, Var::ResponseHeader(name)) => {
                headers.write_joined(name.as_bytes(), out.piece(Origin::CLIENT));
            }
            _ => self.write_frozen(|it| matches!(it.parts(), [Part::Variable(known)] if known == variable), out),
        }
    }

    fn test<T: Tracer>(&mut self, test: &InNetwork, input: &Text, evaluator: &mut Evaluator<T>) -> Result<bool, Fault> {
        let network = match test {
            InNetwork::Constant(network) => Some(*network),
            InNetwork::Computed(operand) => evaluator.with_captures(|evaluator, buffer| {
                evaluator.expand(operand, self, &mut buffer.subject)?;
                Ok(std::str::from_utf8(buffer.subject.bytes()).ok().and_then(parse_network))
            })?,
        };
        let address = std::str::from_utf8(input.bytes()).ok().and_then(|text| text.parse::<IpAddr>().ok());
        Ok(network.zip(address).is_some_and(|(network, address)| network.contains(&address.to_canonical())))
    }

    /// `%N` reaches out to the enclosing conditions, and is ordinary text if none of them has that group.
    fn missing_group(&mut self, group: Group, out: &mut Text) -> Result<(), Fault> {
        let Group::Condition(number) = group else { return Ok(()) };
        let outer = self.state.outer_groups[..self.depth].iter().rev().find_map(|captures| captures.get(number));
        match (outer, &self.phase) {
            (Some(text), _) => out.push(text, Origin::CLIENT | Origin::CAPTURE),
            (None, Phase::Request(_)) => out.push(&[b'%', b'0' + number as u8], Origin::WRITTEN),
            (None, Phase::Response { .. }) => self.write_frozen(|it| it.parts() == [Part::Group(group)], out),
        }
        Ok(())
    }
}
