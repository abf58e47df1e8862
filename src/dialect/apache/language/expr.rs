//! Apache's expression language. A value is a `Template`, so only the logic is here.

use std::cmp::Ordering;

use super::{FileTest, Var};
use crate::dialect::apache::matching::Networks;
use crate::dialect::apache::record::Record;
use crate::dialect::common::glob::Glob;
use crate::engine::sieve::Sieve;
use crate::engine::{Evaluator, Fault, Order, Origin, Pattern, Relation, Template, Text, Tracer};

#[derive(Debug)]
pub enum Expr {
    Constant(bool),
    Not(Box<Expr>),
    Joined(Operands),
    Test(Template<Var>, Box<Predicate>),
}

/// Expressions joined by `||` or by `&&`.
#[derive(Debug)]
pub struct Operands {
    pub(super) list: Vec<Expr>,
    /// The value of an operand that settles the whole.
    pub(super) decisive: bool,
    pub(super) sieve: Option<Sieve<Var>>,
}

#[derive(Debug)]
pub enum Predicate {
    Compare(Relation, Order, Template<Var>),
    Glob(Glob, Template<Var>),
    In(Vec<Template<Var>>),
    /// `In`, for members that are all written out. They are sorted.
    Among(Vec<Vec<u8>>),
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

impl Expr {
    /// Evaluates it, starting with no groups.
    pub fn holds<T: Tracer>(&self, record: &mut Record, evaluator: &mut Evaluator<T>) -> Result<bool, Fault> {
        evaluator.condition_groups().groups.clear();
        self.evaluate(record, evaluator)
    }

    fn evaluate<T: Tracer>(&self, record: &mut Record, evaluator: &mut Evaluator<T>) -> Result<bool, Fault> {
        match self {
            Self::Constant(value) => Ok(*value),
            Self::Not(inner) => Ok(!inner.evaluate(record, evaluator)?),
            Self::Joined(Operands { list, decisive, sieve }) => {
                let is_settled = evaluator.any_in_run(list, sieve.as_ref(), record, |evaluator, record, operand| {
                    Ok(operand.evaluate(record, evaluator)? == *decisive)
                })?;
                Ok(is_settled == *decisive)
            }
            Self::Test(value, predicate) => record.with_expanded(value, evaluator, |record, value, evaluator| {
                predicate.is_met_by(value, record, evaluator)
            }),
        }
    }
}

impl Predicate {
    fn is_met_by<T: Tracer>(
        &self,
        value: &Text,
        record: &mut Record,
        evaluator: &mut Evaluator<T>,
    ) -> Result<bool, Fault> {
        let text = value.bytes();
        let mut against = |operand, test: &dyn Fn(&[u8]) -> bool| {
            record.with_expanded(operand, evaluator, |_, operand, _| Ok(test(operand.bytes())))
        };
        Ok(match self {
            Self::Compare(relation, order, operand) => {
                against(operand, &|operand| relation.holds(order.compare(text, operand)))?
            }
            Self::Glob(glob, pattern) => against(pattern, &|pattern| glob.matches(pattern, text))?,
            Self::In(members) => {
                for member in members {
                    if against(member, &|member| member == text)? {
                        return Ok(true);
                    }
                }
                false
            }
            Self::Among(members) => members.binary_search_by(|member| member[..].cmp(text)).is_ok(),
            Self::Matches(pattern) if pattern.group_count() == 1 => evaluator.is_match(pattern, text)?,
            Self::Matches(pattern) => evaluator.with_captures(|evaluator, trial| {
                trial.subject.push_range(value, 0..value.len(), Origin::WRITTEN);
                let found = evaluator.capture(pattern, trial)?;
                std::mem::swap(evaluator.condition_groups(), trial);
                Ok(found)
            })?,
            Self::InNetwork(networks) => {
                let address = std::str::from_utf8(text).ok().and_then(|text| text.parse().ok());
                address.is_some_and(|address| networks.find(address).is_some())
            }
            Self::Empty => text.is_empty(),
            Self::Truthy => !["", "0", "off", "false", "no"].iter().any(|no| no.as_bytes().eq_ignore_ascii_case(text)),
            Self::File(test) => record.test_file(*test, value, evaluator),
        })
    }
}
