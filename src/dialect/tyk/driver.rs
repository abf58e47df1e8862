//! A request's way through one API after another.

use std::io::Write;

use super::headers::ResponsePlan;
use super::scope::{RequestScope, Variables};
use super::upstream::{Loops, dispatch, dispatch_unchanged, hand_over};
use super::url::CurrentUrl;
use super::versions::Version;
use super::{Api, Gateway, auth, rewrite};
use crate::engine::{Decision, Driver, Evaluator, Fault, Outcome, Responded, Step, Tracer};
use crate::http::{Request, Response};

#[derive(Default)]
pub struct State {
    url: CurrentUrl,
    variables: Variables,
    steps: Steps,
}

/// What each step keeps from one API to the next.
#[derive(Default)]
struct Steps {
    auth: auth::State,
    rewritten: rewrite::Rewritten,
    loops: Loops,
    response: ResponsePlan,
}

/// Why a request goes no further.
pub enum Stop {
    /// One of Tyk's own errors, with its message.
    Error(u16, &'static str),
    TooManyLoops,
    /// The decision holds the answer.
    Answered,
    Fault(Fault),
}

impl From<Fault> for Stop {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

impl Driver for Gateway {
    type State = State;

    fn decide<T: Tracer>(
        &self,
        request: &Request,
        State { url, variables, steps }: &mut State,
        decision: &mut Decision,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        variables.clear();
        steps.auth.is_authenticated = false;
        steps.loops = Loops::default();
        steps.response.clear();
        let mut scope = RequestScope::new(self, request, decision, url, variables);
        let served = self.serve(&mut scope, steps, evaluator);
        evaluator.conceal(|| scope.variables.secrets.spellings());
        if scope.needs_body {
            decision.outcome = Outcome::NeedsBody;
            return Ok(());
        }
        match served {
            Ok(()) | Err(Stop::Answered) => {}
            Err(Stop::Fault(fault)) => return Err(fault),
            Err(Stop::Error(status, message)) => answer_error(status, message, decision, evaluator),
            Err(Stop::TooManyLoops) => {
                let limit = steps.loops.limit();
                let message = format_args!("Loop level too deep. Found more than {limit} loops in single request");
                answer_error(500, message, decision, evaluator);
            }
        }
        decision.edits_response = !steps.response.is_empty();
        Ok(())
    }

    fn respond<T: Tracer>(
        &self,
        _: &Request,
        state: &mut State,
        _: &Decision,
        response: &mut Response,
        _: &mut Evaluator<T>,
    ) -> Result<Responded, Fault> {
        state.steps.response.apply(&mut response.headers);
        Ok(Responded::Done)
    }
}

fn answer_error<T: Tracer>(
    status: u16,
    message: impl std::fmt::Display,
    decision: &mut Decision,
    evaluator: &mut Evaluator<T>,
) {
    evaluator.record(|| Step::note(None, format!("the answer is {status}: {message}")));
    let response = decision.answer(status);
    response.headers.append(b"Content-Type", b"application/json");
    _ = write!(response.content, "{{\n    \"error\": \"{message}\"\n}}");
}

impl Gateway {
    fn serve<'a, T: Tracer>(
        &'a self,
        scope: &mut RequestScope<'a>,
        steps: &mut Steps,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Stop> {
        let mut api = self.choose_api(scope, evaluator)?;
        let mut version = None;
        while let Some(next) = api.pass_through(&mut version, scope, steps, evaluator)?
            && !scope.needs_body
        {
            steps.loops.count_one()?;
            evaluator.check_budget()?;
            evaluator.record(|| Step::note(next.address.span, "the request loops to this API"));
            evaluator.record(|| Step::url(scope.url.whole.target(), None));
            if !std::ptr::eq(api, next) {
                steps.auth.is_authenticated = false;
                version = None;
            }
            api = next;
        }
        Ok(())
    }
}

impl Api {
    /// Returns the API that the request loops to, if it does. A loop to this same API keeps the version in `chosen`.
    fn pass_through<'a, T: Tracer>(
        &'a self,
        chosen: &mut Option<&'a Version>,
        scope: &mut RequestScope<'a>,
        steps: &mut Steps,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Option<&'a Self>, Stop> {
        if self.gap.is_impassable() {
            // The old server sees rerail's address, so it cannot be left to judge the client's.
            self.check_address(scope, evaluator)?;
        }
        scope.decision.enter(self.gap)?;
        scope.url.strip(&self.address, evaluator)?;
        if self.cors.as_ref().is_some_and(|cors| cors.passes_through(scope)) {
            self.check_address(scope, evaluator)?;
            return dispatch_unchanged(self, scope, &mut steps.rewritten, evaluator);
        }

        let version = match *chosen {
            Some(version) => version,
            None => {
                if let Some(other) = self.versioning.other_api(self, scope, evaluator)? {
                    hand_over(self, scope, &mut steps.rewritten, evaluator)?;
                    return Ok(Some(other));
                }
                chosen.insert(self.versioning.own_version(self, scope, evaluator)?)
            }
        };
        let is_preflight = self.cors.as_ref().is_some_and(|cors| cors.is_preflight(scope));
        let needs_credential = is_preflight || version.gates.pass(steps.loops.has_looped, scope, evaluator)?;
        self.versioning.announce_expiry(version, scope, &mut steps.response);
        if let Some(cors) = &self.cors {
            cors.apply(scope, &mut steps.response)?;
        }
        self.check_address(scope, evaluator)?;
        if let Some(&gap) = version.unsupported.first_taking(scope, evaluator)? {
            scope.decision.enter(gap)?;
        }

        if self.context_variables {
            scope.take_context(steps.auth.is_authenticated, steps.loops.count > 0);
        }
        if let Some(auth) = &self.auth {
            auth.apply(self, version, needs_credential, scope, &mut steps.auth, evaluator)?;
        }
        version.request_headers.edit_request(scope, evaluator)?;
        let is_rewritten = match version.rewrites.first_taking(scope, evaluator)? {
            Some(rewrite) => rewrite.apply(scope, &mut steps.rewritten, evaluator)?,
            None => false,
        };
        if let Some(mock) = version.late_mocks.first_taking(scope, evaluator)? {
            mock.write(scope.decision.answer(mock.status));
            steps.response.add_transforms(self, version, scope, evaluator)?;
            return Ok(None);
        }

        let rewritten = &mut steps.rewritten;
        if !is_rewritten {
            rewritten.clear();
        } else if rewritten.is_loop() {
            return steps.loops.follow(self, scope, rewritten).map(Some);
        }
        let target = version.target.as_ref().unwrap_or(&self.target);
        if rewritten.is_absolute() || !target.is_loop() {
            steps.response.add_transforms(self, version, scope, evaluator)?;
        }
        if is_rewritten {
            std::mem::swap(&mut scope.url.whole, &mut rewritten.url);
        }
        dispatch(self, target, scope, rewritten, evaluator)
    }

    fn check_address<T: Tracer>(&self, scope: &RequestScope, evaluator: &mut Evaluator<T>) -> Result<(), Stop> {
        self.address_lists.as_ref().map_or(Ok(()), |lists| lists.check(scope.request.arrival.client, evaluator))
    }
}
