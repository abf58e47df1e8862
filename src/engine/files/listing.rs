//! The names in one folder, searchable in their own letter case or in any.

use std::cmp::Ordering;
use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use super::{ENTRY_OVERHEAD, Kind};
use crate::engine::Order;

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
    /// Places in `entries`, by their exact names.
    places: HashTable<u32>,
    hasher: RandomState,
    /// The `signature` of every name. In a small folder it spares most missing names the cache miss of a search.
    signatures: u64,
}

#[inline]
fn signature(hash: u64) -> u64 {
    1 << (hash % 64)
}

impl Listing {
    pub fn new(mut entries: Vec<Entry>) -> Self {
        entries
            .sort_unstable_by(|a, b| Order::IgnoringCase.compare(&a.name, &b.name).then_with(|| a.name.cmp(&b.name)));
        let hasher = RandomState::default();
        let hash = |&place: &u32| hasher.hash_one(&*entries[place as usize].name);
        let mut places = HashTable::with_capacity(entries.len());
        let mut signatures = 0;
        for place in 0..entries.len() as u32 {
            let own = hash(&place);
            places.insert_unique(own, place, hash);
            signatures |= signature(own);
        }
        Self { entries, places, hasher, signatures }
    }

    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    #[inline]
    pub fn find(&self, name: &[u8]) -> Option<&Entry> {
        let hash = self.hasher.hash_one(name);
        if self.signatures & signature(hash) == 0 {
            return None;
        }
        let place = self.places.find(hash, |&place| *self.entries[place as usize].name == *name)?;
        Some(&self.entries[*place as usize])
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
