//! Finds rules that load, but do not do what their writer meant. `docs/lint.md` lists the findings.
//!
//! Requests are made up from each rule's outline and put to the engine that serves, so nothing here knows a dialect.

mod cost;
mod findings;
mod names;
mod outcomes;
mod probe;
mod shadows;
mod slashes;
mod unmatchable;

use std::path::PathBuf;
use std::time::{Duration, Instant};

pub use self::findings::Finding;
use self::findings::Findings;
pub use self::names::warning_names;
use self::probe::Prober;
use super::digest::Entry;
use super::explain::Question;
use crate::config::Built;
use crate::engine::load::Report;
use crate::engine::outline::{ListOutline, Outline};
use crate::engine::pattern::Style;

/// How long requests are tried. Only the checks that need none go on after that.
const PATIENCE: Duration = Duration::from_secs(20);

/// The kinds of request that each rule is tried with.
const STYLES: [Style; 3] = [
    Style::PLAIN,
    Style { branch: 1, takes_optional: true, rounds: 3, favourites: "7z", ..Style::PLAIN },
    Style { rounds: 0, ..Style::PLAIN },
];

#[derive(Default)]
pub struct LintOptions {
    /// Names of this site, beside those that the rules give away.
    pub hosts: Vec<String>,
    /// Report every cost, however small.
    pub pedantic: bool,
    /// Messages name the files below it from there.
    pub tree: PathBuf,
}

/// All that there is to say about one of the load's reports.
pub struct Linted<'a> {
    pub report: &'a Report,
    /// With the report's own diagnostics, in file order.
    pub findings: Vec<Finding>,
    pub notes: Vec<String>,
}

impl Linted<'_> {
    pub fn entries(&self) -> impl Iterator<Item = Entry<'_>> + Clone {
        self.findings.iter().map(|Finding { diagnostic, example }| Entry {
            report: self.report,
            diagnostic,
            example: example.as_deref(),
        })
    }
}

/// A rule in its list.
#[derive(Clone, Copy)]
struct Placed<'a> {
    list: &'a ListOutline,
    rule: &'a Outline,
}

pub fn lint<'a>(built: &'a Built, options: &LintOptions) -> Vec<Linted<'a>> {
    let deadline = Instant::now() + PATIENCE;
    let each = built.reports.iter().enumerate().map(|(number, report)| {
        let mut findings = Findings::new(report, &options.tree);
        // The first report is that of the settings.
        if let Some(((settings, plan), site)) = built.result.as_ref().zip(number.checked_sub(1)) {
            let mut prober = Prober::new(plan, site, settings.entrance(site), report, &options.hosts, deadline);
            lint_site(report, &built.recipes[site].folders(), options, &mut prober, &mut findings);
        }
        findings.finish()
    });
    each.collect()
}

fn placed_rules(report: &Report) -> impl Iterator<Item = Placed<'_>> {
    report.outlines.lists.iter().flat_map(|list| list.rules.iter().map(move |rule| Placed { list, rule }))
}

/// A few requests for each rule: those that it applies to, or else a guess that it misses.
pub fn made_up_requests(built: &Built, hosts: &[String]) -> Vec<Question> {
    let Some((settings, plan)) = &built.result else { return Vec::new() };
    let deadline = Instant::now() + PATIENCE;
    let mut questions = Vec::new();
    for (site, report) in built.reports.iter().skip(1).enumerate() {
        let mut prober = Prober::new(plan, site, settings.entrance(site), report, hosts, deadline);
        for placed in placed_rules(report) {
            for style in STYLES {
                questions.extend(prober.reach(placed, style).or_else(|| prober.find(placed, style, |_| true)));
            }
        }
    }
    questions
}

fn lint_site(report: &Report, roots: &[PathBuf], options: &LintOptions, prober: &mut Prober, findings: &mut Findings) {
    let lists = &report.outlines.lists;
    let mut untried = 0;
    for placed in placed_rules(report) {
        if prober.is_out_of_time() {
            untried += 1;
        } else {
            outcomes::check(placed, prober, findings);
            slashes::check(placed, roots, prober, findings);
        }
    }
    // By now it is known which rules some request reaches, if only by way of another rule.
    for list in lists {
        unmatchable::check(list, prober, findings);
    }
    for list in lists {
        shadows::check(list, prober, findings);
    }
    cost::check(lists, options.pedantic, prober, findings);
    cost::check_runs(&report.outlines.linear_runs, findings);
    if prober.is_out_of_time() {
        let seconds = PATIENCE.as_secs();
        findings.note(format!("the linter stopped trying requests after {seconds} s, with {untried} rules untried"));
    }
}
