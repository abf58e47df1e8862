//! Reads RewriteCond.

use std::cmp::Ordering;

use super::read::{RuleReader, without_negation};
use super::{flags, lint};
use crate::dialect::apache::language::{FileTest, OwnTest, Var, Varies, by_integer, parse_expression};
use crate::dialect::apache::syntax::problem::{Parsed, one_of};
use crate::dialect::apache::syntax::shown;
use crate::engine::outline::Facet;
use crate::engine::{Condition, Order, Part, Relation, Template, Test, Variable};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Flag {
    IgnoreCase,
    OrNext,
    NoVary,
}

const FLAGS: [(&str, Flag); 6] = [
    ("NC", Flag::IgnoreCase),
    ("nocase", Flag::IgnoreCase),
    ("OR", Flag::OrNext),
    ("ornext", Flag::OrNext),
    ("NV", Flag::NoVary),
    ("novary", Flag::NoVary),
];

impl RuleReader<'_, '_, '_> {
    pub fn condition(&mut self) -> Parsed<Condition<Var>> {
        let directive = self.directive;
        let span = directive.span;
        let (input, pattern, written_flags) = self.arguments("TEST PATTERN [FLAGS]")?;
        let flags = flags::split(written_flags)?.map(|flag| one_of(flag, &FLAGS)).collect::<Parsed<Vec<Flag>>>()?;
        let ignore_case = flags.contains(&Flag::IgnoreCase);
        let or_next = flags.contains(&Flag::OrNext);
        let varies = |when| if flags.contains(&Flag::NoVary) { Varies::Never } else { when };
        let (pattern, negated) = without_negation(pattern);
        if input.eq_ignore_ascii_case(b"expr") {
            let expr = parse_expression(pattern, varies(Varies::OnRead), directive, self.reading)?;
            let test = Test::Own(OwnTest::Expression { expr, keeps_groups: !negated });
            return Ok(Condition { span, input: Template::default(), test, negated, or_next });
        }
        lint::missing_percent(input, directive, self.reading);
        let input = self.template(input, varies(Varies::IfApplied))?;
        input.any(&mut |part| {
            // Whether a test of the scheme matters depends on its rule, so `lint::rule` sees to that.
            if let Part::Variable(variable) = part
                && variable.facet() != Facet::Scheme
            {
                variable.note_test(span, self.reading);
            }
            false
        });
        let test = if matches!(pattern, b"-U" | b"-F") {
            Test::Own(OwnTest::Subrequest { gap: self.subrequest_gap(&shown(pattern)), needs_file: pattern == b"-F" })
        } else if let Some(test) = file_test(pattern) {
            lint::file_test(&input, directive, self.reading);
            Test::Own(OwnTest::File(test))
        } else if let Some(test) = comparison(pattern, ignore_case) {
            test
        } else {
            Test::Matches(self.reading.pattern(pattern, ignore_case, directive)?)
        };
        Ok(Condition { span, input, test, negated, or_next })
    }
}

fn file_test(pattern: &[u8]) -> Option<FileTest> {
    Some(match pattern {
        b"-f" => FileTest::File,
        b"-d" => FileTest::Folder,
        b"-s" => FileTest::FileWithContent,
        b"-x" => FileTest::Executable,
        b"-l" | b"-L" | b"-h" => FileTest::Link,
        _ => return None,
    })
}

fn comparison(pattern: &[u8], ignore_case: bool) -> Option<Test<Var>> {
    fn shorter_first(left: &[u8], right: &[u8]) -> Ordering {
        (left.len(), left).cmp(&(right.len(), right))
    }
    fn inequality(left: &[u8], right: &[u8]) -> Ordering {
        if by_integer(left, right).is_ne() { Ordering::Equal } else { Ordering::Less }
    }
    let or_dictionary = |order| if ignore_case { Order::IgnoringCase } else { order };
    let text = or_dictionary(Order::By(shorter_first));
    let numbers = Order::By(by_integer);
    let (relation, order, operand) = match pattern {
        [] | [_] => return None,
        b"=\"\"" => (Relation::Equal, Order::Bytes, &b""[..]),
        [b'=', rest @ ..] => (Relation::Equal, or_dictionary(Order::Bytes), rest),
        [b'<', b'=', rest @ ..] => (Relation::LessOrEqual, text, rest),
        [b'>', b'=', rest @ ..] => (Relation::GreaterOrEqual, text, rest),
        [b'<', rest @ ..] => (Relation::Less, text, rest),
        [b'>', rest @ ..] => (Relation::Greater, text, rest),
        [b'-', first, second, rest @ ..] if !rest.is_empty() => match &[*first, *second] {
            b"eq" => (Relation::Equal, numbers, rest),
            b"ne" => (Relation::Equal, Order::By(inequality), rest),
            b"lt" => (Relation::Less, numbers, rest),
            b"le" => (Relation::LessOrEqual, numbers, rest),
            b"gt" => (Relation::Greater, numbers, rest),
            b"ge" => (Relation::GreaterOrEqual, numbers, rest),
            _ => return None,
        },
        _ => return None,
    };
    Some(Test::Compare(relation, order, Template::text(operand)))
}
