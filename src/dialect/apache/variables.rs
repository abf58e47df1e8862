//! Apache's variables, functions and file tests.

use super::driver::{Run, below};
use super::expr::{Expr, Function};
use crate::dialect::common::clock::TimePart;
use crate::engine::files::Kind;
use crate::engine::outline::Facet;
use crate::engine::{Condition, Evaluator, Fault, Map, Origin, Part, Pattern, Scope, Template, Text, Tracer, Variable};
use crate::http::arrival::push_address;
use crate::http::url::{DotRules, resolve_dots, scheme_name};
use crate::http::{Version, assign, push_number};

/// When reading a request header adds it to the response's `Vary`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Vary {
    Never,
    /// If it was sent, its condition holds, and the rule applies.
    IfApplied,
    OnRead,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Var {
    /// What rule patterns are matched against.
    Subject,
    Constant(&'static str),
    Header(Box<[u8]>, Vary),
    HeaderOrEnv(Box<[u8]>),
    ResponseHeader(Box<[u8]>),
    Env(Box<[u8]>),
    /// `(null)` if it is not set.
    EnvOrNull(Box<[u8]>),
    ServerName,
    ServerPort,
    ServerAddress,
    Https,
    Http2,
    Scheme,
    ClientAddress,
    ClientIsIpv6,
    PeerAddress,
    PeerPort,
    TheRequest,
    Method,
    Protocol,
    Uri,
    Query,
    File,
    PathInfo,
    DocumentRoot,
    Status,
    ContentType,
    TlsProtocol,
    TlsCipher,
    TlsKeyBits,
    Time,
    TimePart(TimePart),
    /// When the request arrived, counted from 1970.
    ArrivalMicroseconds,
}

impl Var {
    pub fn header(name: &[u8], vary: Vary) -> Self {
        Self::Header(name.into(), if name.eq_ignore_ascii_case(b"Host") { Vary::Never } else { vary })
    }

    /// From a name in upper case.
    pub fn from_name(name: &str, vary: Vary) -> Option<Self> {
        let header = |name: &str| Self::header(name.as_bytes(), vary);
        Some(match name {
            "HTTP_HOST" => header("Host"),
            "HTTP_USER_AGENT" => header("User-Agent"),
            "HTTP_REFERER" => header("Referer"),
            "HTTP_COOKIE" => header("Cookie"),
            "HTTP_ACCEPT" => header("Accept"),
            "HTTP_FORWARDED" => header("Forwarded"),
            "HTTP_PROXY_CONNECTION" => header("Proxy-Connection"),
            "SERVER_NAME" => Self::ServerName,
            "SERVER_PORT" => Self::ServerPort,
            "SERVER_ADDR" => Self::ServerAddress,
            "SERVER_PROTOCOL" => Self::Protocol,
            "SERVER_SOFTWARE" => Self::Constant("Apache/2.4.72"),
            "HTTPS" => Self::Https,
            "REQUEST_SCHEME" => Self::Scheme,
            "REMOTE_ADDR" | "REMOTE_HOST" => Self::ClientAddress,
            "REMOTE_PORT" => Self::PeerPort,
            "CONN_REMOTE_ADDR" => Self::PeerAddress,
            "IPV6" => Self::ClientIsIpv6,
            "THE_REQUEST" => Self::TheRequest,
            "REQUEST_METHOD" => Self::Method,
            "REQUEST_URI" => Self::Uri,
            "QUERY_STRING" => Self::Query,
            "REQUEST_FILENAME" | "SCRIPT_FILENAME" => Self::File,
            "PATH_INFO" => Self::PathInfo,
            "DOCUMENT_ROOT" | "CONTEXT_DOCUMENT_ROOT" => Self::DocumentRoot,
            "IS_SUBREQ" => Self::Constant("false"),
            "TIME" => Self::Time,
            "REMOTE_USER" | "REMOTE_IDENT" | "AUTH_TYPE" | "CONTEXT_PREFIX" | "SERVER_ADMIN" | "SCRIPT_USER"
            | "SCRIPT_GROUP" | "API_VERSION" => Self::Constant(""),
            _ => Self::TimePart(TimePart::from_name(name)?),
        })
    }

    /// One of mod_ssl's, from a name in upper case. Those about certificates are empty.
    pub fn of_tls(name: &str) -> Self {
        match name {
            "SSL_PROTOCOL" => Self::TlsProtocol,
            "SSL_CIPHER" => Self::TlsCipher,
            "SSL_CIPHER_USEKEYSIZE" | "SSL_CIPHER_ALGKEYSIZE" => Self::TlsKeyBits,
            _ => Self::from_name(name, Vary::Never).unwrap_or(Self::Constant("")),
        }
    }

    /// Whether a client could make it name a host of its choice.
    pub fn is_from_client(&self) -> bool {
        use Var::*;
        matches!(self, Header(..) | ServerName | ServerPort | ClientAddress | TheRequest | Method | Query)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum MapName {
    Declared(Box<[u8]>),
    Function(Function),
}

#[derive(Clone, Copy, Debug)]
pub enum FileTest {
    Exists,
    File,
    Folder,
    FileWithContent,
    Executable,
    Link,
}

#[derive(Debug)]
pub enum OwnTest {
    File(FileTest),
    /// If it is true and not negated, its groups become the condition groups.
    Expression {
        expr: Expr,
        keeps_groups: bool,
    },
    /// The last header whose name matches `name` has a value that matches `value`.
    SomeHeader {
        name: Pattern,
        value: Pattern,
    },
}

impl Variable for Var {
    type MapName = MapName;
    type Test = OwnTest;

    fn is_pure(&self) -> bool {
        !matches!(self, Self::Header(_, Vary::OnRead))
    }

    fn facet(&self) -> Facet {
        match self {
            Self::Subject | Self::Uri => Facet::Path,
            Self::TheRequest => Facet::RequestLine,
            Self::Query => Facet::Query,
            Self::ServerName => Facet::Host,
            Self::Method => Facet::Method,
            Self::Header(name, _) | Self::HeaderOrEnv(name) => Facet::header(name),
            Self::Https | Self::Scheme | Self::ServerPort => Facet::Scheme,
            _ => Facet::Other,
        }
    }

    fn test_is_pure(test: &OwnTest) -> bool {
        !matches!(test, OwnTest::Expression { .. })
    }
}

fn on_or_off(is_on: bool) -> &'static [u8] {
    if is_on { b"on" } else { b"off" }
}

pub fn add_to_list(list: &mut Vec<u8>, name: &[u8]) {
    if !crate::http::headers::members(list).any(|listed| listed.eq_ignore_ascii_case(name)) {
        list.extend_from_slice(name);
        list.push(b',');
    }
}

impl Run<'_> {
    fn write_subject(&self, out: &mut Text) {
        let (file, info) = (&self.state.file, &self.state.info);
        let Some(prefix) = self.prefix else { return out.push_range(file, 0..file.len(), Origin::WRITTEN) };
        // The prefix's final `/` may be the first byte of the path info.
        let (in_file, in_info) = prefix.split_at(prefix.len().min(file.len()));
        let is_inside = file.bytes().starts_with(in_file) && info.starts_with(in_info);
        let (from, info_from) = if is_inside { (in_file.len(), in_info.len()) } else { (0, 0) };
        out.push_range(file, from..file.len(), Origin::WRITTEN);
        out.push(&info[info_from..], Origin::CLIENT);
    }

    fn write_header(&mut self, name: &[u8], vary: Vary, out: &mut Text) -> bool {
        if vary == Vary::OnRead {
            add_to_list(&mut self.state.vary, name);
        }
        self.headers().write_joined(name, out.piece(Origin::CLIENT))
    }

    /// Those that describe the request or its connection, and that no rule changes.
    fn write_fact(&self, variable: &Var, out: &mut Vec<u8>) {
        let (request, arrival) = (self.request, &self.request.arrival);
        let mut put = |parts: &[&[u8]]| parts.iter().for_each(|part| out.extend_from_slice(part));
        match variable {
            Var::Constant(text) => put(&[text.as_bytes()]),
            Var::Https => put(&[on_or_off(arrival.https)]),
            Var::Http2 => put(&[on_or_off(request.version == Version::Http2)]),
            Var::Scheme => put(&[scheme_name(self.is_https_scheme()).as_bytes()]),
            Var::ClientIsIpv6 => put(&[on_or_off(arrival.client.is_ipv6())]),
            Var::TheRequest => {
                put(&[request.method(), b" ", request.target_as_sent(), b" ", request.version.name().as_bytes()]);
            }
            Var::Method => put(&[self.method()]),
            Var::Protocol => put(&[request.version.name().as_bytes()]),
            Var::DocumentRoot => put(&[&self.host.root]),
            Var::TlsProtocol => put(&[arrival.tls.map_or("", |tls| tls.protocol).as_bytes()]),
            Var::TlsCipher => put(&[arrival.tls.map_or("", |tls| tls.cipher).as_bytes()]),
            Var::TlsKeyBits => arrival.tls.iter().for_each(|tls| push_number(out, tls.key_bits)),
            Var::ServerAddress => push_address(out, arrival.local.ip()),
            Var::ClientAddress => push_address(out, arrival.client),
            Var::PeerAddress => push_address(out, arrival.peer.ip()),
            Var::PeerPort => push_number(out, arrival.peer.port()),
            Var::Time => self.server.clock.write_stamp(arrival.time, out),
            Var::TimePart(part) => part.write_padded(self.server.clock.at(arrival.time), out),
            Var::ArrivalMicroseconds => {
                push_number(out, arrival.time.duration_since(std::time::UNIX_EPOCH).unwrap_or_default().as_micros());
            }
            _ => {}
        }
    }

    pub fn test_file<T: Tracer>(&mut self, test: FileTest, input: &Text, evaluator: &mut Evaluator<T>) -> bool {
        let path = &mut self.state.spare;
        assign(path, input.bytes());
        if !path.starts_with(b"/") || !resolve_dots(path, DotRules::USUAL) {
            return false;
        }
        // A client may ask about the site's files, and about a folder that a rule names, but not about the whole disk.
        let may_look = below(path, &self.host.root).is_some() || {
            let written = input.pieces().take_while(|(_, origin)| !origin.is(Origin::CLIENT));
            let written = &input.bytes()[..written.map(|(bytes, _)| bytes.len()).sum()];
            let folder = &written[..memchr::memrchr(b'/', written).unwrap_or(0)];
            let is_named = !folder.is_empty() && !written.starts_with(&self.host.root) && below(path, folder).is_some();
            is_named || written.len() == input.len()
        };
        let mut files = evaluator.files();
        may_look
            && match test {
                FileTest::Exists => files.kind(path) != Kind::Missing,
                FileTest::File => files.kind(path) == Kind::File,
                FileTest::Folder => files.kind(path) == Kind::Folder,
                FileTest::FileWithContent => files.kind(path) == Kind::File && !files.details(path).is_empty,
                FileTest::Executable => files.details(path).is_executable,
                FileTest::Link => files.details(path).is_link,
            }
    }

    /// Expands a template, and hands the result to `act`.
    pub fn with_expanded<T: Tracer, R>(
        &mut self,
        template: &Template<Var>,
        evaluator: &mut Evaluator<T>,
        act: impl FnOnce(&mut Self, &Text, &mut Evaluator<T>) -> Result<R, Fault>,
    ) -> Result<R, Fault> {
        evaluator.with_captures(|evaluator, spare| {
            evaluator.expand(template, self, &mut spare.subject)?;
            act(self, &spare.subject, evaluator)
        })
    }
}

impl Scope for Run<'_> {
    type Var = Var;

    #[inline]
    fn write(&mut self, variable: &Var, out: &mut Text) {
        let state = &*self.state;
        match variable {
            Var::Subject => self.write_subject(out),
            Var::Header(name, vary) => _ = self.write_header(name, *vary, out),
            Var::HeaderOrEnv(name) => _ = self.write_header(name, Vary::Never, out) || self.state.env.write(name, out),
            Var::Env(name) => _ = state.env.write(name, out),
            Var::EnvOrNull(name) => {
                if !state.env.write(name, out) {
                    out.push(b"(null)", Origin::INSERTED);
                }
            }
            Var::ResponseHeader(name) => {
                let value = state.response_headers.first(name).or_else(|| state.always.first(name));
                out.push(value.unwrap_or_default(), Origin::INSERTED);
            }
            Var::ContentType => {
                out.push(state.response_headers.first(b"Content-Type").unwrap_or_default(), Origin::INSERTED);
            }
            Var::Status => push_number(out.piece(Origin::INSERTED), state.response_status),
            Var::Uri => out.push(&state.uri, Origin::CLIENT),
            Var::Query => out.push(state.query.get().unwrap_or_default(), Origin::CLIENT),
            Var::File => out.push_range(&state.file, 0..state.file.len(), Origin::INSERTED),
            Var::PathInfo => out.push(&state.info, Origin::CLIENT),
            Var::ServerName => self.write_server_name(out),
            Var::ServerPort => {
                let (port, origin) = self.server_port();
                push_number(out.piece(origin), port);
            }
            Var::PeerAddress | Var::PeerPort => self.write_fact(variable, out.piece(Origin::CLIENT)),
            _ => {
                self.write_fact(
                    variable,
                    out.piece(if variable.is_from_client() { Origin::CLIENT } else { Origin::INSERTED }),
                );
            }
        }
    }

    fn map(&self, name: &MapName) -> Option<&Map> {
        match name {
            MapName::Declared(name) => self.host.maps.get(name).map(|map| &**map),
            MapName::Function(function) => Some(function.as_map()),
        }
    }

    fn test<T: Tracer>(&mut self, test: &OwnTest, input: &Text, evaluator: &mut Evaluator<T>) -> Result<bool, Fault> {
        match test {
            OwnTest::File(test) => Ok(self.test_file(*test, input, evaluator)),
            OwnTest::Expression { expr, keeps_groups } => evaluator.with_captures(|evaluator, earlier| {
                std::mem::swap(evaluator.condition_groups(), earlier);
                let holds = self.holds(expr, evaluator)?;
                if !(holds && *keeps_groups && evaluator.condition_groups().groups.count() > 0) {
                    std::mem::swap(evaluator.condition_groups(), earlier);
                }
                Ok(holds)
            }),
            OwnTest::SomeHeader { name, value } => evaluator.with_captures(|evaluator, trial| {
                for field in self.headers().iter() {
                    if evaluator.is_match(name, field.name)? {
                        self.headers().write_joined(field.name, trial.subject.clear().piece(Origin::CLIENT));
                    }
                }
                let found = evaluator.capture(value, trial)?;
                evaluator.keep_condition_groups(trial, false);
                Ok(found)
            }),
        }
    }

    #[inline]
    fn conditions_begin(&mut self) {
        self.state.pending_vary.clear();
    }

    #[inline]
    fn condition_held(&mut self, condition: &Condition<Var>) {
        condition.input.any(&mut |part| {
            if let Part::Variable(Var::Header(name, Vary::IfApplied)) = part
                && self.headers().first(name).is_some()
            {
                add_to_list(&mut self.state.pending_vary, name);
            }
            false
        });
    }
}
