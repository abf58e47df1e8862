//! Reads a TOML test file: `[[case]]` tables, at its top or in `[[suite]]`s, and the rules that they are for.

use std::collections::BTreeMap;
use std::path::{Component, Path, PathBuf};

use clap::Parser;
use tempfile::TempDir;

use super::table::Table;
use super::{Case, Expected, Given, Suite, UPSTREAM};
use crate::config::SiteSource;
use crate::engine::{Loader, Source};

/// The only version of the format so far. A file that names none is of this one.
const VERSION: u32 = 1;

#[derive(Parser)]
#[command(no_binary_name = true, disable_help_flag = true)]
struct SuiteArguments {
    #[command(flatten)]
    source: SiteSource,
    /// As for `check`.
    #[arg(long)]
    strict: bool,
}

pub fn read(source: &Source, loader: &mut Loader) -> Option<Vec<Suite>> {
    let mut root = Table::root(source, loader)?;
    for line in source.text().lines().filter(|line| !line.is_ascii() && !line.trim_start().starts_with('#')) {
        loader.require_known_encoding(source, line);
    }
    let span = root.span_of("version");
    if root.take::<u32>("version", loader).is_some_and(|version| version != VERSION) {
        loader.error(span, format!("this rerail reads version {VERSION} of the test format")).help("upgrade rerail");
        return None;
    }
    let tables = root.take_tables("suite", loader);
    let folder = source.path().parent().unwrap_or(Path::new(""));
    let top = suite(root, folder, loader);
    let mut suites = Vec::new();
    for table in tables {
        let errors = loader.report.diagnostics.len();
        let own = suite(table, folder, loader);
        if own.is_empty() && errors == loader.report.diagnostics.len() {
            loader.error(own.span, "this suite has no cases").help("add a [[suite.case]], or `rejects`");
        }
        suites.push(match own.source {
            Some(_) => own,
            None => Suite { source: top.source.clone(), folder: top.folder.clone(), ..own },
        });
    }
    if !top.is_empty() {
        suites.insert(0, top);
    }
    Some(suites)
}

fn suite(mut table: Table, beside: &Path, loader: &mut Loader) -> Suite {
    let span = table.span;
    let rejects_span = table.span_of("rejects");
    let folder = table.has("files").then(temporary_folder).transpose();
    let folder = folder.map_err(|error| loader.error(span, format!("cannot make a folder: {error}"))).ok().flatten();
    let base = folder.as_ref().map_or(beside, TempDir::path).to_owned();
    table.fill(&std::path::absolute(base.join(".")).unwrap_or_default().components().collect::<PathBuf>());

    let files_span = table.span_of("files");
    if let Some(files) = table.take("files", loader)
        && folder.is_some()
        && let Err(error) = lay_out(&files, &base)
    {
        loader.error(files_span, error.to_string());
    }
    let arguments = suite_arguments(&mut table, &base, folder.is_some(), loader);
    let is_strict = arguments.as_ref().is_some_and(|arguments| arguments.strict);
    let source = arguments.map(|arguments| arguments.source);
    let [name, rejects, ..] = ["name", "rejects", "origin", "note"].map(|key| table.take::<String>(key, loader));
    let tables = table.take_tables("case", loader);
    if rejects.as_ref().is_some_and(|text| text.is_empty() || !tables.is_empty()) {
        loader.error(rejects_span, "`rejects` is the text of an error in the rules, and cannot stand beside cases");
    }
    let cases = tables.into_iter().map(|table| case(table, loader)).collect();
    table.finish(loader);
    Suite { name, span, source, folder: folder.map(Into::into), rejects, is_strict, cases }
}

/// Under its real name, which is the one that rules see.
fn temporary_folder() -> std::io::Result<TempDir> {
    tempfile::tempdir_in(std::env::temp_dir().canonicalize()?)
}

/// A name that ends in `/` is a folder.
fn lay_out(files: &BTreeMap<String, String>, folder: &Path) -> std::io::Result<()> {
    for (name, text) in files {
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

fn suite_arguments(table: &mut Table, base: &Path, is_inline: bool, loader: &mut Loader) -> Option<SuiteArguments> {
    let span = table.span_of(["args", "dialect", "rules"].into_iter().find(|key| table.has(key)).unwrap_or("config"));
    let named =
        ["rules", "dialect", "config"].map(|key| Some(format!("--{key}={}", table.take::<String>(key, loader)?)));
    let mut arguments: Vec<_> = named.into_iter().flatten().collect();
    arguments.extend(table.take::<Vec<String>>("args", loader).into_iter().flatten());
    if arguments.is_empty() && !is_inline {
        return None;
    }
    let SuiteArguments { mut source, strict } = SuiteArguments::try_parse_from(arguments)
        .map_err(|error| {
            let message = error.to_string();
            let words = message.split("\n\n").next().unwrap_or_default().split_whitespace().skip(1);
            loader.error(span, words.collect::<Vec<_>>().join(" "));
        })
        .ok()?;
    if !source.names_rules() {
        loader.error(span, "there are no rules to go with this").help("add `rules` or `config`");
    }
    source.config = source.config.map(|config| base.join(config));
    source.rules.base = base.into();
    // Inline suites are also run against a live proxy, where every host leads to one recording upstream.
    if is_inline {
        source.rules.connect_to.splice(..0, format!("::{UPSTREAM}").parse());
    }
    Some(SuiteArguments { source, strict })
}

fn case(mut table: Table, loader: &mut Loader) -> Case {
    let span = table.span_of("request");
    let errors = loader.report.diagnostics.len();
    let given = Given::read(&mut table, loader);
    let expected = Expected::read(&mut table, loader);
    let note = table.take("note", loader);
    // A mistyped key is the likelier cause of whatever else is amiss.
    if table.finish(loader) && errors == loader.report.diagnostics.len() {
        if !given.request.split_once(' ').is_some_and(|(method, target)| !method.is_empty() && !target.is_empty()) {
            loader.error(span, "a case needs a method and a target").help("write request = \"GET /old/page\"");
        } else if let Some(cause) = expected.flaw() {
            loader
                .error(span, cause)
                .help("give it `forward`, `status`, `location` or another expectation, or `abort = true` alone");
        }
    }
    Case { span, given, expected, note }
}
