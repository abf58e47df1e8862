//! A precompiled, flat, path-compressed trie for finding the keys that are prefixes of a text.
//!
//! In a large trie each node that a search visits is a cache miss. So all of a node lies together, and each subtree
//! follows its root, which puts the last few nodes of a search in the same cache line.

use std::ops::Range;

use super::simd::{ByteSearch, PADDING, Vector};

const NO_VALUE: u32 = u32::MAX;
const WORD: usize = size_of::<u32>();
const HEADER: usize = 3 * WORD;
/// A trie up to this size is taken to stay in the processor's caches.
const CACHED_BYTES: usize = 128 * 1024;

#[derive(Debug)]
pub struct PrefixTrie<V> {
    /// A node is three words: the number of its value, the length of its label, and the number of its children.
    /// Then come the label, which all keys below it share; the byte that leads to each child; and where each child is.
    nodes: Vec<u8>,
    values: Vec<V>,
}

#[inline]
fn word_at(bytes: &[u8], at: usize) -> u32 {
    u32::from_ne_bytes(*bytes[at..].first_chunk().expect("a node is whole"))
}

/// A node that is still to be written: the keys in a range, which agree up to a depth.
struct Subtree {
    keys: Range<usize>,
    depth: usize,
    /// Where its parent says where it is.
    link: Option<usize>,
}

impl<V> PrefixTrie<V> {
    /// Of equal keys, the first keeps its value.
    pub fn new<K: AsRef<[u8]>>(mut entries: Vec<(K, V)>) -> Self {
        entries.sort_by(|a, b| a.0.as_ref().cmp(b.0.as_ref()));
        entries.dedup_by(|later, first| later.0.as_ref() == first.0.as_ref());
        let (keys, values): (Vec<K>, Vec<V>) = entries.into_iter().unzip();
        let keys: Vec<&[u8]> = keys.iter().map(AsRef::as_ref).collect();
        let mut nodes = Vec::new();
        if !keys.is_empty() {
            nodes.extend([0; PADDING]);
            let mut pending = vec![Subtree { keys: 0..keys.len(), depth: 0, link: None }];
            while let Some(subtree) = pending.pop() {
                pending.extend(write_node(subtree, &keys, &mut nodes).into_iter().rev());
            }
            nodes.extend([0; PADDING]);
            nodes.shrink_to_fit();
        }
        Self { nodes, values }
    }

    pub fn is_empty(&self) -> bool {
        self.nodes.is_empty()
    }

    /// Visits the length and value of each key that `text` starts with, shortest first.
    #[inline]
    pub fn for_each_prefix<'a, S: ByteSearch>(&'a self, text: &[u8], mut visit: impl FnMut(usize, &'a V)) {
        let nodes = &self.nodes[..];
        let mut node = PADDING;
        let mut matched = 0;
        while let Some(header) = nodes.get(node..node + HEADER) {
            let [value, label_length, child_count] = [0, 1, 2].map(|place| word_at(header, place * WORD) as usize);
            let label = node + HEADER..node + HEADER + label_length;
            let edges = &nodes[label.end..];
            if !S::has_label(text, matched, nodes, label) {
                return;
            }
            matched += label_length;
            if let Some(value) = self.values.get(value) {
                visit(matched, value);
            }
            let Some(&byte) = text.get(matched) else { return };
            let Some(child) = S::find(edges, child_count, byte) else { return };
            matched += 1;
            let next = word_at(edges, child_count + child * WORD) as usize;
            if nodes.len() > CACHED_BYTES {
                S::expect(&nodes[next..]);
            }
            node = next;
        }
    }

    /// The length and value of the longest key that `text` starts with and that `accept` allows.
    #[inline]
    pub fn longest(&self, text: &[u8], mut accept: impl FnMut(usize, &V) -> bool) -> Option<(usize, &V)> {
        let mut longest = None;
        self.for_each_prefix::<Vector>(text, |length, value| {
            if accept(length, value) {
                longest = Some((length, value));
            }
        });
        longest
    }
}

/// Appends the root of `subtree`, and returns the subtrees of its children.
fn write_node(subtree: Subtree, keys: &[&[u8]], nodes: &mut Vec<u8>) -> Vec<Subtree> {
    let Subtree { keys: mut range, depth, link } = subtree;
    if let Some(link) = link {
        let start = nodes.len() as u32;
        nodes[link..link + WORD].copy_from_slice(&start.to_ne_bytes());
    }
    let first = &keys[range.start][depth..];
    let last = &keys[range.end - 1][depth..];
    let label = &first[..first.iter().zip(last).take_while(|(a, b)| a == b).count()];
    let depth = depth + label.len();
    let value = if first.len() == label.len() { range.next().map_or(NO_VALUE, |at| at as u32) } else { NO_VALUE };
    let groups: Vec<_> = keys[range.clone()].chunk_by(|a, b| a[depth] == b[depth]).collect();
    nodes.extend([value, label.len() as u32, groups.len() as u32].map(u32::to_ne_bytes).as_flattened());
    nodes.extend_from_slice(label);
    nodes.extend(groups.iter().map(|group| group[0][depth]));
    let child = |group: &&[&[u8]]| {
        let keys = range.start..range.start + group.len();
        range.start = keys.end;
        nodes.extend([0; WORD]);
        Subtree { keys, depth: depth + 1, link: Some(nodes.len() - WORD) }
    };
    groups.iter().map(child).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::index::Portable;

    fn prefixes<S: ByteSearch>(trie: &PrefixTrie<Vec<u8>>, text: &[u8]) -> Vec<Vec<u8>> {
        let mut found = Vec::new();
        trie.for_each_prefix::<S>(text, |length, key| found.push(key[..length].to_vec()));
        found
    }

    #[test]
    fn both_searches_find_what_a_scan_finds() {
        let mut random = fastrand::Rng::with_seed(1);
        for alphabet in [1, 2, 3, 40, 255] {
            let mut word = || {
                (0..random.usize(..if alphabet == 1 { 40 } else { 6 }))
                    .map(|_| random.u8(..=alphabet))
                    .collect::<Vec<u8>>()
            };
            let keys: std::collections::BTreeSet<Vec<u8>> = (0..300).map(|_| word()).collect();
            let trie = PrefixTrie::new(keys.iter().map(|key| (key, key.clone())).collect());
            for text in keys.iter().map(|key| [&key[..], &word()].concat()) {
                let expected: Vec<_> = keys.iter().filter(|key| text.starts_with(key)).cloned().collect();
                assert_eq!(prefixes::<Vector>(&trie, &text), expected);
                assert_eq!(prefixes::<Portable>(&trie, &text), expected);
            }
        }
    }

    #[test]
    fn the_longest_accepted_key_wins() {
        let trie = PrefixTrie::new(vec![("", 0), ("/a", 1), ("/a", 9), ("/ab", 2)]);
        assert_eq!(trie.longest(b"/abc", |_, _| true), Some((3, &2)));
        assert_eq!(trie.longest(b"/abc", |length, _| length < 3), Some((2, &1)));
        assert_eq!(PrefixTrie::<u8>::new::<&str>(Vec::new()).longest(b"/", |_, _| true), None);
    }
}
