//! Finding one byte among a trie node's edges: sixteen at a time, or one at a time.

/// How many bytes must follow the edges in the slice that `find` is given.
pub const PADDING: usize = 16;

pub trait ByteSearch {
    /// The place of `byte` among the first `count` bytes of `edges`, which are all different.
    fn find(edges: &[u8], count: usize, byte: u8) -> Option<usize>;
}

/// The twin that keeps `Vector` honest, in tests and benchmarks.
pub struct Portable;

impl ByteSearch for Portable {
    #[inline]
    fn find(edges: &[u8], count: usize, byte: u8) -> Option<usize> {
        edges[..count].iter().position(|&edge| edge == byte)
    }
}

/// SSE2 on x86-64, where every processor has it; memchr's vectors elsewhere.
pub struct Vector;

impl ByteSearch for Vector {
    #[cfg(target_arch = "x86_64")]
    #[allow(unsafe_code)]
    #[inline]
    fn find(edges: &[u8], count: usize, byte: u8) -> Option<usize> {
        const FEW_EDGES: usize = 2;
        use std::arch::x86_64::{_mm_cmpeq_epi8, _mm_loadu_si128, _mm_movemask_epi8, _mm_set1_epi8};
        // A predicted branch lets the processor run ahead to the next node, which a vector's result does not.
        if count <= FEW_EDGES {
            return Portable::find(edges, count, byte);
        }
        let mut start = 0;
        while start < count {
            let block = &edges[start..start + 16];
            // SAFETY: `block` is 16 readable bytes, the load needs no alignment, and SSE2 is part of x86-64.
            let equal = unsafe {
                _mm_movemask_epi8(_mm_cmpeq_epi8(_mm_loadu_si128(block.as_ptr().cast()), _mm_set1_epi8(byte as i8)))
            };
            if equal != 0 {
                return Some(start + equal.trailing_zeros() as usize).filter(|&place| place < count);
            }
            start += 16;
        }
        None
    }

    #[cfg(not(target_arch = "x86_64"))]
    #[inline]
    fn find(edges: &[u8], count: usize, byte: u8) -> Option<usize> {
        memchr::memchr(byte, &edges[..count])
    }
}
