//! Follows each row's target as a browser would, to find loops and chains.

use std::mem::swap;

use super::key::Host;
use super::read::BROKEN_ROWS;
use super::sheet::MAX_ERRORS;
use super::{Extent, Found, Redirects, Url};
use crate::engine::{Loader, Source};
use crate::http::url::{AbsoluteUrl, Authority, split_query};

/// A path can grow with every hop and never repeat. This many hops in a row that carry something along are a loop.
const MAX_CARRYING_HOPS: usize = 64;
const MAX_WARNINGS: usize = 100;
/// The most rows that one message lists.
const MAX_LISTED: usize = 10;
/// Stands for whatever a `*` matches.
const SOME_REST: &[u8] = b"~";

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mark {
    New,
    OnTrail,
    /// Where it leads is known, and has been reported if need be.
    Settled,
}

struct Follower<'a> {
    list: &'a Redirects,
    marks: Vec<Mark>,
    /// The rows met from the current start.
    trail: Vec<usize>,
    key: Vec<u8>,
    location: Vec<u8>,
    next_location: Vec<u8>,
}

/// With a fallback a loop is no error, since the old server may see it coming. Returns the rows that are left to it.
pub fn report(list: &Redirects, source: &Source, loader: &mut Loader) -> Vec<usize> {
    let mut follower = Follower {
        list,
        marks: vec![Mark::New; list.rows.len()],
        trail: Vec::new(),
        key: Vec::new(),
        location: Vec::new(),
        next_location: Vec::new(),
    };
    let line = |row: usize| source.line_of(list.rows[row].span.range().start);
    let mut loops = 0;
    let mut chains = 0;
    let mut is_in_loop = vec![false; list.rows.len()];
    let mut falling_back = Vec::new();
    for (number, row) in list.rows.iter().enumerate() {
        let rests = if row.extent != Extent::Exact { &[SOME_REST, b""][..] } else { &[&b""[..]] };
        if let Some(cycle) = rests.iter().find_map(|rest| follower.find_loop(number, rest)) {
            loops += 1;
            let message = describe_loop(cycle.iter().map(|&row| line(row)));
            if loader.options.deployment.has_fallback() {
                for &row in cycle.iter().filter(|&&row| !is_in_loop[row]) {
                    loader.fall_back(BROKEN_ROWS, list.rows[row].span, "row", &message);
                    falling_back.push(row);
                }
            } else if !cycle.iter().any(|&row| is_in_loop[row]) && loops <= loader.most_findings(MAX_ERRORS) {
                loader.error(list.rows[cycle[0]].span, message).help(
                    "change or delete a row; a source matches in either scheme, and with any query unless it has one",
                );
            }
            cycle.iter().for_each(|&row| is_in_loop[row] = true);
        } else if let [_, next, ..] = follower.trail[..]
            && !is_in_loop[number]
        {
            chains += 1;
            if chains <= loader.most_findings(MAX_WARNINGS) {
                let message = format!("row {} leads to row {}, which redirects again", line(number), line(next));
                loader
                    .warn("redirect-chain", row.span, message)
                    .help("point it at the final target, to save a round trip");
            }
        }
    }
    if chains > loader.most_findings(MAX_WARNINGS) {
        loader.warn("redirect-chain", None, format!("{} more rows lead to another redirect", chains - MAX_WARNINGS));
    }
    falling_back
}

fn describe_loop(lines: impl ExactSizeIterator<Item = usize>) -> String {
    let count = lines.len();
    let listed: Vec<_> = lines.take(MAX_LISTED).map(|line| line.to_string()).collect();
    match &listed[..] {
        [only] => format!("row {only} redirects to itself, in a loop"),
        [front @ .., last] if count <= MAX_LISTED => format!("rows {} and {last} redirect in a loop", front.join(", ")),
        _ => format!("rows {} and {} more redirect in a loop", listed.join(", "), count - listed.len()),
    }
}

impl Follower<'_> {
    /// The rows of the loop that a request for `start` ends in, unless that is known from an earlier start.
    fn find_loop(&mut self, start: usize, rest: &[u8]) -> Option<Vec<usize>> {
        self.trail.clear();
        let cycle_start = self.follow(start, rest);
        for &row in &self.trail {
            if self.marks[row] == Mark::OnTrail {
                self.marks[row] = Mark::Settled;
            }
        }
        let mut cycle = self.trail[cycle_start?..].to_vec();
        cycle.sort_unstable();
        cycle.dedup();
        Some(cycle)
    }

    /// Fills in the trail. If that ends in a loop, returns the place where the loop begins.
    fn follow(&mut self, start: usize, rest: &[u8]) -> Option<usize> {
        let list = self.list;
        let mut host = list.rows[start].host;
        let mut carrying_hops = 0;
        self.trail.push(start);
        if list.rows[start].extent == Extent::Exact && self.marks[start] == Mark::New {
            self.marks[start] = Mark::OnTrail;
        }
        list.location(&Found { row: start, rest }, b"", &mut self.location);
        loop {
            let url = local_url(list, &self.location, host, &mut self.key)?;
            let found = list.find(url, &mut self.key).filter(|found| !list.rows[found.row].target.is_empty())?;
            let row = &list.rows[found.row];
            self.trail.push(found.row);
            // With nothing carried along, the row leads where it does when it is asked for directly.
            let is_same_host = row.host.number() == url.host.number();
            if row.extent == Extent::Exact && is_same_host && (row.has_query || url.query.is_empty()) {
                match self.marks[found.row] {
                    Mark::New => {
                        self.marks[found.row] = Mark::OnTrail;
                        carrying_hops = 0;
                    }
                    Mark::OnTrail => return self.trail.iter().position(|&earlier| earlier == found.row),
                    Mark::Settled => return None,
                }
            } else if carrying_hops == MAX_CARRYING_HOPS {
                return Some(self.trail.len() - MAX_CARRYING_HOPS / 2);
            } else {
                carrying_hops += 1;
            }
            list.location(&found, url.query, &mut self.next_location);
            self.next_location.truncate(crate::http::MAX_TARGET);
            host = url.host;
            swap(&mut self.location, &mut self.next_location);
        }
    }
}

/// The request that a Location leads to, if it comes back here. A full URL does so only if some source names its host.
fn local_url<'a>(list: &Redirects, location: &'a [u8], host: Host, buffer: &mut Vec<u8>) -> Option<Url<'a>> {
    let (host, rest) = match AbsoluteUrl::parse(location) {
        Some(url) => {
            let authority = Authority::parse(url.authority).filter(|it| matches!(it.port, None | Some(80 | 443)))?;
            match list.tables.host(authority.host, url.is_tls()?, buffer) {
                Host::ANY => return None,
                host => (host, url.rest),
            }
        }
        None if location.starts_with(b"/") && !location.starts_with(b"//") => (host, location),
        None => return None,
    };
    let (path, query) = split_query(&rest[..memchr::memchr(b'#', rest).unwrap_or(rest.len())]);
    Some(Url { host, path: if path.is_empty() { b"/" } else { path }, query: query.unwrap_or_default() })
}
