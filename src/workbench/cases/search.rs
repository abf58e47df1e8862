//! Finds the test files in a folder, where they may lie among rules and settings.

use std::io;
use std::path::{Path, PathBuf};

use crate::engine::load::{decode, read_file};

#[derive(Default)]
pub struct Found {
    pub tests: Vec<PathBuf>,
    /// TOML and CSV files that are taken for something else.
    pub others: Vec<PathBuf>,
}

pub fn is_sheet(path: &Path) -> bool {
    path.extension().is_some_and(|it| it.eq_ignore_ascii_case("csv") || it.eq_ignore_ascii_case("tsv"))
}

/// One that cannot be read counts, so that it is reported.
fn has_cases(path: &Path) -> bool {
    let is_telling = |line: &str| {
        let line = line.trim_start_matches(['[', ' ', '\t']);
        ["case", "suite", "request"].iter().any(|word| line.starts_with(word))
    };
    read_file(path).and_then(decode).map_or(true, |decoded| decoded.text.lines().any(is_telling))
}

impl Found {
    /// A redirect list looks just like a sheet of tests, so the caller says which sheets are tests.
    /// Hidden entries and links to folders are passed over.
    pub fn search(&mut self, folder: &Path, is_test_sheet: &impl Fn(&Path) -> bool) -> io::Result<()> {
        let mut entries = folder.read_dir()?.collect::<io::Result<Vec<_>>>()?;
        entries.sort_by_key(|entry| entry.file_name());
        for entry in entries.iter().filter(|entry| !entry.file_name().as_encoded_bytes().starts_with(b".")) {
            let path = entry.path();
            if entry.file_type()?.is_dir() {
                self.search(&path, is_test_sheet)?;
            } else if is_sheet(&path) || path.extension().is_some_and(|it| it.eq_ignore_ascii_case("toml")) {
                let is_test = if is_sheet(&path) { is_test_sheet(&path) } else { has_cases(&path) };
                if is_test { &mut self.tests } else { &mut self.others }.push(path);
            }
        }
        Ok(())
    }
}
