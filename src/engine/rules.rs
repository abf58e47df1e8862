//! The one entry point to a rule set. `serve`, `explain`, `test` and `replay` all come through
//! here, so they cannot disagree, and the safety rules are applied here whatever the dialect.

use std::mem::{swap, take};

use super::budget::Budget;
use super::load::{Fallback, Sources};
use super::lookup::Attempts;
use super::{
    Decision, Deployment, Fault, Outcome, PlainSite, Responded, RuleSet, Scratch, Span, Step, Trace, UpstreamPolicy,
};
use crate::http::escape::{Escaper, breaks_line};
use crate::http::headers::is_token;
use crate::http::{Body, MAX_HEAD, Request, Response};

/// Compiled rules: immutable, and shared by all workers. The default has none, and forwards everything.
#[derive(Default)]
pub struct Rules {
    pub set: Option<Box<dyn RuleSet>>,
    /// Under `--upstream files`, it gets what the rules forward.
    pub plain_site: Option<PlainSite>,
    pub policy: UpstreamPolicy,
    pub sources: Sources,
    /// Every rule, in file order.
    pub spans: Vec<Span>,
    /// Those that only set a variable or the like, in file order.
    pub passive_spans: Vec<Span>,
    pub deployment: Deployment,
    /// What is left to the old server, in the order of the spans.
    pub fallbacks: Vec<Fallback>,
}

impl Rules {
    /// Waits for the disk, where the rules test files or check passwords.
    pub fn decide(&self, request: &Request, decision: &mut Decision, scratch: &mut Scratch, trace: Option<&mut Trace>) {
        scratch.lookups.begin_blocking();
        self.evaluate(request, decision, scratch, trace);
    }

    /// As `decide`, but it never waits. If it returns false, the decision is void: run `Scratch::take_lookups`, give
    /// what they find to `Scratch::learn`, and call again with the same `attempts`.
    #[inline]
    #[must_use]
    pub fn try_decide(
        &self,
        request: &Request,
        decision: &mut Decision,
        scratch: &mut Scratch,
        attempts: &mut Attempts,
    ) -> bool {
        scratch.lookups.begin_deferring(attempts, self.deployment.serves_files());
        self.evaluate(request, decision, scratch, None);
        scratch.lookups.begin_blocking();
        scratch.lookups.wanted.is_empty()
    }

    fn evaluate(
        &self,
        request: &Request,
        decision: &mut Decision,
        scratch: &mut Scratch,
        mut trace: Option<&mut Trace>,
    ) {
        decision.reset();
        decision.applied.clear();
        let decided = match &self.set {
            // `OPTIONS *` is about the server, and has no path for a rule to match.
            Some(set) if request.path() != b"*" => with_ledger(decision, scratch, |decision, scratch| {
                set.decide(request, decision, scratch, trace.as_deref_mut())
            }),
            _ => Ok(()),
        };
        let is_for_the_files =
            self.deployment.serves_files() && decision.outcome == Outcome::Forward && decision.upstream().is_none();
        let decided = match decided {
            Ok(()) if is_for_the_files => self.choose_file(request, decision, scratch),
            decided => decided,
        };
        self.conclude(decided, request, decision, scratch, trace);
    }

    fn choose_file(&self, request: &Request, decision: &mut Decision, scratch: &mut Scratch) -> Result<(), Fault> {
        if request.path() == b"*" {
            decision.answer(200);
            return Ok(());
        }
        let site = self.plain_site.as_ref().ok_or(NO_DOCUMENT_ROOT)?;
        vet_target(request, &mut decision.target)?;
        let (mut files, paths) = scratch.files_and_paths(request.arrival.time);
        site.decide(request, decision, &mut files, paths)
    }

    /// Turns a decision whose file, script or upstream failed with `status` into one for the error page.
    /// It may be called once. If that page fails too, the client gets the stock error for the first status.
    pub fn recover(
        &self,
        request: &Request,
        status: u16,
        decision: &mut Decision,
        scratch: &mut Scratch,
        mut trace: Option<&mut Trace>,
    ) {
        decision.refuse(status);
        let Some(set) = self.editor(decision) else { return };
        let recovered = with_ledger(decision, scratch, |decision, scratch| {
            set.recover(request, status, decision, scratch, trace.as_deref_mut())
        });
        // The request may have taken effect, and its body is gone, so it can be sent nowhere else.
        let is_local = matches!(decision.outcome, Outcome::Answer | Outcome::File | Outcome::Script);
        if recovered.and_then(|()| self.vet(request, decision)).is_err() || !is_local {
            decision.refuse(status);
        }
        self.edit_answer(request, decision, scratch, trace);
    }

    /// As `recover`, but it never waits. If it returns false, run the lookups as for `try_decide`, decide again, and
    /// then call this again with the same `attempts`.
    #[must_use]
    pub fn try_recover(
        &self,
        request: &Request,
        status: u16,
        decision: &mut Decision,
        scratch: &mut Scratch,
        attempts: &mut Attempts,
    ) -> bool {
        scratch.lookups.begin_deferring(attempts, self.deployment.serves_files());
        self.recover(request, status, decision, scratch, None);
        scratch.lookups.begin_blocking();
        scratch.lookups.wanted.is_empty()
    }

    /// The name under which a request that falls back is counted.
    pub fn fallback_cause(&self, fault: &Fault) -> &str {
        let listed = fault.span.and_then(|span| self.fallbacks.binary_search_by_key(&span, |it| it.span).ok());
        listed.map_or(fault.cause, |place| &self.fallbacks[place].cause)
    }

    #[inline]
    fn conclude(
        &self,
        decided: Result<(), Fault>,
        request: &Request,
        decision: &mut Decision,
        scratch: &mut Scratch,
        trace: Option<&mut Trace>,
    ) {
        match decided.and_then(|()| self.vet(request, decision)) {
            Ok(()) => self.edit_answer(request, decision, scratch, trace),
            Err(fault) if fault.falls_back && self.deployment.has_fallback() => {
                decision.fall_back(fault);
                if let Some(trace) = trace {
                    trace.push(Step::note(fault.span, format!("the request goes to the old server: {}", fault.cause)));
                }
            }
            Err(fault) => {
                decision.refuse(fault.status);
                record_fault(fault, decision, trace);
            }
        }
    }

    #[inline]
    fn edit_answer(
        &self,
        request: &Request,
        decision: &mut Decision,
        scratch: &mut Scratch,
        trace: Option<&mut Trace>,
    ) {
        if decision.outcome == Outcome::Answer && decision.edits_response {
            let mut answer = take(&mut decision.response);
            self.respond(request, decision, &mut answer, scratch, trace);
            decision.response = answer;
        }
    }

    /// The rule set, if it wants to see this decision's response.
    #[inline]
    fn editor(&self, decision: &Decision) -> Option<&dyn RuleSet> {
        if decision.edits_response { self.set.as_deref() } else { None }
    }

    /// Applies the rules' edits to the upstream's response, which they may replace.
    #[inline]
    pub fn respond(
        &self,
        request: &Request,
        decision: &mut Decision,
        response: &mut Response,
        scratch: &mut Scratch,
        mut trace: Option<&mut Trace>,
    ) -> Responded {
        let Some(set) = self.editor(decision) else { return Responded::Done };
        if let Some(trace) = &mut trace {
            trace.response_start.get_or_insert(trace.steps.len());
        }
        let responded = with_ledger(decision, scratch, |decision, scratch| {
            set.respond(request, decision, response, scratch, trace.as_deref_mut())
        });
        let fault = match responded {
            Ok(Responded::NeedsBody) if response.body == Body::Unread => return Responded::NeedsBody,
            Ok(Responded::Failed(status)) => return Responded::Failed(status),
            Ok(_) if (200..1000).contains(&response.status) || response.body == Body::Unread => return Responded::Done,
            Ok(_) => NOT_FINAL,
            Err(fault) => fault,
        };
        response.reset_to_error(fault.status);
        record_fault(fault, decision, trace);
        Responded::Done
    }

    /// Whatever a dialect built from request text, what is sent must be one well-formed message to a permitted place.
    fn vet(&self, request: &Request, decision: &mut Decision) -> Result<(), Fault> {
        if decision.outcome == Outcome::Forward && decision.upstream().is_none() && self.deployment.is_in_front() {
            return Err(NOT_ANSWERED);
        }
        match decision.outcome {
            Outcome::Forward => {}
            Outcome::Answer if !(200..1000).contains(&decision.response.status) => return Err(NOT_FINAL),
            Outcome::NeedsBody if request.body.is_some() => {
                return Err(Fault::new(500, "the rules asked for the body twice"));
            }
            _ => return decision.check_waived_guard(),
        }
        if !decision.method.is_empty() && (!is_token(&decision.method) || decision.method == b"CONNECT") {
            return Err(Fault::new(400, "a rule set a method that cannot be forwarded"));
        }
        vet_target(request, &mut decision.target)?;
        decision.check_waived_guard()?;
        decision.upstream().map_or(Ok(()), |upstream| self.policy.check(upstream))
    }
}

/// Makes a rewritten target fit for a request line, or empties it if it is the request's own.
pub(super) fn vet_target(request: &Request, target: &mut Vec<u8>) -> Result<(), Fault> {
    if target.first().is_some_and(|&first| first != b'/') {
        target.insert(0, b'/');
    }
    if breaks_line(target) {
        Escaper::LINE_BREAKERS.escape(&take(target), target);
    }
    if target.len() > MAX_HEAD {
        return Err(Fault::new(500, "the rewritten URL is over 64 KiB"));
    }
    if request.has_target(target) {
        target.clear();
    }
    Ok(())
}

const NOT_ANSWERED: Fault = Fault::cannot_run("no rule answers, and there is no --upstream");
const NO_DOCUMENT_ROOT: Fault = Fault::new(500, "the rules name no file, and there is no --document-root");
const NOT_FINAL: Fault = Fault::new(500, "a rule answered with a status that cannot end an exchange");

/// Runs `act` with a fresh time budget, adding the rules that apply to those of `decision`.
#[inline]
fn with_ledger<R>(
    decision: &mut Decision,
    scratch: &mut Scratch,
    act: impl FnOnce(&mut Decision, &mut Scratch) -> R,
) -> R {
    scratch.budget = Budget::Untouched;
    swap(&mut scratch.applied, &mut decision.applied);
    let result = act(decision, scratch);
    swap(&mut scratch.applied, &mut decision.applied);
    result
}

fn record_fault(fault: Fault, decision: &mut Decision, trace: Option<&mut Trace>) {
    let fault = Fault { span: fault.span.or(decision.applied.last().copied()), ..fault };
    decision.fault = Some(fault);
    if let Some(trace) = trace {
        trace.push(Step::note(fault.span, fault.cause));
    }
}
