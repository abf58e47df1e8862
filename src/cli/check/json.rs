//! What `check --json` prints. It leaves nothing out.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::workbench::digest::Entry;
use crate::workbench::explain::{Place, working_folder};
use crate::workbench::lint::Linted;

#[derive(Default, Serialize)]
pub struct Summary<'a> {
    rules: usize,
    files: usize,
    errors: usize,
    warnings: usize,
    findings: Vec<PlacedFinding<'a>>,
    fallbacks: Vec<PlacedFallback<'a>>,
    /// How often each directive occurred that rerail accepts and ignores.
    no_effect: BTreeMap<&'a str, usize>,
    notes: Vec<&'a str>,
}

#[derive(Serialize)]
struct PlacedFinding<'a> {
    severity: &'static str,
    name: Option<&'static str>,
    message: &'a str,
    help: Option<&'a str>,
    example: Option<&'a str>,
    #[serde(flatten)]
    place: Option<Place>,
}

#[derive(Serialize)]
struct PlacedFallback<'a> {
    cause: &'a str,
    scope: &'static str,
    message: &'a str,
    #[serde(flatten)]
    place: Place,
}

impl<'a> Summary<'a> {
    pub fn new(linted: &'a [Linted]) -> Self {
        let mut summary = Self::default();
        let base = working_folder();
        for each in linted {
            let report = each.report;
            let place = |span| Place::new(span, &report.sources, &base);
            summary.rules += report.rules.len();
            summary.files += report.sources.iter().len();
            summary.notes.extend(each.notes.iter().map(String::as_str));
            for (name, count) in &report.no_effect {
                *summary.no_effect.entry(name).or_default() += count;
            }
            for entry @ Entry { diagnostic, example, .. } in each.entries() {
                if entry.is_error() {
                    summary.errors += 1;
                } else {
                    summary.warnings += 1;
                }
                summary.findings.push(PlacedFinding {
                    severity: if entry.is_error() { "error" } else { "warning" },
                    name: diagnostic.name,
                    message: &diagnostic.message,
                    help: diagnostic.help.as_deref(),
                    example,
                    place: diagnostic.span.map(place),
                });
            }
            summary.fallbacks.extend(report.fallbacks.iter().map(|fallback| PlacedFallback {
                cause: &fallback.cause,
                scope: fallback.scope,
                message: &fallback.message,
                place: place(fallback.span),
            }));
        }
        summary
    }
}
