//! A request as rules see it at one moment: the values of its variables, its maps, and file tests.

use super::functions::FUNCTIONS;
use super::url::{self, CurrentUrl};
use super::variables::{MapName, NO_SUCH_CAPTURE, Named, Source, Var};
use super::{Level, Server};
use crate::dialect::common::facts::Fact;
use crate::dialect::common::vary::Vary;
use crate::engine::files::Kind;
use crate::engine::{Bindings, Evaluator, Fault, Group, Map, Origin, Scope, Text, Tracer};
use crate::http::url::scheme_name;
use crate::http::{Headers, Request, assign, push_number, strip_prefix_ignoring_case};

const NO_FILES: Fault = Fault::cannot_run("a rule tests for a file, and there is no copy of the site's files");

/// The origin of text that the client sent, and that has not been decoded.
pub fn as_sent() -> Origin {
    Origin::CLIENT | Origin::ENCODED
}

/// What rules have set and read.
#[derive(Default)]
pub struct Variables {
    /// By `Named::key`.
    pub set: Bindings<false>,
    /// What inbound rules set through `RESPONSE_*`. An empty value removes the header.
    pub response_headers: Headers,
    pub vary: Vary,
    /// Whether the answer may depend on who the client is.
    pub has_read_address: bool,
    pub buffer: Vec<u8>,
    tested_file: Vec<u8>,
}

impl Variables {
    pub fn clear(&mut self) {
        self.set.clear();
        self.response_headers.clear();
        self.vary.clear();
        self.has_read_address = false;
    }
}

pub struct RequestScope<'a> {
    pub server: &'a Server,
    pub level: &'a Level,
    pub request: &'a Request,
    pub url: &'a mut CurrentUrl,
    pub variables: &'a mut Variables,
    /// How many segments of the path lie above the level that defines the current rule.
    pub depth: usize,
    pub keeps_raw_escapes: bool,
}

impl<'a> RequestScope<'a> {
    pub fn new(
        server: &'a Server,
        request: &'a Request,
        url: &'a mut CurrentUrl,
        variables: &'a mut Variables,
    ) -> Self {
        let level = &server.levels[url.level];
        Self { server, level, request, url, variables, depth: 0, keeps_raw_escapes: false }
    }

    /// Takes up the level of the current path.
    pub fn find_level(&mut self) {
        self.url.level = self.server.level_of(self.url.key());
        self.level = &self.server.levels[self.url.level];
    }

    pub fn write_named(&mut self, variable: &Named, out: &mut Text) {
        if self.variables.set.write(&variable.key, out) {
            return;
        }
        let request = self.request;
        let root = &self.server.files.root;
        let CurrentUrl { path, query, original, rewritten, .. } = &*self.url;
        match &variable.source {
            Source::Nowhere | Source::ResponseStatus => {}
            Source::Fact(fact) => {
                self.variables.has_read_address |= *fact == Fact::ClientAddress;
                let origin = if fact.is_from_client() { as_sent() } else { Origin::INSERTED };
                fact.write_bytes(request, &request.headers, out.piece(origin));
            }
            Source::Path => out.push(path, Origin::CLIENT),
            Source::Query => out.push(query, as_sent()),
            Source::RequestUri => {
                out.push(path, Origin::CLIENT);
                self.write(&Var::MarkedQuery, out);
            }
            Source::RawUrlToRewrite if !self.keeps_raw_escapes => {
                out.push(request.path(), Origin::CLIENT);
                if let Some(query) = request.query() {
                    out.push(b"?", as_sent());
                    out.push(query, as_sent());
                }
            }
            Source::CurrentTarget if !rewritten.is_empty() => out.push(rewritten, as_sent()),
            Source::RawUrl | Source::RawUrlToRewrite | Source::CurrentTarget => {
                request.write_target(out.piece(as_sent()));
            }
            Source::OriginalUrl => out.push(original, as_sent()),
            Source::CacheUrl => {
                // Not the client's text, so that the usual `{C:1}://backend/` names an upstream of the operator's.
                out.push(scheme_name(request.arrival.https).as_bytes(), Origin::INSERTED);
                out.push(b"://", Origin::INSERTED);
                url::push_host_port_and_target(request, out.piece(as_sent()));
            }
            Source::Filename => {
                out.push(root, Origin::INSERTED);
                out.piece(Origin::CLIENT).extend(path.iter().map(|&byte| if byte == b'/' { b'\\' } else { byte }));
            }
            Source::DocumentRoot => out.push(root, Origin::INSERTED),
            Source::ApplicationPath => {
                out.push(root, Origin::INSERTED);
                out.push(b"\\", Origin::INSERTED);
            }
            Source::Host => out.push(request.host(), as_sent()),
            Source::PortIsSecure => push_number(out.piece(Origin::INSERTED), u8::from(request.arrival.https)),
            Source::Header(name) => {
                self.variables.vary.note(name.as_bytes());
                request.headers.write_joined(name.as_bytes(), out.piece(as_sent()));
            }
            Source::AllHeaders => write_as_variables(&request.headers, out.piece(as_sent())),
            Source::RawHeaders => request.headers.write(out.piece(as_sent()), |_, _| true),
            Source::ResponseHeader(name) => {
                self.variables.response_headers.write_joined(name.as_bytes(), out.piece(as_sent()));
            }
        }
    }
}

fn write_as_variables(headers: &Headers, out: &mut Vec<u8>) {
    for field in headers.iter() {
        out.extend_from_slice(b"HTTP_");
        out.extend(field.name.iter().map(|&byte| if byte == b'-' { b'_' } else { byte.to_ascii_uppercase() }));
        out.push(b':');
        out.extend_from_slice(field.value);
        out.push(b'\n');
    }
}

impl Scope for RequestScope<'_> {
    type Var = Var;

    #[inline]
    fn write(&mut self, variable: &Var, out: &mut Text) {
        let CurrentUrl { path, query, .. } = &*self.url;
        match variable {
            Var::Input => out.push(url::below(path, self.depth).get(1..).unwrap_or_default(), Origin::CLIENT),
            Var::Value => {}
            Var::Rest => out.push(url::below(path, self.depth), Origin::CLIENT),
            Var::WholePath => out.push(path, Origin::CLIENT),
            Var::MarkedQuery if query.is_empty() => {}
            Var::MarkedQuery => {
                out.push(b"?", as_sent());
                out.push(query, as_sent());
            }
            Var::BareQuery => out.push(query, as_sent()),
            Var::MapDefault(name) => {
                let map = self.level.rewrite.maps.get(name);
                out.push(map.map_or("", |map| &map.value.default).as_bytes(), Origin::INSERTED);
            }
            Var::Named(named) => self.write_named(named, out),
        }
    }

    #[inline]
    fn peek(&mut self, variable: &Var, out: &mut Text) {
        match variable {
            Var::Named(named) if let Source::Header(name) = &named.source => {
                if !self.variables.set.write(&named.key, out) {
                    self.request.headers.write_joined(name.as_bytes(), out.piece(as_sent()));
                }
            }
            _ => self.write(variable, out),
        }
    }

    fn map(&self, name: &MapName) -> Option<&Map> {
        match name {
            &MapName::Function(place) => Some(&FUNCTIONS[place].1),
            MapName::Map(name) => self.level.rewrite.maps.get(name).map(|map| &map.value.entries),
        }
    }

    fn test<T: Tracer>(&mut self, wanted: &Kind, input: &Text, evaluator: &mut Evaluator<T>) -> Result<bool, Fault> {
        let files = &self.server.files;
        if files.root.is_empty() {
            return if self.server.deployment.is_in_front() { Err(NO_FILES) } else { Ok(false) };
        }
        if !matches!(input.bytes(), [b'/' | b'\\', ..]) {
            return Ok(false);
        }
        let Variables { buffer: path, tested_file, .. } = self.variables;
        assign(path, input.bytes());
        url::normalise(path);
        let Some(inside @ ([] | [b'/', ..])) = strip_prefix_ignoring_case(path, &files.root) else { return Ok(false) };
        let (kind, rest) = files.find(inside, tested_file, evaluator);
        Ok(kind == *wanted && rest.is_empty())
    }

    fn missing_group(&mut self, _: Group, _: &mut Text) -> Result<(), Fault> {
        Err(NO_SUCH_CAPTURE)
    }
}
