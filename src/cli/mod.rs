//! The command line. Results go to stdout; logs and progress to stderr.

mod check;
mod completions;
mod explain;
mod man;
mod output;
mod page;
mod replay;
mod serve;
mod test;
mod watch;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::error::ErrorKind;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::workbench::terminal::printable;

const EXAMPLES: &str = "\
Examples:
  rerail check --rules .htaccess
  rerail explain --rules web.config https://example.com/old/page
  rerail serve --rules rewrite.config --upstream http://127.0.0.1:3000
  rerail serve --config rerail.toml --watch

`rerail COMMAND --help` has each command's flags, and more examples.";

/// An edge proxy that runs your existing URL rewrite rules unchanged.
#[derive(Parser)]
#[command(name = "rerail", version, max_term_width = 120, after_help = EXAMPLES)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the proxy
    Serve(Box<serve::Serve>),
    /// Load rules, report every error, and look for loops, dead rules and other mistakes
    Check(Box<check::Check>),
    /// Show what the rules do to one request, step by step
    Explain(Box<explain::Explain>),
    /// Check that requests come out as test files expect
    Test(Box<test::Test>),
    /// Run an access log through the rules, and compare with other rules or with the old server
    Replay(Box<replay::Replay>),
    /// Print a shell's completion script
    Completions(completions::Completions),
    /// Print the manual page, for `man -l -`
    Man,
}

/// Runs the `rerail` command with these arguments, the first being the program's name.
///
/// The result is 0 for success, 1 for a fault in the rules or a failed test, and 2 for wrong usage.
pub fn run(arguments: impl IntoIterator<Item = OsString>) -> ExitCode {
    let matches = Arguments::command().try_get_matches_from(arguments);
    match matches.and_then(|matches| Ok((Arguments::from_arg_matches(&matches)?, matches))) {
        Ok((arguments, matches)) => match arguments.command {
            Command::Serve(serve) => serve.run(),
            Command::Check(check) => check.run(),
            Command::Explain(explain) => explain.run(),
            Command::Test(test) => test.run(),
            Command::Replay(replay) => replay.run(matches.subcommand_matches("replay").unwrap_or(&matches)),
            Command::Completions(completions) => completions.run(Arguments::command()),
            Command::Man => man::run(Arguments::command()),
        },
        // clap follows the line that says it all with a pointer to --help.
        Err(error) if error.kind() == ErrorKind::ValueValidation => {
            output::print_error(&(printable(error.to_string().lines().next().unwrap_or_default()) + "\n"));
            ExitCode::from(2)
        }
        Err(error) => {
            _ = error.print();
            ExitCode::from(error.exit_code() as u8)
        }
    }
}
