//! Collecting findings: each once, and not too many of a kind.

use std::collections::BTreeMap;

use foldhash::HashSet;

use super::Linted;
use crate::engine::Span;
use crate::engine::load::{Diagnostic, Report, Severity};
use crate::http::escape::ByteSet;
use crate::workbench::explain::Question;

const MOST_OF_A_KIND: usize = 100;

pub struct Finding {
    pub diagnostic: Diagnostic,
    /// A request that shows it, as arguments for `rerail explain`.
    pub example: Option<String>,
}

pub struct Findings<'a> {
    report: &'a Report,
    list: Vec<Finding>,
    notes: Vec<String>,
    counts: BTreeMap<&'static str, usize>,
    made: HashSet<(&'static str, Span)>,
    /// Where the dialect has warned.
    warned: HashSet<Span>,
}

fn shell_word(text: &str) -> String {
    const PLAIN: ByteSet = ByteSet::UNRESERVED.with(b":/%@+=,");
    if PLAIN.contains_all(text.as_bytes()) { text.into() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

fn arguments(question: &Question) -> String {
    let method = (question.method != "GET").then(|| format!("-X {} ", shell_word(&question.method)));
    let headers =
        question.headers.iter().map(|it| format!("-H {} ", shell_word(&format!("{}: {}", it.name, it.value))));
    method.into_iter().chain(headers).chain([shell_word(&question.address.to_string())]).collect()
}

impl<'a> Findings<'a> {
    pub fn new(report: &'a Report) -> Self {
        let list = report.diagnostics.iter().map(|it| Finding { diagnostic: it.clone(), example: None }).collect();
        let warned = report.diagnostics.iter().filter_map(|diagnostic| diagnostic.span).collect();
        Self { report, list, notes: report.notes.clone(), counts: BTreeMap::new(), made: HashSet::default(), warned }
    }

    pub fn dialect_warned_at(&self, span: Span) -> bool {
        self.warned.contains(&span)
    }

    pub fn dialect_gave(&self, name: &str) -> bool {
        self.report.diagnostics.iter().any(|diagnostic| diagnostic.name == Some(name))
    }

    /// `file:line`.
    pub fn place(&self, span: Span) -> String {
        let (file, line) = self.report.sources.locate(span);
        format!("{}:{line}", file.display())
    }

    /// `example` is called only if the finding will be shown.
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
        let count = self.counts.entry(name).or_default();
        *count += 1;
        if *count <= MOST_OF_A_KIND {
            let (name, span, message, help) = (Some(name), Some(span), message.into(), Some(help.into()));
            let keeps_secrets = |text: &String| !self.report.sources.masked().any(|secret| text.contains(secret));
            let example = example().map(|question| arguments(&question)).filter(keeps_secrets);
            let diagnostic = Diagnostic { severity: Severity::Warning, name, span, message, help, feature: None };
            self.list.push(Finding { diagnostic, example });
        }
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
        for (name, count) in self.counts.iter().filter(|(_, count)| **count > MOST_OF_A_KIND) {
            self.notes.push(format!("{} more findings of {name} are not shown", count - MOST_OF_A_KIND));
        }
        Linted { report: self.report, findings: self.list, notes: self.notes }
    }
}
