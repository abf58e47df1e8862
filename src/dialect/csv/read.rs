//! Reads the rows into tables.

use std::path::Path;
use std::sync::Arc;

use unicode_normalization::{UnicodeNormalization, is_nfc};

use super::key::{self, HostNumber};
use super::sheet::{Cells, Flaw, MAX_ERRORS, Sheet, status_in};
use super::{IN_URL, Redirects, Row, Url, chains};
use crate::engine::index::{ByteMap, PrefixTrie};
use crate::engine::{Loader, Source};
use crate::http::escape::{Escaper, leading_escape};
use crate::http::url::{AbsoluteUrl, Authority, split_query};

struct Reader<'a> {
    source: &'a Source,
    list: Redirects,
    host_count: u32,
    /// For finding repeats, and for the trie.
    prefix_rows: ByteMap<u32>,
    prefixes: Vec<(Box<[u8]>, u32)>,
    /// Sources whose accents are separate characters, as macOS writes them, in the form that keyboards give.
    composed: Vec<(String, u32)>,
    key: Vec<u8>,
}

pub fn load(path: &Path, loader: &mut Loader) -> Option<Redirects> {
    let source = loader.read(path, None)?;
    let sheet = Sheet::open(&source, loader)?;
    // Room that stays unused is never touched, and so takes no memory.
    let (rows, bytes) = (source.line_of(source.text().len()), source.text().len());
    let list = Redirects {
        rows: Vec::with_capacity(rows),
        source: Arc::clone(&source),
        targets: Vec::new(),
        hosts: ByteMap::default(),
        exact: ByteMap::with_capacity(rows.min(bytes / 4), bytes),
        prefixes: PrefixTrie::new::<&[u8]>(Vec::new()),
    };
    let (prefix_rows, prefixes, composed, key) = Default::default();
    let mut reader = Reader { source: &source, list, host_count: 0, prefix_rows, prefixes, composed, key };
    if sheet.read(loader, |cells, loader| reader.row(cells, loader)) && reader.list.rows.is_empty() {
        loader.warn("empty-list", source.span(0..0), "the list has a header and no rows");
    }
    reader.add_composed_sources();
    let list = Redirects { prefixes: PrefixTrie::new(reader.prefixes), ..reader.list };
    loader.report.rules.extend(list.rows.iter().map(|row| row.span));
    chains::report(&list, &source, loader);
    Some(list)
}

impl Reader<'_> {
    /// They come last, so that a row of their own wins.
    fn add_composed_sources(&mut self) {
        for (source, number) in std::mem::take(&mut self.composed) {
            let is_prefix = self.list.rows[number as usize].is_prefix;
            match self.source_key(&source[..source.len() - usize::from(is_prefix)], is_prefix) {
                Ok(_) if is_prefix => self.prefixes.push((self.key[..].into(), number)),
                Ok(_) => _ = self.list.exact.insert(&self.key, number),
                Err(_) => {}
            }
        }
    }

    fn row(
        &mut self,
        Cells { span, written: row, source, target, status }: Cells,
        loader: &mut Loader,
    ) -> Result<(), Flaw> {
        let status = parse_status(status, target.is_empty())?;
        let (written, is_prefix) = source.strip_suffix('*').map_or((source, false), |prefix| (prefix, true));
        let (host, has_query) = self.source_key(written, is_prefix)?;
        if written.contains('*') && loader.report.diagnostics.len() < MAX_ERRORS {
            loader
                .warn("star-inside-source", span, "only a final `*` is a wildcard, so this one matches itself")
                .help("write `%2A` if that is meant");
        }
        let start = self.list.targets.len();
        push_target(target, &mut self.list.targets)?;
        let mut range = start..self.list.targets.len();
        let in_file = row.rfind(target).filter(|_| self.list.targets[start..] == *target.as_bytes());
        if let Some(at) = in_file {
            self.list.targets.truncate(start);
            range = span.range().start + at..span.range().start + at + target.len();
        }
        let (target, is_verbatim) = (range.start as u32..range.end as u32, in_file.is_some());
        self.insert(Row { span, target, is_verbatim, host, status, has_query, is_prefix }, source)
    }

    /// Makes the source's key. Returns its host, and whether it has a query.
    fn source_key(&mut self, source: &str, is_prefix: bool) -> Result<(HostNumber, bool), Flaw> {
        let (host, rest) = match AbsoluteUrl::parse(source.as_bytes()).filter(|url| url.is_tls().is_some()) {
            Some(url) => (self.host_number(host_of(url.authority, "source")?), url.rest),
            None if source.starts_with('/') || (source.is_empty() && is_prefix) => (HostNumber::ANY, source.as_bytes()),
            None if source.is_empty() => {
                return Err(("this row has no source".into(), "fill it in, or delete the row"));
            }
            None => {
                return Err((
                    format!("the source \"{source}\" is not a path or a URL"),
                    "start it with `/` or `https://`",
                ));
            }
        };
        if rest.contains(&b'#') {
            return Err((
                "browsers never send a `#fragment`, so this source cannot match".into(),
                "take it off, or write `%23`",
            ));
        }
        let (path, query) = split_query(rest);
        let url = Url { host, path: if path.is_empty() { b"/" } else { path }, query: query.unwrap_or_default() };
        key::of_url(url, &mut self.key).ok_or(("a source cannot hold `%00`".into(), "delete the row"))?;
        // `/page?*` is for any query.
        let is_any_query = is_prefix && query == Some(b"");
        self.key.extend(is_any_query.then_some(0));
        Ok((host, is_any_query || !url.query.is_empty()))
    }

    fn host_number(&mut self, name: &[u8]) -> HostNumber {
        key::of_host(name, &mut self.key);
        self.list.hosts.insert(&self.key, HostNumber(self.host_count + 1)).copied().unwrap_or_else(|| {
            self.host_count += 1;
            HostNumber(self.host_count)
        })
    }

    fn insert(&mut self, row: Row, source: &str) -> Result<(), Flaw> {
        let number = self.list.rows.len() as u32;
        let table = if row.is_prefix { &mut self.prefix_rows } else { &mut self.list.exact };
        let Some(&mut earlier) = table.insert(&self.key, number) else {
            self.prefixes.extend(row.is_prefix.then(|| (self.key[..].into(), number)));
            self.composed.extend((!source.is_ascii() && !is_nfc(source)).then(|| (source.nfc().collect(), number)));
            self.list.rows.push(row);
            return Ok(());
        };
        let [first, second] = [&self.list.rows[earlier as usize], &row].map(|row| {
            let target = String::from_utf8_lossy(self.list.target(row));
            (self.source.line_of(row.span.range().start), format!("{target} ({})", row.status))
        });
        if first.1 == second.1 {
            return Ok(());
        }
        let cause = format!(
            "rows {} and {} send {source} to different places: {} and {}",
            first.0, second.0, first.1, second.1
        );
        Err((cause, "delete one of them"))
    }
}

fn host_of<'a>(authority: &'a [u8], column: &str) -> Result<&'a [u8], Flaw> {
    Authority::parse(authority).map(|it| it.host).filter(|host| !host.is_empty()).ok_or_else(|| {
        let cause = format!("in the {column}, \"{}\" is not a host name", String::from_utf8_lossy(authority));
        (cause, "a `*` must come after a `/`, and a name that is not ASCII needs its `xn--` form")
    })
}

fn parse_status(cell: &str, lacks_target: bool) -> Result<u16, Flaw> {
    let status = if cell.is_empty() { 301 } else { status_in(cell).unwrap_or(0) };
    match (status, lacks_target) {
        (301..=303 | 307 | 308, false) | (404 | 410, true) => Ok(status),
        (_, true) => {
            Err(("this row has no target".into(), "fill it in, or give the status 410 for a page that is gone"))
        }
        (_, false) => Err((
            format!("the status \"{cell}\" is not 301, 302, 303, 307 or 308"),
            "if this column is about something else, give it another name in a header row",
        )),
    }
}

/// Appends the target, encoded.
fn push_target(target: &str, out: &mut Vec<u8>) -> Result<(), Flaw> {
    let is_other_scheme = || ["mailto:", "tel:"].iter().any(|scheme| target.starts_with(scheme));
    match (AbsoluteUrl::parse(target.as_bytes()), target.strip_prefix("//")) {
        (Some(url), _) => _ = host_of(url.authority, "target")?,
        (_, Some(rest)) => _ = host_of(rest.split(['/', '?', '#']).next().unwrap_or(rest).as_bytes(), "target")?,
        _ if target.is_empty() || target.starts_with('/') || is_other_scheme() => {}
        _ => {
            return Err((format!("the target \"{target}\" is not a path or a URL"), "start it with `/` or `https://`"));
        }
    }
    let mut rest = target.as_bytes();
    while let Some(at) = memchr::memchr(b'%', rest) {
        Escaper::keeping(IN_URL).escape(&rest[..at], out);
        out.extend_from_slice(if leading_escape(&rest[at..]).is_some() { b"%" } else { b"%25" });
        rest = &rest[at + 1..];
    }
    Escaper::keeping(IN_URL).escape(rest, out);
    Ok(())
}
