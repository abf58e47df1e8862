//! `rerail check`.

mod json;
mod text;

use std::path::PathBuf;
use std::process::ExitCode;

use self::text::Selection;
use super::output::{print, print_error, print_failure, wants_colour};
use crate::config::SiteSource;
use crate::engine::load::closest;
use crate::workbench::digest::OTHER_ERRORS;
use crate::workbench::explain::Address;
use crate::workbench::lint::{Finding, LintOptions, Linted, lint, warning_names};
use crate::workbench::terminal::{printable, printable_json};

const EXAMPLES: &str = "\
Examples:
  rerail check --rules .htaccess
  rerail check --rules /var/www/html --fallback http://127.0.0.1:8081
  rerail check --rules /var/www/html --only redirect-chain --in blog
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

    /// Show every finding, and not just a few of each kind
    #[arg(long, help_heading = "Output")]
    all: bool,

    /// Show all findings of this kind, and no others. Repeatable
    #[arg(long, value_name = "KIND", conflicts_with = "json", help_heading = "Output")]
    only: Vec<String>,

    /// Show all findings in or below this folder, and no others
    #[arg(long = "in", value_name = "FOLDER", conflicts_with = "json", help_heading = "Output")]
    folder: Option<PathBuf>,

    /// Print one JSON object, with every finding
    #[arg(long, help_heading = "Output")]
    json: bool,

    #[command(flatten)]
    source: SiteSource,
}

impl Check {
    pub fn run(&self) -> ExitCode {
        let tree = self.source.tree();
        let mut folder = None;
        if let Some(named) = &self.folder {
            folder = tree.join(named).canonicalize().or_else(|_| named.canonicalize()).ok();
            if folder.is_none() {
                print_failure(&format!("--in: there is no folder {}", named.display()));
                return ExitCode::from(2);
            }
        }
        let built = self.source.build_with_outlines();
        let hosts = self.host.iter().map(Address::host).collect();
        let mut linted = lint(&built, &LintOptions { hosts, pedantic: self.pedantic, tree: tree.clone() });
        self.warn_of_unknown_names(&linted);
        let is_allowed = |finding: &Finding| self.allow.iter().any(|name| finding.diagnostic.name == Some(name));
        for each in &mut linted {
            each.findings.retain(|finding| !is_allowed(finding));
        }
        if self.json {
            print(&printable_json(&json::Summary::new(&linted)));
        } else {
            let selection = Selection { all: self.all, kinds: &self.only, folder };
            print(&text::render(&linted, &selection, &tree, wants_colour(&std::io::stdout())));
        }
        let has_findings = linted.iter().any(|each| !each.findings.is_empty());
        ExitCode::from(u8::from(built.result.is_none() || (self.strict && has_findings)))
    }

    fn warn_of_unknown_names(&self, linted: &[Linted]) {
        let entries = linted.iter().flat_map(Linted::entries);
        let warnings = entries.clone().filter(|entry| !entry.is_error()).map(|entry| entry.kind());
        let mut known: Vec<&str> = warnings.collect();
        for name in warning_names() {
            known.push(name);
        }
        warn_of_unknown("--allow", &self.allow, &known);

        known.push(OTHER_ERRORS);
        known.extend(entries.map(|entry| entry.kind()));
        known.extend(linted.iter().flat_map(|each| &each.report.fallbacks).map(|it| it.cause.as_str()));
        warn_of_unknown("--only", &self.only, &known);
    }
}

fn warn_of_unknown(flag: &str, names: &[String], known: &[&str]) {
    for name in names.iter().filter(|name| !known.contains(&name.as_str())) {
        let by_spelling = closest(name, known.iter().copied());
        let by_likeness = || {
            let likeness = |other: &str| strsim::sorensen_dice(&name.to_lowercase(), other);
            known.iter().copied().max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
        };
        let nearest = by_spelling.or_else(by_likeness).unwrap_or_default();
        let message = format!("warning: {flag}: no finding is called `{name}`; the nearest name is `{nearest}`");
        print_error(&(printable(&message) + "\n"));
    }
}
