//! Reads the rows of a list.
//!
//! A row's source is read apart from what the row does. With a fallback, a row that cannot be run then still takes its
//! own requests, and only those, to the old server.

mod cells;
mod tables;

use std::borrow::Cow;
use std::io::Read;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use unicode_normalization::{UnicodeNormalization, is_nfc};

use self::tables::TablesBuilder;
use super::key::trim_slashes;
use super::location::{self, Query};
use super::patterns::{self, PatternRow, Patterns, Style, Test};
use super::product::{Action, Comparison, Layout, Product, Scope, is_true_or_false};
use super::sheet::{Cells, Flaw, MAX_ERRORS, Sheet};
use super::{Extent, Redirects, Row, chains, is_redirect_list};
use crate::engine::index::Literal;
use crate::engine::load::{decode, read_file};
use crate::engine::{Choices, Gap, Loader, PatternOptions, Source, Span, Syntax};
use crate::http::escape::unescape;

/// The cause under which `check` lists the rows that fall back.
pub const BROKEN_ROWS: &str = "rows that do not load";

/// A source whose accents are separate characters, as macOS writes them, in the form that keyboards give.
struct Composed {
    source: String,
    scope: Scope,
    row: u32,
}

struct Reader<'a> {
    source: &'a Source,
    layout: Layout,
    rows: Vec<Row>,
    targets: Vec<u8>,
    tables: TablesBuilder,
    pattern_rows: Vec<(Span, PatternRow)>,
    composed: Vec<Composed>,
    unmatched: Gap,
    rows_off: usize,
    has_warned_of_switches: bool,
}

pub fn load(path: &Path, loader: &mut Loader) -> Option<Redirects> {
    if is_workbook(path) {
        loader.report.files.push(path.into());
        loader
            .error(None, format!("{} is a workbook, which rerail does not read", path.display()))
            .help("save the sheet as \"CSV UTF-8\"");
        return None;
    }
    let source = loader.read(path, None)?;
    let sheet = Sheet::open(&source, loader)?;
    let layout = Layout::of(&sheet);
    let bytes = source.text().len();
    let lines = source.line_of(bytes);
    let mut reader = Reader {
        source: &source,
        rows: Vec::with_capacity(lines),
        targets: Vec::new(),
        tables: TablesBuilder::new(layout.product.matching(), lines.min(bytes / 4), bytes),
        layout,
        pattern_rows: Vec::new(),
        composed: Vec::new(),
        unmatched: Gap::None,
        rows_off: 0,
        has_warned_of_switches: false,
    };
    let mut is_empty = true;
    let is_sound = sheet.read(loader, |cells, loader| {
        is_empty = false;
        reader.row(&cells, loader)
    });
    if is_sound && is_empty {
        loader.warn("empty-list", source.span(0..0), "the list has a header and no rows");
    }
    let mut list = reader.finish(Arc::clone(&source), loader);
    for row in chains::report(&list, &source, loader) {
        list.rows[row].falls_back = true;
    }
    Some(list)
}

fn is_workbook(path: &Path) -> bool {
    const ZIP: [u8; 4] = *b"PK\x03\x04";
    const COMPOUND_FILE: [u8; 4] = [0xd0, 0xcf, 0x11, 0xe0];
    // Opening a pipe could wait for ever.
    if !path.is_file() {
        return false;
    }
    let mut start = [0; 4];
    _ = std::fs::File::open(path).and_then(|mut file| file.read_exact(&mut start));
    let has_its_name =
        path.extension().is_some_and(|own| ["xlsx", "ods", "xls"].iter().any(|it| own.eq_ignore_ascii_case(it)));
    // Some programs give that name to plain text.
    let is_text = || read_file(path).and_then(decode).is_ok_and(|decoded| is_redirect_list(&decoded.text));
    start == ZIP || start == COMPOUND_FILE || (has_its_name && !is_text())
}

/// With a fallback, a flaw is a gap. Without one it is an error.
fn confine(flaw: Flaw, span: Span, loader: &mut Loader) -> Result<Gap, Flaw> {
    if loader.options.deployment.has_fallback() {
        Ok(loader.fall_back(BROKEN_ROWS, span, "row", flaw.0))
    } else {
        Err(flaw)
    }
}

fn warn(name: &'static str, span: Span, message: &str, help: &str, loader: &mut Loader) {
    if loader.report.diagnostics.len() < loader.most_findings(MAX_ERRORS) {
        loader.warn(name, span, message).help(help);
    }
}

impl Reader<'_> {
    fn finish(mut self, source: Arc<Source>, loader: &mut Loader) -> Redirects {
        let file = source.path().display();
        if let Some(product) = self.layout.product.name() {
            loader.report.notes.push(format!("{file} is read as a list of {product}"));
        }
        match self.rows_off {
            0 => {}
            1 => loader.report.notes.push(format!("1 row of {file} is switched off")),
            count => loader.report.notes.push(format!("{count} rows of {file} are switched off")),
        }
        // They come last, so that a row of their own wins.
        for Composed { source, scope, row } in &self.composed {
            _ = self.tables.add(source, self.rows[*row as usize].extent, *scope, *row);
        }
        loader.report.rules.extend(self.rows.iter().map(|row| row.span));
        let style = self.pattern_rows.first().map(|(_, row)| row.style);
        let listed = self.pattern_rows.into_iter().map(|(span, row)| {
            let key_sets = row.test.key_sets();
            (span, row, key_sets)
        });
        Redirects {
            rows: self.rows,
            source,
            targets: self.targets,
            tables: self.tables.finish(),
            patterns: Patterns { rows: Choices::new(listed, loader), style },
            unmatched: self.unmatched,
        }
    }

    fn row(&mut self, cells: &Cells, loader: &mut Loader) -> Result<(), Flaw> {
        if self.layout.is_off(cells.record) {
            self.rows_off += 1;
            return Ok(());
        }
        self.warn_of_unnamed_switches(cells, loader);
        let added = self.layout.scope(cells.record).and_then(|scope| match scope.comparison {
            Comparison::Url(extent) => self.url_row(cells, extent, scope, loader),
            Comparison::Regex => self.regex_row(cells, loader),
            Comparison::Text { at_start, at_end } => {
                let mut bytes = Vec::new();
                unescape(trim_slashes(cells.source.as_bytes()), &mut bytes);
                self.pattern_row(cells, Test::Text(Literal { bytes, at_start, at_end }), loader)
            }
        });
        if let Err(flaw) = added {
            self.unmatched = self.unmatched.or(confine(flaw, cells.span, loader)?);
        }
        Ok(())
    }

    fn warn_of_unnamed_switches(&mut self, cells: &Cells, loader: &mut Loader) {
        let is_explained = self.layout.has_header || matches!(self.layout.product, Product::Cloudflare { .. });
        if !is_explained && !self.has_warned_of_switches && cells.record.cells().skip(3).any(is_true_or_false) {
            self.has_warned_of_switches = true;
            let message = "this column of true and false has no name, so it is ignored";
            warn("unnamed-switch", cells.span, message, "add a header row; `enabled` switches rows off", loader);
        }
    }

    /// Without a header, a cell that lacks its slash is more likely a sign that the columns are not what they seem.
    fn as_path<'c>(&self, cell: &'c str) -> Cow<'c, str> {
        if self.layout.has_header { cells::with_leading_slash(cell) } else { cell.into() }
    }

    fn url_row(&mut self, cells: &Cells, extent: Extent, scope: Scope, loader: &mut Loader) -> Result<(), Flaw> {
        let source = match self.layout.product {
            Product::Cloudflare { .. } => cells.source.into(),
            Product::RankMath { .. } if !cells.source.is_empty() && !cells.source.contains("://") => {
                format!("/{}", cells.source.trim_start_matches('/')).into()
            }
            _ => self.as_path(cells.source),
        };
        let (source, extent) = match cells::wildcard_prefix(&source, cells.target) {
            Some(prefix) => (prefix, Extent::Wildcard),
            None => (&*source, extent),
        };
        if cells::looks_like_pattern(source, cells.target) {
            let message = "this source looks like a pattern, but is compared as text";
            let help = "end it in `*`, or add a column `regex` with 1 for the rows that are patterns";
            warn("pattern-as-text", cells.span, message, help, loader);
        } else if source.contains('*') {
            let message = "only a final `*` is a wildcard, so this one matches itself";
            warn("star-inside-source", cells.span, message, "write `%2A` if that is meant", loader);
        }

        let mut row = Row {
            span: cells.span,
            target: 0..0,
            is_verbatim: false,
            host: super::Host::ANY,
            status: 0,
            extent,
            has_query: false,
            query: Query::Usual,
            falls_back: false,
        };
        if let Err(flaw) = self.read_action(cells, &mut row) {
            row.falls_back = confine(flaw, cells.span, loader)?.is_impassable();
        }
        let number = self.rows.len() as u32;
        let added = self.tables.add(source, extent, scope, number)?;
        if let Some(earlier) = added.earlier {
            return self.compare_with_earlier(earlier as usize, &row, cells.source, loader);
        }
        if !source.is_ascii() && !is_nfc(source) {
            self.composed.push(Composed { source: source.nfc().collect(), scope, row: number });
        }
        self.rows.push(Row { host: added.host, has_query: added.has_query, ..row });
        Ok(())
    }

    fn read_action(&mut self, cells: &Cells, row: &mut Row) -> Result<(), Flaw> {
        let Action { status, target, query } = self.layout.action(cells)?;
        let target = if row.extent == Extent::Wildcard { cells::with_stars(target) } else { target.into() };
        let target = self.as_path(&target);
        cells::check_target(&target)?;
        row.status = status;
        row.query = query;

        let start = self.targets.len();
        location::push_encoded(target.as_bytes(), &mut self.targets);
        row.target = narrow(start..self.targets.len());
        if self.targets[start..] == *target.as_bytes()
            && let Some(at) = cells.written.rfind(&*target)
        {
            self.targets.truncate(start);
            let start = cells.span.range().start + at;
            row.target = narrow(start..start + target.len());
            row.is_verbatim = true;
        }
        Ok(())
    }

    /// A source may be listed twice, as long as both rows do the same.
    fn compare_with_earlier(
        &mut self,
        earlier: usize,
        row: &Row,
        source: &str,
        loader: &mut Loader,
    ) -> Result<(), Flaw> {
        let line = |row: &Row| self.source.line_of(row.span.range().start);
        let describe = |row: &Row| {
            let text = if row.is_verbatim { self.source.text().as_bytes() } else { &self.targets };
            let target = String::from_utf8_lossy(&text[row.target.start as usize..row.target.end as usize]);
            format!("{target} ({})", row.status)
        };
        let first = &self.rows[earlier];
        if describe(first) == describe(row) && first.query == row.query && first.extent == row.extent {
            return Ok(());
        }
        let cause = format!(
            "rows {} and {} send {source} to different places: {} and {}",
            line(first),
            line(row),
            describe(first),
            describe(row)
        );
        confine((cause, "delete one of them"), first.span, loader)?;
        self.rows[earlier].falls_back = true;
        Ok(())
    }

    fn style(&self) -> Style {
        if matches!(self.layout.product, Product::RankMath { .. }) { Style::WholePath } else { Style::Substitution }
    }

    fn regex_row(&mut self, cells: &Cells, loader: &mut Loader) -> Result<(), Flaw> {
        let mut source = cells.source;
        if self.style() == Style::WholePath {
            source = source.trim_matches('/');
            // The backslash of a final `\/` goes with it.
            source = source.strip_suffix('\\').unwrap_or(source);
        }
        match loader.try_pattern(source.as_bytes(), PatternOptions::new(Syntax::Pcre)) {
            Ok(_) if cells.source.is_empty() => Err(("this row has no source".into(), "fill it in, or delete the row")),
            Ok(pattern) => self.pattern_row(cells, Test::Regex(pattern), loader),
            Err(cause) => Err((format!("the pattern `{source}` is invalid: {cause}"), "correct it, or delete the row")),
        }
    }

    fn pattern_row(&mut self, cells: &Cells, test: Test, loader: &mut Loader) -> Result<(), Flaw> {
        let has_groups = matches!(test, Test::Regex(_));
        let mut row = PatternRow {
            test,
            style: self.style(),
            target: Box::default(),
            origin_length: 0,
            status: 0,
            gap: Gap::None,
        };
        let read = self.layout.action(cells).and_then(|action| {
            row.status = action.status;
            row.target = patterns::pieces(action.target, has_groups);
            if action.target.starts_with("www.") {
                return Err(cells::not_a_url("target", action.target));
            }
            row.origin_length = cells::origin_length(action.target)?;
            Ok(())
        });
        if let Err(flaw) = read {
            row.gap = confine(flaw, cells.span, loader)?;
        }
        self.pattern_rows.push((cells.span, row));
        Ok(())
    }
}

/// Files are at most 512 MiB.
fn narrow(range: Range<usize>) -> Range<u32> {
    range.start as u32..range.end as u32
}
