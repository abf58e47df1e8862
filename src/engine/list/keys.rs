//! The ways in which a rule may be filed in its list's sieve: under its pattern, or under a condition that it cannot
//! apply without.

use super::{Match, Rule, continues_chain};
use crate::engine::sieve::{Entries, Sieve, Subjects, Way, all_of, any_of, meaning_of};
use crate::engine::{Condition, Loader, Template, Variable};

/// In a list of up to this many rules and conditions, a rule that its pattern can file is not filed under a condition.
/// A tree has thousands of such lists, and an automaton for each costs more in cache misses than it saves.
const SHORT_LIST: usize = 24;

pub fn sieve<V: Variable, A>(rules: &[Rule<V, A>], loader: &mut Loader) -> Sieve<V> {
    let mut subjects = Subjects::default();
    let is_short = rules.iter().map(|rule| 1 + rule.conditions.list.len()).sum::<usize>() <= SHORT_LIST;
    let heads = (0..rules.len()).filter(|&place| !continues_chain(rules, place));
    let entries: Entries = heads.map(|place| (place as u32, ways(&rules[place], is_short, &mut subjects))).collect();
    if is_short {
        // The files of a tree are mostly copies of one another with other targets.
        loader.share((entries, subjects.templates().to_vec()), |(entries, inputs)| Sieve::new(entries.clone(), inputs))
    } else {
        Sieve::new(entries, subjects.templates())
    }
}

/// One of the things that a rule needs.
enum Clause<'a, V: Variable> {
    Pattern(&'a Match<V>),
    /// Conditions that are joined by "or".
    Group(&'a [Condition<V>]),
}

fn ways<V: Variable, A>(rule: &Rule<V, A>, is_short: bool, subjects: &mut Subjects<V>) -> Vec<Way> {
    let mut clauses = Vec::from_iter(rule.matcher.as_ref().map(Clause::Pattern));
    let pattern_serves = rule.matcher.as_ref().is_some_and(|it| !it.negated && !it.pattern.requirements().is_empty());
    // Left to right, `a and b or c` holds with `c` alone.
    let needs_each_group = !rule.conditions.left_to_right || rule.conditions.groups().skip(1).all(|it| it.len() == 1);
    if needs_each_group && !(is_short && pattern_serves) {
        clauses.extend(rule.conditions.groups().map(Clause::Group));
    }
    all_of(&clauses, |clause| clause.ways(subjects), Clause::is_pure, Clause::meaning)
}

impl<V: Variable> Clause<'_, V> {
    fn ways(&self, subjects: &mut Subjects<V>) -> Vec<Way> {
        // The look-up comes before the rule's pattern has any groups.
        let mut of_condition =
            |it: &Condition<V>| if it.input.has_groups() { Vec::new() } else { it.ways_to_be(true, subjects) };
        match self {
            Self::Pattern(Match { negated: true, .. }) | Self::Group([.., Condition { or_next: true, .. }]) => {
                Vec::new()
            }
            Self::Group([only]) => of_condition(only),
            Self::Group(members) => any_of(members.iter().map(of_condition)),
            Self::Pattern(Match { subject, pattern, .. }) => {
                subjects.ways(&Template::variable(subject.clone()), pattern.requirements())
            }
        }
    }

    fn is_pure(&self) -> bool {
        match self {
            Self::Pattern(matcher) => matcher.subject.is_pure(),
            Self::Group(members) => members.iter().all(Condition::is_pure),
        }
    }

    fn meaning(&self) -> u64 {
        match self {
            Self::Pattern(matcher) => meaning_of(matcher),
            Self::Group(members) => {
                meaning_of(Vec::from_iter(members.iter().map(|it| (&it.input, &it.test, it.negated, it.or_next))))
            }
        }
    }
}
