//! A request's way through one API after another.

use std::io::Write;

use super::sessions::Session;
use super::url::{Form, Url};
use super::variables::{Context, Secrets};
use super::{Api, Gateway};
use crate::engine::{Decision, Driver, Evaluator, Fault, Outcome, Responded, Step, Text, Tracer};
use crate::http::{Headers, Request, Response};

const DEFAULT_LOOP_LIMIT: u64 = 5;

#[derive(Default)]
pub struct State {
    pub url: Url,
    /// The decoded path without the listen path.
    pub stripped_path: Vec<u8>,
    /// The result of a rewrite, and its path and query.
    pub rewritten: Text,
    pub rewritten_url: Url,
    pub context: Context,
    pub secrets: Secrets,
    /// Removals are kept as lines without a value.
    pub request_removals: Headers,
    pub response_removals: Headers,
    pub response_additions: Headers,
    pub form: Form,
    pub credential: Vec<u8>,
    pub repaired_body: Vec<u8>,
    pub spare: Vec<u8>,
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

pub struct Run<'a> {
    pub gateway: &'a Gateway,
    pub request: &'a Request,
    pub state: &'a mut State,
    pub decision: &'a mut Decision,
    pub session: Option<&'a Session>,
    /// Whether the current API has accepted a credential.
    pub is_authenticated: bool,
    /// Whether a rewrite has looped, which opens internal endpoints.
    pub has_looped: bool,
    pub loops: u64,
    pub loop_limit: Option<u64>,
    /// A rule wanted the body before it was read, so whatever was decided is void.
    pub needs_body: bool,
    /// Set by each reference to a variable that has no value.
    pub met_unset: bool,
}

impl Driver for Gateway {
    type State = State;

    fn decide<T: Tracer>(
        &self,
        request: &Request,
        state: &mut State,
        decision: &mut Decision,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        state.context.clear();
        state.secrets.clear();
        state.request_removals.clear();
        state.response_removals.clear();
        state.response_additions.clear();
        let mut run = Run {
            gateway: self,
            request,
            state,
            decision,
            session: None,
            is_authenticated: false,
            has_looped: false,
            loops: 0,
            loop_limit: None,
            needs_body: false,
            met_unset: false,
        };
        let served = run.serve(evaluator);
        evaluator.conceal(|| run.state.secrets.spellings());
        let limit = run.limit();
        match served {
            _ if run.needs_body => decision.outcome = Outcome::NeedsBody,
            Ok(()) => {
                decision.edits_response =
                    state.response_removals.iter().len() + state.response_additions.iter().len() > 0;
            }
            Err(Stop::Answered) => {}
            Err(Stop::Fault(fault)) => return Err(fault),
            Err(Stop::Error(status, message)) => answer_error(status, message, decision, evaluator),
            Err(Stop::TooManyLoops) => {
                let message = format_args!("Loop level too deep. Found more than {limit} loops in single request");
                answer_error(500, message, decision, evaluator);
            }
        }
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
        state.response_removals.iter().for_each(|field| response.headers.remove(field.name));
        state.response_additions.iter().for_each(|field| response.headers.set(field.name, field.value));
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

impl<'a> Run<'a> {
    pub fn limit(&self) -> u64 {
        self.loop_limit.unwrap_or(DEFAULT_LOOP_LIMIT)
    }

    fn serve<T: Tracer>(&mut self, evaluator: &mut Evaluator<T>) -> Result<(), Stop> {
        let mut api = self.choose_api(evaluator)?;
        while let Some(next) = self.pass_through(api, evaluator)?.filter(|_| !self.needs_body) {
            if self.loops > self.limit() {
                return Err(Stop::TooManyLoops);
            }
            evaluator.check_budget()?;
            evaluator.record(|| Step::note(next.address.span, "the request loops to this API"));
            evaluator.record(|| Step::url(self.state.url.target(), None));
            self.is_authenticated &= std::ptr::eq(api, next);
            (api, self.loops) = (next, self.loops + 1);
        }
        Ok(())
    }

    /// Returns the API that the request loops to, if it does.
    fn pass_through<T: Tracer>(&mut self, api: &'a Api, evaluator: &mut Evaluator<T>) -> Result<Option<&'a Api>, Stop> {
        let State { url, stripped_path, .. } = self.state;
        let rest = &url.decoded_path[api.address.prefix_of(&url.decoded_path, evaluator)?.unwrap_or(0)..];
        crate::http::assign(stripped_path, if rest.starts_with(b"/") { b"" } else { b"/" });
        stripped_path.extend_from_slice(rest);

        let needs_credential = self.pass_gates(api, evaluator)?;
        if api.context_variables {
            self.take_context();
        }
        if let Some(auth) = &api.auth {
            self.authenticate(api, auth, needs_credential, evaluator)?;
        }
        self.transform_request(api, evaluator)?;
        let is_rewritten = self.rewrite(api, evaluator)?;
        if let Some(mock) = self.endpoint(&api.late_mocks, evaluator)? {
            mock.write(self.decision.answer(mock.status));
            self.plan_response(api, evaluator)?;
            return Ok(None);
        }
        self.dispatch(api, is_rewritten, evaluator)
    }

    /// The whole body. If it is yet to be read, this asks for it and gives nothing.
    pub fn body(&mut self) -> &'a [u8] {
        self.needs_body |= self.request.body.is_none() && !self.request.framing.is_empty();
        self.request.body.as_deref().unwrap_or_default()
    }
}
