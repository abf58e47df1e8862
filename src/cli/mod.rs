//! The command line. Results go to stdout; logs and progress to stderr.

mod check;
mod output;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// An edge proxy that runs your existing URL rewrite rules unchanged.
#[derive(Parser)]
#[command(name = "rerail", version, max_term_width = 120)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Load rules, and report every error and warning
    Check(check::Check),
}

/// Runs the `rerail` command with these arguments, the first being the program's name.
///
/// The result is 0 for success, 1 for a fault in the rules or a failed test, and 2 for wrong usage.
pub fn run(arguments: impl IntoIterator<Item = OsString>) -> ExitCode {
    match Arguments::try_parse_from(arguments) {
        Ok(arguments) => match arguments.command {
            Command::Check(check) => check.run(),
        },
        Err(error) => {
            _ = error.print();
            ExitCode::from(error.exit_code() as u8)
        }
    }
}
