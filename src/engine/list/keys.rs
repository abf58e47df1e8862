//! The ways in which a rule may be filed in the index: under its pattern, or under a condition.
//!
//! Skipping a rule must be the same as trying it and seeing it fail. So a condition serves only
//! if the rule cannot apply without it, and nothing evaluated before it leaves a mark.

use std::sync::Arc;

use foldhash::HashMap;

use super::{Rule, continues_chain};
use crate::engine::index::{Index, KeySet, Literal, Requirement};
use crate::engine::{Condition, Loader, Order, Relation, Template, Test, Variable};

/// In a list of up to this many rules and conditions, a rule that its pattern can file is not filed under a condition.
/// A tree has thousands of such lists, and an automaton for each costs more in cache misses than it saves.
const SHORT_LIST: usize = 24;

/// With the templates that give the text of its subjects.
pub type Indexed<V> = Arc<(Index, Vec<Template<V>>)>;

type Entries = Vec<(u32, Vec<KeySet>)>;

pub fn index<V: Variable, A>(rules: &[Rule<V, A>], loader: &mut Loader) -> Indexed<V> {
    let mut subjects = Subjects { numbers: HashMap::default(), templates: Vec::new() };
    let is_short = rules.iter().map(|rule| 1 + rule.conditions.list.len()).sum::<usize>() <= SHORT_LIST;
    let heads = (0..rules.len()).filter(|&place| !continues_chain(rules, place));
    let entries = heads.map(|place| (place as u32, subjects.key_sets(&rules[place], is_short))).collect();
    let build = |(entries, templates): &(Entries, Vec<Template<V>>)| {
        let index = Index::new(entries);
        let used = index.subjects().map(|number| templates[number].clone()).collect();
        Arc::new((index, used))
    };
    // The files of a tree are mostly copies of one another with other targets.
    let contents = (entries, subjects.templates);
    if is_short { loader.share(contents, build) } else { build(&contents) }
}

struct Subjects<V: Variable> {
    numbers: HashMap<Template<V>, usize>,
    templates: Vec<Template<V>>,
}

impl<V: Variable> Subjects<V> {
    fn key_sets<A>(&mut self, rule: &Rule<V, A>, is_short: bool) -> Vec<KeySet> {
        let mut key_sets = Vec::new();
        match &rule.matcher {
            Some(matcher) if !matcher.subject.is_pure() => return key_sets,
            Some(matcher) if !matcher.negated => {
                key_sets = self.on(&Template::variable(matcher.subject.clone()), matcher.pattern.requirements());
            }
            _ => {}
        }
        if is_short && !key_sets.is_empty() {
            return key_sets;
        }
        let groups: Vec<_> = rule.conditions.groups().collect();
        // Left to right, `a and b or c` holds with `c` alone.
        if rule.conditions.left_to_right && groups.iter().skip(1).any(|group| group.len() > 1) {
            return key_sets;
        }
        for group in groups.into_iter().take_while(|group| group.iter().all(is_pure)) {
            match group {
                [.., last] if last.or_next => {}
                [only] => key_sets.extend(self.of_condition(only)),
                members => {
                    let longest = |ways: Vec<KeySet>| {
                        ways.into_iter().max_by_key(|way| way.iter().map(|key| key.1.bytes.len()).min())
                    };
                    let each: Option<Vec<KeySet>> =
                        members.iter().map(|member| longest(self.of_condition(member))).collect();
                    key_sets.extend(each.map(|each| each.concat()));
                }
            }
        }
        key_sets
    }

    fn of_condition(&mut self, condition: &Condition<V>) -> Vec<KeySet> {
        match &condition.test {
            _ if condition.negated => Vec::new(),
            Test::Matches(pattern) => self.on(&condition.input, pattern.requirements()),
            Test::Compare(Relation::Equal, Order::Bytes | Order::IgnoringCase, operand) => operand
                .as_constant()
                .map_or(Vec::new(), |text| self.on(&condition.input, &[vec![Literal::whole(text)]])),
            _ => Vec::new(),
        }
    }

    fn on(&mut self, subject: &Template<V>, requirements: &[Requirement]) -> Vec<KeySet> {
        let number = self.numbers.get(subject).copied().unwrap_or_else(|| {
            self.numbers.insert(subject.clone(), self.templates.len());
            self.templates.push(subject.clone());
            self.templates.len() - 1
        });
        requirements.iter().map(|any_of| any_of.iter().map(|literal| (number, literal.clone())).collect()).collect()
    }
}

fn is_pure<V: Variable>(condition: &Condition<V>) -> bool {
    condition.input.is_pure()
        && match &condition.test {
            Test::Matches(_) => true,
            Test::Compare(_, _, operand) => operand.is_pure(),
            Test::Own(test) => V::test_is_pure(test),
        }
}
