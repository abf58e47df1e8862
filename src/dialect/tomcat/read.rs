//! Reads rewrite.config.

use std::path::Path;

use super::flags::{self, RuleFlags};
use super::valve::{Action, Valve};
use super::variables::{FileTest, Var};
use super::{ContextPath, Tomcat, maps, web_xml};
use crate::dialect::common::template::{self, Vocabulary};
use crate::dialect::common::traps::{
    Remedies, has_warned, is_front_controller, names_without_percent, warn_of_front_controller, warn_of_missing_percent,
};
use crate::dialect::common::words::{Backslash, Splitter, Word};
use crate::engine::outline::Facet;
use crate::engine::{
    Condition, Conditions, Flow, Gap, Loader, Match, Order, Part, Pattern, PatternOptions, Relation, Rule, RuleList,
    Source, Span, Syntax, Template, Test,
};

const DIRECTIVES: [&str; 3] = ["RewriteRule", "RewriteCond", "RewriteMap"];

pub const REMEDIES: Remedies = Remedies {
    client_address: "put `<Valve className=\"org.apache.catalina.valves.RemoteIpValve\"/>` before the rewrite valve",
    scheme: "put `<Valve className=\"org.apache.catalina.valves.RemoteIpValve\" protocolHeader=\"X-Forwarded-Proto\"/>` \
             before the rewrite valve",
};

pub fn load(path: &Path, context_path: Option<&ContextPath>, loader: &mut Loader) -> Option<Tomcat> {
    let source = loader.read(path, None)?;
    let root = loader.document_root();
    let deployment = loader.options.deployment;
    let is_in_web_inf = path.canonicalize().is_ok_and(|path| path.parent().is_some_and(|it| it.ends_with("WEB-INF")));
    if deployment.serves_files() && loader.options.document_root.is_none() {
        loader.error(None, "`--upstream files` needs the application's folder").help("pass `--document-root DIR`");
    } else if is_in_web_inf && root.is_none() {
        loader
            .warn(
                "no-document-root",
                None,
                "these rules see welcome files and servlet mappings, which are unknown here",
            )
            .help("pass `--document-root DIR` with a copy of the application's files");
    }
    if is_in_web_inf && context_path.is_none() {
        loader
            .warn("no-context-path", None, "these rules belong to an application, which is taken to be ROOT")
            .help("pass `--context-path /NAME`, or `--context-path /` if it is ROOT");
    }
    let application = web_xml::load(context_path.cloned().unwrap_or_default(), root.as_deref(), loader);

    let lines: Vec<_> = source.text().lines().map(words_of).filter(|words| !words.is_empty()).collect();
    let mut reader = Reader { source: &source, loader, names: Names(Vec::new()), has_root: root.is_some() };
    // A map may be declared after its use.
    let mut maps = Vec::new();
    for words in lines.iter().filter(|words| words[0].text == "RewriteMap") {
        if let Some([name, kind]) = reader.arguments(words, "NAME SOURCE [PARAMETER]") {
            reader.names.0.push(name.text.to_string());
            maps.push(match reader.loader.confine("map", |loader| maps::load(kind, words.get(3), &source, loader)) {
                (Some(map), Gap::None) => map,
                _ => maps::UNAVAILABLE,
            });
        }
    }
    let rules = RuleList::new(reader.rules(&lines), loader);
    if !application.context_path.encoded.is_empty() {
        loader.outline(|all| all.place_last_in(&application.context_path.encoded, Facet::PathTail));
    }
    let is_in_application = is_in_web_inf || context_path.is_some();
    let leaves_file_tests = root.is_none() && deployment.is_in_front();
    Some(Tomcat { application, valve: Valve { rules, maps, is_in_application, leaves_file_tests }, deployment })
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
    fn rules(&mut self, lines: &[Vec<Word>]) -> Vec<Rule<Var, Action>> {
        let mut rules = Vec::new();
        let mut conditions = Vec::new();
        for words in lines {
            for word in words.iter().take(4) {
                self.loader.require_known_encoding(self.source, word.written);
            }
            match &*words[0].text {
                "RewriteCond" => conditions.push(&words[..]),
                "RewriteRule" => rules.extend(self.confined_rule(words, &std::mem::take(&mut conditions))),
                "RewriteMap" => {}
                other => {
                    self.loader
                        .error(self.span(&words[0]), format!("Tomcat's rewrite valve has no directive `{other}`"))
                        .help("it knows RewriteRule, RewriteCond and RewriteMap; for Apache's files use `--dialect apache`")
                        .suggest(other, DIRECTIVES);
                }
            }
        }
        let strays: Vec<_> = conditions.iter().filter_map(|words| self.condition(words)).collect();
        if let Some(stray) = strays.first() {
            self.loader.warn(
                "condition-without-rule",
                stray.span,
                "no RewriteRule follows this condition, so it is ignored",
            );
        }
        rules
    }

    /// Of a rule that does not load, the pattern still says which requests it might have taken.
    fn confined_rule(&mut self, words: &[Word], conditions: &[&[Word]]) -> Option<Rule<Var, Action>> {
        let open = self.loader.open_scope();
        let conditions = conditions.iter().filter_map(|words| self.condition(words)).collect();
        let rule = self.rule(words, conditions);
        let gap = self.loader.close_scope(open, "rule");
        if gap.is_none() {
            return rule.inspect(|rule| self.warn_if_front_controller(rule));
        }
        let (matcher, flow) = rule.map_or((None, Flow::default()), |rule| (rule.matcher, rule.flow));
        let action = Action { gap, ..Action::default() };
        Some(Rule { span: self.line_span(words), matcher, conditions: Conditions::default(), flow, action })
    }

    fn warn_if_front_controller(&mut self, rule: &Rule<Var, Action>) {
        let target = rule.action.substitution.as_ref().and_then(Template::as_constant);
        let is_no_file =
            |condition: &Condition<Var>| condition.negated && matches!(condition.test, Test::Own(FileTest::File));
        let is_one_script = rule.action.answer.is_none() && target.is_some_and(|it| is_front_controller(it, false));
        if is_one_script && rule.conditions.list.iter().any(is_no_file) {
            warn_of_front_controller(rule.span, self.loader);
        }
    }

    fn check_variables(&mut self, template: &Template<Var>, span: Span) {
        let mut reads_mapping = false;
        template.any(&mut |part| {
            reads_mapping |= matches!(part, Part::Variable(Var::ServletPath | Var::PathInfo));
            if let Part::Variable(Var::Fact(fact)) = part {
                REMEDIES.rule_tests(fact, span, self.loader);
            }
            false
        });
        if reads_mapping && !has_warned("unknown-mappings", self.loader) {
            self.loader
                .warn(
                    "unknown-mappings",
                    span,
                    "rerail knows the servlet mappings of web.xml, but none made by annotations or code",
                )
                .help("if the application has such mappings, test `%{REQUEST_PATH}` instead");
        }
    }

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
        let span = self.span(word);
        let template = parsed.map_err(|cause| self.loader.error(span, format!("in `{}`: {cause}", word.text))).ok()?;
        self.check_variables(&template, span);
        for name in names_without_percent(word.text.as_bytes()).filter(|name| Var::from_name(name).is_ok()) {
            warn_of_missing_percent(name, span, self.loader);
        }
        Some(template)
    }

    fn pattern(&mut self, text: &str, ignore_case: bool, word: &Word) -> Option<Pattern> {
        let options = PatternOptions::new(Syntax::Java).ignore_case(ignore_case).dot_all().whole();
        self.loader.pattern(text.as_bytes(), options, self.span(word))
    }

    fn rule(&mut self, words: &[Word], mut conditions: Vec<Condition<Var>>) -> Option<Rule<Var, Action>> {
        let [pattern_word, substitution] = self.arguments(words, "PATTERN SUBSTITUTION [FLAGS]")?;
        let span = self.line_span(words);
        let mut rule_flags = RuleFlags::default();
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
        let span = self.line_span(words);
        let mut ignore_case = false;
        let mut or_next = false;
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
        } else if !self.has_root && self.loader.options.deployment.is_in_front() {
            let message = "there is no copy of the application's files to look in; pass `--document-root DIR`";
            self.loader.fall_back("file tests", span, "rule", message);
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
