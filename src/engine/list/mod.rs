//! Rules that are tried in order, and the walk that skips those that cannot match.

mod keys;
mod outline;

use std::mem::{swap, take};

use super::index::Few;
use super::sieve::{Offers, Sieve};
use super::{Conditions, Evaluator, Fault, Loader, Pattern, Scope, Span, Step, Tracer, Variable};

/// A rule's pattern, and what it is tried on.
#[derive(Debug)]
pub struct Match<V> {
    pub subject: V,
    pub pattern: Pattern,
    /// A negated pattern has no groups.
    pub negated: bool,
}

/// Where the walk goes after a rule has applied.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Then {
    #[default]
    Next,
    Stop,
    Skip(u32),
    /// Back to the first rule. A walk that would restart more than `limit` times is a 500.
    Restart {
        limit: u32,
    },
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flow {
    /// If this rule does not apply, pass over those after it, up to and including the first that is not chained.
    pub chained: bool,
    pub then: Then,
}

#[derive(Debug)]
pub struct Rule<V: Variable, A> {
    pub span: Span,
    /// `None` matches everything. The conditions are tried only after it.
    pub matcher: Option<Match<V>>,
    pub conditions: Conditions<V>,
    pub flow: Flow,
    /// What the dialect does when the rule applies.
    pub action: A,
}

#[derive(Debug)]
pub struct RuleList<V: Variable, A> {
    rules: Vec<Rule<V, A>>,
    /// `None` for the plain evaluator.
    sieve: Option<Sieve<V>>,
}

impl<V: Variable, A> Default for RuleList<V, A> {
    fn default() -> Self {
        Self { rules: Vec::new(), sieve: None }
    }
}

impl<V: Variable, A> RuleList<V, A> {
    pub fn new(mut rules: Vec<Rule<V, A>>, loader: &mut Loader) -> Self {
        rules.shrink_to_fit();
        loader.report.rules.extend(rules.iter().map(|rule| rule.span));
        rules.iter_mut().for_each(|rule| rule.conditions.index_runs(loader));
        let sieve = (!loader.options.without_index && !rules.is_empty()).then(|| keys::sieve(&rules, loader));
        if let Some(sieve) = &sieve {
            loader.note_linear(rules[0].span, sieve.input_count(), "different inputs");
        }
        loader.outline(|all| all.add(outline::outlines(&rules), sieve.as_ref().map(Sieve::index)));
        Self { rules, sieve }
    }

    pub fn rules(&self) -> &[Rule<V, A>] {
        &self.rules
    }

    pub fn walk(&self) -> Walk<'_, V, A> {
        self.walk_from(0)
    }

    /// A walk that starts as if a skip had led to `place`.
    pub fn walk_from(&self, place: usize) -> Walk<'_, V, A> {
        Walk { list: self, place, pending: Then::Next, restarts: 0, reached: place, offered: None, keeps_offers: false }
    }
}

/// Whether a rule can be reached only from the one before it, or by a skip.
fn continues_chain<V: Variable, A>(rules: &[Rule<V, A>], place: usize) -> bool {
    place > 0 && rules[place - 1].flow.chained
}

/// A position in a list. Lists may be walked inside one another.
pub struct Walk<'a, V: Variable, A> {
    list: &'a RuleList<V, A>,
    place: usize,
    /// The flow of the rule last returned, followed once its action has been carried out.
    pending: Then,
    restarts: u32,
    /// Where the last search for a rule began.
    reached: usize,
    /// What the last look-up found, if the list is short.
    offered: Option<Few>,
    /// The rule last returned has changed nothing that the look-up read.
    keeps_offers: bool,
}

impl<'a, V: Variable, A> Walk<'a, V, A> {
    /// The next rule that applies, with its groups left in `evaluator`. The caller carries out
    /// its action and asks again; the index is consulted anew, so the URL may change.
    pub fn next<S: Scope<Var = V>, T: Tracer>(
        &mut self,
        scope: &mut S,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Option<&'a Rule<V, A>>, Fault> {
        let rules = &self.list.rules;
        self.follow_flow(evaluator)?;
        self.reached = self.place;
        if !take(&mut self.keeps_offers) {
            self.offered = None;
        }
        if let Some(few) = self.offered {
            return self.next_offered(&mut Offers::Few(few), scope, evaluator);
        }
        let sieve = self.list.sieve.as_ref();
        // A rule that applies makes the look-up void, so it is put off while there is nothing that it could skip.
        while self.place < rules.len() && sieve.is_none_or(|sieve| sieve.index().surely_offers(self.place)) {
            if let Some(rule) = self.try_rule(scope, evaluator)? {
                return Ok(Some(rule));
            }
        }
        if self.place >= rules.len() {
            return Ok(None);
        }
        evaluator.sift(sieve, self.place, scope, |evaluator, scope, offers| {
            if let Offers::Few(few) = offers {
                self.offered = Some(*few);
            }
            self.next_offered(offers, scope, evaluator)
        })
    }

    #[inline]
    fn next_offered<S: Scope<Var = V>, T: Tracer>(
        &mut self,
        offers: &mut Offers,
        scope: &mut S,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Option<&'a Rule<V, A>>, Fault> {
        let rules = &self.list.rules;
        while self.place < rules.len() {
            // A skipped rule would have failed and taken its chain with it, so only heads of chains are filed.
            if !continues_chain(rules, self.place) {
                self.place = offers.next(self.place);
            }
            if self.place < rules.len()
                && let Some(rule) = self.try_rule(scope, evaluator)?
            {
                return Ok(Some(rule));
            }
        }
        Ok(None)
    }

    /// Tries the rule at this place, and moves past it. One that fails takes its chain with it.
    #[inline]
    fn try_rule<S: Scope<Var = V>, T: Tracer>(
        &mut self,
        scope: &mut S,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Option<&'a Rule<V, A>>, Fault> {
        let rules = &self.list.rules;
        let rule = &rules[self.place];
        self.place += 1;
        if applies(rule, scope, evaluator).map_err(|fault| fault.at(rule.span))? {
            evaluator.applied(rule.span);
            evaluator.record(|| Step::Applied { span: rule.span });
            self.pending = rule.flow.then;
            return Ok(Some(rule));
        }
        while self.place < rules.len() && continues_chain(rules, self.place) {
            self.place += 1;
        }
        Ok(None)
    }

    /// Says that the rule last returned has left the URL as it was, which may spare the next look-up.
    #[inline]
    pub fn note_url_unchanged(&mut self) {
        self.keeps_offers = self.list.sieve.as_ref().is_some_and(Sieve::is_steady);
    }

    /// Replaces the flow of the rule last returned, where its action decides that.
    pub fn redirect(&mut self, then: Then) {
        self.pending = then;
    }

    /// Whether a finished walk passed over a chained last rule, so that the chain's rest in a following list is void.
    pub fn ended_in_broken_chain(&self) -> bool {
        self.list.rules.get(self.reached..).and_then(<[_]>::last).is_some_and(|last| last.flow.chained)
    }

    fn follow_flow<T: Tracer>(&mut self, evaluator: &mut Evaluator<T>) -> Result<(), Fault> {
        match take(&mut self.pending) {
            Then::Next => {}
            Then::Stop => self.place = self.list.rules.len(),
            Then::Skip(count) => self.place = self.place.saturating_add(count as usize),
            Then::Restart { limit } if self.restarts >= limit => {
                return Err(Fault::new(500, "the rules restarted too often"));
            }
            Then::Restart { .. } => {
                evaluator.check_budget()?;
                (self.place, self.restarts) = (0, self.restarts + 1);
                self.offered = None;
            }
        }
        Ok(())
    }
}

fn applies<S: Scope, A, T: Tracer>(
    rule: &Rule<S::Var, A>,
    scope: &mut S,
    evaluator: &mut Evaluator<T>,
) -> Result<bool, Fault> {
    let matched = evaluator.with_captures(|evaluator, trial| {
        let mut matched = true;
        if let Some(Match { subject, pattern, negated }) = &rule.matcher {
            scope.write(subject, &mut trial.subject);
            matched = if *negated {
                !evaluator.is_match(pattern, trial.subject.bytes())?
            } else {
                evaluator.capture(pattern, trial)?
            };
            evaluator.record(|| Step::pattern(rule.span, trial, matched));
        }
        swap(evaluator.rule_groups(), trial);
        Ok(matched)
    })?;
    Ok(matched && evaluator.conditions_hold(&rule.conditions, scope)?)
}
