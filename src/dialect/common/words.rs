//! Splits a line of a rule file into words.
//!
//! Apache, Tomcat and SAP agree that blanks separate words and that a quote at the start of a word holds it together.
//! They differ in what is blank and in what a backslash does, so each describes its syntax with a [`Splitter`].

use std::borrow::Cow;

pub struct Splitter {
    /// The characters that may open a quoted word. The same one closes it.
    pub quotes: &'static [u8],
    pub is_blank: fn(char) -> bool,
    /// What a backslash does, given the byte after it and the quote that is open.
    pub backslash: fn(next: u8, quote: Option<u8>) -> Backslash,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Backslash {
    /// It is a character like any other.
    Plain,
    /// It is dropped, and the next byte cannot end the word.
    Dropped,
    /// It stays, and the next byte cannot end the word.
    Kept,
}

/// `T` is `str` or `[u8]`.
pub struct Word<'a, T: ToOwned + ?Sized = str> {
    /// Without its quotes, and with its escapes undone.
    pub text: Cow<'a, T>,
    /// As it stands in the line, quotes included.
    pub written: &'a T,
    /// The line ended inside its quotes.
    pub is_unclosed: bool,
}

impl Word<'_> {
    /// Whether it is this keyword, unquoted and in any letter case.
    pub fn is(&self, keyword: &str) -> bool {
        self.written.eq_ignore_ascii_case(keyword)
    }
}

impl Splitter {
    /// The words of a line of text.
    pub fn split<'a>(&self, line: &'a str) -> impl Iterator<Item = Word<'a>> {
        let mut rest = line.as_bytes();
        std::iter::from_fn(move || {
            let word = self.next_word(&mut rest)?;
            // Words begin and end at quotes and blanks, which are whole characters.
            let end = line.len() - rest.len();
            let text = match word.text {
                Cow::Borrowed(text) => String::from_utf8_lossy(text),
                Cow::Owned(text) => String::from_utf8_lossy(&text).into_owned().into(),
            };
            Some(Word { text, written: &line[end - word.written.len()..end], is_unclosed: word.is_unclosed })
        })
    }

    /// Takes one word off the front of `rest`, which need not be UTF-8. The blank after the word stays in `rest`.
    pub fn next_word<'a>(&self, rest: &mut &'a [u8]) -> Option<Word<'a, [u8]>> {
        while let Some(length) = self.leading_blank(rest) {
            *rest = &rest[length..];
        }
        let line = *rest;
        let quote = Some(*line.first()?).filter(|first| self.quotes.contains(first));
        let start = usize::from(quote.is_some());

        // The text is copied only if a backslash has to go. `unescaped` then holds what lies before `copied_to`.
        let mut unescaped = Vec::new();
        let mut copied_to = start;
        let mut end = start;
        while end < line.len() && !self.ends_word(&line[end..], quote) {
            let backslash = match line[end..] {
                [b'\\', next, ..] => (self.backslash)(next, quote),
                _ => Backslash::Plain,
            };
            if backslash == Backslash::Dropped {
                unescaped.extend_from_slice(&line[copied_to..end]);
                copied_to = end + 1;
            }
            end += if backslash == Backslash::Plain { 1 } else { 2 };
        }
        let text = if copied_to == start {
            Cow::Borrowed(&line[start..end])
        } else {
            unescaped.extend_from_slice(&line[copied_to..end]);
            Cow::Owned(unescaped)
        };

        let has_closing_quote = quote.is_some() && end < line.len();
        let (written, after) = line.split_at(end + usize::from(has_closing_quote));
        *rest = after;
        Some(Word { text, written, is_unclosed: quote.is_some() && !has_closing_quote })
    }

    fn ends_word(&self, rest: &[u8], quote: Option<u8>) -> bool {
        match quote {
            Some(quote) => rest[0] == quote,
            None => self.leading_blank(rest).is_some(),
        }
    }

    /// The length of the blank that `text` starts with.
    fn leading_blank(&self, text: &[u8]) -> Option<usize> {
        let first = match *text.first()? {
            ascii @ ..0x80 => char::from(ascii),
            _ => text[..text.len().min(4)].utf8_chunks().next()?.valid().chars().next()?,
        };
        (self.is_blank)(first).then_some(first.len_utf8())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SPLITTER: Splitter = Splitter {
        quotes: b"\"'",
        is_blank: char::is_whitespace,
        backslash: |next, quote| match next {
            _ if Some(next) == quote => Backslash::Dropped,
            b' ' => Backslash::Kept,
            _ => Backslash::Plain,
        },
    };

    #[test]
    fn quotes_and_backslashes_hold_a_word_together() {
        let words: Vec<_> = SPLITTER.split(" a\\ b\u{a0}'c \\' \\d'é \"\" \"open ").collect();
        let texts: Vec<_> = words.iter().map(|word| &word.text).collect();
        assert_eq!(texts, ["a\\ b", "c ' \\d", "é", "", "open "]);
        assert_eq!(words[1].written, "'c \\' \\d'");
        assert_eq!(words.iter().position(|word| word.is_unclosed), Some(4));
    }
}
