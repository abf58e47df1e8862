//! `rerail check`.

use std::process::ExitCode;

use super::output::{counted, print, wants_colour};
use crate::config::RuleOptions;
use crate::engine::load::{Report, Severity};

#[derive(clap::Args)]
#[command(mut_arg("rules", |rules| rules.required(true)))]
pub struct Check {
    #[command(flatten)]
    rules: RuleOptions,
}

impl Check {
    pub fn run(&self) -> ExitCode {
        let loaded = self.rules.load();
        print(&loaded.diagnostics(wants_colour(&std::io::stdout())));
        print(&summary(&loaded.report));
        if loaded.rules.is_some() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
    }
}

fn summary(report: &Report) -> String {
    let mut text = String::new();
    if !report.no_effect.is_empty() {
        let each: Vec<String> = report.no_effect.iter().map(|(name, count)| format!("{name} ({count})")).collect();
        text = format!("left to the upstream, with no effect here: {}\n", each.join(", "));
    }
    text.extend(report.notes.iter().map(|note| format!("{note}\n")));
    let errors = report.count(Severity::Error) + report.count(Severity::Contained);
    let (rules, files) = (counted(report.rules.len(), "rule"), counted(report.sources.iter().len(), "file"));
    text + &format!(
        "{rules} in {files}: {}, {}\n",
        counted(errors, "error"),
        counted(report.count(Severity::Warning), "warning")
    )
}
