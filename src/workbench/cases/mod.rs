//! Test files: requests, and what must come of them.

mod expected;
mod given;

use std::collections::BTreeMap;
use std::path::{Component, Path};

use clap::Parser;
use serde::Deserialize;

use self::expected::Expected;
pub use self::given::Given;
use super::simulation::Simulator;
use crate::config::RuleOptions;
use crate::engine::load::{decode, read_file};

/// What `{UPSTREAM}` stands for. Nothing connects to it.
const UPSTREAM: &str = "127.0.0.1:9";

pub struct CaseFile {
    suites: Vec<toml::Value>,
}

#[derive(Deserialize)]
struct Suite {
    name: String,
    dialect: Option<String>,
    rules: String,
    #[serde(default)]
    args: Vec<String>,
    /// Laid out in a temporary folder. A name that ends in `/` is a folder.
    #[serde(default)]
    files: BTreeMap<String, String>,
    /// Loading must fail with this text in a message.
    rejects: Option<String>,
    #[serde(default, rename = "case")]
    cases: Vec<Case>,
}

#[derive(Deserialize)]
struct Case {
    #[serde(flatten)]
    given: Given,
    #[serde(flatten)]
    expected: Expected,
}

/// One case's result. It passed if there are no faults.
#[derive(Debug)]
pub struct Verdict {
    pub suite: String,
    pub label: String,
    pub faults: Vec<String>,
}

#[derive(Parser)]
#[command(no_binary_name = true)]
struct SuiteArguments {
    #[command(flatten)]
    rules: RuleOptions,
}

impl CaseFile {
    pub fn read(path: &Path) -> Result<Self, String> {
        #[derive(Deserialize)]
        struct Document {
            suite: Vec<toml::Value>,
        }
        let text = read_file(path).and_then(decode)?.text;
        Ok(Self { suites: toml::from_str::<Document>(&text).map_err(|error| error.to_string())?.suite })
    }

    pub fn run(&self, without_index: bool) -> Result<Vec<Verdict>, String> {
        let mut verdicts = Vec::new();
        for suite in &self.suites {
            let temporary = tempfile::tempdir().map_err(|error| error.to_string())?;
            let folder = temporary.path().canonicalize().map_err(|error| error.to_string())?;
            let suite: Suite = filled(suite, &folder).try_into().map_err(|error| error.to_string())?;
            // A simulator that had listed the temporary folder's parent would not see this one for a second.
            verdicts.extend(suite.run(&folder, without_index, &mut Simulator::default())?);
        }
        Ok(verdicts)
    }
}

fn filled(value: &toml::Value, folder: &Path) -> toml::Value {
    match value {
        toml::Value::String(text) => {
            text.replace("{UPSTREAM}", UPSTREAM).replace("{DIR}", &folder.to_string_lossy()).into()
        }
        toml::Value::Array(items) => toml::Value::Array(items.iter().map(|item| filled(item, folder)).collect()),
        toml::Value::Table(table) => {
            toml::Value::Table(table.iter().map(|(key, item)| (key.clone(), filled(item, folder))).collect())
        }
        other => other.clone(),
    }
}

impl Suite {
    fn run(&self, folder: &Path, without_index: bool, simulator: &mut Simulator) -> Result<Vec<Verdict>, String> {
        self.lay_out(folder).map_err(|error| format!("suite `{}`: {error}", self.name))?;
        let diverted = format!("::{UPSTREAM}");
        let arguments = ["--rules", &self.rules, "--connect-to", &diverted].into_iter();
        let arguments = arguments
            .chain(self.dialect.iter().flat_map(|name| ["--dialect", name]))
            .chain(self.args.iter().map(String::as_str));
        let options = SuiteArguments::try_parse_from(arguments).map_err(|error| error.to_string())?.rules;
        let loaded = RuleOptions { base: folder.into(), without_index, ..options }.load();
        let verdict = |label: &str, faults| Verdict { suite: self.name.clone(), label: label.to_owned(), faults };
        let said = loaded.diagnostics(false);
        Ok(match (&self.rejects, &loaded.rules) {
            (Some(text), None) if said.to_lowercase().contains(&text.to_lowercase()) => {
                vec![verdict("check", Vec::new())]
            }
            (Some(text), _) => vec![verdict("check", vec![format!("expected an error naming {text:?}, got:\n{said}")])],
            (None, None) => vec![verdict("check", vec![format!("the rules do not load:\n{said}")])],
            (None, Some(rules)) => {
                let judge = |case: &Case| {
                    let exchange = case.given.run(rules, simulator, None);
                    verdict(&case.given.request, case.expected.faults(&case.given, &exchange))
                };
                self.cases.iter().map(judge).collect()
            }
        })
    }

    fn lay_out(&self, folder: &Path) -> std::io::Result<()> {
        for (name, text) in &self.files {
            if !Path::new(name).components().all(|part| matches!(part, Component::Normal(_) | Component::CurDir)) {
                return Err(std::io::Error::other(format!("the file name `{name}` leaves the suite's folder")));
            }
            let path = folder.join(name);
            if name.ends_with('/') {
                std::fs::create_dir_all(path)?;
            } else {
                std::fs::create_dir_all(path.parent().unwrap_or(folder))?;
                std::fs::write(path, text)?;
            }
        }
        Ok(())
    }
}
