//! A redirect list: source, target and status, from a spreadsheet or from another product's export.
//!
//! A list may have a million rows, so a row is a few numbers, and its target is usually read from the file's own text.
//! `table` finds a row in a hash table and a trie, whatever their number. Only if that fails are the `patterns` tried,
//! through the rule index. `product` says what the columns of each export mean, so that the rest knows only of rows.

mod chains;
mod code_page;
mod columns;
mod key;
mod location;
mod patterns;
mod product;
mod read;
mod records;
mod sheet;
mod table;

use std::ops::Range;
use std::sync::Arc;

pub use self::columns::is_redirect_list;
use self::key::Host;
use self::location::Query;
use self::patterns::Patterns;
pub use self::read::load;
pub use self::sheet::{Cells, Flaw, Sheet, status_in};
use self::table::Tables;
use crate::engine::{Decision, Driver, Evaluator, Fault, Gap, Source, Span, Step, Tracer};
use crate::http::Request;

pub struct Redirects {
    rows: Vec<Row>,
    source: Arc<Source>,
    /// The targets that had to be encoded, one after another. The others are read from `source`.
    targets: Vec<u8>,
    tables: Tables,
    patterns: Patterns,
    /// For a request that no row takes: one whose source could not be read may have.
    unmatched: Gap,
}

struct Row {
    span: Span,
    target: Range<u32>,
    is_verbatim: bool,
    host: Host,
    status: u16,
    extent: Extent,
    /// Whether the source has a query.
    has_query: bool,
    query: Query,
    falls_back: bool,
}

/// What a source takes besides itself.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Extent {
    Exact,
    /// Whatever starts so. A `*` in the target stands for the rest.
    Wildcard,
    /// The paths below it, by whole segments.
    Subpaths {
        keeps_suffix: bool,
    },
}

/// A request's URL, as it is written.
#[derive(Clone, Copy)]
struct Url<'a> {
    host: Host,
    path: &'a [u8],
    query: &'a [u8],
}

struct Found<'a> {
    row: usize,
    /// What the request has beyond the source, as the client wrote it.
    rest: &'a [u8],
}

#[derive(Default)]
pub struct State {
    key: Vec<u8>,
    location: Vec<u8>,
    patterns: patterns::State,
}

impl Driver for Redirects {
    type State = State;

    fn decide<T: Tracer>(
        &self,
        request: &Request,
        State { key, location, patterns }: &mut State,
        decision: &mut Decision,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        let host = self.tables.host_of(request, key);
        let url = Url { host, path: request.path(), query: request.query().unwrap_or_default() };
        let status = if let Some(found) = self.find(url, key) {
            let row = &self.rows[found.row];
            evaluator.applied(row.span);
            evaluator.record(|| Step::Applied { span: row.span });
            if row.falls_back {
                decision.enter(Gap::FallsBack(row.span))?;
            }
            self.location(&found, url.query, location);
            row.status
        } else if let Some(row) = self.patterns.find(url, patterns, evaluator)? {
            decision.enter(row.gap)?;
            row.location(url, patterns, location, evaluator)?;
            row.status
        } else {
            evaluator.record(|| Step::note(None, "no row has this source"));
            return decision.enter(self.unmatched);
        };
        if location.is_empty() {
            decision.refuse(status);
        } else {
            decision.redirect(status, location);
        }
        Ok(())
    }
}

impl Redirects {
    #[inline]
    fn find<'a>(&self, url: Url<'a>, key: &mut Vec<u8>) -> Option<Found<'a>> {
        self.tables.find(url, &self.rows, key)
    }

    fn target(&self, row: &Row) -> &[u8] {
        let text = if row.is_verbatim { self.source.text().as_bytes() } else { &self.targets };
        &text[row.target.start as usize..row.target.end as usize]
    }

    /// Replaces `out` with where a row sends a request. It is empty for a row that has no target.
    fn location(&self, found: &Found, query: &[u8], out: &mut Vec<u8>) {
        let row = &self.rows[found.row];
        location::write(row, self.target(row), found.rest, query, out);
    }
}
