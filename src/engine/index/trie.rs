//! A precompiled, flat, path-compressed trie for finding the keys that are prefixes of a text.

use std::collections::VecDeque;

use super::simd::{ByteSearch, PADDING, Vector};

const NO_VALUE: u32 = u32::MAX;

#[derive(Clone, Copy, Debug)]
struct Node {
    /// The bytes after this node's edge byte that all keys below it share, in `labels`.
    label_start: u32,
    label_length: u32,
    /// Siblings are neighbours, so their edge bytes can be compared in one instruction.
    first_child: u32,
    child_count: u32,
    value: u32,
}

#[derive(Debug)]
pub struct PrefixTrie<V> {
    nodes: Vec<Node>,
    /// The byte that leads to each node, by the node's number.
    edges: Vec<u8>,
    labels: Vec<u8>,
    values: Vec<V>,
}

impl<V> PrefixTrie<V> {
    /// Of equal keys, the first keeps its value.
    pub fn new<K: AsRef<[u8]>>(mut entries: Vec<(K, V)>) -> Self {
        entries.sort_by(|a, b| a.0.as_ref().cmp(b.0.as_ref()));
        entries.dedup_by(|later, first| later.0.as_ref() == first.0.as_ref());
        let (keys, values): (Vec<K>, Vec<V>) = entries.into_iter().unzip();
        let key = |number: usize| keys[number].as_ref();
        let mut trie = Self { nodes: Vec::new(), edges: vec![0], labels: Vec::new(), values };
        // Breadth first: a node is the keys in a range, which agree up to a depth.
        let mut pending = VecDeque::from_iter((!keys.is_empty()).then_some((0..keys.len(), 0)));
        while let Some((mut range, depth)) = pending.pop_front() {
            let (first, last) = (&key(range.start)[depth..], &key(range.end - 1)[depth..]);
            let shared = first.iter().zip(last).take_while(|(a, b)| a == b).count();
            let (label_start, first_child, depth) = (trie.labels.len() as u32, trie.edges.len() as u32, depth + shared);
            trie.labels.extend_from_slice(&first[..shared]);
            let value = if first.len() == shared { range.next().map_or(NO_VALUE, |at| at as u32) } else { NO_VALUE };
            while !range.is_empty() {
                let edge = key(range.start)[depth];
                let end = range.start + keys[range.clone()].partition_point(|key| key.as_ref()[depth] == edge);
                trie.edges.push(edge);
                pending.push_back((range.start..end, depth + 1));
                range.start = end;
            }
            let child_count = trie.edges.len() as u32 - first_child;
            trie.nodes.push(Node { label_start, label_length: shared as u32, first_child, child_count, value });
        }
        trie.edges.extend([0; PADDING]);
        trie
    }

    /// Visits the length and value of each key that `text` starts with, shortest first.
    #[inline]
    pub fn for_each_prefix<'a, S: ByteSearch>(&'a self, text: &[u8], mut visit: impl FnMut(usize, &'a V)) {
        let (mut number, mut rest) = (0, text);
        while let Some(node) = self.nodes.get(number) {
            let label = &self.labels[node.label_start as usize..][..node.label_length as usize];
            // Labels are short, and most differ in their first byte: a call to memcmp would cost more.
            if rest.len() < label.len() || label.iter().zip(rest).any(|(a, b)| a != b) {
                return;
            }
            rest = &rest[label.len()..];
            if node.value != NO_VALUE {
                visit(text.len() - rest.len(), &self.values[node.value as usize]);
            }
            let Some((&byte, after)) = rest.split_first() else { return };
            let edges = &self.edges[node.first_child as usize..];
            let Some(place) = S::find(edges, node.child_count as usize, byte) else { return };
            (number, rest) = (node.first_child as usize + place, after);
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
        for alphabet in [2, 3, 40, 255] {
            let mut word = || (0..random.usize(..6)).map(|_| random.u8(..=alphabet)).collect::<Vec<u8>>();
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
