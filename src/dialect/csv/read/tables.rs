//! Collects the sources of the rows, and makes the tables of them.

use super::cells::{host_of, not_a_url};
use crate::dialect::csv::columns::names_a_host;
use crate::dialect::csv::key::{self, Host};
use crate::dialect::csv::product::Scope;
use crate::dialect::csv::sheet::Flaw;
use crate::dialect::csv::table::{Matching, Table, Tables};
use crate::dialect::csv::{Extent, Url};
use crate::engine::index::{ByteMap, PrefixTrie};
use crate::http::url::{AbsoluteUrl, split_query};

#[derive(Default)]
struct TableBuilder {
    exact: ByteMap<u32>,
    /// For finding repeats.
    prefix_rows: ByteMap<u32>,
    prefixes: Vec<(Box<[u8]>, u32)>,
}

impl TableBuilder {
    fn finish(self) -> Table {
        Table { exact: self.exact, prefixes: PrefixTrie::new(self.prefixes) }
    }
}

pub struct TablesBuilder {
    matching: Matching,
    hosts: ByteMap<Host>,
    /// By their numbers, from 1 on.
    host_names: Vec<Box<[u8]>>,
    as_written: TableBuilder,
    caseless: Option<TableBuilder>,
    key: Vec<u8>,
}

/// What `TablesBuilder::add` made of a source.
pub struct Added {
    pub host: Host,
    pub has_query: bool,
    /// The row that had this source already, and keeps it.
    pub earlier: Option<u32>,
}

impl TablesBuilder {
    /// Room that stays unused is never touched, and so takes no memory.
    pub fn new(matching: Matching, rows: usize, bytes: usize) -> Self {
        let as_written = TableBuilder { exact: ByteMap::with_capacity(rows, bytes), ..TableBuilder::default() };
        Self {
            matching,
            hosts: ByteMap::default(),
            host_names: Vec::new(),
            as_written,
            caseless: None,
            key: Vec::new(),
        }
    }

    /// `source` is without the `*` of a wildcard.
    pub fn add(&mut self, source: &str, extent: Extent, scope: Scope, row: u32) -> Result<Added, Flaw> {
        let (host, rest) = self.split_host(source, extent, scope)?;
        let has_query = self.write_key(host, rest, extent)?;
        let table = if scope.ignores_case {
            key::to_lower_case(&mut self.key);
            self.caseless.get_or_insert_default()
        } else {
            &mut self.as_written
        };
        let rows = if extent == Extent::Exact { &mut table.exact } else { &mut table.prefix_rows };
        let earlier = rows.insert(&self.key, row).copied();
        if earlier.is_none() && extent != Extent::Exact {
            table.prefixes.push((self.key[..].into(), row));
        }
        Ok(Added { host, has_query, earlier })
    }

    fn split_host<'s>(&mut self, source: &'s str, extent: Extent, scope: Scope) -> Result<(Host, &'s [u8]), Flaw> {
        let is_cloudflares = self.matching == Matching::Cloudflare;
        let url = AbsoluteUrl::parse(source.as_bytes()).filter(|url| url.is_tls().is_some());
        let (authority, rest) = match url {
            Some(url) => (url.authority, url.rest),
            None if source.starts_with('/') || (source.is_empty() && extent == Extent::Wildcard) => {
                return Ok((Host::ANY, source.as_bytes()));
            }
            None if source.is_empty() => {
                return Err(("this row has no source".into(), "fill it in, or delete the row"));
            }
            None if is_cloudflares && names_a_host(source) => {
                source.as_bytes().split_at(source.find('/').unwrap_or(source.len()))
            }
            None => return Err(not_a_url("source", source)),
        };
        let mut host = self.number_host(host_of(authority, "source")?);
        if is_cloudflares && let Some(url) = url {
            host = host.with_scheme(url.is_tls() == Some(true));
        }
        Ok((if scope.has_subdomains { host.with_subdomains() } else { host }, rest))
    }

    fn number_host(&mut self, name: &[u8]) -> Host {
        key::of_host(name, &mut self.key);
        let new = Host::numbered(self.host_names.len() + 1);
        if let Some(known) = self.hosts.insert(&self.key, new) {
            return *known;
        }
        self.host_names.push(self.key[..].into());
        new
    }

    /// Returns whether the source has a query.
    fn write_key(&mut self, host: Host, path_and_query: &[u8], extent: Extent) -> Result<bool, Flaw> {
        if path_and_query.contains(&b'#') {
            let cause = "browsers never send a `#fragment`, so this source cannot match";
            return Err((cause.into(), "take it off, or write `%23`"));
        }
        let (path, query) = split_query(path_and_query);
        if query.is_some() && self.matching == Matching::Cloudflare {
            return Err(("a source of Cloudflare's cannot have a query".into(), "take it off, or use a plain list"));
        }
        let path = match path {
            [] => b"/",
            _ if self.matching == Matching::TrimmedPaths && extent == Extent::Exact => key::trimmed_path(path),
            _ => path,
        };
        let url = Url { host, path, query: query.unwrap_or_default() };
        key::of_url(url, &mut self.key).ok_or(("a source cannot hold `%00`".into(), "delete the row"))?;
        // `/page?*` is for any query.
        let is_any_query = extent == Extent::Wildcard && query == Some(b"");
        if is_any_query {
            self.key.push(0);
        }
        Ok(is_any_query || !url.query.is_empty())
    }

    pub fn finish(self) -> Tables {
        let mut tables = Tables {
            matching: self.matching,
            hosts: self.hosts,
            parents: vec![Host::ANY],
            as_written: self.as_written.finish(),
            caseless: self.caseless.map(TableBuilder::finish),
        };
        for name in &self.host_names {
            tables.parents.push(tables.host_above(name).unwrap_or(Host::ANY));
        }
        tables
    }
}
