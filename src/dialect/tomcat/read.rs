//! Reads rewrite.config.

use std::path::Path;

use super::flags::{self, RuleFlags};
use super::variables::{FileTest, Var};
use super::{Action, Valve, maps};
use crate::dialect::common::clock::LocalClock;
use crate::dialect::common::template::{self, Vocabulary};
use crate::dialect::common::words::{Backslash, Splitter, Word};
use crate::engine::{
    Condition, Loader, Match, Order, Part, Pattern, PatternOptions, Relation, Rule, RuleList, Source, Span, Syntax,
    Template, Test,
};

const DIRECTIVES: [&str; 3] = ["RewriteRule", "RewriteCond", "RewriteMap"];

pub fn load(path: &Path, loader: &mut Loader) -> Option<Valve> {
    let source = loader.read(path, None)?;
    let document_root = loader.document_root();
    let lines = || source.text().lines().map(words_of).filter(|words| !words.is_empty());
    let mut reader = Reader { source: &source, loader, names: Names(Vec::new()), has_root: document_root.is_some() };

    // A map may be declared after its use.
    let mut maps = Vec::new();
    for words in lines().filter(|words| words[0].text == "RewriteMap") {
        if let Some([name, kind]) = reader.arguments(&words, "NAME SOURCE [PARAMETER]") {
            reader.names.0.push(name.text.to_string());
            maps.push(maps::load(kind, words.get(3), &source, reader.loader));
        }
    }

    let (mut rules, mut conditions) = (Vec::new(), Vec::new());
    for words in lines() {
        words.iter().take(4).for_each(|word| reader.loader.require_known_encoding(&source, word.written));
        match &*words[0].text {
            "RewriteCond" => conditions.extend(reader.condition(&words)),
            "RewriteRule" => rules.extend(reader.rule(&words, std::mem::take(&mut conditions))),
            "RewriteMap" => {}
            other => {
                let span = reader.span(&words[0]);
                let error = reader.loader.error(span, format!("Tomcat's rewrite valve has no directive `{other}`"));
                error.help(
                    "it knows RewriteRule, RewriteCond and RewriteMap; for Apache's files use `--dialect apache`",
                );
                error.suggest(other, DIRECTIVES);
            }
        }
    }
    if let Some(stray) = conditions.first() {
        loader.warn("condition-without-rule", stray.span, "no RewriteRule follows this condition, so it is ignored");
    }
    let maps = maps.into_iter().collect::<Option<_>>()?;
    Some(Valve { rules: RuleList::new(rules, loader), maps, document_root, clock: LocalClock::system() })
}

/// The names of the declared maps, by number.
pub struct Names(Vec<String>);

impl Vocabulary for Names {
    type Var = Var;

    const STRICT: bool = true;

    fn variable(&mut self, name: &[u8]) -> Result<Part<Var>, String> {
        Var::from_name(&String::from_utf8_lossy(name)).map(Part::Variable)
    }

    fn map(&mut self, name: &[u8]) -> Result<usize, String> {
        let number = self.0.iter().rposition(|known| known.as_bytes() == name);
        number.ok_or_else(|| format!("no RewriteMap declares `{}`", String::from_utf8_lossy(name)))
    }
}

struct Reader<'a, 'o> {
    source: &'a Source,
    loader: &'a mut Loader<'o>,
    names: Names,
    has_root: bool,
}

impl Reader<'_, '_> {
    fn span(&self, word: &Word) -> Span {
        self.source.span_of(word.written)
    }

    fn line_span(&self, words: &[Word]) -> Span {
        self.span(&words[0]).to(self.span(&words[words.len().min(4) - 1]))
    }

    /// The two words that every directive needs.
    fn arguments<'w, 'l>(&mut self, words: &'w [Word<'l>], usage: &str) -> Option<&'w [Word<'l>; 2]> {
        let arguments = words[1..].first_chunk();
        if arguments.is_none() {
            let directive = &words[0].text;
            self.loader
                .error(self.line_span(words), format!("{directive} lacks a word"))
                .help(format!("write `{directive} {usage}`"));
        }
        arguments
    }

    fn template(&mut self, word: &Word) -> Option<Template<Var>> {
        let parsed = template::parse(word.text.as_bytes(), &mut self.names);
        parsed.map_err(|cause| self.loader.error(self.span(word), format!("in `{}`: {cause}", word.text))).ok()
    }

    fn pattern(&mut self, text: &str, ignore_case: bool, word: &Word) -> Option<Pattern> {
        let options = PatternOptions::new(Syntax::Java).ignore_case(ignore_case).dot_all().whole();
        self.loader.pattern(text.as_bytes(), options, self.span(word))
    }

    fn rule(&mut self, words: &[Word], mut conditions: Vec<Condition<Var>>) -> Option<Rule<Var, Action>> {
        let [pattern_word, substitution] = self.arguments(words, "PATTERN SUBSTITUTION [FLAGS]")?;
        let (span, mut rule_flags) = (self.line_span(words), RuleFlags::default());
        if let Some(word) = words.get(3) {
            for flag in flags::split(&word.text) {
                if let Err(cause) = rule_flags.add(flag, &mut self.names) {
                    self.loader.error(self.span(word), format!("the flag `{flag}` is invalid: {cause}"));
                }
            }
        }
        let (text, negated) = without_negation(&pattern_word.text);
        let pattern = self.pattern(text, rule_flags.ignore_case, pattern_word);
        let (mut action, flow) = rule_flags.finish();
        if substitution.text != "-" {
            action.substitution = Some(self.template(substitution)?);
        }
        if action.answer.is_some() && action.effects.is_some() {
            self.loader
                .warn("dropped-flags", span, "as in Tomcat, CO, E and T do nothing beside R, F or G")
                .help("set them in a rule of their own before this one");
        }
        if action.discard_query && action.substitution.is_none() && action.answer.is_none() {
            self.loader
                .warn("query-not-discarded", span, "as in Tomcat, QSD does nothing unless some rule changes the URL")
                .help("substitute `$0?` instead of `-`");
        }
        if let Some(last) = conditions.last_mut() {
            last.or_next = false;
        }
        let subject = if action.on_host { Var::CurrentHost } else { Var::CurrentUrl };
        Some(Rule {
            span,
            matcher: Some(Match { subject, pattern: pattern?, negated }),
            conditions: conditions.into(),
            flow,
            action,
        })
    }

    fn condition(&mut self, words: &[Word]) -> Option<Condition<Var>> {
        let [input, pattern_word] = self.arguments(words, "TEST PATTERN [FLAGS]")?;
        let (span, mut ignore_case, mut or_next) = (self.line_span(words), false, false);
        if let Some(word) = words.get(3) {
            for flag in flags::split(&word.text) {
                match flag {
                    "NC" | "nocase" => ignore_case = true,
                    "OR" | "ornext" => or_next = true,
                    _ => {
                        _ = self
                            .loader
                            .error(self.span(word), format!("a condition has no flag `{flag}`"))
                            .help("it takes NC and OR")
                    }
                }
            }
        }
        let input = self.template(input);
        let (text, negated) = without_negation(&pattern_word.text);
        let test = match (text.as_bytes(), FileTest::from_operator(text)) {
            (_, Some(test)) => {
                self.check_file_test(input.as_ref()?, span);
                Test::Own(test)
            }
            ([operator @ (b'=' | b'<' | b'>'), operand @ ..], _) => {
                self.check_comparison(operand, ignore_case, span);
                let relation = [Relation::Less, Relation::Equal, Relation::Greater][usize::from(operator - b'<')];
                Test::Compare(relation, Order::Bytes, Template::text(operand))
            }
            _ => Test::Matches(self.pattern(text, ignore_case, pattern_word)?),
        };
        Some(Condition { span, input: input?, test, negated, or_next })
    }

    fn check_file_test(&mut self, input: &Template<Var>, span: Span) {
        if let Some(Part::Variable(Var::RequestFilename | Var::ScriptFilename | Var::DocumentRoot)) =
            input.parts().first()
        {
            self.loader
                .warn(
                    "file-test-never-true",
                    span,
                    "Tomcat tests a path below the document root, so this never finds a file",
                )
                .help("test `%{REQUEST_PATH}`");
        } else if !self.has_root {
            self.loader
                .warn("no-document-root", span, "there is no document root, so this never finds a file")
                .help("pass `--document-root DIR` with a copy of the application's files");
        }
    }

    fn check_comparison(&mut self, operand: &[u8], ignore_case: bool, span: Span) {
        if operand == b"\"\"" {
            self.loader
                .warn("quotes-are-literal", span, "as in Tomcat, this compares with two quote characters")
                .help("a bare `=` tests for the empty string");
        }
        if ignore_case {
            self.loader
                .warn("case-flag-ignored", span, "as in Tomcat, NC does nothing for `=`, `<` and `>`")
                .help("use a pattern");
        }
    }
}

fn without_negation(text: &str) -> (&str, bool) {
    text.strip_prefix('!').map_or((text, false), |rest| (rest, true))
}

/// A word that starts with `#` begins a comment.
fn words_of(line: &str) -> Vec<Word<'_>> {
    const SPLITTER: Splitter = Splitter {
        quotes: b"\"",
        // Java's white space excludes the no-break spaces.
        is_blank: |char| char.is_whitespace() && !matches!(char, '\u{85}' | '\u{a0}' | '\u{2007}' | '\u{202f}'),
        backslash: |_, quote| if quote.is_some() { Backslash::Dropped } else { Backslash::Plain },
    };
    SPLITTER.split(line).take_while(|word| !word.written.starts_with('#')).collect()
}
