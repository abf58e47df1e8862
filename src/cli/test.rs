//! `rerail test`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::ArgGroup;
use serde::Serialize;

use super::output::{counted, print, print_brief, print_error, wants_colour};
use crate::config::{Built, SiteSource};
use crate::workbench::cases::{CaseFile, Failure, Found, Results, Runner};
use crate::workbench::terminal::{Ink, Screen, printable, printable_json};

const EXAMPLES: &str = "\
Examples:
  rerail test redirects.test.toml
  rerail test --rules web.config expected.csv
  rerail test --config rerail.toml --json tests/

A test file:
  rules = \".htaccess\"

  [[case]]
  request = \"GET /old/page\"
  status = 301
  location = \"http://www.example.com/new/page\"

--rules and --config replace the rules that a file names, unless it holds them itself.
The exit status is 1 if a case fails or a file cannot be run.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES, arg_required_else_help = true)]
#[command(group(ArgGroup::new("some_rules").args(["rules", "config", "map"]).multiple(true)))]
#[command(mut_group("RuleOptions", |group| group.requires("some_rules")))]
#[command(mut_group("OriginOptions", |group| group.requires("some_rules")))]
pub struct Test {
    /// TOML files of cases, CSV files of URL and expected target, and folders to search for both
    #[arg(required = true)]
    files: Vec<PathBuf>,

    /// Print JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    source: SiteSource,
}

#[derive(Default, Serialize)]
struct Summary {
    #[serde(flatten)]
    results: Results,
    /// One for each file that could not be run.
    errors: Vec<String>,
}

impl Summary {
    /// `render` is told whether to use colour.
    fn add_error(&mut self, render: impl Fn(bool) -> String) {
        print_error(&render(wants_colour(&std::io::stderr())));
        self.errors.push(render(false));
    }
}

impl Test {
    pub fn run(&self) -> ExitCode {
        let mut summary = Summary::default();
        let built = self.source.names_rules().then(|| self.source.build_offline());
        if let Some(built) = &built {
            print_brief(built, &self.source, |_| false);
        }
        match built {
            Some(built) if built.result.is_none() => summary.errors.push(built.diagnostics(false)),
            built => self.run_files(built.as_ref(), &mut summary),
        }
        print(&if self.json { printable_json(&summary) } else { render(&summary) });
        if summary.results.failed == 0 && summary.errors.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
    }

    fn run_files(&self, rules: Option<&Built>, summary: &mut Summary) {
        for named in &self.files {
            let paths = test_files(named, rules).unwrap_or_else(|cause| {
                summary.add_error(|_| printable(&format!("error: {}: {cause}", named.display())) + "\n");
                Vec::new()
            });
            for path in paths {
                match CaseFile::read(&path, rules.is_some()) {
                    Err(report) => summary.add_error(|colour| report.render(colour)),
                    Ok(file) => {
                        let Results { passed, failed, failures } = Runner { rules, ..Runner::default() }.run(&file);
                        summary.results.passed += passed;
                        summary.results.failed += failed;
                        summary.results.failures.extend(failures);
                    }
                }
            }
        }
    }
}

fn test_files(named: &Path, rules: Option<&Built>) -> Result<Vec<PathBuf>, String> {
    if !named.is_dir() {
        return Ok(vec![named.into()]);
    }
    // A sheet cannot name its rules, and may be the rules.
    let is_test_sheet = |path: &Path| {
        rules.is_some_and(|built| !built.files.iter().any(|own| own.canonicalize().ok() == path.canonicalize().ok()))
    };
    let mut found = Found::default();
    found.search(named, &is_test_sheet).map_err(|error| error.to_string())?;
    for other in &found.others {
        print_error(&(printable(&format!("note: {} is not taken for a test file", other.display())) + "\n"));
    }
    if found.tests.is_empty() { Err("this folder has no test files".into()) } else { Ok(found.tests) }
}

fn render(Summary { results, errors }: &Summary) -> String {
    let mut screen = Screen::new(wants_colour(&std::io::stdout()));
    for failure in &results.failures {
        write_failure(failure, &mut screen);
    }
    if !errors.is_empty() {
        screen.gap().line(0).put(Ink::Red, format_args!("{} could not be run", counted(errors.len(), "file")));
    }
    let ink = if results.failed == 0 && errors.is_empty() { Ink::Green } else { Ink::Red };
    screen.gap().line(0).put(ink, format_args!("{} passed, {} failed", results.passed, results.failed));
    screen.finish()
}

fn write_failure(failure: &Failure, screen: &mut Screen) {
    screen.gap().line(0).put(Ink::Red, "FAIL ").put(Ink::Cyan, format_args!("{}:{}", failure.file, failure.line));
    for words in failure.suite.iter().chain(&failure.request) {
        screen.put(Ink::Bold, format_args!("  {words}"));
    }
    if let Some(note) = &failure.note {
        screen.line(1).put(Ink::Faint, note);
    }
    for mismatch in &failure.mismatches {
        screen.line(1).put(Ink::Plain, mismatch.key);
        for (label, ink, text) in [("expected", Ink::Green, &mismatch.expected), ("actual", Ink::Red, &mismatch.actual)]
        {
            screen.line(2).put(Ink::Faint, format_args!("{label:<10}"));
            // Errors in the rules are meant to be read as lines. Elsewhere a line end may be the very difference.
            if failure.request.is_some() {
                screen.put(ink, text);
            } else {
                for line in text.trim_end().lines() {
                    screen.line(3).put(Ink::Plain, line);
                }
            }
        }
    }
    if let Some(trace) = &failure.trace {
        screen.line(1).put(Ink::Plain, "trace");
        trace.write(screen, 2);
    }
}
