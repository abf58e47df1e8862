//! A spreadsheet of source, target and status, row by row. Redirect lists and lists of tests are both read here.

use super::code_page;
use super::columns::{self, Columns, Unclear};
use super::records::{Record, Records};
use crate::engine::{Loader, Source, Span};

/// A list may have a million rows, all wrong in the same way.
pub const MAX_ERRORS: usize = 1000;

/// Why a row cannot be used, and the way forward.
pub type Flaw = (String, &'static str);

pub struct Sheet<'a> {
    source: &'a Source,
    pub(super) columns: Columns,
}

pub struct Cells<'r> {
    pub span: Span,
    /// The row, as a slice of the file's text.
    pub written: &'r str,
    pub source: &'r str,
    pub target: &'r str,
    pub status: &'r str,
    pub(super) record: &'r Record<'r>,
}

impl<'a> Sheet<'a> {
    pub fn open(source: &'a Source, loader: &mut Loader) -> Option<Self> {
        let columns = columns::find(source.text())
            .map_err(|Unclear { row, cause, help }| loader.error(source.span_of(row), cause).help(help));
        Some(Self { source, columns: columns.ok()? })
    }

    /// Whether each row of a sheet that has no header passes `test`.
    pub(super) fn every_row(&self, mut test: impl FnMut(&Record) -> bool) -> bool {
        let mut records = Records::new(self.source.text(), self.columns.delimiter);
        let mut number = 0;
        while let Some(record) = records.next() {
            number += 1;
            if number > self.columns.skipped && !test(&record) {
                return false;
            }
        }
        true
    }

    /// Gives `take` each row, and reports the flaws. Returns whether there were none.
    pub fn read(&self, loader: &mut Loader, mut take: impl FnMut(Cells, &mut Loader) -> Result<(), Flaw>) -> bool {
        let mut records = Records::new(self.source.text(), self.columns.delimiter);
        let header = (0..self.columns.skipped).filter_map(|_| Some(records.next()?.written.to_owned())).last();
        let mut errors = 0;
        let mut first_unreported = None;
        while let Some(record) = records.next() {
            // Files that were joined repeat their header.
            if header.as_deref() == Some(record.written) {
                continue;
            }
            let span = self.source.span_of(record.written.lines().next().unwrap_or(record.written));
            let Err((cause, help)) = self.row(&record, span, |cells| take(cells, loader)) else { continue };
            errors += 1;
            if errors <= loader.most_findings(MAX_ERRORS) {
                loader.error(span, cause).help(help);
            } else {
                first_unreported.get_or_insert(span);
            }
        }
        if let Some(span) = first_unreported {
            loader.error(span, format!("{} more rows have errors, from this one on", errors - MAX_ERRORS));
        }
        errors == 0
    }

    fn row(&self, record: &Record, span: Span, take: impl FnOnce(Cells) -> Result<(), Flaw>) -> Result<(), Flaw> {
        let Columns { source, target, status, ref header, .. } = self.columns;
        let [Some(source), Some(target)] = [source, target].map(|at| code_page::reread(record.cell(at), self.source))
        else {
            return Err(("this row is neither Unicode nor Windows-1252".into(), "save the sheet as \"CSV UTF-8\""));
        };
        if record.runs_on() || source.contains('\n') || target.contains('\n') {
            return Err((
                "this row runs on into the next".into(),
                "close its quote, or take the line break out of the cell",
            ));
        }
        if !header.is_empty()
            && let Some(extra) = record.cells().skip(header.len()).find(|cell| !cell.is_empty())
        {
            let help = "give the column a name, or put quotes around a cell that holds the separator";
            return Err((format!("\"{extra}\" stands beyond the header's last column"), help));
        }
        let status = status.map_or("", |column| record.cell(column));
        take(Cells { span, written: record.written, source: &source, target: &target, status, record })
    }
}

/// `301`, as a spreadsheet may have dressed it up: `301.0`, `301 Moved Permanently`, `permanent`.
pub fn status_in(cell: &str) -> Option<u16> {
    let number = cell.split([' ', '-', '(']).next().unwrap_or(cell).replace(',', ".");
    match number.parse::<f64>() {
        Ok(status) if status.fract() == 0.0 => Some(status as u16),
        _ if cell.eq_ignore_ascii_case("permanent") => Some(301),
        _ => cell.eq_ignore_ascii_case("temporary").then_some(302),
    }
}
