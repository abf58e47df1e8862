//! CORS, as the library that Tyk uses does it.

use super::driver::Stop;
use super::headers::ResponsePlan;
use super::read::{Reader, is_set, setting};
use super::scope::RequestScope;
use super::variables::capitalised;
use crate::dialect::common::document::Node;
use crate::http::Headers;
use crate::http::headers::members;

const REQUEST_METHOD: &[u8] = b"Access-Control-Request-Method";
const REQUEST_HEADERS: &[u8] = b"Access-Control-Request-Headers";

pub struct Cors {
    /// `None` for all, as with `headers`.
    origins: Option<Vec<String>>,
    methods: Vec<String>,
    headers: Option<Vec<String>>,
    /// The values of two headers. Each is empty if that header is not sent.
    exposed_headers: Vec<u8>,
    max_age: String,
    allows_credentials: bool,
    options_passthrough: bool,
}

/// One `*` in `allowed` is any text.
fn is_origin(allowed: &str, origin: &[u8]) -> bool {
    let Some((start, end)) = allowed.split_once('*') else { return origin.eq_ignore_ascii_case(allowed.as_bytes()) };
    origin.len() >= start.len() + end.len()
        && origin[..start.len()].eq_ignore_ascii_case(start.as_bytes())
        && origin[origin.len() - end.len()..].eq_ignore_ascii_case(end.as_bytes())
}

impl Cors {
    /// Whether the request skips all of the API's steps, for the upstream to answer.
    pub fn passes_through(&self, scope: &RequestScope) -> bool {
        self.options_passthrough && scope.method() == b"OPTIONS"
    }

    pub fn is_preflight(&self, scope: &RequestScope) -> bool {
        scope.method() == b"OPTIONS" && scope.headers().first(REQUEST_METHOD).is_some_and(|method| !method.is_empty())
    }

    /// Plans the response's headers, and answers an OPTIONS request.
    pub fn apply(&self, scope: &mut RequestScope, plan: &mut ResponsePlan) -> Result<(), Stop> {
        let is_preflight = self.is_preflight(scope);
        plan.vary.note(b"Origin");
        if is_preflight {
            plan.vary.note(REQUEST_METHOD);
            plan.vary.note(REQUEST_HEADERS);
            self.allow_preflight(scope.decision.headers(scope.request), &mut scope.variables.buffer, &mut plan.own);
        } else if self.allow(scope.method(), scope.headers(), &mut plan.own) && !self.exposed_headers.is_empty() {
            plan.own.set(b"Access-Control-Expose-Headers", &self.exposed_headers);
        }
        if scope.method() != b"OPTIONS" {
            return Ok(());
        }
        scope.decision.answer(if is_preflight { 204 } else { 200 });
        Err(Stop::Answered)
    }

    fn allow_preflight(&self, request: &Headers, asked_headers: &mut Vec<u8>, response: &mut Headers) {
        let method = request.first(REQUEST_METHOD).unwrap_or_default();
        asked_headers.clear();
        request.write_joined(REQUEST_HEADERS, asked_headers);
        let is_allowed = |name: &[u8]| {
            self.headers
                .as_ref()
                .is_none_or(|allowed| allowed.iter().any(|it| name.eq_ignore_ascii_case(it.as_bytes())))
        };
        if !members(asked_headers).all(is_allowed) || !self.allow(method, request, response) {
            return;
        }
        let granted = [
            ("Access-Control-Allow-Methods", method),
            ("Access-Control-Allow-Headers", asked_headers),
            ("Access-Control-Max-Age", self.max_age.as_bytes()),
        ];
        for (name, value) in granted.into_iter().filter(|(_, value)| !value.is_empty()) {
            response.set(name.as_bytes(), value);
        }
    }

    /// If the request's origin and `method` are allowed, says so in `response` and returns true.
    fn allow(&self, method: &[u8], request: &Headers, response: &mut Headers) -> bool {
        let origin = request.first(b"Origin").unwrap_or_default();
        let is_allowed = !origin.is_empty()
            && self.origins.as_ref().is_none_or(|allowed| allowed.iter().any(|it| is_origin(it, origin)))
            && (method == b"OPTIONS" || self.methods.iter().any(|allowed| allowed.as_bytes() == method));
        if is_allowed {
            response.set(b"Access-Control-Allow-Origin", if self.origins.is_some() { origin } else { b"*" });
            if self.allows_credentials {
                response.set(b"Access-Control-Allow-Credentials", b"true");
            }
        }
        is_allowed
    }
}

impl Reader<'_, '_> {
    /// From `CORS` or `cors`.
    pub fn cors(&mut self, block: &Node) -> Option<Box<Cors>> {
        let passthrough = setting(block, "options_passthrough");
        if !is_set(block.get("enable")) && !is_set(block.get("enabled")) {
            if is_set(passthrough) {
                let message = "CORS is off, so OPTIONS requests meet the API's guards here; Tyk lets them past";
                self.loader
                    .warn("passthrough-without-cors", passthrough.span, message)
                    .help("enable CORS, or drop this key");
            }
            return None;
        }
        let mut list = |key, usual: &[&str]| match self.strings(setting(block, key)) {
            written if written.is_empty() => usual.iter().map(|&item| item.into()).collect(),
            written => written,
        };
        let unless_all = |list: Vec<String>| (!list.iter().any(|item| item == "*")).then_some(list);
        let exposed: Vec<Vec<u8>> =
            list("exposed_headers", &[]).iter().map(|it| capitalised(it.as_bytes()).collect()).collect();
        Some(Box::new(Cors {
            origins: unless_all(list("allowed_origins", &["*"])),
            methods: list("allowed_methods", &["GET", "POST", "HEAD"]),
            headers: unless_all(list("allowed_headers", &["Accept", "Content-Type", "X-Requested-With"])),
            exposed_headers: exposed.join(&b", "[..]),
            max_age: match setting(block, "max_age").integer(self.loader) {
                0 => String::new(),
                seconds => seconds.max(0).to_string(),
            },
            allows_credentials: setting(block, "allow_credentials").flag(self.loader),
            options_passthrough: passthrough.flag(self.loader),
        }))
    }
}
