//! One decision's access to its worker's scratch space and to the tracer.

use std::path::Path;
use std::time::SystemTime;

use super::budget::Budget;
use super::driver::States;
use super::files::{FileCache, Files};
use super::index::Candidates;
use super::logins::LoginCache;
use super::lookup::{Answer, Finding, Lookup, Lookups};
use super::memo::Memo;
use super::pattern::{Groups, Haystack, PatternCaches};
use super::plain::Paths;
use super::{Captures, Fault, NoTrace, Pattern, PatternOptions, Span, Step, Text, Tracer};

/// The most rules that `Decision::applied` lists. Only loops come near it.
const MAX_APPLIED: usize = 1024;
const MAX_BUILT_PATTERN: usize = 4096;

/// Everything that deciding writes to. Each worker has one, for any number of rule sets.
/// Nothing in it is needed after a decision, and once warm it allocates nothing.
#[derive(Default)]
pub struct Scratch {
    pub(super) rule: Captures,
    pub(super) condition: Captures,
    pub(super) key: Text,
    pub(super) candidates: Candidates,
    /// For sieves, whose look-ups nest.
    #[allow(clippy::vec_box, reason = "a pointer is quicker to lend than the whole")]
    pub(super) free_candidates: Vec<Box<Candidates>>,
    pub(super) applied: Vec<Span>,
    pub(super) budget: Budget,
    pub(super) states: States,
    #[allow(clippy::vec_box, reason = "a pointer is quicker to lend than the whole")]
    free_captures: Vec<Box<Captures>>,
    pub(super) memo: Memo,
    patterns: PatternCaches,
    pub(super) lookups: Lookups,
    files: FileCache,
    logins: LoginCache,
    paths: Paths,
}

impl Scratch {
    /// Lends `act` an evaluator for what a dialect computes while it loads.
    pub fn at_load<R>(&mut self, act: impl FnOnce(&mut Evaluator<NoTrace>) -> R) -> R {
        self.budget = Budget::Untouched;
        act(&mut Evaluator::new(self, &mut NoTrace, SystemTime::UNIX_EPOCH))
    }

    /// What `Rules::try_decide` found that it needs.
    pub fn take_lookups(&mut self) -> Vec<Lookup> {
        std::mem::take(&mut self.lookups.wanted)
    }

    pub fn learn(&mut self, finding: Finding) {
        match finding.answer {
            Answer::Files(answer) => self.files.learn(answer, finding.stamp),
            Answer::Logins(answer) => self.logins.learn(answer, finding.stamp),
        }
    }

    /// Tells the file tests that a script may have written files, whenever the number has changed.
    #[inline]
    pub fn set_script_epoch(&mut self, epoch: u64) {
        self.lookups.script_epoch = epoch;
    }

    /// For a file that has turned out to be missing. Returns whether it was remembered as present.
    pub fn forget_file(&mut self, path: &[u8]) -> bool {
        self.files.forget(path)
    }

    /// Drops what belongs to rules that were replaced. What is known of the disk stays, as lookups may be under way.
    pub fn forget_rules(&mut self) {
        let Self { lookups, files, logins, .. } = std::mem::take(self);
        *self = Self { lookups, files, logins, ..Self::default() };
    }

    pub(super) fn files_and_paths(&mut self, now: SystemTime) -> (Files<'_>, &mut Paths) {
        self.lookups.now = now;
        (self.files.with(&mut self.lookups), &mut self.paths)
    }

    pub(super) fn files(&mut self, now: SystemTime) -> Files<'_> {
        self.lookups.now = now;
        self.files.with(&mut self.lookups)
    }
}

/// Expanding is in `template`, conditions are in `condition`, and rule lists in `list`.
pub struct Evaluator<'a, T: Tracer> {
    pub(super) scratch: &'a mut Scratch,
    tracer: &'a mut T,
    now: SystemTime,
}

impl<'a, T: Tracer> Evaluator<'a, T> {
    pub(super) fn new(scratch: &'a mut Scratch, tracer: &'a mut T, now: SystemTime) -> Self {
        Self { scratch, tracer, now }
    }

    /// Adds a step to the trace. With tracing off this compiles to nothing.
    #[inline]
    pub fn record(&mut self, step: impl FnOnce() -> Step) {
        if let Some(trace) = self.tracer.trace() {
            trace.push(step());
        }
    }

    /// Takes secrets out of the trace so far. With tracing off this compiles to nothing.
    #[inline]
    pub fn conceal(&mut self, secrets: impl FnOnce() -> Vec<Vec<u8>>) {
        if let Some(trace) = self.tracer.trace() {
            trace.conceal(secrets());
        }
    }

    pub(super) fn is_tracing(&mut self) -> bool {
        self.tracer.trace().is_some()
    }

    pub(super) fn wants_every_rule(&mut self) -> bool {
        self.tracer.trace().is_some_and(|trace| trace.every_rule)
    }

    /// Notes that a rule took effect. Rule lists do this themselves.
    #[inline]
    pub fn applied(&mut self, span: Span) {
        self.scratch.applied.truncate(MAX_APPLIED - 1);
        self.scratch.applied.push(span);
    }

    /// For a rule that matched, but that the dialect then passes over.
    pub fn withdraw_last_applied(&mut self) {
        self.scratch.applied.pop();
    }

    /// Runs a trial whose rules count only if its result is used. They are moved to `applied`, for the caller to note.
    pub fn set_applied_aside<R>(&mut self, applied: &mut Vec<Span>, trial: impl FnOnce(&mut Self) -> R) -> R {
        applied.clear();
        std::mem::swap(&mut self.scratch.applied, applied);
        let result = trial(self);
        std::mem::swap(&mut self.scratch.applied, applied);
        result
    }

    /// To be called in each round of a loop of the dialect's own. Rule lists do this themselves.
    pub fn check_budget(&mut self) -> Result<(), Fault> {
        self.scratch.budget.check()
    }

    /// Starts the time allowance afresh, for work that is rightly in proportion to a body.
    pub fn renew_budget(&mut self) {
        self.scratch.budget = Budget::Untouched;
    }

    pub fn files(&mut self) -> Files<'_> {
        self.scratch.files(self.now)
    }

    /// Whether a password file has this user with this password. It is a fault if the file cannot be read.
    pub fn check_password(&mut self, file: &Path, user: &[u8], password: &[u8]) -> Result<bool, Fault> {
        self.scratch.lookups.now = self.now;
        let verdict = self.scratch.logins.check_password(&mut self.scratch.lookups, file, user, password);
        if !self.scratch.lookups.defers {
            // The time that a hash takes is not the rules' doing.
            self.renew_budget();
        }
        verdict
    }

    /// Whether a group file has this user in this group. It is a fault if the file cannot be read.
    pub fn is_in_group(&mut self, file: &Path, user: &[u8], group: &[u8]) -> Result<bool, Fault> {
        self.scratch.lookups.now = self.now;
        self.scratch.logins.is_in_group(&mut self.scratch.lookups, file, user, group)
    }

    /// The groups of the current rule's pattern.
    pub fn rule_groups(&mut self) -> &mut Captures {
        &mut self.scratch.rule
    }

    /// The groups of the current rule's conditions.
    pub fn condition_groups(&mut self) -> &mut Captures {
        &mut self.scratch.condition
    }

    /// Lends `act` empty captures, whose `subject` also serves as a temporary text.
    #[inline]
    pub fn with_captures<R>(
        &mut self,
        act: impl FnOnce(&mut Self, &mut Captures) -> Result<R, Fault>,
    ) -> Result<R, Fault> {
        let mut captures = self.scratch.free_captures.pop().unwrap_or_default();
        captures.subject.clear();
        captures.groups.clear();
        let result = act(self, &mut captures);
        self.scratch.free_captures.push(captures);
        result
    }

    /// Lends `act` an empty buffer.
    #[inline]
    pub fn with_buffer<R>(
        &mut self,
        act: impl FnOnce(&mut Self, &mut Vec<u8>) -> Result<R, Fault>,
    ) -> Result<R, Fault> {
        self.with_captures(|evaluator, captures| act(evaluator, captures.subject.piece(super::Origin::WRITTEN)))
    }

    /// A pattern that was built for this request. `None` if it is invalid.
    pub fn compile(&mut self, source: &[u8], options: PatternOptions) -> Result<Option<Pattern>, Fault> {
        if source.len() > MAX_BUILT_PATTERN {
            return Err(Fault::new(400, "a pattern built from the request is over 4 KiB"));
        }
        self.check_budget()?;
        Ok(self.scratch.patterns.compile(source, options))
    }

    #[inline]
    pub fn is_match(&mut self, pattern: &Pattern, subject: &[u8]) -> Result<bool, Fault> {
        if let Some(found) = pattern.find_directly(subject, None) {
            return Ok(found);
        }
        let Scratch { memo, patterns, budget, .. } = &mut *self.scratch;
        let found = memo.recall::<Fault>(pattern.searcher(), subject, || {
            budget.charge_for(pattern)?;
            Ok(pattern.is_match(subject, patterns)?.into())
        })?;
        Ok(found != 0)
    }

    /// Finds the leftmost match at or after `start`. With none, `groups` is left empty.
    pub fn find_at(
        &mut self,
        pattern: &Pattern,
        subject: &[u8],
        start: usize,
        groups: &mut Groups,
    ) -> Result<bool, Fault> {
        self.scratch.budget.charge_for(pattern)?;
        let found = pattern.find_at(subject, start, groups, &mut self.scratch.patterns)?;
        if !found {
            groups.clear();
        }
        Ok(found)
    }

    /// As `find_at`, for a long text that is searched many times.
    pub fn find_in(
        &mut self,
        pattern: &Pattern,
        haystack: Haystack,
        start: usize,
        groups: &mut Groups,
    ) -> Result<bool, Fault> {
        self.scratch.budget.charge_for(pattern)?;
        Ok(pattern.find_in(haystack, start, groups, &mut self.scratch.patterns)?)
    }

    /// Searches the subject of `captures`, and fills in its groups.
    #[inline]
    pub fn capture(&mut self, pattern: &Pattern, captures: &mut Captures) -> Result<bool, Fault> {
        let Captures { subject, groups } = captures;
        match pattern.find_directly(subject.bytes(), Some(groups)) {
            Some(found) => Ok(found),
            None => self.capture_by_search(pattern, subject.bytes(), groups),
        }
    }

    /// The memo holds no groups, so it spares only a search that fails.
    fn capture_by_search(&mut self, pattern: &Pattern, subject: &[u8], groups: &mut Groups) -> Result<bool, Fault> {
        let Scratch { memo, patterns, budget, .. } = &mut *self.scratch;
        let mut has_searched = false;
        let found = memo.recall::<Fault>(pattern.searcher(), subject, || {
            has_searched = true;
            budget.charge_for(pattern)?;
            Ok(pattern.find_at(subject, 0, groups, patterns)?.into())
        })?;
        if found == 0 {
            groups.clear();
            return Ok(false);
        }
        if has_searched { Ok(true) } else { self.find_at(pattern, subject, 0, groups) }
    }
}
