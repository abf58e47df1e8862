//! A hash table whose keys share one allocation, so that a million entries cost little more than their text.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;

#[derive(Debug)]
struct Entry<V> {
    start: u32,
    end: u32,
    value: V,
}

#[derive(Debug)]
pub struct ByteMap<V> {
    keys: Vec<u8>,
    table: HashTable<Entry<V>>,
    hasher: RandomState,
}

impl<V> Default for ByteMap<V> {
    fn default() -> Self {
        Self { keys: Vec::new(), table: HashTable::new(), hasher: RandomState::default() }
    }
}

impl<V> Entry<V> {
    fn key<'a>(&self, keys: &'a [u8]) -> &'a [u8] {
        &keys[self.start as usize..self.end as usize]
    }
}

impl<V> ByteMap<V> {
    /// Growing would for a moment hold the old and the new, so a large table is better made whole.
    pub fn with_capacity(entries: usize, key_bytes: usize) -> Self {
        Self { keys: Vec::with_capacity(key_bytes), table: HashTable::with_capacity(entries), ..Self::default() }
    }

    pub fn is_empty(&self) -> bool {
        self.table.is_empty()
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<&V> {
        if self.table.is_empty() {
            return None;
        }
        self.table.find(self.hasher.hash_one(key), |entry| entry.key(&self.keys) == key).map(|entry| &entry.value)
    }

    /// Adds an entry. If the key is there already, nothing changes and its value is returned.
    pub fn insert(&mut self, key: &[u8], value: V) -> Option<&mut V> {
        let Self { keys, table, hasher } = self;
        let rehash = |entry: &Entry<V>| hasher.hash_one(entry.key(keys));
        match table.entry(hasher.hash_one(key), |entry| entry.key(keys) == key, rehash) {
            hashbrown::hash_table::Entry::Occupied(entry) => Some(&mut entry.into_mut().value),
            hashbrown::hash_table::Entry::Vacant(entry) => {
                let start = keys.len() as u32;
                keys.extend_from_slice(key);
                entry.insert(Entry { start, end: keys.len() as u32, value });
                None
            }
        }
    }
}
