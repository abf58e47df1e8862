//! What becomes of a request, as the upstream and the client would see it.

use std::collections::BTreeMap;

use serde::Serialize;

use super::secrets::Secrets;
use super::shown;
use crate::engine::{self, Decision, FastCgiAddress, Rules};
use crate::http::url::{Authority, default_port, scheme_name};
use crate::http::{Headers, Request, Response, Role};
use crate::proxy::{Plan, Site};
use crate::workbench::simulation::{DEFAULT_HOST, Exchange};

/// How much of a body is shown, in characters.
const MAX_BODY: usize = 2000;

#[derive(Debug, Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Outcome {
    Forward {
        method: String,
        target: String,
        upstream: Upstream,
        request_headers: Vec<Edit>,
        response: Relayed,
    },
    /// The old server gets the request as it arrived.
    Fallback {
        cause: String,
        method: String,
        target: String,
        upstream: Upstream,
        request_headers: Vec<Edit>,
    },
    /// The headers lack those that come from the file itself, such as its length.
    File {
        path: String,
        status: u16,
        headers: Vec<String>,
    },
    Script {
        path: String,
        fastcgi: Vec<String>,
        variables: BTreeMap<String, String>,
        response: Relayed,
    },
    Redirect(Answer),
    Answer(Answer),
    Abort,
}

#[derive(Debug, Serialize)]
pub struct Upstream {
    /// One that a rule names, or the members of the site's pool. None stands for whatever `--upstream` will be.
    pub urls: Vec<String>,
    pub pool: Option<String>,
    /// Where `--connect-to` sends the connection instead.
    pub connects_to: Option<String>,
}

#[derive(Debug, Serialize)]
pub struct Answer {
    pub status: u16,
    pub reason: String,
    pub location: Option<String>,
    pub headers: Vec<String>,
    pub body: String,
}

/// What the rules do to a supposed reply of the upstream or the script.
#[derive(Debug, Serialize)]
pub struct Relayed {
    pub upstream_status: u16,
    pub status: u16,
    pub headers: Vec<Edit>,
    /// If it was changed.
    pub body: Option<String>,
}

/// A header that was added, changed or removed.
#[derive(Debug, Serialize)]
pub struct Edit {
    pub name: String,
    pub before: Option<String>,
    pub after: Option<String>,
}

fn edits(before: &Headers, after: &Headers, secrets: &Secrets) -> Vec<Edit> {
    let mut names: Vec<&[u8]> = Vec::new();
    for field in before.iter().chain(after.iter()).filter(|it| it.role == Role::Host || !it.role.is_per_hop()) {
        if !names.iter().any(|name| name.eq_ignore_ascii_case(field.name)) {
            names.push(field.name);
        }
    }
    let edit = |name: &[u8]| {
        let [before, after] = [before, after].map(|headers| {
            let mut value = Vec::new();
            headers.write_joined(name, &mut value).then_some(value)
        });
        let show =
            |value: &Vec<u8>| if value == DEFAULT_HOST { "(the upstream's)".into() } else { secrets.shown(value) };
        (before != after).then(|| Edit {
            name: shown(name),
            before: before.as_ref().map(show),
            after: after.as_ref().map(show),
        })
    };
    names.into_iter().filter_map(edit).collect()
}

fn body(response: &Response, secrets: &Secrets) -> String {
    let mut text = secrets.shown(&response.content);
    if let Some((end, _)) = text.char_indices().nth(MAX_BODY) {
        text.replace_range(end.., "…");
    }
    text
}

fn header_lines(response: &Response, secrets: &Secrets) -> Vec<String> {
    response.headers.iter().map(|field| format!("{}: {}", shown(field.name), secrets.shown(field.value))).collect()
}

impl Outcome {
    pub(super) fn of_answer(response: &Response, secrets: &Secrets) -> Self {
        let answer = Answer {
            status: response.status,
            reason: secrets.shown(response.reason_phrase()),
            location: response.headers.first(b"Location").map(|location| secrets.shown(location)),
            headers: header_lines(response, secrets),
            body: body(response, secrets),
        };
        let is_redirect = answer.location.is_some() && matches!(answer.status, 301..=303 | 307 | 308);
        if is_redirect { Self::Redirect(answer) } else { Self::Answer(answer) }
    }
}

/// A request that has reached a site, and what was made of it there.
pub(super) struct Observed<'a> {
    pub plan: &'a Plan,
    pub site: &'a Site,
    pub rules: &'a Rules,
    pub request: &'a Request,
    pub decision: &'a Decision,
    pub reply: &'a Response,
    pub secrets: &'a Secrets,
}

impl Observed<'_> {
    pub fn outcome(&self, exchange: &Exchange) -> Outcome {
        let Self { decision, secrets, .. } = self;
        let Some(response) = &exchange.response else { return Outcome::Abort };
        if let Some(forwarded) = &exchange.forwarded {
            return self.passed_on(forwarded, response);
        }
        let path = shown(decision.file.path());
        match exchange.outcome {
            engine::Outcome::File => {
                Outcome::File { path, status: response.status, headers: header_lines(response, secrets) }
            }
            engine::Outcome::Script => {
                let variables = decision.script.variables.iter();
                let variables = variables.map(|(name, value)| (shown(name), secrets.shown(value))).collect();
                Outcome::Script { path, fastcgi: self.fastcgi(), variables, response: self.relayed(response) }
            }
            _ => Outcome::of_answer(response, secrets),
        }
    }

    fn passed_on(&self, forwarded: &Request, response: &Response) -> Outcome {
        let method = shown(forwarded.method());
        let target = self.secrets.shown(forwarded.target_as_sent());
        let request_headers = edits(&self.request.headers, &forwarded.headers, self.secrets);
        match &self.decision.fallback {
            Some(fault) => {
                let cause = self.rules.fallback_cause(fault).to_owned();
                let upstream = self.pool(self.site.fallback.for_scheme(self.request.arrival.https));
                Outcome::Fallback { cause, method, target, upstream, request_headers }
            }
            None => {
                let upstream = self.named_upstream().unwrap_or_else(|| self.pool(self.site.pool));
                Outcome::Forward { method, target, upstream, request_headers, response: self.relayed(response) }
            }
        }
    }

    fn relayed(&self, response: &Response) -> Relayed {
        Relayed {
            upstream_status: self.reply.status,
            status: response.status,
            headers: edits(&self.reply.headers, &response.headers, self.secrets),
            body: (response.content != self.reply.content).then(|| body(response, self.secrets)),
        }
    }

    fn pool(&self, place: Option<usize>) -> Upstream {
        let Some(place) = place else { return Upstream { urls: Vec::new(), pool: None, connects_to: None } };
        let pool = &self.plan.pools[place];
        let mut urls: Vec<_> = pool.members.iter().map(|member| member.url.clone()).collect();
        if urls.is_empty() {
            urls.push("echo".into());
        }
        Upstream { urls, pool: Some(pool.name.clone()), connects_to: None }
    }

    fn named_upstream(&self) -> Option<Upstream> {
        let named = self.decision.upstream()?;
        let authority = Authority::parse(named.authority).unwrap_or_default();
        let host = shown(authority.host);
        let port = authority.port.unwrap_or(default_port(named.tls));
        let route = self.rules.policy.route(&host, port);
        let address = format!("{}:{}", route.0, route.1);
        Some(Upstream {
            urls: vec![format!("{}://{}", scheme_name(named.tls), self.secrets.shown(named.authority))],
            pool: None,
            connects_to: (route != (&host, port)).then(|| self.secrets.shown(address.as_bytes())),
        })
    }

    /// The server that the rules name, or else the site's own.
    fn fastcgi(&self) -> Vec<String> {
        let named = &self.decision.script.address;
        if !named.is_empty() {
            return vec![shown(named)];
        }
        let written = |address: &FastCgiAddress| match address {
            FastCgiAddress::Unix(path) => format!("unix:{}", path.display()),
            FastCgiAddress::Tcp(authority) => authority.clone(),
        };
        self.site.fastcgi.iter().map(written).collect()
    }
}
