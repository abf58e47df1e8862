//! mod_setenvif and mod_env.

use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;

use super::context::Draft;
use super::driver::{Run, State};
use super::expr;
use super::read::Reader;
use super::read::problem::{Parsed, Problem};
use super::read::syntax::{Directive, keyword};
use super::variables::{OwnTest, Var};
use crate::engine::{
    Condition, Evaluator, Fault, Flow, Group, Match, Origin, Part, Rule, Step, Template, Test, Tracer,
};
use crate::http::escape::ByteSet;
use crate::http::{assign, split_once};

#[derive(Debug)]
pub struct Assignment {
    name: Vec<u8>,
    /// `None` unsets it.
    value: Option<Template<Var>>,
}

pub type SetEnvIf = Rule<Var, Vec<Assignment>>;

/// Text in which only `$N` and `\c` are special.
pub fn with_groups(mut text: &[u8], group: fn(usize) -> Group) -> Template<Var> {
    let mut template = Template::default();
    loop {
        text = match text {
            [] => return template,
            [b'$', digit @ b'0'..=b'9', rest @ ..] => {
                template.push(Part::Group(group(usize::from(digit - b'0'))));
                rest
            }
            [b'\\', byte, rest @ ..] | [byte, rest @ ..] => {
                template.push_text(&[*byte]);
                rest
            }
        };
    }
}

pub fn read(name: &str, directive: &Directive, draft: &mut Draft, reader: &mut Reader) -> Parsed<()> {
    let mut words = directive.words();
    let constant =
        |name: &[u8], value: Option<&[u8]>| Assignment { name: name.to_vec(), value: value.map(Template::text) };
    match (name, &words[..]) {
        ("SetEnv", [name]) => draft.edits().set_env.push(constant(name, Some(b""))),
        ("SetEnv", [name, value]) => draft.edits().set_env.push(constant(name, Some(value))),
        ("SetEnv", _) => return Err(Problem::usage(directive, "NAME [VALUE]")),
        ("UnsetEnv", names) => draft.edits().set_env.extend(names.iter().map(|name| constant(name, None))),
        ("PassEnv", names) => {
            let passed =
                |name: &Vec<u8>| Some(constant(name, Some(std::env::var_os(OsStr::from_bytes(name))?.as_bytes())));
            draft.edits().set_env.extend(names.iter().filter_map(passed));
        }
        _ => {
            if name.starts_with("BrowserMatch") {
                words.insert(0, b"User-Agent".into());
            }
            draft.set_env_if.push(conditional(name, &words, directive, reader)?);
        }
    }
    Ok(())
}

fn conditional(name: &str, words: &[Vec<u8>], directive: &Directive, reader: &mut Reader) -> Parsed<SetEnvIf> {
    const NAME: ByteSet = ByteSet::ALPHANUMERIC.with(b"-_");
    let (span, ignore_case) = (directive.span, name.ends_with("NoCase"));
    let by_test = |test, settings| {
        let condition =
            Condition { span, input: Template::default(), test: Test::Own(test), negated: false, or_next: false };
        let action = assignments(settings, |value| with_groups(value, Group::Condition));
        Rule { span, matcher: None, conditions: vec![condition].into(), flow: Flow::default(), action }
    };
    let (subject, regex, settings) = match (name, words) {
        ("SetEnvIfExpr", [text, settings @ ..]) if !settings.is_empty() => {
            let expr = expr::parse(text, true, directive, reader)?;
            return Ok(by_test(OwnTest::Expression { expr, keeps_groups: true }, settings));
        }
        ("SetEnvIfExpr", _) => return Err(Problem::usage(directive, "\"EXPRESSION\" NAME[=VALUE] ...")),
        (_, [subject, regex, settings @ ..]) if !settings.is_empty() && !regex.is_empty() => (subject, regex, settings),
        _ if name.starts_with("BrowserMatch") => return Err(Problem::usage(directive, "REGEX NAME[=VALUE] ...")),
        _ => return Err(Problem::usage(directive, "HEADER REGEX NAME[=VALUE] ...")),
    };
    let pattern = reader.pattern(regex, ignore_case, directive)?;
    let subject = match &keyword(subject)[..] {
        "request_uri" => Var::Uri,
        "request_method" => Var::Method,
        "request_protocol" => Var::Protocol,
        "remote_addr" | "remote_host" => Var::ClientAddress,
        "server_addr" => Var::ServerAddress,
        _ if NAME.contains_all(subject) => Var::HeaderOrEnv(subject[..].into()),
        _ => {
            let name = reader.pattern(subject, ignore_case, directive)?;
            return Ok(by_test(OwnTest::SomeHeader { name, value: pattern }, settings));
        }
    };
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

impl Run<'_> {
    /// Runs the `SetEnvIf` lines of the contexts at `places` in the chain.
    #[inline]
    pub fn set_env_if<T: Tracer>(&mut self, places: Range<usize>, evaluator: &mut Evaluator<T>) -> Result<(), Fault> {
        for place in places {
            let Some(list) = &self.context(place).set_env_if else { continue };
            let mut walk = list.walk();
            while let Some(rule) = walk.next(self, evaluator)? {
                self.assign(&rule.action, evaluator)?;
            }
        }
        Ok(())
    }

    #[inline]
    pub fn set_env<T: Tracer>(&mut self, evaluator: &mut Evaluator<T>) -> Result<(), Fault> {
        for place in 0..self.state.chain.len() {
            let Some(edits) = &self.context(place).edits else { continue };
            self.assign(&edits.set_env, evaluator)?;
        }
        if self.request.arrival.https { self.state.env.set(b"HTTPS", b"on", Origin::INSERTED) } else { Ok(()) }
    }

    fn assign<T: Tracer>(&mut self, assignments: &[Assignment], evaluator: &mut Evaluator<T>) -> Result<(), Fault> {
        for Assignment { name, value } in assignments {
            let Some(value) = value else {
                self.state.env.remove(name);
                continue;
            };
            self.with_expanded(value, evaluator, |run, value, evaluator| {
                evaluator.record(|| {
                    Step::note(None, format!("env {}:{}", name.escape_ascii(), value.bytes().escape_ascii()))
                });
                run.state.env.set_text(name, value)
            })?;
        }
        Ok(())
    }

    /// Gives every variable the name that it has after an internal redirect.
    pub fn carry_env_over(&mut self) -> Result<(), Fault> {
        let State { env, spare_env: old, spare: renamed, spare_text: value, error, .. } = &mut *self.state;
        std::mem::swap(env, old);
        env.clear();
        for (name, ..) in old.iter() {
            assign(renamed, b"REDIRECT_");
            renamed.extend_from_slice(name);
            old.write(name, value.clear());
            env.set_text(renamed, value)?;
        }
        env.set(b"REDIRECT_STATUS", itoa::Buffer::new().format(error.unwrap_or(200)).as_bytes(), Origin::INSERTED)
    }
}
