//! What a case expects, and how an exchange falls short of it.

use serde::Deserialize;

use super::Given;
use crate::engine::pattern::PatternCaches;
use crate::engine::{Pattern, PatternOptions, Syntax};
use crate::http::escape::unescape;
use crate::http::url::split_query;
use crate::http::{Headers, Request, Response};
use crate::workbench::simulation::Exchange;

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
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
}

#[derive(Default)]
struct Faults(Vec<String>);

impl Expected {
    pub fn faults(&self, given: &Given, exchange: &Exchange) -> Vec<String> {
        let Some(response) = &exchange.response else {
            return Vec::from_iter((!self.abort).then(|| "the connection was closed with no response".into()));
        };
        let forward_keys =
            [&self.forward, &self.forward_raw, &self.forward_method, &self.forward_host, &self.forward_body];
        let is_proxied =
            given.has_reply() || self.forward_headers.is_some() || forward_keys.iter().any(|key| key.is_some());
        let mut faults = Faults::default();
        match &exchange.forwarded {
            _ if self.abort => return vec![format!("expected the connection to be closed, got {}", response.status)],
            None if is_proxied => {
                let location = response.headers.first(b"Location").map(|to| format!(" to {}", to.escape_ascii()));
                return vec![format!("expected a forward, got {}{}", response.status, location.unwrap_or_default())];
            }
            Some(forwarded) if !is_proxied && self.status.is_some() => {
                return vec![format!(
                    "expected an answer from the rules, got a forward to {}",
                    forwarded.target_as_sent().escape_ascii()
                )];
            }
            Some(forwarded) => self.judge_forward(forwarded, given, &mut faults),
            None => {}
        }
        let status = self.status.or(is_proxied.then(|| given.reply_status.unwrap_or(200)));
        faults.same(
            "status",
            status.map(|status| status.to_string()).as_ref(),
            Some(response.status.to_string().as_bytes()),
        );
        self.judge_response(response, &mut faults);
        faults.0
    }

    fn judge_forward(&self, forwarded: &Request, given: &Given, faults: &mut Faults) {
        let target = forwarded.target_as_sent();
        if self.forward.as_ref().is_some_and(|wanted| decoded(wanted.as_bytes()) != decoded(target)) {
            faults.same("forward", self.forward.as_ref(), Some(target));
        }
        faults.same("forward_raw", self.forward_raw.as_ref(), Some(target));
        faults.same("forward_method", self.forward_method.as_ref(), Some(forwarded.method()));
        faults.same("forward_host", self.forward_host.as_ref(), Some(forwarded.host()));
        faults.same(
            "forward_body",
            self.forward_body.as_ref(),
            Some(given.body.as_deref().unwrap_or_default().as_bytes()),
        );
        faults.headers("forward_headers", self.forward_headers.as_deref().unwrap_or_default(), &forwarded.headers);
    }

    fn judge_response(&self, response: &Response, faults: &mut Faults) {
        let mut headers = response.headers.clone();
        headers.set(b"Content-Length", response.content.len().to_string().as_bytes());
        faults.same("reason", self.reason.as_ref(), Some(response.reason_phrase()));
        faults.same("location", self.location.as_ref(), headers.first(b"Location"));
        faults.same("response_body", self.response_body.as_ref(), Some(&response.content));
        faults.headers("response_headers", &self.response_headers, &headers);
    }
}

fn decoded(target: &[u8]) -> (Vec<u8>, &[u8]) {
    let ((path, query), mut plain) = (split_query(target), Vec::new());
    unescape(path, &mut plain);
    (plain, query.unwrap_or_default())
}

impl Faults {
    fn same(&mut self, key: &str, wanted: Option<&String>, got: Option<&[u8]>) {
        if let Some(wanted) = wanted.filter(|wanted| Some(wanted.as_bytes()) != got) {
            let got = got.map_or("none".into(), |got| format!("{:?}", String::from_utf8_lossy(got)));
            self.0.push(format!("{key}: expected {wanted:?}, got {got}"));
        }
    }

    /// Each line is `Name: value`, `Name: ~REGEX` or `!Name`.
    fn headers(&mut self, key: &str, wanted: &[String], headers: &Headers) {
        for line in wanted {
            let (name, value) =
                line.trim_start_matches('!').split_once(':').unwrap_or((line.trim_start_matches('!'), ""));
            let values: Vec<&[u8]> = headers.all(name.as_bytes()).map(<[u8]>::trim_ascii).collect();
            let holds = match value.trim().strip_prefix('~') {
                _ if line.starts_with('!') => values.is_empty(),
                Some(regex) => Pattern::new(regex.as_bytes(), PatternOptions::new(Syntax::Pcre)).is_ok_and(|pattern| {
                    values.iter().any(|value| pattern.is_match(value, &mut PatternCaches::default()) == Ok(true))
                }),
                None => values.contains(&value.trim().as_bytes()),
            };
            if !holds {
                let values: Vec<_> = values.iter().map(|value| String::from_utf8_lossy(value)).collect();
                self.0.push(format!("{key}: expected {line:?}, got {values:?}"));
            }
        }
    }
}
