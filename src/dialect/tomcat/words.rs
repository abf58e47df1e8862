//! Splits a line of rewrite.config into words.

use std::borrow::Cow;

#[derive(Debug)]
pub struct Word<'a> {
    pub text: Cow<'a, str>,
    /// As it stands in the line, quotes included.
    pub written: &'a str,
}

pub fn split(line: &str) -> Vec<Word<'_>> {
    let (mut words, mut rest) = (Vec::new(), line);
    loop {
        rest = rest.trim_start_matches(is_blank);
        let (text, length) = match rest.chars().next() {
            None | Some('#') => return words,
            Some('"') => unquote(rest),
            Some(_) => {
                let length = rest.find(is_blank).unwrap_or(rest.len());
                (Cow::Borrowed(&rest[..length]), length)
            }
        };
        words.push(Word { text, written: &rest[..length] });
        rest = &rest[length..];
    }
}

/// Java's white space, which excludes the no-break spaces.
fn is_blank(char: char) -> bool {
    char.is_whitespace() && !matches!(char, '\u{85}' | '\u{a0}' | '\u{2007}' | '\u{202f}')
}

/// The quoted word that `text` starts with, and its written length. Each backslash is used up.
fn unquote(text: &str) -> (Cow<'_, str>, usize) {
    let (mut word, mut chars) = (String::new(), text.char_indices().skip(1));
    while let Some((at, char)) = chars.next() {
        match char {
            '"' => return (word.into(), at + 1),
            '\\' => word.extend(chars.next().map(|(_, escaped)| escaped)),
            _ => word.push(char),
        }
    }
    (word.into(), text.len())
}
