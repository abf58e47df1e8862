//! Test files: requests, and what must come of them. `docs/workbench.md` defines the format.

mod document;
mod expected;
mod given;
mod origin;
mod search;
mod sheet;
mod table;

use std::path::Path;
use std::rc::Rc;

use serde::Serialize;
use tempfile::TempDir;

use self::expected::{Expected, Mismatch};
pub use self::given::Given;
pub use self::origin::{path_below_root, push_local_target};
pub use self::search::Found;
use super::digest::first_errors;
use super::explain::{Account, Explainer, working_folder};
use super::simulation::{Exchange, Simulator, route};
use crate::config::{Built, SiteSource};
use crate::engine::load::{Report, Severity, Sources};
use crate::engine::{LoadOptions, Loader, Span};
use crate::proxy::Plan;

/// What `{UPSTREAM}` stands for. Nothing connects to it.
const UPSTREAM: &str = "127.0.0.1:9";
/// How many of a file's failures come with a trace. A sheet may have a million rows, all failing in the same way.
const MAX_TRACES: usize = 100;

pub struct CaseFile {
    sources: Sources,
    suites: Vec<Suite>,
}

struct Suite {
    name: Option<String>,
    span: Span,
    /// `None` leaves the rules to the command line.
    source: Option<SiteSource>,
    /// Where its inline files are laid out.
    folder: Option<Rc<TempDir>>,
    /// Loading must fail with this text in a message.
    rejects: Option<String>,
    /// Whether a warning at load counts as a failure to load.
    is_strict: bool,
    cases: Vec<Case>,
}

impl Suite {
    fn is_empty(&self) -> bool {
        self.cases.is_empty() && self.rejects.is_none()
    }
}

struct Case {
    span: Span,
    given: Given,
    expected: Expected,
    note: Option<String>,
}

/// How to run test files.
#[derive(Default)]
pub struct Runner<'a> {
    /// For every suite that has no inline files, in place of the rules that it names.
    pub rules: Option<&'a Built>,
    /// Use the plain evaluator for the suites' own rules.
    pub without_index: bool,
}

#[derive(Debug, Default, Serialize)]
pub struct Results {
    pub passed: usize,
    pub failed: usize,
    pub failures: Vec<Failure>,
}

#[derive(Debug, Serialize)]
pub struct Failure {
    pub file: String,
    pub line: usize,
    pub suite: Option<String>,
    /// `None` if it is about loading the suite's rules, which fails all its cases.
    pub request: Option<String>,
    pub note: Option<String>,
    pub mismatches: Vec<Mismatch>,
    pub trace: Option<Account>,
}

impl CaseFile {
    /// `has_rules` says that the runner will have rules for the suites that name none.
    pub fn read(path: &Path, has_rules: bool) -> Result<Self, Box<Report>> {
        let options = LoadOptions::default();
        let mut loader = Loader::new(&options);
        let read = if search::is_sheet(path) { sheet::read } else { document::read };
        let suites = loader.read(path, None).and_then(|source| read(&source, &mut loader)).unwrap_or_default();
        if loader.report.count(Severity::Error) == 0 {
            if suites.is_empty() {
                loader.error(None, format!("{} has no cases", path.display()));
            }
            for suite in suites.iter().filter(|suite| suite.source.is_none() && !has_rules) {
                loader
                    .error(suite.cases.first().map_or(suite.span, |case| case.span), "there are no rules to test")
                    .help("pass --rules or --config, or start a TOML file with rules = \"PATH\"");
            }
        }
        loader.report.diagnostics.sort_by_key(|diagnostic| diagnostic.span);
        if loader.report.count(Severity::Error) > 0 {
            return Err(Box::new(loader.report));
        }
        Ok(Self { sources: loader.report.sources, suites })
    }

    fn failure(&self, suite: &Suite, span: Span, mismatches: Vec<Mismatch>) -> Failure {
        let (file, line) = self.sources.locate(span);
        Failure {
            file: file.to_string_lossy().into(),
            line,
            suite: suite.name.clone(),
            request: None,
            note: None,
            mismatches,
            trace: None,
        }
    }
}

impl Runner<'_> {
    pub fn run(&self, file: &CaseFile) -> Results {
        let mut results = Results::default();
        for suite in &file.suites {
            let own;
            let built = match self.rules {
                Some(built) if suite.folder.is_none() => built,
                _ => {
                    let mut source = suite.source.clone().unwrap_or_default();
                    source.rules.without_index = self.without_index;
                    own = source.build_offline();
                    &own
                }
            };
            let has_warning = built.reports.iter().any(|report| !report.diagnostics.is_empty());
            let loaded = if suite.is_strict && has_warning { None } else { built.result.as_ref() };
            let errors = || first_errors(built, &working_folder());
            let (expected, actual) = match (&suite.rejects, loaded) {
                (None, Some((_, plan))) => {
                    run_cases(file, suite, plan, &mut results);
                    continue;
                }
                (None, None) => ("rules that load".into(), errors()),
                (Some(text), None) if built.diagnostics(false).to_lowercase().contains(&text.to_lowercase()) => {
                    results.passed += 1;
                    continue;
                }
                (Some(text), None) => (format!("an error that names \"{text}\""), errors()),
                (Some(text), Some(_)) => (format!("an error that names \"{text}\""), "rules that load".into()),
            };
            results.failed += suite.cases.len().max(1);
            results.failures.push(file.failure(suite, suite.span, vec![Mismatch { key: "rules", expected, actual }]));
        }
        results
    }
}

fn run_cases(file: &CaseFile, suite: &Suite, plan: &Plan, results: &mut Results) {
    // One that had listed the temporary folder's parent for an earlier suite would not see this one for a second.
    let mut simulator = Simulator::new(plan);
    for Case { span, given, expected, note } in &suite.cases {
        let mut fallback_cause = None;
        let exchange = match route(plan, &mut given.admit()) {
            Ok((site, request)) => {
                let rules = &plan.sites[site].rules;
                let exchange = simulator.exchange(rules, request, given.content(), given.reply().response(), None);
                fallback_cause = simulator.decision.fallback.map(|fault| rules.fallback_cause(&fault));
                exchange
            }
            Err(refusal) => Exchange::refused(refusal.status),
        };
        let mismatches = expected.mismatches(given, &exchange, &simulator.decision, fallback_cause);
        if mismatches.is_empty() {
            results.passed += 1;
            continue;
        }
        let trace = (results.failures.len() < MAX_TRACES).then(|| {
            let base = suite.folder.as_ref().map_or_else(working_folder, |folder| folder.path().into());
            Explainer { base, reply: given.reply(), ..Explainer::new(plan) }.account(given.admit(), given.content())
        });
        let request = Some(given.request.clone());
        results.failed += 1;
        results.failures.push(Failure { request, note: note.clone(), trace, ..file.failure(suite, *span, mismatches) });
    }
}
