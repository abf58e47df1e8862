//! YAML 1.2's core schema, with aliases and merge keys.

use std::ops::Range;

use foldhash::HashMap;
use saphyr_parser::{Event, Parser, ScalarStyle, StrInput};

use super::{MAX_DEPTH, Malformed, Node, Value, too_deep};
use crate::engine::Source;

/// The most memory that anchors and aliases may copy in one file.
const MAX_COPIED: usize = 64 * 1024 * 1024;

/// The documents that are not empty. There is at least one.
pub fn parse(source: &Source) -> Result<Vec<Node>, Malformed> {
    let text = source.text();
    let offsets = if text.is_ascii() { Vec::new() } else { text.char_indices().map(|(at, _)| at).collect() };
    let mut reader =
        Reader { source, parser: Parser::new_from_str(text), offsets, anchors: HashMap::default(), copied: 0 };
    let mut documents = Vec::new();
    loop {
        match reader.next()? {
            (Event::StreamEnd, _) => break,
            (Event::DocumentStart(_), _) => documents.extend(reader.node(0)?.filter(|it| it.present().is_some())),
            _ => {}
        }
    }
    if documents.is_empty() { Err((source.span(0..0), "the file is empty".into())) } else { Ok(documents) }
}

struct Reader<'a> {
    source: &'a Source,
    parser: Parser<'a, StrInput<'a>>,
    /// The parser counts characters. This gives each one's byte offset, unless the text is ASCII.
    offsets: Vec<usize>,
    anchors: HashMap<usize, Node>,
    copied: usize,
}

impl<'a> Reader<'a> {
    fn offset(&self, index: usize) -> usize {
        if self.offsets.is_empty() {
            index
        } else {
            self.offsets.get(index).copied().unwrap_or(self.source.text().len())
        }
    }

    fn next(&mut self) -> Result<(Event<'a>, Range<usize>), Malformed> {
        match self.parser.next_event() {
            Some(Ok((event, span))) => Ok((event, self.offset(span.start.index())..self.offset(span.end.index()))),
            Some(Err(error)) => {
                let at = self.offset(error.marker().index());
                Err((self.source.span(at..at + 1), error.info().into()))
            }
            None => Ok((Event::StreamEnd, 0..0)),
        }
    }

    /// `None` at the end of a list or a map.
    fn node(&mut self, depth: usize) -> Result<Option<Node>, Malformed> {
        let (event, mut range) = self.next()?;
        let span = self.source.span(range.clone());
        let (value, anchor) = match event {
            _ if depth > MAX_DEPTH => return Err(too_deep(span)),
            Event::Alias(anchor) => {
                let unfinished = || (span, "this alias stands inside the value that it names".to_owned());
                let original = self.anchors.get(&anchor).ok_or_else(unfinished)?;
                return Ok(Some(Node { span, ..copy(original, depth, &mut self.copied)? }));
            }
            Event::Scalar(text, ScalarStyle::Plain, anchor, None) => (plain(text.into_owned()), anchor),
            Event::Scalar(text, _, anchor, _) => (Value::Text(text.into_owned()), anchor),
            Event::SequenceStart(anchor, _) => {
                let items = std::iter::from_fn(|| self.node(depth + 1).transpose());
                (Value::List(items.collect::<Result<_, _>>()?), anchor)
            }
            Event::MappingStart(anchor, _) => (self.map(depth + 1)?, anchor),
            _ => return Ok(None),
        };
        if let Value::List(children) | Value::Map(children) = &value {
            range.end = children.iter().map(|child| child.value_span.range().end).fold(range.end, usize::max);
        }
        let node = Node::new(value, range, self.source);
        if anchor != 0 {
            self.anchors.insert(anchor, copy(&node, depth, &mut self.copied)?);
        }
        Ok(Some(node))
    }

    fn map(&mut self, depth: usize) -> Result<Value, Malformed> {
        let mut merged = Vec::new();
        let mut members = Vec::new();
        while let Some(key) = self.node(depth)? {
            let member = self.node(depth)?.unwrap_or_default();
            let name = match key.value {
                Value::Text(name) | Value::Number(name) => name,
                Value::Bool(_) | Value::Null => self.source.text()[key.value_span.range()].into(),
                Value::List(_) | Value::Map(_) => return Err((key.span, "a key must be a string".into())),
            };
            match (name.as_str(), &member.value) {
                ("<<", Value::Map(inherited)) => merged.extend_from_slice(inherited),
                ("<<", Value::List(maps)) => merged.extend(maps.iter().rev().flat_map(Node::children).cloned()),
                _ => members.push(member.named(name, key.span)),
            }
        }
        merged.append(&mut members);
        Ok(Value::map(merged))
    }
}

fn plain(text: String) -> Value {
    let is_number = || text.parse::<f64>().is_ok_and(f64::is_finite);
    match text.as_str() {
        "" | "~" | "null" | "Null" | "NULL" => Value::Null,
        "true" | "True" | "TRUE" => Value::Bool(true),
        "false" | "False" | "FALSE" => Value::Bool(false),
        _ if is_number() => Value::Number(text),
        _ => Value::Text(text),
    }
}

/// A copy of `node` to stand at `depth`, charged to `copied`.
fn copy(node: &Node, depth: usize, copied: &mut usize) -> Result<Node, Malformed> {
    charge(node, depth, copied).map(|()| node.clone())
}

fn charge(node: &Node, depth: usize, copied: &mut usize) -> Result<(), Malformed> {
    let text = if let Value::Text(text) | Value::Number(text) = &node.value { text.len() } else { 0 };
    *copied += size_of::<Node>() + node.name.len() + text;
    if *copied > MAX_COPIED {
        return Err((node.span, "aliases expand to more than 64 MiB".into()));
    }
    if depth > MAX_DEPTH {
        return Err(too_deep(node.span));
    }
    node.children().iter().try_for_each(|child| charge(child, depth + 1, copied))
}
