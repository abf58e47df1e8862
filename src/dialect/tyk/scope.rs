//! A request as an API's steps see it, and the values of its variables. Each is worked out only when something reads it.

use std::convert::Infallible;
use std::io::Write;
use std::mem::take;
use std::time::UNIX_EPOCH;

use serde_json::{Map, Value};

use super::Gateway;
use super::sessions::Session;
use super::url::{CurrentUrl, Form, QUERY_VALUE, Url};
use super::variables::{Held, Name, Secrets, Usage, Var, capitalised};
use crate::engine::pattern::quote;
use crate::engine::{Bindings, Decision, Evaluator, Fault, Origin, Scope, Text, Tracer};
use crate::http::arrival::push_address;
use crate::http::{Headers, Request, strip_prefix_ignoring_case};

pub struct RequestScope<'a> {
    pub gateway: &'a Gateway,
    pub request: &'a Request,
    /// It holds the method and the headers as they have been changed.
    pub decision: &'a mut Decision,
    pub url: &'a mut CurrentUrl,
    pub variables: &'a mut Variables,
    pub session: Option<&'a Session>,
    /// A rule wanted the body before it was read, so whatever was decided is void.
    pub needs_body: bool,
    /// Set by each reference to a variable that has no value.
    pub met_unset: bool,
}

#[derive(Default)]
pub struct Variables {
    pub context: Context,
    pub secrets: Secrets,
    /// The request headers that have been removed, as lines without a value.
    pub removed_headers: Headers,
    /// Whoever needs decoded parameters fills it.
    pub form: Form,
    pub buffer: Vec<u8>,
}

impl Variables {
    pub fn clear(&mut self) {
        self.context.clear();
        self.secrets.clear();
        self.removed_headers.clear();
    }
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

impl<'a> RequestScope<'a> {
    pub fn new(
        gateway: &'a Gateway,
        request: &'a Request,
        decision: &'a mut Decision,
        url: &'a mut CurrentUrl,
        variables: &'a mut Variables,
    ) -> Self {
        Self { gateway, request, decision, url, variables, session: None, needs_body: false, met_unset: false }
    }

    pub fn method(&self) -> &[u8] {
        self.decision.method(self.request)
    }

    pub fn headers(&self) -> &Headers {
        self.decision.headers(self.request)
    }

    /// The whole body. If it is yet to be read, this asks for it and gives nothing.
    pub fn body(&mut self) -> &'a [u8] {
        self.needs_body |= self.request.body.is_none() && !self.request.framing.is_empty();
        self.request.body.as_deref().unwrap_or_default()
    }

    pub fn remove_header(&mut self, name: &[u8]) {
        self.decision.edit_headers(self.request).remove(name);
        self.variables.removed_headers.append(name, b"");
    }

    /// Seconds since 1970.
    pub fn now(&self) -> i64 {
        self.request.arrival.time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs() as i64)
    }

    /// Notes the request as it is now, for the context variables.
    pub fn take_context(&mut self, keeps_credential: bool, has_looped: bool) {
        let context = &mut self.variables.context;
        if !keeps_credential {
            context.clear();
        }
        context.triggered.clear();
        context.url.copy_from(&self.url.whole);
        context.is_taken = true;
        context.has_own_headers = has_looped;
        context.request_id = None;
        context.takes_form_body = matches!(self.decision.method(self.request), b"POST" | b"PUT" | b"PATCH");
        if context.has_own_headers {
            context.headers.clone_from(self.decision.headers(self.request));
        }
    }

    /// Appends a variable's value as it is.
    pub fn read(&mut self, name: &Name, out: &mut Text) -> Held {
        match name {
            Name::Meta(key) => write_json(self.session.and_then(|it| it.meta.get(&**key)), out.piece(Origin::INSERTED)),
            Name::Trigger(name) if self.variables.context.triggered.write(name.as_bytes(), out) => Held::String,
            _ if self.variables.context.is_taken => self.read_context(name, out.piece(Origin::CLIENT)),
            _ => Held::Nothing,
        }
    }

    fn read_context(&mut self, name: &Name, out: &mut Vec<u8>) -> Held {
        if matches!(name, Name::Datum(_) | Name::AllData) {
            self.load_form();
        }
        let Variables { context, form, .. } = self.variables;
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

    /// Fills `Variables::form` with the fields of a form body, and then of the query.
    fn load_form(&mut self) {
        let content_type = self.request.headers.first(b"Content-Type").unwrap_or_default();
        let is_form = strip_prefix_ignoring_case(content_type, b"application/x-www-form-urlencoded").is_some();
        let body = (is_form && self.variables.context.takes_form_body).then(|| self.body());
        self.variables.form.clear().add(body).add(self.variables.context.url.query());
    }
}

/// Version 4.
fn write_uuid(bits: u128, out: &mut Vec<u8>) {
    let part = |shift: u32, width: u32| bits >> shift & ((1 << width) - 1);
    let [first, second, third, fourth] = [part(96, 32), part(80, 16), part(64, 12), 0x8000 | part(48, 14)];
    _ = write!(out, "{first:08x}-{second:04x}-4{third:03x}-{fourth:04x}-{:012x}", part(0, 48));
}

impl Scope for RequestScope<'_> {
    type Var = Var;

    fn write(&mut self, variable: &Var, out: &mut Text) {
        let start = out.len();
        self.met_unset |= self.read(&variable.name, out) == Held::Nothing;
        let value = &out.bytes()[start..];
        if variable.is_secret {
            self.variables.secrets.add(value);
        }
        // A value that starts with `http` is left alone, so that a variable can supply a whole URL.
        if variable.usage == Usage::Header || (variable.usage == Usage::Target && value.starts_with(b"http")) {
            return;
        }
        let mut escaped = take(&mut self.variables.buffer);
        let origin = out.origin_of(start..out.len());
        escaped.clear();
        if variable.usage == Usage::Pattern {
            quote(value, &mut escaped)
        } else {
            QUERY_VALUE.escape(value, &mut escaped)
        }
        out.truncate(start);
        out.push(&escaped, origin);
        self.variables.buffer = escaped;
    }

    fn test<T: Tracer>(&mut self, test: &Infallible, _: &Text, _: &mut Evaluator<T>) -> Result<bool, Fault> {
        match *test {}
    }
}
