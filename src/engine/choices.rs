//! Ordered entries of which the first that fits is taken, where only the dialect can tell what fits.
//!
//! A `RuleList` tries its rules itself. Here the dialect says how each entry may be filed in the
//! index, and tries the entries that the index then offers.

use super::index::{Index, KeySet};
use super::outline::{Outline, Outlines};
use super::{Evaluator, Fault, Loader, Pattern, Span, Step, Tracer};

#[derive(Debug)]
pub struct Choice<E> {
    pub span: Span,
    pub entry: E,
}

#[derive(Debug)]
pub struct Choices<E> {
    list: Vec<Choice<E>>,
    /// `None` for the plain evaluator. Boxed because most lists are empty.
    index: Option<Box<Index>>,
}

impl<E> Default for Choices<E> {
    fn default() -> Self {
        Self { list: Vec::new(), index: None }
    }
}

/// The ways to file an entry that needs `pattern` to match at least one of some subjects.
pub fn key_sets_of(pattern: &Pattern, subjects: &[usize]) -> Vec<KeySet> {
    let on_each =
        |literal: &super::index::Literal| subjects.iter().map(|&it| (it, literal.clone())).collect::<KeySet>();
    pattern.requirements().iter().map(|any_of| any_of.iter().flat_map(on_each).collect()).collect()
}

impl<E> Choices<E> {
    /// An entry must not fit unless every one of its filings is met.
    pub fn new(entries: impl IntoIterator<Item = (Span, E, Vec<KeySet>)>, loader: &mut Loader) -> Self {
        let numbered = entries.into_iter().zip(0..);
        let (list, key_sets): (Vec<_>, Vec<_>) =
            numbered.map(|((span, entry, key_sets), place)| (Choice { span, entry }, (place, key_sets))).unzip();
        loader.report.rules.extend(list.iter().map(|choice| choice.span));
        let index = (!loader.options.without_index && !list.is_empty()).then(|| Box::new(Index::new(&key_sets)));
        Self { list, index }
    }

    pub fn outline(&self, all: &mut Outlines, each: impl Fn(Span, &E) -> Outline) {
        all.add(self.list.iter().map(|choice| each(choice.span, &choice.entry)), self.index.as_deref());
    }

    /// The first entry that fits, noted as applied. `subject` appends the text of a numbered subject.
    /// Neither function may consult another index.
    #[inline]
    pub fn first<C, T: Tracer>(
        &self,
        context: &mut C,
        evaluator: &mut Evaluator<T>,
        subject: impl Fn(&mut C, usize, &mut Evaluator<T>, &mut Vec<u8>) -> Result<(), Fault>,
        fits: impl Fn(&mut C, &Choice<E>, &mut Evaluator<T>) -> Result<bool, Fault>,
    ) -> Result<Option<&E>, Fault> {
        if self.list.is_empty() {
            return Ok(None);
        }
        let index = if evaluator.wants_every_rule() { None } else { self.index.as_ref() };
        if let Some(index) = index {
            index.begin(0, &mut evaluator.scratch.candidates);
            evaluator.with_captures(|evaluator, captures| {
                for (place, number) in index.subjects().enumerate() {
                    let text = captures.subject.clear().piece(super::Origin::WRITTEN);
                    subject(context, number, evaluator, text)?;
                    index.probe(place, text, 0, &mut evaluator.scratch.candidates);
                }
                Ok(())
            })?;
        }
        let mut from = 0;
        loop {
            let offered = index.map_or(Some(from), |index| index.next(from, &mut evaluator.scratch.candidates));
            let Some((choice, place)) = offered.and_then(|place| self.list.get(place as usize)).zip(offered) else {
                return Ok(None);
            };
            if fits(context, choice, evaluator).map_err(|fault| fault.at(choice.span))? {
                evaluator.applied(choice.span);
                evaluator.record(|| Step::Applied { span: choice.span });
                return Ok(Some(&choice.entry));
            }
            from = place + 1;
        }
    }
}
