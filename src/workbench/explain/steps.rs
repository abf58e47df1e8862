//! A trace's steps with their files and lines, cut down to those that a reader wants.

use std::fmt;
use std::path::{Path, PathBuf};

use serde::Serialize;

use crate::engine::load::Sources;
use crate::engine::{Rules, Source, Span, Step};

/// The longest excerpt of a rule, in characters.
const MAX_EXCERPT: usize = 160;
/// How much of its end a shortened trace keeps.
const KEPT_AT_END: usize = 20;

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Place {
    pub file: String,
    pub line: usize,
    pub last_line: usize,
    /// What is written there, on one line.
    pub source: String,
    /// It stands for the file as a whole, and not for its first line.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_whole_file: bool,
}

/// Where file names start unless a test has a folder of its own. Some dialects make all their paths absolute.
pub fn working_folder() -> PathBuf {
    std::env::current_dir().unwrap_or_default()
}

/// A file's name from `base`, if it is below that.
pub fn file_name(source: &Source, base: &Path) -> String {
    source.name().strip_prefix(base).unwrap_or(source.name()).to_string_lossy().into()
}

impl Place {
    pub fn new(span: Span, sources: &Sources, base: &Path) -> Self {
        let source = sources.of(span);
        let range = span.range();
        if range == (0..0) {
            return Self {
                file: file_name(source, base),
                line: 1,
                last_line: 1,
                source: String::new(),
                is_whole_file: true,
            };
        }
        // Whole lines give the context, unless the file has been minified.
        let lines = source.lines_around(range.clone());
        let written = &source.text()[if lines.len() <= range.len() + MAX_EXCERPT { lines } else { range.clone() }];
        let mut letters = written.split_whitespace().flat_map(|word| " ".chars().chain(word.chars())).skip(1);
        let mut excerpt: String = letters.by_ref().take(MAX_EXCERPT).collect();
        if letters.next().is_some() {
            excerpt.push('…');
        }
        Self {
            file: file_name(source, base),
            line: source.line_of(range.start),
            last_line: source.line_of(range.end.saturating_sub(1).max(range.start)),
            source: excerpt,
            is_whole_file: false,
        }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        if self.is_whole_file { out.write_str(&self.file) } else { write!(out, "{}:{}", self.file, self.line) }
    }
}

#[derive(Debug, Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Event {
    Pattern { subject: String, matched: bool, captures: Vec<String> },
    Condition { value: String, held: bool, captures: Vec<String> },
    Applied,
    Url { url: String },
    Note { text: String },
}

#[derive(Debug, Serialize)]
pub struct PlacedStep {
    #[serde(flatten)]
    pub event: Event,
    #[serde(flatten)]
    pub place: Option<Place>,
}

/// Which rules the index fails to rule out is an accident, so their misses are shown with all the others or not at all.
pub fn is_miss(step: &Step, rules: &Rules) -> bool {
    matches!(step, Step::Pattern { span, matched: false, .. } if rules.spans.binary_search(span).is_ok())
}

/// Leaves out the middle of a trace that has over `most` steps.
pub fn shorten(steps: &mut Vec<Step>, most: usize) {
    if steps.len() > most {
        let middle = most.saturating_sub(KEPT_AT_END)..steps.len().saturating_sub(KEPT_AT_END);
        let note = Step::note(None, format!("{} steps are left out here", middle.len()));
        steps.splice(middle, [note]);
    }
}

pub fn span_of(step: &Step) -> Option<Span> {
    match *step {
        Step::Pattern { span, .. } | Step::Condition { span, .. } | Step::Applied { span } => Some(span),
        Step::Note { span, .. } => span,
        Step::Url { .. } => None,
    }
}

pub fn place(step: Step, sources: &Sources, base: &Path) -> PlacedStep {
    let place = span_of(&step).map(|span| Place::new(span, sources, base));
    let event = match step {
        Step::Pattern { subject, matched, groups, .. } => Event::Pattern { subject, matched, captures: groups },
        Step::Condition { input, held, groups, .. } => Event::Condition { value: input, held, captures: groups },
        Step::Applied { .. } => Event::Applied,
        Step::Url { url } => Event::Url { url },
        Step::Note { text, .. } => Event::Note { text },
    };
    PlacedStep { event, place }
}
