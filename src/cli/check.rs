//! `rerail check`.

use std::collections::BTreeMap;
use std::process::ExitCode;

use serde::Serialize;

use super::output::{counted, print, wants_colour};
use crate::config::SiteSource;
use crate::engine::load::Severity;
use crate::workbench::explain::{Address, Place};
use crate::workbench::lint::{Finding, LintOptions, Linted, lint};
use crate::workbench::terminal::{printable, printable_json};

const EXAMPLES: &str = "\
Examples:
  rerail check --rules .htaccess
  rerail check --rules web.config --host shop.example.com --strict
  rerail check --config rerail.toml --json

The exit status is 1 if there is an error, or with --strict a warning.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES, arg_required_else_help = true)]
pub struct Check {
    /// Exit with 1 for warnings too
    #[arg(long)]
    strict: bool,

    /// Leave out the warnings of this name, such as redirect-chain. Repeatable
    #[arg(long, value_name = "NAME")]
    allow: Vec<String>,

    /// Warn of every pattern that backtracks and every rule that the index cannot skip, however little it costs
    #[arg(long)]
    pedantic: bool,

    /// A name of this site, so that redirects to it are followed. Repeatable
    #[arg(long, value_name = "HOST")]
    host: Vec<Address>,

    /// Print one JSON object
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    source: SiteSource,
}

#[derive(Default, Serialize)]
struct Summary<'a> {
    rules: usize,
    files: usize,
    errors: usize,
    warnings: usize,
    findings: Vec<PlacedFinding<'a>>,
    /// How often each directive occurred that is the upstream's business.
    no_effect: BTreeMap<&'a str, usize>,
    notes: Vec<&'a str>,
}

#[derive(Serialize)]
struct PlacedFinding<'a> {
    severity: &'static str,
    name: Option<&'static str>,
    message: &'a str,
    help: Option<&'a str>,
    example: Option<&'a str>,
    #[serde(flatten)]
    place: Option<Place>,
}

impl Check {
    pub fn run(&self) -> ExitCode {
        let built = self.source.build_with_outlines();
        let options = LintOptions { hosts: self.host.iter().map(Address::host).collect(), pedantic: self.pedantic };
        let mut linted = lint(&built, &options);
        let is_allowed = |finding: &Finding| self.allow.iter().any(|name| finding.diagnostic.name == Some(name));
        linted.iter_mut().for_each(|each| each.findings.retain(|finding| !is_allowed(finding)));
        let summary = Summary::new(&linted);
        if self.json {
            print(&printable_json(&summary));
        } else {
            linted.iter().for_each(|each| print_findings(each, wants_colour(&std::io::stdout())));
            print(&summary.text());
        }
        let fails = built.result.is_none() || (self.strict && !summary.findings.is_empty());
        ExitCode::from(u8::from(fails))
    }
}

fn print_findings(linted: &Linted, colour: bool) {
    for Finding { diagnostic, example } in &linted.findings {
        let example = example.as_ref().map(|arguments| format!("to see it, give `rerail explain` this: {arguments}"));
        let text = diagnostic.render_with_note(&linted.report.sources, example.as_deref(), colour);
        print(&(text + if diagnostic.span.is_some() { "\n\n" } else { "\n" }));
    }
}

impl<'a> Summary<'a> {
    fn new(linted: &'a [Linted]) -> Self {
        let (mut summary, base) = (Self::default(), std::env::current_dir().unwrap_or_default());
        for Linted { report, findings, notes } in linted {
            summary.rules += report.rules.len();
            summary.files += report.sources.iter().len();
            summary.notes.extend(notes.iter().map(String::as_str));
            report.no_effect.iter().for_each(|(name, count)| *summary.no_effect.entry(name).or_default() += count);
            for Finding { diagnostic, example } in findings {
                let is_warning = diagnostic.severity == Severity::Warning;
                *(if is_warning { &mut summary.warnings } else { &mut summary.errors }) += 1;
                summary.findings.push(PlacedFinding {
                    severity: if is_warning { "warning" } else { "error" },
                    name: diagnostic.name,
                    message: &diagnostic.message,
                    help: diagnostic.help.as_deref(),
                    example: example.as_deref(),
                    place: diagnostic.span.map(|span| Place::new(span, &report.sources, &base)),
                });
            }
        }
        summary
    }

    fn text(&self) -> String {
        let each: Vec<_> = self.no_effect.iter().map(|(name, count)| format!("{name} ({count})")).collect();
        let left =
            (!each.is_empty()).then(|| format!("left to the upstream, with no effect here: {}", each.join(", ")));
        let [rules, files] = [counted(self.rules, "rule"), counted(self.files, "file")];
        let totals =
            format!("{rules} in {files}: {}, {}", counted(self.errors, "error"), counted(self.warnings, "warning"));
        let lines = left.as_deref().into_iter().chain(self.notes.iter().copied()).chain([totals.as_str()]);
        lines.map(|line| printable(line) + "\n").collect()
    }
}
