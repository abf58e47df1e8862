//! Endpoint paths that are only text and `{parameter}` segments, as most are.
//!
//! These are matched without a regex, whose search state would be cold for an endpoint among thousands.

use crate::engine::Inline;
use crate::http::escape::ByteSet;

/// The text between the parameters. Each piece starts with `/`, but for an empty last one.
pub struct PlainPath {
    pieces: Box<[Inline]>,
    at_start: bool,
    at_end: bool,
}

impl PlainPath {
    /// `source` is a case-sensitive pattern, with `parameter` for each `{...}`.
    pub fn new(source: &[u8], parameter: &str) -> Option<Self> {
        const LITERAL: ByteSet = ByteSet::ALPHANUMERIC.with(b"/-_~:@,;=");
        let source = std::str::from_utf8(source).ok()?;
        let at_start = source.starts_with('^');
        let at_end = source.ends_with('$');
        let inner = &source[usize::from(at_start)..source.len() - usize::from(at_end)];
        let pieces: Box<[Inline]> = inner.split(parameter).map(|piece| piece.as_bytes().into()).collect();
        let is_plain = |(place, piece): (usize, &[u8])| {
            LITERAL.contains_all(piece)
                && (piece.starts_with(b"/") || (piece.is_empty() && place > 0 && place + 1 == pieces.len()))
        };
        pieces.iter().map(|piece| &**piece).enumerate().all(is_plain).then_some(Self { pieces, at_start, at_end })
    }

    pub fn is_match(&self, path: &[u8]) -> bool {
        if self.at_start {
            return self.starts(path);
        }
        (0..path.len()).any(|at| path[at] == b'/' && self.starts(&path[at..]))
    }

    fn starts(&self, path: &[u8]) -> bool {
        let mut rest = path.strip_prefix(&*self.pieces[0]);
        for piece in &self.pieces[1..] {
            rest = rest.and_then(|rest| {
                let parameter = memchr::memchr(b'/', rest).unwrap_or(rest.len());
                if parameter == 0 { None } else { rest[parameter..].strip_prefix(&**piece) }
            });
        }
        rest.is_some_and(|rest| !self.at_end || rest.is_empty())
    }
}
