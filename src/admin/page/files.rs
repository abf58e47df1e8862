//! The loaded rule files, found by name and shown a window at a time.
//! Nothing here opens a file: the text is the plan's own, secrets masked.

use std::path::Path;
use std::sync::Arc;

use foldhash::HashMap;
use serde_json::{Value, json};

use super::{Load, scratch};
use crate::engine::Source;
use crate::proxy::Plan;
use crate::workbench::explain::{file_name, working_folder};

const WINDOW: usize = 300;
/// In characters. A minified file is one line.
const MAX_LINE: usize = 2000;
const MAX_MATCHES: usize = 50;

pub struct File {
    /// As traces have it.
    pub name: String,
    pub source: Arc<Source>,
    /// The numbers of those that load it.
    pub sites: Vec<usize>,
}

pub struct Catalogue {
    /// In the order in which they were loaded.
    files: Vec<File>,
    places: HashMap<String, usize>,
    /// The folder that all names start with, and which the page leaves off. It is empty or ends in `/`.
    pub tree: String,
}

impl Catalogue {
    pub fn new(plan: &Plan) -> Self {
        let base = working_folder();
        let mut files: Vec<File> = Vec::new();
        let mut places = HashMap::default();
        for (number, site) in plan.sites.iter().enumerate() {
            for source in site.rules.sources.iter() {
                let name = file_name(source, &base);
                let place = *places.entry(name.clone()).or_insert(files.len());
                if place == files.len() {
                    files.push(File { name, source: Arc::clone(source), sites: Vec::new() });
                }
                if files[place].sites.last() != Some(&number) {
                    files[place].sites.push(number);
                }
            }
        }
        Self { tree: common_folder(&files), files, places }
    }

    pub fn get(&self, name: &str) -> Result<&File, String> {
        self.places.get(name).map(|&place| &self.files[place]).ok_or_else(|| format!("{name} is not a loaded file"))
    }

    /// The files whose names hold every word of `wanted`, in any letter case. The shortest names come first.
    pub fn search(&self, wanted: &str) -> Value {
        let wanted = wanted.to_lowercase();
        let has_words = |name: &&str| {
            let name = name.strip_prefix(&self.tree).unwrap_or(name).to_lowercase();
            wanted.split_whitespace().all(|word| name.contains(word))
        };
        let mut names: Vec<&str> = self.files.iter().map(|file| file.name.as_str()).filter(has_words).collect();
        if !wanted.trim().is_empty() {
            names.sort_by_key(|name| name.len());
        }
        json!({ "total": names.len(), "names": names[..names.len().min(MAX_MATCHES)] })
    }
}

/// That above the tree's top folder, so that the top files still show a folder.
fn common_folder(files: &[File]) -> String {
    let Some(first) = files.first() else { return String::new() };
    let holds_all = |folder: &&Path| files.iter().all(|file| Path::new(&file.name).starts_with(folder));
    let top = Path::new(&first.name).ancestors().skip(1).find(holds_all);
    match top.and_then(Path::parent).and_then(Path::to_str) {
        None | Some("" | "/") => String::new(),
        Some(folder) if files.iter().all(|file| file.name.starts_with(folder)) => format!("{folder}/"),
        Some(_) => String::new(),
    }
}

/// The lines of `file` around `line`.
pub fn window(get: impl Fn(&str) -> Option<String>, load: &Load) -> Result<Value, String> {
    let file = load.catalogue().get(&get("file").unwrap_or_default())?;
    let source = &file.source;
    let line: usize = get("line").map_or(Ok(1), |line| line.parse()).map_err(|_| "the line must be a number")?;
    let total = source.line_of(source.text().len().saturating_sub(1));
    let first = line.saturating_sub(WINDOW / 2).min(total.saturating_sub(WINDOW)) + 1;
    let cut = |line: &str| match line.char_indices().nth(MAX_LINE) {
        Some((end, _)) => format!("{}…", &line[..end]),
        None => line.to_owned(),
    };
    let lines: Vec<_> = source.lines_from(first).take(WINDOW).map(cut).collect();
    let locked = scratch::check_editable(file, load).err();
    Ok(json!({ "file": file.name, "total": total, "first": first, "lines": lines, "locked": locked }))
}
