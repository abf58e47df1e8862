//! A request's way through handlers and filters, and the response's way back.
//!
//! Every handler passes the request to at most one other, so the way in is a loop. Each filter that
//! acts on the response leaves a frame, with the request as it reached that filter.

use std::mem::take;

use super::expression::{Context, Exchange, Expr, Kind, Memory};
use super::location::server_of;
use super::mappings::{Mappings, write_path};
use super::{BaseUri, Behaviour, Branch, Gateway, HeaderEdits, StaticResponse, Use};
use crate::engine::{Choices, Decision, Driver, Evaluator, Fault, Origin, Outcome, Responded, Step, Text, Tracer};
use crate::http::url::AbsoluteUrl;
use crate::http::{Headers, MAX_HEAD, Request, Response};

/// A stretch of `State::history`.
type Stretch = (usize, usize);

/// The request at one point of its way.
#[derive(Clone, Copy, Default)]
struct View {
    /// `None` for the request's own.
    path: Option<Stretch>,
    base: Stretch,
    base_is_clients: bool,
    /// A place in `State::headers`, or `None` for the request's own.
    headers: Option<usize>,
}

#[derive(Clone, Copy)]
struct Frame {
    filter: usize,
    view: View,
    mapping: u32,
}

#[derive(Default)]
pub struct State {
    /// Each path and base URI that the request has had.
    history: Vec<u8>,
    /// Each version of its headers, and then unused ones.
    headers: Vec<Headers>,
    header_versions: usize,
    frames: Vec<Frame>,
    /// The request as it was forwarded or answered.
    last: View,
    memory: Memory,
    pub text: Text,
    pub spare: Vec<u8>,
}

pub struct Run<'a> {
    pub gateway: &'a Gateway,
    pub request: &'a Request,
    pub state: &'a mut State,
    view: View,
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
        state.history.clear();
        state.frames.clear();
        state.header_versions = 0;
        let mut run = Run { gateway: self, request, state, view: View::default() };
        let handler = run.enter(&self.entry, evaluator)?;
        decision.outcome = run.handle(handler, &mut decision.response, evaluator)?;
        decision.edits_response = !run.state.frames.is_empty();
        run.state.last = run.view;
        if decision.outcome == Outcome::Forward { run.forward(decision) } else { Ok(()) }
    }

    fn respond<T: Tracer>(
        &self,
        request: &Request,
        state: &mut State,
        _: &Decision,
        response: &mut Response,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Responded, Fault> {
        while let Some(Frame { filter, view, mapping }) = state.frames.pop() {
            let (mut run, filter) = (Run { gateway: self, request, state, view }, &self.objects[filter]);
            evaluator.record(|| Step::note(filter.span, "the response passes this filter"));
            match &filter.behaviour {
                Behaviour::ResponseHeaders(edits) => run.edit_response(edits, response, evaluator),
                Behaviour::Location(base) => run.rebase_location(base.as_ref(), response, evaluator),
                Behaviour::PathRewrite { mappings, on_failure } => {
                    if run.map_back(mappings, mapping, &mut response.headers, evaluator) {
                        continue;
                    }
                    run.fail_response(*on_failure, response, evaluator)
                }
                _ => Ok(()),
            }
            .map_err(|fault| fault.at(filter.span))?;
        }
        Ok(Responded::Done)
    }
}

impl View {
    fn exchange<'a>(self, request: &'a Request, history: &'a [u8], headers: &'a [Headers]) -> Exchange<'a> {
        Exchange {
            request,
            headers: self.headers.map_or(&request.headers, |version| &headers[version]),
            path: self.path.map_or(request.path_as_sent(), |(start, end)| &history[start..end]),
            base: &history[self.base.0..self.base.1],
            base_is_clients: self.base_is_clients,
            response: None,
        }
    }
}

impl Run<'_> {
    fn exchange(&self) -> Exchange<'_> {
        self.view.exchange(self.request, &self.state.history, &self.state.headers)
    }

    /// The request as it was forwarded or answered.
    pub fn as_sent(&self) -> Exchange<'_> {
        self.state.last.exchange(self.request, &self.state.history, &self.state.headers)
    }

    pub fn context<'c>(&'c mut self, response: Option<&'c Response>) -> Context<'c> {
        let State { history, headers, memory, .. } = self.state;
        let exchange = Exchange { response, ..self.view.exchange(self.request, history, headers) };
        Context { constants: &self.gateway.constants, memory, exchange: Some(exchange) }
    }

    /// Runs a handler to its end. If that is an answer, it is left in `response`.
    pub fn handle<T: Tracer>(
        &mut self,
        mut handler: usize,
        response: &mut Response,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Outcome, Fault> {
        loop {
            let object = &self.gateway.objects[handler];
            self.rebase(object.base.as_ref(), evaluator)?;
            let (next, status) = match &object.behaviour {
                Behaviour::Chain { filters, handler } => (self.chain(filters, *handler, evaluator)?, 500),
                Behaviour::Dispatch { branches, default } => (self.dispatch(branches, evaluator)?.or(*default), 404),
                Behaviour::Static(answer) => {
                    evaluator.applied(object.span);
                    evaluator.record(|| Step::Applied { span: object.span });
                    self.answer(answer, response, evaluator).map_err(|fault| fault.at(object.span))?;
                    return Ok(Outcome::Answer);
                }
                _ => return Ok(Outcome::Forward),
            };
            let Some(next) = next else {
                evaluator.record(|| Step::note(None, format!("no handler takes the request, so it gets {status}")));
                response.reset_to_error(status);
                return Ok(Outcome::Answer);
            };
            handler = next;
        }
    }

    fn enter<T: Tracer>(&mut self, target: &Use, evaluator: &mut Evaluator<T>) -> Result<usize, Fault> {
        self.rebase(target.base.as_ref(), evaluator).map(|()| target.handler)
    }

    fn dispatch<T: Tracer>(
        &mut self,
        branches: &Choices<Branch>,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Option<usize>, Fault> {
        let subjects = &self.gateway.subjects;
        let taken = branches.first(
            self,
            evaluator,
            |run, subject, evaluator, out| run.context(None).write(&subjects[subject], evaluator, out).map(drop),
            |run, branch, evaluator| {
                let Some(condition) = &branch.entry.condition else { return Ok(true) };
                let held = run.context(None).evaluate(condition, evaluator)?.kind == Kind::Bool(true);
                evaluator.record(|| {
                    let input = String::from_utf8_lossy(run.exchange().path).into_owned();
                    Step::Condition { span: branch.span, input, held, groups: Vec::new() }
                });
                Ok(held)
            },
        )?;
        taken.map(|branch| self.enter(&branch.target, evaluator)).transpose()
    }

    /// Passes the request through filters. Returns the handler that is next, which after a failure may be none.
    fn chain<T: Tracer>(
        &mut self,
        filters: &[usize],
        handler: usize,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Option<usize>, Fault> {
        for &filter in filters {
            let object = &self.gateway.objects[filter];
            self.rebase(object.base.as_ref(), evaluator)?;
            let frame = Frame { filter, view: self.view, mapping: 0 };
            match &object.behaviour {
                Behaviour::PathRewrite { mappings, on_failure } => {
                    let Some(mapping) = mappings.for_request(self.exchange().path) else {
                        evaluator.record(|| Step::note(object.span, "no mapping covers the path"));
                        continue;
                    };
                    if !self.map_path(mappings, mapping, evaluator)? {
                        return Ok(*on_failure);
                    }
                    self.state.frames.push(Frame { mapping, ..frame });
                    continue;
                }
                Behaviour::RequestHeaders(_) => {}
                Behaviour::ResponseHeaders(_) | Behaviour::Location(_) => self.state.frames.push(frame),
                _ => continue,
            }
            evaluator.applied(object.span);
            evaluator.record(|| Step::Applied { span: object.span });
            if let Behaviour::RequestHeaders(edits) = &object.behaviour {
                self.edit_request(edits, evaluator).map_err(|it| it.at(object.span))?;
            }
        }
        Ok(Some(handler))
    }

    fn remember(&mut self, text: &[u8]) -> Result<Stretch, Fault> {
        let history = &mut self.state.history;
        if history.len() + text.len() > 16 * MAX_HEAD {
            return Err(Fault::new(500, "the filters made over 1 MiB of URLs"));
        }
        history.extend_from_slice(text);
        Ok((history.len() - text.len(), history.len()))
    }

    #[inline]
    fn rebase<T: Tracer>(&mut self, base: Option<&BaseUri>, evaluator: &mut Evaluator<T>) -> Result<(), Fault> {
        let Some(BaseUri { span, url }) = base else { return Ok(()) };
        let mut text = take(&mut self.state.text);
        self.context(None).write_with_origin(url, evaluator, text.clear()).map_err(|fault| fault.at(*span))?;
        let parsed = server_of(text.bytes()).and(AbsoluteUrl::parse(text.bytes()));
        let end =
            parsed.ok_or(Fault::new(500, "the baseURI is not an absolute HTTP URL").at(*span))?.authority_range().end;
        self.view.base = self.remember(&text.bytes()[..end])?;
        self.view.base_is_clients = text.origin_of(0..end).is(Origin::CLIENT);
        evaluator.record(|| Step::note(*span, format!("the request goes to {}", text.bytes()[..end].escape_ascii())));
        self.state.text = text;
        Ok(())
    }

    /// Returns whether the new path is valid.
    fn map_path<T: Tracer>(
        &mut self,
        mappings: &Mappings,
        number: u32,
        evaluator: &mut Evaluator<T>,
    ) -> Result<bool, Fault> {
        let (mapping, mut path) = (mappings.get(number), take(&mut self.state.spare));
        evaluator.applied(mapping.span);
        evaluator.record(|| Step::Applied { span: mapping.span });
        path.clear();
        let is_valid = write_path(&mapping.to, &self.exchange().path[mapping.from.len()..], &mut path);
        if is_valid {
            self.view.path = Some(self.remember(&path)?);
            evaluator.record(|| Step::url(&path, self.request.query()));
        } else {
            evaluator.record(|| Step::note(mapping.span, format!("`{}` is not a valid path", path.escape_ascii())));
        }
        self.state.spare = path;
        Ok(is_valid)
    }

    /// Adds each header whose value is not null to `response`, or else to the request.
    fn add_headers<T: Tracer>(
        &mut self,
        headers: &[(String, Expr)],
        evaluator: &mut Evaluator<T>,
        mut response: Option<&mut Response>,
    ) -> Result<(), Fault> {
        let mut value = take(&mut self.state.spare);
        for (name, expr) in headers {
            value.clear();
            if !self.context(response.as_deref()).write(expr, evaluator, &mut value)? {
                continue;
            }
            if value.len() > MAX_HEAD {
                return Err(Fault::new(500, "a header's value grew to over 64 KiB"));
            }
            // The value is left out, since it often comes from the environment and is a secret.
            evaluator.record(|| Step::note(None, format!("the header {name} is added")));
            match (response.as_deref_mut(), self.view.headers) {
                (Some(response), _) => response.headers.append(name.as_bytes(), &value),
                (None, version) => self.state.headers[version.unwrap_or_default()].append(name.as_bytes(), &value),
            }
        }
        self.state.spare = value;
        Ok(())
    }

    fn edit_request<T: Tracer>(&mut self, edits: &HeaderEdits, evaluator: &mut Evaluator<T>) -> Result<(), Fault> {
        let State { headers, header_versions, .. } = self.state;
        headers.resize_with(headers.len().max(*header_versions + 1), Headers::default);
        let (earlier, unused) = headers.split_at_mut(*header_versions);
        unused[0].clone_from(self.view.headers.map_or(&self.request.headers, |version| &earlier[version]));
        edits.remove.iter().for_each(|name| unused[0].remove(name.as_bytes()));
        self.view.headers = Some(*header_versions);
        *header_versions += 1;
        self.add_headers(&edits.add, evaluator, None)
    }

    fn edit_response<T: Tracer>(
        &mut self,
        edits: &HeaderEdits,
        response: &mut Response,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        edits.remove.iter().for_each(|name| response.headers.remove(name.as_bytes()));
        self.add_headers(&edits.add, evaluator, Some(response))
    }

    fn answer<T: Tracer>(
        &mut self,
        answer: &StaticResponse,
        response: &mut Response,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        response.reset(answer.status).reason.extend_from_slice(answer.reason.as_bytes());
        self.add_headers(&answer.headers, evaluator, Some(response))?;
        answer
            .entity
            .iter()
            .try_for_each(|part| self.context(None).write(part, evaluator, &mut response.content).map(drop))
    }

    fn forward(&mut self, decision: &mut Decision) -> Result<(), Fault> {
        let State { history, headers, text, .. } = self.state;
        let exchange = self.view.exchange(self.request, history, headers);
        if !exchange.base.is_empty() {
            text.clear().push(exchange.base, if exchange.base_is_clients { Origin::CLIENT } else { Origin::WRITTEN });
            decision.send_to_own(text)?;
        }
        if self.view.headers.is_some() {
            decision.edit_headers(self.request).clone_from(exchange.headers);
        }
        if self.view.path.is_some() {
            let target = decision.new_target();
            target.extend_from_slice(if exchange.path.is_empty() { b"/" } else { exchange.path });
            if let Some(query) = self.request.query() {
                target.push(b'?');
                target.extend_from_slice(query);
            }
        }
        Ok(())
    }
}
