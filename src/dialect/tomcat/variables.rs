//! Tomcat's variables and file tests. They describe the request as it came, whatever rules have done.

use std::io::Write;
use std::os::unix::ffi::OsStrExt;

use super::driver::Run;
use crate::dialect::common::clock::TimePart;
use crate::engine::files::Kind;
use crate::engine::outline::Facet;
use crate::engine::{Evaluator, Fault, Map, Origin, Scope, Text, Tracer, Variable};
use crate::http::arrival::push_address;
use crate::http::push_number;
use crate::http::url::{DotRules, resolve_dots};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Var {
    /// What rule patterns are matched against, without `H` and with it.
    CurrentUrl,
    CurrentHost,
    Constant(&'static str),
    Header(Box<str>),
    Env(Box<str>),
    Host,
    RemoteAddress,
    RemotePort,
    Method,
    Protocol,
    Https,
    RequestUri,
    QueryString,
    TheRequest,
    RequestPath,
    /// Always empty, though Tomcat's manual says otherwise.
    RequestFilename,
    ScriptFilename,
    DocumentRoot,
    ServerAddress,
    ServerPort,
    TlsProtocol,
    TlsCipher,
    TlsKeyBits,
    TimePart(TimePart),
    Time,
}

impl Var {
    pub fn from_name(name: &str) -> Result<Self, String> {
        Ok(match name.split_once(':') {
            Some(("HTTP", header)) => Self::Header(header.into()),
            Some(("ENV", name)) => Self::Env(name.into()),
            Some(("SSL", "HTTPS")) => Self::Https,
            Some(("SSL", "SSL_PROTOCOL")) => Self::TlsProtocol,
            Some(("SSL", "SSL_CIPHER")) => Self::TlsCipher,
            Some(("SSL", "SSL_CIPHER_USEKEYSIZE" | "SSL_CIPHER_ALGKEYSIZE")) => Self::TlsKeyBits,
            Some(("SSL", _)) => Self::Constant(""),
            Some((prefix, _)) => return Err(format!("`{prefix}:` is none of `HTTP:`, `ENV:` and `SSL:`")),
            None => match name {
                "HTTP_USER_AGENT"
                | "HTTP_REFERER"
                | "HTTP_COOKIE"
                | "HTTP_FORWARDED"
                | "HTTP_PROXY_CONNECTION"
                | "HTTP_ACCEPT" => Self::Header(name["HTTP_".len()..].replace('_', "-").into()),
                "HTTP_HOST" | "SERVER_NAME" => Self::Host,
                "REMOTE_ADDR" | "REMOTE_HOST" => Self::RemoteAddress,
                "REMOTE_PORT" => Self::RemotePort,
                "REQUEST_METHOD" => Self::Method,
                "SERVER_PROTOCOL" => Self::Protocol,
                "SERVER_SOFTWARE" => Self::Constant("tomcat"),
                "HTTPS" => Self::Https,
                "REQUEST_URI" => Self::RequestUri,
                "QUERY_STRING" => Self::QueryString,
                "THE_REQUEST" => Self::TheRequest,
                "REQUEST_PATH" | "SERVLET_PATH" => Self::RequestPath,
                "REQUEST_FILENAME" => Self::RequestFilename,
                "SCRIPT_FILENAME" => Self::ScriptFilename,
                "DOCUMENT_ROOT" => Self::DocumentRoot,
                "SERVER_ADDR" => Self::ServerAddress,
                "SERVER_PORT" => Self::ServerPort,
                "TIME" => Self::Time,
                _ => TimePart::from_name(name).map_or(Self::Constant(""), Self::TimePart),
            },
        })
    }
}

#[derive(Clone, Copy, Debug)]
pub enum FileTest {
    File,
    Folder,
    FileWithContent,
}

impl FileTest {
    pub fn from_operator(operator: &str) -> Option<Self> {
        match operator {
            "-f" => Some(Self::File),
            "-d" => Some(Self::Folder),
            "-s" => Some(Self::FileWithContent),
            _ => None,
        }
    }
}

impl Variable for Var {
    type MapName = usize;
    type Test = FileTest;

    fn is_pure(&self) -> bool {
        true
    }

    fn facet(&self) -> Facet {
        match self {
            Self::CurrentUrl | Self::RequestUri | Self::RequestPath => Facet::Path,
            Self::TheRequest => Facet::RequestLine,
            Self::QueryString => Facet::Query,
            Self::CurrentHost | Self::Host => Facet::Host,
            Self::Method => Facet::Method,
            Self::Header(name) => Facet::header(name.as_bytes()),
            Self::Https | Self::ServerPort => Facet::Scheme,
            _ => Facet::Other,
        }
    }

    fn test_is_pure(_: &FileTest) -> bool {
        true
    }
}

impl Run<'_> {
    fn root(&self) -> &[u8] {
        self.valve.document_root.as_ref().map_or(b"", |root| root.as_os_str().as_bytes())
    }
}

impl Scope for Run<'_> {
    type Var = Var;

    #[inline]
    fn write(&mut self, variable: &Var, out: &mut Text) {
        if let Var::Env(name) = variable {
            self.state.env.write(name.as_bytes(), out);
            return;
        }
        let (request, arrival, out) = (self.request, &self.request.arrival, out.piece(Origin::CLIENT));
        let mut put = |parts: &[&[u8]]| parts.iter().for_each(|part| out.extend_from_slice(part));
        match variable {
            Var::CurrentUrl => put(&[&self.state.url]),
            Var::CurrentHost => put(&[self.host()]),
            Var::Constant(text) => put(&[text.as_bytes()]),
            Var::Header(name) => put(&[request.headers.first(name.as_bytes()).unwrap_or_default()]),
            Var::Env(_) | Var::RequestFilename => {}
            Var::Host => put(&[request.authority().host]),
            Var::RemoteAddress => push_address(out, arrival.client),
            Var::RemotePort => push_number(out, arrival.peer.port()),
            Var::Method => put(&[request.method()]),
            Var::Protocol => put(&[request.version.name().as_bytes()]),
            Var::Https => put(&[if arrival.https { b"on" } else { b"off" }]),
            Var::RequestUri => put(&[request.path()]),
            Var::QueryString => put(&[request.query().unwrap_or_default()]),
            Var::TheRequest => put(&[request.method(), b" ", request.path(), b" ", request.version.name().as_bytes()]),
            Var::RequestPath => put(&[&self.state.path]),
            Var::ScriptFilename => put(&[self.root(), &self.state.path]),
            Var::DocumentRoot => put(&[self.root(), b"/"]),
            Var::ServerAddress => push_address(out, arrival.local.ip()),
            Var::ServerPort => push_number(out, arrival.server_port),
            Var::TlsProtocol => put(&[arrival.tls.map_or("", |tls| tls.protocol).as_bytes()]),
            Var::TlsCipher => put(&[arrival.tls.map_or("", |tls| tls.cipher).as_bytes()]),
            Var::TlsKeyBits => arrival.tls.iter().for_each(|tls| push_number(out, tls.key_bits)),
            Var::TimePart(part) => {
                // Java's calendar counts months from 0 and weekdays from 1.
                let shift = i16::from(*part == TimePart::Weekday) - i16::from(*part == TimePart::Month);
                push_number(out, part.of(self.valve.clock.at(arrival.time)) + shift);
            }
            Var::Time => _ = write!(out, "{}", httpdate::HttpDate::from(arrival.time)),
        }
    }

    fn map(&self, &number: &usize) -> Option<&Map> {
        self.valve.maps.get(number)
    }

    fn test<T: Tracer>(&mut self, test: &FileTest, input: &Text, evaluator: &mut Evaluator<T>) -> Result<bool, Fault> {
        let (Some(root), path) = (&self.valve.document_root, &mut self.state.spare) else { return Ok(false) };
        crate::http::assign(path, input.bytes());
        if !path.starts_with(b"/") || !resolve_dots(path, DotRules::USUAL) {
            return Ok(false);
        }
        path.splice(..0, root.as_os_str().as_bytes().iter().copied());
        let mut files = evaluator.files();
        Ok(match test {
            FileTest::File => files.kind(path) == Kind::File,
            FileTest::Folder => files.kind(path) == Kind::Folder,
            FileTest::FileWithContent => files.kind(path) == Kind::File && !files.details(path).is_empty,
        })
    }
}
