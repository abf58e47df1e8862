//! The `%{NAME}` variables, which reflect what earlier actions did, and `ipmatch`.

use std::net::IpAddr;

use ipnet::IpNet;

use super::driver::{Phase, Run};
use crate::dialect::common::clock::TimePart;
use crate::engine::outline::Facet;
use crate::engine::{Evaluator, Fault, Group, Origin, Part, Scope, Template, Text, Tracer, Variable};
use crate::http::arrival::{parse_network, push_address};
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
    Header(Box<str>),
    ResponseHeader(Box<str>),
    FormField {
        name: Box<str>,
        ignore_case: bool,
    },
    Cookie(Box<str>),
    Env(Box<str>),
    HostShort,
    HostDomain,
    Method,
    Protocol,
    Path,
    PathTranslated,
    QueryString,
    RemoteAddress,
    RemotePort,
    ServerAddress,
    ServerPort,
    AccessPoints,
    /// rerail asks for no client certificate, so these are empty.
    Certificate,
    TimePart(TimePart),
    Time,
}

const NAMED: [(&str, Var); 14] = [
    ("HTTP_HOST_SHORT", Var::HostShort),
    ("HTTP_HOST_DOMAIN", Var::HostDomain),
    ("REQUEST_METHOD", Var::Method),
    ("SERVER_PROTOCOL", Var::Protocol),
    ("PATH", Var::Path),
    ("PATH_TRANSLATED", Var::PathTranslated),
    ("QUERY_STRING", Var::QueryString),
    ("REMOTE_ADDR", Var::RemoteAddress),
    ("REMOTE_HOST", Var::RemoteAddress),
    ("REMOTE_PORT", Var::RemotePort),
    ("SERVER_ADDR", Var::ServerAddress),
    ("SERVER_PORT", Var::ServerPort),
    ("SERVER_ACCESS_POINTS", Var::AccessPoints),
    ("TIME", Var::Time),
];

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
                "HEADER" => Self::Header(name.to_ascii_lowercase().into()),
                "RESPONSE_HEADER" => Self::ResponseHeader(name.into()),
                "FORMFIELD" => Self::FormField { name: name.into(), ignore_case: kind != "FormField" },
                "COOKIE" => Self::Cookie(name.into()),
                "ENV" => Self::Env(name.into()),
                _ => return None,
            });
        }
        let name = written.to_ascii_uppercase();
        if HEADERS.contains(&name.as_str()) {
            return Some(Self::Header(name["HTTP_".len()..].replace('_', "-").to_ascii_lowercase().into()));
        }
        let named = NAMED.into_iter().find(|(known, _)| *known == name).map(|(_, variable)| variable);
        named
            .or(TimePart::from_name(&name).map(Self::TimePart))
            .or(name.starts_with("SSL_").then_some(Self::Certificate))
    }

    pub fn names() -> impl Iterator<Item = &'static str> {
        NAMED.into_iter().map(|(name, _)| name).chain(HEADERS)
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
            Self::Method => Facet::Method,
            Self::Header(name) => Facet::header(name.as_bytes()),
            Self::Protocol | Self::ServerPort => Facet::Scheme,
            _ => Facet::Other,
        }
    }

    fn test_is_pure(_: &InNetwork) -> bool {
        true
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
        let (arrival, url) = (&self.request.arrival, &self.state.url);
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
            Var::Header(name) => _ = headers.write_joined(name.as_bytes(), out),
            Var::FormField { name, ignore_case } => write_form_field(url.query(), name, *ignore_case, out),
            Var::Cookie(name) => {
                let found = headers.cookies().find(|(known, _)| *known == name.as_bytes());
                out.extend_from_slice(found.unwrap_or_default().1);
            }
            Var::Env(name) => out.extend_from_slice(self.state.env.get(name.as_bytes()).unwrap_or_default()),
            Var::HostShort => out.extend_from_slice(host_parts().0),
            Var::HostDomain => out.extend_from_slice(host_parts().1),
            Var::Method => out.extend_from_slice(self.request.method()),
            Var::Protocol => out.extend_from_slice(scheme_name(arrival.https).as_bytes()),
            Var::Path => _ = unescape(url.path(), out),
            Var::PathTranslated => write_without_session(&url.normal_path, out),
            Var::QueryString => out.extend_from_slice(url.query()),
            Var::RemoteAddress => push_address(out, arrival.client),
            Var::RemotePort => push_number(out, arrival.peer.port()),
            Var::ServerAddress => push_address(out, arrival.local.ip()),
            Var::ServerPort => push_number(out, arrival.server_port),
            Var::AccessPoints if self.file.access_points.is_empty() => {
                out.extend_from_slice(scheme_name(arrival.tls.is_some()).as_bytes());
                out.push(b':');
                push_number(out, arrival.local.port());
            }
            Var::AccessPoints => out.extend_from_slice(self.file.access_points.as_bytes()),
            Var::ResponseHeader(_) | Var::Certificate => {}
            Var::TimePart(part) => part.write_padded(self.file.clock.at(arrival.time), out),
            Var::Time => self.file.clock.write_stamp(arrival.time, out),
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
            InNetwork::Computed(operand) => evaluator.with_captures(|evaluator, spare| {
                evaluator.expand(operand, self, &mut spare.subject)?;
                Ok(std::str::from_utf8(spare.subject.bytes()).ok().and_then(parse_network))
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
