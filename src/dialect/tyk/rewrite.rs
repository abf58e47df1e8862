//! The URL rewrite: its basic pattern and its target.

use std::borrow::Cow;
use std::mem::swap;

use super::driver::Stop;
use super::scope::RequestScope;
use super::triggers::Trigger;
use super::upstream::looped_to;
use super::url::{Url, assign_rooted};
use super::variables::Var;
use crate::engine::{Evaluator, Fault, Origin, Pattern, PatternOptions, Span, Step, Syntax, Template, Text, Tracer};
use crate::http::escape::unescape;
use crate::http::split_once;
use crate::http::url::{AbsoluteUrl, split_query};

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

/// The result of a rewrite.
#[derive(Default)]
pub struct Rewritten {
    pub text: Text,
    /// Its path and query.
    pub url: Url,
    pub buffer: Vec<u8>,
}

impl Rewritten {
    pub fn clear(&mut self) {
        self.text.clear();
    }

    pub fn is_loop(&self) -> bool {
        looped_to(self.text.bytes()).is_some()
    }

    pub fn is_absolute(&self) -> bool {
        AbsoluteUrl::parse(self.text.bytes()).is_some()
    }

    /// Fills in `url` from `text`. Returns false if that is no URL.
    fn parse(&mut self) -> bool {
        let url = split_once(self.text.bytes(), b'#').map_or(self.text.bytes(), |(url, _)| url);
        let (path, query) = split_query(AbsoluteUrl::parse(url).map_or(url, |url| url.rest));
        assign_rooted(&mut self.buffer, path);
        // A colon in the first segment would make a scheme of it.
        let first_segment = split_once(path, b'/').map_or(path, |(first, _)| first);
        !url.iter().any(u8::is_ascii_control) && !first_segment.contains(&b':') && self.url.set(&self.buffer, query)
    }
}

impl Rewrite {
    /// Returns whether there is a result.
    pub fn apply<T: Tracer>(
        &self,
        scope: &mut RequestScope,
        result: &mut Rewritten,
        evaluator: &mut Evaluator<T>,
    ) -> Result<bool, Stop> {
        match self.pattern.match_basic(scope, evaluator)? {
            Some(true) => {}
            Some(false) => return Ok(false),
            None => return Err(Stop::Error(500, "failed to decode URL path")),
        }
        let mut target = &self.target;
        for trigger in &self.triggers {
            if trigger.fires(scope, &mut result.buffer, evaluator).map_err(|fault| fault.at(trigger.span))? {
                evaluator.applied(trigger.span);
                evaluator.record(|| Step::Applied { span: trigger.span });
                target = &trigger.target;
                break;
            }
        }
        evaluator.expand(target, scope, result.text.clear())?;
        let is_url = result.parse();
        if !is_url {
            evaluator.record(|| Step::note(None, "the result is not a URL, so the request stays as it was"));
        }
        Ok(is_url)
    }
}

impl Matcher {
    /// `None` matches nothing.
    pub fn pattern<T: Tracer>(
        &self,
        scope: &mut RequestScope,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Option<Cow<'_, Pattern>>, Fault> {
        match &self.source {
            PatternSource::Fixed(pattern) => Ok(Some(Cow::Borrowed(pattern))),
            PatternSource::Varying(template) => evaluator.with_captures(|evaluator, buffer| {
                scope.met_unset = false;
                evaluator.expand(template, scope, &mut buffer.subject)?;
                Ok(if scope.met_unset { None } else { evaluator.compile(buffer.subject.bytes(), GO)?.map(Cow::Owned) })
            }),
        }
    }

    /// Tries the URL as it is and then decoded. `None` if it cannot be decoded.
    fn match_basic<T: Tracer>(
        &self,
        scope: &mut RequestScope,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Option<bool>, Fault> {
        let Some(pattern) = self.pattern(scope, evaluator)? else {
            evaluator.record(|| Step::note(self.span, "a variable in the pattern is not set, so it matches nothing"));
            return Ok(Some(false));
        };
        evaluator.with_captures(|evaluator, trial| {
            let target = scope.url.whole.target();
            trial.subject.push(target, Origin::CLIENT);
            let mut matched = evaluator.capture(&pattern, trial)?;
            evaluator.record(|| Step::pattern(self.span, trial, matched));
            if !matched && target.contains(&b'%') {
                if unescape(target, trial.subject.clear().piece(Origin::CLIENT)).malformed {
                    return Ok(None);
                }
                matched = evaluator.capture(&pattern, trial)?;
                evaluator.record(|| Step::pattern(self.span, trial, matched));
            }
            swap(evaluator.rule_groups(), trial);
            Ok(Some(matched))
        })
    }
}
