//! From a file's text to a tree of directives, and from a directive's arguments to words.

use std::borrow::Cow;
use std::sync::Arc;

use crate::engine::{Loader, Source, Span};

const MAX_NESTING: usize = 64;

pub struct Directive {
    /// As written. A section's name keeps its `<`.
    pub name: String,
    pub arguments: Vec<u8>,
    /// The directive's line, or a section's opening line.
    pub span: Span,
    pub children: Vec<Directive>,
    /// A section that the end of its file left open.
    pub unclosed: bool,
}

impl Directive {
    pub fn is(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }

    pub fn words(&self) -> Vec<Vec<u8>> {
        let mut rest = &self.arguments[..];
        std::iter::from_fn(|| next_word(&mut rest)).collect()
    }

    /// The words as mod_rewrite splits them: backslashes stay, and one before a blank keeps the word going.
    pub fn rewrite_words(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.arguments[..];
        std::iter::from_fn(move || {
            rest = rest.trim_ascii_start();
            let quote = rest.first().copied().filter(|first| b"\"'".contains(first));
            let text = rest.get(usize::from(quote.is_some())..).filter(|_| !rest.is_empty())?;
            let ends = |at: usize| match quote {
                Some(quote) => text[at] == quote,
                None => text[at].is_ascii_whitespace() && text[at - 1] != b'\\',
            };
            let end = (0..text.len()).find(|&at| ends(at)).unwrap_or(text.len());
            rest = text.get(end + 1..).unwrap_or_default();
            Some(&text[..end])
        })
    }
}

/// Takes one word, perhaps quoted, off the front of `rest`.
pub fn next_word(rest: &mut &[u8]) -> Option<Vec<u8>> {
    *rest = rest.trim_ascii_start();
    let quote = Some(*rest.first()?).filter(|first| b"\"'".contains(first));
    let (mut word, mut at) = (Vec::new(), usize::from(quote.is_some()));
    while let Some(&byte) = rest.get(at) {
        at += 1;
        match rest.get(at) {
            Some(&next) if byte == b'\\' && (next == b'\\' || Some(next) == quote) => {
                word.push(next);
                at += 1;
            }
            _ if quote.map_or(byte.is_ascii_whitespace(), |quote| byte == quote) => break,
            _ => word.push(byte),
        }
    }
    *rest = &rest[at..];
    Some(word)
}

pub fn shown(word: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(word)
}

/// A word in lower case, for comparing with keywords.
pub fn keyword(word: &[u8]) -> String {
    shown(word).to_ascii_lowercase()
}

/// The lines that are neither blank nor comments, with continuations joined.
fn logical_lines(source: &Source) -> impl Iterator<Item = (Cow<'_, str>, Span)> {
    let mut lines = source.text().lines();
    let joined = std::iter::from_fn(move || {
        let first = lines.next()?.trim_ascii_start();
        let (mut text, mut last) = (Cow::Borrowed(first), first);
        while last.ends_with('\\') {
            let Some(next) = lines.next() else { break };
            text.to_mut().pop();
            text.to_mut().push_str(next);
            last = next;
        }
        Some((text, source.span_of(first.trim_ascii_end()).to(source.span_of(last.trim_ascii_end()))))
    });
    joined.filter(|(text, _)| !matches!(text.trim_ascii().bytes().next(), None | Some(b'#')))
}

pub fn parse(source: &Arc<Source>, loader: &mut Loader) -> Vec<Directive> {
    let (mut open, mut finished): (Vec<Directive>, _) = (Vec::new(), Vec::new());
    let mut add = |open: &mut Vec<Directive>, directive| {
        open.last_mut().map_or(&mut finished, |parent| &mut parent.children).push(directive)
    };
    for (line, span) in logical_lines(source) {
        let line = line.trim_ascii();
        let is_section = line.starts_with('<');
        let name_end = line.find(|char: char| char.is_ascii_whitespace() || (is_section && char == '>'));
        let (name, mut arguments) = line.split_at(name_end.unwrap_or(line.len()));
        if let Some(closed) = name.strip_prefix("</") {
            let Some(section) = open.pop() else {
                loader.error(span, format!("`{name}>` closes a section that is not open"));
                continue;
            };
            if !section.name[1..].eq_ignore_ascii_case(closed) {
                loader.error(span, format!("expected `</{}>`, found `{name}>`", &section.name[1..]));
            }
            add(&mut open, section);
            continue;
        }
        if is_section {
            match arguments.rsplit_once('>') {
                Some((inside, _)) => arguments = inside,
                None => _ = loader.error(span, format!("`{name}` lacks its closing `>`")),
            }
        }
        let arguments = source.original_bytes(arguments.trim_ascii()).into_owned();
        let directive = Directive { name: name.to_owned(), arguments, span, children: Vec::new(), unclosed: false };
        if !is_section {
            add(&mut open, directive);
        } else if open.len() < MAX_NESTING {
            open.push(directive);
        } else {
            loader.error(span, format!("sections nest more than {MAX_NESTING} deep"));
            return Vec::new();
        }
    }
    while let Some(section) = open.pop() {
        add(&mut open, Directive { unclosed: true, ..section });
    }
    finished
}
