//! Maps from text to text: tables, and functions.

use super::index::ByteMap;
use super::{Fault, Origin, Text};

#[derive(Debug)]
pub enum Map {
    Table(Table),
    /// A table whose values are `|`-separated lists, of which a look-up picks one at random.
    Random(Table),
    /// Appends its result. It must keep `Origin::CLIENT` on whatever it makes from client text.
    Function(fn(&Text, &mut Text) -> Result<(), Fault>),
}

impl Map {
    /// Appends the value for `key`. Returns whether there was one.
    pub fn look_up(&self, key: &Text, out: &mut Text) -> Result<bool, Fault> {
        let value = match self {
            Self::Function(function) => return function(key, out).map(|()| true),
            Self::Table(table) => table.get(key.bytes()),
            Self::Random(table) => table.get(key.bytes()).and_then(|list| {
                let choices = || list.split(|&byte| byte == b'|');
                choices().nth(fastrand::usize(..choices().count()))
            }),
        };
        Ok(value.inspect(|value| out.push(value, Origin::INSERTED)).is_some())
    }
}

/// Keys and values in two allocations. A look-up costs the same at any size.
#[derive(Debug, Default)]
pub struct Table {
    entries: ByteMap<(u32, u32)>,
    values: Vec<u8>,
    ignore_case: bool,
}

impl Table {
    pub fn ignoring_case(ignore_case: bool) -> Self {
        Self { ignore_case, ..Self::default() }
    }

    pub fn get(&self, key: &[u8]) -> Option<&[u8]> {
        let &(start, end) = with_key(key, self.ignore_case, |key| self.entries.get(key))?;
        Some(&self.values[start as usize..end as usize])
    }

    /// Adds an entry unless the key has one. Returns whether it did.
    pub fn insert_first(&mut self, key: &[u8], value: &[u8]) -> bool {
        let range = self.store(value);
        with_key(key, self.ignore_case, |key| self.entries.insert(key, range).is_none())
    }

    /// Adds an entry, in place of any that the key has.
    pub fn insert_last(&mut self, key: &[u8], value: &[u8]) {
        let range = self.store(value);
        with_key(key, self.ignore_case, |key| self.entries.insert(key, range).map(|old| *old = range));
    }

    fn store(&mut self, value: &[u8]) -> (u32, u32) {
        self.values.extend_from_slice(value);
        ((self.values.len() - value.len()) as u32, self.values.len() as u32)
    }
}

/// Calls `act` with the key as it is stored. Short ASCII keys are folded on the stack.
fn with_key<R>(key: &[u8], fold: bool, act: impl FnOnce(&[u8]) -> R) -> R {
    if !fold {
        return act(key);
    }
    match [0; 256].get_mut(..key.len()) {
        Some(folded) if key.is_ascii() => {
            folded.copy_from_slice(key);
            folded.make_ascii_lowercase();
            act(folded)
        }
        _ => {
            act(&std::str::from_utf8(key).map_or_else(|_| key.to_ascii_lowercase(), |text| text.to_lowercase().into()))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_or_the_last_value_of_a_key_wins() {
        let mut table = Table::ignoring_case(true);
        assert!(table.insert_first("Clé".as_bytes(), b"1") && !table.insert_first("CLÉ".as_bytes(), b"2"));
        table.insert_last(b"key", b"3");
        table.insert_last(b"KEY", b"4");
        assert_eq!(
            [table.get("clé".as_bytes()), table.get(b"Key"), table.get(b"")],
            [Some(&b"1"[..]), Some(b"4"), None]
        );
    }
}
