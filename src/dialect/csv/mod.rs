//! A redirect list, as it comes out of a spreadsheet: source, target and status.

mod chains;
mod code_page;
mod columns;
mod key;
mod read;
mod records;
mod sheet;

use std::ops::Range;
use std::sync::Arc;

pub use self::columns::is_redirect_list;
use self::key::HostNumber;
pub use self::read::load;
pub use self::sheet::{Cells, Flaw, Sheet, status_in};
use crate::engine::index::{ByteMap, PrefixTrie};
use crate::engine::{Decision, Driver, Evaluator, Fault, Source, Span, Step, Tracer};
use crate::http::Request;
use crate::http::escape::{ByteSet, Escaper};

/// What a URL may hold. Its escapes stay as they are.
const IN_URL: ByteSet = ByteSet::PATH.with(b"%?#[]");

pub struct Redirects {
    rows: Vec<Row>,
    source: Arc<Source>,
    /// The targets that had to be encoded, one after another. The others are read from `source`.
    targets: Vec<u8>,
    hosts: ByteMap<HostNumber>,
    /// Row numbers, by the keys of their sources.
    exact: ByteMap<u32>,
    prefixes: PrefixTrie<u32>,
}

struct Row {
    span: Span,
    target: Range<u32>,
    is_verbatim: bool,
    host: HostNumber,
    status: u16,
    has_query: bool,
    is_prefix: bool,
}

/// A request's URL, as it is written.
#[derive(Clone, Copy)]
struct Url<'a> {
    host: HostNumber,
    path: &'a [u8],
    query: &'a [u8],
}

struct Found<'a> {
    row: usize,
    /// What the source's `*` stands for, as the client wrote it.
    rest: &'a [u8],
}

#[derive(Default)]
pub struct State {
    key: Vec<u8>,
    location: Vec<u8>,
}

impl Driver for Redirects {
    type State = State;

    fn decide<T: Tracer>(
        &self,
        request: &Request,
        State { key, location }: &mut State,
        decision: &mut Decision,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        let host = if self.hosts.is_empty() { HostNumber::ANY } else { self.host(request.authority().host, key) };
        let url = Url { host, path: request.path(), query: request.query().unwrap_or_default() };
        let Some(found) = self.find(url, key) else {
            evaluator.record(|| Step::note(None, "no row has this source"));
            return Ok(());
        };
        let &Row { span, status, .. } = &self.rows[found.row];
        evaluator.applied(span);
        evaluator.record(|| Step::Applied { span });
        self.location(&found, url.query, location);
        if location.is_empty() {
            decision.refuse(status);
        } else {
            decision.redirect(status, location);
        }
        Ok(())
    }
}

impl Redirects {
    fn host(&self, name: &[u8], spare: &mut Vec<u8>) -> HostNumber {
        key::of_host(name, spare);
        self.hosts.get(spare).copied().unwrap_or(HostNumber::ANY)
    }

    fn target(&self, row: &Row) -> &[u8] {
        let text = if row.is_verbatim { self.source.text().as_bytes() } else { &self.targets };
        &text[row.target.start as usize..row.target.end as usize]
    }

    /// A source with a query comes before one without; then an exact one before the longest prefix;
    /// then one that is bound to the host before one that is not.
    fn find<'a>(&self, url: Url<'a>, key: &mut Vec<u8>) -> Option<Found<'a>> {
        let path_end = key::of_url(url, key)?;
        let query_start = path_end + 1;
        let by_query = if url.query.is_empty() { None } else { self.best(url.host, key, query_start) };
        let (row, rest) = match by_query {
            Some((length, row)) => (row, key::after(url.query, length - query_start)),
            None => {
                let (length, row) = self.best(url.host, &mut key[..path_end], 0)?;
                (row, key::after(url.path, length - HostNumber::LENGTH))
            }
        };
        Some(Found { row: row as usize, rest })
    }

    /// The row for `key`, and how much of the key its source covers, which must be at least `shortest`.
    fn best(&self, host: HostNumber, key: &mut [u8], shortest: usize) -> Option<(usize, u32)> {
        let mut longest = None;
        for host in std::iter::once(host).chain((host != HostNumber::ANY).then_some(HostNumber::ANY)) {
            host.write_to(key);
            if let Some(&row) = self.exact.get(key) {
                return Some((key.len(), row));
            }
            let to_beat = longest.map_or(shortest, |(length, _)| length + 1);
            longest = self.prefixes.longest(key, |length, _| length >= to_beat).map(|(at, &row)| (at, row)).or(longest);
        }
        longest
    }

    /// Replaces `out` with where a row sends a request. It is empty for a row that has no target.
    fn location(&self, found: &Found, query: &[u8], out: &mut Vec<u8>) {
        const IN_PATH: Escaper = Escaper::keeping(IN_URL.without(b"?#"));
        const PATH_IN_QUERY: Escaper = Escaper::keeping(IN_URL.without(b"&+#"));
        const IN_QUERY: Escaper = Escaper::keeping(IN_URL.without(b"#"));
        let row = &self.rows[found.row];
        let target = self.target(row);
        let (front, fragment) = target.split_at(memchr::memchr(b'#', target).unwrap_or(target.len()));
        let fill = |text: &[u8], out: &mut Vec<u8>| {
            for (place, piece) in text.split(|&byte| byte == b'*' && row.is_prefix).enumerate() {
                if place > 0 {
                    let in_query = if row.has_query { IN_QUERY } else { PATH_IN_QUERY };
                    (if out.contains(&b'?') { in_query } else { IN_PATH }).escape(found.rest, out);
                }
                out.extend_from_slice(piece);
            }
        };
        out.clear();
        fill(front, out);
        // A browser would take what follows two slashes for a host, and the client would have chosen it.
        if out.starts_with(b"//") && !front.starts_with(b"//") {
            out.drain(1..out.iter().take_while(|&&byte| byte == b'/').count());
        }
        if !query.is_empty() && !row.has_query && !front.is_empty() && !front.contains(&b'?') {
            out.push(b'?');
            IN_QUERY.escape(query, out);
        }
        fill(fragment, out);
    }
}
