//! The text of the loaded files, and places in it. Kept while serving, so that decisions can be explained.

use std::borrow::Cow;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{Decoded, Encoding};

/// A stretch of one source.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Span {
    source: u32,
    start: u32,
    end: u32,
}

impl Span {
    pub fn range(self) -> Range<usize> {
        self.start as usize..self.end as usize
    }

    /// From the start of this span to the end of a later one in the same source.
    pub fn to(self, last: Self) -> Self {
        Self { end: last.end.max(self.end), ..self }
    }
}

#[derive(Debug)]
pub struct Source {
    number: u32,
    path: PathBuf,
    /// The copy that was read in its place.
    stand_in: Option<PathBuf>,
    text: String,
    encoding: Encoding,
    line_starts: Vec<u32>,
    /// What has been masked in the text, unless that is all of it.
    masked: Vec<String>,
    has_secrets: bool,
}

impl Source {
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The file that the text came from, which is not `path` if a copy stands in for that.
    pub fn name(&self) -> &Path {
        self.stand_in.as_ref().unwrap_or(&self.path)
    }

    /// Its name from `tree`, an absolute path, if it is below that.
    pub fn name_in(&self, tree: &Path) -> PathBuf {
        let absolute = std::path::absolute(self.name()).unwrap_or_default();
        match absolute.strip_prefix(tree) {
            Ok(relative) if tree.parent().is_some() => relative.into(),
            _ => self.name().into(),
        }
    }

    /// Whether any of the text has been masked.
    pub fn has_secrets(&self) -> bool {
        self.has_secrets
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    pub fn encoding(&self) -> Encoding {
        self.encoding
    }

    /// The span of a byte range of the text.
    pub fn span(&self, range: Range<usize>) -> Span {
        let start = self.text.floor_char_boundary(range.start);
        let end = self.text.ceil_char_boundary(range.end.clamp(start, self.text.len()));
        Span { source: self.number, start: start as u32, end: end as u32 }
    }

    /// The span of `slice`, which must be a slice of the text.
    pub fn span_of(&self, slice: &str) -> Span {
        let start = slice.as_ptr().addr().wrapping_sub(self.text.as_ptr().addr());
        debug_assert!(start <= self.text.len(), "not a slice of this source");
        self.span(start..start.saturating_add(slice.len()))
    }

    /// Text taken from this source as the file held it, for dialects whose rules are bytes.
    pub fn original_bytes<'a>(&self, text: &'a str) -> Cow<'a, [u8]> {
        match self.encoding {
            Encoding::Known => Cow::Borrowed(text.as_bytes()),
            Encoding::Legacy => encoding_rs::WINDOWS_1252.encode(text).0,
        }
    }

    /// The number, from 1, of the line that holds a byte.
    pub fn line_of(&self, offset: usize) -> usize {
        self.line_starts.partition_point(|&start| start as usize <= offset)
    }

    /// The lines from the one with this number on.
    pub fn lines_from(&self, number: usize) -> std::str::Lines<'_> {
        self.line_starts.get(number.saturating_sub(1)).map_or("", |&start| &self.text[start as usize..]).lines()
    }

    /// The whole lines that a range touches.
    pub fn lines_around(&self, range: Range<usize>) -> Range<usize> {
        let end = self.line_starts.get(self.line_of(range.end.saturating_sub(1).max(range.start)));
        self.line_starts[self.line_of(range.start) - 1] as usize..end.map_or(self.text.len(), |&end| end as usize)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Sources(Vec<Arc<Source>>);

impl Sources {
    pub fn add(&mut self, path: &Path, decoded: Decoded) -> Arc<Source> {
        self.add_as(path, path, decoded)
    }

    /// Adds the file `name`, which stands in for `path`.
    pub(super) fn add_as(&mut self, name: &Path, path: &Path, Decoded { text, encoding }: Decoded) -> Arc<Source> {
        let after_line_feeds = memchr::memchr_iter(b'\n', text.as_bytes()).map(|at| at as u32 + 1);
        let line_starts = std::iter::once(0).chain(after_line_feeds).collect();
        let source = Arc::new(Source {
            number: self.0.len() as u32,
            path: path.into(),
            stand_in: (name != path).then(|| name.into()),
            text,
            encoding,
            line_starts,
            masked: Vec::new(),
            has_secrets: false,
        });
        self.0.push(Arc::clone(&source));
        source
    }

    /// Overwrites secrets, all in one source, with `*`. Lengths and lines stay, so spans hold.
    /// Whoever is reading that source keeps its true text.
    pub fn mask(&mut self, secrets: impl IntoIterator<Item = Span>) {
        let mut secrets = secrets.into_iter().peekable();
        let Some(source) = secrets.peek().map(|first| &mut self.0[first.source as usize]) else { return };
        let mut bytes = source.text.clone().into_bytes();
        let mut masked = source.masked.clone();
        for secret in secrets {
            masked.extend((secret.range().len() < bytes.len()).then(|| source.text[secret.range()].trim().into()));
            bytes[secret.range()].iter_mut().filter(|byte| !byte.is_ascii_whitespace()).for_each(|byte| *byte = b'*');
        }
        let text = String::from_utf8(bytes).expect("spans start and end between characters");
        *source = Arc::new(Source {
            text,
            masked,
            has_secrets: true,
            path: source.path.clone(),
            stand_in: source.stand_in.clone(),
            line_starts: source.line_starts.clone(),
            ..**source
        });
    }

    /// The masked secrets, which rules may copy into a request.
    pub fn masked(&self) -> impl Iterator<Item = &str> {
        self.0.iter().flat_map(|source| &source.masked).map(String::as_str)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Arc<Source>> {
        self.0.iter()
    }

    pub fn of(&self, span: Span) -> &Source {
        &self.0[span.source as usize]
    }

    /// The file and line where a span starts.
    pub fn locate(&self, span: Span) -> (&Path, usize) {
        let source = self.of(span);
        (source.name(), source.line_of(span.range().start))
    }

    /// `file:line`, with the file named from `tree`.
    pub fn describe(&self, span: Span, tree: &Path) -> String {
        let source = self.of(span);
        format!("{}:{}", source.name_in(tree).display(), source.line_of(span.range().start))
    }
}
