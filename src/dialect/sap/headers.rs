//! The header operations, which are the same for requests and responses.

use std::mem::swap;

use super::Var;
use super::driver::Run;
use crate::engine::{Evaluator, Fault, Origin, Pattern, Step, Template, Text, Tracer};
use crate::http::MAX_HEAD;
use crate::http::headers::is_control;

#[derive(Debug)]
pub struct HeaderEdit {
    pub name: Box<str>,
    pub change: Change,
}

#[derive(Debug)]
pub enum Change {
    Set(Template<Var>),
    SetIfEmpty(Template<Var>),
    Append(Template<Var>),
    Remove,
    Rewrite(Pattern, Template<Var>),
    RemoveCookie(Box<str>),
}

fn vetted(value: &Text) -> Result<&[u8], Fault> {
    if value.bytes().iter().copied().any(is_control) {
        Err(Fault::new(400, "a header's value came to hold a control character"))
    } else if value.len() > MAX_HEAD {
        Err(Fault::new(500, "a header's value grew to over 64 KiB"))
    } else {
        Ok(value.bytes())
    }
}

impl HeaderEdit {
    /// Returns whether it fired, which only a pattern can prevent.
    pub fn apply<T: Tracer>(&self, run: &mut Run, evaluator: &mut Evaluator<T>) -> Result<bool, Fault> {
        let name = self.name.as_bytes();
        evaluator.with_captures(|evaluator, buffer| {
            let value = &mut buffer.subject;
            match &self.change {
                Change::SetIfEmpty(_) if run.edited().all(name).any(|present| !present.is_empty()) => return Ok(true),
                Change::Set(template) | Change::SetIfEmpty(template) => {
                    evaluator.expand(template, run, value)?;
                    run.edited().set(name, vetted(value)?);
                }
                Change::Append(template) if name.eq_ignore_ascii_case(b"Set-Cookie") => {
                    evaluator.expand(template, run, value)?;
                    run.edited().append(name, vetted(value)?);
                }
                Change::Append(template) => {
                    let separator = if name.eq_ignore_ascii_case(b"Cookie") { b"; " } else { b", " };
                    for present in run.edited().all(name).filter(|present| !present.is_empty()) {
                        value.push(present, Origin::CLIENT);
                        value.push(separator, Origin::WRITTEN);
                    }
                    evaluator.expand(template, run, value)?;
                    run.edited().set(name, vetted(value)?);
                }
                Change::Remove => run.edited().remove(name),
                Change::Rewrite(pattern, template) => {
                    if !self.rewrite(pattern, template, value, run, evaluator)? {
                        return Ok(false);
                    }
                }
                Change::RemoveCookie(cookie) => {
                    run.edited().remove_cookie(cookie.as_bytes(), value.piece(Origin::CLIENT))
                }
            }
            evaluator.record(|| {
                let mut now = Vec::new();
                let is_present = run.edited().write_joined(name, &mut now);
                let state = if is_present { format!("now `{}`", now.escape_ascii()) } else { "removed".into() };
                Step::note(None, format!("the header {} is {state}", self.name))
            });
            Ok(true)
        })
    }

    fn rewrite<T: Tracer>(
        &self,
        pattern: &Pattern,
        template: &Template<Var>,
        value: &mut Text,
        run: &mut Run,
        evaluator: &mut Evaluator<T>,
    ) -> Result<bool, Fault> {
        evaluator.with_captures(|evaluator, trial| {
            let mut from = 0;
            let mut fired = false;
            while let Some((place, present)) = run.edited().find_from(from, self.name.as_bytes()) {
                trial.subject.clear().push(present, Origin::CLIENT);
                if evaluator.capture(pattern, trial)? {
                    swap(evaluator.rule_groups(), trial);
                    evaluator.expand(template, run, value.clear())?;
                    run.edited().replace_at(place, vetted(value)?);
                    fired = true;
                }
                from = place + 1;
            }
            Ok(fired)
        })
    }
}
