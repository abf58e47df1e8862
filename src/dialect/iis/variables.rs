//! The names of server variables, and what each stands for. `scope` gives them their values.

use super::functions::folded;
use crate::dialect::common::facts::Fact;
use crate::engine::files::Kind;
use crate::engine::outline::Facet;
use crate::engine::{Fault, Variable};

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
    Fact(Fact),
    Path,
    Query,
    RequestUri,
    RawUrl,
    /// `UNENCODED_URL` in a Rewrite rule, where its escapes may be escaped again.
    RawUrlToRewrite,
    /// `HTTP_URL`, which follows a Rewrite.
    CurrentTarget,
    OriginalUrl,
    CacheUrl,
    Filename,
    DocumentRoot,
    ApplicationPath,
    Host,
    PortIsSecure,
    /// `HTTP_*` and `HEADER_*`. Reading it adds the header to `Vary`.
    Header(Box<str>),
    /// `ALL_HTTP`: every header under its variable's name.
    AllHeaders,
    /// `ALL_RAW`: every header as it was sent.
    RawHeaders,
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
            "UNENCODED_URL" => Source::RawUrl,
            "HTTP_URL" => Source::CurrentTarget,
            "HTTP_X_ORIGINAL_URL" => Source::OriginalUrl,
            "CACHE_URL" => Source::CacheUrl,
            "REQUEST_FILENAME" | "SCRIPT_FILENAME" | "PATH_TRANSLATED" | "SCRIPT_TRANSLATED" => Source::Filename,
            "DOCUMENT_ROOT" => Source::DocumentRoot,
            "APPL_PHYSICAL_PATH" => Source::ApplicationPath,
            "HTTP_HOST" => Source::Host,
            "SERVER_PORT_SECURE" => Source::PortIsSecure,
            "ALL_HTTP" => Source::AllHeaders,
            "ALL_RAW" => Source::RawHeaders,
            "RESPONSE_STATUS" => Source::ResponseStatus,
            _ => match (fact_named(&canonical), canonical.split_once('_')) {
                (Some(fact), _) => Source::Fact(fact),
                (_, Some(("HTTP", _))) => Source::Header(header_name(&name["HTTP_".len()..])),
                (_, Some(("HEADER", _))) => Source::Header(name["HEADER_".len()..].into()),
                (_, Some(("RESPONSE", _))) => Source::ResponseHeader(header_name(&name["RESPONSE_".len()..])),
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
        matches!(
            self.source,
            Source::Path
                | Source::Query
                | Source::RequestUri
                | Source::Host
                | Source::CacheUrl
                | Source::RawUrl
                | Source::RawUrlToRewrite
                | Source::CurrentTarget
                | Source::Filename
                | Source::DocumentRoot
                | Source::ApplicationPath
                | Source::Fact(Fact::Constant(_))
                | Source::ResponseStatus
                | Source::ResponseHeader(_)
        )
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

fn fact_named(name: &str) -> Option<Fact> {
    Some(match name {
        "SERVER_NAME" | "SERVER_PORT" | "HTTPS" | "REQUEST_METHOD" | "SERVER_PROTOCOL" => Fact::from_name(name)?,
        "REMOTE_ADDR" | "REMOTE_HOST" | "REMOTE_PORT" => Fact::from_name(name)?,
        "HTTP_METHOD" => Fact::Method,
        "HTTP_VERSION" => Fact::Protocol,
        "LOCAL_ADDR" => Fact::ServerAddress,
        "CONTENT_TYPE" => Fact::Header(b"Content-Type"[..].into()),
        "CONTENT_LENGTH" => Fact::Header(b"Content-Length"[..].into()),
        "APP_POOL_ID" => Fact::Constant("DefaultAppPool"),
        "APPL_MD_PATH" => Fact::Constant("/LM/W3SVC/1/ROOT"),
        "GATEWAY_INTERFACE" => Fact::Constant("CGI/1.1"),
        "SERVER_SOFTWARE" => Fact::Constant("rerail"),
        "SSI_EXEC_DISABLED" => Fact::Constant(""),
        _ => return None,
    })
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
                Source::RequestUri | Source::RawUrl | Source::RawUrlToRewrite | Source::CurrentTarget => Facet::Target,
                Source::Query => Facet::Query,
                Source::Host => Facet::Host,
                Source::Fact(fact) => fact.facet(),
                Source::Header(name) => Facet::header(name.as_bytes()),
                Source::PortIsSecure => Facet::Scheme,
                _ => Facet::Other,
            },
            _ => Facet::Other,
        }
    }

    fn test_is_pure(_: &Kind) -> bool {
        true
    }
}
