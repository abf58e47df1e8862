//! Finds the long runs among a rule's conditions, and gives each a sieve.
//!
//! A block list is one of two kinds of run: conditions joined by "or", which go on until one holds, and negated
//! conditions joined by "and", which go on until one does not. Either way the run goes on while nothing matches.

use std::ops::Range;

use super::sieve::{MIN_RUN, Sieve, Subjects, Way};
use super::{Condition, Conditions, Loader, Test, Variable};

/// Neighbouring conditions that are evaluated as one.
#[derive(Debug)]
pub struct Run<V: Variable> {
    pub(super) places: Range<usize>,
    /// The verdict of a member that ends the run, and is then the run's.
    pub(super) decisive: bool,
    pub(super) sieve: Sieve<V>,
}

impl<V: Variable> Conditions<V> {
    /// To be called once the conditions are complete. Rule lists do this for their rules.
    pub fn index_runs(&mut self, loader: &mut Loader) {
        if self.list.len() < MIN_RUN {
            return;
        }
        let each = self.find_runs().into_iter().filter_map(|(places, decisive)| {
            let members = &self.list[places.clone()];
            // A member that holds and lets the run go on may bring new groups.
            let keeps_groups = decisive || members.iter().all(|it| it.negated || matches!(it.test, Test::Compare(..)));
            let ways_of = |place: usize, subjects: &mut Subjects<V>| {
                let member = &members[place];
                if !keeps_groups && member.input.has_groups() {
                    return Vec::new();
                }
                let ways = member.ways_to_be(decisive, subjects);
                // The scope hears of each condition that holds.
                if decisive { ways } else { ways.into_iter().map(|way| way.marked(&member.input)).collect() }
            };
            let sieve = Sieve::of_run(members, ways_of, members[0].span, "conditions", loader)?;
            Some(Run { places, decisive, sieve })
        });
        self.runs = each.collect();
    }

    fn find_runs(&self) -> Vec<(Range<usize>, bool)> {
        let mut runs: Vec<(Range<usize>, bool)> = Vec::new();
        let mut start = 0;
        for group in self.groups() {
            let end = start + group.len();
            match (group, runs.last_mut()) {
                // Left to right, the first member of a later group is joined to what comes before it.
                ([_, _, ..], _) => runs.push((start + usize::from(self.left_to_right && start > 0)..end, true)),
                ([Condition { or_next: true, .. } | Condition { negated: false, test: Test::Matches(_), .. }], _) => {}
                (_, Some((places, false))) if places.end == start => places.end = end,
                _ => runs.push((start..end, false)),
            }
            start = end;
        }
        runs
    }
}

impl<V: Variable> Condition<V> {
    /// The ways to file it, where it may be skipped unless it could have this verdict.
    pub(super) fn ways_to_be(&self, verdict: bool, subjects: &mut Subjects<V>) -> Vec<Way> {
        let passes = verdict != self.negated;
        match &self.test {
            Test::Own(test) if self.input.is_pure() => V::ways_of_test(test, &self.input, passes, subjects),
            Test::Matches(pattern) if passes => subjects.ways(&self.input, pattern.requirements()),
            Test::Compare(relation, order, operand) if passes => {
                subjects.ways_to_compare(&self.input, (*relation, *order), operand)
            }
            _ => Vec::new(),
        }
    }

    pub(super) fn is_pure(&self) -> bool {
        self.input.is_pure()
            && match &self.test {
                Test::Matches(_) => true,
                Test::Compare(_, _, operand) => operand.is_pure(),
                Test::Own(test) => V::test_is_pure(test),
            }
    }
}
