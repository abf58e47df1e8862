//! Writing to a terminal or a pipe.

use std::io::{IsTerminal, Write};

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

/// `1 rule`, `2 rules`.
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
