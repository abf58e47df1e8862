//! Splits a line into words, and its words into arguments and options.

use std::borrow::Cow;

#[derive(Debug)]
pub struct Word<'a> {
    pub text: Cow<'a, str>,
    /// As it stands in the line, quotes included.
    pub written: &'a str,
}

impl Word<'_> {
    pub fn is(&self, keyword: &str) -> bool {
        self.written.eq_ignore_ascii_case(keyword)
    }
}

/// The words of a line; none for a comment. The error is a quoted word that never ends.
pub fn split(line: &str) -> Result<Vec<Word<'_>>, &str> {
    // Lines pasted from the vendor's pages hold no-break spaces, which `trim` covers too.
    let (mut words, mut rest) = (Vec::new(), line.trim());
    if rest.starts_with('#') {
        return Ok(words);
    }
    while !rest.is_empty() {
        let word = if rest.starts_with('"') {
            quoted(rest).ok_or(rest)?
        } else {
            let written = &rest[..rest.find(char::is_whitespace).unwrap_or(rest.len())];
            Word { text: written.into(), written }
        };
        rest = rest[word.written.len()..].trim_start();
        words.push(word);
    }
    Ok(words)
}

fn quoted(text: &str) -> Option<Word<'_>> {
    let (mut word, mut chars) = (String::new(), text.char_indices().skip(1));
    loop {
        match chars.next()? {
            (at, '"') => return Some(Word { text: word.into(), written: &text[..=at] }),
            (_, '\\') => match chars.next()?.1 {
                '"' => word.push('"'),
                other => word.extend(['\\', other]),
            },
            (_, other) => word.push(other),
        }
    }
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
