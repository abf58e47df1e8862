//! The URL rewrite: its basic pattern and its target.

use std::borrow::Cow;
use std::mem::{swap, take};

use super::Api;
use super::driver::{Run, State, Stop};
use super::triggers::Trigger;
use super::variables::Var;
use crate::engine::{Evaluator, Fault, Origin, Pattern, PatternOptions, Span, Step, Syntax, Template, Tracer};
use crate::http::escape::unescape;
use crate::http::url::{AbsoluteUrl, split_query};
use crate::http::{assign, split_once};

pub const GO: PatternOptions = PatternOptions::new(Syntax::Go);

pub struct Rewrite {
    pub pattern: Matcher,
    pub target: Template<Var>,
    pub triggers: Vec<Trigger>,
}

pub struct Matcher {
    pub span: Span,
    pub source: PatternSource,
}

pub enum PatternSource {
    Fixed(Pattern),
    /// With variables in it.
    Varying(Template<Var>),
}

impl Run<'_> {
    /// Leaves the result, if there is one, in `State::rewritten` and `State::rewritten_url`.
    pub fn rewrite<T: Tracer>(&mut self, api: &Api, evaluator: &mut Evaluator<T>) -> Result<bool, Stop> {
        let Some(rewrite) = self.endpoint(&api.rewrites, evaluator)? else { return Ok(false) };
        match self.match_basic(&rewrite.pattern, evaluator)? {
            Some(true) => {}
            Some(false) => return Ok(false),
            None => return Err(Stop::Error(500, "failed to decode URL path")),
        }
        let mut target = &rewrite.target;
        for trigger in &rewrite.triggers {
            if self.fires(trigger, evaluator).map_err(|fault| fault.at(trigger.span))? {
                evaluator.applied(trigger.span);
                evaluator.record(|| Step::Applied { span: trigger.span });
                target = &trigger.target;
                break;
            }
        }
        let mut result = take(&mut self.state.rewritten);
        evaluator.expand(target, self, result.clear())?;
        let is_url = self.parse_result(result.bytes());
        if !is_url {
            evaluator.record(|| Step::note(None, "the result is not a URL, so the request stays as it was"));
        }
        self.state.rewritten = result;
        Ok(is_url)
    }

    fn parse_result(&mut self, result: &[u8]) -> bool {
        let url = split_once(result, b'#').map_or(result, |(url, _)| url);
        let absolute = AbsoluteUrl::parse(url);
        let (path, query) = split_query(absolute.map_or(url, |url| url.rest));
        let State { rewritten_url, spare, .. } = self.state;
        assign(spare, if path.starts_with(b"/") { b"" } else { b"/" });
        spare.extend_from_slice(path);
        // A colon in the first segment would make a scheme of it.
        let first_segment = split_once(path, b'/').map_or(path, |(first, _)| first);
        !url.iter().any(u8::is_ascii_control) && !first_segment.contains(&b':') && rewritten_url.set(spare, query)
    }

    pub fn pattern<'p, T: Tracer>(
        &mut self,
        matcher: &'p Matcher,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Option<Cow<'p, Pattern>>, Fault> {
        match &matcher.source {
            PatternSource::Fixed(pattern) => Ok(Some(Cow::Borrowed(pattern))),
            PatternSource::Varying(template) => evaluator.with_captures(|evaluator, spare| {
                self.met_unset = false;
                evaluator.expand(template, self, &mut spare.subject)?;
                Ok(if self.met_unset { None } else { evaluator.compile(spare.subject.bytes(), GO)?.map(Cow::Owned) })
            }),
        }
    }

    /// Tries the URL as it is and then decoded. `None` if it cannot be decoded.
    fn match_basic<T: Tracer>(
        &mut self,
        matcher: &Matcher,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Option<bool>, Fault> {
        let Some(pattern) = self.pattern(matcher, evaluator)? else {
            evaluator
                .record(|| Step::note(matcher.span, "a variable in the pattern is not set, so it matches nothing"));
            return Ok(Some(false));
        };
        evaluator.with_captures(|evaluator, trial| {
            let target = self.state.url.target();
            trial.subject.push(target, Origin::CLIENT);
            let mut matched = evaluator.capture(&pattern, trial)?;
            evaluator.record(|| Step::pattern(matcher.span, trial, matched));
            if !matched && target.contains(&b'%') {
                if unescape(target, trial.subject.clear().piece(Origin::CLIENT)).malformed {
                    return Ok(None);
                }
                matched = evaluator.capture(&pattern, trial)?;
                evaluator.record(|| Step::pattern(matcher.span, trial, matched));
            }
            swap(evaluator.rule_groups(), trial);
            Ok(Some(matched))
        })
    }
}
