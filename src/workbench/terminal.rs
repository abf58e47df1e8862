//! Text for a terminal. What came from a request or a file must never be able to drive it.

use std::fmt::{Display, Write};

use serde::Serialize;

use crate::engine::load::is_unprintable;
pub use crate::engine::load::printable;
use crate::http::escape::ByteSet;

/// `1 rule`, `2 rules`.
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Quoted for a POSIX shell, if it needs to be.
pub fn shell_word(text: &str) -> String {
    const PLAIN: ByteSet = ByteSet::UNRESERVED.with(b":/%@+=,");
    if PLAIN.contains_all(text.as_bytes()) { text.into() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

/// Indented JSON and a line end. serde_json alone would let DEL and the C1 controls through.
pub fn printable_json(value: &impl Serialize) -> String {
    let mut out = String::new();
    for letter in serde_json::to_string_pretty(value).expect("all keys are strings").chars() {
        if is_unprintable(letter) && letter != '\n' {
            _ = write!(out, "\\u{:04x}", u32::from(letter));
        } else {
            out.push(letter);
        }
    }
    out + "\n"
}

/// Each is its SGR parameter.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ink {
    Plain = 0,
    Bold = 1,
    Faint = 2,
    Red = 31,
    Green = 32,
    Yellow = 33,
    Cyan = 36,
}

/// Output under construction. Everything put on it is made printable.
pub struct Screen {
    text: String,
    colour: bool,
}

impl Screen {
    pub fn new(colour: bool) -> Self {
        Self { text: String::new(), colour }
    }

    /// Starts a line, indented by `depth` steps.
    pub fn line(&mut self, depth: usize) -> &mut Self {
        if !self.text.is_empty() {
            self.text.push('\n');
        }
        self.text += &"  ".repeat(depth);
        self
    }

    /// Leaves an empty line, except at the top.
    pub fn gap(&mut self) -> &mut Self {
        self.line(0)
    }

    pub fn put(&mut self, ink: Ink, text: impl Display) -> &mut Self {
        let text = printable(&text.to_string());
        if self.colour && ink != Ink::Plain {
            _ = write!(self.text, "\x1b[{}m{text}\x1b[0m", ink as u8);
        } else {
            self.text += &text;
        }
        self
    }

    pub fn finish(self) -> String {
        self.text + "\n"
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_ink_reaches_the_terminal_as_an_escape() {
        let mut screen = Screen::new(true);
        screen.line(1).put(Ink::Red, "é\x1b[2J\n\u{9b}\u{202e}");
        assert_eq!(screen.finish(), "  \x1b[31mé\\u{1b}[2J\\n\\u{9b}\\u{202e}\x1b[0m\n");
        assert_eq!(printable_json(&"\x7f\u{9b}\n"), "\"\\u007f\\u009b\\n\"\n");
    }
}
