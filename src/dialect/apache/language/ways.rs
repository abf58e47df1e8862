//! What the index can know of an expression: the literals that it needs to be true, or to be false.

use super::expr::{Operands, Predicate};
use super::{Expr, Var};
use crate::dialect::apache::matching::Networks;
use crate::dialect::common::glob::Glob;
use crate::engine::index::Literal;
use crate::engine::sieve::{Sieve, Subjects, Way, all_of, any_of, meaning_of};
use crate::engine::{Loader, Part, Span, Template};

impl Operands {
    /// `decisive` is the value of an operand that settles the whole: true for `||`, and false for `&&`.
    pub fn new(mut list: Vec<Expr>, decisive: bool, span: Span, loader: &mut Loader) -> Self {
        if !loader.options.without_index {
            join_networks(&mut list, decisive);
        }
        // A regex with groups clears them when it fails. That is the same each time, unless others set them in between.
        let groups_come_and_go = list.iter().any(|it| it.captures() && !it.is_one_test(decisive));
        let ways_of = |place: usize, subjects: &mut Subjects<Var>| {
            let operand = &list[place];
            if groups_come_and_go && operand.captures() { Vec::new() } else { operand.ways_to_be(decisive, subjects) }
        };
        let sieve = Sieve::of_run(&list, ways_of, span, "operands", loader);
        Self { list, decisive, sieve }
    }
}

/// Makes one set of neighbouring tests for networks.
fn join_networks(operands: &mut Vec<Expr>, decisive: bool) {
    fn networks_of(expr: &mut Expr, value: bool) -> Option<(&Template<Var>, &mut Networks)> {
        match expr {
            Expr::Not(inner) => networks_of(inner, !value),
            Expr::Test(input, predicate) if value => match &mut **predicate {
                Predicate::InNetwork(networks) => Some((input, networks)),
                _ => None,
            },
            _ => None,
        }
    }
    operands.dedup_by(|later, earlier| match (networks_of(earlier, decisive), networks_of(later, decisive)) {
        (Some((input, networks)), Some((same, more))) if input == same => {
            networks.append(more);
            true
        }
        _ => false,
    });
    operands.iter_mut().filter_map(|it| networks_of(it, decisive)).for_each(|(_, networks)| networks.finish());
}

impl Expr {
    /// The ways to file it, where it may be skipped unless it could have this value.
    pub fn ways_to_be(&self, value: bool, subjects: &mut Subjects<Var>) -> Vec<Way> {
        match self {
            Self::Not(inner) => inner.ways_to_be(!value, subjects),
            Self::Joined(Operands { list, decisive, .. }) if value == *decisive => {
                any_of(list.iter().map(|operand| operand.ways_to_be(value, subjects)))
            }
            Self::Joined(Operands { list, .. }) => {
                all_of(list, |operand| operand.ways_to_be(value, subjects), Self::is_pure, |it| meaning_of(it))
            }
            Self::Test(input, predicate) if value && !input.has_groups() => {
                let ways = predicate.ways(input, subjects);
                if self.captures() { ways.into_iter().map(|way| way.marked("groups")).collect() } else { ways }
            }
            Self::Test(..) | Self::Constant(_) => Vec::new(),
        }
    }

    /// Whether evaluating it leaves no mark.
    pub fn is_pure(&self) -> bool {
        !self.captures() && !self.any_template(&|template| !template.is_pure())
    }

    /// Whether it has a regex with groups.
    pub fn captures(&self) -> bool {
        self.any_test(&|_, predicate| matches!(predicate, Predicate::Matches(pattern) if pattern.group_count() > 1))
    }

    pub fn reads_address(&self) -> bool {
        self.any_template(&|it| it.any(&mut |part| matches!(part, Part::Variable(read) if read.is_address())))
    }

    /// Whether it reads the response's `Vary`, which even a test that fails can add to.
    pub fn reads_vary(&self) -> bool {
        let is_vary = |name: &[u8]| name.eq_ignore_ascii_case(b"Vary");
        let reads = |part: &Part<Var>| matches!(part, Part::Variable(Var::ResponseHeader(name)) if is_vary(name));
        self.any_template(&|it| it.any(&mut { reads }))
    }

    /// Whether it is a single test, which passes exactly when the expression has this value.
    fn is_one_test(&self, value: bool) -> bool {
        match self {
            Self::Not(inner) => inner.is_one_test(!value),
            _ => value && matches!(self, Self::Test(..)),
        }
    }

    fn any_template(&self, test: &impl Fn(&Template<Var>) -> bool) -> bool {
        self.any_test(&|input, predicate| {
            test(input)
                || match predicate {
                    Predicate::Compare(_, _, operand) | Predicate::Glob(_, operand) => test(operand),
                    Predicate::In(members) => members.iter().any(test),
                    _ => false,
                }
        })
    }

    fn any_test(&self, test: &impl Fn(&Template<Var>, &Predicate) -> bool) -> bool {
        match self {
            Self::Constant(_) => false,
            Self::Not(inner) => inner.any_test(test),
            Self::Joined(operands) => operands.list.iter().any(|operand| operand.any_test(test)),
            Self::Test(input, predicate) => test(input, predicate),
        }
    }
}

impl Predicate {
    fn ways(&self, input: &Template<Var>, subjects: &mut Subjects<Var>) -> Vec<Way> {
        let requirements = match self {
            Self::Compare(relation, order, operand) => {
                return subjects.ways_to_compare(input, (*relation, *order), operand);
            }
            Self::Matches(pattern) => return subjects.ways(input, pattern.requirements()),
            Self::Glob(_, pattern) if let Some(pattern) = pattern.as_constant() => {
                Glob::literals(pattern).into_iter().map(|literal| vec![literal]).collect()
            }
            Self::Among(members) => vec![members.iter().map(|member| Literal::whole(member)).collect()],
            Self::InNetwork(networks) if matches!(input.parts(), [Part::Variable(only)] if only.is_address()) => {
                Vec::from_iter(networks.prefixes())
            }
            Self::Empty => vec![vec![Literal::whole(b"")]],
            _ => Vec::new(),
        };
        subjects.ways(input, &requirements)
    }
}
