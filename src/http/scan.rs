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
        let marks: [u8; BLOCK] = std::array::from_fn(|at| test(left[at], right[at]).into());
        marks.into_iter().fold(0, |all, mark| all | mark) != 0
    };
    match left.last_chunk().zip(right.last_chunk()) {
        Some(last) => in_block(last) || left.as_chunks().0.iter().zip(right.as_chunks().0).any(in_block),
        None => left.iter().zip(right).any(|(&left, &right)| test(left, right)),
    }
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
