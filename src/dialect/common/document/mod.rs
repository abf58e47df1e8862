//! JSON and YAML as one tree in which every value knows its place in the file.
//!
//! Asking for a missing member gives null, so that optional settings read as one expression.
//! Asking for the wrong type reports an error, which never quotes the value: it may be a secret.

mod json;
mod secrets;
mod yaml;

use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use foldhash::HashMap;

pub use self::secrets::names_a_credential;
use crate::engine::load::Encoding;
use crate::engine::{Loader, Source, Span};

const MAX_DEPTH: usize = 128;

#[derive(Clone, Debug, Default)]
pub struct Node {
    /// Its key, if it is a member of a map.
    pub name: String,
    /// Its key, and its value if that is a scalar. This is what messages point at.
    pub span: Span,
    pub value_span: Span,
    pub value: Value,
}

#[derive(Clone, Debug, Default)]
pub enum Value {
    #[default]
    Null,
    Bool(bool),
    /// As it is written.
    Number(String),
    Text(String),
    List(Vec<Node>),
    /// In file order. Of equal keys, the last value stands in the place of the first.
    Map(Vec<Node>),
}

/// What is wrong with a file's syntax, and where.
type Malformed = (Span, String);

/// Reads YAML or JSON, as the file's name or else its first character says. JSON may have comments and single quotes.
/// Whatever looks like a secret is masked in the text that the loader keeps.
pub fn parse(source: &Source, loader: &mut Loader) -> Option<Node> {
    let mut documents = parse_all(source, loader)?;
    if let Some(second) = documents.get(1) {
        loader.error(second.span, "a second YAML document starts here").help("give each its own file");
        return None;
    }
    documents.pop()
}

/// As `parse`, for a file that may hold several YAML documents.
pub fn parse_all(source: &Source, loader: &mut Loader) -> Option<Vec<Node>> {
    let (format, parsed) = parse_quietly(source);
    let roots = parsed.as_deref().ok();
    loader.report.sources.mask(secrets::find(source, roots));
    if source.encoding() == Encoding::Legacy {
        roots.into_iter().flatten().for_each(|root| root.require_known_encoding(source, loader));
    }
    parsed.map_err(|(span, cause)| loader.error(span, format!("this is not valid {format}: {cause}"))).ok()
}

/// The format's name, and the documents. It reports nothing and masks nothing.
pub fn parse_quietly(source: &Source) -> (&'static str, Result<Vec<Node>, Malformed>) {
    let starts_as_json = source.text().trim_start().starts_with(['{', '[', '/']);
    if has_extension(source.path(), &["yaml", "yml"]) || !(starts_as_json || has_extension(source.path(), &["json"])) {
        ("YAML", yaml::parse(source))
    } else {
        ("JSON", json::parse(source).map(|root| vec![root]))
    }
}

/// The value of `200`, or of `200.0`.
pub fn whole_number(digits: &str) -> Option<i64> {
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    if fraction.bytes().all(|digit| digit == b'0') { whole.parse().ok() } else { None }
}

fn has_extension(path: &Path, extensions: &[&str]) -> bool {
    path.extension().is_some_and(|own| extensions.iter().any(|extension| own.eq_ignore_ascii_case(extension)))
}

/// The files directly in a folder that have one of the extensions, in order of name. Hidden ones are left out.
pub fn files_in(folder: &Path, extensions: &[&str], named_at: Option<Span>, loader: &mut Loader) -> Vec<PathBuf> {
    let listed = folder.read_dir().and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut paths: Vec<PathBuf> = listed.unwrap_or_else(|error| {
        loader.error(named_at, format!("cannot read {}: {error}", folder.display()));
        Vec::new()
    });
    let is_hidden = |path: &Path| path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
    paths.retain(|path| has_extension(path, extensions) && !is_hidden(path) && !path.is_dir());
    paths.sort();
    paths
}

impl Node {
    /// `range` is that of the whole value; a list or a map is pointed at by its first character.
    fn new(value: Value, range: std::ops::Range<usize>, source: &Source) -> Self {
        let is_scalar = !matches!(value, Value::List(_) | Value::Map(_));
        let span = source.span(if is_scalar { range.clone() } else { range.start..range.start + 1 });
        Self { name: String::new(), span, value_span: source.span(range), value }
    }

    fn named(self, name: String, key: Span) -> Self {
        let is_scalar = !matches!(self.value, Value::List(_) | Value::Map(_));
        Self { name, span: if is_scalar { key.to(self.span) } else { key }, ..self }
    }

    fn require_known_encoding(&self, source: &Source, loader: &mut Loader) {
        loader.require_known_encoding(source, &source.text()[self.span.range()]);
        self.children().iter().for_each(|child| child.require_known_encoding(source, loader));
    }

    /// A member, or null.
    pub fn get(&self, name: &str) -> &Self {
        static MISSING: LazyLock<Node> = LazyLock::new(Node::default);
        match &self.value {
            Value::Map(members) => members.iter().find(|member| member.name == name).unwrap_or(&MISSING),
            _ => &MISSING,
        }
    }

    /// The value that names joined by dots lead to, or null.
    pub fn at(&self, path: &str) -> &Self {
        path.split('.').fold(self, Self::get)
    }

    /// Itself, unless it is null.
    pub fn present(&self) -> Option<&Self> {
        (!matches!(self.value, Value::Null)).then_some(self)
    }

    /// A member that must be there. `owner` names this object in the message.
    pub fn require(&self, name: &str, owner: &str, loader: &mut Loader) -> Option<&Self> {
        let member = self.get(name).present();
        if member.is_none() {
            loader.error(self.span, format!("{owner} needs `{name}`"));
        }
        member
    }

    /// The items of a list or the members of a map, with no complaint about anything else.
    pub fn children(&self) -> &[Self] {
        match &self.value {
            Value::List(children) | Value::Map(children) => children,
            _ => &[],
        }
    }

    pub fn children_mut(&mut self) -> &mut [Self] {
        match &mut self.value {
            Value::List(children) | Value::Map(children) => children,
            _ => &mut [],
        }
    }

    /// Sets a member of a map, in place of any of that name. Messages about it point at `span`.
    pub fn set(&mut self, name: &str, value: Value, span: Span) {
        if let Value::Map(members) = &mut self.value {
            members.retain(|member| member.name != name);
            members.push(Self { name: name.into(), span, value_span: span, value });
        }
    }

    pub fn as_text(&self) -> Option<&str> {
        if let Value::Text(text) = &self.value { Some(text) } else { None }
    }

    /// Reports that this value is not `wanted`, unless it is null. Gives the type's empty value.
    pub fn mistyped<T: Default>(&self, wanted: &str, loader: &mut Loader) -> T {
        let found = match self.value {
            Value::Null => return T::default(),
            Value::Bool(_) => "true or false",
            Value::Number(_) => "a number",
            Value::Text(_) => "a string",
            Value::List(_) => "an array",
            Value::Map(_) => "an object",
        };
        let subject = if self.name.is_empty() { "this".into() } else { format!("`{}`", self.name) };
        loader.error(self.span, format!("{subject} must be {wanted}, and is {found}"));
        T::default()
    }

    pub fn flag(&self, loader: &mut Loader) -> bool {
        if let Value::Bool(flag) = self.value { flag } else { self.mistyped("true or false", loader) }
    }

    pub fn integer(&self, loader: &mut Loader) -> i64 {
        let parsed = if let Value::Number(digits) = &self.value { whole_number(digits) } else { None };
        parsed.unwrap_or_else(|| self.mistyped("a whole number", loader))
    }

    /// A number counts as its digits, since YAML needs no quotes around them.
    pub fn text(&self, loader: &mut Loader) -> &str {
        if let Value::Text(text) | Value::Number(text) = &self.value { text } else { self.mistyped("a string", loader) }
    }

    pub fn items(&self, loader: &mut Loader) -> &[Self] {
        if let Value::List(items) = &self.value { items } else { self.mistyped("an array", loader) }
    }

    pub fn members(&self, loader: &mut Loader) -> &[Self] {
        if let Value::Map(members) = &self.value { members } else { self.mistyped("an object", loader) }
    }
}

impl Value {
    pub fn map(members: Vec<Node>) -> Self {
        let mut places = HashMap::default();
        let mut kept = Vec::with_capacity(members.len());
        for member in members {
            let place = *places.entry(member.name.clone()).or_insert(kept.len());
            if place == kept.len() { kept.push(member) } else { kept[place] = member }
        }
        Self::Map(kept)
    }
}

fn too_deep(span: Span) -> Malformed {
    (span, format!("values nest more than {MAX_DEPTH} deep"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::LoadOptions;
    use crate::engine::load::decode;

    /// The written form of the value at `path`, or the error.
    fn written(name: &str, text: &str, path: &str) -> Result<String, String> {
        let options = LoadOptions::default();
        let mut loader = Loader::new(&options);
        let source = loader.report.sources.add(name.as_ref(), decode(text.into()).unwrap());
        let root = parse(&source, &mut loader).ok_or_else(|| loader.report.diagnostics[0].message.clone())?;
        Ok(text[root.at(path).value_span.range()].into())
    }

    #[test]
    fn places_hold_after_text_that_is_not_ascii() {
        assert_eq!(written("a.json", "{/* é */ 'ü': 1, \"a\": {\"b\": 1, \"b\": \"ß\"}}", "a.b").unwrap(), "\"ß\"");
        assert_eq!(written("a.yaml", "ü: é # ééé\nt: |\n  ßß\na:\n  b: 'ß'\n", "a.b").unwrap(), "'ß'");
    }

    #[test]
    fn aliases_and_merge_keys_are_followed() {
        let text = "base: &base {x: 1, y: 2}\nown:\n  y: 3\n  <<: *base\n";
        assert_eq!(["own.x", "own.y"].map(|path| written("a.yml", text, path).unwrap()), ["1", "3"]);
    }

    #[test]
    fn nesting_and_alias_expansion_are_bounded() {
        let deep = "[".repeat(200) + &"]".repeat(200);
        let doubling: String = (1..40).map(|n| format!("a{n}: &a{n} [*a{0}, *a{0}]\n", n - 1)).collect();
        let deepening: String = (1..200).map(|n| format!("a{n}: &a{n} [*a{}]\n", n - 1)).collect();
        assert!(written("a.json", &deep, "").unwrap_err().contains("nest"));
        assert!(written("a.yaml", &deep, "").unwrap_err().contains("nest"));
        assert!(written("a.yaml", &format!("a0: &a0 x\n{doubling}"), "").unwrap_err().contains("aliases"));
        assert!(written("a.yaml", &format!("a0: &a0 x\n{deepening}"), "").unwrap_err().contains("nest"));
    }
}
