//! Chooses which errors and warnings to print.
//!
//! A real tree has thousands of rule files, and one mistake copied into most of them. Printing every finding would
//! bury the one error, or the answer that a command was asked for. So errors come first, each kind is shown a few
//! times, and what is left out is counted along with the way to see it.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::path::Path;

use super::terminal::counted;
use crate::config::Built;
use crate::engine::Source;
use crate::engine::load::{Diagnostic, Report, Severity};

/// The kind of the errors that are about no one feature.
pub const OTHER_ERRORS: &str = "error";
const MOST_OF_A_KIND: usize = 3;
/// These are unlike one another, so more of them are worth reading.
const MOST_OTHER_ERRORS: usize = 10;
/// For the commands whose job is not to report them.
const MOST_ERRORS: usize = 20;
const MOST_WARNINGS: usize = 5;

/// An error or a warning, with the files that it points into.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub report: &'a Report,
    pub diagnostic: &'a Diagnostic,
    /// A request that shows it, as arguments for `rerail explain`.
    pub example: Option<&'a str>,
}

impl<'a> Entry<'a> {
    pub fn is_error(self) -> bool {
        self.diagnostic.severity != Severity::Warning
    }

    /// A warning's name, or the feature that an error is about.
    pub fn kind(self) -> &'a str {
        self.diagnostic.name.or(self.diagnostic.feature.as_deref()).unwrap_or(OTHER_ERRORS)
    }

    pub fn source(self) -> Option<&'a Source> {
        self.diagnostic.span.map(|span| self.report.sources.of(span))
    }

    /// Files below `tree` are named from there.
    pub fn render(self, tree: &Path, colour: bool) -> String {
        let note = self.example.map(|arguments| format!("to see it, give `rerail explain` this: {arguments}"));
        let text = self.diagnostic.render_in(tree, &self.report.sources, note.as_deref(), colour);
        text + if self.diagnostic.span.is_some() { "\n\n" } else { "\n" }
    }
}

/// The entries of one kind, in file order.
pub struct Kind<'a> {
    pub name: &'a str,
    pub is_error: bool,
    pub entries: Vec<Entry<'a>>,
}

impl<'a> Kind<'a> {
    pub fn first_few(&self) -> &[Entry<'a>] {
        let most = if self.name == OTHER_ERRORS { MOST_OTHER_ERRORS } else { MOST_OF_A_KIND };
        &self.entries[..self.entries.len().min(most)]
    }
}

/// Errors before warnings, and the commonest kinds of each first.
pub fn by_kind<'a>(entries: impl IntoIterator<Item = Entry<'a>>) -> Vec<Kind<'a>> {
    let mut groups: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for entry in entries {
        groups.entry((entry.is_error(), entry.kind())).or_default().push(entry);
    }
    let mut kinds: Vec<_> =
        groups.into_iter().map(|((is_error, name), entries)| Kind { name, is_error, entries }).collect();
    kinds.sort_by_key(|kind| Reverse((kind.is_error, kind.entries.len())));
    kinds
}

/// Up to `most` entries, of as many kinds as possible.
fn varied<'a>(entries: impl IntoIterator<Item = Entry<'a>>, most: usize) -> Vec<Entry<'a>> {
    let kinds = by_kind(entries);
    let rounds = (0..MOST_OTHER_ERRORS).flat_map(|round| kinds.iter().filter_map(move |it| it.first_few().get(round)));
    let mut chosen: Vec<Entry> = rounds.take(most).copied().collect();
    chosen.sort_by_key(|entry| entry.diagnostic.span);
    chosen
}

fn entries(built: &Built) -> impl Iterator<Item = Entry<'_>> {
    let each = built.reports.iter();
    each.flat_map(|report| report.diagnostics.iter().map(move |diagnostic| Entry { report, diagnostic, example: None }))
}

/// What every command but `check` says of a load: its first errors, a few of the warnings in the files that matter to
/// the command, and one line for the rest.
pub fn brief(built: &Built, tree: &Path, colour: bool, matters: impl Fn(&Source) -> bool) -> String {
    let (errors, warnings): (Vec<_>, Vec<_>) = entries(built).partition(|entry| entry.is_error());
    let is_relevant = |entry: &Entry| entry.source().is_none_or(&matters);
    // An error that did not stop the load closes only its own folder.
    let relevant_errors = errors.iter().copied().filter(|entry| built.result.is_none() || is_relevant(entry));
    let shown_errors = varied(relevant_errors, MOST_ERRORS);
    let shown_warnings = varied(warnings.iter().copied().filter(is_relevant), MOST_WARNINGS);
    let text: String = shown_errors.iter().chain(&shown_warnings).map(|it| it.render(tree, colour)).collect();
    text + &note_of_hidden(errors.len() - shown_errors.len(), warnings.len() - shown_warnings.len())
}

/// As `brief`, with no word of the warnings.
pub fn first_errors(built: &Built, tree: &Path) -> String {
    let errors: Vec<_> = entries(built).filter(|entry| entry.is_error()).collect();
    let shown = varied(errors.iter().copied(), MOST_ERRORS);
    let text: String = shown.iter().map(|entry| entry.render(tree, false)).collect();
    text + &note_of_hidden(errors.len() - shown.len(), 0)
}

fn note_of_hidden(errors: usize, warnings: usize) -> String {
    let hidden = match (errors, warnings) {
        (0, 0) => return String::new(),
        (_, 0) => counted(errors, "error"),
        (0, _) => counted(warnings, "warning"),
        _ => format!("{} and {}", counted(errors, "error"), counted(warnings, "warning")),
    };
    format!("note: {hidden} not shown here; `rerail check` lists them all\n")
}
