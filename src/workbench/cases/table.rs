//! A TOML table that is read key by key, so that every fault is reported at its place and no key goes unread.

use std::ops::Range;
use std::path::Path;

use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeTable, DeValue, ValueDeserializer};

use super::UPSTREAM;
use crate::engine::{Loader, Source, Span};

pub struct Table<'a> {
    source: &'a Source,
    pub span: Span,
    entries: DeTable<'a>,
    /// The keys that were asked for, of which a stray one may be a misspelling.
    known: Vec<&'static str>,
}

impl<'a> Table<'a> {
    pub fn root(source: &'a Source, loader: &mut Loader) -> Option<Self> {
        let root = DeTable::parse(source.text())
            .map_err(|error| loader.error(source.span(error.span().unwrap_or(0..0)), error.message()))
            .ok()?;
        Some(Self::new(source, 0..0, root.into_inner()))
    }

    fn new(source: &'a Source, range: Range<usize>, entries: DeTable<'a>) -> Self {
        Self { source, span: source.span(range), entries, known: Vec::new() }
    }

    pub fn has(&self, key: &str) -> bool {
        self.entries.contains_key(key)
    }

    /// Where a key's value stands, or else the table.
    pub fn span_of(&self, key: &str) -> Span {
        self.entries.get(key).map_or(self.span, |value| self.source.span(value.span()))
    }

    /// Replaces `{UPSTREAM}` and `{DIR}` in every string that is still unread.
    pub fn fill(&mut self, folder: &Path) {
        self.entries.iter_mut().for_each(|(_, value)| fill(value.get_mut(), &folder.to_string_lossy()));
    }

    pub fn take<T: DeserializeOwned>(&mut self, key: &'static str, loader: &mut Loader) -> Option<T> {
        self.known.push(key);
        let span = self.span_of(key);
        let value = T::deserialize(ValueDeserializer::from(self.entries.remove(key)?));
        value
            .map_err(|error| loader.error(span, format!("`{key}`: {}", error.message().replace("sequence", "list"))))
            .ok()
    }

    /// A list of strings, each of which must pass `check`.
    pub fn take_lines(
        &mut self,
        key: &'static str,
        check: impl Fn(&str) -> Result<(), String>,
        loader: &mut Loader,
    ) -> Option<Vec<String>> {
        let lines: Vec<Spanned<String>> = self.take(key, loader)?;
        for line in &lines {
            if let Err(cause) = check(line.get_ref()) {
                loader.error(self.source.span(line.span()), cause);
            }
        }
        Some(lines.into_iter().map(Spanned::into_inner).collect())
    }

    /// The `[[key]]` tables.
    pub fn take_tables(&mut self, key: &'static str, loader: &mut Loader) -> Vec<Self> {
        self.known.push(key);
        let Some(value) = self.entries.remove(key) else { return Vec::new() };
        let mut refuse = |range| {
            loader
                .error(self.source.span(range), format!("`{key}` must be a list of tables"))
                .help("write its header with double brackets");
        };
        let (range, DeValue::Array(items)) = (value.span(), value.get_ref()) else {
            refuse(value.span());
            return Vec::new();
        };
        let table = |item: &Spanned<DeValue<'a>>| match item.get_ref() {
            DeValue::Table(entries) => Some(Self::new(self.source, item.span(), entries.clone())),
            _ => None,
        };
        items.iter().map(table).collect::<Option<_>>().unwrap_or_else(|| {
            refuse(range);
            Vec::new()
        })
    }

    /// Reports the keys that nobody asked for. Returns whether there were none.
    pub fn finish(self, loader: &mut Loader) -> bool {
        for key in self.entries.keys() {
            loader
                .error(self.source.span(key.span()), format!("unknown key `{}`", key.get_ref().escape_debug()))
                .help(format!("the keys here are {}", self.known.join(", ")))
                .suggest(key.get_ref(), self.known.iter().copied());
        }
        self.entries.is_empty()
    }
}

fn fill(value: &mut DeValue, folder: &str) {
    match value {
        DeValue::String(text) => *text = text.replace("{UPSTREAM}", UPSTREAM).replace("{DIR}", folder).into(),
        DeValue::Array(items) => items.iter_mut().for_each(|item| fill(item.get_mut(), folder)),
        DeValue::Table(table) => table.iter_mut().for_each(|(_, item)| fill(item.get_mut(), folder)),
        _ => {}
    }
}
