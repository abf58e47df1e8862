//! Text that remembers where each part of it came from.
//!
//! Dialects escape inserted text differently from written text, and a host that a client supplied
//! must not be connected to. One expander serves them all by recording origins and leaving the rest
//! to whoever reads the result.

use std::ops::{BitOr, Range};

use super::pattern::Groups;

/// A set of facts about a piece of text.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Origin(u8);

impl Origin {
    /// Stands in the template being expanded.
    pub const WRITTEN: Self = Self(0);
    /// Came from a capture, a variable or a map. Alone, it marks text that the operator controls.
    pub const INSERTED: Self = Self(1);
    /// Inserted, and chosen by the client.
    pub const CLIENT: Self = Self(1 | 2);
    /// Inserted by a reference to a group.
    pub const CAPTURE: Self = Self(1 | 4);
    /// Inserted, and percent-encoded already.
    pub const ENCODED: Self = Self(1 | 8);

    pub fn is(self, facts: Self) -> bool {
        self.0 & facts.0 == facts.0
    }

    pub fn without(self, fact: Self) -> Self {
        Self(self.0 & !(fact.0 & !Self::INSERTED.0))
    }
}

impl BitOr for Origin {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

#[derive(Debug, Default)]
pub struct Text {
    bytes: Vec<u8>,
    /// Where each piece starts. It runs to the start of the next.
    pieces: Vec<(u32, Origin)>,
}

impl Text {
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    #[inline]
    pub fn clear(&mut self) -> &mut Self {
        self.bytes.clear();
        self.pieces.clear();
        self
    }

    /// Starts a piece. Whatever is appended to the returned buffer belongs to it.
    #[inline]
    pub fn piece(&mut self, origin: Origin) -> &mut Vec<u8> {
        self.start_piece(self.bytes.len(), origin);
        &mut self.bytes
    }

    #[inline]
    fn start_piece(&mut self, start: usize, origin: Origin) {
        if self.pieces.last().is_none_or(|&(_, last)| last != origin) {
            self.pieces.push((start as u32, origin));
        }
    }

    #[inline]
    pub fn push(&mut self, bytes: &[u8], origin: Origin) {
        self.piece(origin).extend_from_slice(bytes);
    }

    /// Appends a range of another text, adding `facts` to the origin of each piece.
    pub fn push_range(&mut self, other: &Self, range: Range<usize>, facts: Origin) {
        let Some(copied @ [_, ..]) = other.bytes.get(range.start..range.end.min(other.len())) else { return };
        let base = self.len();
        // The piece that is open at the byte `from` of `other`.
        let mut from = range.start;
        let mut origin = Origin::WRITTEN;
        for &(start, next_origin) in &other.pieces {
            let start = start as usize;
            if start >= range.start + copied.len() {
                break;
            }
            if start > from {
                self.start_piece(base + from - range.start, origin | facts);
                from = start;
            }
            origin = next_origin;
        }
        self.start_piece(base + from - range.start, origin | facts);
        self.bytes.extend_from_slice(copied);
    }

    pub fn truncate(&mut self, length: usize) {
        self.bytes.truncate(length);
        self.pieces.truncate(self.pieces.partition_point(|&(start, _)| (start as usize) < length));
    }

    /// The non-empty pieces, cut to a range.
    #[inline]
    pub fn pieces_in(&self, range: Range<usize>) -> impl Iterator<Item = (&[u8], Origin)> {
        self.pieces.iter().enumerate().filter_map(move |(place, &(start, origin))| {
            let end = self.pieces.get(place + 1).map_or(self.bytes.len(), |&(next, _)| next as usize);
            let (start, end) = (range.start.max(start as usize), range.end.min(end));
            (start < end).then(|| (&self.bytes[start..end], origin))
        })
    }

    pub fn pieces(&self) -> impl Iterator<Item = (&[u8], Origin)> {
        self.pieces_in(0..self.len())
    }

    /// Every fact that holds of some byte in a range.
    pub fn origin_of(&self, range: Range<usize>) -> Origin {
        self.pieces_in(range).fold(Origin::WRITTEN, |all, (_, origin)| all | origin)
    }
}

/// A subject, and where a pattern's groups lie in it.
#[derive(Debug, Default)]
pub struct Captures {
    pub subject: Text,
    pub groups: Groups,
}

impl Captures {
    /// A group's text: empty if it took no part, `None` if there is no such group.
    pub fn get(&self, group: usize) -> Option<&[u8]> {
        (group < self.groups.count()).then(|| &self.subject.bytes()[self.groups.get(group).unwrap_or_default()])
    }

    /// Numbers the groups of `later`, but not its whole match, after these.
    pub fn accumulate(&mut self, later: &Self) {
        let offset = self.subject.len();
        self.subject.push_range(&later.subject, 0..later.subject.len(), Origin::WRITTEN);
        for group in 1..later.groups.count() {
            self.groups.push(later.groups.get(group).map(|range| range.start + offset..range.end + offset));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_is_copied_as_its_pieces_would_be() {
        let mut random = fastrand::Rng::with_seed(1);
        let origins = [Origin::WRITTEN, Origin::CLIENT, Origin::ENCODED];
        for _ in 0..2000 {
            let [mut text, mut by_range, mut by_pieces] = [(); 3].map(|()| Text::default());
            for _ in 0..random.usize(..5) {
                text.push(&b"abc"[random.usize(..4)..], origins[random.usize(..3)]);
            }
            let range = random.usize(..8)..random.usize(..12);
            by_range.push(b"x", Origin::CLIENT);
            by_range.push_range(&text, range.clone(), Origin::INSERTED);
            by_pieces.push(b"x", Origin::CLIENT);
            text.pieces_in(range).for_each(|(bytes, origin)| by_pieces.push(bytes, origin | Origin::INSERTED));
            assert_eq!((by_range.bytes, by_range.pieces), (by_pieces.bytes, by_pieces.pieces));
        }
    }

    #[test]
    fn origins_survive_copying_and_cutting() {
        let mut text = Text::default();
        let mut copy = Text::default();
        text.push(b"http://", Origin::WRITTEN);
        text.push(b"", Origin::ENCODED);
        text.push(b"evil", Origin::CLIENT);
        text.push(b".example/", Origin::WRITTEN);
        copy.push_range(&text, 5..13, Origin::CAPTURE);
        copy.truncate(4);
        let expected = [(&b"//"[..], Origin::CAPTURE), (b"ev", Origin::CAPTURE | Origin::CLIENT)];
        assert_eq!(copy.pieces().collect::<Vec<_>>(), expected);
        assert!(text.origin_of(7..20).is(Origin::CLIENT) && !text.origin_of(0..7).is(Origin::INSERTED));
    }
}
