//! Splits a line into words, and its words into arguments and options.

use crate::dialect::common::words::{Backslash, Splitter, Word};

const SPLITTER: Splitter = Splitter {
    quotes: b"\"",
    // Lines pasted from the vendor's pages hold no-break spaces, which this covers.
    is_blank: char::is_whitespace,
    backslash: |next, quote| match (next, quote) {
        (_, None) => Backslash::Plain,
        (b'"', Some(_)) => Backslash::Dropped,
        (_, Some(_)) => Backslash::Kept,
    },
};

/// The words of a line; none for a comment. The error is a quoted word that never ends.
pub fn split(line: &str) -> Result<Vec<Word<'_>>, &str> {
    let line = line.trim();
    if line.starts_with('#') {
        return Ok(Vec::new());
    }
    SPLITTER.split(line).map(|word| if word.is_unclosed { Err(word.written) } else { Ok(word) }).collect()
}

/// Divides the words after an operation into arguments and options.
/// The word at `pattern_place` may be a character class, so it starts no options.
pub fn arguments_and_options<'w, 'l>(
    words: &'w [Word<'l>],
    pattern_place: Option<usize>,
) -> (&'w [Word<'l>], impl Iterator<Item = &'l str>) {
    let is_closed = words.last().is_some_and(|word| word.written.ends_with(']'));
    let opens = |&place: &usize| is_closed && Some(place) != pattern_place && words[place].written.starts_with('[');
    let (arguments, options) = words.split_at((0..words.len()).find(opens).unwrap_or(words.len()));
    let options = options.iter().flat_map(|word| word.written.split(['[', ']', ',']));
    (arguments, options.filter(|option| !option.is_empty()))
}
