//! Rules that no request reaches, because an earlier one in the list takes all that they would.
//!
//! "Never" is a strong claim, and whoever believes it deletes the rule. So one request that goes to the earlier rule only
//! raises the suspicion. That rule must also end the list, have no condition that the later one lacks, and match every
//! one of many unlike texts that the later one matches.

use std::collections::BTreeSet;

use foldhash::HashMap;

use super::Placed;
use super::findings::Findings;
use super::probe::Prober;
use crate::engine::Span;
use crate::engine::outline::{Criterion, Facet, ListOutline, Outline};
use crate::engine::pattern::{PatternCaches, Style};
use crate::workbench::explain::Question;

/// How many alternatives of a pattern are tried. One with more is never called shadowed.
const MAX_BRANCHES: usize = 256;

/// What is put before and after a sample, to see how far the pattern's ends are open.
const STARTS: [&str; 7] = ["", "/", "z", "z/", "/z", "/z/", "/Z9-z.z/_"];
const ENDS: [&str; 7] = ["", "z", "/", "/z", ".z", "/z.z", "-9 Z~"];
/// For the loops of a pattern that take them.
const FILLINGS: [&str; 3] = ["z.z", "z/z", "Z9-z.z/_ ~"];
/// The fewest texts that count as varied, where some samples were of no use.
const MIN_SUBJECTS: usize = 4;

pub fn check(list: &ListOutline, prober: &mut Prober, findings: &mut Findings) {
    let mut earlier: HashMap<Span, &Outline> = HashMap::default();
    for rule in &list.rules {
        if !prober.reached.contains(&rule.span)
            && !prober.is_out_of_time()
            && let Some((culprit, example)) = find_culprit(Placed { list, rule }, &earlier, prober)
        {
            let message = format!("this never applies: {} takes its requests first", findings.place(culprit));
            let help = "put it before that rule, make that one narrower, or delete this one";
            findings.add("shadowed-rule", rule.span, message, help, || Some(example));
        }
        earlier.entry(rule.span).or_insert(rule);
    }
}

/// The earlier rule that shadows this one, and a request that shows it.
fn find_culprit(placed: Placed, earlier: &HashMap<Span, &Outline>, prober: &mut Prober) -> Option<(Span, Question)> {
    let mut culprit = None;
    let mut cleared = Vec::new();
    let example = prober.find(placed, Style::PLAIN, |prober| {
        let mut suspects = prober.decision().applied.iter().filter_map(|span| earlier.get(span).copied());
        let may_end_list = |taker: &Outline| taker.is_final || prober.deciding_rule() == Some(taker.span);
        let Some(taker) = suspects.find(|taker| may_end_list(taker) && !cleared.contains(&taker.span)) else {
            return false;
        };
        cleared.push(taker.span);
        if covers(taker, placed.rule, &mut prober.caches) {
            culprit = Some(taker);
        }
        culprit.is_some()
    })?;
    // A refusal ends a list without saying so, but a rule that only sets a variable may be the last to apply too.
    let culprit = culprit?;
    (culprit.is_final || prober.is_never_tried(placed, &example)).then_some((culprit.span, example))
}

/// Whether `taker` applies wherever `rule` would.
fn covers(taker: &Outline, rule: &Outline, caches: &mut PatternCaches) -> bool {
    if taker.span == rule.span || taker.may_be_passed || (taker.guard.is_some() && taker.guard != rule.guard) {
        return false;
    }
    let Some(wide) = &taker.matcher else { return true };
    let subjects = match &rule.matcher {
        Some(narrow) if narrow.facet != wide.facet => return false,
        Some(narrow) => subjects(narrow, caches),
        None => any_paths(&wide.facet),
    };
    !subjects.is_empty() && subjects.iter().all(|subject| takes(wide, subject, caches))
}

fn takes(criterion: &Criterion, subject: &[u8], caches: &mut PatternCaches) -> bool {
    criterion.pattern.as_ref().is_some_and(|pattern| pattern.is_match(subject, caches) == Ok(!criterion.negated))
}

fn any_paths(facet: &Facet) -> Vec<Vec<u8>> {
    let start = if *facet == Facet::PathInFolder { "" } else { "/" };
    ["", "a", "7/", "Z.z", "a/b-c/_ ~%.d"].map(|path| format!("{start}{path}").into()).into()
}

/// Texts that the criterion takes, as unlike one another as can be. There are none if too few could be made.
fn subjects(criterion: &Criterion, caches: &mut PatternCaches) -> Vec<Vec<u8>> {
    let Some(pattern) = &criterion.pattern else { return Vec::new() };
    let branches = 1 + pattern.source().iter().filter(|&&byte| byte == b'|').count();
    if criterion.negated || branches > MAX_BRANCHES {
        return Vec::new();
    }
    let styles = (0..branches.max(4)).flat_map(|branch| {
        let plain = Style { branch, ..Style::PLAIN };
        let every_member = Style { favourites: "", takes_optional: true, rounds: 128, ..plain };
        let unusual = Style { favourites: "9Z", upper_case: true, takes_optional: true, rounds: 2, ..plain };
        let filled = FILLINGS.map(|filling| Style { filling: Some(filling), ..plain });
        [plain, Style { rounds: 0, ..plain }, Style { favourites: "", ..plain }, every_member, unusual]
            .into_iter()
            .chain(filled)
    });
    let samples: BTreeSet<Vec<u8>> = styles.filter_map(|style| pattern.sample(style)).collect();
    let mut subjects = BTreeSet::from_iter(any_paths(&criterion.facet));
    for sample in &samples {
        for start in STARTS {
            subjects.extend(ENDS.map(|end| [start.as_bytes(), sample, end.as_bytes()].concat()));
        }
    }
    let can_occur = |subject: &[u8]| match criterion.facet {
        Facet::Path | Facet::PathTail => subject.starts_with(b"/"),
        Facet::PathInFolder => !subject.starts_with(b"/"),
        _ => true,
    };
    subjects.retain(|subject| can_occur(subject) && takes(criterion, subject, caches));
    // A pattern for one URL has one text. But where look-around has refused samples, the few left show nothing.
    let has_lost_samples = samples.iter().any(|sample| !takes(criterion, sample, caches));
    if has_lost_samples && subjects.len() < MIN_SUBJECTS { Vec::new() } else { Vec::from_iter(subjects) }
}
