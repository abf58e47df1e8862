//! A rule's conditions: expand an input, test it, and join the verdicts.

use std::cmp::Ordering;
use std::mem::swap;

use super::condition_runs::Run;
use super::{Captures, Evaluator, Fault, Pattern, Scope, Span, Step, Template, Tracer, Variable};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Relation {
    Less,
    LessOrEqual,
    Equal,
    GreaterOrEqual,
    Greater,
}

impl Relation {
    pub fn holds(self, ordering: Ordering) -> bool {
        match self {
            Self::Less => ordering.is_lt(),
            Self::LessOrEqual => ordering.is_le(),
            Self::Equal => ordering.is_eq(),
            Self::GreaterOrEqual => ordering.is_ge(),
            Self::Greater => ordering.is_gt(),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Order {
    Bytes,
    IgnoringCase,
    /// A dialect's own order. The index cannot use equality under it.
    By(fn(&[u8], &[u8]) -> Ordering),
}

impl Order {
    pub fn compare(self, left: &[u8], right: &[u8]) -> Ordering {
        match self {
            Self::Bytes => left.cmp(right),
            Self::IgnoringCase => left.iter().map(u8::to_ascii_lowercase).cmp(right.iter().map(u8::to_ascii_lowercase)),
            Self::By(compare) => compare(left, right),
        }
    }
}

#[derive(Debug)]
pub enum Test<V: Variable> {
    /// If it holds and is not negated, its groups become the condition groups.
    Matches(Pattern),
    Compare(Relation, Order, Template<V>),
    Own(V::Test),
}

#[derive(Debug)]
pub struct Condition<V: Variable> {
    pub span: Span,
    pub input: Template<V>,
    pub test: Test<V>,
    pub negated: bool,
    /// Joined to the next condition by "or" instead of "and".
    pub or_next: bool,
}

/// By default, a run joined by "or" is a group that stops at its first true member, and every group
/// must hold. A last condition with `or_next` leaves its group open, and an open group holds.
#[derive(Debug)]
pub struct Conditions<V: Variable> {
    pub list: Vec<Condition<V>>,
    /// "and" and "or" have equal precedence instead.
    pub left_to_right: bool,
    /// Each match adds its groups to the earlier ones, instead of replacing them.
    pub accumulate_groups: bool,
    /// What `index_runs` found, in order.
    pub runs: Box<[Run<V>]>,
}

impl<V: Variable> Default for Conditions<V> {
    fn default() -> Self {
        Vec::new().into()
    }
}

impl<V: Variable> From<Vec<Condition<V>>> for Conditions<V> {
    fn from(mut list: Vec<Condition<V>>) -> Self {
        list.shrink_to_fit();
        Self { list, left_to_right: false, accumulate_groups: false, runs: Box::default() }
    }
}

impl<V: Variable> Conditions<V> {
    /// The runs joined by "or".
    pub fn groups(&self) -> impl Iterator<Item = &[Condition<V>]> {
        self.list.split_inclusive(|condition| !condition.or_next)
    }
}

impl<T: Tracer> Evaluator<'_, T> {
    /// Evaluates conditions, starting with no condition groups.
    pub fn conditions_hold<S: Scope>(&mut self, conditions: &Conditions<S::Var>, scope: &mut S) -> Result<bool, Fault> {
        self.scratch.condition.groups.clear();
        scope.conditions_begin();
        let Conditions { list, left_to_right, accumulate_groups, runs } = conditions;
        let mut runs = runs.iter().peekable();
        let mut holds = true;
        let mut by_or = false;
        let mut place = 0;
        while let Some(condition) = list.get(place) {
            if !holds && !by_or && !left_to_right {
                return Ok(false);
            }
            let run = runs.next_if(|run| run.places.start == place);
            // True before "or" and false before "and" stay what they are.
            if holds != by_or {
                holds = match run {
                    Some(run) => self.run_holds(run, conditions, scope)?,
                    None => self.condition_holds(condition, *accumulate_groups, scope)?,
                };
            }
            place = run.map_or(place + 1, |run| run.places.end);
            by_or = list[place - 1].or_next;
        }
        Ok(holds || (by_or && !left_to_right))
    }

    #[inline(never)]
    fn run_holds<S: Scope>(
        &mut self,
        run: &Run<S::Var>,
        conditions: &Conditions<S::Var>,
        scope: &mut S,
    ) -> Result<bool, Fault> {
        let members = &conditions.list[run.places.clone()];
        let is_settled = self.any_in_run(members, Some(&run.sieve), scope, |this, scope, member| {
            Ok(this.condition_holds(member, conditions.accumulate_groups, scope)? == run.decisive)
        })?;
        Ok(is_settled == run.decisive)
    }

    fn condition_holds<S: Scope>(
        &mut self,
        condition: &Condition<S::Var>,
        accumulate: bool,
        scope: &mut S,
    ) -> Result<bool, Fault> {
        let verdict = self.with_captures(|this, trial| {
            this.expand(&condition.input, scope, &mut trial.subject)?;
            let passed = match &condition.test {
                Test::Matches(pattern) if condition.negated => this.is_match(pattern, trial.subject.bytes())?,
                Test::Matches(pattern) => this.capture(pattern, trial)?,
                Test::Compare(relation, order, operand) if let Some(text) = operand.as_constant() => {
                    relation.holds(order.compare(trial.subject.bytes(), text))
                }
                Test::Compare(relation, order, operand) => this.with_captures(|this, other| {
                    this.expand(operand, scope, &mut other.subject)?;
                    Ok(relation.holds(order.compare(trial.subject.bytes(), other.subject.bytes())))
                })?,
                Test::Own(test) => scope.test(test, &trial.subject, this)?,
            };
            let held = passed != condition.negated;
            this.record(|| Step::condition(condition.span, trial, held));
            if held {
                scope.condition_held(condition);
                this.keep_condition_groups(trial, accumulate);
            }
            Ok(held)
        });
        verdict.map_err(|fault| fault.at(condition.span))
    }

    /// Makes the groups of `trial`, if it has any, the condition groups.
    pub fn keep_condition_groups(&mut self, trial: &mut Captures, accumulate: bool) {
        let kept = &mut self.scratch.condition;
        if accumulate && kept.groups.count() > 0 {
            kept.accumulate(trial);
        } else if trial.groups.count() > 0 {
            swap(kept, trial);
        }
    }
}
