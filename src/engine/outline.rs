//! What each rule asks of a request, in terms that no dialect owns. Loading leaves these for the linter, if asked.
//!
//! They are hints from which requests are made up. What a request really leads to is the engine's to say.

use std::fmt::Debug;

use super::index::Index;
use super::pattern::quote;
use super::sieve::meaning_of;
use super::{Condition, Part, Pattern, PatternOptions, Relation, Span, Syntax, Test, Variable};

/// Up to this many tests that are always tried cost less than the rest of an exchange.
pub const MAX_ALWAYS_TRIED: usize = 50;

/// A part of a request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Facet {
    /// From its first `/`, and with no query.
    Path,
    /// The path below the list's folder, with no `/` at the start.
    PathInFolder,
    /// The path, or what is left of it after some prefix.
    PathTail,
    /// The path and query.
    Target,
    RequestLine,
    Query,
    Host,
    Method,
    Header(Box<str>),
    /// Whatever tells HTTP from HTTPS.
    Scheme,
    Other,
}

impl Facet {
    pub fn header(name: &[u8]) -> Self {
        if name.eq_ignore_ascii_case(b"Host") { Self::Host } else { Self::Header(String::from_utf8_lossy(name).into()) }
    }
}

/// A rule's pattern, or one of its conditions.
#[derive(Clone, Debug)]
pub struct Criterion {
    pub span: Span,
    pub facet: Facet,
    /// `None` for a test that no pattern stands for.
    pub pattern: Option<Pattern>,
    pub negated: bool,
    /// It follows an "or", so the rule can do without it.
    pub is_alternative: bool,
}

impl Criterion {
    pub fn new(span: Span, facet: Facet, pattern: Option<Pattern>) -> Self {
        Self { span, facet, pattern, negated: false, is_alternative: false }
    }

    /// For literal `text`, with pattern syntax before and after it.
    pub fn of_text(span: Span, facet: Facet, [before, after]: [&str; 2], text: &[u8]) -> Self {
        let mut source = Vec::from(before);
        quote(text, &mut source);
        source.extend_from_slice(after.as_bytes());
        Self::new(span, facet, Pattern::new(&source, PatternOptions::new(Syntax::Pcre).dot_all()).ok())
    }

    pub(super) fn of_condition<V: Variable>(condition: &Condition<V>) -> Self {
        let facet = if let [Part::Variable(only)] = condition.input.parts() { only.facet() } else { Facet::Other };
        let criterion = match &condition.test {
            Test::Matches(pattern) => Self::new(condition.span, facet, Some(pattern.clone())),
            Test::Compare(Relation::Equal, _, operand) if let Some(text) = operand.as_constant() => {
                Self::of_text(condition.span, facet, ["^", "$"], text)
            }
            _ => Self::new(condition.span, Facet::Other, None),
        };
        Self { negated: condition.negated, ..criterion }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Outline {
    pub span: Span,
    /// `None` matches everything.
    pub matcher: Option<Criterion>,
    pub conditions: Vec<Criterion>,
    /// Stands for all that it needs beside its matcher, if there is anything. Equal guards hold for the same requests.
    pub guard: Option<u64>,
    /// Once it has applied, the list is not read further.
    pub is_final: bool,
    /// A chain or a skip can pass over it.
    pub may_be_passed: bool,
    /// The index cannot skip it.
    pub is_always_tried: bool,
}

impl Outline {
    /// For an entry of a list in which the first that fits is taken.
    pub fn choice(span: Span, matcher: Option<Criterion>) -> Self {
        Self { span, matcher, is_final: true, ..Self::default() }
    }

    /// `meaning` must print the same only for conditions that mean the same.
    pub fn guarded(self, conditions: Vec<Criterion>, meaning: impl Debug) -> Self {
        Self { guard: (!conditions.is_empty()).then(|| meaning_of(meaning)), conditions, ..self }
    }

    pub fn criteria(&self) -> impl Iterator<Item = &Criterion> + Clone {
        self.matcher.iter().chain(&self.conditions)
    }
}

#[derive(Debug)]
pub struct ListOutline {
    pub rules: Vec<Outline>,
    /// A URL's path or a folder on disk. Some tail of it is the path below which the list applies.
    pub folder: String,
}

/// The rules written near `span` are for this host and below this path. Either may be empty.
#[derive(Clone, Debug)]
pub struct Mount {
    pub span: Span,
    pub host: String,
    pub path: String,
}

/// Tests that are tried one by one, since the index has no way to skip them.
#[derive(Clone, Copy, Debug)]
pub struct LinearRun {
    pub span: Span,
    pub count: usize,
    /// What they are, in the plural.
    pub what: &'static str,
}

#[derive(Debug, Default)]
pub struct Outlines {
    pub lists: Vec<ListOutline>,
    pub mounts: Vec<Mount>,
    pub linear_runs: Vec<LinearRun>,
}

impl Outlines {
    pub fn add(&mut self, rules: impl Iterator<Item = Outline>, index: Option<&Index>) {
        let mut rules: Vec<_> = rules.collect();
        for place in index.into_iter().flat_map(Index::always_tried) {
            rules[place as usize].is_always_tried = true;
        }
        if let Some(group) = index.map(Index::largest_group).filter(|group| group.len() > MAX_ALWAYS_TRIED) {
            let span = rules[group[0] as usize].span;
            self.linear_runs.push(LinearRun { span, count: group.len(), what: "rules that share their literal text" });
        }
        self.lists.push(ListOutline { rules, folder: String::new() });
    }

    /// Says that the patterns of the list just added see only a part of the path.
    pub fn place_last_in(&mut self, folder: &[u8], seen: Facet) {
        let Some(list) = self.lists.last_mut() else { return };
        list.folder = String::from_utf8_lossy(folder).into();
        let matchers = list.rules.iter_mut().filter_map(|rule| rule.matcher.as_mut());
        matchers
            .filter(|criterion| criterion.facet == Facet::Path)
            .for_each(|criterion| criterion.facet = seen.clone());
    }
}
