//! The rows of the file that hold anything, with their cells trimmed.

use std::ops::Range;

use csv::{Reader, ReaderBuilder, StringRecord};

pub struct Records<'a> {
    text: &'a str,
    delimiter: u8,
    reader: Reader<&'a [u8]>,
    cells: StringRecord,
}

pub struct Record<'r> {
    /// A slice of the file's text.
    pub written: &'r str,
    cells: &'r StringRecord,
}

fn reader(text: &str, delimiter: u8) -> Reader<&[u8]> {
    ReaderBuilder::new().delimiter(delimiter).has_headers(false).flexible(true).from_reader(text.as_bytes())
}

/// Pasting brings along spaces that cannot be seen.
fn trim(cell: &str) -> &str {
    cell.trim_matches(|letter: char| letter.is_whitespace() || matches!(letter, '\u{200b}' | '\u{feff}'))
}

impl<'a> Records<'a> {
    pub fn new(text: &'a str, delimiter: u8) -> Self {
        Self { text, delimiter, reader: reader(text, delimiter), cells: StringRecord::new() }
    }

    /// Passes over empty rows and `# comments`.
    pub fn next(&mut self) -> Option<Record<'_>> {
        loop {
            let range = self.read()?;
            let written = self.text[range].trim_matches(['\r', '\n']);
            // A quote opens a cell only as its very first character.
            if self.cells.iter().any(|cell| !cell.starts_with('"') && trim(cell).starts_with('"')) {
                let pieces = written.split('"').enumerate();
                let tight: Vec<_> =
                    pieces.map(|(at, it)| if at % 2 == 0 { it.trim_end_matches(' ') } else { it }).collect();
                reader(&tight.join("\""), self.delimiter).read_record(&mut self.cells).ok()?;
            }
            if !written.starts_with("# ") && self.cells.iter().any(|cell| !trim(cell).is_empty()) {
                return Some(Record { written, cells: &self.cells });
            }
        }
    }

    /// Reading cannot fail: the text is in memory and is UTF-8, and rows may be of any length.
    fn read(&mut self) -> Option<Range<usize>> {
        let start = self.reader.position().byte() as usize;
        self.reader.read_record(&mut self.cells).ok()?.then(|| start..self.reader.position().byte() as usize)
    }
}

impl Record<'_> {
    pub fn cells(&self) -> impl Iterator<Item = &str> {
        self.cells.iter().map(trim)
    }

    pub fn cell(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", trim)
    }

    /// Whether a quote was left open, so that this row has swallowed those after it.
    pub fn runs_on(&self) -> bool {
        self.written.contains('\n') && self.written.matches('"').count() % 2 == 1
    }
}
