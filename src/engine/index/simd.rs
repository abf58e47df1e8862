//! The two comparisons of a trie search, sixteen bytes at a time or one at a time.
//!
//! What the vectors save is less the comparing than the branches: a loop over a few bytes ends at a point that the
//! processor cannot predict.

const BLOCK: usize = 16;
/// How many bytes must follow the label or the edges in the slice that a search is given.
pub const PADDING: usize = BLOCK;

pub trait ByteSearch {
    /// The place of `byte` among the first `count` bytes of `edges`, which are all different.
    fn find(edges: &[u8], count: usize, byte: u8) -> Option<usize>;

    /// Whether `text` starts with the first `length` bytes of `label`.
    fn starts_with(text: &[u8], label: &[u8], length: usize) -> bool;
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
    fn starts_with(text: &[u8], label: &[u8], length: usize) -> bool {
        text.len() >= length && label[..length].iter().zip(text).all(|(a, b)| a == b)
    }
}

/// SSE2 on x86-64, where every processor has it. Elsewhere the compiler chooses the instructions.
pub struct Vector;

impl ByteSearch for Vector {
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
    fn starts_with(text: &[u8], label: &[u8], length: usize) -> bool {
        match (text.first_chunk(), label.first_chunk()) {
            (Some(text), Some(label)) if length <= BLOCK => equal_bytes(text, label).trailing_ones() as usize >= length,
            _ => Portable::starts_with(text, label, length),
        }
    }
}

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
