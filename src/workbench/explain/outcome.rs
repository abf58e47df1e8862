//! What becomes of a request, as the upstream and the client would see it.

use serde::Serialize;

use super::secrets::Secrets;
use super::shown;
use crate::engine::Decision;
use crate::http::url::{Authority, default_port, scheme_name};
use crate::http::{Headers, Response, Role};
use crate::proxy::{Plan, Site};
use crate::workbench::simulation::{DEFAULT_HOST, Exchange};

/// How much of a body is shown, in characters.
const MAX_BODY: usize = 2000;

#[derive(Debug, Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Outcome {
    Forward { method: String, target: String, upstream: Upstream, request_headers: Vec<Edit>, response: Relayed },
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

/// What the rules do to a supposed reply of the upstream.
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
        let (name, is_changed) = (shown(name), before != after);
        is_changed.then(|| Edit { name, before: before.as_ref().map(show), after: after.as_ref().map(show) })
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

impl Upstream {
    pub(super) fn new(plan: &Plan, site: &Site, decision: &Decision, secrets: &Secrets) -> Self {
        let Some(named) = decision.upstream() else {
            let pool = site.pool.map(|pool| &plan.pools[pool]);
            let mut urls: Vec<_> = pool.iter().flat_map(|pool| &pool.members).map(|it| it.url.clone()).collect();
            urls.extend(pool.filter(|pool| pool.members.is_empty()).map(|_| "echo".into()));
            return Self { urls, pool: pool.map(|pool| pool.name.clone()), connects_to: None };
        };
        let Authority { host, port } = Authority::parse(named.authority).unwrap_or_default();
        let (host, port) = (shown(host), port.unwrap_or(default_port(named.tls)));
        let diverted = Some(site.rules.policy.route(&host, port)).filter(|&route| route != (&host, port));
        Self {
            urls: vec![format!("{}://{}", scheme_name(named.tls), secrets.shown(named.authority))],
            pool: None,
            connects_to: diverted.map(|(host, port)| secrets.shown(format!("{host}:{port}").as_bytes())),
        }
    }
}

impl Outcome {
    /// `forward` has the request's own headers and its upstream, if it reached a site.
    pub(super) fn new(
        exchange: &Exchange,
        forward: Option<(&Headers, Upstream)>,
        reply: &Response,
        secrets: &Secrets,
    ) -> Self {
        let Some(response) = &exchange.response else { return Self::Abort };
        if let Some((forwarded, (headers, upstream))) = exchange.forwarded.as_ref().zip(forward) {
            return Self::Forward {
                method: shown(forwarded.method()),
                target: secrets.shown(forwarded.target_as_sent()),
                upstream,
                request_headers: edits(headers, &forwarded.headers, secrets),
                response: Relayed {
                    upstream_status: reply.status,
                    status: response.status,
                    headers: edits(&reply.headers, &response.headers, secrets),
                    body: (response.content != reply.content).then(|| body(response, secrets)),
                },
            };
        }
        let lines = response.headers.iter().map(|it| format!("{}: {}", shown(it.name), secrets.shown(it.value)));
        let answer = Answer {
            status: response.status,
            reason: secrets.shown(response.reason_phrase()),
            location: response.headers.first(b"Location").map(|location| secrets.shown(location)),
            headers: lines.collect(),
            body: body(response, secrets),
        };
        let is_redirect = answer.location.is_some() && matches!(answer.status, 301..=303 | 307 | 308);
        if is_redirect { Self::Redirect(answer) } else { Self::Answer(answer) }
    }
}
