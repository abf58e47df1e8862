//! One run of an action file over a request, and of its queue over the response.

use std::mem::{swap, take};
use std::ops::Range;

use super::url::Url;
use super::{ActionFile, Block, Statement, Var, Work};
use crate::engine::{
    Bindings, Captures, Decision, Driver, Evaluator, Fault, Origin, Responded, Rule, Step, Template, Text, Then, Tracer,
};
use crate::http::{Headers, Request, Response};

/// The most bytes that queued operations may keep of one request.
const MAX_FROZEN: usize = 1024 * 1024;

#[derive(Default)]
pub struct State {
    pub url: Url,
    pub env: Bindings<false>,
    /// The groups of the conditions around the current statement, outermost first, and then unused ones.
    pub outer_groups: Vec<Captures>,
    /// Each queued statement, and where its values start in `frozen_ranges`.
    queue: Vec<(usize, usize)>,
    frozen: Text,
    frozen_ranges: Vec<Range<usize>>,
    buffer: Vec<u8>,
}

pub enum Phase<'a> {
    Request(&'a mut Decision),
    Response { headers: &'a mut Headers, references: &'a [Template<Var>], first_value: usize },
}

pub struct Run<'a> {
    pub file: &'a ActionFile,
    pub request: &'a Request,
    pub state: &'a mut State,
    pub phase: Phase<'a>,
    /// How many of `State::outer_groups` are in use.
    pub depth: usize,
}

/// How a statement ended, for the block around it.
enum Exit {
    Then(Then),
    /// It did not fire. Whether that passes over anything is for its `compound` option to say.
    Idle,
    /// A bare branch's action has `compound` and did not fire.
    Untied,
}

impl Driver for ActionFile {
    type State = State;

    fn decide<T: Tracer>(
        &self,
        request: &Request,
        state: &mut State,
        decision: &mut Decision,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        state.url.target.clear();
        request.write_target(&mut state.url.target);
        state.url.normalise();
        state.env.clear();
        state.queue.clear();
        state.frozen.clear();
        state.frozen_ranges.clear();

        let mut run = Run { file: self, request, state, phase: Phase::Request(decision), depth: 0 };
        let mut restarts = 0;
        while let Exit::Then(Then::Restart { limit }) = run.block(&self.statements, evaluator)? {
            if restarts == limit {
                return Err(Fault::new(500, "the actions restarted more than 100 times"));
            }
            evaluator.check_budget()?;
            evaluator.record(|| Step::note(None, "the file starts again"));
            restarts += 1;
        }
        decision.edits_response = !state.queue.is_empty();
        if !request.has_target(&state.url.target) {
            decision.new_target().extend_from_slice(&state.url.target);
        }
        Ok(())
    }

    fn respond<T: Tracer>(
        &self,
        request: &Request,
        state: &mut State,
        _: &Decision,
        response: &mut Response,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Responded, Fault> {
        for place in 0..state.queue.len() {
            let (number, first_value) = state.queue[place];
            let deferred = &self.deferred[number];
            let phase =
                Phase::Response { headers: &mut response.headers, references: &deferred.references, first_value };
            let mut run = Run { file: self, request, state, phase, depth: 0 };
            evaluator.condition_groups().groups.clear();
            let ends_queue = match &deferred.work {
                Work::Edit { edit, ends_queue } => edit.apply(&mut run, evaluator)? && *ends_queue,
                Work::Decide(block) => matches!(run.block(block, evaluator)?, Exit::Then(Then::Stop)),
            };
            if ends_queue {
                break;
            }
        }
        Ok(Responded::Done)
    }
}

impl Run<'_> {
    /// The headers of the message that operations now act on.
    pub fn edited(&mut self) -> &mut Headers {
        match &mut self.phase {
            Phase::Request(decision) => decision.edit_headers(self.request),
            Phase::Response { headers, .. } => headers,
        }
    }

    /// Appends the value that the first reference to pass `wanted` had when the statement was queued.
    pub fn write_frozen(&self, wanted: impl Fn(&Template<Var>) -> bool, out: &mut Text) {
        if let Phase::Response { references, first_value, .. } = self.phase
            && let Some(place) = references.iter().position(wanted)
        {
            out.push_range(&self.state.frozen, self.state.frozen_ranges[first_value + place].clone(), Origin::WRITTEN);
        }
    }

    fn block<T: Tracer>(&mut self, block: &Block, evaluator: &mut Evaluator<T>) -> Result<Exit, Fault> {
        let rules = block.rules.rules();
        let mut walk = block.rules.walk();
        while let Some(rule) = walk.next(self, evaluator)? {
            let exit = match self.statement(rule, evaluator).map_err(|fault| fault.at(rule.span))? {
                Exit::Idle if rule.flow.chained => Exit::Untied,
                Exit::Idle => Exit::Then(Then::Next),
                exit => exit,
            };
            match exit {
                Exit::Then(Then::Stop | Then::Restart { .. }) => return Ok(exit),
                _ if block.bare => return Ok(exit),
                Exit::Then(then) => walk.redirect(then),
                Exit::Idle | Exit::Untied => {
                    let after = rules.element_offset(rule).map_or(&[][..], |place| &rules[place + 1..]);
                    walk.redirect(Then::Skip(1 + after.iter().take_while(|rule| rule.flow.chained).count() as u32));
                }
            }
        }
        let is_untied = block.bare && rules.iter().any(|rule| rule.flow.chained);
        Ok(if is_untied { Exit::Untied } else { Exit::Then(Then::Next) })
    }

    /// Runs a block in which `%N` can reach the groups of the conditions that have just held.
    fn governed<T: Tracer>(&mut self, block: &Block, evaluator: &mut Evaluator<T>) -> Result<Exit, Fault> {
        if self.state.outer_groups.len() == self.depth {
            self.state.outer_groups.push(Captures::default());
        }
        swap(&mut self.state.outer_groups[self.depth], evaluator.condition_groups());
        self.depth += 1;
        let exit = self.block(block, evaluator);
        self.depth -= 1;
        exit
    }

    fn statement<T: Tracer>(
        &mut self,
        rule: &Rule<Var, Statement>,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Exit, Fault> {
        match &rule.action {
            Statement::Rewrite(destination) => {
                let mut target = take(&mut self.state.buffer);
                destination.write(false, self, evaluator, &mut target)?;
                evaluator.record(|| Step::url(&target, None));
                self.state.buffer = std::mem::replace(&mut self.state.url.target, target);
                self.state.url.normalise();
            }
            Statement::Redirect(status, destination) => {
                let mut location = take(&mut self.state.buffer);
                destination.write(true, self, evaluator, &mut location)?;
                let exit = self.answer(|decision| decision.redirect(*status, &location));
                self.state.buffer = location;
                return Ok(exit);
            }
            Statement::Refuse(status) => return Ok(self.answer(|decision| decision.refuse(*status))),
            Statement::Header(edit) => {
                if !edit.apply(self, evaluator)? {
                    evaluator.record(|| Step::note(rule.span, format!("no {} line matches the pattern", edit.name)));
                    return Ok(Exit::Idle);
                }
            }
            Statement::SetEnv(name, template) => evaluator.with_captures(|evaluator, buffer| {
                evaluator.expand(template, self, &mut buffer.subject)?;
                self.state.env.set(name.as_bytes(), buffer.subject.bytes(), Origin::CLIENT)
            })?,
            Statement::Nop => {}
            Statement::Missing(gap) => {
                if let Phase::Request(decision) = &mut self.phase {
                    decision.enter(*gap)?;
                }
            }
            Statement::Block(block) => return self.governed(block, evaluator),
            Statement::Choice(choice) => {
                let held = evaluator.conditions_hold(&choice.conditions, self)?;
                if !held {
                    evaluator.condition_groups().groups.clear();
                }
                return self.governed(if held { &choice.then } else { &choice.otherwise }, evaluator);
            }
            Statement::Enqueue(number) => self.enqueue(*number, evaluator)?,
        }
        Ok(Exit::Then(rule.flow.then))
    }

    fn answer(&mut self, answer: impl FnOnce(&mut Decision) -> &mut Response) -> Exit {
        if let Phase::Request(decision) = &mut self.phase {
            answer(decision);
        }
        Exit::Then(Then::Stop)
    }

    fn enqueue<T: Tracer>(&mut self, number: usize, evaluator: &mut Evaluator<T>) -> Result<(), Fault> {
        self.state.queue.push((number, self.state.frozen_ranges.len()));
        let mut frozen = take(&mut self.state.frozen);
        for reference in &self.file.deferred[number].references {
            let start = frozen.len();
            evaluator.expand(reference, self, &mut frozen)?;
            self.state.frozen_ranges.push(start..frozen.len());
        }
        if frozen.len() > MAX_FROZEN {
            return Err(Fault::new(500, "the queued response operations hold over 1 MiB"));
        }
        self.state.frozen = frozen;
        evaluator.record(|| Step::note(None, "it is queued for the response"));
        Ok(())
    }
}
