//! The rows whose source is a pattern, or text that may stand anywhere in the path. They are tried in the file's order.
//!
//! Patterns are written for the decoded URL, but decoding loses the difference between `&` and `%26`. So a match is found
//! in the decoded text, and what goes into the `Location` is the same stretch of the URL as the client wrote it.

use std::ops::Range;

use super::Url;
use super::key::trim_slashes;
use super::location::{self, IN_QUERY};
use crate::engine::index::{KeySet, Literal};
use crate::engine::pattern::Groups;
use crate::engine::{Choices, Evaluator, Fault, Gap, Pattern, Tracer, key_sets_of};
use crate::http::MAX_HEAD;
use crate::http::escape::leading_escape;

#[derive(Default)]
pub struct Patterns {
    pub rows: Choices<PatternRow>,
    /// `None` if there are no rows.
    pub style: Option<Style>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Style {
    /// The subject is the path and query, and the target replaces each match.
    Substitution,
    /// The subject is the path without its outer slashes, and the target replaces it all.
    WholePath,
}

pub struct PatternRow {
    pub test: Test,
    pub style: Style,
    /// Empty for a row that answers with an error.
    pub target: Box<[Piece]>,
    /// The length of the scheme and host that the target starts with, or 0.
    pub origin_length: usize,
    pub status: u16,
    pub gap: Gap,
}

pub enum Test {
    Regex(Pattern),
    /// Unlike a literal of the index, it keeps its letter case.
    Text(Literal),
}

pub enum Piece {
    Text(Box<[u8]>),
    Group(usize),
}

/// What patterns are tried on.
#[derive(Default)]
pub struct State {
    written: Vec<u8>,
    /// Where the path ends in `written`.
    path_end: usize,
    decoded: Vec<u8>,
    /// Where each byte of `decoded` starts in `written`, and then the end.
    offsets: Vec<usize>,
    groups: Groups,
}

impl State {
    fn set(&mut self, url: Url, style: Style) {
        self.written.clear();
        self.written.extend_from_slice(if style == Style::WholePath { trim_slashes(url.path) } else { url.path });
        self.path_end = self.written.len();
        if style == Style::Substitution && !url.query.is_empty() {
            self.written.push(b'?');
            self.written.extend_from_slice(url.query);
        }
        self.decoded.clear();
        self.offsets.clear();
        let mut at = 0;
        while let Some(&byte) = self.written.get(at) {
            let escaped = leading_escape(&self.written[at..]);
            self.decoded.push(escaped.unwrap_or(byte));
            self.offsets.push(at);
            at += if escaped.is_some() { 3 } else { 1 };
        }
        self.offsets.push(at);
    }

    /// Appends a stretch of the decoded text, as the client wrote it.
    fn push(&self, decoded: Range<usize>, out: &mut Vec<u8>) {
        let start = self.offsets[decoded.start];
        let end = self.offsets[decoded.end].max(start);
        let query_start = self.path_end.clamp(start, end);
        location::push_path(&self.written[start..query_start], out);
        IN_QUERY.escape(&self.written[query_start..end], out);
    }
}

impl Test {
    pub fn key_sets(&self) -> Vec<KeySet> {
        match self {
            Self::Regex(pattern) => key_sets_of(pattern, &[0]),
            Self::Text(text) if text.excludes_anything() => {
                vec![vec![(0, Literal { bytes: text.bytes.to_ascii_lowercase(), ..*text })]]
            }
            Self::Text(_) => Vec::new(),
        }
    }
}

impl Patterns {
    /// Leaves the row's first match in `state`.
    #[inline]
    pub fn find<T: Tracer>(
        &self,
        url: Url,
        state: &mut State,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Option<&PatternRow>, Fault> {
        let Some(style) = self.style else { return Ok(None) };
        state.set(url, style);
        self.rows.first(
            state,
            evaluator,
            |state, _, _, out| {
                out.extend_from_slice(&state.decoded);
                Ok(())
            },
            |State { decoded, groups, .. }, row, evaluator| match &row.entry.test {
                Test::Regex(pattern) => evaluator.find_at(pattern, decoded, 0, groups),
                Test::Text(Literal { bytes, at_start: true, .. }) => Ok(decoded.starts_with(bytes)),
                Test::Text(Literal { bytes, at_end: true, .. }) => Ok(decoded.ends_with(bytes)),
                Test::Text(Literal { bytes, .. }) => Ok(memchr::memmem::find(decoded, bytes).is_some()),
            },
        )
    }
}

impl PatternRow {
    /// Replaces `out` with where the row sends the request that it has just matched.
    pub fn location<T: Tracer>(
        &self,
        url: Url,
        state: &mut State,
        out: &mut Vec<u8>,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        out.clear();
        if self.target.is_empty() {
            return Ok(());
        }
        let mut origin_length = self.origin_length;
        if let (Style::Substitution, Test::Regex(pattern)) = (self.style, &self.test) {
            if state.groups.get(0).is_some_and(|found| found.start > 0) {
                origin_length = 0;
            }
            self.replace_each(pattern, state, out, evaluator)?;
        } else {
            self.push_target(state, out);
            location::keep_query(url.query, out);
        }

        // Whatever came from the request must not become a host, or a part of the one that is written.
        if origin_length == 0 {
            location::start_with_one_slash(out);
        } else if out.get(origin_length).is_some_and(|next| !b"/?#".contains(next)) {
            out.insert(origin_length, b'/');
        }
        Ok(())
    }

    fn replace_each<T: Tracer>(
        &self,
        pattern: &Pattern,
        state: &mut State,
        out: &mut Vec<u8>,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        let end = state.decoded.len();
        let mut copied = 0;
        while let Some(found) = state.groups.get(0) {
            state.push(copied..found.start, out);
            self.push_target(state, out);
            if out.len() > MAX_HEAD {
                return Err(Fault::new(500, "the redirect's URL is over 64 KiB"));
            }
            copied = found.end;
            // PHP would find `(.*)` once more in the nothing that it leaves, and write the target twice.
            if found.end == end {
                break;
            }
            evaluator.check_budget()?;
            let from = found.end + usize::from(found.is_empty());
            evaluator.find_at(pattern, &state.decoded, from, &mut state.groups)?;
        }
        state.push(copied..end, out);
        Ok(())
    }

    fn push_target(&self, state: &State, out: &mut Vec<u8>) {
        for piece in &self.target {
            match piece {
                Piece::Text(text) => out.extend_from_slice(text),
                Piece::Group(number) => state.push(state.groups.get(*number).unwrap_or_default(), out),
            }
        }
    }
}

/// Divides a target at `$1` and `${1}`, and encodes the text between them.
pub fn pieces(mut target: &str, has_groups: bool) -> Box<[Piece]> {
    let mut pieces = Vec::new();
    while !target.is_empty() {
        let reference = target.match_indices('$').find_map(|(at, _)| Some((at, group_at(&target[at..])?)));
        let (text, group, rest) = match reference {
            Some((at, (number, rest))) if has_groups => (&target[..at], Some(number), rest),
            _ => (target, None, ""),
        };
        let mut encoded = Vec::new();
        location::push_encoded(text.as_bytes(), &mut encoded);
        pieces.push(Piece::Text(encoded.into()));
        pieces.extend(group.map(Piece::Group));
        target = rest;
    }
    pieces.into()
}

/// The number of the group that `text` starts by naming, and what follows. As in PHP, it has one or two digits.
pub fn group_at(text: &str) -> Option<(usize, &str)> {
    let (digits, rest) = match text.strip_prefix("${") {
        Some(inner) => inner.split_once('}')?,
        None => {
            let after = text.strip_prefix('$')?;
            after.split_at(after.bytes().take(2).take_while(u8::is_ascii_digit).count())
        }
    };
    Some((digits.parse().ok()?, rest))
}
