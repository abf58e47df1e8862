//! The record of how a decision came about.

use super::{Captures, Span};

/// Keeps a looping rule file from filling memory.
const MAX_STEPS: usize = 250_000;
pub const CONCEALED: &str = "***";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    /// A rule's pattern was tried. `matched` allows for negation, and `groups` starts with the whole match.
    Pattern {
        span: Span,
        subject: String,
        matched: bool,
        groups: Vec<String>,
    },
    Condition {
        span: Span,
        input: String,
        held: bool,
        groups: Vec<String>,
    },
    /// A rule's pattern and conditions held.
    Applied {
        span: Span,
    },
    /// The URL as it is after a step that changed it.
    Url {
        url: String,
    },
    /// Anything else that a reader needs: a new pass, a header that was set.
    Note {
        span: Option<Span>,
        text: String,
    },
}

fn shown(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

fn shown_groups(captures: &Captures) -> Vec<String> {
    (0..).map_while(|group| captures.get(group)).map(shown).collect()
}

impl Step {
    pub fn pattern(span: Span, captures: &Captures, matched: bool) -> Self {
        Self::Pattern { span, subject: shown(captures.subject.bytes()), matched, groups: shown_groups(captures) }
    }

    pub fn condition(span: Span, captures: &Captures, held: bool) -> Self {
        Self::Condition { span, input: shown(captures.subject.bytes()), held, groups: shown_groups(captures) }
    }

    pub fn url(path: &[u8], query: Option<&[u8]>) -> Self {
        Self::Url { url: query.map_or_else(|| shown(path), |query| format!("{}?{}", shown(path), shown(query))) }
    }

    pub fn note(span: impl Into<Option<Span>>, text: impl Into<String>) -> Self {
        Self::Note { span: span.into(), text: text.into() }
    }
}

#[derive(Debug, Default)]
pub struct Trace {
    /// Try the rules that the index would skip too, to show why they do not match.
    pub every_rule: bool,
    pub steps: Vec<Step>,
    /// Where the steps that edit the response begin, if there are any.
    pub response_start: Option<usize>,
    /// What was taken out of the steps, and must be kept out of whatever is shown with them.
    pub secrets: Vec<String>,
}

impl Trace {
    pub fn push(&mut self, step: Step) {
        match self.steps.len() {
            ..MAX_STEPS => self.steps.push(step),
            MAX_STEPS => self.steps.push(Step::note(None, "the trace is cut off here")),
            _ => {}
        }
    }

    /// Overwrites each secret wherever the steps so far show it.
    pub fn conceal(&mut self, mut secrets: Vec<Vec<u8>>) {
        secrets.retain(|secret| !secret.is_empty());
        secrets.sort_unstable_by_key(|secret| std::cmp::Reverse(secret.len()));
        let secrets: Vec<String> = secrets.iter().map(|secret| shown(secret)).collect();
        for step in &mut self.steps {
            let (text, groups) = match step {
                Step::Pattern { subject: text, groups, .. } | Step::Condition { input: text, groups, .. } => {
                    (text, &mut groups[..])
                }
                Step::Url { url: text } | Step::Note { text, .. } => (text, &mut [][..]),
                Step::Applied { .. } => continue,
            };
            for secret in &secrets {
                if text.contains(secret) {
                    *text = text.replace(secret, CONCEALED);
                    // A group may have caught only a part of it.
                    groups.fill(CONCEALED.into());
                }
            }
        }
        self.secrets.extend(secrets);
    }
}

pub trait Tracer {
    fn trace(&mut self) -> Option<&mut Trace>;
}

impl Tracer for Trace {
    fn trace(&mut self) -> Option<&mut Trace> {
        Some(self)
    }
}

pub struct NoTrace;

impl Tracer for NoTrace {
    #[inline(always)]
    fn trace(&mut self) -> Option<&mut Trace> {
        None
    }
}
