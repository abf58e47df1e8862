//! Turns an action file's outline into blocks of rules.

use std::cmp::Ordering;
use std::path::Path;

use super::action::Action;
use super::headers::Change;
use super::outline::{self, Body, Line, Outline};
use super::variables::{InNetwork, Var, integer};
use super::words::arguments_and_options;
use super::{ActionFile, Block, Choice, Deferred, Statement, Work};
use crate::dialect::Surroundings;
use crate::dialect::common::traps::{Remedies, warn_or_fall_back};
use crate::dialect::common::words::Word;
use crate::engine::load::Diagnostic;
use crate::engine::{
    Condition, Conditions, Flow, Gap, Group, Loader, Order, Part, Pattern, PatternOptions, Relation, Rule, RuleList,
    Source, Span, Syntax, Template, Test, Then,
};
use crate::http::arrival::parse_network;
use crate::http::url::scheme_name;

const OPERATORS: [&str; 11] =
    ["strcmp", "stricmp", "regmatch", "regimatch", "ipmatch", "=", "!=", "<", ">", "<=", ">="];

const REMEDIES: Remedies = Remedies {
    client_address: "test the last entry of `%{HEADER:x-forwarded-for}` instead, and let only rerail reach it",
    scheme: "test `%{HEADER:x-forwarded-proto}` instead",
};

pub fn load(path: &Path, surroundings: &Surroundings, loader: &mut Loader) -> Option<ActionFile> {
    let source = loader.read(path, None)?;
    let outlines = outline::read(&source, loader);
    let mut reader =
        Reader { source: &source, loader, deferred: Vec::new(), references: Vec::new(), on_response: false };
    let statements = reader.block(&outlines);
    let listeners = surroundings.listeners.iter().map(|&(tls, port)| format!("{}:{port}", scheme_name(tls)));
    let access_points = listeners.collect::<Vec<_>>().join(",");
    Some(ActionFile { statements, deferred: reader.deferred, access_points })
}

pub struct Reader<'a, 'o> {
    pub source: &'a Source,
    pub loader: &'a mut Loader<'o>,
    deferred: Vec<Deferred>,
    /// The variables and condition groups that were read since this was last emptied.
    references: Vec<Part<Var>>,
    /// Inside a statement whose conditions read the response.
    on_response: bool,
}

type SapRule = Rule<Var, Statement>;

fn rule(span: Span, conditions: Conditions<Var>, action: Statement) -> SapRule {
    Rule { span, matcher: None, conditions, flow: Flow::default(), action }
}

impl Reader<'_, '_> {
    pub fn span(&self, word: &Word) -> Span {
        self.source.span_of(word.written)
    }

    pub fn error(&mut self, word: &Word, message: String) -> &mut Diagnostic {
        self.loader.error(self.span(word), message)
    }

    fn block(&mut self, outlines: &[Outline]) -> Block {
        let rules = outlines.iter().filter_map(|outline| self.statement(outline)).collect();
        Block { rules: RuleList::new(rules, self.loader), bare: false }
    }

    fn bare(&mut self, rule: Option<SapRule>) -> Block {
        Block { rules: RuleList::new(Vec::from_iter(rule), self.loader), bare: true }
    }

    fn branch(&mut self, body: &Body) -> Block {
        let rule = match body {
            Body::Block(_, outlines) => return self.block(outlines),
            Body::Action(line) => self.action_rule(line, Conditions::default()),
            Body::Statement(outline) => self.statement(outline),
        };
        self.bare(rule)
    }

    /// As `Loader::confine`. It is too late to fall back when the response has come, so a statement that runs then is no
    /// scope of its own: its gap is that of the statement which queues it.
    fn confine<T>(&mut self, read: impl FnOnce(&mut Self) -> T) -> (T, Gap) {
        if self.on_response {
            return (read(self), Gap::None);
        }
        let open = self.loader.open_scope();
        let value = read(self);
        (value, self.loader.close_scope(open, "statement"))
    }

    /// A statement whose conditions do not load takes every request that reaches it to the fallback.
    fn statement(&mut self, outline: &Outline) -> Option<SapRule> {
        match self.confine(|reader| reader.read_statement(outline)) {
            (_, gap @ Gap::FallsBack(span)) => Some(rule(span, Conditions::default(), Statement::Missing(gap))),
            (statement, _) => statement,
        }
    }

    fn read_statement(&mut self, outline: &Outline) -> Option<SapRule> {
        if !self.on_response {
            self.references.clear();
        }
        let list: Vec<_> = outline.conditions.iter().filter_map(|line| self.condition(line)).collect();
        let conditions = Conditions { left_to_right: true, ..list.into() };
        if self.on_response || !self.reads_response() {
            return self.governed(outline, conditions);
        }
        self.on_response = true;
        let inner = self.governed(outline, conditions);
        self.on_response = false;
        let work = Work::Decide(self.bare(inner));
        Some(rule(outline.conditions[0].span, Conditions::default(), self.defer(work)))
    }

    fn governed(&mut self, outline: &Outline, mut conditions: Conditions<Var>) -> Option<SapRule> {
        let first_condition = outline.conditions.first().map(|line| line.span);
        match (&outline.body, &outline.otherwise) {
            (Body::Action(line), None) => self.action_rule(line, conditions),
            (Body::Block(begin, outlines), None) => {
                Some(rule(first_condition.unwrap_or(*begin), conditions, Statement::Block(self.block(outlines).into())))
            }
            (body, otherwise) => {
                conditions.index_runs(self.loader);
                let then = self.branch(body);
                let otherwise = otherwise.as_ref().map(|body| self.branch(body)).unwrap_or_default();
                let choice = Statement::Choice(Choice { conditions, then, otherwise }.into());
                Some(rule(first_condition?, Conditions::default(), choice))
            }
        }
    }

    /// An action that does not load takes the requests for which its conditions hold and its pattern matches.
    fn action_rule(&mut self, line: &Line, conditions: Conditions<Var>) -> Option<SapRule> {
        let (action, gap) = self.confine(|reader| reader.unconditional_rule(line));
        if gap.is_none() {
            return Some(Rule { conditions, ..action? });
        }
        // Such an action has an effect on the next one even if it does not fire.
        let is_compound = line.words.iter().any(|word| word.written.to_ascii_lowercase().contains("compound"));
        if is_compound {
            return Some(rule(line.span, Conditions::default(), Statement::Missing(gap)));
        }
        Some(Rule {
            matcher: self.url_matcher(line).ok().flatten(),
            ..rule(line.span, conditions, Statement::Missing(gap))
        })
    }

    fn unconditional_rule(&mut self, line: &Line) -> Option<SapRule> {
        if !self.on_response {
            self.references.clear();
        }
        let Action { matcher, mut statement, mut flow, on_response } = self.action(line)?;
        let name = &line.words[0];
        if !on_response && (self.on_response || self.reads_response()) {
            self.error(name, format!("{} acts on the request, so it cannot depend on RESPONSE_HEADER", name.written))
                .help("only the response operations, such as SetResponseHeader, can");
            return None;
        }
        let has_pattern = matches!(&statement, Statement::Header(edit) if matches!(edit.change, Change::Rewrite(..)));
        if on_response
            && (has_pattern || self.on_response)
            && (flow.chained || !matches!(flow.then, Then::Next | Then::Stop))
        {
            self.error(name, "`restart`, `skip` and `compound` cannot depend on the response".into())
                .help("the request has gone by then; only `break` works here");
        }
        if on_response
            && !self.on_response
            && let Statement::Header(edit) = statement
        {
            let ends_queue = has_pattern && std::mem::take(&mut flow.then) == Then::Stop;
            statement = self.defer(Work::Edit { edit, ends_queue });
        }
        Some(Rule { span: line.span, matcher, conditions: Conditions::default(), flow, action: statement })
    }

    fn reads_response(&self) -> bool {
        self.references.iter().any(|part| matches!(part, Part::Variable(Var::ResponseHeader(_))))
    }

    fn defer(&mut self, work: Work) -> Statement {
        let mut references = Vec::new();
        for part in self.references.drain(..).filter(|part| !matches!(part, Part::Variable(Var::ResponseHeader(_)))) {
            let mut reference = Template::default();
            reference.push(part);
            if !references.contains(&reference) {
                references.push(reference);
            }
        }
        self.deferred.push(Deferred { work, references });
        Statement::Enqueue(self.deferred.len() - 1)
    }

    fn condition(&mut self, line: &Line) -> Option<Condition<Var>> {
        let takes_pattern = line.words.get(2).is_some_and(|word| word.text.to_ascii_lowercase().contains("reg"));
        let is_join = line.words.get(3).is_some_and(|word| word.is("[and]") || word.is("[or]"));
        let (arguments, joins) = arguments_and_options(&line.words[1..], (takes_pattern && !is_join).then_some(2));
        let mut or_next = false;
        for join in joins {
            or_next = join.eq_ignore_ascii_case("or");
            if !or_next && !join.eq_ignore_ascii_case("and") {
                let message = format!("a condition has no option `{join}`");
                self.loader.error(self.source.span_of(join), message).help("it takes [AND] or [OR]");
            }
        }
        let [input, operator, operand] = arguments else {
            self.loader
                .error(line.span, format!("this `if` has {} arguments instead of 3", arguments.len()))
                .help("write `if STRING OPERATOR OPERAND [AND|OR]`, with quotes around a word that holds spaces");
            return None;
        };
        let mut input = self.template(&input.text, false, self.span(input));
        for part in input.iter().flat_map(Template::parts) {
            if let Part::Variable(Var::Fact(fact)) = part {
                REMEDIES.rule_tests(fact, line.span, self.loader);
            }
        }
        let lower = operator.text.to_ascii_lowercase();
        let name = lower.trim_start_matches('!');
        let negated = (lower.len() - name.len()) % 2 == 1;
        let test = match name {
            "regmatch" | "regimatch" => Test::Matches(self.pattern(&operand.text, name == "regimatch", operand)?),
            "ipmatch" => Test::Own(self.network(operand)?),
            _ => self.comparison(name, operator, operand, input.as_mut()?)?,
        };
        Some(Condition { span: line.span, input: input?, test, negated, or_next })
    }

    fn comparison(&mut self, name: &str, word: &Word, operand: &Word, input: &mut Template<Var>) -> Option<Test<Var>> {
        let operand = self.template(&operand.text, false, self.span(operand))?;
        let relation = match name {
            "strcmp" => return Some(Test::Compare(Relation::Equal, Order::Bytes, operand)),
            "stricmp" => return Some(Test::Compare(Relation::Equal, Order::IgnoringCase, operand)),
            "=" => Relation::Equal,
            "<" => Relation::Less,
            ">" => Relation::Greater,
            "<=" => Relation::LessOrEqual,
            ">=" => Relation::GreaterOrEqual,
            _ => {
                self.error(word, format!("there is no operator `{}`", word.text))
                    .help(format!("the operators are {}", OPERATORS.join(" ")))
                    .suggest(name, OPERATORS);
                return None;
            }
        };
        // The index knows only equality of text, so a number is compared in its shortest form.
        let equal_to = if relation == Relation::Equal { operand.as_constant() } else { None };
        Some(match (equal_to.map(integer), input.parts()) {
            (Some(None), _) => Test::Compare(relation, Order::Bytes, operand),
            (Some(Some(number)), [Part::Variable(variable)]) if !matches!(variable, Var::ResponseHeader(_)) => {
                *input = Template::variable(Var::Number(variable.clone().into()));
                self.references.extend_from_slice(input.parts());
                Test::Compare(relation, Order::Bytes, Template::text(number.to_string().as_bytes()))
            }
            _ => Test::Compare(relation, Order::By(numbers_or_bytes), operand),
        })
    }

    fn network(&mut self, word: &Word) -> Option<InNetwork> {
        let operand = self.template(&word.text, false, self.span(word))?;
        if operand.as_constant().is_none() {
            return Some(InNetwork::Computed(operand));
        }
        let network = parse_network(&word.text);
        if network.is_none() {
            self.error(word, format!("`{}` is not an IP address or range", word.text))
                .help("write it as 192.0.2.7, 10.0.0.0/8 or 2001:db8::/32");
        }
        network.map(InNetwork::Constant)
    }

    pub fn pattern(&mut self, text: &str, ignore_case: bool, word: &Word) -> Option<Pattern> {
        self.loader.pattern(&pattern_source(text), pattern_options(ignore_case), self.span(word))
    }

    /// `$N` is a reference only where the operation has a pattern.
    pub fn template(&mut self, text: &str, has_groups: bool, span: Span) -> Option<Template<Var>> {
        let mut template = Template::default();
        let mut rest = text.as_bytes();
        while !rest.is_empty() {
            let (part, length) = match *rest {
                [b'$', digit @ b'0'..=b'9', ..] if has_groups => (Part::Group(Group::Rule((digit - b'0').into())), 2),
                [b'%', digit @ b'1'..=b'9', ..] => (Part::Group(Group::Condition((digit - b'0').into())), 2),
                [b'%', b'{', ..] => {
                    let Some((name, _)) = text[text.len() - rest.len() + 2..].split_once('}') else {
                        self.loader.error(span, format!("a `%{{` in `{text}` is never closed"));
                        return None;
                    };
                    (Part::Variable(self.variable(name, span)?), name.len() + 3)
                }
                _ => {
                    template.push_text(&rest[..1]);
                    rest = &rest[1..];
                    continue;
                }
            };
            if !matches!(part, Part::Group(Group::Rule(_))) {
                self.references.push(part.clone());
            }
            template.push(part);
            rest = &rest[length..];
        }
        Some(template)
    }

    fn variable(&mut self, name: &str, span: Span) -> Option<Var> {
        let variable = Var::from_name(name);
        if variable.is_none() {
            self.loader
                .error(span, format!("there is no variable `{name}`"))
                .help("a header is `%{HEADER:name}`, and the path `%{PATH}`")
                .suggest(name, Var::names());
        }
        if variable == Some(Var::Certificate) && !name.to_ascii_uppercase().starts_with("SSL_CLIENT_") {
            let message = format!("`{name}` is always empty here");
            warn_or_fall_back("variable-is-empty", name, span, &message, self.loader);
        }
        variable
    }
}

/// A leading `*` stands for `.*`.
pub fn pattern_source(text: &str) -> Vec<u8> {
    let dot = if text.starts_with('*') { "." } else { "" };
    [dot, text].concat().into_bytes()
}

pub fn pattern_options(ignore_case: bool) -> PatternOptions {
    // A decoded line break must not let a path slip past `.*$`.
    PatternOptions::new(Syntax::Pcre).ignore_case(ignore_case).dot_all()
}

fn numbers_or_bytes(left: &[u8], right: &[u8]) -> Ordering {
    integer(left).zip(integer(right)).map_or_else(|| left.cmp(right), |(left, right)| left.cmp(&right))
}
