//! An XML document as a flat tree of elements and attributes, each with its place in the file.
//!
//! Only offsets are stored, so a map of a million entries costs less than its text again. A DTD is not
//! read: no entity can be declared, so none is fetched and none expands.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use quick_xml::XmlVersion;
use quick_xml::escape::{EscapeError, resolve_xml_entity, unescape};
use quick_xml::events::attributes::{AttrError, Attribute};
use quick_xml::events::{BytesStart, Event};
use quick_xml::name::QName;

use crate::engine::{Loader, Source, Span};

#[derive(Clone, Copy)]
struct Stretch(u32, u32);

impl Stretch {
    /// `slice` must be a slice of `text`.
    fn of(slice: &str, text: &str) -> Self {
        let start = slice.as_ptr().addr() - text.as_ptr().addr();
        Self(start as u32, (start + slice.len()) as u32)
    }

    fn range(self) -> Range<usize> {
        self.0 as usize..self.1 as usize
    }
}

#[derive(Clone, Copy)]
struct Node {
    name: Stretch,
    tag_end: u32,
    /// Its attributes run up to the next node's.
    first_attribute: u32,
    /// The first node that is not inside it.
    after: u32,
}

struct Document {
    source: Arc<Source>,
    nodes: Vec<Node>,
    attributes: Vec<(Stretch, Stretch)>,
}

#[derive(Clone)]
pub struct Element {
    document: Arc<Document>,
    number: usize,
}

/// What `Element::select` does with an element. The flags say which of its attributes stay.
pub enum Selection {
    Kept(Vec<bool>),
    /// Kept only if something inside it is.
    IfNotEmpty(Vec<bool>),
    Dropped,
}

struct Malformed {
    at: Range<usize>,
    cause: String,
    help: Option<&'static str>,
}

fn malformed<T>(at: Range<usize>, cause: impl ToString) -> Result<T, Malformed> {
    Err(Malformed { at, cause: cause.to_string(), help: None })
}

const ENTITY_HELP: &str =
    "write `&amp;` for `&` and `&lt;` for `<`; entities that a DOCTYPE declares are never expanded";

/// The root element.
pub fn parse(source: Arc<Source>, loader: &mut Loader) -> Option<Element> {
    let mut document = Document { source: Arc::clone(&source), nodes: Vec::new(), attributes: Vec::new() };
    match document.read(source.text()) {
        Ok(()) => Some(Element { document: Arc::new(document), number: 0 }),
        Err(Malformed { at, cause, help }) => {
            loader.error(source.span(at), format!("the XML is malformed: {cause}")).help = help.map(String::from);
            None
        }
    }
}

impl Document {
    fn read(&mut self, text: &str) -> Result<(), Malformed> {
        let mut reader = quick_xml::Reader::from_str(text);
        let mut open = Vec::new();
        loop {
            let start = reader.buffer_position() as usize;
            let event = reader.read_event();
            let here = start..reader.buffer_position() as usize;
            match event.or_else(|error| malformed(start..start + 1, error))? {
                Event::Start(_) | Event::Empty(_) if open.is_empty() && !self.nodes.is_empty() => {
                    return malformed(here, "there is a second root element");
                }
                Event::Start(tag) => open.push(self.add(&tag, text, here.end)?),
                Event::Empty(tag) => _ = self.add(&tag, text, here.end)?,
                Event::End(_) => {
                    let after = self.nodes.len() as u32;
                    open.pop().into_iter().for_each(|number| self.nodes[number].after = after);
                }
                Event::Text(_) if open.is_empty() && !text[here.clone()].trim().is_empty() => {
                    return malformed(here, "there is text outside the root element");
                }
                Event::GeneralRef(_) => check_references(&text[here.clone()], here)?,
                Event::Eof => break,
                _ => {}
            }
        }
        match open.last().map(|&number| self.nodes[number].name.range()) {
            Some(name) => malformed(name.clone(), format!("`<{}>` is never closed", &text[name])),
            None if self.nodes.is_empty() => malformed(0..0, "there is no element"),
            None => Ok(()),
        }
    }

    fn add(&mut self, tag: &BytesStart, text: &str, tag_end: usize) -> Result<usize, Malformed> {
        let number = self.nodes.len();
        let name = Stretch::of(tag.name().0, text);
        let first_attribute = self.attributes.len() as u32;
        self.nodes.push(Node { name, tag_end: tag_end as u32, first_attribute, after: number as u32 + 1 });
        for attribute in tag.attributes() {
            let Attribute { key, value } = attribute.or_else(|error| {
                let (at, cause) = match error {
                    AttrError::Duplicated(at, _) => (at, "this attribute is there twice"),
                    AttrError::ExpectedEq(at) | AttrError::ExpectedValue(at) => {
                        (at, "an attribute needs `=` and a value")
                    }
                    AttrError::UnquotedValue(at) | AttrError::ExpectedQuote(at, _) => {
                        (at, "a value needs straight quotes")
                    }
                };
                malformed(name.0 as usize + at..name.0 as usize + at + 1, cause)
            })?;
            let stretch = Stretch::of(&value, text);
            check_references(&value, stretch.range())?;
            self.attributes.push((Stretch::of(key.0, text), stretch));
        }
        Ok(number)
    }
}

fn check_references(raw: &str, at: Range<usize>) -> Result<(), Malformed> {
    let cause = match unescape(raw) {
        _ if raw.contains('<') => "a value holds a bare `<`".into(),
        Err(EscapeError::UnrecognizedEntity(_, name)) if name.chars().all(char::is_alphanumeric) => {
            format!("the entity `&{name};` is not one of XML's own")
        }
        Err(EscapeError::InvalidCharRef(error)) => error.to_string(),
        Err(_) => "a value holds a bare `&`".into(),
        Ok(_) => return Ok(()),
    };
    Err(Malformed { at, cause, help: Some(ENTITY_HELP) })
}

impl Element {
    fn node(&self) -> &Node {
        &self.document.nodes[self.number]
    }

    fn text(&self, stretch: Stretch) -> &str {
        &self.source().text()[stretch.range()]
    }

    pub fn source(&self) -> &Source {
        &self.document.source
    }

    pub fn name(&self) -> &str {
        self.text(self.node().name)
    }

    /// Its start tag.
    pub fn span(&self) -> Span {
        self.source().span(self.node().name.0 as usize - 1..self.node().tag_end as usize)
    }

    pub fn children(&self) -> impl Iterator<Item = Self> + Clone {
        let inside = |number: usize| (number < self.node().after as usize).then_some(number);
        std::iter::successors(inside(self.number + 1), move |&last| inside(self.document.nodes[last].after as usize))
            .map(|number| Self { document: Arc::clone(&self.document), number })
    }

    /// Itself and all inside it, in document order.
    pub fn descendants(&self) -> impl Iterator<Item = Self> {
        (self.number..self.node().after as usize).map(|number| Self { document: Arc::clone(&self.document), number })
    }

    pub fn contains(&self, other: &Self) -> bool {
        (self.number..self.node().after as usize).contains(&other.number)
    }

    /// A copy with only some of what is inside it. `choose` sees elements in document order, but none inside a dropped one.
    pub fn select(&self, mut choose: impl FnMut(&Self) -> Selection) -> Self {
        let source = Arc::clone(&self.document.source);
        let mut copy = Document { source, nodes: Vec::new(), attributes: Vec::new() };
        // For each open element: where it ends in the original, its number in the copy, and whether it stays if empty.
        let mut open: Vec<(usize, usize, bool)> = Vec::new();
        let mut number = self.number;
        loop {
            while let Some((_, copied, stays)) = open.pop_if(|(end, ..)| *end <= number) {
                copy.nodes[copied].after = copy.nodes.len() as u32;
                if !stays && copied + 1 == copy.nodes.len() {
                    copy.attributes.truncate(copy.nodes[copied].first_attribute as usize);
                    copy.nodes.pop();
                }
            }
            if number == self.node().after as usize {
                return Self { document: Arc::new(copy), number: 0 };
            }
            let element = Self { document: Arc::clone(&self.document), number };
            let node = *element.node();
            let is_root = open.is_empty();
            let (kept_attributes, stays) = match choose(&element) {
                Selection::Kept(flags) => (flags, true),
                Selection::IfNotEmpty(flags) => (flags, is_root),
                Selection::Dropped if is_root => (Vec::new(), true),
                Selection::Dropped => {
                    number = node.after as usize;
                    continue;
                }
            };
            open.push((node.after as usize, copy.nodes.len(), stays));
            copy.nodes.push(Node { first_attribute: copy.attributes.len() as u32, ..node });
            let attributes = self.document.attributes[node.first_attribute as usize..].iter().zip(kept_attributes);
            copy.attributes.extend(attributes.filter_map(|(attribute, is_kept)| is_kept.then_some(*attribute)));
            number += 1;
        }
    }

    /// The text that it starts with, without comments and the blanks around it.
    pub fn content(&self) -> String {
        let after_tag = &self.source().text()[self.node().tag_end as usize..];
        let mut content = String::new();
        if self.source().text()[..self.node().tag_end as usize].ends_with("/>") {
            return content;
        }
        let mut reader = quick_xml::Reader::from_str(after_tag);
        loop {
            let start = reader.buffer_position() as usize;
            let event = reader.read_event();
            let raw = after_tag.get(start..reader.buffer_position() as usize).unwrap_or_default();
            match event {
                Ok(Event::Text(_) | Event::GeneralRef(_)) => content += &unescape(raw).unwrap_or_default(),
                Ok(Event::CData(_)) => content += raw.trim_start_matches("<![CDATA[").trim_end_matches("]]>"),
                Ok(Event::Comment(_)) => {}
                _ => return content.trim().into(),
            }
        }
    }

    pub fn children_named(&self, name: &str) -> impl Iterator<Item = Self> {
        self.children().filter(move |child| child.name() == name)
    }

    /// Names and values as they stand in the file.
    pub fn raw_attributes(&self) -> impl Iterator<Item = (&str, &str)> {
        let Document { nodes, attributes, .. } = &*self.document;
        let end = nodes.get(self.number + 1).map_or(attributes.len(), |next| next.first_attribute as usize);
        attributes[self.node().first_attribute as usize..end]
            .iter()
            .map(|&(name, value)| (self.text(name), self.text(value)))
    }

    fn raw(&self, name: &str) -> Option<&str> {
        self.raw_attributes().find(|attribute| attribute.0 == name).map(|attribute| attribute.1)
    }

    pub fn get(&self, name: &str) -> Option<Cow<'_, str>> {
        let attribute = Attribute { key: QName(""), value: self.raw(name)?.into() };
        attribute.normalized_value_with(XmlVersion::Implicit1_0, 1, resolve_xml_entity).ok()
    }

    /// An attribute's value, or the start tag if it is absent.
    pub fn span_of(&self, name: &str) -> Span {
        self.raw(name).map_or_else(|| self.span(), |value| self.source().span_of(value))
    }
}
