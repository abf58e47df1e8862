//! The triggers that choose another target for a rewrite, and the variables that their rules set.

use std::mem::take;

use super::rewrite::Matcher;
use super::scope::{RequestScope, Variables};
use super::variables::{Held, Name, Var, Wanted};
use crate::engine::{Captures, Evaluator, Fault, Origin, Pattern, Span, Step, Template, Tracer};
use crate::http::{Role, assign, push_number};

pub struct Trigger {
    /// Of its target.
    pub span: Span,
    pub needs_all: bool,
    /// In the order of their kinds.
    pub rules: Vec<TriggerRule>,
    pub target: Template<Var>,
}

pub struct TriggerRule {
    pub key: Key,
    pub pattern: Matcher,
    pub negated: bool,
    /// `trigger-N-NAME`, with which the names of its variables start.
    pub variable: String,
    pub is_secret: bool,
}

pub enum Key {
    Header(String),
    Query(String),
    /// With its label as a pattern, if that is a path.
    Path(Option<Pattern>),
    Session(Name),
    Context(Name),
    Body,
}

impl Key {
    /// Kinds are tried in this order.
    pub fn kind(&self) -> u8 {
        match self {
            Self::Header(_) => 0,
            Self::Query(_) => 1,
            Self::Path(_) => 2,
            Self::Session(_) => 3,
            Self::Context(_) => 4,
            Self::Body => 5,
        }
    }
}

/// One rule being tried on the values of its key.
struct Trial<'t> {
    rule: &'t TriggerRule,
    /// `None` matches nothing.
    pattern: Option<&'t Pattern>,
    wanted: &'t Wanted,
    captures: &'t mut Captures,
    matches: usize,
    misses: usize,
}

impl Trigger {
    /// `buffer` is for a body that is not UTF-8.
    pub fn fires<T: Tracer>(
        &self,
        scope: &mut RequestScope,
        buffer: &mut Vec<u8>,
        evaluator: &mut Evaluator<T>,
    ) -> Result<bool, Fault> {
        let mut all = true;
        let mut any = false;
        for of_kind in self.rules.chunk_by(|a, b| a.key.kind() == b.key.kind()) {
            // A trigger that has failed reads the body only for the sake of its variables.
            let is_pointless = !all && matches!(of_kind[0].key, Key::Body) && scope.gateway.wanted.body_matches == 0;
            let is_settled = if self.needs_all { is_pointless } else { any };
            if is_settled {
                break;
            }
            for rule in of_kind {
                let passes = rule.passes(scope, buffer, evaluator)?;
                all &= passes;
                any |= passes;
            }
        }
        Ok(if self.needs_all { all } else { any })
    }
}

impl TriggerRule {
    fn passes<T: Tracer>(
        &self,
        scope: &mut RequestScope,
        buffer: &mut Vec<u8>,
        evaluator: &mut Evaluator<T>,
    ) -> Result<bool, Fault> {
        let pattern = self.pattern.pattern(scope, evaluator)?;
        evaluator.with_captures(|evaluator, captures| {
            let wanted = &scope.gateway.wanted;
            let mut trial = Trial { rule: self, pattern: pattern.as_deref(), wanted, captures, matches: 0, misses: 0 };
            match &self.key {
                Key::Header(name) => trial.try_header(name.as_bytes(), scope, evaluator)?,
                Key::Query(name) => {
                    let mut form = take(&mut scope.variables.form);
                    for (place, value) in form.clear().add(scope.url.whole.query()).values(name).enumerate() {
                        trial.try_value(value, Some(place), scope.variables, evaluator)?;
                    }
                    scope.variables.form = form;
                }
                Key::Path(label) => trial.try_path(label.as_ref(), scope, evaluator)?,
                Key::Session(name) | Key::Context(name) => {
                    if scope.read(name, &mut trial.captures.subject) == Held::String {
                        trial.try_subject(None, scope.variables, evaluator)?;
                    }
                }
                Key::Body => trial.try_body(scope.body(), buffer, scope.variables, evaluator)?,
            }
            let held = match (self.negated, &self.key) {
                (false, _) => trial.matches > 0,
                (true, Key::Path(_)) => trial.matches == 0,
                (true, _) => trial.misses > 0,
            };
            evaluator.record(|| trial.step(held, &scope.url.whole.decoded_path));
            Ok(held)
        })
    }
}

impl Trial<'_> {
    fn try_header<T: Tracer>(
        &mut self,
        name: &[u8],
        scope: &mut RequestScope,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        let headers = scope.decision.headers(scope.request);
        // A transform that removes a header must not be got round by spelling it with underscores.
        let is_exact = headers.first(name).is_some() || scope.variables.removed_headers.first(name).is_some();
        let folded = |&byte: &u8| if byte == b'_' && !is_exact { b'-' } else { byte.to_ascii_lowercase() };
        let is_named = |own: &[u8]| own.len() == name.len() && own.iter().map(folded).eq(name.iter().map(folded));
        let fields = headers.iter().filter(|field| field.role != Role::Host && is_named(field.name));
        fields.enumerate().try_for_each(|(place, it)| self.try_value(it.value, Some(place), scope.variables, evaluator))
    }

    /// Decoded segments; if none matches, raw ones; and then the whole path, if the label fits it.
    fn try_path<T: Tracer>(
        &mut self,
        label: Option<&Pattern>,
        scope: &mut RequestScope,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        let url = &scope.url.whole;
        let raw = url.path();
        let decoded = &url.decoded_path[..];
        for path in [decoded, raw].into_iter().take(if raw == decoded { 1 } else { 2 }) {
            if self.matches == 0 {
                for segment in path.split(|&byte| byte == b'/') {
                    self.try_value(segment, Some(self.matches), scope.variables, evaluator)?;
                }
            }
        }
        if let Some(label) = label {
            for path in [raw, decoded] {
                if self.matches == 0 && evaluator.is_match(label, decoded)? {
                    self.try_value(path, Some(0), scope.variables, evaluator)?;
                }
            }
        }
        Ok(())
    }

    fn try_value<T: Tracer>(
        &mut self,
        value: &[u8],
        place: Option<usize>,
        variables: &mut Variables,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        self.captures.subject.clear().push(value, Origin::CLIENT);
        self.try_subject(place, variables, evaluator)
    }

    /// `place` is the value's number in the names of its variables, if it has one.
    fn try_subject<T: Tracer>(
        &mut self,
        place: Option<usize>,
        variables: &mut Variables,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        if !self.pattern.map_or(Ok(false), |pattern| evaluator.capture(pattern, self.captures))? {
            self.misses += 1;
            return Ok(());
        }
        self.matches += 1;
        let subject = &self.captures.subject;
        let text = subject.bytes();
        let origin = subject.origin_of(0..subject.len());
        self.set_variables(text, origin, place, variables)?;
        if place.is_none() && self.captures.groups.count() == 1 {
            self.set_variables(text, origin, Some(0), variables)?;
        }
        Ok(())
    }

    fn try_body<T: Tracer>(
        &mut self,
        body: &[u8],
        repaired: &mut Vec<u8>,
        variables: &mut Variables,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        let mut from = 0;
        if let Some(pattern) = self.pattern {
            let haystack = pattern.haystack(body, repaired);
            while evaluator.find_in(pattern, haystack, from, &mut self.captures.groups)? {
                let found = self.captures.groups.get(0).unwrap_or_default();
                if self.matches == 0 {
                    self.set(&[], &body[found.clone()], Origin::CLIENT, variables)?;
                }
                self.set_variables(body, Origin::CLIENT, Some(self.matches), variables)?;
                from = found.end + usize::from(found.is_empty());
                self.matches += 1;
                if self.matches >= self.wanted.body_matches {
                    break;
                }
                evaluator.check_budget()?;
            }
        }
        self.misses = usize::from(self.matches == 0);
        Ok(())
    }

    /// Sets one variable to the match, and one to each of its groups.
    fn set_variables(
        &self,
        subject: &[u8],
        origin: Origin,
        place: Option<usize>,
        variables: &mut Variables,
    ) -> Result<(), Fault> {
        let groups = &self.captures.groups;
        (0..groups.count()).try_for_each(|group| {
            self.set(&[place, group.checked_sub(1)], &subject[groups.get(group).unwrap_or_default()], origin, variables)
        })
    }

    fn set(
        &self,
        numbers: &[Option<usize>],
        value: &[u8],
        origin: Origin,
        variables: &mut Variables,
    ) -> Result<(), Fault> {
        let name = &mut variables.buffer;
        assign(name, self.rule.variable.as_bytes());
        for &number in numbers.iter().flatten() {
            name.push(b'-');
            push_number(name, number);
        }
        if self.rule.negated || self.wanted.names.get(name).is_none() {
            return Ok(());
        }
        if self.rule.is_secret {
            variables.secrets.add(value);
        }
        variables.context.triggered.set(name, value, origin)
    }

    fn step(&self, held: bool, path: &[u8]) -> Step {
        let span = self.rule.pattern.span;
        let input = match self.rule.key {
            _ if self.matches + self.misses == 0 => "(absent)".into(),
            _ if self.rule.is_secret => "(hidden)".into(),
            Key::Body => "(the body)".into(),
            Key::Path(_) => String::from_utf8_lossy(path).into_owned(),
            _ => return Step::condition(span, self.captures, held),
        };
        Step::Condition { span, input, held, groups: Vec::new() }
    }
}
