//! Runs the files under `tests/cases`, with the index and with the plain evaluator.

use std::path::Path;

use rerail::internals::{CaseFile, Runner};

/// Every case of one dialect must pass, and there must be at least `expected` of them.
pub fn run_cases(dialect: &str, expected: usize) {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/cases").join(dialect);
    let paths = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let read = |path: &Path| CaseFile::read(path, false).unwrap_or_else(|report| panic!("{}", report.render(false)));
    let files: Vec<_> = paths.map(|path| read(&path)).collect();
    for without_index in [false, true] {
        let results: Vec<_> =
            files.iter().map(|file| Runner { without_index, ..Runner::default() }.run(file)).collect();
        let failures = results.iter().flat_map(|results| &results.failures);
        let failed: Vec<_> = failures.map(|it| format!("{}:{}: {:#?}", it.file, it.line, it.mismatches)).collect();
        assert!(failed.is_empty(), "{}\n{} failed, without_index = {without_index}", failed.join("\n"), failed.len());
        let passed: usize = results.iter().map(|results| results.passed).sum();
        assert!(passed >= expected, "only {passed} cases ran");
    }
}
