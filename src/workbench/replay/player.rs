//! One set of rules, and what it has made of the requests so far.

use std::collections::BTreeMap;
use std::io::Write;

use foldhash::HashMap;

use super::spelling::{push_origin, push_target, push_url};
use crate::engine::{Decision, Outcome, Scratch, Span};
use crate::http::request::Refusal;
use crate::http::url::split_query;
use crate::http::{Body, Request, Response, Role, push_number};
use crate::proxy::Plan;

/// A rule, with the number of its site.
pub type RuleId = (usize, Span);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Unchanged,
    Rewritten,
    /// To an upstream that a rule names.
    Proxied,
    Redirected(u16),
    Answered(u16),
    Aborted,
    /// The rules could not decide.
    Failed(u16, &'static str),
    /// It reached no rules.
    Refused(u16, &'static str),
}

#[derive(Default)]
pub struct Hits {
    pub requests: u64,
    /// The last request that was counted, since a rule may apply to one several times.
    last: u64,
}

pub struct Player<'a> {
    pub plan: &'a Plan,
    pub kinds: BTreeMap<Kind, u64>,
    pub hits: HashMap<RuleId, Hits>,
    /// Of the last request.
    pub deciding_rule: Option<RuleId>,
    kind: Kind,
    played: u64,
    decision: Decision,
    scratch: Scratch,
    reply: Response,
    spare: Vec<u8>,
}

impl<'a> Player<'a> {
    pub fn new(plan: &'a Plan) -> Self {
        let (kinds, hits, decision, scratch, reply, spare) = Default::default();
        Self {
            plan,
            kinds,
            hits,
            deciding_rule: None,
            kind: Kind::Unchanged,
            played: 0,
            decision,
            scratch,
            reply,
            spare,
        }
    }

    /// `status` is what the upstream is taken to answer.
    pub fn play(&mut self, request: &mut Request, admitted: Result<(), Refusal>, status: u16) {
        self.played += 1;
        self.deciding_rule = None;
        self.kind = match admitted.and_then(|()| self.plan.routes.choose(request, &mut self.spare)) {
            Ok(site) => self.decide(site, request, status),
            Err(Refusal { status, cause }) => Kind::Refused(status, cause),
        };
        *self.kinds.entry(self.kind).or_default() += 1;
    }

    fn decide(&mut self, site: usize, request: &mut Request, status: u16) -> Kind {
        let (rules, decision) = (&self.plan.sites[site].rules, &mut self.decision);
        rules.decide(request, decision, &mut self.scratch, None);
        if decision.outcome == Outcome::NeedsBody {
            request.body = Some(Vec::new());
            rules.decide(request, decision, &mut self.scratch, None);
            request.body = None;
        }
        self.deciding_rule = decision.applied.last().map(|&span| (site, span));
        let response = &decision.response;
        let kind = match (decision.outcome, decision.fault) {
            (_, Some(fault)) => Kind::Failed(fault.status, fault.cause),
            (Outcome::Forward, _) if decision.upstream().is_some() => Kind::Proxied,
            (Outcome::Forward, _) if decision.changed_target().is_some() => Kind::Rewritten,
            (Outcome::Forward | Outcome::Fallback | Outcome::File | Outcome::Script, _) => Kind::Unchanged,
            (Outcome::Answer, _) if response.location().is_some() => Kind::Redirected(response.status),
            (Outcome::Answer, _) => Kind::Answered(response.status),
            (Outcome::Abort | Outcome::NeedsBody, _) => Kind::Aborted,
        };
        // So that rules about the response's head count as hit.
        if decision.outcome == Outcome::Forward && decision.edits_response {
            self.reply.reset(status).headers.append_received(b"Content-Type", b"text/html");
            self.reply.body = Body::Unread;
            rules.respond(request, decision, &mut self.reply, &mut self.scratch, None);
        }
        for &span in &decision.applied {
            let hits = self.hits.entry((site, span)).or_default();
            hits.requests += u64::from(std::mem::replace(&mut hits.last, self.played) != self.played);
        }
        kind
    }

    /// Appends the last request's outcome, in words that are the same for all its spellings.
    pub fn write_outcome(&self, request: &Request, out: &mut Vec<u8>) {
        let decision = &self.decision;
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
        let (own, mut lines) = (&request.headers, Vec::new());
        let mut list = |name: &[u8], value: &[u8]| lines.push((name.to_ascii_lowercase(), value.to_vec()));
        match self.kind {
            Kind::Unchanged | Kind::Rewritten | Kind::Proxied => {
                let sent = self.decision.headers(request);
                let added = sent.iter().filter(|field| !own.all(field.name).any(|value| value == field.value));
                added.filter(|field| field.role != Role::OriginalUrl).for_each(|field| list(field.name, field.value));
                own.iter().filter(|field| sent.first(field.name).is_none()).for_each(|it| list(it.name, b"(removed)"));
            }
            Kind::Redirected(_) | Kind::Answered(_) => {
                let fields = self.decision.response.headers.iter();
                fields.filter(|it| !it.name.eq_ignore_ascii_case(b"Location")).for_each(|it| list(it.name, it.value));
            }
            _ => {}
        }
        lines.sort_by(|a, b| a.0.cmp(&b.0));
        for (name, value) in lines {
            _ = write!(out, " [{}: {}]", name.escape_ascii(), String::from_utf8_lossy(&value));
        }
    }
}
