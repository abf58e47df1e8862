//! Values, and the memory that holds their text and items, so that evaluating allocates nothing.

use std::ops::Range;

use crate::engine::Fault;
use crate::http::push_number;

/// The most bytes or items that one expression may make, and that all constants may hold.
const MAX_WORK: usize = 1024 * 1024;
const MAX_CONSTANTS: usize = 256 * 1024 * 1024;
const MAX_NESTING: usize = 32;

pub const TOO_LARGE: Fault = Fault::new(500, "an expression made over 1 MiB of values");

/// A stretch of an arena.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    is_constant: bool,
    start: u32,
    end: u32,
}

impl Place {
    fn range(self) -> Range<usize> {
        self.start as usize..self.end as usize
    }

    pub fn len(self) -> usize {
        self.range().len()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Null,
    Bool(bool),
    Int(i64),
    Text(Place),
    List(Place),
    /// The keys in their order, then their values, then each key's number in sorted order.
    Map(Place),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Value {
    pub kind: Kind,
    /// Where in its text the first byte that came from the client stands.
    pub client_from: Option<u32>,
}

impl Value {
    pub const NULL: Self = Self::new(Kind::Null);

    pub const fn new(kind: Kind) -> Self {
        Self { kind, client_from: None }
    }

    pub const fn bool(value: bool) -> Self {
        Self::new(Kind::Bool(value))
    }

    pub const fn int(value: i64) -> Self {
        Self::new(Kind::Int(value))
    }

    pub const fn of_client(self) -> Self {
        Self { client_from: Some(0), ..self }
    }

    /// Marks it as the client's if any of what it was made from is.
    pub fn made_from(self, inputs: &[Self]) -> Self {
        if inputs.iter().any(|input| input.client_from.is_some()) { self.of_client() } else { self }
    }
}

#[derive(Debug, Default)]
pub struct Arena {
    bytes: Vec<u8>,
    items: Vec<Value>,
}

impl Arena {
    /// Empty for anything but text of this arena.
    pub fn text_of(&self, value: Value) -> &[u8] {
        if let Kind::Text(place) = value.kind { &self.bytes[place.range()] } else { b"" }
    }

    pub fn add_text(&mut self, text: &[u8]) -> Result<Value, Fault> {
        self.bytes.extend_from_slice(text);
        Ok(Value::new(Kind::Text(place(true, self.bytes.len(), text.len(), MAX_CONSTANTS)?)))
    }

    pub fn add_list(&mut self, items: &[Value]) -> Result<Value, Fault> {
        self.items.extend_from_slice(items);
        Ok(Value::new(Kind::List(place(true, self.items.len(), items.len(), MAX_WORK * 4)?)))
    }

    /// The keys must be distinct texts of this arena.
    pub fn add_map(&mut self, keys: &[Value], values: &[Value]) -> Result<Value, Fault> {
        let mut order: Vec<usize> = (0..keys.len()).collect();
        order.sort_unstable_by_key(|&number| self.text_of(keys[number]));
        self.items.extend(keys.iter().chain(values).copied().chain(order.into_iter().map(|it| Value::int(it as i64))));
        Ok(Value::new(Kind::Map(place(true, self.items.len(), keys.len() * 3, MAX_WORK * 4)?)))
    }

    /// Makes a constant of a value that was computed at load.
    pub fn adopt(&mut self, value: Value, from: &Memory) -> Result<Value, Fault> {
        match value.kind {
            Kind::Text(place) if !place.is_constant => self.add_text(&from.arena.bytes[place.range()]),
            Kind::List(place) if !place.is_constant => {
                let items = from.arena.items[place.range()].iter().map(|&item| self.adopt(item, from));
                let items: Vec<_> = items.collect::<Result<_, _>>()?;
                self.add_list(&items)
            }
            _ => Ok(value),
        }
    }
}

/// The place of the last `length` elements of an arena that now holds `end`.
fn place(is_constant: bool, end: usize, length: usize, limit: usize) -> Result<Place, Fault> {
    if end > limit { Err(TOO_LARGE) } else { Ok(Place { is_constant, start: (end - length) as u32, end: end as u32 }) }
}

/// What one evaluation writes to.
#[derive(Default)]
pub struct Memory {
    arena: Arena,
    /// Arguments and items that are being collected.
    pub stack: Vec<Value>,
    /// Text that is being made.
    pub buffer: Vec<u8>,
}

impl Memory {
    pub fn clear(&mut self) {
        self.arena.bytes.clear();
        self.arena.items.clear();
        self.stack.clear();
    }

    pub fn bytes<'a>(&'a self, place: Place, constants: &'a Arena) -> &'a [u8] {
        &if place.is_constant { constants } else { &self.arena }.bytes[place.range()]
    }

    pub fn items<'a>(&'a self, place: Place, constants: &'a Arena) -> &'a [Value] {
        &if place.is_constant { constants } else { &self.arena }.items[place.range()]
    }

    /// The text that `write` appends.
    #[inline]
    pub fn text(&mut self, write: impl FnOnce(&mut Vec<u8>)) -> Result<Value, Fault> {
        let start = self.arena.bytes.len();
        write(&mut self.arena.bytes);
        let end = self.arena.bytes.len();
        Ok(Value::new(Kind::Text(place(false, end, end - start, MAX_WORK)?)))
    }

    /// The text that `write` makes from other values. It returns false to give null.
    pub fn derive(&mut self, write: impl FnOnce(&Self, &mut Vec<u8>) -> Result<bool, Fault>) -> Result<Value, Fault> {
        let mut made = std::mem::take(&mut self.buffer);
        made.clear();
        let value =
            if write(self, &mut made)? { self.text(|out| out.extend_from_slice(&made)) } else { Ok(Value::NULL) };
        self.buffer = made;
        value
    }

    /// A part of a text, which shares its bytes.
    pub fn slice(whole: Place, range: Range<usize>) -> Value {
        Value::new(Kind::Text(Place {
            start: whole.start + range.start as u32,
            end: whole.start + range.end as u32,
            ..whole
        }))
    }

    /// Takes the values on the stack from `mark` on.
    fn collect(&mut self, mark: usize) -> Result<Place, Fault> {
        let length = self.stack.len() - mark;
        self.arena.items.extend(self.stack.drain(mark..));
        place(false, self.arena.items.len(), length, MAX_WORK / size_of::<Value>())
    }

    pub fn list(&mut self, mark: usize) -> Result<Value, Fault> {
        let origin = Value::NULL.made_from(&self.stack[mark..]);
        Ok(Value { kind: Kind::List(self.collect(mark)?), ..origin })
    }

    /// A map of the client's, from keys and then as many values on the stack.
    pub fn map(&mut self, mark: usize, constants: &Arena) -> Result<Value, Fault> {
        let count = (self.stack.len() - mark) / 2;
        let mut stack = std::mem::take(&mut self.stack);
        stack.extend((0..count as i64).map(Value::int));
        let (keys, order) = stack[mark..].split_at_mut(2 * count);
        order.sort_unstable_by_key(|number| self.key(keys, *number, constants));
        self.stack = stack;
        Ok(Value::new(Kind::Map(self.collect(mark)?)).of_client())
    }

    fn key<'a>(&'a self, keys: &[Value], number: Value, constants: &'a Arena) -> &'a [u8] {
        let Kind::Int(number) = number.kind else { return b"" };
        if let Kind::Text(place) = keys[number as usize].kind { self.bytes(place, constants) } else { b"" }
    }

    pub fn look_up(&self, map: Place, key: &[u8], constants: &Arena) -> Value {
        let items = self.items(map, constants);
        let count = map.len() / 3;
        let order = &items[2 * count..];
        match order.binary_search_by_key(&key, |number| self.key(items, *number, constants)).map(|at| order[at].kind) {
            Ok(Kind::Int(number)) => items[count + number as usize],
            _ => Value::NULL,
        }
    }

    /// Appends a value as Java would print it, with null as nothing.
    pub fn write(&self, value: Value, constants: &Arena, out: &mut Vec<u8>) -> Result<(), Fault> {
        self.write_nested(value, constants, out, 0)
    }

    fn write_nested(&self, value: Value, constants: &Arena, out: &mut Vec<u8>, depth: usize) -> Result<(), Fault> {
        if depth > MAX_NESTING || out.len() > MAX_WORK {
            return Err(TOO_LARGE);
        }
        match value.kind {
            Kind::Null => {}
            Kind::Bool(flag) => out.extend_from_slice(if flag { b"true" } else { b"false" }),
            Kind::Int(number) => push_number(out, number),
            Kind::Text(place) => out.extend_from_slice(self.bytes(place, constants)),
            Kind::List(place) | Kind::Map(place) => {
                let is_map = matches!(value.kind, Kind::Map(_));
                let items = self.items(place, constants);
                let count = if is_map { items.len() / 3 } else { items.len() };
                out.push(if is_map { b'{' } else { b'[' });
                for number in 0..count {
                    out.extend_from_slice(if number == 0 { b"" } else { b", " });
                    self.write_nested(items[number], constants, out, depth + 1)?;
                    if is_map {
                        out.push(b'=');
                        self.write_nested(items[count + number], constants, out, depth + 1)?;
                    }
                }
                out.push(if is_map { b'}' } else { b']' });
            }
        }
        Ok(())
    }
}
