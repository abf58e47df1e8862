//! The response: custom headers, `Vary`, and outbound rules.
//!
//! One pass over the rules edits the head and notes the body rules whose preconditions hold.
//! Only if there are any is the body asked for; every other response streams.

mod body;
mod encoding;
mod read;
mod tags;

use std::sync::Arc;

use self::body::TextRule;
pub use self::tags::TagFilter;
use super::collection::Collection;
use super::rewrite::setting_step;
use super::scope::{RequestScope, as_sent};
use super::url;
use super::variables::{MapName, Named, Source, Var};
use crate::engine::files::Kind;
use crate::engine::{
    Conditions, Decision, Evaluator, Fault, Group, Map, Responded, RuleList, Scope, Step, Template, Text, Then, Tracer,
};
use crate::http::response::Codings;
use crate::http::url::{AbsoluteUrl, Authority, default_port};
use crate::http::{Body, Response, assign, parse_digits, push_number};

/// What one level does to responses.
#[derive(Clone, Default)]
pub struct Outbound {
    headers: Collection<Arc<Header>>,
    redirect_headers: Collection<Arc<Header>>,
    /// The outermost level's first.
    stages: Vec<Arc<Vec<Stage>>>,
    has_body_rules: bool,
    preconditions: Collection<Arc<Conditions<Var>>>,
    /// ARR's `reverseRewriteHostInResponseHeaders="false"`.
    pub keeps_location: bool,
}

struct Header {
    name: String,
    value: String,
}

/// Neighbouring rules with one precondition and one scope.
pub struct Stage {
    /// Folded.
    pub precondition: Option<Box<[u8]>>,
    pub work: Work,
}

pub enum Work {
    Variable(Named, ValueRules),
    Tags(TagFilter, ValueRules),
    Text(Box<TextRule>),
}

/// Rules that each replace one whole value. The action `None` leaves it.
pub type ValueRules = RuleList<Var, Option<Replacement>>;

#[derive(Debug)]
pub struct Replacement {
    pub value: Template<Var>,
    pub only_if_empty: bool,
}

#[derive(Default)]
pub struct State {
    /// What the rules are working on.
    value: Vec<u8>,
    /// The stages that wait for the body, by their places in `Outbound::stages`.
    pending: Vec<(usize, usize)>,
    /// Whether that body will come compressed.
    is_gzip: bool,
    buffer: Vec<u8>,
}

impl State {
    pub fn clear(&mut self) {
        self.pending.clear();
    }
}

/// A response being edited, and the request as outbound rules see it.
struct ResponseScope<'a> {
    request: RequestScope<'a>,
    outbound: &'a Outbound,
    state: &'a mut State,
    response: &'a mut Response,
    /// The response header of which one line is in `State::value`.
    edited_header: Option<&'a str>,
}

#[derive(Clone, Copy, Default)]
struct Edited {
    is_changed: bool,
    is_stopped: bool,
}

impl Header {
    fn add_to(&self, response: &mut Response) {
        if !self.value.is_empty() {
            response.headers.append(self.name.as_bytes(), self.value.as_bytes());
        }
    }
}

impl Outbound {
    pub fn add_redirect_headers(&self, response: &mut Response) {
        for header in self.redirect_headers.iter() {
            header.value.add_to(response);
        }
    }
}

/// Whether `edit` has anything to do.
pub fn has_work(scope: &RequestScope, decision: &Decision) -> bool {
    let outbound = &scope.level.outbound;
    !(outbound.headers.is_empty() && outbound.stages.is_empty() && scope.variables.vary.is_empty())
        || scope.level.guards.removes_server_header()
        || scope.variables.response_headers.iter().len() > 0
        || (decision.upstream().is_some() && !outbound.keeps_location)
}

/// It is called a second time if it asks for the body.
pub fn edit<'a, T: Tracer>(
    request: RequestScope<'a>,
    state: &'a mut State,
    decision: &Decision,
    response: &'a mut Response,
    evaluator: &mut Evaluator<T>,
) -> Result<Responded, Fault> {
    let outbound = &request.level.outbound;
    let mut scope = ResponseScope { request, outbound, state, response, edited_header: None };
    if scope.state.pending.is_empty() {
        scope.add_headers();
        scope.edit_head(evaluator)?;
        scope.restore_location(decision, evaluator);
        if !scope.state.pending.is_empty() && !scope.prepare_for_body(evaluator)? {
            scope.state.pending.clear();
        }
    }
    if !scope.state.pending.is_empty() {
        if scope.response.body == Body::Unread {
            return Ok(Responded::NeedsBody);
        }
        scope.edit_body(evaluator)?;
    }
    // A rule has said that the file is compressed already.
    if scope.response.headers.first(b"Content-Encoding").is_some() {
        scope.response.codings = Codings::default();
    }
    scope.request.variables.vary.add_to(&mut scope.response.headers);
    Ok(Responded::Done)
}

impl Scope for ResponseScope<'_> {
    type Var = Var;

    fn write(&mut self, variable: &Var, out: &mut Text) {
        match variable {
            Var::Value => out.push(&self.state.value, as_sent()),
            Var::Named(named) => self.write_named(named, out),
            _ => self.request.write(variable, out),
        }
    }

    fn peek(&mut self, variable: &Var, out: &mut Text) {
        match variable {
            Var::Named(named) if matches!(named.source, Source::Header(_)) => self.request.peek(variable, out),
            _ => self.write(variable, out),
        }
    }

    fn map(&self, name: &MapName) -> Option<&Map> {
        self.request.map(name)
    }

    fn test<T: Tracer>(&mut self, wanted: &Kind, input: &Text, evaluator: &mut Evaluator<T>) -> Result<bool, Fault> {
        self.request.test(wanted, input, evaluator)
    }

    fn missing_group(&mut self, group: Group, out: &mut Text) -> Result<(), Fault> {
        self.request.missing_group(group, out)
    }
}

impl<'a> ResponseScope<'a> {
    fn write_named(&mut self, variable: &Named, out: &mut Text) {
        match &variable.source {
            Source::ResponseStatus => push_number(out.piece(as_sent()), self.response.status),
            Source::ResponseHeader(name) if self.edited_header.is_some_and(|it| it.eq_ignore_ascii_case(name)) => {
                out.push(&self.state.value, as_sent());
            }
            Source::ResponseHeader(name) => {
                _ = self.response.headers.write_joined(name.as_bytes(), out.piece(as_sent()))
            }
            _ => self.request.write_named(variable, out),
        }
    }

    fn add_headers(&mut self) {
        let response = &mut *self.response;
        if self.request.level.guards.removes_server_header() {
            response.headers.remove(b"Server");
        }
        for field in self.request.variables.response_headers.iter() {
            response.headers.remove(field.name);
            if !field.value.is_empty() {
                response.headers.append(field.name, field.value);
            }
        }
        for header in self.outbound.headers.iter() {
            header.value.add_to(response);
        }
        self.request.variables.vary.add_to(&mut response.headers);
    }

    fn edit_head<T: Tracer>(&mut self, evaluator: &mut Evaluator<T>) -> Result<(), Fault> {
        for (list, stages) in self.outbound.stages.iter().enumerate() {
            for (place, stage) in stages.iter().enumerate() {
                let precondition = stage.precondition.as_deref();
                if let Work::Variable(variable, rules) = &stage.work {
                    let is_stopped = match &variable.source {
                        Source::ResponseHeader(name) => self.edit_header(name, rules, precondition, evaluator)?,
                        _ => self.edit_variable(variable, rules, precondition, evaluator)?,
                    };
                    if is_stopped {
                        return Ok(());
                    }
                } else if self.precondition_holds(precondition, evaluator)? {
                    self.state.pending.push((list, place));
                }
            }
        }
        Ok(())
    }

    fn precondition_holds<T: Tracer>(
        &mut self,
        name: Option<&[u8]>,
        evaluator: &mut Evaluator<T>,
    ) -> Result<bool, Fault> {
        let Some(name) = name else { return Ok(true) };
        let found =
            self.outbound.preconditions.get(name).ok_or(Fault::new(500, "a rule's preCondition has been removed"))?;
        evaluator.rule_groups().groups.clear();
        evaluator.conditions_hold(&found.value, self)
    }

    /// Hands `State::value` from rule to rule.
    fn edit_value<T: Tracer>(
        &mut self,
        rules: &ValueRules,
        precondition: Option<&[u8]>,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Edited, Fault> {
        let mut walk = rules.walk();
        let mut edited = Edited::default();
        while !edited.is_stopped
            && self.precondition_holds(precondition, evaluator)?
            && let Some(rule) = walk.next(self, evaluator)?
        {
            edited.is_stopped = rule.flow.then == Then::Stop;
            if let Some(action) = rule.action.as_ref().filter(|it| !it.only_if_empty || self.state.value.is_empty()) {
                evaluator.with_captures(|evaluator, buffer| {
                    evaluator.expand(&action.value, self, &mut buffer.subject)?;
                    assign(&mut self.state.value, buffer.subject.bytes());
                    Ok(())
                })?;
                edited.is_changed = true;
            }
        }
        Ok(edited)
    }

    /// Edits each line by itself, and an absent header as one empty line. Returns whether a rule stopped processing.
    fn edit_header<T: Tracer>(
        &mut self,
        name: &'a str,
        rules: &ValueRules,
        precondition: Option<&[u8]>,
        evaluator: &mut Evaluator<T>,
    ) -> Result<bool, Fault> {
        self.edited_header = Some(name);
        let mut next = 0;
        let mut is_first = true;
        let mut is_stopped = false;
        loop {
            let line = self.response.headers.find_from(next, name.as_bytes());
            if !std::mem::take(&mut is_first) && line.is_none() {
                break;
            }
            let place = line.map(|(place, _)| place);
            assign(&mut self.state.value, line.map_or(b"", |(_, value)| value));
            let edited = self.edit_value(rules, precondition, evaluator)?;
            is_stopped |= edited.is_stopped;
            next = place.map_or(usize::MAX, |place| place + 1);
            if !edited.is_changed {
                continue;
            }
            let response = &mut *self.response;
            let value = &self.state.value;
            evaluator.record(|| Step::note(None, format!("{name} is now \"{}\"", String::from_utf8_lossy(value))));
            match (place, value.is_empty()) {
                (Some(place), true) => {
                    response.headers.remove_at(place);
                    next = place;
                }
                (Some(place), false) => response.headers.replace_at(place, value),
                (None, false) => response.headers.append(name.as_bytes(), value),
                (None, true) => {}
            }
        }
        self.edited_header = None;
        Ok(is_stopped)
    }

    fn edit_variable<T: Tracer>(
        &mut self,
        variable: &Named,
        rules: &ValueRules,
        precondition: Option<&[u8]>,
        evaluator: &mut Evaluator<T>,
    ) -> Result<bool, Fault> {
        evaluator.with_captures(|_, buffer| {
            self.write_named(variable, &mut buffer.subject);
            assign(&mut self.state.value, buffer.subject.bytes());
            Ok(())
        })?;
        let Edited { is_changed, is_stopped } = self.edit_value(rules, precondition, evaluator)?;
        if is_changed {
            evaluator.record(|| setting_step(variable, &self.state.value));
            if variable.source == Source::ResponseStatus {
                self.set_status()?;
            } else {
                self.request.variables.set.set(&variable.key, &self.state.value, as_sent())?;
            }
        }
        Ok(is_stopped)
    }

    fn set_status(&mut self) -> Result<(), Fault> {
        const UNFIT: Fault = Fault::new(500, "an outbound rule set a status that this response cannot have");
        let status = parse_digits(&self.state.value).filter(|status| (200..1000).contains(status)).ok_or(UNFIT)?;
        let response = &mut *self.response;
        let allowed_body = response.status_allows_body();
        let was_final = response.status >= 200;
        response.status = status as u16;
        response.reason.clear();
        if was_final && allowed_body == response.status_allows_body() { Ok(()) } else { Err(UNFIT) }
    }

    /// ARR's `reverseRewriteHostInResponseHeaders`.
    fn restore_location<T: Tracer>(&mut self, decision: &Decision, evaluator: &mut Evaluator<T>) {
        let Some(upstream) = decision.upstream() else { return };
        if self.outbound.keeps_location {
            return;
        }
        let response = &mut *self.response;
        let Some(location) = response.headers.first(b"Location").and_then(AbsoluteUrl::parse) else { return };
        let (Some(named), Some(own)) = (Authority::parse(location.authority), Authority::parse(upstream.authority))
        else {
            return;
        };
        let port = |authority: Authority, tls| authority.port.unwrap_or(default_port(tls));
        let is_same_port = location.is_tls().is_some_and(|tls| port(named, tls) == port(own, upstream.tls));
        if is_same_port && named.host.eq_ignore_ascii_case(own.host) {
            let restored = &mut self.state.buffer;
            restored.clear();
            url::push_origin(self.request.request, restored);
            restored.extend_from_slice(location.rest);
            response.headers.set(b"Location", restored);
            evaluator.record(|| Step::note(None, format!("Location is now {}", String::from_utf8_lossy(restored))));
        }
    }
}
