//! Tests of every byte of a URL or a header, sixteen at a time.
//!
//! Such texts are a few dozen bytes, of which the compiler's own vector loops would leave most to their
//! scalar tail. Here the last block overlaps the one before. A test must be made of comparisons alone.

const BLOCK: usize = 16;

#[inline]
pub fn any_byte(bytes: &[u8], test: impl Fn(u8) -> bool) -> bool {
    any_in_step(bytes, bytes, |byte, _| test(byte))
}

/// Whether any byte, together with the one after it, passes the test.
#[inline]
pub fn any_pair(bytes: &[u8], test: impl Fn(u8, u8) -> bool) -> bool {
    !bytes.is_empty() && any_in_step(&bytes[..bytes.len() - 1], &bytes[1..], test)
}

/// The two have the same length.
#[inline]
fn any_in_step(left: &[u8], right: &[u8], test: impl Fn(u8, u8) -> bool) -> bool {
    let in_block = |(left, right): (&[u8; BLOCK], &[u8; BLOCK])| {
        let mut marks = [0; BLOCK];
        for lane in 0..BLOCK {
            marks[lane] = u8::from(test(left[lane], right[lane])).wrapping_neg();
        }
        has_mark(marks)
    };
    if let Some(last) = left.last_chunk().zip(right.last_chunk()) {
        in_block(last) || left.as_chunks().0.iter().zip(right.as_chunks().0).any(in_block)
    } else if let Some((left, right)) = both_ends(left).zip(both_ends(right)) {
        in_block((&left, &right))
    } else {
        left.iter().zip(right).any(|(&left, &right)| test(left, right))
    }
}

/// A block of the first eight bytes and the last eight.
#[inline]
fn both_ends(bytes: &[u8]) -> Option<[u8; BLOCK]> {
    let halves: [[u8; BLOCK / 2]; 2] = [*bytes.first_chunk()?, *bytes.last_chunk()?];
    // A compiler that sees where the block came from takes it apart again.
    halves.as_flattened().try_into().ok().map(std::hint::black_box)
}

/// Each mark is 0 or 255. Without the intrinsic, the compiler sometimes tests the lanes one by one.
#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
#[inline]
fn has_mark(marks: [u8; BLOCK]) -> bool {
    use std::arch::x86_64::{_mm_loadu_si128, _mm_movemask_epi8};
    // SAFETY: the block is 16 readable bytes, the load needs no alignment, and SSE2 is part of x86-64.
    unsafe { _mm_movemask_epi8(_mm_loadu_si128(marks.as_ptr().cast())) != 0 }
}

#[cfg(not(target_arch = "x86_64"))]
#[inline]
fn has_mark(marks: [u8; BLOCK]) -> bool {
    u128::from_ne_bytes(marks) != 0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_place_is_missed_at_any_length() {
        for length in 0..=3 * BLOCK + 1 {
            let plain = vec![b'a'; length];
            assert!(!any_byte(&plain, |byte| byte == b'!') && !any_pair(&plain, |first, second| first != second));
            for place in 0..length {
                let mut marked = plain.clone();
                marked[place] = b'!';
                assert!(any_byte(&marked, |byte| byte == b'!'));
                assert_eq!(any_pair(&marked, |first, _| first == b'!'), place + 1 < length);
                assert_eq!(any_pair(&marked, |_, second| second == b'!'), place > 0);
            }
        }
    }
}
