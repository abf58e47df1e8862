//! `$tyk_context.` and `$tyk_meta.` variables. Each is worked out only when something reads it.

use std::convert::Infallible;
use std::io::Write;
use std::mem::take;

use serde_json::{Map, Value};

use super::driver::Run;
use super::url::{QUERY_VALUE, Url};
use crate::dialect::common::document::names_a_credential;
use crate::engine::index::ByteMap;
use crate::engine::pattern::quote;
use crate::engine::{Bindings, Evaluator, Fault, Origin, Scope, Text, Tracer, Variable};
use crate::http::arrival::push_address;
use crate::http::{Headers, strip_prefix_ignoring_case};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Name {
    Meta(Box<str>),
    /// What a trigger sets, or a name that nothing does.
    Trigger(Box<str>),
    Path,
    PathParts,
    RequestId,
    RemoteAddress,
    Header(Box<str>),
    Cookie(Box<str>),
    Datum(Box<str>),
    AllData,
    Token,
    Claim(Box<str>),
}

impl Name {
    pub fn in_context(name: &str) -> Self {
        let after = |prefix, make: fn(Box<str>) -> Self| name.strip_prefix(prefix).map(|rest: &str| make(rest.into()));
        match name {
            "path" => Self::Path,
            "path_parts" => Self::PathParts,
            "request_id" => Self::RequestId,
            "remote_addr" => Self::RemoteAddress,
            "request_data" => Self::AllData,
            "token" => Self::Token,
            _ => after("headers_", Self::Header)
                .or_else(|| after("cookies_", Self::Cookie))
                .or_else(|| after("request_data_", Self::Datum))
                .or_else(|| after("jwt_claims_", Self::Claim))
                .unwrap_or_else(|| Self::Trigger(name.into())),
        }
    }

    pub fn is_secret(&self) -> bool {
        match self {
            Self::Meta(_) | Self::Token | Self::Cookie(_) => true,
            Self::Header(name) | Self::Datum(name) => names_a_credential(name),
            _ => false,
        }
    }
}

/// What a template is for, which settles how values are inserted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Usage {
    Header,
    Target,
    Pattern,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Var {
    pub name: Name,
    pub usage: Usage,
    pub is_secret: bool,
}

impl Variable for Var {
    type MapName = Infallible;
    type Test = Infallible;

    fn is_pure(&self) -> bool {
        false
    }
}

/// The trigger variables that some definition reads. No others are stored.
#[derive(Default)]
pub struct Wanted {
    pub names: ByteMap<()>,
    /// How many of a body's matches they reach.
    pub body_matches: usize,
}

#[derive(Default)]
pub struct Context {
    /// Whether an API has taken the variables, from `url` and the headers.
    is_taken: bool,
    url: Url,
    /// The headers, if a loop had changed them from the request's own.
    headers: Headers,
    has_own_headers: bool,
    takes_form_body: bool,
    request_id: Option<u128>,
    pub token: Vec<u8>,
    pub claims: Map<String, Value>,
    pub triggered: Bindings<false>,
}

impl Context {
    pub fn clear(&mut self) {
        self.is_taken = false;
        self.token.clear();
        self.claims.clear();
        self.triggered.clear();
    }
}

/// Text that a decision met and that its trace must not show.
#[derive(Default)]
pub struct Secrets {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Secrets {
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.ends.clear();
    }

    pub fn add(&mut self, secret: &[u8]) {
        self.bytes.extend_from_slice(secret);
        self.ends.push(self.bytes.len());
    }

    /// Each one as it is, and as it would stand in a URL before and after decoding.
    pub fn spellings(&self) -> Vec<Vec<u8>> {
        let (mut start, mut spellings) = (0, Vec::new());
        for &end in &self.ends {
            let secret = &self.bytes[std::mem::replace(&mut start, end)..end];
            spellings.push(secret.to_vec());
            spellings.push(secret.iter().map(|&byte| if byte == b' ' { b'+' } else { byte }).collect());
            for escaper in [QUERY_VALUE, super::url::PATH] {
                escaper.escape(secret, spellings.push_mut(Vec::new()));
            }
        }
        spellings
    }
}

/// What a variable turned out to hold. Rules test only strings.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Held {
    Nothing,
    String,
    Other,
}

fn write_list<I>(items: impl Iterator<Item = I>, out: &mut Vec<u8>, write: impl Fn(I, &mut Vec<u8>)) {
    for (place, item) in items.enumerate() {
        out.extend_from_slice(if place == 0 { b"" } else { b"," });
        write(item, out);
    }
}

fn write_json(value: Option<&Value>, out: &mut Vec<u8>) -> Held {
    match value {
        None => return Held::Nothing,
        Some(Value::String(text)) => {
            out.extend_from_slice(text.as_bytes());
            return Held::String;
        }
        Some(Value::Number(number)) if number.is_f64() => _ = write!(out, "{}", number.as_f64().unwrap_or_default()),
        Some(Value::Number(number)) => _ = write!(out, "{number}"),
        Some(Value::Array(items)) => write_list(items.iter(), out, |item, out| match item {
            Value::String(text) => QUERY_VALUE.escape(text.as_bytes(), out),
            _ => _ = write_json(Some(item), out),
        }),
        Some(_) => {}
    }
    Held::Other
}

/// A header name as Go spells it: each word capitalised.
pub fn capitalised(name: &[u8]) -> impl Iterator<Item = u8> {
    let starts_word = |at: usize| at == 0 || name[at - 1] == b'-';
    (0..name.len())
        .map(move |at| if starts_word(at) { name[at].to_ascii_uppercase() } else { name[at].to_ascii_lowercase() })
}

/// Whether `name`, with `_` for `-`, is `variable`.
fn is_spelt(name: impl Iterator<Item = u8>, variable: &str) -> bool {
    name.map(|byte| if byte == b'-' { b'_' } else { byte }).eq(variable.bytes())
}

fn write_found<'v>(
    mut pairs: impl Iterator<Item = (&'v [u8], &'v [u8])>,
    wanted: impl Fn(&[u8]) -> bool,
    out: &mut Vec<u8>,
) -> Held {
    pairs.find(|pair| wanted(pair.0)).map_or(Held::Nothing, |(_, value)| {
        out.extend_from_slice(value);
        Held::String
    })
}

impl Run<'_> {
    pub fn take_context(&mut self) {
        let context = &mut self.state.context;
        if !self.is_authenticated {
            context.clear();
        }
        context.triggered.clear();
        context.url.copy_from(&self.state.url);
        (context.is_taken, context.has_own_headers, context.request_id) = (true, self.loops > 0, None);
        context.takes_form_body = matches!(self.decision.method(self.request), b"POST" | b"PUT" | b"PATCH");
        if context.has_own_headers {
            context.headers.clone_from(self.decision.headers(self.request));
        }
    }

    /// Appends a variable's value as it is.
    pub fn read(&mut self, name: &Name, out: &mut Text) -> Held {
        match name {
            Name::Meta(key) => write_json(self.session.and_then(|it| it.meta.get(&**key)), out.piece(Origin::INSERTED)),
            Name::Trigger(name) if self.state.context.triggered.write(name.as_bytes(), out) => Held::String,
            _ if self.state.context.is_taken => self.read_context(name, out.piece(Origin::CLIENT)),
            _ => Held::Nothing,
        }
    }

    fn read_context(&mut self, name: &Name, out: &mut Vec<u8>) -> Held {
        if matches!(name, Name::Datum(_) | Name::AllData) {
            self.load_form();
        }
        let (context, form) = (&mut self.state.context, &mut self.state.form);
        let headers = if context.has_own_headers { &context.headers } else { &self.request.headers };
        let named = |variable| move |name: &[u8]| is_spelt(name.iter().copied(), variable);
        match name {
            Name::Path => out.extend_from_slice(&context.url.decoded_path),
            Name::RemoteAddress => push_address(out, self.request.arrival.client),
            Name::RequestId => write_uuid(*context.request_id.get_or_insert_with(|| fastrand::u128(..)), out),
            Name::Token if !context.token.is_empty() => out.extend_from_slice(&context.token),
            Name::Token | Name::Meta(_) | Name::Trigger(_) => return Held::Nothing,
            Name::Claim(claim) => return write_json(context.claims.get(&**claim), out),
            Name::Cookie(variable) => return write_found(headers.cookies(), named(variable), out),
            Name::Datum(variable) => return write_found(form.pairs(), named(variable), out),
            Name::Header(variable) => {
                let fields = headers.iter().map(|field| (field.name, field.value));
                return write_found(fields, |name| is_spelt(capitalised(name), variable), out);
            }
            Name::PathParts => {
                let path = &context.url.decoded_path;
                let segments = path.strip_prefix(b"/").unwrap_or(path).split(|&byte| byte == b'/');
                write_list(segments, out, |segment, out| QUERY_VALUE.escape(segment, out));
                return Held::Other;
            }
            Name::AllData => {
                let mut last = None;
                for (name, value) in form.sort().pairs() {
                    match last.replace(name) {
                        Some(last) if last == name => out.push(b','),
                        last => out.extend(last.map(|_| &b';').into_iter().chain(name).chain(b":")),
                    }
                    out.extend_from_slice(value);
                }
                return Held::Other;
            }
        }
        Held::String
    }

    /// Fills `State::form` with the fields of a form body, and then of the query.
    fn load_form(&mut self) {
        let content_type = self.request.headers.first(b"Content-Type").unwrap_or_default();
        let is_form = strip_prefix_ignoring_case(content_type, b"application/x-www-form-urlencoded").is_some();
        let body = (is_form && self.state.context.takes_form_body).then(|| self.body());
        self.state.form.clear().add(body).add(self.state.context.url.query());
    }
}

/// Version 4.
fn write_uuid(bits: u128, out: &mut Vec<u8>) {
    let part = |shift: u32, width: u32| bits >> shift & ((1 << width) - 1);
    let (first, second, third, fourth) = (part(96, 32), part(80, 16), part(64, 12), 0x8000 | part(48, 14));
    _ = write!(out, "{first:08x}-{second:04x}-4{third:03x}-{fourth:04x}-{:012x}", part(0, 48));
}

impl Scope for Run<'_> {
    type Var = Var;

    fn write(&mut self, variable: &Var, out: &mut Text) {
        let start = out.len();
        self.met_unset |= self.read(&variable.name, out) == Held::Nothing;
        let value = &out.bytes()[start..];
        if variable.is_secret {
            self.state.secrets.add(value);
        }
        // A value that starts with `http` is left alone, so that a variable can supply a whole URL.
        if variable.usage == Usage::Header || (variable.usage == Usage::Target && value.starts_with(b"http")) {
            return;
        }
        let (mut escaped, origin) = (take(&mut self.state.spare), out.origin_of(start..out.len()));
        escaped.clear();
        if variable.usage == Usage::Pattern {
            quote(value, &mut escaped)
        } else {
            QUERY_VALUE.escape(value, &mut escaped)
        }
        out.truncate(start);
        out.push(&escaped, origin);
        self.state.spare = escaped;
    }

    fn test<T: Tracer>(&mut self, test: &Infallible, _: &Text, _: &mut Evaluator<T>) -> Result<bool, Fault> {
        match *test {}
    }
}
