//! What is wrong with a directive, and where in its line.

use std::ops::RangeInclusive;

use super::{Directive, keyword, shown};
use crate::engine::{Loader, Purpose, Span};

pub type Parsed<T> = Result<T, Problem>;

pub enum Problem {
    /// The loader has been told already.
    Reported,
    Invalid {
        message: String,
        word: Option<Vec<u8>>,
        help: Option<String>,
    },
    /// `feature` is its name for `--allow-unsupported`.
    Unsupported {
        purpose: Purpose,
        feature: String,
        why: String,
    },
}

impl From<String> for Problem {
    fn from(message: String) -> Self {
        Self::Invalid { message, word: None, help: None }
    }
}

impl From<&str> for Problem {
    fn from(message: &str) -> Self {
        message.to_owned().into()
    }
}

impl Problem {
    /// `complaint` completes a sentence that starts with the word.
    pub fn about(word: &[u8], complaint: &str) -> Self {
        Self::Invalid { message: format!("`{}` {complaint}", shown(word)), word: Some(word.to_vec()), help: None }
    }

    pub fn usage(directive: &Directive, usage: &str) -> Self {
        let end = if directive.is_section() { ">" } else { "" };
        let has_comment = directive.words().iter().any(|word| word.starts_with(b"#"));
        Self::from("the arguments do not fit").help(if has_comment {
            "a comment needs a line of its own".into()
        } else {
            format!("write `{} {usage}{end}`", directive.name)
        })
    }

    pub fn unsupported(feature: impl Into<String>, why: impl Into<String>) -> Self {
        Self::Unsupported { purpose: Purpose::Guard, feature: feature.into(), why: why.into() }
    }

    pub fn help(mut self, text: impl Into<String>) -> Self {
        if let Self::Invalid { help, .. } = &mut self {
            *help = Some(text.into());
        }
        self
    }

    pub fn report(self, directive: &Directive, loader: &mut Loader) {
        match self {
            Self::Reported => {}
            Self::Unsupported { purpose, feature, why } => {
                loader.unsupported_for(purpose, &feature, directive.span, &why)
            }
            Self::Invalid { message, word, help } => {
                let span = word.map_or(directive.span, |word| span_of_word(directive, &word, loader));
                let end = if directive.is_section() { ">" } else { "" };
                loader.error(span, format!("{}{end}: {message}", directive.name)).help = help;
            }
        }
    }
}

/// Where a word stands in a directive's line. The whole line if quoting or a `Define` has changed it.
pub fn span_of_word(directive: &Directive, word: &[u8], loader: &Loader) -> Span {
    if word.is_empty() {
        return directive.span;
    }
    let source = loader.report.sources.of(directive.span);
    let line = directive.span.range();
    let found = memchr::memmem::rfind(&source.text().as_bytes()[line.clone()], word);
    found.map_or(directive.span, |at| source.span(line.start + at..line.start + at + word.len()))
}

/// A directive's words, if there are exactly `N`.
pub fn exactly<const N: usize>(directive: &Directive, usage: &str) -> Parsed<[Vec<u8>; N]> {
    directive.words().try_into().map_err(|_| Problem::usage(directive, usage))
}

/// A directive's only word.
pub fn only_word(directive: &Directive, usage: &str) -> Parsed<Vec<u8>> {
    exactly(directive, usage).map(|[word]| word)
}

/// The value that goes with a keyword, in any letter case.
pub fn one_of<T: Copy>(word: &[u8], choices: &[(&str, T)]) -> Parsed<T> {
    let found = choices.iter().find(|(name, _)| name.as_bytes().eq_ignore_ascii_case(word));
    found.map(|&(_, value)| value).ok_or_else(|| {
        let names: Vec<&str> = choices.iter().map(|&(name, _)| name).collect();
        Problem::about(word, "is not known here").help(format!("write one of: {}", names.join(", ")))
    })
}

/// `On` or `Off`. As in Apache, whatever follows is ignored.
pub fn switch(directive: &Directive) -> Parsed<bool> {
    let words = directive.words();
    one_of(words.first().ok_or_else(|| Problem::usage(directive, "On|Off"))?, &[("On", true), ("Off", false)])
}

/// A status that Apache has a phrase for.
pub fn known_status(word: &[u8]) -> Parsed<u16> {
    const KNOWN: [RangeInclusive<u16>; 12] = [
        200..=208,
        226..=226,
        300..=305,
        307..=308,
        400..=417,
        421..=424,
        426..=426,
        428..=429,
        431..=431,
        451..=451,
        500..=508,
        510..=511,
    ];
    let status = keyword(word).parse().ok().filter(|status| KNOWN.iter().any(|known| known.contains(status)));
    status.ok_or_else(|| Problem::about(word, "is not a final status that Apache knows"))
}
