//! Long runs of operands, of which only those whose literals the request holds are evaluated.
//!
//! On text, a plain test cannot fail with an exception. On null some kinds do, and that makes the whole expression null.
//! So the first of each kind of test on each subject is always evaluated.

use std::sync::Arc;

use super::evaluate::{Context, Evaluated, Failure};
use super::{Arena, Binary, Expr, Kind, Subjects, Unary};
use crate::engine::index::{Index, KeySet};
use crate::engine::sieve::{MIN_RUN, meaning_of};
use crate::engine::{Evaluator, Loader, Relation, Span, Tracer};

#[derive(Debug)]
pub struct Run {
    index: Index,
    subjects: Vec<Expr>,
}

impl Expr {
    /// Wraps each long `and` or `or` of a condition in `Expr::Indexed`.
    pub fn with_indexed_runs(self, constants: &Arena, span: Span, loader: &mut Loader) -> Self {
        if loader.options.without_index || self.contains(&|part| matches!(part, Self::Unsupported)) {
            return self;
        }
        let mut inner = |operand: Self| operand.with_indexed_runs(constants, span, loader);
        let joined = match self {
            Self::Unary(operator, operand) => return Self::Unary(operator, Box::new(inner(*operand))),
            Self::All(operands) => Self::All(operands.into_iter().map(inner).collect()),
            Self::Any(operands) => Self::Any(operands.into_iter().map(inner).collect()),
            other => return other,
        };
        let operands = joined.operands();
        let decisive = matches!(joined, Expr::Any(_));
        if operands.len() < MIN_RUN {
            return joined;
        }
        let run = Run::new(operands, decisive, constants);
        loader.note_linear(span, run.index.always_tried().count(), "operands");
        Self::Indexed(Box::new(joined), Arc::new(run))
    }

    /// If it is one plain test, the literals that it needs to have this value, and a number for its kind.
    fn filing(&self, value: bool, subjects: &mut Subjects, constants: &Arena) -> (Vec<KeySet>, Option<u64>) {
        let (key_sets, kind) = match self {
            Self::Unary(Unary::Not, operand) => return operand.filing(!value, subjects, constants),
            Self::Binary(Binary::NotEqual, sides) if !value => {
                let equality = Self::Binary(Binary::Compare(Relation::Equal), sides.clone());
                (subjects.key_sets(&equality, constants), None)
            }
            Self::Binary(..) if value => (subjects.key_sets(self, constants), None),
            Self::Call(function, ..) if value => (subjects.key_sets(self, constants), Some(function)),
            _ => return (Vec::new(), None),
        };
        let subject = key_sets.iter().flatten().next().map(|&(subject, _)| subject);
        (key_sets, Some(meaning_of((subject, kind))))
    }
}

impl Run {
    fn new(operands: &[Expr], decisive: bool, constants: &Arena) -> Self {
        let mut subjects = Subjects::default();
        let filings = operands.iter().map(|operand| operand.filing(decisive, &mut subjects, constants));
        let (entries, kinds): (Vec<_>, Vec<_>) =
            filings.zip(0..).map(|((key_sets, kind), place)| ((place, key_sets), kind)).unzip();
        Self { index: Index::with_classes(&entries, |entry, _| kinds[entry]), subjects: subjects.list }
    }
}

impl Context<'_> {
    pub(super) fn run_holds<T: Tracer>(
        &mut self,
        joined: &Expr,
        run: &Run,
        evaluator: &mut Evaluator<T>,
    ) -> Evaluated<bool> {
        let operands = joined.operands();
        let decisive = matches!(joined, Expr::Any(_));
        evaluator.with_candidates(|evaluator, candidates| {
            run.index.begin(0, candidates);
            for (place, number) in run.index.subjects().enumerate() {
                let text = match self.value(&run.subjects[number], evaluator).map(|value| value.kind) {
                    Ok(Kind::Text(text)) => self.bytes(text),
                    // Tests take null for empty text, if they take it at all.
                    Ok(_) | Err(Failure::Null) => b"",
                    Err(Failure::Fault(_)) => return self.holds(joined, evaluator),
                };
                run.index.probe(place, text, 0, candidates);
            }
            let mut from = 0;
            while let Some(place) = run.index.next(from, candidates) {
                if self.holds(&operands[place as usize], evaluator)? == decisive {
                    return Ok(decisive);
                }
                from = place + 1;
            }
            Ok(!decisive)
        })
    }
}
