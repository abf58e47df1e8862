//! `rerail replay`.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::ArgGroup;
use indicatif::{ProgressBar, ProgressStyle};

use super::output::{print, print_error, wants_colour};
use crate::config::{RuleOptions, SiteSource};
use crate::dialect::Dialect;
use crate::proxy::Plan;
use crate::workbench::explain::{Address, USUAL_HOST};
use crate::workbench::replay::Replayer;
use crate::workbench::terminal::{Screen, printable, printable_json};

const EXAMPLES: &str = "\
Examples:
  rerail replay --rules .htaccess access.log access.log.*.gz
  rerail replay --rules web.config --against redirects.csv u_ex261201.log
  rerail replay --rules old.conf --against new.conf --site https://example.com urls.txt
  zstdcat access.log.zst | rerail replay --config rerail.toml --json -

The exit status is 1 if an outcome differs or the rules do not load, and 2 if a log cannot be read or holds no request.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES, arg_required_else_help = true)]
#[command(group(ArgGroup::new("some_rules").args(["rules", "config", "map"]).multiple(true).required(true)))]
pub struct Replay {
    /// Common, combined, W3C or rerail's JSON logs, or lists of URLs; plain or gzip. `-` is stdin
    #[arg(value_name = "LOG", required = true)]
    logs: Vec<PathBuf>,

    /// The scheme and host of requests for which the log does not give them
    #[arg(long, value_name = "URL", default_value = USUAL_HOST)]
    site: Address,

    /// List the requests whose outcome differs under these rules, or this .toml config
    #[arg(long, value_name = "OTHER_RULES", help_heading = "Comparing")]
    against: Option<PathBuf>,

    /// The product that the other rules were written for [default: detected from name and content]
    #[arg(long, value_name = "NAME", requires = "against", help_heading = "Comparing")]
    against_dialect: Option<Dialect>,

    /// Also compare the headers that rules set on the request, or on their own answer
    #[arg(long, requires = "against", help_heading = "Comparing")]
    compare_headers: bool,

    /// How many entries each list shows
    #[arg(long, value_name = "N", default_value_t = 10, help_heading = "Output")]
    top: usize,

    /// Show every entry, however much memory that takes
    #[arg(long, conflicts_with = "top", help_heading = "Output")]
    all: bool,

    /// Print one JSON object
    #[arg(long, help_heading = "Output")]
    json: bool,

    #[command(flatten)]
    source: SiteSource,
}

fn load(source: &SiteSource) -> Option<Plan> {
    let built = source.build_offline();
    print_error(&built.diagnostics(wants_colour(&io::stderr())));
    built.result.map(|(_, plan)| plan)
}

/// It is drawn only if stderr is a terminal.
fn progress_bar(name: &str, length: Option<u64>) -> ProgressBar {
    let (bar, layout) = match length {
        Some(length) => (ProgressBar::new(length), "{msg} {wide_bar} {bytes} of {total_bytes}, {eta} left"),
        None => (ProgressBar::no_length(), "{msg} {bytes}"),
    };
    bar.with_style(ProgressStyle::with_template(layout).expect("the layouts are valid")).with_message(printable(name))
}

fn play(replayer: &mut Replayer, path: &Path) -> io::Result<()> {
    if path == "-" {
        let bar = if io::stdin().is_terminal() { ProgressBar::hidden() } else { progress_bar("stdin", None) };
        return replayer.play("stdin", bar.wrap_read(io::stdin().lock()));
    }
    let (name, file) = (path.to_string_lossy(), File::open(path)?);
    let length = Some(file.metadata()?.len()).filter(|&length| length > 0);
    replayer.play(&name, progress_bar(&name, length).wrap_read(file))
}

impl Replay {
    pub fn run(&self) -> ExitCode {
        let (plan, other) = (load(&self.source), self.against.as_ref().map(|path| load(&self.other_source(path))));
        let (Some(plan), None | Some(Some(_))) = (&plan, &other) else { return ExitCode::FAILURE };
        let mut replayer = Replayer::new(plan, self.site.clone(), if self.all { usize::MAX } else { self.top });
        if let Some(Some(other)) = &other {
            replayer.compare_with(other, self.compare_headers);
        }
        let failure = |path: &PathBuf| {
            play(&mut replayer, path).err().map(|cause| format!("cannot read {}: {cause}", path.display()))
        };
        let mut errors: Vec<String> = self.logs.iter().filter_map(failure).collect();
        let summary = replayer.finish(&std::env::current_dir().unwrap_or_default());
        if self.json {
            print(&printable_json(&summary));
        } else if summary.requests > 0 || errors.is_empty() {
            let mut screen = Screen::new(wants_colour(&io::stdout()));
            summary.write(&mut screen);
            print(&screen.finish());
        }
        if summary.requests == 0 && errors.is_empty() {
            errors.push("no line holds a request".into());
        }
        errors.iter().for_each(|error| print_error(&format!("error: {}\n", printable(error))));
        ExitCode::from(if errors.is_empty() { summary.has_differences().into() } else { 2 })
    }

    /// The other rules get the same options, such as the document root.
    fn other_source(&self, path: &Path) -> SiteSource {
        if self.against_dialect.is_none() && path.extension().is_some_and(|extension| extension == "toml") {
            return SiteSource { config: Some(path.into()), ..SiteSource::default() };
        }
        let mut rules =
            RuleOptions { rules: Some(path.into()), dialect: self.against_dialect, ..self.source.rules.clone() };
        // With no --rules, the maps are what is being compared.
        rules.map.retain(|_| self.source.rules.rules.is_some());
        SiteSource { rules, config: None, origins: self.source.origins.clone() }
    }
}
