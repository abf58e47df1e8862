//! Apache's variables and tests, as they are resolved from their names at load.

use super::{Expr, Function};
use crate::dialect::apache::reading::Reading;
use crate::dialect::common::facts::{Fact, header_named_by};
use crate::engine::outline::Facet;
use crate::engine::sieve::{Subjects, Way};
use crate::engine::{Gap, Pattern, Span, Template, Variable};

/// When reading a request header adds it to the response's `Vary`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Varies {
    Never,
    /// If it was sent, its condition holds, and the rule applies.
    IfApplied,
    OnRead,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Var {
    /// What rule patterns are matched against.
    Subject,
    /// What no directive changes, and Apache gives as other servers do.
    Fact(Fact),
    Header(Box<[u8]>, Varies),
    HeaderOrEnv(Box<[u8]>),
    ResponseHeader(Box<[u8]>),
    Env(Box<[u8]>),
    /// `(null)` if it is not set.
    EnvOrNull(Box<[u8]>),
    ServerName,
    ServerPort,
    Scheme,
    Method,
    Uri,
    Query,
    File,
    PathInfo,
    DocumentRoot,
    ContextRoot,
    ContextPrefix,
    User,
    AuthType,
    IsSubrequest,
    Status,
    ContentType,
    /// One that only Apache can give. It is empty, and the request has met this gap.
    Unsupported(Gap),
}

impl Var {
    pub const EMPTY: Self = Self::Fact(Fact::Constant(""));
    pub const CLIENT_ADDRESS: Self = Self::Fact(Fact::ClientAddress);

    pub fn header(name: &[u8], varies: Varies) -> Self {
        Self::Header(name.into(), if name.eq_ignore_ascii_case(b"Host") { Varies::Never } else { varies })
    }

    /// From a name in upper case.
    pub fn from_name(name: &str, varies: Varies) -> Option<Self> {
        if let Some(header) = header_named_by(name) {
            return Some(Self::header(header.as_bytes(), varies));
        }
        Some(match name {
            "SERVER_NAME" => Self::ServerName,
            "SERVER_PORT" => Self::ServerPort,
            "SERVER_SOFTWARE" => Self::Fact(Fact::Constant("Apache/2.4.72")),
            "REQUEST_SCHEME" => Self::Scheme,
            "CONN_REMOTE_ADDR" => Self::Fact(Fact::PeerAddress),
            "IPV6" => Self::Fact(Fact::ClientIsIpv6),
            "REQUEST_METHOD" => Self::Method,
            "REQUEST_URI" => Self::Uri,
            "QUERY_STRING" => Self::Query,
            "REQUEST_FILENAME" | "SCRIPT_FILENAME" => Self::File,
            "PATH_INFO" => Self::PathInfo,
            "DOCUMENT_ROOT" => Self::DocumentRoot,
            "CONTEXT_DOCUMENT_ROOT" => Self::ContextRoot,
            "CONTEXT_PREFIX" => Self::ContextPrefix,
            "REMOTE_USER" => Self::User,
            "AUTH_TYPE" => Self::AuthType,
            "IS_SUBREQ" => Self::IsSubrequest,
            "REMOTE_IDENT" | "SERVER_ADMIN" | "SCRIPT_USER" | "SCRIPT_GROUP" | "API_VERSION" => Self::EMPTY,
            _ => Self::Fact(Fact::from_name(name)?),
        })
    }

    /// One of mod_ssl's, from a name in upper case. Those about certificates are empty.
    pub fn of_tls(name: &str) -> Self {
        let own = Fact::from_tls_name(name).map(Self::Fact);
        own.or_else(|| Self::from_name(name, Varies::Never)).unwrap_or(Self::EMPTY)
    }

    /// Whether a client could make it name a host of its choice.
    pub fn is_from_client(&self) -> bool {
        match self {
            Self::Fact(fact) => fact.is_from_client(),
            Self::Header(..) | Self::ServerName | Self::ServerPort | Self::Method | Self::Query | Self::User => true,
            _ => false,
        }
    }

    pub fn is_address(&self) -> bool {
        matches!(self, Self::Fact(Fact::ClientAddress | Fact::PeerAddress))
    }

    /// To be called where a test reads it, since an old server behind rerail would find another value.
    pub fn note_test(&self, span: Span, reading: &mut Reading) {
        if self.is_address() {
            reading.tests_client_address(span);
        } else if self.facet() == Facet::Scheme {
            reading.tests_scheme(span);
        } else if let (Self::Env(_), Some(condition)) = (self, reading.uses.scheme_in_variable) {
            reading.tests_scheme(condition);
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum MapName {
    /// By `RewriteMap`. Only rules can name one.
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
    /// `-F` and `-U`. The request has met this gap, and `-F` is meanwhile taken for `-f`.
    Subrequest {
        gap: Gap,
        needs_file: bool,
    },
}

impl Variable for Var {
    type MapName = MapName;
    type Test = OwnTest;

    fn is_pure(&self) -> bool {
        !matches!(self, Self::Header(_, Varies::OnRead) | Self::Unsupported(_)) && !self.is_address()
    }

    fn is_steady(&self) -> bool {
        let is_of_url = matches!(self, Self::Subject | Self::Uri | Self::Query | Self::File | Self::PathInfo);
        let is_of_server = matches!(self, Self::ServerName | Self::ServerPort | Self::Scheme | Self::DocumentRoot);
        is_of_url || is_of_server || matches!(self, Self::Fact(_) | Self::Header(..) | Self::Method)
    }

    fn facet(&self) -> Facet {
        match self {
            Self::Fact(fact) => fact.facet(),
            Self::Subject | Self::Uri => Facet::Path,
            Self::Query => Facet::Query,
            Self::ServerName => Facet::Host,
            Self::Method => Facet::Method,
            Self::Header(name, _) | Self::HeaderOrEnv(name) => Facet::header(name),
            Self::Scheme | Self::ServerPort => Facet::Scheme,
            _ => Facet::Other,
        }
    }

    fn test_is_pure(test: &OwnTest) -> bool {
        match test {
            OwnTest::File(_) | OwnTest::SomeHeader { .. } => true,
            OwnTest::Expression { expr, .. } => expr.is_pure(),
            OwnTest::Subrequest { .. } => false,
        }
    }

    fn ways_of_test(test: &OwnTest, _: &Template<Self>, outcome: bool, subjects: &mut Subjects<Self>) -> Vec<Way> {
        match test {
            // It would be skipped where it is true, and its groups would be missed.
            OwnTest::Expression { expr, keeps_groups: true } if !outcome && expr.captures() => Vec::new(),
            OwnTest::Expression { expr, .. } => expr.ways_to_be(outcome, subjects),
            _ => Vec::new(),
        }
    }
}
