//! The variables that rules set for one request, stored without an allocation each.

use std::ops::Range;

use super::{Fault, Origin, Text};

const MAX_BYTES: usize = 1024 * 1024;

#[derive(Clone, Debug)]
struct Binding {
    name: Range<usize>,
    /// It follows the name directly.
    value: Range<usize>,
}

/// `IGNORE_CASE` is about names.
#[derive(Debug, Default)]
pub struct Bindings<const IGNORE_CASE: bool> {
    text: Text,
    entries: Vec<Binding>,
}

impl<const IGNORE_CASE: bool> Bindings<IGNORE_CASE> {
    pub fn clear(&mut self) {
        self.text.clear();
        self.entries.clear();
    }

    /// Becomes a copy of `other`, keeping its own memory.
    pub fn copy_from(&mut self, other: &Self) {
        self.text.clear().push_range(&other.text, 0..other.text.len(), Origin::WRITTEN);
        self.entries.clone_from(&other.entries);
    }

    /// Becomes a copy of `other`, with `prefix` before each name.
    pub fn copy_renamed(&mut self, other: &Self, prefix: &[u8]) -> Result<(), Fault> {
        self.clear();
        for Binding { name, value } in &other.entries {
            self.check_room(prefix.len() + name.len() + value.len())?;
            let start = self.text.len();
            self.text.push(prefix, Origin::INSERTED);
            self.text.push_range(&other.text, name.start..value.end, Origin::WRITTEN);
            let middle = start + prefix.len() + name.len();
            self.entries.push(Binding { name: start..middle, value: middle..self.text.len() });
        }
        Ok(())
    }

    #[inline]
    fn check_room(&self, more: usize) -> Result<(), Fault> {
        if self.text.len() + more > MAX_BYTES {
            return Err(Fault::new(500, "the rules set over 1 MiB of variables"));
        }
        Ok(())
    }

    #[inline]
    fn place(&self, name: &[u8]) -> Option<usize> {
        let same = |known: &[u8]| known == name || (IGNORE_CASE && known.eq_ignore_ascii_case(name));
        self.entries.iter().position(|it| it.name.len() == name.len() && same(&self.text.bytes()[it.name.clone()]))
    }

    pub fn get(&self, name: &[u8]) -> Option<&[u8]> {
        self.place(name).map(|place| &self.text.bytes()[self.entries[place].value.clone()])
    }

    /// Appends the value with its origins. Returns whether it is set.
    pub fn write(&self, name: &[u8], out: &mut Text) -> bool {
        let entry = self.place(name).map(|place| &self.entries[place]);
        entry.inspect(|entry| out.push_range(&self.text, entry.value.clone(), Origin::WRITTEN)).is_some()
    }

    pub fn set(&mut self, name: &[u8], value: &[u8], origin: Origin) -> Result<(), Fault> {
        self.store(name, value.len(), std::iter::once((value, origin)))
    }

    pub fn set_text(&mut self, name: &[u8], value: &Text) -> Result<(), Fault> {
        self.store(name, value.len(), value.pieces())
    }

    fn store<'a>(
        &mut self,
        name: &[u8],
        length: usize,
        pieces: impl Iterator<Item = (&'a [u8], Origin)>,
    ) -> Result<(), Fault> {
        self.check_room(name.len() + length)?;
        self.remove(name);
        let start = self.text.len();
        let middle = start + name.len();
        self.text.push(name, Origin::INSERTED);
        pieces.for_each(|(bytes, origin)| self.text.push(bytes, origin.without(Origin::CAPTURE) | Origin::INSERTED));
        self.entries.push(Binding { name: start..middle, value: middle..self.text.len() });
        Ok(())
    }

    pub fn remove(&mut self, name: &[u8]) {
        if let Some(place) = self.place(name) {
            self.entries.remove(place);
        }
    }

    /// Each name, value and origin, in the order in which they were last set.
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8], Origin)> {
        let bytes = self.text.bytes();
        self.entries.iter().map(|Binding { name, value }| {
            (&bytes[name.clone()], &bytes[value.clone()], self.text.origin_of(value.clone()) | Origin::INSERTED)
        })
    }
}
