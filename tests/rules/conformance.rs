//! Runs the files under `tests/cases`, with the index and with the plain evaluator.

use std::path::Path;

use rerail::internals::CaseFile;

/// Every case of one dialect must pass, and there must be at least `expected` of them.
pub fn run_cases(dialect: &str, expected: usize) {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/cases").join(dialect);
    let files: Vec<_> = folder.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    for without_index in [false, true] {
        let run = |path| CaseFile::read(path)?.run(without_index);
        let verdicts: Vec<_> =
            files.iter().flat_map(|path| run(path).unwrap_or_else(|error| panic!("{path:?}: {error}"))).collect();
        let failed = verdicts.iter().filter(|verdict| !verdict.faults.is_empty());
        let failed: Vec<_> =
            failed.map(|it| format!("{}: {}\n    {}", it.suite, it.label, it.faults.join("\n    "))).collect();
        assert!(failed.is_empty(), "{}\n{} failed, without_index = {without_index}", failed.join("\n"), failed.len());
        assert!(verdicts.len() >= expected, "only {} cases ran", verdicts.len());
    }
}
