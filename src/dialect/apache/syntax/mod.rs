//! From a file's text to a tree of directives, and from a directive's arguments to words.

pub mod catalog;
mod include;
pub mod preprocess;
mod presence;
pub mod problem;

use std::borrow::Cow;
use std::sync::Arc;

use crate::dialect::common::words::{Backslash, Splitter};
use crate::engine::{Loader, PatternOptions, Source, Span, Syntax};

pub const PATTERNS: PatternOptions = PatternOptions::new(Syntax::Pcre).dot_all();

const MAX_NESTING: usize = 64;

const WORDS: Splitter = Splitter {
    quotes: b"\"'",
    is_blank: |char| char.is_ascii_whitespace(),
    backslash: |next, quote| if next == b'\\' || Some(next) == quote { Backslash::Dropped } else { Backslash::Plain },
};

/// mod_rewrite keeps every backslash, and one before a blank keeps the word going.
const REWRITE_WORDS: Splitter = Splitter {
    backslash: |next, quote| {
        if quote.is_none() && next.is_ascii_whitespace() { Backslash::Kept } else { Backslash::Plain }
    },
    ..WORDS
};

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

    pub fn is_section(&self) -> bool {
        self.name.starts_with('<')
    }

    pub fn words(&self) -> Vec<Vec<u8>> {
        let mut rest = &self.arguments[..];
        std::iter::from_fn(|| next_word(&mut rest)).collect()
    }

    /// The words as mod_rewrite splits them.
    pub fn rewrite_words(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.arguments[..];
        std::iter::from_fn(move || {
            let word = REWRITE_WORDS.next_word(&mut rest)?;
            let opening_quote = usize::from(REWRITE_WORDS.quotes.contains(&word.written[0]));
            Some(&word.written[opening_quote..][..word.text.len()])
        })
    }
}

/// Takes one word, perhaps quoted, off the front of `rest`.
pub fn next_word(rest: &mut &[u8]) -> Option<Vec<u8>> {
    WORDS.next_word(rest).map(|word| word.text.into_owned())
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
        let mut text = Cow::Borrowed(first);
        let mut last = first;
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

/// The directives read so far: those at the top, and the sections that are still open.
#[derive(Default)]
struct Tree {
    top: Vec<Directive>,
    open: Vec<Directive>,
}

impl Tree {
    fn add(&mut self, directive: Directive) {
        match self.open.last_mut() {
            Some(parent) => parent.children.push(directive),
            None => self.top.push(directive),
        }
    }

    fn close(&mut self, name: &str, span: Span, loader: &mut Loader) {
        let Some(section) = self.open.pop() else {
            loader.error(span, format!("`</{name}>` closes a section that is not open"));
            return;
        };
        if !section.name[1..].eq_ignore_ascii_case(name) {
            loader.error(span, format!("expected `</{}>`, found `</{name}>`", &section.name[1..]));
        }
        self.add(section);
    }
}

fn parse(source: &Arc<Source>, loader: &mut Loader) -> Vec<Directive> {
    let mut tree = Tree::default();
    for (line, span) in logical_lines(source) {
        let line = line.trim_ascii();
        let is_section = line.starts_with('<');
        let name_end = line.find(|char: char| char.is_ascii_whitespace() || (is_section && char == '>'));
        let (name, mut arguments) = line.split_at(name_end.unwrap_or(line.len()));
        if let Some(closed) = name.strip_prefix("</") {
            tree.close(closed, span, loader);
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
            tree.add(directive);
        } else if tree.open.len() < MAX_NESTING {
            tree.open.push(directive);
        } else {
            loader.error(span, format!("sections nest more than {MAX_NESTING} deep"));
            return Vec::new();
        }
    }
    while let Some(section) = tree.open.pop() {
        tree.add(Directive { unclosed: true, ..section });
    }
    tree.top
}
