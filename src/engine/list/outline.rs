//! The outlines of a list's rules.

use super::{Rule, Then, continues_chain};
use crate::engine::Variable;
use crate::engine::outline::{Criterion, Outline};

pub fn outlines<V: Variable, A>(rules: &[Rule<V, A>]) -> impl Iterator<Item = Outline> {
    let mut skipped_until = 0;
    rules.iter().enumerate().map(move |(place, rule)| {
        let may_be_passed = place < skipped_until || continues_chain(rules, place);
        if let Then::Skip(count) = rule.flow.then {
            skipped_until = skipped_until.max(place + 1 + count as usize);
        }
        let matcher = rule.matcher.as_ref().map(|matcher| Criterion {
            negated: matcher.negated,
            ..Criterion::new(rule.span, matcher.subject.facet(), Some(matcher.pattern.clone()))
        });
        let members = rule.conditions.groups().flat_map(|group| group.iter().enumerate());
        let conditions =
            members.map(|(place, member)| Criterion { is_alternative: place > 0, ..Criterion::of_condition(member) });
        let meaning = rule.conditions.list.iter().map(|it| {
            // The same reference to a group means something else under another pattern.
            let groups = if it.input.is_pure() { None } else { rule.matcher.as_ref().map(|matcher| &matcher.pattern) };
            (&it.input, &it.test, groups, it.negated, it.or_next)
        });
        let is_final = matches!(rule.flow.then, Then::Stop | Then::Restart { .. });
        Outline { span: rule.span, matcher, is_final, may_be_passed, ..Outline::default() }
            .guarded(conditions.collect(), Vec::from_iter(meaning))
    })
}
