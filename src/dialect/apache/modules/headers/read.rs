//! Reads `Header` and `RequestHeader`.

use super::{Edit, Guard, HeaderEdits, Verb};
use crate::dialect::apache::language::{Var, Varies, parse_expression, parse_string, with_groups};
use crate::dialect::apache::reading::{Module, Reading};
use crate::dialect::apache::section::SectionId;
use crate::dialect::apache::syntax::catalog::{Allowed, Directives};
use crate::dialect::apache::syntax::problem::{Parsed, Problem, one_of};
use crate::dialect::apache::syntax::{Directive, keyword, shown};
use crate::dialect::common::facts::Fact;
use crate::engine::sieve::{MIN_RUN, Sieve, Subjects};
use crate::engine::{Deployment, Group, Loader, Part, Purpose, Template};
use crate::http::headers::is_token;
use crate::http::{split_once, strip_prefix_ignoring_case};

const VERBS: [(&str, Verb); 10] = [
    ("set", Verb::Set),
    ("setifempty", Verb::SetIfEmpty),
    ("add", Verb::Add),
    ("append", Verb::Append),
    ("merge", Verb::Merge),
    ("unset", Verb::Unset),
    ("edit", Verb::Edit),
    ("edit*", Verb::EditAll),
    ("echo", Verb::Echo),
    ("note", Verb::Note),
];

impl Module for HeaderEdits {
    fn directives(&self, _: Deployment) -> Directives {
        &[(Allowed::Under("FileInfo"), "Header RequestHeader")]
    }

    fn read(&mut self, directive_name: &str, directive: &Directive, reading: &mut Reading) -> Parsed<()> {
        let usage = || Problem::usage(directive, "ACTION NAME [VALUE] [env=NAME|expr=EXPRESSION]");
        let is_response = directive_name == "Header";
        let mut words = directive.words().into_iter().peekable();
        let table = words.next_if(|word| is_response && matches!(&keyword(word)[..], "always" | "onsuccess"));
        let mut next = || words.next().ok_or_else(usage);
        let verb = one_of(&next()?, &VERBS)?;
        let mut name = next()?;
        let pattern = match verb {
            Verb::Edit | Verb::EditAll => Some(reading.pattern(&next()?, false, directive)?),
            Verb::Echo => Some(reading.pattern(&name, false, directive)?),
            _ => None,
        };
        let value = if matches!(verb, Verb::Unset | Verb::Echo) { Vec::new() } else { next()? };
        let value = match value.strip_prefix(b"expr=") {
            Some(text) => parse_string(text, directive, reading)?,
            None => format(&value, pattern.is_some())?,
        };
        let is_early = words.next_if(|word| keyword(word) == "early").is_some();
        let condition = if is_early { None } else { words.next() };
        let guard = condition.map(|word| guard(&word, directive, reading)).transpose()?;
        if words.next().is_some() {
            return Err(usage());
        }
        name.truncate(memchr::memchr(b':', &name).unwrap_or(name.len()));
        if verb == Verb::Note {
            reading.loader.no_effect("Header note");
            return Ok(());
        }
        if verb != Verb::Echo && !is_token(&name) {
            return Err(Problem::about(&name, "cannot be a header's name"));
        }
        let section = reading.section.id;
        let edits = match table {
            Some(word) if keyword(&word) == "always" => &mut self.always.entry(section).list,
            _ if is_response => &mut self.on_success.entry(section).list,
            _ if is_early => self.early_request.entry(section),
            _ => self.request.entry(section),
        };
        edits.push(Edit { span: directive.span, verb, name, pattern, value, guard });
        Ok(())
    }

    fn end_section(&mut self, reading: &mut Reading) {
        let section = reading.section.id;
        let mut guarded = self.request.get(section).into_iter().flatten().filter(|edit| edit.guard.is_some());
        if let Some(first) = guarded.next() {
            reading.loader.note_linear(first.span, 1 + guarded.count(), "header lines with conditions");
        }
        for edits in [&mut self.always, &mut self.on_success].into_iter().filter_map(|table| table.get_mut(section)) {
            edits.sieve = sieve(&edits.list, reading.loader);
        }
    }

    fn has_effect_in(&self, section: SectionId) -> bool {
        self.early_request.has(section)
            || self.request.has(section)
            || self.always.has(section)
            || self.on_success.has(section)
    }
}

fn sieve(edits: &[Edit], loader: &mut Loader) -> Option<Sieve<Var>> {
    if edits.iter().filter(|edit| edit.guard.is_some()).count() < MIN_RUN {
        return None;
    }
    let ways_of = |place: usize, subjects: &mut Subjects<Var>| match &edits[place].guard {
        Some(Guard::Expr(expr)) if !expr.reads_vary() => expr.ways_to_be(true, subjects),
        _ => Vec::new(),
    };
    Sieve::of_run(edits, ways_of, edits[0].span, "header lines", loader)
}

fn guard(word: &[u8], directive: &Directive, reading: &mut Reading) -> Parsed<Guard> {
    match (strip_prefix_ignoring_case(word, b"env="), strip_prefix_ignoring_case(word, b"expr=")) {
        (Some([b'!', name @ ..]), _) => Ok(Guard::Env { name: name.to_vec(), is_set: false }),
        (Some(name), _) => Ok(Guard::Env { name: name.to_vec(), is_set: true }),
        (_, Some(text)) => parse_expression(text, Varies::OnRead, directive, reading).map(Guard::Expr),
        _ => {
            Err(Problem::about(word, "is none of `env=`, `expr=` and `early`").help("a value with spaces needs quotes"))
        }
    }
}

/// A value with mod_headers' `%` formats in it, and with `$N` if it `has_groups`.
fn format(mut text: &[u8], has_groups: bool) -> Parsed<Template<Var>> {
    let mut template = Template::default();
    while !text.is_empty() {
        let plain = text.split_off(..memchr::memchr(b'%', text).unwrap_or(text.len())).unwrap_or_default();
        if has_groups {
            for part in with_groups(plain, Group::Rule).parts() {
                template.push(part.clone());
            }
        } else if !plain.is_empty() {
            template.push_text(plain);
        }
        let (argument, rest) = match text {
            [] => break,
            [b'%', b'{', rest @ ..] => split_once(rest, b'}').ok_or("a `%{` lacks its `}`")?,
            _ => (&b""[..], &text[1..]),
        };
        match rest.first() {
            None | Some(b'%') if argument.is_empty() => template.push_text(b"%"),
            Some(b'e') => template.push(Part::Variable(Var::EnvOrNull(argument.into()))),
            Some(b's') => template.push(Part::Variable(Var::of_tls(&shown(argument).to_ascii_uppercase()))),
            Some(b't') => {
                template.push_text(b"t=");
                template.push(Part::Variable(Var::Fact(Fact::ArrivalMicroseconds)));
            }
            Some(b'D' | b'l' | b'i' | b'b') => {
                return Err(Problem::Unsupported {
                    purpose: Purpose::Harmless,
                    feature: "HeaderTiming".into(),
                    why: "`%D`, `%l`, `%i` and `%b` describe Apache's own workings".into(),
                });
            }
            _ => return Err(Problem::about(&text[..text.len().min(2)], "is no format").help("write `%%` for a `%`")),
        }
        text = rest.get(1..).unwrap_or_default();
    }
    Ok(template)
}
