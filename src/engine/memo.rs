//! What searches of short texts have lately come to.
//!
//! An application's rules read the same few texts again and again: after each rule that applies, in each pass, and
//! for each request that ends at `index.php`. A search depends on nothing but its text, so no answer ever goes stale.

use std::hash::{BuildHasher, Hasher};
use std::sync::atomic::{AtomicU64, Ordering};

use foldhash::fast::FixedState;

const PLACES: usize = 128;
/// Makes an entry two cache lines.
const MAX_TEXT: usize = 111;

/// Stands for one pattern or one table. It is unique in the process, reloads included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Searcher(u64);

impl Searcher {
    const NOBODY: Self = Self(0);

    pub fn unique() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }
}

#[derive(Clone, Copy)]
#[repr(C, align(64))]
struct Entry {
    searcher: Searcher,
    answer: u64,
    length: u8,
    text: [u8; MAX_TEXT],
}

/// Each search has one place, and takes it from whichever had it before.
pub struct Memo(Box<[Entry; PLACES]>);

impl Default for Memo {
    fn default() -> Self {
        Self(Box::new([Entry { searcher: Searcher::NOBODY, answer: 0, length: 0, text: [0; MAX_TEXT] }; PLACES]))
    }
}

impl Memo {
    /// The answer that `search` has given for this searcher and text, or gives now. An error is not remembered.
    #[inline]
    pub fn recall<E>(
        &mut self,
        searcher: Searcher,
        text: &[u8],
        search: impl FnOnce() -> Result<u64, E>,
    ) -> Result<u64, E> {
        if text.len() > MAX_TEXT {
            return search();
        }
        let mut hasher = FixedState::default().build_hasher();
        hasher.write(text);
        hasher.write_u64(searcher.0);
        let entry = &mut self.0[hasher.finish() as usize % PLACES];
        let is_known = entry.searcher == searcher
            && usize::from(entry.length) == text.len()
            && (text.is_empty() || entry.text[..text.len()] == *text);
        if !is_known {
            entry.answer = search()?;
            entry.searcher = searcher;
            entry.length = text.len() as u8;
            entry.text[..text.len()].copy_from_slice(text);
        }
        Ok(entry.answer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_search_gets_the_answer_of_another() {
        let mut random = fastrand::Rng::with_seed(1);
        let searchers = [Searcher::unique(), Searcher::unique()];
        let mut memo = Memo::default();
        let mut searches = 0;
        for _ in 0..20_000 {
            let searcher = searchers[random.usize(..2)];
            let mut text = vec![0; random.usize(..MAX_TEXT + 3)];
            text.last_mut().into_iter().for_each(|last| *last = random.u8(..2));
            let answer = FixedState::default().hash_one((searcher.0, &text));
            let recalled = memo.recall(searcher, &text, || {
                searches += 1;
                Ok::<_, ()>(answer)
            });
            assert_eq!(recalled, Ok(answer));
        }
        assert!(searches < 18_000, "{searches}");
    }

    #[test]
    fn a_search_that_failed_is_made_again() {
        let mut memo = Memo::default();
        let searcher = Searcher::unique();
        assert_eq!(memo.recall(searcher, b"a", || Err(())), Err(()));
        assert_eq!(memo.recall(searcher, b"a", || Ok::<_, ()>(7)), Ok(7));
    }
}
