//! What a case expects, and how an exchange falls short of it.

use serde::Serialize;

use super::Given;
use super::origin::{ExpectedOrigin, push_local_target};
use super::table::Table;
use crate::engine::pattern::PatternCaches;
use crate::engine::{Decision, Loader, Outcome, Pattern, PatternOptions, Syntax};
use crate::http::escape::unescape;
use crate::http::headers::is_token;
use crate::http::url::{scheme_name, split_query};
use crate::http::{Headers, Request, Response};
use crate::workbench::explain::Address;
use crate::workbench::simulation::Exchange;

#[derive(Debug, Default, PartialEq)]
pub struct Expected {
    /// The path is compared after decoding, the query exactly.
    forward: Option<String>,
    forward_raw: Option<String>,
    forward_method: Option<String>,
    forward_host: Option<String>,
    forward_body: Option<String>,
    forward_headers: Option<Vec<String>>,
    response_headers: Vec<String>,
    status: Option<u16>,
    reason: Option<String>,
    location: Option<String>,
    response_body: Option<String>,
    abort: bool,
    origin: ExpectedOrigin,
    /// A sheet's row: its URL, and where that must lead, by a redirect or by a rewrite.
    leads: Option<(Address, String)>,
}

#[derive(Debug, Serialize)]
pub struct Mismatch {
    pub key: &'static str,
    pub expected: String,
    pub actual: String,
}

#[derive(Default)]
pub(super) struct Mismatches(Vec<Mismatch>);

/// `Name: value`, `Name: ~REGEX` or `!Name`. For a script's variable, `=` stands for the colon.
pub(super) enum ValueTest<'a> {
    Is(&'a str),
    Matches(Pattern),
    Absent,
}

impl<'a> ValueTest<'a> {
    /// The name, and the test of its values.
    pub fn parse(line: &'a str, separator: &str) -> Result<(&'a str, Self), String> {
        let (name, test) = match (line.strip_prefix('!'), line.split_once(separator.trim())) {
            (Some(name), _) => (name, Self::Absent),
            (_, Some((name, value))) => match value.trim().strip_prefix('~') {
                None => (name, Self::Is(value.trim())),
                Some(regex) => {
                    let pattern = Pattern::new(regex.as_bytes(), PatternOptions::new(Syntax::Pcre));
                    (name, Self::Matches(pattern.map_err(|cause| format!("the pattern is invalid: {cause}"))?))
                }
            },
            _ => ("", Self::Absent),
        };
        if !is_token(name.as_bytes()) {
            return Err(format!("expected \"Name{separator}value\", \"Name{separator}~REGEX\" or \"!Name\""));
        }
        Ok((name, test))
    }

    fn holds(&self, values: &[&[u8]]) -> bool {
        match self {
            Self::Absent => values.is_empty(),
            Self::Is(value) => values.contains(&value.as_bytes()),
            Self::Matches(pattern) => {
                values.iter().any(|value| pattern.is_match(value, &mut PatternCaches::default()) == Ok(true))
            }
        }
    }
}

impl Expected {
    pub fn read(table: &mut Table, loader: &mut Loader) -> Self {
        let check = |line: &str| ValueTest::parse(line, ": ").map(drop);
        Self {
            forward: table.take("forward", loader),
            forward_raw: table.take("forward_raw", loader),
            forward_method: table.take("forward_method", loader),
            forward_host: table.take("forward_host", loader),
            forward_body: table.take("forward_body", loader),
            forward_headers: table.take_lines("forward_headers", check, loader).filter(|lines| !lines.is_empty()),
            response_headers: table.take_lines("response_headers", check, loader).unwrap_or_default(),
            status: table.take("status", loader),
            reason: table.take("reason", loader),
            location: table.take("location", loader),
            response_body: table.take("response_body", loader),
            abort: table.take("abort", loader).unwrap_or_default(),
            origin: ExpectedOrigin::read(table, loader),
            leads: None,
        }
    }

    pub fn of_row(url: Address, target: &str, status: Option<u16>) -> Self {
        Self { status, leads: Some((url, target.into())), ..Self::default() }
    }

    /// Why it could pass without testing what it says.
    pub fn flaw(&self) -> Option<&'static str> {
        match (self.abort, *self == Self { abort: self.abort, ..Self::default() }) {
            (false, true) => Some("this case expects nothing"),
            (true, false) => Some("a closed connection leaves nothing else to expect"),
            _ => self.origin.flaw(),
        }
    }

    pub fn mismatches(
        &self,
        given: &Given,
        exchange: &Exchange,
        decision: &Decision,
        fallback_cause: Option<&str>,
    ) -> Vec<Mismatch> {
        let other_outcome =
            |expected| vec![Mismatch { key: "outcome", expected, actual: describe(exchange, decision) }];
        let status = self.status.map(|status| status.to_string());
        if let Some((url, target)) = &self.leads {
            let expected = status.into_iter().chain((!target.is_empty()).then(|| format!("to {target}")));
            let holds = self.row_holds(url, target, exchange, decision);
            return if holds { Vec::new() } else { other_outcome(expected.collect::<Vec<_>>().join(" ")) };
        }
        let forward_keys =
            [&self.forward, &self.forward_raw, &self.forward_method, &self.forward_host, &self.forward_body];
        let is_local = matches!(exchange.outcome, Outcome::File | Outcome::Script);
        let is_proxied = (given.has_reply() && !is_local)
            || self.forward_headers.is_some()
            || forward_keys.iter().any(|key| key.is_some())
            || self.origin.falls_back();
        let to = |target: Option<&String>| target.map(|target| format!(" to {target}")).unwrap_or_default();
        let mut found = Mismatches::default();
        if let Err(expected) = self.origin.judge(exchange.outcome, decision, fallback_cause, &mut found) {
            return other_outcome(expected);
        }
        let response = match (&exchange.forwarded, &exchange.response) {
            (_, None) if self.abort => return Vec::new(),
            _ if self.abort => return other_outcome(CLOSED.into()),
            (None, _) if is_proxied => {
                return other_outcome(format!("forward{}", to(self.forward.as_ref().or(self.forward_raw.as_ref()))));
            }
            (forwarded, Some(response)) if forwarded.is_none() || is_proxied || self.status.is_none() => {
                if let Some(forwarded) = forwarded {
                    self.judge_forward(forwarded, given, &mut found);
                }
                response
            }
            _ => return other_outcome(status.unwrap_or_else(|| "a response".into()) + &to(self.location.as_ref())),
        };
        let status = status.or(is_proxied.then(|| given.reply_status.unwrap_or(200).to_string()));
        found.same("status", status.as_ref(), Some(response.status.to_string().as_bytes()));
        self.judge_response(response, &mut found);
        found.0
    }

    /// A forward counts as 200. A target that is only a path is on the row's own host, by either scheme.
    fn row_holds(&self, url: &Address, target: &str, exchange: &Exchange, decision: &Decision) -> bool {
        let Some(response) = &exchange.response else { return false };
        if self.status.is_some_and(|status| status != response.status) || target.is_empty() {
            return self.status == Some(response.status);
        }
        let is_path = target.starts_with('/') && !target.starts_with("//");
        let reached = match &exchange.forwarded {
            Some(forwarded) if is_path => Some(text(forwarded.target_as_sent())),
            Some(forwarded) => decision.upstream().is_some().then(|| forwarded_url(forwarded, decision)),
            None if is_path && matches!(exchange.outcome, Outcome::File | Outcome::Script) => {
                let mut target = Vec::new();
                push_local_target(decision, &mut target);
                Some(text(&target))
            }
            None => response.headers.first(b"Location").map(text),
        };
        let Some(reached) = reached else { return false };
        let parts = |link: &str| {
            let address = url.join(link)?;
            let scheme_and_port = (!is_path).then(|| (address.https, address.port()));
            let mut plain = Vec::new();
            unescape(address.target.as_bytes(), &mut plain);
            unescape(link.find('#').map_or("", |at| &link[at..]).as_bytes(), &mut plain);
            Some((address.host(), scheme_and_port, plain))
        };
        reached == target || parts(&reached).is_some_and(|reached| Some(reached) == parts(target))
    }

    fn judge_forward(&self, forwarded: &Request, given: &Given, found: &mut Mismatches) {
        let target = forwarded.target_as_sent();
        if self.forward.as_ref().is_some_and(|wanted| decoded(wanted.as_bytes()) != decoded(target)) {
            found.same("forward", self.forward.as_ref(), Some(target));
        }
        found.same("forward_raw", self.forward_raw.as_ref(), Some(target));
        found.same("forward_method", self.forward_method.as_ref(), Some(forwarded.method()));
        found.same("forward_host", self.forward_host.as_ref(), Some(forwarded.host()));
        found.same("forward_body", self.forward_body.as_ref(), Some(given.content()));
        found.headers("forward_headers", self.forward_headers.as_deref().unwrap_or_default(), &forwarded.headers);
    }

    fn judge_response(&self, response: &Response, found: &mut Mismatches) {
        let mut headers = response.headers.clone();
        headers.set(b"Content-Length", response.content.len().to_string().as_bytes());
        found.same("reason", self.reason.as_ref(), Some(response.reason_phrase()));
        found.same("location", self.location.as_ref(), headers.first(b"Location"));
        found.same("response_body", self.response_body.as_ref(), Some(&response.content));
        found.headers("response_headers", &self.response_headers, &headers);
    }
}

const CLOSED: &str = "a closed connection";

pub(super) fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

/// With its origin, if a rule names one.
fn forwarded_url(forwarded: &Request, decision: &Decision) -> String {
    let origin = decision.upstream().map(|named| format!("{}://{}", scheme_name(named.tls), text(named.authority)));
    origin.unwrap_or_default() + &text(forwarded.target_as_sent())
}

fn describe(exchange: &Exchange, decision: &Decision) -> String {
    match (&exchange.forwarded, &exchange.response) {
        _ if exchange.outcome == Outcome::Fallback => "fall back to the old server".into(),
        _ if exchange.outcome == Outcome::File => format!("the file {}", text(decision.file.path())),
        _ if exchange.outcome == Outcome::Script => format!("the script {}", text(decision.file.path())),
        (Some(forwarded), _) => format!("forward to {}", forwarded_url(forwarded, decision)),
        (None, Some(response)) => match response.headers.first(b"Location") {
            Some(location) => format!("{} to {}", response.status, text(location)),
            None => format!("{} {}", response.status, text(response.reason_phrase())),
        },
        (None, None) => CLOSED.into(),
    }
}

fn decoded(target: &[u8]) -> (Vec<u8>, &[u8]) {
    let (path, query) = split_query(target);
    let mut plain = Vec::new();
    unescape(path, &mut plain);
    (plain, query.unwrap_or_default())
}

impl Mismatches {
    pub fn add(&mut self, key: &'static str, expected: String, actual: String) {
        self.0.push(Mismatch { key, expected, actual });
    }

    pub fn same(&mut self, key: &'static str, wanted: Option<&String>, got: Option<&[u8]>) {
        if let Some(wanted) = wanted.filter(|wanted| Some(wanted.as_bytes()) != got) {
            self.add(key, wanted.clone(), got.map_or("(none)".into(), text));
        }
    }

    fn headers(&mut self, key: &'static str, wanted: &[String], headers: &Headers) {
        self.lines(key, wanted, ": ", |name| headers.all(name).map(<[u8]>::trim_ascii).collect());
    }

    /// Each of `wanted` is a `ValueTest`.
    pub fn lines<'v>(
        &mut self,
        key: &'static str,
        wanted: &[String],
        separator: &str,
        values_of: impl Fn(&[u8]) -> Vec<&'v [u8]>,
    ) {
        for line in wanted {
            let (name, test) = ValueTest::parse(line, separator).expect("it was checked when it was read");
            let values = values_of(name.as_bytes());
            if !test.holds(&values) {
                let lines: Vec<_> = values.iter().map(|value| format!("{name}{separator}{}", text(value))).collect();
                let actual = if lines.is_empty() { format!("(no {name})") } else { lines.join("\n") };
                self.add(key, line.clone(), actual);
            }
        }
    }
}
