//! Explains a request under edited rule files, which exist only in the browser and in this answer.
//!
//! The sites that have the edited files are loaded again under a sealed `Overlay`, and the result is used for nothing
//! but explanations. A rule can copy whatever its site knows into a redirect, so a site with secrets is not editable.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::PoisonError;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::files::File;
use super::{Load, explain};
use crate::config::Loaded;
use crate::dialect::names_a_credential;
use crate::engine::load::{Overlay, Report, Severity, abridged};
use crate::engine::{Rules, Span};
use crate::workbench::explain::{Place, working_folder};

const MAX_FILE: usize = 256 * 1024;
const MAX_PROBLEMS: usize = 50;

#[derive(Deserialize)]
struct Attempt {
    /// The fields of the page's form.
    question: BTreeMap<String, String>,
    /// The whole text of each edited file, by its name.
    edits: BTreeMap<String, String>,
}

#[derive(Serialize)]
struct Problem {
    level: &'static str,
    message: String,
    help: Option<String>,
    #[serde(flatten)]
    place: Option<Place>,
}

/// Edits, and what came of loading them. It is kept so that trying another URL needs no load.
#[derive(Default)]
pub struct Scratch {
    edits: BTreeMap<String, String>,
    /// By the numbers of their sites.
    rules: Vec<(usize, Rules)>,
    has_failed: bool,
    problems: Vec<Problem>,
}

/// The error says why not.
pub fn check_editable(file: &File, load: &Load) -> Result<(), String> {
    let has_secrets = |&site: &usize| {
        let inputs = &load.recipes[site].inputs;
        load.plan.sites[site].rules.sources.iter().any(|source| source.has_secrets())
            || inputs.has_whole_environment
            || inputs.variables.keys().any(|name| names_a_credential(&name.to_string_lossy()))
    };
    if file.sites.iter().any(has_secrets) {
        return Err("this site's rules hold secrets, which an edit could reveal".into());
    }
    check_size(file.source.text())
}

fn check_size(text: &str) -> Result<(), String> {
    if text.len() > MAX_FILE { Err("a file of over 256 KiB cannot be edited here".into()) } else { Ok(()) }
}

pub fn editable_text(name: &str, load: &Load) -> Result<String, String> {
    let file = load.catalogue().get(name)?;
    check_editable(file, load)?;
    Ok(file.source.text().into())
}

pub fn answer(body: &[u8], load: &Load) -> Result<Value, String> {
    let Attempt { question, edits } = serde_json::from_slice(body).map_err(|error| format!("bad JSON: {error}"))?;
    let mut scratch = load.scratch.lock().unwrap_or_else(PoisonError::into_inner);
    if scratch.edits != edits {
        // The old one is freed first.
        *scratch = Scratch::default();
        *scratch = Scratch::load(edits, load)?;
    }
    let get = |name: &str| question.get(name).filter(|value| !value.is_empty()).cloned();
    if scratch.has_failed || get("url").is_none() {
        return Ok(json!({ "loads": !scratch.has_failed, "problems": scratch.problems }));
    }
    let edited = explain::answer(get, &load.plan, &scratch.rules)?;
    let unedited = explain::answer(get, &load.plan, &[])?;
    Ok(json!({ "loads": true, "problems": scratch.problems, "edited": edited, "unedited": unedited }))
}

impl Scratch {
    fn load(edits: BTreeMap<String, String>, load: &Load) -> Result<Self, String> {
        let mut sites = BTreeSet::new();
        let mut texts: HashMap<PathBuf, String> = HashMap::default();
        for (name, text) in &edits {
            let file = load.catalogue().get(name)?;
            check_editable(file, load).and_then(|()| check_size(text))?;
            sites.extend(file.sites.iter().copied());
            texts.insert(file.source.path().into(), text.clone());
        }
        let mut scratch = Self { edits, ..Self::default() };
        for site in sites {
            let recipe = &load.recipes[site];
            let overlay = Overlay::sealed(&load.plan.sites[site].rules.sources, &recipe.inputs, texts.clone());
            let Loaded { rules, report } = recipe.load_with(overlay);
            scratch.problems.extend(problems(&report, |path| texts.contains_key(path)));
            match rules {
                Some(rules) => scratch.rules.push((site, rules)),
                None => scratch.has_failed = true,
            }
        }
        Ok(scratch)
    }
}

/// All that stops the load, and then the rest of what is said of the edited files.
fn problems(report: &Report, is_edited: impl Fn(&Path) -> bool) -> Vec<Problem> {
    let base = working_folder();
    let is_in_edit = |span: Span| is_edited(report.sources.of(span).path());
    let problem = |level, message: &str, help: Option<&str>, span: Option<Span>| Problem {
        level,
        message: abridged(message).into(),
        help: help.map(|help| abridged(help).into()),
        place: span.map(|span| Place::new(span, &report.sources, &base)),
    };
    let mut diagnostics = Vec::from_iter(&report.diagnostics);
    diagnostics.retain(|it| it.severity == Severity::Error || it.span.is_some_and(is_in_edit));
    diagnostics.sort_by_key(|it| std::cmp::Reverse(it.severity));
    let diagnostics = diagnostics.into_iter().map(|it| {
        let level = if it.severity == Severity::Warning { "warning" } else { "error" };
        problem(level, &it.message, it.help.as_deref(), it.span)
    });
    let fallbacks = report.fallbacks.iter().filter(|it| is_in_edit(it.span));
    let fallbacks = fallbacks.map(|it| problem("falls back", &it.message, None, Some(it.span)));
    diagnostics.chain(fallbacks).take(MAX_PROBLEMS).collect()
}
