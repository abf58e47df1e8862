//! mod_rewrite's template syntax: `\c`, `$N`, `%N`, `%{VARIABLE}` and `${map:key|default}`.

use crate::engine::{Group, Part, Template, Variable};

/// What a dialect makes of the names in a template.
pub trait Vocabulary {
    type Var: Variable;

    /// Whether a `$`, `%` or `\` that starts nothing is an error. Otherwise it stands for itself.
    const STRICT: bool;

    /// What stands between `%{` and `}`.
    fn variable(&mut self, name: &[u8]) -> Result<Part<Self::Var>, String>;

    fn map(&mut self, name: &[u8]) -> Result<<Self::Var as Variable>::MapName, String>;
}

pub fn parse<W: Vocabulary>(text: &[u8], vocabulary: &mut W) -> Result<Template<W::Var>, String> {
    parse_nested(text, vocabulary, 0)
}

fn parse_nested<W: Vocabulary>(mut text: &[u8], vocabulary: &mut W, depth: usize) -> Result<Template<W::Var>, String> {
    if depth > Template::<W::Var>::MAX_DEPTH {
        return Err(format!("look-ups nest more than {} deep", depth - 1));
    }
    let mut template = Template::default();
    while !text.is_empty() {
        let plain = memchr::memchr3(b'\\', b'$', b'%', text).unwrap_or(text.len());
        let (part, length) = if plain > 0 {
            (Part::Text(text[..plain].into()), plain)
        } else if let Some(found) = reference(text, vocabulary, depth)? {
            found
        } else if W::STRICT {
            let mark = char::from(text[0]);
            return Err(format!(r"a `{mark}` starts no reference; write `\{mark}` for the character"));
        } else {
            (Part::Text(text[..1].into()), 1)
        };
        template.push(part);
        text = &text[length..];
    }
    Ok(template)
}

type Found<V> = Option<(Part<V>, usize)>;

/// The reference that `text` starts with, and its length.
fn reference<W: Vocabulary>(text: &[u8], vocabulary: &mut W, depth: usize) -> Result<Found<W::Var>, String> {
    let number = |digit: &u8| usize::from(digit - b'0');
    Ok(match text {
        [b'\\', escaped, ..] => Some((Part::Text([*escaped][..].into()), 2)),
        [b'$', digit @ b'0'..=b'9', ..] => Some((Part::Group(Group::Rule(number(digit))), 2)),
        [b'%', digit @ b'0'..=b'9', ..] => Some((Part::Group(Group::Condition(number(digit))), 2)),
        [mark, b'{', rest @ ..] => {
            let Some((inner, _)) = split_outside_braces(rest, b'}') else { return Ok(None) };
            let part = if *mark == b'%' {
                vocabulary.variable(inner)?
            } else {
                let Some((name, arguments)) = split_outside_braces(inner, b':') else { return Ok(None) };
                let (key, default) = split_outside_braces(arguments, b'|').unwrap_or((arguments, b""));
                let map = vocabulary.map(name)?;
                Part::Lookup {
                    map,
                    key: parse_nested(key, vocabulary, depth + 1)?,
                    default: parse_nested(default, vocabulary, depth + 1)?,
                }
            };
            Some((part, inner.len() + 3))
        }
        _ => None,
    })
}

/// Splits at the first `separator` that is not inside a pair of braces.
pub fn split_outside_braces(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let mut depth = 0;
    let at = text.iter().position(|&byte| {
        let found = byte == separator && depth == 0;
        depth += i32::from(byte == b'{') - i32::from(byte == b'}');
        found
    })?;
    Some((&text[..at], &text[at + 1..]))
}
