//! The structure of an action file: which lines an `if`, `begin` or `else` governs.

use std::iter::Peekable;

use super::words;
use crate::dialect::common::words::Word;
use crate::engine::{Loader, Source, Span};

const MAX_DEPTH: usize = 100;

pub struct Line<'a> {
    pub span: Span,
    /// Never empty.
    pub words: Vec<Word<'a>>,
}

/// A statement whose words are not yet understood.
pub struct Outline<'a> {
    pub conditions: Vec<Line<'a>>,
    pub body: Body<'a>,
    pub otherwise: Option<Body<'a>>,
}

pub enum Body<'a> {
    Action(Line<'a>),
    /// With the span of its `begin`.
    Block(Span, Vec<Outline<'a>>),
    /// An `if` straight after an `else`.
    Statement(Box<Outline<'a>>),
}

pub fn read<'a>(source: &'a Source, loader: &mut Loader) -> Vec<Outline<'a>> {
    let mut lines = Vec::new();
    for text in source.text().lines() {
        match words::split(text) {
            Ok(words) if words.is_empty() => {}
            Ok(words) => {
                loader.require_known_encoding(source, text.trim());
                lines.push(Line { span: source.span_of(text.trim()), words });
            }
            Err(word) => _ = loader.error(source.span_of(word), "this quote is never closed"),
        }
    }
    let mut outliner = Outliner { lines: lines.into_iter().peekable(), loader, depth: 0, gave_up: false };
    let mut statements = outliner.statements();
    while let Some(stray) = outliner.lines.next() {
        let (keyword, opener) = if stray.words[0].is("end") { ("end", "begin") } else { ("else", "if") };
        outliner.error(stray.span, format!("this `{keyword}` belongs to no `{opener}`"), BLOCK_HELP);
        statements.extend(outliner.statements());
    }
    statements
}

const BLOCK_HELP: &str = "an `if` governs one action, or the lines between `begin` and `end`";

struct Outliner<'a, 'l, 'o> {
    lines: Peekable<std::vec::IntoIter<Line<'a>>>,
    loader: &'l mut Loader<'o>,
    depth: usize,
    /// The nesting limit was reached, and the rest of the file is not read.
    gave_up: bool,
}

impl<'a> Outliner<'a, '_, '_> {
    fn error(&mut self, span: Span, message: String, help: &str) {
        if !self.gave_up {
            self.loader.error(span, message).help(help);
        }
    }

    fn keyword(&mut self, keyword: &str) -> Option<Span> {
        let line = self.lines.next_if(|line| line.words[0].is(keyword))?;
        if let Some(surplus) = line.words.get(1) {
            let message = format!("`{}` cannot follow `{keyword}`", surplus.written);
            self.error(line.span, message, "`begin`, `else` and `end` each stand on a line of their own");
        }
        Some(line.span)
    }

    fn at_boundary(&mut self) -> bool {
        self.lines.peek().is_none_or(|line| line.words[0].is("else") || line.words[0].is("end"))
    }

    /// Up to the next `else` or `end` that is not their own.
    fn statements(&mut self) -> Vec<Outline<'a>> {
        let mut statements = Vec::new();
        while !self.at_boundary() {
            statements.extend(self.statement());
        }
        statements
    }

    fn statement(&mut self) -> Option<Outline<'a>> {
        if self.depth == MAX_DEPTH {
            let span = self.lines.peek()?.span;
            self.error(span, format!("statements nest more than {MAX_DEPTH} deep"), "use `[break]` instead of `else`");
            self.lines.by_ref().for_each(drop);
            self.gave_up = true;
            return None;
        }
        let conditions: Vec<_> = std::iter::from_fn(|| self.lines.next_if(|line| line.words[0].is("if"))).collect();
        if self.at_boundary() {
            self.error(conditions.last()?.span, "this `if` has nothing to govern".into(), BLOCK_HELP);
            return None;
        }
        self.depth += 1;
        let branches = self.branches(!conditions.is_empty());
        self.depth -= 1;
        branches.map(|(body, otherwise)| Outline { conditions, body, otherwise })
    }

    fn branches(&mut self, has_conditions: bool) -> Option<(Body<'a>, Option<Body<'a>>)> {
        let (body, mut otherwise) = match self.keyword("begin") {
            Some(begin) => self.block(begin, has_conditions),
            None => (Body::Action(self.lines.next()?), None),
        };
        if has_conditions
            && otherwise.is_none()
            && let Some(span) = self.keyword("else")
        {
            if self.at_boundary() {
                self.error(span, "this `else` has nothing to govern".into(), BLOCK_HELP);
                return Some((body, None));
            }
            let statement = self.statement()?;
            otherwise =
                Some(if statement.conditions.is_empty() { statement.body } else { Body::Statement(statement.into()) });
        }
        Some((body, otherwise))
    }

    fn block(&mut self, begin: Span, has_conditions: bool) -> (Body<'a>, Option<Body<'a>>) {
        let body = Body::Block(begin, self.statements());
        let mut otherwise = None;
        while let Some(span) = self.keyword("else") {
            if !has_conditions || otherwise.is_some() {
                self.error(span, "this `else` belongs to no `if`".into(), BLOCK_HELP);
            }
            otherwise = Some(Body::Block(span, self.statements()));
        }
        if self.keyword("end").is_none() {
            self.error(begin, "this `begin` has no `end`".into(), BLOCK_HELP);
        }
        (body, otherwise)
    }
}
