//! `rerail check`.

use std::process::ExitCode;

use super::output::{counted, print, wants_colour};
use crate::config::SiteSource;
use crate::engine::load::{Report, Severity};

#[derive(clap::Args)]
#[command(arg_required_else_help = true)]
pub struct Check {
    #[command(flatten)]
    source: SiteSource,
}

impl Check {
    pub fn run(&self) -> ExitCode {
        let built = self.source.build();
        print(&built.diagnostics(wants_colour(&std::io::stdout())));
        print(&summary(&built.reports));
        if built.result.is_some() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
    }
}

fn summary(reports: &[Report]) -> String {
    let mut text = String::new();
    for report in reports {
        if !report.no_effect.is_empty() {
            let each: Vec<String> = report.no_effect.iter().map(|(name, count)| format!("{name} ({count})")).collect();
            text += &format!("left to the upstream, with no effect here: {}\n", each.join(", "));
        }
        text.extend(report.notes.iter().map(|note| format!("{note}\n")));
    }
    let total = |count: fn(&Report) -> usize, noun| counted(reports.iter().map(count).sum(), noun);
    text + &format!(
        "{} in {}: {}, {}\n",
        total(|report| report.rules.len(), "rule"),
        total(|report| report.sources.iter().len(), "file"),
        total(|report| report.count(Severity::Error) + report.count(Severity::Contained), "error"),
        total(|report| report.count(Severity::Warning), "warning"),
    )
}
