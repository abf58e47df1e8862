//! The names in one folder, searchable in their own letter case or in any.

use std::cmp::Ordering;
use std::hash::BuildHasher;

use foldhash::fast::FixedState;

use super::{ENTRY_OVERHEAD, Kind};
use crate::engine::Order;

const FEW_ENTRIES: usize = 32;

pub(in crate::engine) struct Entry {
    pub name: Box<[u8]>,
    /// For a link, it is known only in a whole listing, and can change while the folder does not.
    pub kind: Kind,
    pub is_link: bool,
}

impl Entry {
    /// About the memory that it takes.
    pub fn weight(&self) -> usize {
        self.name.len() + ENTRY_OVERHEAD
    }
}

pub(in crate::engine) struct Listing {
    /// In the order of `Order::IgnoringCase`.
    entries: Vec<Entry>,
    /// The `signature` of every name. It spares most missing names the cache misses of a search.
    signatures: u64,
}

#[inline]
fn signature(name: &[u8]) -> u64 {
    1 << (FixedState::default().hash_one(name) % 64)
}

impl Listing {
    pub fn new(mut entries: Vec<Entry>) -> Self {
        entries
            .sort_unstable_by(|a, b| Order::IgnoringCase.compare(&a.name, &b.name).then_with(|| a.name.cmp(&b.name)));
        let signatures = entries.iter().fold(0, |all, entry| all | signature(&entry.name));
        Self { entries, signatures }
    }

    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    #[inline]
    pub fn find(&self, name: &[u8]) -> Option<&Entry> {
        if self.signatures & signature(name) == 0 {
            return None;
        }
        // Comparing for equality is much quicker than for order.
        let near = if self.entries.len() <= FEW_ENTRIES { &self.entries } else { self.alike(name) };
        near.iter().find(|entry| *entry.name == *name)
    }

    /// Prefers the name's own letter case.
    pub fn find_ignoring_case(&self, name: &[u8]) -> Option<&Entry> {
        let alike = self.alike(name);
        let found = alike.iter().find(|entry| *entry.name == *name).or(alike.first());
        if found.is_some() || name.is_ascii() {
            return found;
        }
        let folded = |name: &[u8]| String::from_utf8_lossy(name).to_lowercase();
        let wanted = folded(name);
        self.entries.iter().find(|entry| !entry.name.is_ascii() && folded(&entry.name) == wanted)
    }

    /// The entries that equal `name` but for ASCII case.
    fn alike(&self, name: &[u8]) -> &[Entry] {
        let start = self.entries.partition_point(|it| Order::IgnoringCase.compare(&it.name, name) == Ordering::Less);
        let from = &self.entries[start..];
        &from[..from.iter().take_while(|entry| entry.name.eq_ignore_ascii_case(name)).count()]
    }
}
