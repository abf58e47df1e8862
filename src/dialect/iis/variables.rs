//! Server variables and file tests.

use super::driver::{Run, State};
use super::functions::{FUNCTIONS, folded};
use super::url;
use crate::engine::files::Kind;
use crate::engine::outline::Facet;
use crate::engine::{Evaluator, Fault, Group, Map, Origin, Scope, Text, Tracer, Variable};
use crate::http::arrival::push_address;
use crate::http::url::scheme_name;
use crate::http::{Headers, assign, push_number, strip_prefix_ignoring_case};

pub const NO_SUCH_CAPTURE: Fault = Fault::new(500, "a back-reference names a capture that does not exist");

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Var {
    /// What an inbound pattern is matched against.
    Input,
    /// What an outbound pattern is matched against.
    Value,
    /// `httpRedirect`'s `$S`, `$V`, `$Q` and `$P`.
    Rest,
    WholePath,
    MarkedQuery,
    BareQuery,
    MapDefault(Box<[u8]>),
    Named(Box<Named>),
}

/// A server variable. A rule may set any of them, and that value then hides its source.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Named {
    /// Folded, with `_` for `-`.
    pub key: Box<[u8]>,
    pub source: Source,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Source {
    /// One of the rules' own.
    Nowhere,
    Constant(&'static str),
    Path,
    Query,
    RequestUri,
    RawUrl,
    /// `UNENCODED_URL` in a Rewrite rule, where its escapes may be escaped again.
    RawUrlToRewrite,
    OriginalUrl,
    CacheUrl,
    Filename,
    DocumentRoot,
    ApplicationPath,
    Host,
    ServerName,
    ServerPort,
    Https,
    PortIsSecure,
    Method,
    Protocol,
    RemoteAddress,
    RemotePort,
    LocalAddress,
    /// `HTTP_*`. Reading it adds the header to `Vary`.
    Header(Box<str>),
    BodyHeader(&'static str),
    ResponseStatus,
    ResponseHeader(Box<str>),
}

impl Named {
    pub fn new(name: &str) -> Self {
        let canonical = name.to_ascii_uppercase().replace('-', "_");
        let source = match canonical.as_str() {
            "URL" | "PATH_INFO" | "SCRIPT_NAME" | "URL_PATH_INFO" => Source::Path,
            "QUERY_STRING" => Source::Query,
            "REQUEST_URI" => Source::RequestUri,
            "UNENCODED_URL" | "HTTP_URL" => Source::RawUrl,
            "HTTP_X_ORIGINAL_URL" => Source::OriginalUrl,
            "CACHE_URL" => Source::CacheUrl,
            "REQUEST_FILENAME" | "SCRIPT_FILENAME" | "PATH_TRANSLATED" | "SCRIPT_TRANSLATED" => Source::Filename,
            "DOCUMENT_ROOT" => Source::DocumentRoot,
            "APPL_PHYSICAL_PATH" => Source::ApplicationPath,
            "HTTP_HOST" => Source::Host,
            "SERVER_NAME" => Source::ServerName,
            "SERVER_PORT" => Source::ServerPort,
            "HTTPS" => Source::Https,
            "SERVER_PORT_SECURE" => Source::PortIsSecure,
            "REQUEST_METHOD" | "HTTP_METHOD" => Source::Method,
            "SERVER_PROTOCOL" | "HTTP_VERSION" => Source::Protocol,
            "CONTENT_TYPE" => Source::BodyHeader("Content-Type"),
            "CONTENT_LENGTH" => Source::BodyHeader("Content-Length"),
            "REMOTE_ADDR" | "REMOTE_HOST" => Source::RemoteAddress,
            "REMOTE_PORT" => Source::RemotePort,
            "LOCAL_ADDR" => Source::LocalAddress,
            "APP_POOL_ID" => Source::Constant("DefaultAppPool"),
            "APPL_MD_PATH" => Source::Constant("/LM/W3SVC/1/ROOT"),
            "GATEWAY_INTERFACE" => Source::Constant("CGI/1.1"),
            "SERVER_SOFTWARE" => Source::Constant("rerail"),
            "SSI_EXEC_DISABLED" => Source::Constant(""),
            "RESPONSE_STATUS" => Source::ResponseStatus,
            _ => match canonical.split_once('_') {
                Some(("HTTP", rest)) => Source::Header(header_name(&name[name.len() - rest.len()..])),
                Some(("RESPONSE", rest)) => Source::ResponseHeader(header_name(&name[name.len() - rest.len()..])),
                _ => Source::Nowhere,
            },
        };
        Self { key: folded(&canonical).into(), source }
    }

    pub fn name(&self) -> String {
        String::from_utf8_lossy(&self.key).to_uppercase()
    }

    /// Whether its value is constant or comes from the URL. What describes the response does not count against that.
    pub fn is_cache_safe(&self) -> bool {
        use Source::*;
        let is_url = matches!(self.source, Path | Query | RequestUri | RawUrl | RawUrlToRewrite | CacheUrl | Host);
        let is_on_disk = matches!(self.source, Filename | DocumentRoot | ApplicationPath);
        is_url || is_on_disk || matches!(self.source, Constant(_) | ResponseStatus | ResponseHeader(_))
    }

    /// The request header that setting it sets.
    pub fn request_header(&self) -> Option<&str> {
        match &self.source {
            Source::Header(name) => Some(name),
            Source::Host => Some("Host"),
            Source::OriginalUrl => Some("X-Original-URL"),
            _ => None,
        }
    }
}

/// `X_FRAME_OPTIONS` gives `X-Frame-Options`. A name in mixed case keeps its letters.
fn header_name(words: &str) -> Box<str> {
    let is_shouted = !words.bytes().any(|byte| byte.is_ascii_lowercase());
    let mut name = words.replace('_', "-").into_bytes();
    for word in name.split_mut(|&byte| byte == b'-').filter(|word| is_shouted && !word.is_empty()) {
        word[1..].make_ascii_lowercase();
    }
    String::from_utf8_lossy(&name).into()
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum MapName {
    /// A place in `FUNCTIONS`.
    Function(usize),
    /// Folded. It is looked up for each request, since a deeper level may have replaced the map.
    Map(Box<[u8]>),
}

impl Variable for Var {
    type MapName = MapName;
    /// What the input must name.
    type Test = Kind;

    fn is_pure(&self) -> bool {
        !matches!(self, Self::Named(named) if matches!(named.source, Source::Header(_)))
    }

    fn facet(&self) -> Facet {
        match self {
            Self::Input => Facet::Path,
            Self::Rest => Facet::PathTail,
            Self::Named(named) => match &named.source {
                Source::Path => Facet::Path,
                Source::RequestUri | Source::RawUrl | Source::RawUrlToRewrite => Facet::Target,
                Source::Query => Facet::Query,
                Source::Host | Source::ServerName => Facet::Host,
                Source::Method => Facet::Method,
                Source::Header(name) => Facet::header(name.as_bytes()),
                Source::Https | Source::PortIsSecure | Source::ServerPort => Facet::Scheme,
                _ => Facet::Other,
            },
            _ => Facet::Other,
        }
    }

    fn test_is_pure(_: &Kind) -> bool {
        true
    }
}

impl Run<'_> {
    pub fn write_named(&mut self, variable: &Named, out: &mut Text) {
        if self.state.variables.write(&variable.key, out) {
            return;
        }
        let as_sent = Origin::CLIENT | Origin::ENCODED;
        let (request, arrival, root) = (self.request, &self.request.arrival, &self.server.document_root);
        let State { path, query, .. } = &*self.state;
        match &variable.source {
            Source::Nowhere => {}
            Source::Constant(text) => out.push(text.as_bytes(), Origin::INSERTED),
            Source::Path => out.push(path, Origin::CLIENT),
            Source::Query => out.push(query, as_sent),
            Source::RequestUri => {
                out.push(path, Origin::CLIENT);
                self.write(&Var::MarkedQuery, out);
            }
            Source::RawUrlToRewrite if !self.keeps_raw_escapes => {
                out.push(request.path(), Origin::CLIENT);
                request.query().iter().flat_map(|query| [b"?", *query]).for_each(|part| out.push(part, as_sent));
            }
            Source::RawUrl | Source::RawUrlToRewrite => request.write_target(out.piece(as_sent)),
            Source::OriginalUrl => out.push(&self.state.original_url, as_sent),
            Source::CacheUrl => {
                // Not the client's text, so that the usual `{C:1}://backend/` names an upstream of the operator's.
                out.push(scheme_name(arrival.https).as_bytes(), Origin::INSERTED);
                out.push(b"://", Origin::INSERTED);
                let out = out.piece(as_sent);
                out.extend_from_slice(request.authority().host);
                out.push(b':');
                push_number(out, arrival.server_port);
                request.write_target(out);
            }
            Source::Filename => {
                out.push(root, Origin::INSERTED);
                out.piece(Origin::CLIENT).extend(path.iter().map(|&byte| if byte == b'/' { b'\\' } else { byte }));
            }
            Source::DocumentRoot => out.push(root, Origin::INSERTED),
            Source::ApplicationPath => [&root[..], b"\\"].iter().for_each(|part| out.push(part, Origin::INSERTED)),
            Source::Host => out.push(request.host(), as_sent),
            Source::ServerName => out.push(request.authority().host, as_sent),
            Source::ServerPort => push_number(out.piece(as_sent), arrival.server_port),
            Source::Https => out.push(if arrival.https { b"on" } else { b"off" }, Origin::INSERTED),
            Source::PortIsSecure => out.push(if arrival.https { b"1" } else { b"0" }, Origin::INSERTED),
            Source::Method => out.push(request.method(), as_sent),
            Source::Protocol => out.push(request.version.name().as_bytes(), as_sent),
            Source::RemoteAddress => push_address(out.piece(as_sent), arrival.client),
            Source::RemotePort => push_number(out.piece(as_sent), arrival.peer.port()),
            Source::LocalAddress => push_address(out.piece(Origin::INSERTED), arrival.local.ip()),
            Source::Header(name) => {
                self.state.vary.note(name.as_bytes());
                request.headers.write_joined(name.as_bytes(), out.piece(as_sent));
            }
            Source::BodyHeader(name) => _ = request.headers.write_joined(name.as_bytes(), out.piece(as_sent)),
            Source::ResponseStatus => self.response.iter().for_each(|it| push_number(out.piece(as_sent), it.status)),
            Source::ResponseHeader(name) if self.edited_header.is_some_and(|it| it.eq_ignore_ascii_case(name)) => {
                out.push(&self.state.value, as_sent);
            }
            Source::ResponseHeader(name) => {
                self.response_headers().write_joined(name.as_bytes(), out.piece(as_sent));
            }
        }
    }

    fn response_headers(&self) -> &Headers {
        self.response.as_ref().map_or(&self.state.response_headers, |response| &response.headers)
    }
}

impl Scope for Run<'_> {
    type Var = Var;

    #[inline]
    fn write(&mut self, variable: &Var, out: &mut Text) {
        let (State { path, query, value, .. }, as_sent) = (&*self.state, Origin::CLIENT | Origin::ENCODED);
        match variable {
            Var::Input => out.push(url::below(path, self.depth).get(1..).unwrap_or_default(), Origin::CLIENT),
            Var::Value => out.push(value, as_sent),
            Var::Rest => out.push(url::below(path, self.depth), Origin::CLIENT),
            Var::WholePath => out.push(path, Origin::CLIENT),
            Var::MarkedQuery if query.is_empty() => {}
            Var::MarkedQuery => [&b"?"[..], query].iter().for_each(|part| out.push(part, as_sent)),
            Var::BareQuery => out.push(query, as_sent),
            Var::MapDefault(name) => {
                out.push(self.level.maps.get(name).map_or("", |map| &map.value.default).as_bytes(), Origin::INSERTED);
            }
            Var::Named(named) => self.write_named(named, out),
        }
    }

    fn map(&self, name: &MapName) -> Option<&Map> {
        match name {
            &MapName::Function(place) => Some(&FUNCTIONS[place].1),
            MapName::Map(name) => self.level.maps.get(name).map(|map| &map.value.entries),
        }
    }

    fn test<T: Tracer>(&mut self, wanted: &Kind, input: &Text, evaluator: &mut Evaluator<T>) -> Result<bool, Fault> {
        let (root, State { spare: path, target: on_disk, .. }) = (&self.server.document_root, &mut *self.state);
        if root.is_empty() || !matches!(input.bytes(), [b'/' | b'\\', ..]) {
            return Ok(false);
        }
        assign(path, input.bytes());
        url::normalise(path);
        let Some(inside @ ([] | [b'/', ..])) = strip_prefix_ignoring_case(path, root) else { return Ok(false) };
        let (mut files, mut kind) = (evaluator.files(), Kind::Folder);
        assign(on_disk, root);
        for name in inside.split(|&byte| byte == b'/').skip(1) {
            if kind != Kind::Folder {
                return Ok(false);
            }
            kind = files.descend_ignoring_case(on_disk, name);
        }
        Ok(kind == *wanted)
    }

    fn missing_group(&mut self, _: Group, _: &mut Text) -> Result<(), Fault> {
        Err(NO_SUCH_CAPTURE)
    }
}
