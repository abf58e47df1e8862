//! `rerail replay`.

mod against;
mod verify;

use std::fs::File;
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{ArgGroup, ArgMatches};
use encoding_rs::Encoding;
use indicatif::{ProgressBar, ProgressStyle};

use self::against::AgainstOptions;
use self::verify::VerifyOptions;
use super::output::{print, print_brief, print_failure, wants_colour};
use crate::config::{Built, SiteSource};
use crate::workbench::explain::{Address, USUAL_HOST, working_folder};
use crate::workbench::lint::made_up_requests;
use crate::workbench::replay::{Replayer, Summary};
use crate::workbench::terminal::{Screen, printable, printable_json};

const EXAMPLES: &str = "\
Examples:
  rerail replay --rules .htaccess access.log access.log.*.gz
  rerail replay --rules /var/www/html --against .htaccess.new access.log
  rerail replay --rules web.config --against redirects.csv u_ex261201.log
  rerail replay --rules /var/www/html --verify http://127.0.0.1:80 --site example.com --save site.test.toml access.log
  zstdcat access.log.zst | rerail replay --config rerail.toml --json -

The exit status is 1 if an outcome or an answer differs, or the rules do not load.
It is 2 if a log cannot be read or holds no request, or the old server does not work.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES, arg_required_else_help = true)]
#[command(group(ArgGroup::new("some_rules").args(["rules", "config", "map"]).multiple(true).required(true)))]
pub struct Replay {
    /// Common, combined, W3C or rerail's JSON logs, or lists of URLs; plain or gzip. `-` is stdin.
    /// With none, --verify makes up requests from the rules
    #[arg(value_name = "LOG", required_unless_present = "verify")]
    logs: Vec<PathBuf>,

    /// The scheme and host of requests for which the log does not give them
    /// [default: those of --verify if it has a domain name, or else http://www.example.com]
    #[arg(long, value_name = "URL")]
    site: Option<Address>,

    /// The code page that the logs were saved in, such as windows-1251 [default: Unicode, or else Windows-1252]
    #[arg(long, value_name = "NAME", value_parser = encoding)]
    encoding: Option<&'static Encoding>,

    #[command(flatten)]
    against: AgainstOptions,

    #[command(flatten)]
    verify: VerifyOptions,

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

fn encoding(label: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(label.as_bytes()).ok_or("expected a name such as windows-1251 or shift_jis")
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
    let name = path.to_string_lossy();
    let file = File::open(path)?;
    let length = Some(file.metadata()?.len()).filter(|&length| length > 0);
    replayer.play(&name, progress_bar(&name, length).wrap_read(file))
}

impl Replay {
    /// `matches` is the command line that `self` was read from.
    pub fn run(&self, matches: &ArgMatches) -> ExitCode {
        self.replay(matches).unwrap_or_else(|message| {
            print_failure(&message);
            ExitCode::from(2)
        })
    }

    fn replay(&self, matches: &ArgMatches) -> Result<ExitCode, String> {
        let mut source = self.against.first_source(&self.source);
        source.rules.with_outlines = self.logs.is_empty();
        let built = source.build_offline();
        let other = self.against.other_source(&source, &built)?.map(|other| other.build_offline());
        let unloaded: Vec<&Built> = [&built].into_iter().chain(&other).filter(|it| it.result.is_none()).collect();
        let (Some((_, plan)), []) = (&built.result, &unloaded[..]) else {
            for built in unloaded {
                print_brief(built, &source, |_| false);
            }
            return Ok(ExitCode::FAILURE);
        };

        let mut replayer = Replayer::new(plan, self.site(), self.most_listed());
        replayer.encoding = self.encoding;
        if let Some((_, other)) = other.as_ref().and_then(|other| other.result.as_ref()) {
            replayer.compare_with(other, self.against.compare_headers);
        }
        if let Some(old_server) = self.verify.old_server()? {
            replayer.collect_for(old_server);
        }
        let mut errors = self.play_all(&mut replayer, &built);
        let used = replayer.files_in_use();
        print_brief(&built, &source, |file| used.contains(file.path()) || built.is_main_file(file));
        if let Some(other) = &other {
            // The files that both sides load have been spoken of.
            let shared: Vec<_> = built.reports.iter().flat_map(|it| it.sources.iter()).map(|it| it.name()).collect();
            print_brief(other, &source, |file| !shared.contains(&file.name()));
        }

        let sample = replayer.take_sample();
        let mut summary = replayer.finish(&working_folder());
        if summary.requests == 0 && errors.is_empty() {
            errors.push("no line holds a request".into());
        }
        if errors.is_empty()
            && let Some(sample) = sample
        {
            summary.verification = Some(self.verify.run(sample, self.most_listed(), matches)?);
        }
        self.print(&summary);
        for error in &errors {
            print_failure(error);
        }
        Ok(ExitCode::from(if errors.is_empty() { summary.has_differences().into() } else { 2 }))
    }

    fn most_listed(&self) -> usize {
        if self.all { usize::MAX } else { self.top }
    }

    fn site(&self) -> Address {
        self.site.clone().unwrap_or_else(|| {
            let old_server = self.verify.verify.first();
            let host = old_server.filter(|url| url.names_a_site()).map_or(USUAL_HOST, |url| &url.host);
            Address { https: old_server.is_some_and(|url| url.https), authority: host.into(), target: "/".into() }
        })
    }

    /// Returns the errors. After one, the other logs still count.
    fn play_all(&self, replayer: &mut Replayer, built: &Built) -> Vec<String> {
        if self.logs.is_empty() {
            replayer.play_made_up(&made_up_requests(built, &[self.site().host()]));
        }
        let mut errors = Vec::new();
        for path in &self.logs {
            if let Err(cause) = play(replayer, path) {
                errors.push(format!("cannot read {}: {cause}", path.display()));
            }
        }
        errors
    }

    fn print(&self, summary: &Summary) {
        if self.json {
            print(&printable_json(summary));
        } else if !summary.is_empty() {
            let mut screen = Screen::new(wants_colour(&io::stdout()));
            summary.write(self.most_listed(), &mut screen);
            print(&screen.finish());
        }
    }
}
