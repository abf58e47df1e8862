//! What a dialect implements, and the object-safe form in which everyone else holds it.

use std::any::Any;

use super::{Decision, Evaluator, Fault, NoTrace, Scratch, Trace, Tracer};
use crate::http::{Request, Response};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Responded {
    Done,
    /// Nothing was changed yet. Read the whole body into the response, and call again.
    NeedsBody,
    /// The rules replace this script's response with their page for an error. Drop it, and call `Rules::recover`.
    Failed(u16),
}

/// One product's pipeline over its compiled rules.
pub trait Driver: Send + Sync + 'static {
    /// Its working buffers, and whatever `respond` needs from `decide`. It arrives as an earlier
    /// request left it, so that its allocations are reused: `decide` clears what it reads.
    type State: Default + 'static;

    fn decide<T: Tracer>(
        &self,
        request: &Request,
        state: &mut Self::State,
        decision: &mut Decision,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault>;

    /// Decides on an error page, after the file, script or upstream that `decide` chose has failed with `status`.
    /// Called at most once, and only if `decide` set `Decision::edits_response`. The decision is already the stock error.
    fn recover<T: Tracer>(
        &self,
        _request: &Request,
        _status: u16,
        _state: &mut Self::State,
        _decision: &mut Decision,
        _evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        Ok(())
    }

    /// Edits or replaces a response. Called only if `decide` set `Decision::edits_response`;
    /// `Decision::outcome` says where the response came from. For a file it is the head of the whole file,
    /// before conditions, ranges and compression are applied.
    fn respond<T: Tracer>(
        &self,
        _request: &Request,
        _state: &mut Self::State,
        _decision: &Decision,
        _response: &mut Response,
        _evaluator: &mut Evaluator<T>,
    ) -> Result<Responded, Fault> {
        Ok(Responded::Done)
    }
}

/// A `Driver` of any type.
pub trait RuleSet: Send + Sync {
    fn decide(
        &self,
        request: &Request,
        decision: &mut Decision,
        scratch: &mut Scratch,
        trace: Option<&mut Trace>,
    ) -> Result<(), Fault>;

    fn recover(
        &self,
        request: &Request,
        status: u16,
        decision: &mut Decision,
        scratch: &mut Scratch,
        trace: Option<&mut Trace>,
    ) -> Result<(), Fault>;

    fn respond(
        &self,
        request: &Request,
        decision: &mut Decision,
        response: &mut Response,
        scratch: &mut Scratch,
        trace: Option<&mut Trace>,
    ) -> Result<Responded, Fault>;
}

impl<D: Driver> RuleSet for D {
    fn decide(
        &self,
        request: &Request,
        decision: &mut Decision,
        scratch: &mut Scratch,
        trace: Option<&mut Trace>,
    ) -> Result<(), Fault> {
        let now = request.arrival.time;
        with_state(decision, scratch, |state, decision, scratch| match trace {
            None => Driver::decide(self, request, state, decision, &mut Evaluator::new(scratch, &mut NoTrace, now)),
            Some(trace) => Driver::decide(self, request, state, decision, &mut Evaluator::new(scratch, trace, now)),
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
        let now = request.arrival.time;
        with_state(decision, scratch, |state, decision, scratch| match trace {
            None => {
                Driver::recover(self, request, status, state, decision, &mut Evaluator::new(scratch, &mut NoTrace, now))
            }
            Some(trace) => {
                Driver::recover(self, request, status, state, decision, &mut Evaluator::new(scratch, trace, now))
            }
        })
    }

    fn respond(
        &self,
        request: &Request,
        decision: &mut Decision,
        response: &mut Response,
        scratch: &mut Scratch,
        trace: Option<&mut Trace>,
    ) -> Result<Responded, Fault> {
        let now = request.arrival.time;
        with_state(decision, scratch, |state, decision, scratch| match trace {
            None => Driver::respond(
                self,
                request,
                state,
                decision,
                response,
                &mut Evaluator::new(scratch, &mut NoTrace, now),
            ),
            Some(trace) => {
                Driver::respond(self, request, state, decision, response, &mut Evaluator::new(scratch, trace, now))
            }
        })
    }
}

/// Drivers' states, found by their type.
#[derive(Default)]
pub(super) struct States(Vec<Box<dyn Any>>);

impl States {
    #[inline]
    fn take<S: Any>(&mut self) -> Option<Box<S>> {
        let place = self.0.iter().rposition(|state| state.is::<S>())?;
        self.0.swap_remove(place).downcast().ok()
    }
}

/// Lends `act` a driver's state. It stays with the decision only if `respond` will need it.
/// Otherwise it goes back to the worker, whose next request finds it in the processor's cache.
#[inline]
pub(super) fn with_state<S: Any + Default, R>(
    decision: &mut Decision,
    scratch: &mut Scratch,
    act: impl FnOnce(&mut S, &mut Decision, &mut Scratch) -> R,
) -> R {
    let mut state: Box<S> = decision.states.take().or_else(|| scratch.states.take()).unwrap_or_default();
    let result = act(&mut state, decision, scratch);
    let keeper = if decision.edits_response { &mut decision.states } else { &mut scratch.states };
    keeper.0.push(state);
    result
}
