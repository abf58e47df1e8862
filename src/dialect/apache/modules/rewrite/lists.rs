//! Runs the lists of rules that a request's sections have, joined as `RewriteOptions` says.

use std::ops::Range;

use super::action::Progress;
use super::scope::RuleScope;
use super::{Inheritance, Settings};
use crate::dialect::apache::record::Stop;
use crate::engine::{Evaluator, Fault, Step, Then, Tracer};

/// What one list leaves to the next, since Apache joins inherited lists into one.
#[derive(Clone, Copy)]
enum Carry {
    Skip(usize),
    BrokenChain,
    Stop,
    Restart(u32),
}

impl<'s> RuleScope<'s, '_> {
    /// Runs the rules of the sections at `places` in the chain: the last one's, and those that it inherits.
    pub fn run<T: Tracer>(&mut self, places: Range<usize>, evaluator: &mut Evaluator<T>) -> Result<Progress, Stop> {
        let mut progress = Progress::default();
        let mut round = 1;
        while let Carry::Restart(limit) =
            self.run_inherited(places.clone(), Carry::Skip(0), &mut progress, evaluator)?
        {
            round += 1;
            if round >= limit {
                return Err(Fault::new(500, "the rules restarted too often").into());
            }
            evaluator.check_budget()?;
        }
        Ok(progress)
    }

    fn settings_at(&self, place: usize) -> Option<&'s Settings> {
        self.module.sections.get(self.chain.all()[place])
    }

    /// Apache first merges the sections of each stage with one another, and then each stage with those before it.
    fn run_inherited<T: Tracer>(
        &mut self,
        places: Range<usize>,
        carry: Carry,
        progress: &mut Progress,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Carry, Stop> {
        let mut lists = places.filter_map(|place| Some((place, self.settings_at(place)?)));
        let Some((last, list)) = lists.next_back() else { return Ok(carry) };
        let Some((first, _)) = lists.next() else { return self.run_list(list, carry, progress, evaluator) };
        let stage = |place: usize| self.record.sections[self.chain.all()[place]].kind.stage();
        let end_of_earlier_stage = (first..last).rfind(|&place| stage(place) != stage(last));
        let split = end_of_earlier_stage.map_or(last, |place| place + 1);
        let heeded_from = if end_of_earlier_stage.is_some() { 0 } else { first };
        let options = |places: Range<usize>| places.rev().find_map(|place| self.settings_at(place)?.options);
        let inherited = options(heeded_from..split).unwrap_or_default();
        let parent = first..split;
        let own = split..last + 1;
        let order = match options(own.clone()).unwrap_or(inherited).inheritance(inherited) {
            Inheritance::None => [own, 0..0],
            Inheritance::ParentAfter => [own, parent],
            Inheritance::ParentBefore => [parent, own],
        };
        order.into_iter().try_fold(carry, |carry, places| self.run_inherited(places, carry, progress, evaluator))
    }

    fn run_list<T: Tracer>(
        &mut self,
        list: &Settings,
        carry: Carry,
        progress: &mut Progress,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Carry, Stop> {
        let rules = list.rules.rules();
        let first = match carry {
            Carry::Skip(count) if count >= rules.len() => return Ok(Carry::Skip(count - rules.len())),
            Carry::Skip(count) => count,
            Carry::BrokenChain => match rules.iter().position(|rule| !rule.flow.chained) {
                Some(end_of_chain) => end_of_chain + 1,
                None => return Ok(carry),
            },
            Carry::Stop | Carry::Restart(_) => return Ok(carry),
        };
        let mut walk = list.rules.walk_from(first);
        let mut skipped_beyond = 0;
        while let Some(rule) = walk.next(self, evaluator)? {
            let action = &rule.action;
            if action.skips_subrequests && self.record.resource.is_subrequest() {
                evaluator.withdraw_last_applied();
                evaluator.record(|| Step::note(rule.span, "a subrequest skips a rule with R or NS"));
                walk.redirect(Then::Next);
                continue;
            }
            self.apply(action, progress, evaluator)?;
            if action.substitution.is_none() {
                walk.note_url_unchanged();
            }
            match action.restart {
                _ if action.last => return Ok(Carry::Stop),
                Some(limit) => return Ok(Carry::Restart(limit)),
                None => skipped_beyond = action.skips_beyond as usize,
            }
        }
        Ok(if walk.ended_in_broken_chain() { Carry::BrokenChain } else { Carry::Skip(skipped_beyond) })
    }
}
