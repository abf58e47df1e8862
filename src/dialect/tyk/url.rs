//! URLs as Go's net/url reads and writes them.

use std::ops::Range;

use super::routing::Address;
use crate::engine::{Evaluator, Fault, Tracer};
use crate::http::assign;
use crate::http::escape::{ByteSet, Escaper, unescape, unescape_form};
use crate::http::url::query_pairs;

pub const PATH: Escaper = Escaper::keeping(ByteSet::UNRESERVED.with(b"$&+,/:;=@"));
pub const QUERY_VALUE: Escaper = Escaper::keeping(ByteSet::UNRESERVED).space_as_plus();
/// A path of only these is sent as it stands.
const VALID_IN_PATH: ByteSet = ByteSet::PATH.with(b"[]%");
const QUERY: Escaper = Escaper::keeping(ByteSet::VISIBLE);

/// The URL that the current API's steps see.
#[derive(Default)]
pub struct CurrentUrl {
    pub whole: Url,
    /// The decoded path without the listen path.
    pub stripped_path: Vec<u8>,
}

impl CurrentUrl {
    /// Brings `stripped_path` up to date.
    #[inline]
    pub fn strip<T: Tracer>(&mut self, address: &Address, evaluator: &mut Evaluator<T>) -> Result<(), Fault> {
        let path = &self.whole.decoded_path;
        assign_rooted(&mut self.stripped_path, &path[address.prefix_of(path, evaluator)?.unwrap_or(0)..]);
        Ok(())
    }
}

/// Replaces `out` with `path`, and with a slash before it if it has none.
pub fn assign_rooted(out: &mut Vec<u8>, path: &[u8]) {
    assign(out, if path.starts_with(b"/") { b"" } else { b"/" });
    out.extend_from_slice(path);
}

#[derive(Debug, Default)]
pub struct Url {
    /// The path and `?query`, as they would be sent.
    target: Vec<u8>,
    path_end: usize,
    pub decoded_path: Vec<u8>,
}

impl Url {
    /// Returns false if the path holds a broken escape.
    #[must_use]
    pub fn set(&mut self, path: &[u8], query: Option<&[u8]>) -> bool {
        self.decoded_path.clear();
        self.target.clear();
        let is_whole = !unescape(path, &mut self.decoded_path).malformed;
        if VALID_IN_PATH.contains_all(path) {
            self.target.extend_from_slice(path);
        } else {
            PATH.escape(&self.decoded_path, &mut self.target);
        }
        self.path_end = self.target.len();
        self.set_query(query);
        is_whole
    }

    pub fn set_query(&mut self, query: Option<&[u8]>) {
        self.target.truncate(self.path_end);
        if let Some(query) = query {
            self.target.push(b'?');
            QUERY.escape(query, &mut self.target);
        }
    }

    pub fn copy_from(&mut self, other: &Self) {
        self.target.clone_from(&other.target);
        self.decoded_path.clone_from(&other.decoded_path);
        self.path_end = other.path_end;
    }

    pub fn target(&self) -> &[u8] {
        &self.target
    }

    pub fn path(&self) -> &[u8] {
        &self.target[..self.path_end]
    }

    pub fn query(&self) -> Option<&[u8]> {
        self.target[self.path_end..].get(1..)
    }

    /// The path as it would be sent, less what stands for its first `length` decoded bytes.
    pub fn path_after(&self, length: usize) -> &[u8] {
        (0..length)
            .fold(self.path(), |rest, _| rest.get(if rest.starts_with(b"%") { 3 } else { 1 }..).unwrap_or_default())
    }

    /// Takes a range of the decoded path out of both forms.
    pub fn remove(&mut self, range: Range<usize>) {
        let [start, end] = [range.start, range.end].map(|offset| self.path_end - self.path_after(offset).len());
        self.target.drain(start..end);
        self.path_end -= end - start;
        self.decoded_path.drain(range);
    }
}

/// Decoded `name=value` pairs.
#[derive(Default)]
pub struct Form {
    text: Vec<u8>,
    pairs: Vec<(Range<usize>, Range<usize>)>,
}

impl Form {
    pub fn clear(&mut self) -> &mut Self {
        self.text.clear();
        self.pairs.clear();
        self
    }

    /// Adds the pairs of a query, less any with a broken escape.
    pub fn add(&mut self, query: Option<&[u8]>) -> &mut Self {
        for (name, value) in query_pairs(query.unwrap_or_default()) {
            let mut decode = |part| {
                let start = self.text.len();
                (!unescape_form(part, &mut self.text).malformed).then_some(start..self.text.len())
            };
            let pair = decode(name).zip(decode(value));
            self.pairs.extend(pair);
        }
        self
    }

    pub fn pairs(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.pairs.iter().map(|(name, value)| (&self.text[name.clone()], &self.text[value.clone()]))
    }

    pub fn values<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a [u8]> {
        self.pairs().filter(move |pair| pair.0 == name.as_bytes()).map(|pair| pair.1)
    }

    /// By name; the values of one name keep their order.
    pub fn sort(&mut self) -> &mut Self {
        self.pairs.sort_unstable_by_key(|(name, value)| (&self.text[name.clone()], value.start, value.end));
        self
    }

    /// Makes these pairs, sorted and without some names, the query of `url`.
    pub fn replace_query(&mut self, url: &mut Url, without: &[&str]) {
        url.set_query(None);
        for (name, value) in self.sort().pairs().filter(|pair| !without.iter().any(|it| it.as_bytes() == pair.0)) {
            url.target.push(if url.target.len() == url.path_end { b'?' } else { b'&' });
            QUERY_VALUE.escape(name, &mut url.target);
            url.target.push(b'=');
            QUERY_VALUE.escape(value, &mut url.target);
        }
    }
}
