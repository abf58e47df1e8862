//! mod_setenvif and mod_env: the variables that rules set for one another, and for scripts.

use std::ffi::OsStr;
use std::mem::swap;
use std::os::unix::ffi::OsStrExt;

use crate::dialect::apache::language::{OwnTest, Var, Varies, parse_expression, with_groups};
use crate::dialect::apache::reading::{Module, Reading};
use crate::dialect::apache::record::Record;
use crate::dialect::apache::section::{Chain, PerSection, SectionId};
use crate::dialect::apache::syntax::catalog::{Allowed, Directives};
use crate::dialect::apache::syntax::problem::{Parsed, Problem};
use crate::dialect::apache::syntax::{Directive, keyword};
use crate::dialect::common::facts::Fact;
use crate::engine::{
    Bindings, Condition, Deployment, Evaluator, Fault, Flow, Group, Match, Origin, Rule, RuleList, Step, Template,
    Test, Tracer,
};
use crate::http::escape::ByteSet;
use crate::http::split_once;

#[derive(Debug)]
struct Assignment {
    name: Vec<u8>,
    /// `None` unsets it.
    value: Option<Template<Var>>,
}

type SetEnvIf = Rule<Var, Vec<Assignment>>;

#[derive(Default)]
pub struct Env {
    /// `SetEnvIf` lines, until their section has been read whole.
    unindexed: PerSection<Vec<SetEnvIf>>,
    conditional: PerSection<RuleList<Var, Vec<Assignment>>>,
    unconditional: PerSection<Vec<Assignment>>,
}

impl Module for Env {
    fn directives(&self, _: Deployment) -> Directives {
        &[(
            Allowed::Under("FileInfo"),
            "SetEnvIf SetEnvIfNoCase SetEnvIfExpr BrowserMatch BrowserMatchNoCase SetEnv UnsetEnv PassEnv",
        )]
    }

    fn read(&mut self, name: &str, directive: &Directive, reading: &mut Reading) -> Parsed<()> {
        let mut words = directive.words();
        let constant =
            |name: &[u8], value: Option<&[u8]>| Assignment { name: name.to_vec(), value: value.map(Template::text) };
        let loader = &mut *reading.loader;
        let passed = |name: &Vec<u8>| Some(constant(name, Some(loader.variable(OsStr::from_bytes(name))?.as_bytes())));
        let assignments = match (name, &words[..]) {
            ("SetEnv", [name]) => vec![constant(name, Some(b""))],
            ("SetEnv", [name, value]) => vec![constant(name, Some(value))],
            ("SetEnv", _) => return Err(Problem::usage(directive, "NAME [VALUE]")),
            ("UnsetEnv", names) => names.iter().map(|name| constant(name, None)).collect(),
            ("PassEnv", names) => names.iter().filter_map(passed).collect(),
            _ => {
                if name.starts_with("BrowserMatch") {
                    words.insert(0, b"User-Agent".into());
                }
                let rule = conditional(name, &words, directive, reading)?;
                self.unindexed.entry(reading.section.id).push(rule);
                return Ok(());
            }
        };
        self.unconditional.entry(reading.section.id).extend(assignments);
        Ok(())
    }

    fn end_section(&mut self, reading: &mut Reading) {
        if let Some(rules) = self.unindexed.remove(reading.section.id) {
            self.conditional.insert(reading.section.id, RuleList::new(rules, reading.loader));
        }
    }

    fn has_effect_in(&self, section: SectionId) -> bool {
        self.conditional.has(section) || self.unconditional.has(section)
    }
}

fn conditional(name: &str, words: &[Vec<u8>], directive: &Directive, reading: &mut Reading) -> Parsed<SetEnvIf> {
    const NAME: ByteSet = ByteSet::ALPHANUMERIC.with(b"-_");
    let span = directive.span;
    let ignore_case = name.ends_with("NoCase");
    let by_test = |test, settings| {
        let condition =
            Condition { span, input: Template::default(), test: Test::Own(test), negated: false, or_next: false };
        let action = assignments(settings, |value| with_groups(value, Group::Condition));
        Rule { span, matcher: None, conditions: vec![condition].into(), flow: Flow::default(), action }
    };
    let (subject, regex, settings) = match (name, words) {
        ("SetEnvIfExpr", [text, settings @ ..]) if !settings.is_empty() => {
            let expr = parse_expression(text, Varies::OnRead, directive, reading)?;
            return Ok(by_test(OwnTest::Expression { expr, keeps_groups: true }, settings));
        }
        ("SetEnvIfExpr", _) => return Err(Problem::usage(directive, "\"EXPRESSION\" NAME[=VALUE] ...")),
        (_, [subject, regex, settings @ ..]) if !settings.is_empty() && !regex.is_empty() => (subject, regex, settings),
        _ if name.starts_with("BrowserMatch") => return Err(Problem::usage(directive, "REGEX NAME[=VALUE] ...")),
        _ => return Err(Problem::usage(directive, "HEADER REGEX NAME[=VALUE] ...")),
    };
    let pattern = reading.pattern(regex, ignore_case, directive)?;
    let subject = match &keyword(subject)[..] {
        "request_uri" => Var::Uri,
        "request_method" => Var::Method,
        "request_protocol" => Var::Fact(Fact::Protocol),
        "remote_addr" | "remote_host" => Var::CLIENT_ADDRESS,
        "server_addr" => Var::Fact(Fact::ServerAddress),
        _ if NAME.contains_all(subject) => Var::HeaderOrEnv(subject[..].into()),
        _ => {
            let name = reading.pattern(subject, ignore_case, directive)?;
            return Ok(by_test(OwnTest::SomeHeader { name, value: pattern }, settings));
        }
    };
    subject.note_test(span, reading);
    // Apache searches for plain text without a regex, and then has no groups to fill in.
    let action =
        assignments(settings, |it| if is_plain(regex) { Template::text(it) } else { with_groups(it, Group::Rule) });
    let matcher = Some(Match { subject, pattern, negated: false });
    Ok(Rule { span, matcher, conditions: Vec::new().into(), flow: Flow::default(), action })
}

fn is_plain(mut regex: &[u8]) -> bool {
    const SPECIAL: ByteSet = ByteSet::EMPTY.with(br"^.$|()[]*+?{}\");
    loop {
        regex = match regex {
            [] => return true,
            [b'\\', escaped, rest @ ..] if SPECIAL.contains(*escaped) => rest,
            [byte, rest @ ..] if !SPECIAL.contains(*byte) => rest,
            _ => return false,
        };
    }
}

fn assignments(settings: &[Vec<u8>], template: impl Fn(&[u8]) -> Template<Var>) -> Vec<Assignment> {
    let assignment = |setting: &Vec<u8>| {
        let (name, value) = split_once(setting, b'=').unwrap_or((setting, b""));
        let (name, value) = match (name, value) {
            ([b'!', name @ ..], b"") | (name, [b'!', ..]) => (name, None),
            (name, b"") => (name, Some(Template::text(b"1"))),
            (name, value) => (name, Some(template(value))),
        };
        Assignment { name: name.to_vec(), value }
    };
    settings.iter().map(assignment).collect()
}

impl Env {
    /// Runs the `SetEnvIf` lines of `sections`.
    #[inline]
    pub fn set_if<T: Tracer>(
        &self,
        sections: &[SectionId],
        record: &mut Record,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        for list in self.conditional.along(sections) {
            let mut walk = list.walk();
            while let Some(rule) = walk.next(record, evaluator)? {
                carry_out(&rule.action, record, evaluator)?;
            }
        }
        Ok(())
    }

    #[inline]
    pub fn set<T: Tracer>(
        &self,
        chain: &Chain,
        record: &mut Record,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        for assignments in self.unconditional.along(chain.all()) {
            carry_out(assignments, record, evaluator)?;
        }
        if record.request.arrival.https {
            record.resource.env.set(b"HTTPS", b"on", Origin::INSERTED)?;
        }
        Ok(())
    }
}

fn carry_out<T: Tracer>(
    assignments: &[Assignment],
    record: &mut Record,
    evaluator: &mut Evaluator<T>,
) -> Result<(), Fault> {
    for Assignment { name, value } in assignments {
        let Some(value) = value else {
            record.resource.env.remove(name);
            continue;
        };
        record.with_expanded(value, evaluator, |record, value, evaluator| {
            evaluator
                .record(|| Step::note(None, format!("env {}:{}", name.escape_ascii(), value.bytes().escape_ascii())));
            record.resource.env.set_text(name, value)
        })?;
    }
    Ok(())
}

/// Gives every variable the name that it has after an internal redirect. `old` is working space.
pub fn rename_for_redirect(record: &mut Record, old: &mut Bindings<true>) -> Result<(), Fault> {
    swap(&mut record.resource.env, old);
    let env = &mut record.resource.env;
    env.copy_renamed(old, b"REDIRECT_")?;
    let status = record.shared.error.unwrap_or(200);
    env.set(b"REDIRECT_STATUS", itoa::Buffer::new().format(status).as_bytes(), Origin::INSERTED)
}
