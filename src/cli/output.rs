//! Writing to a terminal or a pipe.

use std::io::{IsTerminal, Write};

use crate::admin::LoadErrors;
use crate::config::{Built, SiteSource};
use crate::engine::Source;
use crate::workbench::digest::{brief, first_errors};
pub use crate::workbench::terminal::counted;
use crate::workbench::terminal::printable;

pub fn wants_colour(stream: &impl IsTerminal) -> bool {
    stream.is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
}

/// Writes a result. A reader that has gone away, as `head` does, is no error.
pub fn print(text: &str) {
    _ = std::io::stdout().lock().write_all(text.as_bytes());
}

pub fn print_error(text: &str) {
    _ = std::io::stderr().lock().write_all(text.as_bytes());
}

/// Writes the line that says why a command gives up.
pub fn print_failure(message: &str) {
    print_error(&format!("error: {}\n", printable(message)));
}

/// A load's errors, and its warnings about the files that matter to the command.
pub fn brief_for_stderr(built: &Built, source: &SiteSource, matters: impl Fn(&Source) -> bool) -> String {
    brief(built, &source.tree(), wants_colour(&std::io::stderr()), matters)
}

/// For the page.
pub fn load_errors(built: &Built, source: &SiteSource) -> LoadErrors {
    LoadErrors { text: first_errors(built, &source.tree()), stopped_the_load: built.result.is_none() }
}

pub fn print_brief(built: &Built, source: &SiteSource, matters: impl Fn(&Source) -> bool) {
    print_error(&brief_for_stderr(built, source, matters));
}
