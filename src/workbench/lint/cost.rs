//! What makes requests slow: patterns that backtrack, and rules that the index cannot skip.

use foldhash::HashMap;

use super::Placed;
use super::findings::Findings;
use super::probe::Prober;
use crate::engine::Pattern;
use crate::engine::outline::{Criterion, LinearRun, ListOutline, MAX_ALWAYS_TRIED, Outline};
use crate::engine::pattern::{StepLimit, Style};

const LINEAR: &str = "without look-around, back-references and atomic groups, a pattern runs in linear time";
const FILED: &str = "give the pattern, or a condition that is not negated, some literal text; or use a map";

pub fn check(lists: &[ListOutline], pedantic: bool, prober: &mut Prober, findings: &mut Findings) {
    let mut verdicts = HashMap::default();
    for list in lists {
        check_index(list, pedantic, findings);
        for (rule, criterion) in
            list.rules.iter().flat_map(|rule| rule.criteria().map(move |criterion| (rule, criterion)))
        {
            let Some(pattern) = criterion.pattern.as_ref().filter(|pattern| pattern.backtracks()) else { continue };
            let key = (pattern.source(), pattern.options());
            if let Some(text) = verdicts.entry(key).or_insert_with(|| exhausting_text(pattern, prober)) {
                let message = format!("{} bytes can make this pattern backtrack until its step limit", text.len());
                let help = format!("such requests get 500; let no two loops take the same text, or note that {LINEAR}");
                findings.add("runaway-backtracking", criterion.span, message, &help, || {
                    let matcher = Some(Criterion::of_text(criterion.span, criterion.facet.clone(), ["", ""], text));
                    let placed = Placed { list, rule: &Outline { matcher, ..rule.clone() } };
                    prober.find(placed, Style::PLAIN, |it| it.decision().fault.is_some_and(|it| it.status == 500))
                });
            } else if pedantic {
                findings.add("needs-backtracking", criterion.span, "this pattern needs backtracking", LINEAR, || None);
            }
        }
    }
}

pub fn check_runs(runs: &[LinearRun], findings: &mut Findings) {
    const HELP: &str = "they are tried one by one; test a few inputs, each time for other literal text, or use a map";
    for LinearRun { span, count, what } in runs {
        let message = format!("the index cannot skip {count} {what}, from here on");
        findings.add("unindexed-run", *span, message, HELP, || None);
    }
}

fn check_index(list: &ListOutline, pedantic: bool, findings: &mut Findings) {
    let always_tried: Vec<_> = list.rules.iter().filter(|rule| rule.is_always_tried).collect();
    if pedantic {
        for rule in always_tried {
            findings.add("unindexed-rule", rule.span, "the index cannot skip this rule", FILED, || None);
        }
    } else if let [first, others @ ..] = &always_tried[..]
        && others.len() >= MAX_ALWAYS_TRIED
    {
        let message = format!("the index cannot skip this rule or {} more, which --pedantic lists", others.len());
        findings.add("unindexed-rule", first.span, message, FILED, || None);
    }
}

/// A text that nearly matches, and on which the search is given up.
fn exhausting_text(pattern: &Pattern, prober: &mut Prober) -> Option<Vec<u8>> {
    let styles = [40, 400].into_iter().flat_map(|rounds| [0, 1].map(|branch| Style { rounds, branch, ..Style::PLAIN }));
    let mut spoilt = styles.filter_map(|style| pattern.sample(style)).flat_map(|sample| {
        let (front, last) = sample.split_at(sample.len().saturating_sub(1));
        [[&sample[..], b"!"].concat(), [front, b"!", last].concat(), [&sample[..], b"//!"].concat()]
    });
    spoilt.find(|text| !prober.is_out_of_time() && pattern.is_match(text, &mut prober.caches) == Err(StepLimit))
}
