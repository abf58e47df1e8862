//! Rules that no request reaches, because an earlier one in the list takes all that they would.

use foldhash::HashMap;

use super::Placed;
use super::findings::Findings;
use super::probe::Prober;
use crate::engine::Outcome;
use crate::engine::outline::{Criterion, Facet, ListOutline, Outline};
use crate::engine::pattern::{PatternCaches, Style};

/// How many alternatives of a pattern are tried. One with more is never called shadowed.
const MAX_BRANCHES: usize = 256;

pub fn check(list: &ListOutline, prober: &mut Prober, findings: &mut Findings) {
    let mut earlier: HashMap<_, &Outline> = HashMap::default();
    for rule in &list.rules {
        if !prober.reached.contains(&rule.span) && !prober.is_out_of_time() {
            let (mut culprit, mut cleared) = (None, Vec::new());
            let example = prober.find(Placed { list, rule }, Style::PLAIN, |prober| {
                let decision = prober.decision();
                let taker = decision.applied.iter().filter_map(|span| earlier.get(span).copied()).find(|taker| {
                    let answered = decision.outcome != Outcome::Forward && prober.deciding_rule() == Some(taker.span);
                    (taker.is_final || answered) && !cleared.contains(&taker.span)
                });
                culprit = taker.filter(|taker| covers(taker, rule, &mut prober.caches));
                cleared.extend(taker.map(|taker| taker.span));
                culprit.is_some()
            });
            if let Some(culprit) = culprit {
                let message = format!("this never applies: {} takes its requests first", findings.place(culprit.span));
                let help = "put it before that rule, make that one narrower, or delete this one";
                findings.add("shadowed-rule", rule.span, message, help, || example);
            }
        }
        earlier.entry(rule.span).or_insert(rule);
    }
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

/// Texts that the need takes, as unlike one another as can be.
fn subjects(criterion: &Criterion, caches: &mut PatternCaches) -> Vec<Vec<u8>> {
    let Some(pattern) = criterion.pattern.as_ref().filter(|_| !criterion.negated) else { return Vec::new() };
    let branches = 1 + pattern.source().iter().filter(|&&byte| byte == b'|').count();
    if branches > MAX_BRANCHES {
        return Vec::new();
    }
    let styles = (0..branches.max(4)).flat_map(|branch| {
        let plain = Style { branch, ..Style::PLAIN };
        let every_member = Style { favourites: "", takes_optional: true, rounds: 128, ..plain };
        let unusual = Style { favourites: "9Z", upper_case: true, takes_optional: true, rounds: 2, ..plain };
        [plain, Style { rounds: 0, ..plain }, Style { favourites: "", ..plain }, every_member, unusual]
    });
    let mut subjects = any_paths(&criterion.facet);
    let padding = if criterion.facet == Facet::PathInFolder { "z/" } else { "/z/" };
    for sample in styles.filter_map(|style| pattern.sample(style)) {
        let around = [("", ""), ("/", ""), (padding, ""), ("", "z"), ("", "/z")];
        subjects.extend(around.map(|(before, after)| [before.as_bytes(), &sample, after.as_bytes()].concat()));
    }
    let can_occur = |subject: &[u8]| match criterion.facet {
        Facet::Path | Facet::PathTail => subject.starts_with(b"/"),
        Facet::PathInFolder => !subject.starts_with(b"/"),
        _ => true,
    };
    subjects.retain(|subject| can_occur(subject) && takes(criterion, subject, caches));
    subjects
}
