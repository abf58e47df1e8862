//! `applicationHost.xdt`, through which a site on Azure changes the server's file.
//!
//! It is a list of edits in XML Document Transform syntax. rerail does not have Azure's file to apply them to, so it
//! applies them to an empty one: what they insert is kept, and what they only pass through on the way is an empty shell.

use std::path::{Path, PathBuf};

use super::{Element, File, Reader, find_ignoring_case};
use crate::dialect::common::xml::Selection;
use crate::engine::Loader;

const FILE_NAME: &str = "applicationHost.xdt";
const NAMESPACE: &str = "http://schemas.microsoft.com/XML-Document-Transform";

/// What `--rules` names, if it is not a single configuration file.
pub struct Layout {
    pub transform: Option<PathBuf>,
    pub site: Option<PathBuf>,
}

impl Layout {
    pub fn of(path: &Path, loader: &mut Loader) -> Self {
        let is_named = |name| path.file_name().is_some_and(|own| own.eq_ignore_ascii_case(name));
        if !path.is_dir() {
            return Self { transform: is_named(FILE_NAME).then(|| path.into()), site: None };
        }
        let transform = find_ignoring_case(path, FILE_NAME);
        let site = find_ignoring_case(path, "wwwroot");
        if transform.is_file() && site.is_dir() {
            return Self { transform: Some(transform), site: Some(site) };
        }
        let beside = find_ignoring_case(&path.join(".."), FILE_NAME);
        if is_named("wwwroot") && beside.is_file() {
            loader
                .warn("transform-not-read", None, format!("the rules and guards of {} are not read", beside.display()))
                .help("give `--rules` the folder that holds both it and wwwroot");
        }
        Self { transform: None, site: Some(path.into()) }
    }
}

/// The prefix that a file gives to the transform namespace, if it declares it.
fn prefix_in(root: &Element) -> Option<String> {
    root.descendants().find_map(|element| {
        let mut declarations = element.raw_attributes().filter(|&(_, value)| value == NAMESPACE);
        declarations.find_map(|(name, _)| Some(format!("{}:", name.strip_prefix("xmlns:")?)))
    })
}

/// Whether a file has transform instructions. A published web.config often keeps the declaration alone.
pub fn has_instructions(root: &Element) -> bool {
    let Some(prefix) = prefix_in(root) else { return false };
    root.descendants().any(|element| element.raw_attributes().any(|(name, _)| name.starts_with(&prefix)))
}

impl Reader<'_, '_> {
    pub(super) fn transform(&mut self, path: &Path) -> Option<File> {
        let written = self.open(path, None)?;
        let prefix = prefix_in(&written).unwrap_or_else(|| "xdt:".into());
        let instruction = format!("{prefix}Transform");
        let mut inserted = Vec::new();
        let root = written.select(|element| {
            // Elements come in document order, so what is left here are this one's ancestors.
            inserted.retain(|outer: &Element| outer.contains(element));
            let transform = element.get(&instruction).unwrap_or_default();
            let (verb, arguments) = transform.trim().split_once('(').unwrap_or((transform.trim(), ""));
            let listed: Vec<_> = arguments.split([',', ')', ' ']).filter(|name| !name.is_empty()).collect();
            let attributes = |keeps: &dyn Fn(&str) -> bool| {
                let names = element.raw_attributes().map(|(name, _)| name);
                names.map(|name| !name.starts_with(&prefix) && keeps(name)).collect()
            };
            let identifies = |name: &str| matches!(name, "name" | "path");
            match verb {
                "" | "RemoveAttributes" if inserted.is_empty() => Selection::IfNotEmpty(attributes(&identifies)),
                "" => Selection::Kept(attributes(&|_| true)),
                "SetAttributes" => {
                    Selection::Kept(attributes(&|name| listed.is_empty() || listed.contains(&name) || identifies(name)))
                }
                _ if verb.starts_with("Insert") || verb == "Replace" => {
                    inserted.push(element.clone());
                    Selection::Kept(attributes(&|_| true))
                }
                _ if verb.starts_with("Remove") => Selection::Dropped,
                _ => {
                    let why = "rerail applies only Insert, Replace, SetAttributes and Remove transforms";
                    self.loader.unsupported(verb, element.span_of(&instruction), why);
                    Selection::Dropped
                }
            }
        });
        Some(File { sections: self.transform_sections(&root), span: Some(root.span()), ..File::default() })
    }
}
