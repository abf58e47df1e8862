//! The loaded rule files, a window at a time. Nothing here opens a file: the text is the plan's own, secrets masked.

use std::collections::HashSet;

use serde_json::{Value, json};

use crate::engine::Source;
use crate::proxy::Plan;
use crate::workbench::explain::{file_name, working_folder};

const WINDOW: usize = 300;
/// In characters. A minified file is one line.
const MAX_LINE: usize = 2000;
/// A tree may have an .htaccess in every folder. Those not listed still open from a trace.
const MAX_LISTED: usize = 1000;

fn sources(plan: &Plan) -> impl Iterator<Item = (String, &Source)> {
    let base = working_folder();
    plan.sites.iter().flat_map(|site| site.rules.sources.iter()).map(move |it| (file_name(it, &base), &**it))
}

pub fn files(plan: &Plan) -> Vec<String> {
    let mut seen = HashSet::new();
    sources(plan).map(|(name, _)| name).filter(|name| seen.insert(name.clone())).take(MAX_LISTED).collect()
}

/// The lines of `file` around `line`.
pub fn window(get: impl Fn(&str) -> Option<String>, plan: &Plan) -> Result<Value, String> {
    let file = get("file").unwrap_or_default();
    let (_, source) = sources(plan).find(|(name, _)| *name == file).ok_or("no such file is loaded")?;
    let line: usize = get("line").map_or(Ok(1), |line| line.parse()).map_err(|_| "the line must be a number")?;
    let total = source.line_of(source.text().len().saturating_sub(1));
    let first = line.saturating_sub(WINDOW / 2).min(total.saturating_sub(WINDOW)) + 1;
    let cut = |line: &str| match line.char_indices().nth(MAX_LINE) {
        Some((end, _)) => format!("{}…", &line[..end]),
        None => line.to_owned(),
    };
    let lines: Vec<_> = source.lines_from(first).take(WINDOW).map(cut).collect();
    Ok(json!({ "file": file, "total": total, "first": first, "lines": lines }))
}
