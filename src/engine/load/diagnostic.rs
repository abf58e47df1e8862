//! Errors and warnings about rule files, and how they are shown.

use std::borrow::Cow;
use std::path::Path;

use annotate_snippets::{AnnotationKind, Group, Level, Renderer, Snippet};

use super::{Sources, Span, is_unprintable, printable};

/// A longer source line is cut around the fault.
const WIDTH: usize = 140;
/// In bytes. A message may quote a pattern of any length.
const MAX_MESSAGE: usize = 400;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    Warning,
    /// An error under `--keep-going`: the file's folder answers 500, and the rest is served.
    Contained,
    Error,
}

#[derive(Clone, Debug)]
pub struct Diagnostic {
    pub severity: Severity,
    /// The stable name of a kind of warning.
    pub name: Option<&'static str>,
    pub span: Option<Span>,
    pub message: String,
    pub help: Option<String>,
    /// The unsupported feature that an error is about.
    pub feature: Option<String>,
}

/// A message without its middle, if it is too long to be read.
pub fn abridged(message: &str) -> Cow<'_, str> {
    if message.len() <= MAX_MESSAGE {
        return message.into();
    }
    let start = &message[..message.floor_char_boundary(MAX_MESSAGE / 2)];
    let end = &message[message.ceil_char_boundary(message.len() - MAX_MESSAGE / 2)..];
    format!("{start}…{end}").into()
}

/// The known word that `word` is most likely a misspelling of.
pub fn closest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.to_lowercase();
    let distances = known.into_iter().map(|name| (strsim::osa_distance(&word, &name.to_lowercase()), name));
    distances
        .min_by_key(|&(distance, _)| distance)
        .filter(|&(distance, _)| distance <= word.len() / 3)
        .map(|(_, name)| name)
}

impl Diagnostic {
    /// Adds the way forward.
    pub fn help(&mut self, help: impl Into<String>) -> &mut Self {
        self.help = Some(help.into());
        self
    }

    /// Makes the help a correction of `word`, if one of `known` is close to it.
    pub fn suggest<'a>(&mut self, word: &str, known: impl IntoIterator<Item = &'a str>) -> &mut Self {
        match closest(word, known) {
            Some(name) => self.help(format!("did you mean `{name}`?")),
            None => self,
        }
    }

    /// The message with its file, line, underlined source and help.
    pub fn render(&self, sources: &Sources, colour: bool) -> String {
        self.render_in(Path::new(""), sources, None, colour)
    }

    /// As `render`, with files below `tree` named from there, and a note at the end.
    pub fn render_in(&self, tree: &Path, sources: &Sources, note: Option<&str>, colour: bool) -> String {
        let level = if self.severity == Severity::Warning { Level::WARNING } else { Level::ERROR };
        let title = level.primary_title(abridged(&self.message));
        let mut group = Group::with_title(if let Some(name) = self.name { title.id(name) } else { title });
        if let Some(span) = self.span {
            let source = sources.of(span);
            let range = span.range();
            let lines = source.lines_around(range.clone());
            let snippet = Snippet::source(&source.text()[lines.clone()])
                .path(source.name_in(tree).to_string_lossy().into_owned())
                .line_start(source.line_of(range.start))
                .annotation(AnnotationKind::Primary.span(range.start - lines.start..range.end - lines.start));
            group = group.element(snippet);
        }
        group = group.elements(self.help.iter().map(|help| Level::HELP.message(help)));
        group = group.elements(note.map(|note| Level::NOTE.message(note)));
        if self.severity == Severity::Contained {
            group = group.element(Level::NOTE.message("requests below this file's folder are answered with 500"));
        }
        let groups = [group];
        let plain = Renderer::plain().term_width(WIDTH).render(&groups);
        // The renderer lets the control characters of paths and hints through, and they could drive a terminal.
        if plain.split('\n').any(|line| line.contains(is_unprintable)) {
            return plain.split('\n').map(printable).collect::<Vec<_>>().join("\n");
        }
        if colour { Renderer::styled().term_width(WIDTH).render(&groups) } else { plain }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::load::decode;

    #[test]
    fn an_error_shows_file_line_underline_and_hint() {
        let mut sources = Sources::default();
        let source = sources.add("site.conf".as_ref(), decode(b"one\r\ntwo RewriteRul x\r\n".to_vec()).unwrap());
        let span = Some(source.span_of(&source.text()[9..19]));
        let mut diagnostic = Diagnostic {
            severity: Severity::Error,
            name: None,
            span,
            message: "unknown".into(),
            help: None,
            feature: None,
        };
        let shown = diagnostic.suggest("RewriteRul", ["RewriteCond", "RewriteRule"]).render(&sources, false);
        for part in ["site.conf:2:5", "2 | two RewriteRul x\n  |     ^^^^^^^^^^\n", "help: did you mean `RewriteRule`?"]
        {
            assert!(shown.contains(part), "{shown}");
        }
    }
}
