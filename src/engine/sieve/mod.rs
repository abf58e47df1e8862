//! The index, applied to anything that is a row of tests: rules, conditions, operands, sections.
//!
//! Real files hold thousands of tests on one input. A sieve reads each input once, and offers only the tests whose
//! literals it found there, in their order. The caller tries those as it always would.
//!
//! Skipping a test must be the same as trying it and seeing it fail, but even a test that fails can leave *marks*: reading
//! a header may add it to `Vary`. So a sieve only peeks at its inputs. Tests that leave the same marks when they fail form
//! a class, and the first of a class that would be skipped is offered all the same, as a *witness* for the rest.

mod ways;

use std::cell::Cell;
use std::fmt;
use std::sync::Arc;

use foldhash::HashMap;

pub use self::ways::{Subjects, Way, all_of, any_of, meaning_of};
use super::index::{Candidates, Few, Index, KeySet};
use super::{Evaluator, Fault, Group, Loader, Map, Part, Scope, Span, Template, Text, Tracer, Variable};

/// A class of fewer tests saves nothing, since one of them is tried anyway.
const MIN_CLASS: usize = 3;
/// A look-up costs about as much as trying this many tests, for each input.
const LOOKUP_COST: usize = 3;
/// A run of fewer tests is tried in turn.
pub const MIN_RUN: usize = 8;
/// A trace shows every test of a run up to this long.
const MAX_TRACED_RUN: usize = 50;

/// Each test's place, in ascending order, with the ways in which it may be filed.
pub type Entries = Vec<(u32, Vec<Way>)>;

/// Clones share it.
#[derive(Clone)]
pub struct Sieve<V: Variable>(Arc<Tables<V>>);

struct Tables<V: Variable> {
    index: Index,
    /// What gives the text of each of the index's subjects.
    inputs: Vec<Template<V>>,
    /// Whether all that the inputs read is `Variable::is_steady`.
    is_steady: bool,
}

impl<V: Variable> fmt::Debug for Sieve<V> {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("Sieve")
    }
}

impl<V: Variable> Sieve<V> {
    pub fn new(entries: Entries, templates: &[Template<V>]) -> Self {
        let mut class_sizes: HashMap<u64, usize> = HashMap::default();
        for marks in entries.iter().flat_map(|(_, ways)| ways).filter_map(|way| way.marks) {
            *class_sizes.entry(marks).or_default() += 1;
        }
        let mut classes = Vec::with_capacity(entries.len());
        let mut keyed: Vec<(u32, Vec<KeySet>)> = Vec::with_capacity(entries.len());
        for (place, mut ways) in entries {
            ways.retain(|way| way.marks.is_none_or(|marks| class_sizes[&marks] >= MIN_CLASS));
            classes.push(ways.iter().map(|way| way.marks).collect::<Vec<_>>());
            keyed.push((place, ways.into_iter().map(|way| way.keys).collect()));
        }
        let index = Index::with_classes(&keyed, |entry, way| classes[entry][way]);
        let inputs: Vec<_> = index.subjects().map(|number| templates[number].clone()).collect();
        let mut is_unsteady = |part: &Part<V>| matches!(part, Part::Variable(variable) if !variable.is_steady());
        let is_steady = !inputs.iter().any(|input| input.any(&mut is_unsteady));
        Self(Arc::new(Tables { index, inputs, is_steady }))
    }

    /// For a run that is read until one of its tests has an outcome that `ways_of` gives the literals for.
    /// `None` if it is as quick to try them all. `span` and `what` are for the linter.
    pub fn of_run<M>(
        tests: &[M],
        mut ways_of: impl FnMut(usize, &mut Subjects<V>) -> Vec<Way>,
        span: Span,
        what: &'static str,
        loader: &mut Loader,
    ) -> Option<Self> {
        if tests.len() < MIN_RUN || loader.options.without_index {
            return None;
        }
        let mut subjects = Subjects::default();
        let entries = (0..tests.len()).map(|place| (place as u32, ways_of(place, &mut subjects))).collect();
        let sieve = Self::new(entries, subjects.templates());
        let tried = sieve.index().always_tried().count();
        let is_quicker = tried + LOOKUP_COST * sieve.input_count() < tests.len();
        loader.note_linear(span, if is_quicker { tried + sieve.input_count() } else { tests.len() }, what);
        is_quicker.then_some(sieve)
    }

    pub fn index(&self) -> &Index {
        &self.0.index
    }

    /// Whether a look-up holds for as long as the URL stays as it is.
    pub fn is_steady(&self) -> bool {
        self.0.is_steady
    }

    pub fn input_count(&self) -> usize {
        self.0.inputs.len()
    }
}

/// The places that one look-up offers.
pub enum Offers<'a> {
    All,
    Few(Few),
    Many(&'a Index, &'a mut Candidates),
}

impl Offers<'_> {
    /// The lowest place at or after `first` that must be tried, which may be past the end.
    /// `first` must rise past each result.
    #[inline]
    pub fn next(&mut self, first: usize) -> usize {
        let next = match self {
            Self::All => return first,
            Self::Few(few) => few.next(first as u32),
            Self::Many(index, candidates) => index.next(first as u32, candidates),
        };
        next.unwrap_or(u32::MAX) as usize
    }
}

impl<T: Tracer> Evaluator<'_, T> {
    /// Looks up the places from `first` on, and lends them to `act`. With no sieve, every place is offered.
    /// The offers hold for as long as no input changes.
    #[inline]
    pub fn sift<S: Scope, R>(
        &mut self,
        sieve: Option<&Sieve<S::Var>>,
        first: usize,
        scope: &mut S,
        act: impl FnOnce(&mut Self, &mut S, &mut Offers) -> Result<R, Fault>,
    ) -> Result<R, Fault> {
        let mut lookup = None;
        if let Some(sieve) = sieve
            && !self.wants_every_rule()
        {
            lookup = self.look_up(&sieve.0, first as u32, scope).map(|candidates| (sieve.index(), candidates));
        }
        let mut offers = match &mut lookup {
            Some((index, found)) => index.few(found).map_or(Offers::Many(index, found), Offers::Few),
            None => Offers::All,
        };
        let result = act(self, scope, &mut offers);
        if let Some((_, candidates)) = lookup {
            self.scratch.free_candidates.push(candidates);
        }
        result
    }

    /// Lends `act` the state for a look-up in an index of the caller's own.
    pub fn with_candidates<R>(&mut self, act: impl FnOnce(&mut Self, &mut Candidates) -> R) -> R {
        let mut candidates = self.scratch.free_candidates.pop().unwrap_or_default();
        let result = act(self, &mut candidates);
        self.scratch.free_candidates.push(candidates);
        result
    }

    /// As `Index::probe`, with this worker's memory of earlier ones.
    #[inline]
    pub fn probe(&mut self, index: &Index, place: usize, text: &[u8], first: u32, candidates: &mut Candidates) {
        index.probe_with(&mut self.scratch.memo, place, text, first, candidates);
    }

    /// The sieve of a run of so many tests, unless a trace is to show them all.
    #[inline]
    pub fn sieve_for_run<'s, V: Variable>(
        &mut self,
        sieve: Option<&'s Sieve<V>>,
        tests: usize,
    ) -> Option<&'s Sieve<V>> {
        if tests <= MAX_TRACED_RUN && self.is_tracing() { None } else { sieve }
    }

    /// Calls `settles` for the tests of a run that `sieve` offers, until it returns true. Returns whether it did.
    #[inline]
    pub fn any_in_run<S: Scope, M>(
        &mut self,
        tests: &[M],
        sieve: Option<&Sieve<S::Var>>,
        scope: &mut S,
        mut settles: impl FnMut(&mut Self, &mut S, &M) -> Result<bool, Fault>,
    ) -> Result<bool, Fault> {
        let sieve = self.sieve_for_run(sieve, tests.len());
        self.sift(sieve, 0, scope, |this, scope, offers| {
            let mut place = offers.next(0);
            while let Some(test) = tests.get(place) {
                if settles(this, scope, test)? {
                    return Ok(true);
                }
                place = offers.next(place + 1);
            }
            Ok(false)
        })
    }

    /// `None` if an input cannot be known ahead of its test.
    #[inline]
    fn look_up<S: Scope>(&mut self, tables: &Tables<S::Var>, first: u32, scope: &mut S) -> Option<Box<Candidates>> {
        let mut candidates = self.scratch.free_candidates.pop().unwrap_or_default();
        tables.index.begin(first, &mut candidates);
        let mut scope = Peeking { scope, met_chance: Cell::new(false) };
        let probed = self.with_captures(|this, captures| {
            let inputs = tables.inputs.iter().enumerate();
            for (place, input) in inputs.filter(|&(place, _)| tables.index.needs_subject(place, first)) {
                this.expand(input, &mut scope, captures.subject.clear())?;
                this.probe(&tables.index, place, captures.subject.bytes(), first, &mut candidates);
            }
            Ok(())
        });
        // A fault counts only if a test that is reached meets it.
        if probed.is_err() || scope.met_chance.get() {
            self.scratch.free_candidates.push(candidates);
            return None;
        }
        Some(candidates)
    }
}

/// A scope whose reads leave no marks.
struct Peeking<'s, S> {
    scope: &'s mut S,
    /// A map chose at random, and may choose otherwise for the test itself.
    met_chance: Cell<bool>,
}

impl<S: Scope> Scope for Peeking<'_, S> {
    type Var = S::Var;

    #[inline]
    fn write(&mut self, variable: &S::Var, out: &mut Text) {
        self.scope.peek(variable, out);
    }

    fn map(&self, name: &<S::Var as Variable>::MapName) -> Option<&Map> {
        let map = self.scope.peek_map(name);
        if matches!(map, Some(Map::Random(_))) {
            self.met_chance.set(true);
        }
        map
    }

    fn test<T: Tracer>(
        &mut self,
        test: &<S::Var as Variable>::Test,
        input: &Text,
        evaluator: &mut Evaluator<T>,
    ) -> Result<bool, Fault> {
        self.scope.test(test, input, evaluator)
    }

    fn missing_group(&mut self, group: Group, out: &mut Text) -> Result<(), Fault> {
        self.scope.missing_group(group, out)
    }
}
