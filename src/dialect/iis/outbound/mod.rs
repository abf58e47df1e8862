//! The response: custom headers, `Vary`, and outbound rules.
//!
//! One pass over the rules edits the head and notes the body rules whose preconditions hold.
//! Only if there are any is the body asked for; every other response streams.

mod body;
mod tags;

pub use self::body::{Piece, TextRule};
pub use self::tags::TagFilter;
use super::driver::{Run, setting_step};
use super::variables::{Named, Source, Var};
use super::{Header, url};
use crate::engine::{Decision, Evaluator, Fault, Origin, Responded, RuleList, Step, Template, Then, Tracer};
use crate::http::url::{AbsoluteUrl, Authority, default_port};
use crate::http::{Body, Response, assign, parse_digits};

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

/// The stages that wait for the body, by their places in `Level::outbound`.
pub type Pending = Vec<(usize, usize)>;

#[derive(Clone, Copy, Default)]
struct Edited {
    is_changed: bool,
    is_stopped: bool,
}

impl Header {
    pub fn add_to(&self, response: &mut Response) {
        if !self.value.is_empty() {
            response.headers.append(self.name.as_bytes(), self.value.as_bytes());
        }
    }
}

impl<'a> Run<'a> {
    pub fn edits_response(&self, decision: &Decision) -> bool {
        let level = self.level;
        !(level.headers.is_empty() && level.outbound.is_empty() && self.state.vary.is_empty())
            || level.guards.removes_server_header()
            || self.state.response_headers.iter().len() > 0
            || (decision.upstream().is_some() && !level.keeps_location)
    }

    pub fn outbound<T: Tracer>(
        &mut self,
        decision: &Decision,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Responded, Fault> {
        if self.state.pending.is_empty() {
            self.add_headers();
            self.edit_head(evaluator)?;
            self.restore_location(decision, evaluator);
            if !self.state.pending.is_empty() && !self.prepare_for_body(evaluator)? {
                self.state.pending.clear();
            }
        }
        if !self.state.pending.is_empty() {
            if self.reply().body == Body::Unread {
                return Ok(Responded::NeedsBody);
            }
            self.edit_body(evaluator)?;
        }
        self.response.iter_mut().for_each(|response| self.state.vary.add_to(&mut response.headers));
        Ok(Responded::Done)
    }

    fn reply(&mut self) -> &mut Response {
        self.response.as_mut().expect("outbound rules run only on a response")
    }

    fn add_headers(&mut self) {
        let Some(response) = &mut self.response else { return };
        if self.level.guards.removes_server_header() {
            response.headers.remove(b"Server");
        }
        for field in self.state.response_headers.iter() {
            response.headers.remove(field.name);
            if !field.value.is_empty() {
                response.headers.append(field.name, field.value);
            }
        }
        self.level.headers.iter().for_each(|header| header.value.add_to(response));
        self.state.vary.add_to(&mut response.headers);
    }

    fn edit_head<T: Tracer>(&mut self, evaluator: &mut Evaluator<T>) -> Result<(), Fault> {
        let level = self.level;
        for (list, stages) in level.outbound.iter().enumerate() {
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
        let (Some(name), level) = (name, self.level) else { return Ok(true) };
        let found = level.preconditions.get(name).ok_or(Fault::new(500, "a rule's preCondition has been removed"))?;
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
        let (mut walk, mut edited) = (rules.walk(), Edited::default());
        while !edited.is_stopped
            && self.precondition_holds(precondition, evaluator)?
            && let Some(rule) = walk.next(self, evaluator)?
        {
            edited.is_stopped = rule.flow.then == Then::Stop;
            if let Some(action) = rule.action.as_ref().filter(|it| !it.only_if_empty || self.state.value.is_empty()) {
                evaluator.with_captures(|evaluator, spare| {
                    evaluator.expand(&action.value, self, &mut spare.subject)?;
                    assign(&mut self.state.value, spare.subject.bytes());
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
        let (mut next, mut is_first, mut is_stopped) = (0, true, false);
        loop {
            let line = self.response.as_ref().and_then(|response| response.headers.find_from(next, name.as_bytes()));
            if !std::mem::take(&mut is_first) && line.is_none() {
                break;
            }
            let place = line.map(|(place, _)| place);
            assign(&mut self.state.value, line.map_or(b"", |(_, value)| value));
            let edited = self.edit_value(rules, precondition, evaluator)?;
            is_stopped |= edited.is_stopped;
            next = place.map_or(usize::MAX, |place| place + 1);
            let (Some(response), value, true) = (&mut self.response, &self.state.value, edited.is_changed) else {
                continue;
            };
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
        evaluator.with_captures(|_, spare| {
            self.write_named(variable, &mut spare.subject);
            assign(&mut self.state.value, spare.subject.bytes());
            Ok(())
        })?;
        let Edited { is_changed, is_stopped } = self.edit_value(rules, precondition, evaluator)?;
        if is_changed {
            evaluator.record(|| setting_step(variable, &self.state.value));
            if variable.source == Source::ResponseStatus {
                self.set_status()?;
            } else {
                self.state.variables.set(&variable.key, &self.state.value, Origin::CLIENT | Origin::ENCODED)?;
            }
        }
        Ok(is_stopped)
    }

    fn set_status(&mut self) -> Result<(), Fault> {
        const UNFIT: Fault = Fault::new(500, "an outbound rule set a status that this response cannot have");
        let status = parse_digits(&self.state.value).filter(|status| (200..1000).contains(status)).ok_or(UNFIT)?;
        let response = self.reply();
        let (allowed_body, was_final) = (response.status_allows_body(), response.status >= 200);
        response.status = status as u16;
        response.reason.clear();
        if was_final && allowed_body == response.status_allows_body() { Ok(()) } else { Err(UNFIT) }
    }

    /// ARR's `reverseRewriteHostInResponseHeaders`.
    fn restore_location<T: Tracer>(&mut self, decision: &Decision, evaluator: &mut Evaluator<T>) {
        let (Some(upstream), Some(response), false) =
            (decision.upstream(), &mut self.response, self.level.keeps_location)
        else {
            return;
        };
        let Some(location) = response.headers.first(b"Location").and_then(AbsoluteUrl::parse) else { return };
        let (Some(named), Some(own)) = (Authority::parse(location.authority), Authority::parse(upstream.authority))
        else {
            return;
        };
        let port = |authority: Authority, tls| authority.port.unwrap_or(default_port(tls));
        let is_same_port = location.is_tls().is_some_and(|tls| port(named, tls) == port(own, upstream.tls));
        if is_same_port && named.host.eq_ignore_ascii_case(own.host) {
            let restored = &mut self.state.spare;
            restored.clear();
            url::push_origin(self.request, restored);
            restored.extend_from_slice(location.rest);
            response.headers.set(b"Location", restored);
            evaluator.record(|| Step::note(None, format!("Location is now {}", String::from_utf8_lossy(restored))));
        }
    }
}
