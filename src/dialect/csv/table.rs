//! Finds the row for a URL, at a cost that does not depend on the number of rows.

use super::key::{self, Host};
use super::{Extent, Found, Row, Url};
use crate::engine::index::{ByteMap, PrefixTrie};
use crate::http::Request;

/// Row numbers, by the keys of their sources.
pub struct Table {
    pub exact: ByteMap<u32>,
    pub prefixes: PrefixTrie<u32>,
}

/// How requests are compared with sources.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Matching {
    Plain,
    /// Slashes at either end of the path make no difference.
    TrimmedPaths,
    /// A source may be bound to a scheme, and take subdomains.
    Cloudflare,
}

pub struct Tables {
    pub matching: Matching,
    pub hosts: ByteMap<Host>,
    /// For each host by its number, the nearest one above it that a source names.
    pub parents: Vec<Host>,
    pub as_written: Table,
    /// The sources that match in any letter case, if there are any. Their keys are in lower case.
    pub caseless: Option<Table>,
}

/// A row, and how much of the key its source covers.
#[derive(Clone, Copy)]
struct Hit {
    length: usize,
    row: u32,
}

impl Tables {
    #[inline]
    pub fn host_of(&self, request: &Request, buffer: &mut Vec<u8>) -> Host {
        if self.hosts.is_empty() {
            return Host::ANY;
        }
        self.host(request.authority().host, request.arrival.https, buffer)
    }

    /// `Host::ANY` if no source could take the name for its own.
    pub fn host(&self, name: &[u8], https: bool, buffer: &mut Vec<u8>) -> Host {
        key::of_host(name, buffer);
        let named = self.hosts.get(buffer).copied();
        if self.matching != Matching::Cloudflare {
            return named.unwrap_or(Host::ANY);
        }
        let host = named.or_else(|| self.host_above(buffer).map(Host::with_subdomains));
        host.map_or(Host::ANY, |host| host.with_scheme(https))
    }

    /// The nearest domain above `name` that a source names.
    pub fn host_above(&self, name: &[u8]) -> Option<Host> {
        memchr::memchr_iter(b'.', name).find_map(|dot| self.hosts.get(&name[dot + 1..]).copied())
    }

    #[inline]
    pub fn find<'a>(&self, mut url: Url<'a>, rows: &[Row], key: &mut Vec<u8>) -> Option<Found<'a>> {
        if self.matching == Matching::TrimmedPaths {
            url.path = key::trimmed_path(url.path);
        }
        let path_end = key::of_url(url, key)?;
        let mut hit = match self.matching {
            Matching::Cloudflare => self.find_as_cloudflare(url.host, rows, &mut key[..path_end]),
            _ => self.as_written.find(url.host, key, path_end),
        };
        if let Some(caseless) = &self.caseless {
            key::to_lower_case(key);
            // Of equal ones the last wins, which is the one that matches as it is written.
            let rank = |hit: &Hit| (hit.length > path_end, rows[hit.row as usize].extent == Extent::Exact, hit.length);
            hit = caseless.find(url.host, key, path_end).into_iter().chain(hit).max_by_key(rank);
        }
        let Hit { length, row } = hit?;
        let rest = match length.checked_sub(path_end + 1) {
            Some(in_query) => key::after(url.query, in_query),
            None => key::after(url.path, length - Host::LENGTH),
        };
        Some(Found { row: row as usize, rest })
    }

    /// The longest path wins, then the exact host, then the longest host, then a source with a scheme.
    fn find_as_cloudflare(&self, requested: Host, rows: &[Row], key: &mut [u8]) -> Option<Hit> {
        let mut best: Option<Hit> = None;
        let mut try_host = |host: Host| {
            host.write_to(key);
            let to_beat = best.map_or(0, |hit| hit.length + 1);
            let exact = self.as_written.exact.get(key).map(|row| (key.len(), row));
            let is_covered = |length: usize, row: &u32| {
                let ends_a_segment = key[length - 1] == b'/' || key.get(length).is_none_or(|&next| next == b'/');
                ends_a_segment || rows[*row as usize].extent == Extent::Wildcard
            };
            if let Some((length, &row)) = exact.or_else(|| self.as_written.prefixes.longest(key, is_covered))
                && length >= to_beat
            {
                best = Some(Hit { length, row });
            }
        };
        let mut host = requested;
        while host.number() != 0 {
            for host in [host, host.without_scheme()] {
                if !host.has_subdomains() {
                    try_host(host);
                }
                try_host(host.with_subdomains());
            }
            host = host.renumbered(self.parents[host.number()]).with_subdomains();
        }
        try_host(Host::ANY);
        best
    }
}

impl Table {
    /// A source with a query comes before one without; then an exact one before the longest prefix;
    /// then one that is bound to the host before one that is not.
    #[inline]
    fn find(&self, host: Host, key: &mut [u8], path_end: usize) -> Option<Hit> {
        if key.len() > path_end
            && let Some(hit) = self.best(host, key, path_end + 1)
        {
            return Some(hit);
        }
        self.best(host, &mut key[..path_end], 0)
    }

    /// The source must cover at least `shortest` bytes of the key.
    fn best(&self, host: Host, key: &mut [u8], shortest: usize) -> Option<Hit> {
        let mut longest: Option<Hit> = None;
        let hosts = [host, Host::ANY];
        for host in &hosts[usize::from(host == Host::ANY)..] {
            host.write_to(key);
            if let Some(&row) = self.exact.get(key) {
                return Some(Hit { length: key.len(), row });
            }
            let to_beat = longest.map_or(shortest, |hit| hit.length + 1);
            if let Some((length, &row)) = self.prefixes.longest(key, |length, _| length >= to_beat) {
                longest = Some(Hit { length, row });
            }
        }
        longest
    }
}
