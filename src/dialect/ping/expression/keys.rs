//! The literals that a condition cannot hold without, under which the index files it.

use foldhash::HashMap;

use super::functions::{Conversion, Operation};
use super::{Arena, Binary, Collection, Expr, Field, Kind, UriPart};
use crate::engine::index::{KeySet, Literal};
use crate::engine::{Relation, key_sets_of};

/// The expressions whose text conditions test, each once, by number.
#[derive(Default)]
pub struct Subjects {
    numbers: HashMap<String, usize>,
    pub list: Vec<Expr>,
}

impl Subjects {
    pub fn key_sets(&mut self, condition: &Expr, constants: &Arena) -> Vec<KeySet> {
        match condition {
            Expr::All(operands) => operands.iter().flat_map(|operand| self.key_sets(operand, constants)).collect(),
            Expr::Indexed(joined, _) => self.key_sets(joined, constants),
            Expr::Any(operands) => {
                let shortest = |key_set: &KeySet| key_set.iter().map(|(_, literal)| literal.bytes.len()).min();
                let best = |operand| self.key_sets(operand, constants).into_iter().max_by_key(shortest);
                Vec::from_iter(operands.iter().map(best).collect::<Option<Vec<_>>>().map(|each| each.concat()))
            }
            Expr::Binary(Binary::Compare(Relation::Equal), sides) => {
                let [left, right] = &**sides;
                let whole = self.literal(left, right, (true, true), constants);
                Vec::from_iter(whole.or_else(|| self.literal(right, left, (true, true), constants)))
            }
            Expr::Call(function, arguments, pattern) => {
                let [subject, operand] = &arguments[..] else { return Vec::new() };
                let anchors = match (function.operation, pattern) {
                    (Operation::Find | Operation::MatchesWhole, Some(pattern)) => {
                        return self.number(subject, constants).map_or(Vec::new(), |it| key_sets_of(pattern, &[it]));
                    }
                    (Operation::Equals | Operation::EqualsIgnoringCase, _) => (true, true),
                    (Operation::StartsWith, _) => (true, false),
                    (Operation::EndsWith, _) => (false, true),
                    (Operation::Contains, _) => (false, false),
                    _ => return Vec::new(),
                };
                Vec::from_iter(self.literal(subject, operand, anchors, constants))
            }
            _ => Vec::new(),
        }
    }

    fn literal(&mut self, subject: &Expr, text: &Expr, anchors: (bool, bool), constants: &Arena) -> Option<KeySet> {
        let Expr::Value(text) = text else { return None };
        let bytes = constants.text_of(*text).to_ascii_lowercase();
        let literal =
            Some(Literal { bytes, at_start: anchors.0, at_end: anchors.1 }).filter(|it| !it.bytes.is_empty())?;
        Some(vec![(self.number(subject, constants)?, literal)])
    }

    fn number(&mut self, subject: &Expr, constants: &Arena) -> Option<usize> {
        Some(*self.numbers.entry(text_key(subject, constants)?).or_insert_with(|| {
            self.list.push(subject.clone());
            self.list.len() - 1
        }))
    }
}

/// What tells an expression from others, if its value is always text or null. Other values compare by other rules.
fn text_key(expr: &Expr, constants: &Arena) -> Option<String> {
    match expr {
        Expr::Field(Field::Uri { part: UriPart::Port, .. } | Field::Status | Field::Collection(_)) => None,
        Expr::Field(field) => Some(format!("{field:?}")),
        Expr::Call(function, arguments, _) => match function.operation {
            operation @ (Operation::Convert(Conversion::Lower | Conversion::Upper) | Operation::ToString) => {
                Some(format!("{operation:?} {}", text_key(arguments.first()?, constants)?))
            }
            _ => None,
        },
        Expr::Member(outer) => {
            let [Expr::Member(inner), Expr::Value(index)] = &**outer else { return None };
            let [Expr::Field(Field::Collection(collection)), Expr::Value(name)] = &**inner else { return None };
            let (Kind::Int(index), Kind::Text(_)) = (index.kind, name.kind) else { return None };
            (*collection != Collection::Cookies)
                .then(|| format!("{collection:?} {index} {}", constants.text_of(*name).escape_ascii()))
        }
        _ => None,
    }
}
