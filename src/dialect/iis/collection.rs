//! A list of named entries that each level inherits and edits.
//!
//! What one level adds is one layer, shared by all below it. So a thousand folders under ten thousand
//! rules hold those rules once, and only `<remove>` copies anything.

use std::sync::{Arc, OnceLock};

use foldhash::HashMap;

use super::functions::folded;
use crate::engine::Span;

#[derive(Clone)]
pub struct Entry<T> {
    /// Folded.
    pub key: Box<[u8]>,
    /// `None` for one of IIS's own defaults.
    pub span: Option<Span>,
    pub value: T,
}

struct Layer<T, C> {
    entries: Vec<Entry<T>>,
    places: HashMap<Box<[u8]>, usize>,
    compiled: OnceLock<Arc<C>>,
}

impl<T, C> Layer<T, C> {
    fn new(entries: Vec<Entry<T>>) -> Arc<Self> {
        let places = entries.iter().enumerate().map(|(place, entry)| (entry.key.clone(), place)).collect();
        Arc::new(Self { entries, places, compiled: OnceLock::new() })
    }
}

/// `C` is what a layer's entries are compiled into, if anything.
pub struct Collection<T, C = ()>(Vec<Arc<Layer<T, C>>>);

impl<T, C> Default for Collection<T, C> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T, C> Clone for Collection<T, C> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T: Clone, C> Collection<T, C> {
    /// `keys` are separated by spaces.
    pub fn of_defaults(keys: &str, value: T) -> Self {
        let entry = |key| Entry { key: folded(key).into(), span: None, value: value.clone() };
        Self(vec![Layer::new(keys.split_whitespace().map(entry).collect())])
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// `key` is folded.
    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<&Entry<T>> {
        self.0.iter().find_map(|layer| layer.places.get(key).map(|&place| &layer.entries[place]))
    }

    pub fn iter(&self) -> impl Iterator<Item = &Entry<T>> {
        self.0.iter().flat_map(|layer| &layer.entries)
    }

    /// Each layer compiled. One that is inherited unchanged is not compiled again.
    pub fn compile(&self, mut compile: impl FnMut(&[Entry<T>]) -> C) -> Vec<Arc<C>> {
        self.0.iter().map(|layer| layer.compiled.get_or_init(|| Arc::new(compile(&layer.entries))).clone()).collect()
    }

    pub fn remove(&mut self, key: &[u8]) {
        for layer in self.0.iter_mut().filter(|layer| layer.places.contains_key(key)) {
            *layer = Layer::new(layer.entries.iter().filter(|entry| *entry.key != *key).cloned().collect());
        }
        self.0.retain(|layer| !layer.entries.is_empty());
    }

    /// Adds what one level defines. No key may be there already.
    pub fn extend(&mut self, entries: Vec<Entry<T>>) {
        if !entries.is_empty() {
            self.0.push(Layer::new(entries));
        }
    }
}
