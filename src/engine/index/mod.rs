//! The rule index: which entries of an ordered list can match, at a cost that does not grow with the list.
//!
//! An entry is filed under one requirement, such as "the path starts with `/shop/`" or "the host is
//! `a.example`". Whole strings go into a hash table, prefixes into a trie, and the rest into one
//! aho-corasick automaton. A look-up yields a superset of the entries that match, in their order.

mod byte_map;
mod infixes;
mod simd;
mod trie;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::convert::Infallible;
use std::net::Ipv4Addr;
use std::sync::Arc;

use foldhash::HashMap;

pub use self::byte_map::ByteMap;
use self::infixes::Infixes;
pub use self::simd::{Portable, Vector};
pub use self::trie::PrefixTrie;
use super::memo::{Memo, Searcher};
use crate::http::scan::any_byte;

/// Text that a subject holds once its ASCII letters are in lower case.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Literal {
    pub bytes: Vec<u8>,
    pub at_start: bool,
    pub at_end: bool,
}

impl Literal {
    pub fn whole(text: &[u8]) -> Self {
        Self { bytes: text.to_ascii_lowercase(), at_start: true, at_end: true }
    }

    /// What every IPv4 address in a range starts with, in its usual form. `None` if they share no whole octet.
    pub fn of_addresses(first: Ipv4Addr, last: Ipv4Addr) -> Option<Self> {
        let shared = first.octets().into_iter().zip(last.octets()).take_while(|(first, last)| first == last);
        let octets: Vec<String> = shared.map(|(octet, _)| octet.to_string()).collect();
        let is_whole = first == last;
        let text = octets.join(".") + if is_whole { "" } else { "." };
        (!octets.is_empty()).then(|| Self { bytes: text.into(), at_start: true, at_end: is_whole })
    }

    pub fn excludes_anything(&self) -> bool {
        !self.bytes.is_empty() || (self.at_start && self.at_end)
    }

    /// A guess at how often subjects hold it. Only the order of the guesses matters.
    fn likelihood(&self) -> f64 {
        let (length, weight) = match (self.at_start, self.at_end) {
            (true, true) => (self.bytes.len() + 4, 1.0),
            (true, false) => (self.bytes.len(), 1.0),
            (false, _) => (self.bytes.len(), 8.0),
        };
        weight / (length.min(12) as f64).powi(2)
    }
}

/// Literals of which a subject must hold at least one.
pub type Requirement = Vec<Literal>;

/// One way to file an entry: literals, each with the number of the subject that it is looked for in.
pub type KeySet = Vec<(usize, Literal)>;

/// A run of `Index::entries`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Run {
    start: u32,
    end: u32,
}

#[derive(Debug, Default)]
pub struct Index {
    /// The entries filed under each literal, one ascending run after another.
    entries: Vec<u32>,
    unindexed: Run,
    /// Of each of these, the first entry that a look-up would skip is offered all the same.
    classes: Vec<Run>,
    /// The longest of the runs that are filed under one literal.
    largest_run: Run,
    /// Most lists are so short that a word can hold the candidates, a bit for each. This has those of `unindexed`.
    unindexed_bits: Option<u64>,
    subjects: Vec<Subject>,
}

#[derive(Debug)]
struct Subject {
    number: usize,
    /// The highest that is filed under it.
    last_entry: u32,
    tables: Arc<SubjectIndex>,
}

#[derive(Debug)]
struct SubjectIndex {
    searcher: Searcher,
    wholes: ByteMap<Run>,
    prefixes: PrefixTrie<Run>,
    /// For each pattern of the automaton, its entries and whether it must end the subject.
    infixes: Option<(Infixes, Vec<(Run, bool)>)>,
}

/// The state of one look-up. One per worker.
#[derive(Debug, Default)]
pub struct Candidates {
    folded: Vec<u8>,
    hits: Vec<Run>,
    queue: Queue,
    /// In place of the queue, for an index with `unindexed_bits`.
    bits: u64,
}

/// The candidates of a short list, a bit for each.
#[derive(Clone, Copy, Debug)]
pub struct Few(u64);

impl Few {
    /// The lowest at or after `first`.
    #[inline]
    pub fn next(self, first: u32) -> Option<u32> {
        let rest = self.0.checked_shr(first)?;
        (rest != 0).then(|| first + rest.trailing_zeros())
    }
}

/// The runs that have entries to offer, lowest first.
type Queue = BinaryHeap<Reverse<Offer>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Offer {
    entry: u32,
    /// It stands for its class. It sorts after an offer of the same entry on its own merits, and then gives way.
    is_witness: bool,
    rest: Run,
}

impl Index {
    /// Takes, in ascending order, each entry with the ways in which it may be filed.
    /// One with no way is a candidate for every look-up.
    pub fn new(entries: &[(u32, Vec<KeySet>)]) -> Self {
        Self::with_classes(entries, |_, _| None)
    }

    /// As `new`. `class_of` takes places in `entries` and in an entry's ways, and gives the class that the way implies.
    pub fn with_classes(entries: &[(u32, Vec<KeySet>)], class_of: impl Fn(usize, usize) -> Option<u64>) -> Self {
        let mut offers: HashMap<&(usize, Literal), u32> = HashMap::default();
        for key in entries.iter().flat_map(|(_, key_sets)| key_sets).flatten() {
            *offers.entry(key).or_default() += 1;
        }
        // A literal that many entries share is both likelier to be hit and dearer when it is, however long it is.
        let cost = |key_set: &KeySet| {
            key_set.iter().map(|key| f64::from(offers[key]).powi(2) * key.1.likelihood()).sum::<f64>()
        };
        let mut index = Self::default();
        let mut filed = Vec::new();
        let mut classed = Vec::new();
        for (place, (entry, key_sets)) in entries.iter().enumerate() {
            let Some((way, _)) = key_sets.iter().map(cost).enumerate().min_by(|a, b| a.1.total_cmp(&b.1)) else {
                index.entries.push(*entry);
                continue;
            };
            filed.extend(key_sets[way].iter().map(|key| (key, *entry)));
            classed.extend(class_of(place, way).map(|class| (class, *entry)));
        }
        index.unindexed = Run { start: 0, end: index.entries.len() as u32 };
        classed.sort_unstable();
        for class in classed.chunk_by(|a, b| a.0 == b.0) {
            let run = index.add_run(class.iter().map(|&(_, entry)| entry));
            index.classes.push(run);
        }
        if classed.is_empty() && entries.iter().all(|&(entry, _)| entry < u64::BITS) {
            index.unindexed_bits = Some(index.bits_of(index.unindexed));
        }
        filed.sort_unstable();
        filed.dedup();
        let mut last: &[(&(usize, Literal), u32)] = &[];
        for of_subject in filed.chunk_by(|a, b| a.0.0 == b.0.0) {
            // Where either of two subjects will do, both have the same literals, and one copy takes half the cache.
            let is_repeat = last.iter().map(|it| (&it.0.1, it.1)).eq(of_subject.iter().map(|it| (&it.0.1, it.1)));
            let tables = match index.subjects.last() {
                Some(before) if is_repeat => Arc::clone(&before.tables),
                _ => Arc::new(SubjectIndex::new(of_subject.chunk_by(|a, b| a.0 == b.0).map(|of_literal| {
                    let run = index.add_run(of_literal.iter().map(|&(_, entry)| entry));
                    if of_literal.len() > index.largest_group().len() {
                        index.largest_run = run;
                    }
                    (&of_literal[0].0.1, run)
                }))),
            };
            let last_entry = of_subject.iter().fold(0, |last, &(_, entry)| last.max(entry));
            index.subjects.push(Subject { number: of_subject[0].0.0, last_entry, tables });
            last = of_subject;
        }
        index
    }

    fn add_run(&mut self, entries: impl Iterator<Item = u32>) -> Run {
        let start = self.entries.len() as u32;
        self.entries.extend(entries);
        Run { start, end: self.entries.len() as u32 }
    }

    /// The entries that a look-up offers though it finds no literal.
    pub fn always_tried(&self) -> impl Iterator<Item = u32> {
        let witnesses = self.classes.iter().map(|&class| self.run(class)[0]);
        self.run(self.unindexed).iter().copied().chain(witnesses)
    }

    /// The most entries that one literal calls for.
    pub fn largest_group(&self) -> &[u32] {
        self.run(self.largest_run)
    }

    /// True only if every look-up offers this entry.
    #[inline]
    pub fn surely_offers(&self, entry: usize) -> bool {
        self.unindexed_bits.is_some_and(|bits| entry < u64::BITS as usize && bits >> entry & 1 == 1)
    }

    fn run(&self, run: Run) -> &[u32] {
        &self.entries[run.start as usize..run.end as usize]
    }

    #[inline]
    fn bits_of(&self, run: Run) -> u64 {
        self.run(run).iter().fold(0, |bits, entry| bits | 1 << entry)
    }

    /// The numbers of the subjects that `probe` must be given, in order.
    pub fn subjects(&self) -> impl Iterator<Item = usize> {
        self.subjects.iter().map(|subject| subject.number)
    }

    /// Whether the `place`th of `subjects` can add to a look-up from `first` on.
    #[inline]
    pub fn needs_subject(&self, place: usize, first: u32) -> bool {
        first <= self.subjects[place].last_entry
    }

    /// Starts a look-up among the entries from `first` on.
    #[inline]
    pub fn begin(&self, first: u32, candidates: &mut Candidates) {
        if let Some(bits) = self.unindexed_bits {
            candidates.bits = bits;
            return;
        }
        candidates.queue.clear();
        self.enqueue(self.unindexed, false, first, &mut candidates.queue);
        self.classes.iter().for_each(|&class| self.enqueue(class, true, first, &mut candidates.queue));
    }

    /// Adds the entries that `text`, the `place`th of `subjects`, calls for.
    pub fn probe(&self, place: usize, text: &[u8], first: u32, candidates: &mut Candidates) {
        let Candidates { folded, hits, queue, bits } = candidates;
        let tables = &self.subjects[place].tables;
        if self.unindexed_bits.is_some() {
            *bits |= self.bits_called_for(tables, text, folded);
            return;
        }
        hits.clear();
        tables.probe(text, folded, |run| hits.push(run));
        // A literal may occur many times in one subject.
        hits.sort_unstable();
        hits.dedup();
        hits.iter().for_each(|&run| self.enqueue(run, false, first, queue));
    }

    /// As `probe`. A short list asks `memo` first, unless the search is only a walk down the trie.
    #[inline]
    pub(super) fn probe_with(
        &self,
        memo: &mut Memo,
        place: usize,
        text: &[u8],
        first: u32,
        candidates: &mut Candidates,
    ) {
        let tables = &self.subjects[place].tables;
        if self.unindexed_bits.is_none() || (tables.infixes.is_none() && tables.wholes.is_empty()) {
            return self.probe(place, text, first, candidates);
        }
        let Ok(found) = memo.recall::<Infallible>(tables.searcher, text, || {
            Ok(self.bits_called_for(tables, text, &mut candidates.folded))
        });
        candidates.bits |= found;
    }

    fn bits_called_for(&self, tables: &SubjectIndex, text: &[u8], folded: &mut Vec<u8>) -> u64 {
        let mut bits = 0;
        tables.probe(text, folded, |run| bits |= self.bits_of(run));
        bits
    }

    #[inline]
    fn enqueue(&self, run: Run, is_witness: bool, first: u32, queue: &mut Queue) {
        let entries = self.run(run);
        let passed = if entries.first() >= Some(&first) { 0 } else { entries.partition_point(|&entry| entry < first) };
        if let Some(&entry) = entries.get(passed) {
            let rest = Run { start: run.start + passed as u32 + 1, end: run.end };
            queue.push(Reverse(Offer { entry, is_witness, rest }));
        }
    }

    /// The lowest candidate at or after `first`. Within a look-up, `first` must rise past each result.
    #[inline]
    pub fn next(&self, first: u32, candidates: &mut Candidates) -> Option<u32> {
        match self.few(candidates) {
            Some(few) => few.next(first),
            None => self.next_in_queue(first, candidates),
        }
    }

    /// All the candidates of a look-up, if the list is a short one.
    #[inline]
    pub fn few(&self, candidates: &Candidates) -> Option<Few> {
        self.unindexed_bits.map(|_| Few(candidates.bits))
    }

    fn next_in_queue(&self, first: u32, candidates: &mut Candidates) -> Option<u32> {
        loop {
            let Reverse(Offer { entry, is_witness, rest }) = candidates.queue.pop()?;
            if !is_witness || entry < first {
                self.enqueue(rest, is_witness, first, &mut candidates.queue);
            }
            if entry >= first {
                return Some(entry);
            }
        }
    }
}

impl SubjectIndex {
    fn new<'a>(runs: impl Iterator<Item = (&'a Literal, Run)>) -> Self {
        let mut wholes = ByteMap::default();
        let mut prefixes = Vec::new();
        let mut infixes = Vec::new();
        let mut infix_runs = Vec::new();
        for (literal, run) in runs {
            match (literal.at_start, literal.at_end) {
                (true, true) => _ = wholes.insert(&literal.bytes, run),
                (true, false) => prefixes.push((&literal.bytes[..], run)),
                (false, at_end) => {
                    infixes.push(&literal.bytes[..]);
                    infix_runs.push((run, at_end));
                }
            }
        }
        let are_suffixes = infix_runs.iter().all(|&(_, at_end)| at_end);
        let infixes = (!infixes.is_empty()).then(|| (Infixes::new(&infixes, are_suffixes), infix_runs));
        Self { searcher: Searcher::unique(), wholes, prefixes: PrefixTrie::new(prefixes), infixes }
    }

    /// Visits the run of each literal that `text` holds. `folded` is working space.
    #[inline]
    fn probe(&self, text: &[u8], folded: &mut Vec<u8>, mut hit: impl FnMut(Run)) {
        if let Some((automaton, runs)) = &self.infixes {
            automaton.for_each(text, |literal, is_at_end| {
                let (run, must_end) = runs[literal];
                if is_at_end || !must_end {
                    hit(run);
                }
            });
        }
        if self.wholes.is_empty() && self.prefixes.is_empty() {
            return;
        }
        let text = if any_byte(text, |byte| byte.is_ascii_uppercase()) {
            folded.clear();
            folded.extend(text.iter().map(u8::to_ascii_lowercase));
            folded
        } else {
            text
        };
        if let Some(&run) = self.wholes.get(text) {
            hit(run);
        }
        self.prefixes.for_each_prefix::<Vector>(text, |_, &run| hit(run));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key_set(written: &str) -> KeySet {
        let bytes = written.trim_matches(['^', '$']).into();
        vec![(0, Literal { bytes, at_start: written.starts_with('^'), at_end: written.ends_with('$') })]
    }

    fn candidates(entries: &[&[&str]], text: &str) -> Vec<u32> {
        let entries: Vec<_> =
            (0..).zip(entries).map(|(at, ways)| (at, ways.iter().copied().map(key_set).collect())).collect();
        let index = Index::new(&entries);
        let mut state = Candidates::default();
        index.begin(0, &mut state);
        index.probe(0, text.as_bytes(), 0, &mut state);
        std::iter::successors(index.next(0, &mut state), |last| index.next(last + 1, &mut state)).collect()
    }

    #[test]
    fn candidates_of_every_kind_come_in_entry_order() {
        let entries: &[&[&str]] = &[&["b/"], &["^/x"], &[], &["^/a/b/c$"], &["/a$"], &["^/a"], &["/c$"], &["^/a/b$"]];
        assert_eq!(candidates(entries, "/A/b/c"), [0, 2, 3, 5, 6]);
    }

    #[test]
    fn the_first_entry_of_a_class_that_would_be_skipped_is_offered() {
        let entries: Vec<_> = (0..).zip(["a", "b", "c", "d"]).map(|(at, text)| (at, vec![key_set(text)])).collect();
        let index = Index::with_classes(&entries, |_, _| Some(7));
        let offered = |text: &str, first| {
            let mut state = Candidates::default();
            index.begin(first, &mut state);
            index.probe(0, text.as_bytes(), first, &mut state);
            Vec::from_iter(std::iter::successors(index.next(first, &mut state), |last| {
                index.next(last + 1, &mut state)
            }))
        };
        assert_eq!([offered("", 0), offered("", 2), offered("ad", 0)], [vec![0], vec![2], vec![0, 1, 3]]);
    }

    #[test]
    fn subjects_share_tables_only_if_their_literals_and_entries_agree() {
        let on = |subject, text: &str| (subject, Literal::whole(text.as_bytes()));
        let index = Index::new(&[(0, vec![vec![on(0, "a"), on(1, "a")]]), (1, vec![vec![on(2, "a")]])]);
        assert!(Arc::ptr_eq(&index.subjects[0].tables, &index.subjects[1].tables));
        let first = |place| {
            let mut state = Candidates::default();
            index.probe(place, b"a", 0, &mut state);
            index.next(0, &mut state)
        };
        assert_eq!([0, 1, 2].map(first), [Some(0), Some(0), Some(1)]);
    }

    #[test]
    fn an_entry_is_filed_under_the_literal_that_tells_it_apart() {
        let own: Vec<String> = (0..100).map(|number| format!("/x{number}$")).collect();
        let entries: Vec<[&str; 2]> = own.iter().map(|own| ["^/a/long/shared/prefix/", own]).collect();
        let entries: Vec<&[&str]> = entries.iter().map(|ways| &ways[..]).collect();
        assert_eq!(candidates(&entries, "/a/long/shared/prefix/1/x42"), [42]);
    }
}
