//! The checks that IIS's schema makes: which attributes and children there may be, and of which types.

use foldhash::HashMap;

use super::{Element, Reader};
use crate::dialect::iis::collection::{Collection, Entry};
use crate::dialect::iis::functions::folded;
use crate::engine::Span;
use crate::http::parse_digits;

/// How the entries of a collection are written.
#[derive(Clone, Copy)]
pub struct Shape {
    pub entry: &'static str,
    pub key: &'static str,
    /// What makes the key from the element and the value of `key`.
    pub identify: fn(&Element, &str) -> String,
}

impl Shape {
    pub const fn new(entry: &'static str, key: &'static str) -> Self {
        Self { entry, key, identify: |_, key| key.to_owned() }
    }
}

impl Reader<'_, '_> {
    /// Refuses every attribute that is not among `known`.
    pub fn attributes(&mut self, element: &Element, known: &[&str]) {
        for (name, value) in element.raw_attributes() {
            if !known.contains(&name) && !name.starts_with("lock") && !name.starts_with("xmlns") {
                let message = format!("`<{}>` has no attribute `{name}`", element.name());
                self.loader.error(element.source().span_of(name), message).suggest(name, known.iter().copied());
            } else if !(name == "name" && element.name() == "rule") {
                self.loader.require_known_encoding(element.source(), value);
            }
        }
    }

    /// As `attributes`, for an element that has no children.
    pub fn leaf(&mut self, element: &Element, known: &[&str]) {
        self.attributes(element, known);
        self.children(element, []);
    }

    pub fn unknown_element(&mut self, child: &Element, parent: &Element, known: &[&str]) {
        let message = format!("`<{}>` has no element `<{}>`", parent.name(), child.name());
        self.loader.error(child.span(), message).suggest(child.name(), known.iter().copied());
    }

    /// The children of these names, each at most once. Any other is refused.
    pub fn children<const N: usize>(&mut self, parent: &Element, names: [&str; N]) -> [Option<Element>; N] {
        let mut found = [const { None }; N];
        for child in parent.children() {
            match names.iter().position(|name| *name == child.name()) {
                Some(place) if found[place].is_none() => found[place] = Some(child),
                Some(_) => _ = self.loader.error(child.span(), format!("`<{}>` is there twice", child.name())),
                None => self.unknown_element(&child, parent, &names),
            }
        }
        found
    }

    /// The children named `entry` that no `<clear/>` follows, for lists that have no keys.
    pub fn list(&mut self, parent: &Element, entry: &str) -> Vec<Element> {
        let mut entries = Vec::new();
        for child in parent.children() {
            match child.name() {
                "clear" => entries.clear(),
                name if name == entry => entries.push(child),
                _ => self.unknown_element(&child, parent, &[entry, "clear"]),
            }
        }
        entries
    }

    pub fn required(&mut self, element: &Element, name: &str) -> Option<String> {
        let value = element.get(name).map(String::from);
        if value.is_none() {
            self.loader.error(element.span(), format!("`<{}>` needs the attribute `{name}`", element.name()));
        }
        value
    }

    pub fn bad_value(&mut self, element: &Element, name: &str, expected: &str) {
        let message = format!("`{name}` cannot be \"{}\"", element.get(name).unwrap_or_default());
        self.loader.error(element.span_of(name), message).help(format!("it takes {expected}"));
    }

    /// `None` if the attribute is absent or wrong.
    pub fn choice<T: Copy>(&mut self, element: &Element, name: &str, choices: &[(&str, T)]) -> Option<T> {
        let value = element.get(name)?;
        let found = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(value.trim()));
        if found.is_none() {
            self.bad_value(element, name, &choices.iter().map(|choice| choice.0).collect::<Vec<_>>().join(", "));
        }
        found.map(|choice| choice.1)
    }

    pub fn flag(&mut self, element: &Element, name: &str, default: bool) -> bool {
        self.choice(element, name, &[("true", true), ("false", false)]).unwrap_or(default)
    }

    pub fn number(&mut self, element: &Element, name: &str, default: u64) -> u64 {
        let number = element.get(name).map_or(Some(default), |value| parse_digits(value.trim().as_bytes()));
        if number.is_none() {
            self.bad_value(element, name, "a whole number");
        }
        number.unwrap_or(default)
    }

    /// Runs `read`, and names `element` in whatever it reports.
    pub fn within<T>(&mut self, element: &Element, read: impl FnOnce(&mut Self) -> T) -> T {
        let before = self.loader.report.diagnostics.len();
        let result = read(self);
        for diagnostic in &mut self.loader.report.diagnostics[before..] {
            let name = element.get("name").unwrap_or_default();
            diagnostic.message = format!("in {} \"{name}\": {}", element.name(), diagnostic.message);
        }
        result
    }

    /// Applies the `<clear/>`, `<remove>` and new entries of `parent`. `read` checks an entry and gives its value.
    pub fn edit<T: Clone, C>(
        &mut self,
        collection: &mut Collection<T, C>,
        parent: &Element,
        shape: Shape,
        read: impl FnMut(&mut Self, &Element) -> T,
    ) {
        self.edit_with(collection, parent, parent.children(), shape, read);
    }

    /// As `edit`, with only some of the children.
    pub fn edit_with<T: Clone, C>(
        &mut self,
        collection: &mut Collection<T, C>,
        parent: &Element,
        children: impl Iterator<Item = Element>,
        shape: Shape,
        mut read: impl FnMut(&mut Self, &Element) -> T,
    ) {
        let mut added = Vec::<Entry<T>>::new();
        let mut spans = HashMap::<Box<[u8]>, Span>::default();
        for child in children {
            if child.name() == "clear" {
                (*collection, added, spans) = Default::default();
                continue;
            }
            if child.name() != shape.entry && child.name() != "remove" {
                self.unknown_element(&child, parent, &[shape.entry, "remove", "clear"]);
                continue;
            }
            let Some(name) = self.required(&child, shape.key) else { continue };
            let key: Box<[u8]> = folded(&(shape.identify)(&child, &name)).into();
            if child.name() == "remove" {
                collection.remove(&key);
                if spans.remove(&key).is_some() {
                    added.retain(|entry| entry.key != key);
                }
                continue;
            }
            let value = read(self, &child);
            if let Some(&first) = spans.get(&key).or_else(|| collection.get(&key)?.span.as_ref()) {
                let (path, line) = self.loader.report.sources.locate(first);
                let help = format!("the first is at {}:{line}; rename one, or `<remove>` it first", path.display());
                let message = format!("`<{}>` already has an entry \"{name}\"", parent.name());
                self.loader.error(child.span_of(shape.key), message).help(help);
                continue;
            }
            // One of IIS's defaults gives way.
            collection.remove(&key);
            spans.insert(key.clone(), child.span());
            added.push(Entry { key, span: Some(child.span()), value });
        }
        collection.extend(added);
    }

    /// Edits a collection whose entries are `<add KEY="..."/>` and nothing more.
    pub fn edit_names<C>(&mut self, collection: &mut Collection<(), C>, parent: &Element, key: &'static str) {
        self.edit(collection, parent, Shape::new("add", key), |reader, entry| reader.leaf(entry, &[key]));
    }
}
