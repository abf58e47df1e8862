//! Collecting findings: each once, and with no secret in its example.

use std::path::{Path, PathBuf};

use foldhash::HashSet;

use super::Linted;
use crate::engine::Span;
use crate::engine::load::{Diagnostic, Report, Severity};
use crate::workbench::explain::Question;
use crate::workbench::terminal::shell_word;

pub struct Finding {
    pub diagnostic: Diagnostic,
    /// A request that shows it, as arguments for `rerail explain`.
    pub example: Option<String>,
}

pub struct Findings<'a> {
    report: &'a Report,
    tree: PathBuf,
    list: Vec<Finding>,
    notes: Vec<String>,
    made: HashSet<(&'static str, Span)>,
    /// Where the dialect has warned.
    warned: HashSet<Span>,
}

fn arguments(question: &Question) -> String {
    let method = (question.method != "GET").then(|| format!("-X {} ", shell_word(&question.method)));
    let headers =
        question.headers.iter().map(|it| format!("-H {} ", shell_word(&format!("{}: {}", it.name, it.value))));
    method.into_iter().chain(headers).chain([shell_word(&question.address.to_string())]).collect()
}

impl<'a> Findings<'a> {
    pub fn new(report: &'a Report, tree: &Path) -> Self {
        let list = report.diagnostics.iter().map(|it| Finding { diagnostic: it.clone(), example: None }).collect();
        let warned = report.diagnostics.iter().filter_map(|diagnostic| diagnostic.span).collect();
        Self { report, list, notes: report.notes.clone(), tree: tree.into(), made: HashSet::default(), warned }
    }

    pub fn has(&self, name: &'static str, span: Span) -> bool {
        self.made.contains(&(name, span))
    }

    pub fn dialect_warned_at(&self, span: Span) -> bool {
        self.warned.contains(&span)
    }

    pub fn dialect_gave(&self, name: &str) -> bool {
        self.report.diagnostics.iter().any(|diagnostic| diagnostic.name == Some(name))
    }

    /// `file:line`.
    pub fn place(&self, span: Span) -> String {
        self.report.sources.describe(span, &self.tree)
    }

    /// `example` is called only if the finding is new.
    pub fn add(
        &mut self,
        name: &'static str,
        span: Span,
        message: impl Into<String>,
        help: &str,
        example: impl FnOnce() -> Option<Question>,
    ) {
        if !self.made.insert((name, span)) {
            return;
        }
        let keeps_secrets = |text: &String| !self.report.sources.masked().any(|secret| text.contains(secret));
        let example = example().map(|question| arguments(&question)).filter(keeps_secrets);
        let diagnostic = Diagnostic {
            severity: Severity::Warning,
            name: Some(name),
            span: Some(span),
            message: message.into(),
            help: Some(help.into()),
            feature: None,
        };
        self.list.push(Finding { diagnostic, example });
    }

    /// Keeps a finding from being made, because another stands for it.
    pub fn dismiss(&mut self, name: &'static str, span: Span) {
        self.made.insert((name, span));
    }

    pub fn note(&mut self, text: String) {
        self.notes.push(text);
    }

    pub fn finish(mut self) -> Linted<'a> {
        self.list.sort_by_key(|finding| finding.diagnostic.span);
        Linted { report: self.report, findings: self.list, notes: self.notes }
    }
}
