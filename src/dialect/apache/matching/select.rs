//! Ordered lists of things that go by a name or a path: sections, virtual hosts, `Redirect` and `ProxyPass` lines.
//!
//! They share the rule index, but most are plain text and so need no regex.

use crate::dialect::apache::url::merge_slashes;
use crate::dialect::common::glob::Glob;
use crate::engine::index::{Candidates, Index, KeySet, Literal};
use crate::engine::outline::{Criterion, Facet, Outline, Outlines};
use crate::engine::{Evaluator, Fault, Loader, Origin, Pattern, Span, Tracer};
use crate::http::{assign, strip_prefix_ignoring_case};

#[derive(Clone, Debug)]
pub enum Matcher {
    Whole(Vec<u8>),
    /// Whole leading segments: `/a` matches `/a` and `/a/b`, but not `/ab`.
    Segments(Vec<u8>),
    PrefixIgnoringCase(Vec<u8>),
    Glob(Glob, Vec<u8>),
    /// A folder with wildcards and a final `/`, or anything below it.
    Below(Vec<u8>),
    /// Its groups become the rule groups.
    Regex(Pattern),
}

impl Matcher {
    /// For a path that may be written with repeated slashes.
    pub fn leading_segments(path: &[u8]) -> Self {
        let mut path = path.to_vec();
        merge_slashes(&mut path);
        Self::Segments(path)
    }

    fn key_sets(&self) -> Vec<KeySet> {
        let each = |literals: Vec<Literal>| literals.into_iter().map(|literal| vec![literal]).collect();
        let requirements: Vec<Vec<Literal>> = match self {
            Self::Whole(text) => vec![vec![Literal::whole(text)]],
            Self::Segments(text) | Self::PrefixIgnoringCase(text) => {
                vec![vec![Literal { at_end: false, ..Literal::whole(text) }]]
            }
            Self::Glob(_, pattern) => each(Glob::literals(pattern)),
            Self::Below(pattern) => each(Glob::literals(&[pattern, &b"*"[..]].concat())),
            Self::Regex(pattern) => pattern.requirements().to_vec(),
        };
        requirements.into_iter().map(|any_of| any_of.into_iter().map(|literal| (0, literal)).collect()).collect()
    }

    fn criterion(&self, span: Span) -> Criterion {
        match self {
            Self::Segments(text) if text.ends_with(b"/") => Criterion::of_text(span, Facet::Path, ["^", ".*"], text),
            Self::Segments(text) => Criterion::of_text(span, Facet::Path, ["^", "(/.*)?$"], text),
            Self::Regex(pattern) => Criterion::new(span, Facet::Path, Some(pattern.clone())),
            _ => Criterion::new(span, Facet::Other, None),
        }
    }

    /// The length of the text that it starts with, if it is a prefix.
    pub fn prefix_length(&self) -> Option<usize> {
        if let Self::Segments(text) | Self::PrefixIgnoringCase(text) = self { Some(text.len()) } else { None }
    }

    /// What follows the prefix in a path that it matches. Each of its slashes stands for any number of them.
    pub fn rest_of<'p>(&self, path: &'p [u8]) -> &'p [u8] {
        let Self::Segments(prefix) = self else { return b"" };
        prefix.iter().fold(path, |rest, &byte| {
            let length = if byte == b'/' { rest.iter().take_while(|&&it| it == b'/').count() } else { 1 };
            rest.get(length..).unwrap_or_default()
        })
    }

    /// False for a regex, which needs an evaluator.
    #[inline]
    pub fn matches_text(&self, subject: &[u8]) -> bool {
        match self {
            Self::Whole(text) => subject == text,
            Self::Segments(text) => subject
                .strip_prefix(&text[..])
                .is_some_and(|rest| text.ends_with(b"/") || matches!(rest, [] | [b'/', ..])),
            Self::PrefixIgnoringCase(text) => strip_prefix_ignoring_case(subject, text).is_some(),
            Self::Glob(glob, pattern) => glob.matches(pattern, subject),
            Self::Below(pattern) => {
                let last_slash = memchr::memchr_iter(b'/', subject).zip(memchr::memchr_iter(b'/', pattern)).last();
                last_slash.is_some_and(|(at, _)| Glob::PATH.matches(pattern, &subject[..=at]))
            }
            Self::Regex(_) => false,
        }
    }

    #[inline]
    pub fn matches<T: Tracer>(&self, subject: &[u8], evaluator: &mut Evaluator<T>) -> Result<bool, Fault> {
        let Self::Regex(pattern) = self else { return Ok(self.matches_text(subject)) };
        evaluator.with_captures(|evaluator, trial| {
            trial.subject.push(subject, Origin::CLIENT);
            let found = evaluator.capture(pattern, trial)?;
            std::mem::swap(evaluator.rule_groups(), trial);
            Ok(found)
        })
    }
}

pub type Entry<A> = (Matcher, A);

/// Most are empty, and then take one word.
pub struct Selector<A>(Option<Box<(Vec<Entry<A>>, Index)>>);

impl<A> Default for Selector<A> {
    fn default() -> Self {
        Self(None)
    }
}

impl<A> Selector<A> {
    pub fn new(entries: Vec<Entry<A>>, loader: &Loader) -> Self {
        if entries.is_empty() {
            return Self(None);
        }
        let key_sets = |matcher: &Matcher| if loader.options.without_index { Vec::new() } else { matcher.key_sets() };
        let keyed: Vec<_> = (0..).zip(&entries).map(|(place, entry)| (place, key_sets(&entry.0))).collect();
        Self(Some(Box::new((entries, Index::new(&keyed)))))
    }

    /// For a list that goes by the path, and of which the first match is taken.
    pub fn outline(&self, all: &mut Outlines, span_of: impl Fn(&A) -> Span) {
        let Some((entries, index)) = self.0.as_deref() else { return };
        let each =
            |(matcher, entry): &Entry<A>| Outline::choice(span_of(entry), Some(matcher.criterion(span_of(entry))));
        all.add(entries.iter().map(each), Some(index));
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub fn entries(&self) -> &[Entry<A>] {
        self.0.as_ref().map_or(&[], |filled| &filled.0)
    }

    /// Visits the entries that match, in order, until `visit` returns true. Returns that entry.
    #[inline]
    pub fn find<'a, T: Tracer>(
        &'a self,
        subject: &[u8],
        candidates: &mut Candidates,
        evaluator: &mut Evaluator<T>,
        mut visit: impl FnMut(&'a Entry<A>, &mut Evaluator<T>) -> Result<bool, Fault>,
    ) -> Result<Option<&'a Entry<A>>, Fault> {
        let Some((entries, index)) = self.0.as_deref() else { return Ok(None) };
        index.begin(0, candidates);
        if index.subjects().next().is_some() {
            evaluator.probe(index, 0, subject, 0, candidates);
        }
        let mut from = 0;
        while let Some(place) = index.next(from, candidates) {
            let entry = &entries[place as usize];
            if entry.0.matches(subject, evaluator)? && visit(entry, evaluator)? {
                return Ok(Some(entry));
            }
            from = place + 1;
        }
        Ok(None)
    }

    /// As `first`, for a path that may have repeated slashes. Only a regex sees those.
    #[inline]
    pub fn first_for_path<T: Tracer>(
        &self,
        path: &[u8],
        merged: &mut Vec<u8>,
        candidates: &mut Candidates,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Option<&Entry<A>>, Fault> {
        let found = self.first(path, candidates, evaluator)?;
        if found.is_some() || self.is_empty() || !path.windows(2).any(|pair| pair == b"//") {
            return Ok(found);
        }
        assign(merged, path);
        merge_slashes(merged);
        self.find(merged, candidates, evaluator, |(matcher, _), _| Ok(matches!(matcher, Matcher::Segments(_))))
    }

    #[inline]
    pub fn first<T: Tracer>(
        &self,
        subject: &[u8],
        candidates: &mut Candidates,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Option<&Entry<A>>, Fault> {
        self.find(subject, candidates, evaluator, |_, _| Ok(true))
    }
}
