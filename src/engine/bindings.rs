//! The variables that rules set for one request, stored without an allocation each.

use std::ops::Range;

use super::{Fault, Origin, Text};

const MAX_BYTES: usize = 1024 * 1024;

#[derive(Debug)]
struct Binding {
    name: Range<usize>,
    value: Range<usize>,
    origin: Origin,
}

/// `IGNORE_CASE` is about names.
#[derive(Debug, Default)]
pub struct Bindings<const IGNORE_CASE: bool> {
    bytes: Vec<u8>,
    entries: Vec<Binding>,
}

impl<const IGNORE_CASE: bool> Bindings<IGNORE_CASE> {
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.entries.clear();
    }

    fn place(&self, name: &[u8]) -> Option<usize> {
        let same = |known: &[u8]| if IGNORE_CASE { known.eq_ignore_ascii_case(name) } else { known == name };
        self.entries.iter().position(|entry| same(&self.bytes[entry.name.clone()]))
    }

    pub fn get(&self, name: &[u8]) -> Option<&[u8]> {
        self.place(name).map(|place| &self.bytes[self.entries[place].value.clone()])
    }

    /// Appends the value with its origin. Returns whether it is set.
    pub fn write(&self, name: &[u8], out: &mut Text) -> bool {
        let entry = self.place(name).map(|place| &self.entries[place]);
        entry.inspect(|entry| out.push(&self.bytes[entry.value.clone()], entry.origin)).is_some()
    }

    pub fn set(&mut self, name: &[u8], value: &[u8], origin: Origin) -> Result<(), Fault> {
        if self.bytes.len() + name.len() + value.len() > MAX_BYTES {
            return Err(Fault::new(500, "the rules set over 1 MiB of variables"));
        }
        self.remove(name);
        let mut store = |bytes: &[u8]| {
            self.bytes.extend_from_slice(bytes);
            self.bytes.len() - bytes.len()..self.bytes.len()
        };
        let (name, value) = (store(name), store(value));
        self.entries.push(Binding { name, value, origin: origin.without(Origin::CAPTURE) | Origin::INSERTED });
        Ok(())
    }

    pub fn set_text(&mut self, name: &[u8], value: &Text) -> Result<(), Fault> {
        self.set(name, value.bytes(), value.origin_of(0..value.len()))
    }

    pub fn remove(&mut self, name: &[u8]) {
        if let Some(place) = self.place(name) {
            self.entries.remove(place);
        }
    }

    /// Each name, value and origin, in the order in which they were last set.
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8], Origin)> {
        self.entries
            .iter()
            .map(|entry| (&self.bytes[entry.name.clone()], &self.bytes[entry.value.clone()], entry.origin))
    }
}
