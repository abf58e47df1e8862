//! What a condition asks of a request, for the linter.

use super::functions::Operation;
use super::{Arena, Binary, Collection, Expr, Field, UriPart};
use crate::engine::outline::{Criterion, Facet, Outline};
use crate::engine::{Relation, Span};

impl Expr {
    pub fn outline(&self, span: Span, constants: &Arena) -> Outline {
        if let Self::Indexed(joined, _) = self {
            return joined.outline(span, constants);
        }
        let all = if let Self::All(operands) = self { &operands[..] } else { std::slice::from_ref(self) };
        let criterion =
            |operand: &Self| operand.criterion(span, constants).unwrap_or(Criterion::new(span, Facet::Other, None));
        let mut conditions: Vec<_> = all.iter().map(criterion).collect();
        let matcher = conditions.iter().position(|it| it.facet == Facet::Path).map(|at| conditions.remove(at));
        if let Self::Any(operands) = self {
            conditions.extend(operands.first().map(criterion));
        }
        Outline::choice(span, matcher).guarded(conditions, span)
    }

    fn criterion(&self, span: Span, constants: &Arena) -> Option<Criterion> {
        let (operation, operands, pattern) = match self {
            Self::Binary(Binary::Compare(Relation::Equal), sides) => (Operation::Equals, &sides[..], &None),
            Self::Call(function, arguments, pattern) => (function.operation, &arguments[..], pattern),
            _ => return None,
        };
        let ([subject, Self::Value(text)] | [Self::Value(text), subject]) = operands else { return None };
        let facet = subject.facet(constants)?;
        let around = match operation {
            Operation::Equals => ["^", "$"],
            Operation::EqualsIgnoringCase => ["(?i)^", "$"],
            _ if matches!(operands[0], Self::Value(_)) => return None,
            Operation::Find | Operation::MatchesWhole => {
                return Some(Criterion::new(span, facet, Some(pattern.clone()?)));
            }
            Operation::StartsWith => ["^", ".*"],
            Operation::EndsWith => ["", "$"],
            Operation::Contains => ["", ""],
            _ => return None,
        };
        Some(Criterion::of_text(span, facet, around, constants.text_of(*text)))
    }

    fn facet(&self, constants: &Arena) -> Option<Facet> {
        match self {
            Self::Field(Field::Method) => Some(Facet::Method),
            Self::Field(Field::Uri { part: UriPart::Path | UriPart::RawPath, .. }) => Some(Facet::Path),
            Self::Field(Field::Uri { part: UriPart::Query | UriPart::RawQuery, .. }) => Some(Facet::Query),
            Self::Field(Field::Uri { part: UriPart::Host, .. }) => Some(Facet::Host),
            Self::Field(Field::Uri { part: UriPart::Scheme, .. }) => Some(Facet::Scheme),
            Self::Member(outer) => {
                let [Self::Member(inner), _] = &**outer else { return None };
                let [Self::Field(Field::Collection(Collection::RequestHeaders)), Self::Value(name)] = &**inner else {
                    return None;
                };
                Some(Facet::header(constants.text_of(*name)))
            }
            _ => None,
        }
    }
}
