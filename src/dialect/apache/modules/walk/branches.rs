//! `<If>`, `<ElseIf>` and `<Else>`.

use crate::dialect::apache::language::{Expr, Var};
use crate::dialect::apache::record::Record;
use crate::dialect::apache::section::SectionId;
use crate::engine::sieve::{Sieve, Subjects};
use crate::engine::{Evaluator, Fault, Loader, Span, Step, Tracer};

/// Those that stand directly in one section.
#[derive(Default)]
pub struct Branches {
    list: Vec<Branch>,
    sieve: Option<Sieve<Var>>,
}

struct Branch {
    span: Span,
    condition: Option<Expr>,
    section: SectionId,
    /// The place of the `<If>` that it belongs to.
    head: usize,
}

impl Branches {
    pub fn can_take_else(&self) -> bool {
        self.list.last().is_some_and(|last| last.condition.is_some())
    }

    pub fn push(&mut self, span: Span, condition: Option<Expr>, is_else: bool, section: SectionId) {
        let head = match self.list.last() {
            Some(last) if is_else => last.head,
            _ => self.list.len(),
        };
        self.list.push(Branch { span, condition, section, head });
    }

    pub fn index(&mut self, loader: &mut Loader) {
        let list = &self.list;
        let Some(first) = list.first() else { return };
        let ways_of = |place: usize, subjects: &mut Subjects<Var>| {
            let has_else = list.get(place + 1).is_some_and(|next| next.head == list[place].head);
            match &list[place].condition {
                // The branch that is taken must know whether those before it read the address.
                Some(condition) if !(has_else && condition.reads_address()) => condition.ways_to_be(true, subjects),
                _ => Vec::new(),
            }
        };
        self.sieve = Sieve::of_run(list, ways_of, first.span, "<If> sections", loader);
    }

    /// Adds the sections of those that are taken.
    pub fn merge<T: Tracer>(
        &self,
        chain: &mut Vec<SectionId>,
        record: &mut Record,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        let sieve = evaluator.sieve_for_run(self.sieve.as_ref(), self.list.len());
        evaluator.sift(sieve, 0, record, |evaluator, record, offers| {
            let mut head_that_read_address = None;
            let mut place = offers.next(0);
            while let Some(branch) = self.list.get(place) {
                let reads_before = record.shared.address_reads;
                let is_taken = branch.condition.as_ref().map_or(Ok(true), |it| it.holds(record, evaluator))?;
                if record.shared.address_reads > reads_before {
                    head_that_read_address = Some(branch.head);
                }
                if is_taken {
                    record.shared.depends_on_address |= head_that_read_address == Some(branch.head);
                    chain.push(branch.section);
                    place = offers.next(self.list.partition_point(|other| other.head <= branch.head));
                } else {
                    evaluator.record(|| Step::note(branch.span, "this condition is false"));
                    place = offers.next(place + 1);
                }
            }
            Ok(())
        })
    }
}
