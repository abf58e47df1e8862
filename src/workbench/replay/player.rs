//! One set of rules, and what it has made of the requests so far.

use std::collections::BTreeMap;
use std::io::Write;

use foldhash::HashMap;

use super::spelling::{push_origin, push_target, push_url};
use crate::engine::{Decision, Outcome, Rules, Span};
use crate::http::request::Refusal;
use crate::http::url::split_query;
use crate::http::{Request, Response, Role, push_number};
use crate::proxy::Plan;
use crate::workbench::cases::push_local_target;
use crate::workbench::simulation::Simulator;

/// A rule, with the number of its site.
pub type RuleId = (usize, Span);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind<'a> {
    Unchanged,
    Rewritten,
    /// To an upstream that a rule names.
    Proxied,
    File(u16),
    Script,
    Redirected(u16),
    Answered(u16),
    Aborted,
    /// With its cause.
    FellBack(&'a str),
    /// The rules could not decide.
    Failed(u16, &'static str),
    /// It reached no rules.
    Refused(u16, &'static str),
}

impl<'a> Kind<'a> {
    fn of(decision: &Decision, rules: &'a Rules) -> Self {
        if let Some(fault) = decision.fault {
            return Self::Failed(fault.status, fault.cause);
        }
        let response = &decision.response;
        match decision.outcome {
            Outcome::Forward if decision.upstream().is_some() => Self::Proxied,
            Outcome::Forward if decision.changed_target().is_some() => Self::Rewritten,
            Outcome::Forward => Self::Unchanged,
            Outcome::File => Self::File(response.status),
            Outcome::Script => Self::Script,
            Outcome::Fallback => Self::FellBack(decision.fallback.map_or("", |fault| rules.fallback_cause(&fault))),
            Outcome::Answer if response.location().is_some() => Self::Redirected(response.status),
            Outcome::Answer => Self::Answered(response.status),
            Outcome::Abort | Outcome::NeedsBody => Self::Aborted,
        }
    }
}

#[derive(Default)]
pub struct Hits {
    pub requests: u64,
    /// The last request that was counted, since a rule may apply to one several times.
    last: u64,
}

pub struct Player<'a> {
    pub plan: &'a Plan,
    pub kinds: BTreeMap<Kind<'a>, u64>,
    pub hits: HashMap<RuleId, Hits>,
    /// These three are of the last request.
    pub deciding_rule: Option<RuleId>,
    pub kind: Kind<'a>,
    /// What the client gets, if the upstream or the script answers as it is supposed to.
    pub status: u16,
    played: u64,
    simulator: Simulator,
    reply: Response,
    decoded_path: Vec<u8>,
}

impl<'a> Player<'a> {
    pub fn new(plan: &'a Plan) -> Self {
        Self {
            plan,
            kinds: BTreeMap::new(),
            hits: HashMap::default(),
            deciding_rule: None,
            kind: Kind::Unchanged,
            status: 0,
            played: 0,
            simulator: Simulator::new(plan),
            reply: Response::default(),
            decoded_path: Vec::new(),
        }
    }

    /// About the last request that reached a site.
    pub fn decision(&self) -> &Decision {
        &self.simulator.decision
    }

    /// `status` is what the upstream is taken to answer.
    pub fn play(&mut self, request: &mut Request, admitted: Result<(), Refusal>, status: u16) {
        self.played += 1;
        match admitted.and_then(|()| self.plan.routes.choose(request, &mut self.decoded_path)) {
            Ok(site) => self.decide(site, request, status),
            Err(Refusal { status, cause }) => {
                self.deciding_rule = None;
                self.kind = Kind::Refused(status, cause);
                self.status = status;
            }
        }
        *self.kinds.entry(self.kind).or_default() += 1;
    }

    fn decide(&mut self, site: usize, request: &mut Request, status: u16) {
        let rules = &self.plan.sites[site].rules;
        self.simulator.decide(rules, request, b"", None);
        request.body = None;
        self.deciding_rule = self.simulator.deciding_rule(rules).map(|span| (site, span));
        let decision = &self.simulator.decision;
        self.kind = Kind::of(decision, rules);
        self.status = match decision.outcome {
            Outcome::Answer | Outcome::File => decision.response.status,
            Outcome::Script => decision.script.default_status,
            _ => status,
        };
        // So that rules about the response's head count as hit.
        if decision.edits_response && matches!(decision.outcome, Outcome::Forward | Outcome::File | Outcome::Script) {
            self.reply.reset(self.status).headers.append_received(b"Content-Type", b"text/html");
            self.simulator.edit_head(rules, request, &mut self.reply, None);
            self.status = self.reply.status;
        }
        for &span in &self.simulator.decision.applied {
            let hits = self.hits.entry((site, span)).or_default();
            if hits.last != self.played {
                hits.last = self.played;
                hits.requests += 1;
            }
        }
    }

    /// Appends the last request's outcome, in words that are the same for all its spellings.
    pub fn write_outcome(&self, request: &Request, out: &mut Vec<u8>) {
        let decision = self.decision();
        match self.kind {
            Kind::Unchanged | Kind::Rewritten | Kind::Proxied => {
                out.extend_from_slice(b"forward ");
                if decision.method(request) != request.method() {
                    out.extend(decision.method(request).iter().chain(b" "));
                }
                if let Some(upstream) = decision.upstream() {
                    push_origin(upstream.tls, upstream.authority, out);
                }
                let (path, query) = decision.changed_target().map_or((request.path(), request.query()), split_query);
                push_target(path, query, out);
            }
            Kind::File(status) => {
                _ = write!(out, "file {status} ");
                push_local_target(decision, out);
            }
            Kind::Script => {
                out.extend_from_slice(b"script ");
                push_local_target(decision, out);
            }
            Kind::FellBack(_) => out.extend_from_slice(b"fall back"),
            Kind::Redirected(status) => {
                out.extend_from_slice(b"redirect ");
                push_number(out, status);
                out.push(b' ');
                push_url(decision.response.location().unwrap_or_default(), request, out);
            }
            Kind::Answered(status) | Kind::Failed(status, _) | Kind::Refused(status, _) => {
                out.extend_from_slice(b"answer ");
                push_number(out, status);
            }
            Kind::Aborted => out.extend_from_slice(b"abort"),
        }
    }

    /// Appends the headers that the rules changed in the request or gave their answer, in a fixed order.
    pub fn write_headers(&self, request: &Request, out: &mut Vec<u8>) {
        let own = &request.headers;
        let mut lines = Vec::new();
        let mut list = |name: &[u8], value: &[u8]| lines.push((name.to_ascii_lowercase(), value.to_vec()));
        match self.kind {
            Kind::Unchanged | Kind::Rewritten | Kind::Proxied => {
                let sent = self.decision().headers(request);
                let added = sent.iter().filter(|field| !own.all(field.name).any(|value| value == field.value));
                for field in added.filter(|field| field.role != Role::OriginalUrl) {
                    list(field.name, field.value);
                }
                for field in own.iter().filter(|field| sent.first(field.name).is_none()) {
                    list(field.name, b"(removed)");
                }
            }
            Kind::Redirected(_) | Kind::Answered(_) | Kind::File(_) => {
                let fields = self.decision().response.headers.iter();
                for field in fields.filter(|field| !field.name.eq_ignore_ascii_case(b"Location")) {
                    list(field.name, field.value);
                }
            }
            _ => {}
        }
        lines.sort_by(|a, b| a.0.cmp(&b.0));
        for (name, value) in lines {
            _ = write!(out, " [{}: {}]", name.escape_ascii(), String::from_utf8_lossy(&value));
        }
    }
}
