//! The built-in functions, and the Java methods of strings.

use std::cmp::Ordering;
use std::ops::RangeInclusive;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use memchr::memmem;

use super::evaluate::{Context, Evaluated, Failure};
use super::value::{Place, TOO_LARGE};
use super::{Kind, Memory, Value};
use crate::dialect::common::encoding::decode_base64;
use crate::engine::{Evaluator, Pattern, PatternOptions, Syntax, Tracer};
use crate::http::MAX_HEAD;
use crate::http::escape::{ByteSet, Escaper, unescape, unescape_form};

const FORM: Escaper = Escaper::keeping(ByteSet::ALPHANUMERIC.with(b"-_.*")).space_as_plus();
const PARAMETER: Escaper = Escaper::keeping(ByteSet::UNRESERVED);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Operation {
    Find,
    MatchesWhole,
    FindGroups,
    Split,
    KeyMatch,
    Contains,
    Array,
    Join,
    Length,
    IndexOf,
    Integer,
    Bool,
    ToString,
    StartsWith,
    EndsWith,
    Equals,
    EqualsIgnoringCase,
    Substring,
    Concat,
    Replace,
    Trim,
    Convert(Conversion),
}

/// From one text to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Conversion {
    Lower,
    Upper,
    FormEncode,
    FormDecode,
    ParameterEncode,
    ParameterDecode,
    Base64Encode,
    Base64Decode,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Function {
    pub operation: Operation,
    /// A method's first argument is its receiver, and calling it on null fails.
    is_method: bool,
}

impl Function {
    /// With the number of arguments that it takes, the receiver included.
    pub fn named(name: &str, is_method: bool) -> Option<(Self, RangeInclusive<usize>)> {
        use {Conversion::*, Operation::*};
        let (operation, counts) = match (name, is_method) {
            ("contains", _) => (Contains, 2..=2),
            ("length", _) => (Length, 1..=1),
            ("indexOf", _) => (IndexOf, 2..=2),
            ("split", _) => (Split, 2..=2),
            ("toLowerCase", _) => (Convert(Lower), 1..=1),
            ("toUpperCase", _) => (Convert(Upper), 1..=1),
            ("trim", _) => (Trim, 1..=1),
            ("toString", _) => (ToString, 1..=1),
            ("find" | "matches", false) => (Find, 2..=2),
            ("matchesWithRegex", false) | ("matches", true) => (MatchesWhole, 2..=2),
            ("findGroups" | "matchingGroups", false) => (FindGroups, 2..=2),
            ("keyMatch", false) => (KeyMatch, 2..=2),
            ("array", false) => (Array, 0..=usize::MAX),
            ("join", false) => (Join, 2..=2),
            ("integer", false) => (Integer, 1..=1),
            ("bool", false) => (Bool, 1..=1),
            ("urlEncode", false) => (Convert(FormEncode), 1..=1),
            ("urlDecode", false) => (Convert(FormDecode), 1..=1),
            ("urlEncodeQueryParameterNameOrValue", false) => (Convert(ParameterEncode), 1..=1),
            ("urlDecodeQueryParameterNameOrValue", false) => (Convert(ParameterDecode), 1..=1),
            ("encodeBase64", false) => (Convert(Base64Encode), 1..=1),
            ("decodeBase64", false) => (Convert(Base64Decode), 1..=1),
            ("startsWith", true) => (StartsWith, 2..=2),
            ("endsWith", true) => (EndsWith, 2..=2),
            ("equals", true) => (Equals, 2..=2),
            ("equalsIgnoreCase", true) => (EqualsIgnoringCase, 2..=2),
            ("substring", true) => (Substring, 2..=3),
            ("concat", true) => (Concat, 2..=2),
            ("replace", true) => (Replace, 3..=3),
            _ => return None,
        };
        Some((Self { operation, is_method }, counts))
    }

    /// How to read its second argument, if that is a pattern.
    pub fn pattern_options(self) -> Option<PatternOptions> {
        let search = PatternOptions::new(Syntax::Java);
        match self.operation {
            Operation::Find | Operation::FindGroups | Operation::Split => Some(search),
            Operation::MatchesWhole | Operation::KeyMatch => Some(search.whole()),
            _ => None,
        }
    }
}

impl Conversion {
    /// Returns false if `text` cannot be converted.
    fn write(self, text: &[u8], out: &mut Vec<u8>) -> bool {
        let push_char = |out: &mut Vec<u8>, char: char| out.extend_from_slice(char.encode_utf8(&mut [0; 4]).as_bytes());
        match (self, std::str::from_utf8(text).ok().filter(|text| !text.is_ascii())) {
            (Self::Lower, None) => out.extend(text.iter().map(u8::to_ascii_lowercase)),
            (Self::Upper, None) => out.extend(text.iter().map(u8::to_ascii_uppercase)),
            (Self::Lower, Some(text)) => text.chars().flat_map(char::to_lowercase).for_each(|it| push_char(out, it)),
            (Self::Upper, Some(text)) => text.chars().flat_map(char::to_uppercase).for_each(|it| push_char(out, it)),
            (Self::FormEncode, _) => FORM.escape(text, out),
            (Self::ParameterEncode, _) => PARAMETER.escape(text, out),
            (Self::FormDecode, _) => _ = unescape_form(text, out),
            (Self::ParameterDecode, _) => _ = unescape(text, out),
            (Self::Base64Encode, _) => {
                out.resize(text.len().div_ceil(3) * 4, 0);
                return BASE64_STANDARD.encode_slice(text, out).is_ok();
            }
            (Self::Base64Decode, _) => return decode_base64(text, out),
        }
        true
    }
}

/// Where each character starts, and then the end. Java counts characters, not bytes.
fn boundaries(text: &[u8]) -> impl Iterator<Item = usize> {
    (0..text.len()).filter(|&at| text[at] & 0xc0 != 0x80).chain([text.len()])
}

fn length(text: &[u8]) -> Value {
    Value::int(boundaries(text).count() as i64 - 1)
}

impl Context<'_> {
    /// The arguments are on the stack from `mark` on.
    pub(super) fn call<T: Tracer>(
        &mut self,
        function: Function,
        mark: usize,
        pattern: Option<&Pattern>,
        evaluator: &mut Evaluator<T>,
    ) -> Evaluated {
        let argument = |place: usize| self.memory.stack.get(mark + place).copied().unwrap_or(Value::NULL);
        let arguments = [argument(0), argument(1), argument(2)];
        match (function.operation, arguments[0].kind) {
            (_, Kind::Null) if function.is_method => return Err(Failure::Null),
            (Operation::Array, _) => return Ok(self.memory.list(mark)?),
            (Operation::Concat, _) => return Ok(self.join(mark)?),
            _ => self.memory.stack.truncate(mark),
        }
        let result = match (function.operation, arguments[0].kind, function.pattern_options()) {
            (Operation::Find | Operation::MatchesWhole | Operation::Contains | Operation::Bool, Kind::Null, _) => {
                Value::bool(false)
            }
            (Operation::Length, Kind::Null, _) => Value::int(0),
            (_, Kind::Null, _) => Value::NULL,
            (operation, _, Some(options)) => {
                let compiled;
                let pattern = match pattern {
                    Some(pattern) => pattern,
                    None if arguments[1].kind == Kind::Null => return Err(Failure::Null),
                    None => {
                        let source = self.text(arguments[1])?;
                        compiled = evaluator.compile(self.bytes(source), options)?.ok_or(Failure::Null)?;
                        &compiled
                    }
                };
                self.search(operation, arguments, pattern, evaluator)?
            }
            (operation, Kind::List(list), _) => self.of_list(operation, list, arguments)?,
            (Operation::Length, Kind::Map(map), _) => Value::int(map.len() as i64 / 3),
            (operation, ..) => self.of_text(operation, arguments)?,
        };
        Ok(if matches!(result.kind, Kind::Null | Kind::Bool(_)) { result } else { result.made_from(&arguments) })
    }

    fn of_list(&mut self, operation: Operation, list: Place, arguments: [Value; 3]) -> Evaluated {
        let constants = self.constants;
        Ok(match operation {
            Operation::Length => Value::int(list.len() as i64),
            Operation::Contains => {
                let mut is_wanted = |place| {
                    let item = self.memory.items(list, constants)[place];
                    matches!(self.compare(item, arguments[1]), Ok(Some(Ordering::Equal)))
                };
                Value::bool((0..list.len()).any(&mut is_wanted))
            }
            Operation::Join => self.memory.derive(|memory, out| {
                for (place, item) in memory.items(list, constants).iter().enumerate() {
                    memory.write(if place == 0 { Value::NULL } else { arguments[1] }, constants, out)?;
                    memory.write(*item, constants, out)?;
                }
                Ok(true)
            })?,
            _ => self.of_text(operation, arguments)?,
        })
    }

    fn of_text(&mut self, operation: Operation, arguments: [Value; 3]) -> Evaluated {
        let constants = self.constants;
        let place = self.text(arguments[0])?;
        let other = if arguments[1].kind == Kind::Null { None } else { Some(self.text(arguments[1])?) };
        let text = self.bytes(place);
        let other_text = other.map(|other| self.bytes(other));
        let test = |holds: fn(&[u8], &[u8]) -> bool| Value::bool(other_text.is_some_and(|other| holds(text, other)));
        Ok(match operation {
            Operation::Contains => test(|text, part| memmem::find(text, part).is_some()),
            Operation::StartsWith => test(<[u8]>::starts_with),
            Operation::EndsWith => test(<[u8]>::ends_with),
            Operation::Equals => test(|text, other| text == other),
            Operation::EqualsIgnoringCase => test(<[u8]>::eq_ignore_ascii_case),
            Operation::Bool => Value::bool(text.eq_ignore_ascii_case(b"true")),
            Operation::Integer => self.number(arguments[0]).map_or(Value::NULL, Value::int),
            Operation::Length => length(text),
            Operation::IndexOf => {
                other_text.and_then(|part| memmem::find(text, part)).map_or(Value::int(-1), |at| length(&text[..at]))
            }
            Operation::ToString => Value::new(Kind::Text(place)),
            Operation::Trim => {
                let start = text.len() - text.trim_ascii_start().len();
                Memory::slice(place, start..start + text.trim_ascii().len())
            }
            Operation::Substring => {
                let offset = |index| {
                    let index = usize::try_from(self.number(index)?).ok();
                    index.and_then(|index| boundaries(text).nth(index)).ok_or(Failure::Null)
                };
                let end = if arguments[2].kind == Kind::Null { text.len() } else { offset(arguments[2])? };
                let start = Some(offset(arguments[1])?).filter(|&start| start <= end).ok_or(Failure::Null)?;
                Memory::slice(place, start..end)
            }
            Operation::Replace => {
                let old = other.ok_or(Failure::Null)?;
                let new = self.text(arguments[2])?;
                self.memory.derive(|memory, out| {
                    let [text, old, new] = [place, old, new].map(|it| memory.bytes(it, constants));
                    let mut copied = 0;
                    for at in memmem::find_iter(text, old) {
                        out.extend(text[copied..at].iter().chain(new));
                        copied = at + old.len();
                        if out.len() > 16 * MAX_HEAD {
                            return Err(TOO_LARGE);
                        }
                    }
                    out.extend_from_slice(&text[copied..]);
                    Ok(true)
                })?
            }
            Operation::Convert(conversion) => {
                self.memory.derive(|memory, out| Ok(conversion.write(memory.bytes(place, constants), out)))?
            }
            _ => return Err(Failure::Null),
        })
    }

    fn search<T: Tracer>(
        &mut self,
        operation: Operation,
        arguments: [Value; 3],
        pattern: &Pattern,
        evaluator: &mut Evaluator<T>,
    ) -> Evaluated {
        if operation == Operation::KeyMatch {
            let Kind::Map(map) = arguments[0].kind else { return Ok(Value::NULL) };
            for place in 0..map.len() / 3 {
                let key = self.text(self.memory.items(map, self.constants)[place])?;
                if evaluator.is_match(pattern, self.bytes(key))? {
                    return Ok(Value::new(Kind::Text(key)));
                }
            }
            return Ok(Value::NULL);
        }
        let text = self.text(arguments[0])?;
        let mark = self.memory.stack.len();
        if matches!(operation, Operation::Find | Operation::MatchesWhole) {
            return Ok(Value::bool(evaluator.is_match(pattern, self.bytes(text))?));
        }
        let part = |range| Memory::slice(text, range).made_from(&arguments);
        Ok(evaluator.with_captures(|evaluator, buffer| {
            let groups = &mut buffer.groups;
            if operation == Operation::FindGroups {
                if !evaluator.find_at(pattern, self.bytes(text), 0, groups)? {
                    return Ok(Value::NULL);
                }
                self.memory.stack.extend((0..groups.count()).map(|group| groups.get(group).map_or(Value::NULL, part)));
                return self.memory.list(mark);
            }
            let mut start = 0;
            let mut from = 0;
            while evaluator.find_at(pattern, self.bytes(text), from, groups)? {
                evaluator.check_budget()?;
                let found = groups.get(0).unwrap_or_default();
                if found.end > 0 {
                    self.memory.stack.push(part(start..found.start));
                }
                start = found.end;
                from = found.end + usize::from(found.is_empty());
            }
            self.memory.stack.push(part(start..text.len()));
            let is_empty = |item: &Value| matches!(item.kind, Kind::Text(place) if place.len() == 0);
            let trailing =
                self.memory.stack[mark..].iter().rev().take_while(|item| start > 0 && is_empty(item)).count();
            self.memory.stack.truncate(self.memory.stack.len() - trailing);
            self.memory.list(mark)
        })?)
    }
}
