//! A request's way through handlers and filters, and the response's way back.
//!
//! Every handler passes the request to at most one other, so the way in is a loop. Each filter that acts on the response
//! leaves a frame, with the request as it reached that filter. The way back takes the frames off again.

use super::expression::Memory;
use super::location::{self, Upstream};
use super::scope::{History, RequestScope, View};
use super::{Behaviour, Branch, Filter, Gateway, Handler, Object, Target};
use crate::engine::{Choices, Decision, Driver, Evaluator, Fault, Gap, Outcome, Responded, Span, Step, Tracer};
use crate::http::{Request, Response};

#[derive(Clone, Copy)]
struct Frame {
    filter: usize,
    view: View,
    /// The mapping that the request took, if the filter has mappings.
    mapping: u32,
}

#[derive(Default)]
pub struct State {
    history: History,
    memory: Memory,
    frames: Vec<Frame>,
    /// The request as it was forwarded or answered.
    sent: View,
}

/// Where a request goes from a filter or handler.
#[derive(Clone, Copy)]
enum Next {
    Handler(usize),
    /// No handler takes it, and it gets this status.
    Error(u16),
    /// It has met a gap that it cannot pass.
    Blocked,
}

impl Next {
    fn handler_or(handler: Option<usize>, status: u16) -> Self {
        handler.map_or(Self::Error(status), Self::Handler)
    }
}

struct Walk<'a> {
    gateway: &'a Gateway,
    scope: RequestScope<'a>,
    frames: &'a mut Vec<Frame>,
    /// That of all objects so far.
    gap: Gap,
}

impl Driver for Gateway {
    type State = State;

    fn decide<T: Tracer>(
        &self,
        request: &Request,
        State { history, memory, frames, sent }: &mut State,
        decision: &mut Decision,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        history.clear();
        frames.clear();
        let scope = RequestScope::new(self, request, history, memory);
        let mut walk = Walk { gateway: self, scope, frames, gap: Gap::None };
        let handler = walk.enter(&self.entry, evaluator)?;
        decision.outcome = walk.handle(handler, &mut decision.response, evaluator)?;
        decision.enter(walk.gap).map_err(|fault| Fault { status: 501, ..fault })?;
        decision.edits_response = !walk.frames.is_empty();
        *sent = walk.scope.view;
        if decision.outcome == Outcome::Forward { walk.scope.forward(decision, evaluator) } else { Ok(()) }
    }

    fn respond<T: Tracer>(
        &self,
        request: &Request,
        State { history, memory, frames, sent }: &mut State,
        _: &Decision,
        response: &mut Response,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Responded, Fault> {
        let scope = RequestScope::new(self, request, history, memory);
        let mut walk = Walk { gateway: self, scope, frames, gap: Gap::None };
        while let Some(frame) = walk.frames.pop() {
            let span = self.objects[frame.filter].span;
            evaluator.record(|| Step::note(span, "the response passes this filter"));
            walk.scope.view = frame.view;
            walk.filter_response(frame, *sent, response, evaluator).map_err(|fault| fault.at(span))?;
        }
        Ok(Responded::Done)
    }
}

fn note_applied<T: Tracer>(span: Span, evaluator: &mut Evaluator<T>) {
    evaluator.applied(span);
    evaluator.record(|| Step::Applied { span });
}

impl Walk<'_> {
    /// Runs a handler to its end. If that is an answer, it is left in `response`.
    fn handle<T: Tracer>(
        &mut self,
        mut handler: usize,
        response: &mut Response,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Outcome, Fault> {
        loop {
            let object = &self.gateway.objects[handler];
            let is_passable = self.reach(object, evaluator)?;
            let next = match &object.behaviour {
                Behaviour::Handler(handler) if is_passable => match handler {
                    Handler::Chain { filters, handler } => {
                        self.filter_all(filters, evaluator)?.unwrap_or(Next::Handler(*handler))
                    }
                    Handler::Dispatch { branches, default } => {
                        Next::handler_or(self.dispatch(branches, None, evaluator)?.or(*default), 404)
                    }
                    Handler::Static(answer) => {
                        note_applied(object.span, evaluator);
                        answer.write(&mut self.scope, response, evaluator).map_err(|fault| fault.at(object.span))?;
                        return Ok(Outcome::Answer);
                    }
                    Handler::Forward => return Ok(Outcome::Forward),
                },
                _ => Next::Blocked,
            };
            let status = match next {
                Next::Handler(next) => {
                    handler = next;
                    continue;
                }
                Next::Error(status) => {
                    evaluator.record(|| Step::note(None, format!("no handler takes the request, so it gets {status}")));
                    status
                }
                Next::Blocked => 501,
            };
            if status == 403 {
                response.reset(status);
            } else {
                response.reset_to_error(status);
            }
            return Ok(Outcome::Answer);
        }
    }

    /// Notes an object's gap and applies its `baseURI`. Returns whether the request gets past the gap.
    #[inline]
    fn reach<T: Tracer>(&mut self, object: &Object, evaluator: &mut Evaluator<T>) -> Result<bool, Fault> {
        self.gap = self.gap.or(object.gap);
        if object.gap.is_impassable() {
            return Ok(false);
        }
        self.scope.rebase(object.base.as_ref(), evaluator)?;
        Ok(true)
    }

    fn enter<T: Tracer>(&mut self, target: &Target, evaluator: &mut Evaluator<T>) -> Result<usize, Fault> {
        self.scope.rebase(target.base.as_ref(), evaluator)?;
        Ok(target.handler)
    }

    /// The handler of the first branch whose condition holds.
    fn dispatch<T: Tracer>(
        &mut self,
        branches: &Choices<Branch>,
        response: Option<&Response>,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Option<usize>, Fault> {
        let subjects = &self.gateway.subjects;
        let taken = branches.first(
            &mut self.scope,
            evaluator,
            |scope, subject, evaluator, out| {
                scope.context(response).write(&subjects[subject], evaluator, out).map(drop)
            },
            |scope, branch, evaluator| match &branch.entry.condition {
                Some(condition) => scope.holds(condition, branch.span, response, evaluator),
                None => Ok(true),
            },
        )?;
        taken.map(|branch| self.enter(&branch.target, evaluator)).transpose()
    }

    /// Passes the request through filters. Returns where it goes if one of them takes it out of its chain.
    fn filter_all<T: Tracer>(
        &mut self,
        filters: &[usize],
        evaluator: &mut Evaluator<T>,
    ) -> Result<Option<Next>, Fault> {
        for &number in filters {
            let span = self.gateway.objects[number].span;
            if let Some(next) = self.filter_request(number, evaluator).map_err(|fault| fault.at(span))? {
                return Ok(Some(next));
            }
        }
        Ok(None)
    }

    fn filter_request<T: Tracer>(
        &mut self,
        number: usize,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Option<Next>, Fault> {
        let object = &self.gateway.objects[number];
        if !self.reach(object, evaluator)? {
            return Ok(Some(Next::Blocked));
        }
        // A filter that is waived is left out.
        let Behaviour::Filter(filter) = &object.behaviour else { return Ok(None) };
        let frame = Frame { filter: number, view: self.scope.view, mapping: 0 };
        match filter {
            Filter::Chain(filters) => return self.filter_all(filters, evaluator),
            Filter::Conditional { condition, delegate } => {
                if self.scope.holds(condition, object.span, None, evaluator)? {
                    note_applied(object.span, evaluator);
                    return self.filter_all(&[*delegate], evaluator);
                }
            }
            Filter::Enforcement { condition, on_failure } => {
                if !self.scope.holds(condition, object.span, None, evaluator)? {
                    note_applied(object.span, evaluator);
                    return Ok(Some(Next::handler_or(*on_failure, 403)));
                }
            }
            Filter::Switch { on_request, .. } => match self.dispatch(on_request, None, evaluator)? {
                Some(handler) => return Ok(Some(Next::Handler(handler))),
                None => self.frames.push(frame),
            },
            Filter::PathRewrite { mappings, on_failure } => {
                let Some(mapping) = mappings.for_request(self.scope.exchange().path) else {
                    evaluator.record(|| Step::note(object.span, "no mapping covers the path"));
                    return Ok(None);
                };
                note_applied(mappings.get(mapping).span, evaluator);
                if !mappings.get(mapping).map_request(&mut self.scope, evaluator)? {
                    return Ok(Some(Next::handler_or(*on_failure, 500)));
                }
                self.frames.push(Frame { mapping, ..frame });
            }
            Filter::Forwarded(original) => {
                note_applied(object.span, evaluator);
                original.apply(&mut self.scope, evaluator)?;
            }
            Filter::RequestHeaders(edits) => {
                note_applied(object.span, evaluator);
                edits.edit_request(&mut self.scope, evaluator)?;
            }
            Filter::ResponseHeaders(_) | Filter::Location(_) => {
                note_applied(object.span, evaluator);
                self.frames.push(frame);
            }
        }
        Ok(None)
    }

    fn filter_response<T: Tracer>(
        &mut self,
        frame: Frame,
        sent: View,
        response: &mut Response,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        let Behaviour::Filter(filter) = &self.gateway.objects[frame.filter].behaviour else { return Ok(()) };
        match filter {
            Filter::ResponseHeaders(edits) => edits.edit_response(&mut self.scope, response, evaluator),
            Filter::Location(base) => location::rebase(base.as_ref(), &mut self.scope, response, evaluator),
            Filter::Switch { on_response, .. } => match self.dispatch(on_response, Some(response), evaluator)? {
                Some(handler) => self.replace_response(Some(handler), response, evaluator),
                None => Ok(()),
            },
            Filter::PathRewrite { mappings, on_failure } => {
                let upstream = Upstream { sent: self.scope.exchange_at(sent), defaults: &self.gateway.upstreams };
                if location::map_back(mappings, frame.mapping, upstream, &mut response.headers, evaluator)? {
                    return Ok(());
                }
                self.replace_response(*on_failure, response, evaluator)
            }
            _ => Ok(()),
        }
    }

    /// Drops the response for that of `handler`, or else for a 500.
    fn replace_response<T: Tracer>(
        &mut self,
        handler: Option<usize>,
        response: &mut Response,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        evaluator.check_budget()?;
        response.reset_to_error(500);
        match handler.map(|handler| self.handle(handler, response, evaluator)).transpose()? {
            Some(Outcome::Forward) => Err(Fault::new(500, "a failureHandler cannot forward the request a second time")),
            _ => Ok(()),
        }
    }
}
