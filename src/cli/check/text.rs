//! What `check` prints for a person: a few findings of each kind, what falls back, what is ignored, and the totals.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use crate::engine::load::{Fallback, Report, abridged};
use crate::engine::{DefaultUpstream, Deployment, Source};
use crate::workbench::digest::{Entry, Kind, OTHER_ERRORS, by_kind};
use crate::workbench::lint::Linted;
use crate::workbench::terminal::{Ink, Screen, counted};

const MOST_OF_A_CAUSE: usize = 3;
/// The most kinds of error, and the most causes of a fallback, that get examples. Each misspelt word is one.
const MOST_FEATURES: usize = 10;

/// Which findings were asked for. The totals and the exit status are of all.
pub struct Selection<'a> {
    pub all: bool,
    /// Empty for every kind.
    pub kinds: &'a [String],
    /// By its real path.
    pub folder: Option<PathBuf>,
}

impl Selection<'_> {
    fn is_abridged(&self) -> bool {
        !self.all && self.kinds.is_empty() && self.folder.is_none()
    }

    fn has_kind(&self, kind: &str) -> bool {
        self.kinds.is_empty() || self.kinds.iter().any(|wanted| wanted == kind)
    }

    fn has_file(&self, source: Option<&Source>) -> bool {
        let Some(folder) = &self.folder else { return true };
        // The file itself may be a link to one that many folders share.
        let real_path = |path: &Path| {
            let parent = std::path::absolute(path).ok()?.parent()?.canonicalize().ok()?;
            Some(parent.join(path.file_name()?))
        };
        source.and_then(|source| real_path(source.path())).is_some_and(|path| path.starts_with(folder))
    }

    fn has(&self, entry: Entry) -> bool {
        let has_kind = self.has_kind(entry.kind()) || (entry.is_error() && self.has_kind(OTHER_ERRORS));
        has_kind && self.has_file(entry.source())
    }
}

pub fn render(linted: &[Linted], selection: &Selection, tree: &Path, colour: bool) -> String {
    let kinds = by_kind(linted.iter().flat_map(Linted::entries).filter(|&entry| selection.has(entry)));
    let shown_of = |(place, kind): (usize, &Kind)| match selection.is_abridged() {
        false => kind.entries.len(),
        true if kind.is_error && kind.name != OTHER_ERRORS && place >= MOST_FEATURES => 0,
        true => kind.first_few().len(),
    };
    let shown: Vec<usize> = kinds.iter().enumerate().map(shown_of).collect();
    let entries = kinds.iter().zip(&shown).flat_map(|(kind, &shown)| &kind.entries[..shown]);
    let findings: String = entries.map(|entry| entry.render(tree, colour)).collect();

    let mut screen = Screen::new(colour);
    write_fallbacks(linted, selection, tree, &mut screen);
    write_ignored(linted, &mut screen);
    for note in linted.iter().flat_map(|each| &each.notes) {
        screen.line(0).put(Ink::Plain, note);
    }
    write_totals(linted, &mut screen);
    write_table(&kinds, &shown, &mut screen);
    findings + &screen.finish()
}

fn write_fallbacks(linted: &[Linted], selection: &Selection, tree: &Path, screen: &mut Screen) {
    let mut by_cause: BTreeMap<&str, Vec<(&Report, &Fallback)>> = BTreeMap::new();
    for report in linted.iter().map(|each| each.report) {
        for fallback in &report.fallbacks {
            if selection.has_kind(&fallback.cause) && selection.has_file(Some(report.sources.of(fallback.span))) {
                by_cause.entry(&fallback.cause).or_default().push((report, fallback));
            }
        }
    }
    if by_cause.is_empty() {
        return;
    }
    let mut causes = Vec::from_iter(by_cause);
    causes.sort_by_key(|(_, places)| Reverse(places.len()));
    screen.line(0).put(Ink::Bold, "These fall back to the old server:");
    let mut is_cut = false;
    for (number, (cause, places)) in causes.iter().enumerate() {
        let most = match selection.is_abridged() {
            false => usize::MAX,
            true if number < MOST_FEATURES => MOST_OF_A_CAUSE,
            true => 0,
        };
        is_cut |= places.len() > most;
        screen.line(1).put(Ink::Yellow, cause).put(Ink::Plain, format_args!(" ({})", counted(places.len(), "place")));
        for (report, Fallback { span, scope, message, .. }) in places.iter().take(most) {
            screen.line(2).put(Ink::Cyan, report.sources.describe(*span, tree));
            screen.put(Ink::Plain, format_args!("  its {scope}: {}", abridged(message)));
        }
    }
    if is_cut {
        screen.line(1).put(Ink::Faint, "To see the other places, add --all, --only CAUSE or --in FOLDER.");
    }
    screen.gap();
}

/// Who, if anybody, does what an ignored directive says.
fn fate_of_ignored(deployment: Deployment) -> &'static str {
    match deployment.upstream {
        DefaultUpstream::Files => "accepted and ignored, also for the files and scripts that rerail serves",
        _ if deployment.is_in_front() => "left to the old server, with no effect here",
        _ => "left to the upstream, with no effect here",
    }
}

fn write_ignored(linted: &[Linted], screen: &mut Screen) {
    let mut by_fate: BTreeMap<&str, BTreeMap<&str, usize>> = BTreeMap::new();
    for report in linted.iter().map(|each| each.report) {
        for (name, count) in &report.no_effect {
            *by_fate.entry(fate_of_ignored(report.deployment)).or_default().entry(name).or_default() += count;
        }
    }
    for (fate, counts) in by_fate {
        let each: Vec<_> = counts.iter().map(|(name, count)| format!("{name} ({count})")).collect();
        screen.line(0).put(Ink::Plain, format_args!("{fate}: {}", each.join(", ")));
    }
    if linted.iter().any(|each| each.report.deployment.is_in_front()) {
        screen.line(0).put(Ink::Plain, "with no --upstream, every request that no rule answers falls back");
    }
}

fn write_totals(linted: &[Linted], screen: &mut Screen) {
    let entries = linted.iter().flat_map(Linted::entries);
    let rules = counted(linted.iter().map(|each| each.report.rules.len()).sum(), "rule");
    let files = counted(linted.iter().map(|each| each.report.sources.iter().len()).sum(), "file");
    let errors = counted(entries.clone().filter(|entry| entry.is_error()).count(), "error");
    let warnings = counted(entries.filter(|entry| !entry.is_error()).count(), "warning");
    screen.line(0).put(Ink::Bold, format_args!("{rules} in {files}: {errors}, {warnings}"));
}

fn write_table(kinds: &[Kind], shown: &[usize], screen: &mut Screen) {
    if kinds.is_empty() {
        return;
    }
    screen.gap().line(1).put(Ink::Faint, format_args!("{:>6} {:>6}  {:<8} kind", "found", "shown", "level"));
    for (kind, shown) in kinds.iter().zip(shown) {
        let (ink, level) = if kind.is_error { (Ink::Red, "error") } else { (Ink::Yellow, "warning") };
        screen.line(1).put(Ink::Plain, format_args!("{:>6} {shown:>6}  ", kind.entries.len()));
        screen.put(ink, format_args!("{level:<8} ")).put(Ink::Plain, kind.name);
    }
    if kinds.iter().zip(shown).any(|(kind, &shown)| shown < kind.entries.len()) {
        screen.gap().line(0).put(Ink::Plain, "To see the rest, add --all, --only KIND or --in FOLDER.");
    }
}
