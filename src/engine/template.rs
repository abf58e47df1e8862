//! Text with references in it. A dialect parses its own syntax into parts once, at load,
//! so nothing that a request brings is ever expanded.

use tinyvec::TinyVec;

use super::{Evaluator, Fault, Origin, Scope, Text, Tracer, Variable};
use crate::http::escape::Escaper;

/// The most that inserting may make of one template.
const MAX_EXPANSION: usize = 256 * 1024;
const TOO_LONG: Fault = Fault::new(500, "a template expanded to over 256 KiB");

/// Bytes that stand in place if they are few. In a rule that is seldom used, each pointer to follow is a cache miss.
pub type Inline<const MOST: usize = 40> = TinyVec<[u8; MOST]>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Group {
    /// Of the rule's pattern.
    Rule(usize),
    /// Of the rule's conditions.
    Condition(usize),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Part<V: Variable> {
    Text(Inline),
    Group(Group),
    Variable(V),
    /// A map or a function applied to `key`. `default` stands in if it finds nothing.
    Lookup {
        map: V::MapName,
        key: Template<V>,
        default: Template<V>,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Template<V: Variable>(Vec<Part<V>>);

impl<V: Variable> Default for Template<V> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<V: Variable> Template<V> {
    /// How deep look-ups may nest. Parsers refuse more.
    pub const MAX_DEPTH: usize = 32;

    pub fn text(text: &[u8]) -> Self {
        Self(vec![Part::Text(text.into())])
    }

    pub fn variable(variable: V) -> Self {
        Self(vec![Part::Variable(variable)])
    }

    /// Text joins any text before it.
    pub fn push(&mut self, part: Part<V>) {
        if let (Some(Part::Text(last)), Part::Text(text)) = (self.0.last_mut(), &part) {
            return last.extend_from_slice(text);
        }
        // Large files hold hundreds of thousands of templates of one or two parts.
        self.0.reserve_exact(if self.0.len() < 8 { 1 } else { 0 });
        self.0.push(part);
    }

    pub fn push_text(&mut self, text: &[u8]) {
        self.push(Part::Text(text.into()));
    }

    pub fn parts(&self) -> &[Part<V>] {
        &self.0
    }

    /// Its text, if it has no references.
    pub fn as_constant(&self) -> Option<&[u8]> {
        match &self.0[..] {
            [] => Some(b""),
            [Part::Text(text)] => Some(text),
            _ => None,
        }
    }

    /// Whether any part passes the test, those inside look-ups included.
    pub fn any(&self, test: &mut impl FnMut(&Part<V>) -> bool) -> bool {
        self.0.iter().any(|part| {
            test(part) || matches!(part, Part::Lookup { key, default, .. } if key.any(test) || default.any(test))
        })
    }

    pub fn has_groups(&self) -> bool {
        self.any(&mut |part| matches!(part, Part::Group(_)))
    }

    /// Whether it is only text and pure variables, so that expanding it leaves no mark.
    pub fn is_pure(&self) -> bool {
        self.0.iter().all(|part| matches!(part, Part::Text(_)) || matches!(part, Part::Variable(it) if it.is_pure()))
    }
}

impl<T: Tracer> Evaluator<'_, T> {
    /// Appends the template's value to `out`.
    #[inline]
    pub fn expand<S: Scope>(
        &mut self,
        template: &Template<S::Var>,
        scope: &mut S,
        out: &mut Text,
    ) -> Result<(), Fault> {
        // Nearly every condition reads one variable.
        let [Part::Variable(variable)] = &template.0[..] else {
            return self.expand_escaping(template, scope, &|_| None, out);
        };
        let start = out.len();
        scope.write(variable, out);
        if out.len() - start > MAX_EXPANSION { Err(TOO_LONG) } else { Ok(()) }
    }

    /// As `expand`, with each group passed through the escaper that `escaper` gives for it.
    pub fn expand_escaping<S: Scope>(
        &mut self,
        template: &Template<S::Var>,
        scope: &mut S,
        escaper: &impl Fn(Group) -> Option<Escaper>,
        out: &mut Text,
    ) -> Result<(), Fault> {
        let start = out.len();
        for part in &template.0 {
            let before = out.len();
            match part {
                Part::Text(text) => {
                    out.push(text, Origin::WRITTEN);
                    continue;
                }
                Part::Variable(variable) => scope.write(variable, out),
                &Part::Group(group) => {
                    if !self.write_group(group, escaper(group), out) {
                        scope.missing_group(group, out)?;
                    }
                }
                Part::Lookup { map, key, default } => {
                    self.expand_escaping(key, scope, escaper, out)?;
                    let key_text = self.scratch.key.clear();
                    key_text.push_range(out, before..out.len(), Origin::WRITTEN);
                    out.truncate(before);
                    if !scope.map(map).map_or(Ok(false), |map| map.look_up(key_text, out))? {
                        self.expand_escaping(default, scope, escaper, out)?;
                    }
                }
            }
            if out.len() > before && out.len() - start > MAX_EXPANSION {
                return Err(TOO_LONG);
            }
        }
        Ok(())
    }

    /// Appends a group. Returns false if there is no such group.
    pub fn write_group(&self, group: Group, escaper: Option<Escaper>, out: &mut Text) -> bool {
        let (captures, number) = match group {
            Group::Rule(number) => (&self.scratch.rule, number),
            Group::Condition(number) => (&self.scratch.condition, number),
        };
        for (bytes, origin) in captures.subject.pieces_in(captures.groups.get(number).unwrap_or_default()) {
            match escaper {
                Some(escaper) => escaper.escape(bytes, out.piece(origin | Origin::CAPTURE | Origin::ENCODED)),
                None => out.push(bytes, origin | Origin::CAPTURE),
            }
        }
        number < captures.groups.count()
    }
}
