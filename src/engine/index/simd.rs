//! The two comparisons of a trie search, sixteen bytes at a time or one at a time.
//!
//! What the vectors save is less the comparing than the branches: a loop over a few bytes ends at a point that the
//! processor cannot predict.

use std::ops::Range;

const BLOCK: usize = 16;
const CACHE_LINE: usize = 64;
const PREFETCHED_LINES: usize = 3;
/// How many bytes must stand before and after the nodes.
pub const PADDING: usize = BLOCK;

pub trait ByteSearch {
    /// The place of `byte` among the first `count` bytes of `edges`, which are all different.
    fn find(edges: &[u8], count: usize, byte: u8) -> Option<usize>;

    /// Whether `text` goes on from `at` with the bytes that `nodes` has at `label`.
    fn has_label(text: &[u8], at: usize, nodes: &[u8], label: Range<usize>) -> bool;

    /// Called in a large trie, before a search goes on with the node that `subtree` starts with.
    fn expect(_subtree: &[u8]) {}
}

/// The twin that keeps `Vector` honest, in tests and benchmarks.
pub struct Portable;

impl ByteSearch for Portable {
    #[inline]
    fn find(edges: &[u8], count: usize, byte: u8) -> Option<usize> {
        edges[..count].iter().position(|&edge| edge == byte)
    }

    /// Labels are short, and most differ in their first byte: a call to memcmp would cost more.
    #[inline]
    fn has_label(text: &[u8], at: usize, nodes: &[u8], label: Range<usize>) -> bool {
        at + label.len() <= text.len() && nodes[label].iter().zip(&text[at..]).all(|(a, b)| a == b)
    }
}

/// SSE2 on x86-64, where every processor has it. Elsewhere the compiler chooses the instructions.
pub struct Vector;

impl ByteSearch for Vector {
    /// A processor that guesses at branches fetches the next nodes by accident. Without branches it must be told to.
    #[inline]
    fn expect(subtree: &[u8]) {
        for line in 1..=PREFETCHED_LINES {
            prefetch(subtree.as_ptr().wrapping_add(line * CACHE_LINE));
        }
    }

    #[inline]
    fn find(edges: &[u8], count: usize, byte: u8) -> Option<usize> {
        let mut start = 0;
        while start < count {
            let equal = equal_bytes(edges[start..].first_chunk()?, &[byte; BLOCK]);
            if equal != 0 {
                return Some(start + equal.trailing_zeros() as usize).filter(|&place| place < count);
            }
            start += BLOCK;
        }
        None
    }

    #[inline]
    fn has_label(text: &[u8], at: usize, nodes: &[u8], label: Range<usize>) -> bool {
        let length = label.end - label.start;
        if length > BLOCK {
            return text[at..].starts_with(&nodes[label]);
        }
        let Some(last_block) = text.len().checked_sub(BLOCK) else {
            return Portable::has_label(text, at, nodes, label);
        };
        // Near the end of the text, both blocks start early.
        let early = at.saturating_sub(last_block);
        match (text[at - early..].first_chunk(), nodes[label.start - early..].first_chunk()) {
            (Some(text), Some(nodes)) => (equal_bytes(text, nodes) >> early).trailing_ones() as usize >= length,
            _ => unreachable!("the nodes are padded"),
        }
    }
}

#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
#[inline]
fn prefetch(address: *const u8) {
    use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
    // SAFETY: a prefetch reads nothing and cannot fault, whatever the address, and SSE is part of x86-64.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(address.cast()) }
}

#[cfg(not(target_arch = "x86_64"))]
fn prefetch(_: *const u8) {}

/// A bit for each place at which the blocks agree.
#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
#[inline]
fn equal_bytes(left: &[u8; BLOCK], right: &[u8; BLOCK]) -> u32 {
    use std::arch::x86_64::{_mm_cmpeq_epi8, _mm_loadu_si128, _mm_movemask_epi8};
    // SAFETY: each block is 16 readable bytes, the loads need no alignment, and SSE2 is part of x86-64.
    unsafe {
        let equal = _mm_cmpeq_epi8(_mm_loadu_si128(left.as_ptr().cast()), _mm_loadu_si128(right.as_ptr().cast()));
        _mm_movemask_epi8(equal) as u32
    }
}

#[cfg(not(target_arch = "x86_64"))]
#[inline]
fn equal_bytes(left: &[u8; BLOCK], right: &[u8; BLOCK]) -> u32 {
    (0..BLOCK).fold(0, |bits, place| bits | u32::from(left[place] == right[place]) << place)
}
