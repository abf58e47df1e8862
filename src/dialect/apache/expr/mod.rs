//! Apache's expression language. A value is a `Template`, so only the logic is here.

mod functions;
mod parse;
mod value;

use std::cmp::Ordering;

pub use self::functions::Function;
pub use self::parse::{parse, parse_string};
use super::access::Networks;
use super::driver::Run;
use super::glob::Glob;
use super::variables::{FileTest, Var};
use crate::engine::{Evaluator, Fault, Order, Origin, Pattern, Relation, Template, Text, Tracer};

#[derive(Debug)]
pub enum Expr {
    Constant(bool),
    Not(Box<Expr>),
    All(Vec<Expr>),
    Any(Vec<Expr>),
    Test(Template<Var>, Box<Predicate>),
}

#[derive(Debug)]
pub enum Predicate {
    Compare(Relation, Order, Template<Var>),
    Glob(Glob, Template<Var>),
    In(Vec<Template<Var>>),
    /// If it has groups, they become `$0` to `$9`.
    Matches(Pattern),
    InNetwork(Networks),
    Empty,
    Truthy,
    File(FileTest),
}

/// The number that text starts with, or 0, as C's `atoi` reads it.
pub fn integer(text: &[u8]) -> i64 {
    let (sign, digits) = match text.trim_ascii_start() {
        [b'-', digits @ ..] => (-1, digits),
        [b'+', digits @ ..] | digits => (1, digits),
    };
    let digits = digits.iter().take_while(|byte| byte.is_ascii_digit());
    digits.fold(0i64, |sum, digit| sum.saturating_mul(10).saturating_add(sign * i64::from(digit - b'0')))
}

pub fn by_integer(left: &[u8], right: &[u8]) -> Ordering {
    integer(left).cmp(&integer(right))
}

impl Run<'_> {
    /// Evaluates an expression, starting with no groups.
    pub fn holds<T: Tracer>(&mut self, expr: &Expr, evaluator: &mut Evaluator<T>) -> Result<bool, Fault> {
        evaluator.condition_groups().groups.clear();
        self.evaluate(expr, evaluator)
    }

    fn evaluate<T: Tracer>(&mut self, expr: &Expr, evaluator: &mut Evaluator<T>) -> Result<bool, Fault> {
        match expr {
            Expr::Constant(value) => Ok(*value),
            Expr::Not(inner) => Ok(!self.evaluate(inner, evaluator)?),
            Expr::All(members) | Expr::Any(members) => {
                let decisive = matches!(expr, Expr::Any(_));
                for member in members {
                    if self.evaluate(member, evaluator)? == decisive {
                        return Ok(decisive);
                    }
                }
                Ok(!decisive)
            }
            Expr::Test(value, predicate) => {
                self.with_expanded(value, evaluator, |run, value, evaluator| run.satisfies(value, predicate, evaluator))
            }
        }
    }

    fn satisfies<T: Tracer>(
        &mut self,
        value: &Text,
        predicate: &Predicate,
        evaluator: &mut Evaluator<T>,
    ) -> Result<bool, Fault> {
        let text = value.bytes();
        let mut against = |operand, test: &dyn Fn(&[u8]) -> bool| {
            self.with_expanded(operand, evaluator, |_, operand, _| Ok(test(operand.bytes())))
        };
        Ok(match predicate {
            Predicate::Compare(relation, order, operand) => {
                against(operand, &|operand| relation.holds(order.compare(text, operand)))?
            }
            Predicate::Glob(glob, pattern) => against(pattern, &|pattern| glob.matches(pattern, text))?,
            Predicate::In(members) => {
                members.iter().try_fold(false, |found, it| Ok::<_, Fault>(found || against(it, &|it| it == text)?))?
            }
            Predicate::Matches(pattern) if pattern.group_count() == 1 => evaluator.is_match(pattern, text)?,
            Predicate::Matches(pattern) => evaluator.with_captures(|evaluator, trial| {
                trial.subject.push_range(value, 0..value.len(), Origin::WRITTEN);
                let found = evaluator.capture(pattern, trial)?;
                std::mem::swap(evaluator.condition_groups(), trial);
                Ok(found)
            })?,
            Predicate::InNetwork(networks) => std::str::from_utf8(text)
                .ok()
                .and_then(|text| text.parse().ok())
                .and_then(|it| networks.find(it))
                .is_some(),
            Predicate::Empty => text.is_empty(),
            Predicate::Truthy => {
                !["", "0", "off", "false", "no"].iter().any(|no| no.as_bytes().eq_ignore_ascii_case(text))
            }
            Predicate::File(test) => self.test_file(*test, value, evaluator),
        })
    }
}
