//! Rule sets applied one after another, as if each were a proxy in front of the next.

use super::driver::with_state;
use super::rules::vet_target;
use super::{Decision, Fault, Outcome, Responded, RuleSet, Scratch, Trace};
use crate::http::{Request, Response};

/// Each set sees the request as the one before would forward it, and the response passes them in reverse.
/// A set that answers, or names an upstream of its own, ends the chain.
pub fn chain(sets: Vec<Box<dyn RuleSet>>) -> Option<Box<dyn RuleSet>> {
    sets.into_iter().rev().reduce(|inner, outer| Box::new(Pair { outer, inner }))
}

struct Pair {
    outer: Box<dyn RuleSet>,
    inner: Box<dyn RuleSet>,
}

#[derive(Default)]
struct State {
    outer: Decision,
    between: Request,
    inner: Decision,
}

impl RuleSet for Pair {
    fn decide(
        &self,
        request: &Request,
        decision: &mut Decision,
        scratch: &mut Scratch,
        mut trace: Option<&mut Trace>,
    ) -> Result<(), Fault> {
        with_state(decision, scratch, |State { outer, between, inner }, decision, scratch| {
            outer.reset();
            inner.reset();
            self.outer.decide(request, outer, scratch, trace.as_deref_mut())?;
            vet_target(request, &mut outer.target)?;
            decision.adopt(outer);
            if outer.outcome != Outcome::Forward || outer.upstream().is_some() {
                return Ok(());
            }
            between.set_line(outer.method(request), outer.changed_target().unwrap_or(request.target_as_sent()));
            between.headers.clone_from(outer.headers(request));
            between.body.clone_from(&request.body);
            between.version = request.version;
            between.framing = request.framing;
            between.arrival = request.arrival;
            self.inner.decide(between, inner, scratch, trace)?;
            decision.adopt(inner);
            Ok(())
        })
    }

    fn recover(
        &self,
        request: &Request,
        status: u16,
        decision: &mut Decision,
        scratch: &mut Scratch,
        trace: Option<&mut Trace>,
    ) -> Result<(), Fault> {
        // The error page is for the set that chose where the request went.
        with_state(decision, scratch, |State { outer, between, inner }, decision, scratch| {
            let (set, request, own) = match outer.outcome {
                Outcome::Forward if outer.upstream().is_none() => (&self.inner, &*between, inner),
                _ => (&self.outer, request, outer),
            };
            if own.edits_response {
                own.refuse(status);
                set.recover(request, status, own, scratch, trace)?;
                decision.adopt(own);
            }
            Ok(())
        })
    }

    fn respond(
        &self,
        request: &Request,
        decision: &mut Decision,
        response: &mut Response,
        scratch: &mut Scratch,
        mut trace: Option<&mut Trace>,
    ) -> Result<Responded, Fault> {
        with_state(decision, scratch, |State { outer, between, inner }, _, scratch| {
            if inner.edits_response {
                let responded = self.inner.respond(between, inner, response, scratch, trace.as_deref_mut())?;
                if responded != Responded::Done {
                    return Ok(responded);
                }
                // If the outer set asks for the body, only it runs again.
                inner.edits_response = false;
            }
            if outer.edits_response {
                self.outer.respond(request, outer, response, scratch, trace)
            } else {
                Ok(Responded::Done)
            }
        })
    }
}
