//! mod_headers, and whatever else changes a response's head.

use std::mem::{swap, take};

use super::context::Draft;
use super::driver::{Run, State};
use super::env::with_groups;
use super::expr::{self, Expr};
use super::read::Reader;
use super::read::problem::{Parsed, Problem, one_of};
use super::read::syntax::{Directive, keyword, shown};
use super::variables::{Var, add_to_list};
use crate::engine::{Evaluator, Fault, Group, Origin, Outcome, Part, Pattern, Span, Step, Template, Tracer};
use crate::http::headers::{is_token, members};
use crate::http::{Headers, Response, assign, strip_prefix_ignoring_case};

const MAX_VALUE: usize = 64 * 1024;

pub struct HeaderEdit {
    span: Span,
    /// `always` for a response, `early` for a request.
    is_special: bool,
    verb: Verb,
    name: Vec<u8>,
    /// What `edit` replaces, or the names that `echo` copies.
    pattern: Option<Pattern>,
    value: Template<Var>,
    guard: Option<Guard>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Verb {
    Set,
    SetIfEmpty,
    Add,
    Append,
    Merge,
    Unset,
    Edit,
    EditAll,
    Echo,
    Note,
}

enum Guard {
    Env { name: Vec<u8>, is_set: bool },
    Expr(Expr),
}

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

pub fn read(directive_name: &str, directive: &Directive, draft: &mut Draft, reader: &mut Reader) -> Parsed<()> {
    let usage = || Problem::usage(directive, "ACTION NAME [VALUE] [env=NAME|expr=EXPRESSION]");
    let (is_response, mut words) = (directive_name == "Header", directive.words().into_iter().peekable());
    let table = words.next_if(|word| is_response && matches!(&keyword(word)[..], "always" | "onsuccess"));
    let mut next = || words.next().ok_or_else(usage);
    let (verb, mut name) = (one_of(&next()?, &VERBS)?, next()?);
    let pattern = match verb {
        Verb::Edit | Verb::EditAll => Some(reader.pattern(&next()?, false, directive)?),
        Verb::Echo => Some(reader.pattern(&name, false, directive)?),
        _ => None,
    };
    let value = if matches!(verb, Verb::Unset | Verb::Echo) { Vec::new() } else { next()? };
    let value = match value.strip_prefix(b"expr=") {
        Some(text) => expr::parse_string(text, directive, reader)?,
        None => format(&value, pattern.is_some())?,
    };
    let last = words.next();
    let is_early = last.as_ref().is_some_and(|word| keyword(word) == "early");
    let guard = last.filter(|_| !is_early).map(|word| guard(&word, directive, reader)).transpose()?;
    if words.next().is_some() {
        return Err(usage());
    }
    name.truncate(memchr::memchr(b':', &name).unwrap_or(name.len()));
    if verb == Verb::Note {
        reader.loader.no_effect("Header note");
        return Ok(());
    }
    if verb != Verb::Echo && !is_token(&name) {
        return Err(Problem::about(&name, "cannot be a header's name"));
    }
    let is_special = if is_response { table.is_some_and(|word| keyword(&word) == "always") } else { is_early };
    let edits = if is_response { &mut draft.edits().response_headers } else { &mut draft.edits().request_headers };
    edits.push(HeaderEdit { span: directive.span, is_special, verb, name, pattern, value, guard });
    Ok(())
}

fn guard(word: &[u8], directive: &Directive, reader: &mut Reader) -> Parsed<Guard> {
    match (strip_prefix_ignoring_case(word, b"env="), strip_prefix_ignoring_case(word, b"expr=")) {
        (Some([b'!', name @ ..]), _) => Ok(Guard::Env { name: name.to_vec(), is_set: false }),
        (Some(name), _) => Ok(Guard::Env { name: name.to_vec(), is_set: true }),
        (_, Some(text)) => expr::parse(text, true, directive, reader).map(Guard::Expr),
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
            with_groups(plain, Group::Rule).parts().iter().for_each(|part| template.push(part.clone()));
        } else if !plain.is_empty() {
            template.push_text(plain);
        }
        let (argument, rest) = match text {
            [] => break,
            [b'%', b'{', rest @ ..] => crate::http::split_once(rest, b'}').ok_or("a `%{` lacks its `}`")?,
            _ => (&b""[..], &text[1..]),
        };
        match rest.first() {
            None | Some(b'%') if argument.is_empty() => template.push_text(b"%"),
            Some(b'e') => template.push(Part::Variable(Var::EnvOrNull(argument.into()))),
            Some(b's') => template.push(Part::Variable(Var::of_tls(&shown(argument).to_ascii_uppercase()))),
            Some(b't') => {
                template.push_text(b"t=");
                template.push(Part::Variable(Var::ArrivalMicroseconds));
            }
            Some(b'D' | b'l' | b'i' | b'b') => {
                return Err(Problem::unsupported(
                    "HeaderTiming",
                    "`%D`, `%l`, `%i` and `%b` describe Apache's own workings",
                ));
            }
            _ => return Err(Problem::about(&text[..text.len().min(2)], "is no format").help("write `%%` for a `%`")),
        }
        text = rest.get(1..).unwrap_or_default();
    }
    Ok(template)
}

type Table = fn(&mut State) -> &mut Headers;

impl Run<'_> {
    #[inline]
    pub fn edit_request<T: Tracer>(&mut self, early: bool, evaluator: &mut Evaluator<T>) -> Result<(), Fault> {
        for place in 0..self.state.chain.len() {
            let Some(edits) = &self.context(place).edits else { continue };
            for edit in edits.request_headers.iter().filter(|edit| edit.is_special == early) {
                self.join_repeats(&edit.name);
                self.edit(edit, |state| &mut state.request_headers, evaluator)?;
            }
        }
        Ok(())
    }

    /// Apache holds a request header that came more than once as one line.
    fn join_repeats(&mut self, name: &[u8]) {
        if self.request_headers().iter().filter(|field| field.received && field.name.eq_ignore_ascii_case(name)).count()
            > 1
        {
            let State { request_headers, spare: joined, .. } = &mut *self.state;
            joined.clear();
            request_headers.write_joined(name, joined);
            request_headers.set(name, joined);
        }
    }

    pub fn edits_response(&self) -> bool {
        let State { always, vary, content_type, error, .. } = &*self.state;
        let by_rules = always.iter().len() > 0 || !vary.is_empty() || !content_type.is_empty() || error.is_some();
        by_rules
            || self.merged().any(|context| context.edits.as_ref().is_some_and(|it| !it.response_headers.is_empty()))
            || self.has_reverse_mappings()
    }

    pub fn edit_response<T: Tracer>(
        &mut self,
        outcome: Outcome,
        response: &mut Response,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        let is_upstreams = outcome == Outcome::Forward;
        if let Some(status) = self.state.error.filter(|_| is_upstreams) {
            response.status = status;
            response.reason.clear();
        }
        self.state.response_status = response.status;
        swap(&mut self.state.response_headers, &mut response.headers);
        let edited = self.edit_head(is_upstreams, evaluator);
        swap(&mut self.state.response_headers, &mut response.headers);
        self.state.always.iter().for_each(|field| response.headers.append(field.name, field.value));
        join_vary(&mut response.headers, &mut self.state.spare);
        edited
    }

    fn edit_head<T: Tracer>(&mut self, is_upstreams: bool, evaluator: &mut Evaluator<T>) -> Result<(), Fault> {
        if is_upstreams && self.has_reverse_mappings() {
            self.map_in_reverse(evaluator)?;
        }
        if is_upstreams && !self.state.content_type.is_empty() {
            self.state.response_headers.set(b"Content-Type", &self.state.content_type);
        }
        for always in [true, false].into_iter().filter(|&always| always || is_upstreams) {
            let table: Table = if always { |state| &mut state.always } else { |state| &mut state.response_headers };
            for place in 0..self.state.chain.len() {
                let Some(edits) = &self.context(place).edits else { continue };
                for edit in edits.response_headers.iter().filter(|edit| edit.is_special == always) {
                    self.flush_vary(is_upstreams);
                    self.edit(edit, table, evaluator)?;
                }
            }
        }
        self.flush_vary(is_upstreams);
        Ok(())
    }

    fn flush_vary(&mut self, is_upstreams: bool) {
        if let Some(names) = self.state.vary.strip_suffix(b",").filter(|_| is_upstreams) {
            self.state.response_headers.append(b"Vary", names);
        }
        self.state.vary.clear();
    }

    fn edit<T: Tracer>(&mut self, edit: &HeaderEdit, table: Table, evaluator: &mut Evaluator<T>) -> Result<(), Fault> {
        let applies = match &edit.guard {
            None => true,
            Some(Guard::Env { name, is_set }) => self.state.env.get(name).is_some() == *is_set,
            Some(Guard::Expr(expr)) => self.holds(expr, evaluator)?,
        };
        evaluator
            .record(|| Step::note(edit.span, if applies { "this edits a header" } else { "its condition is false" }));
        evaluator.condition_groups().groups.clear();
        match &edit.pattern {
            _ if !applies => Ok(()),
            Some(names) if edit.verb == Verb::Echo => self.request.headers.iter().try_for_each(|field| {
                if evaluator.is_match(names, field.name)? {
                    table(self.state).append(field.name, field.value);
                }
                Ok(())
            }),
            Some(pattern) => self.substitute_in(edit, pattern, table, evaluator),
            None => self.with_expanded(&edit.value, evaluator, |run, value, _| {
                let mut joined = take(&mut run.state.spare);
                write(edit, value.bytes(), table(run.state), &mut joined);
                run.state.spare = joined;
                Ok(())
            }),
        }
    }

    fn substitute_in<T: Tracer>(
        &mut self,
        edit: &HeaderEdit,
        pattern: &Pattern,
        table: Table,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        let mut from = 0;
        while let Some((place, value)) = table(self.state).find_from(from, &edit.name) {
            evaluator.rule_groups().subject.clear().push(value, Origin::CLIENT);
            evaluator.with_captures(|evaluator, result| {
                let (out, mut done) = (&mut result.subject, 0);
                loop {
                    let mut old = take(evaluator.rule_groups());
                    let found = evaluator.find_at(pattern, old.subject.bytes(), done, &mut old.groups);
                    let whole = old.groups.get(0);
                    out.push_range(
                        &old.subject,
                        done..whole.as_ref().map_or(usize::MAX, |it| it.start),
                        Origin::WRITTEN,
                    );
                    *evaluator.rule_groups() = old;
                    let Some(whole) = found.map(|_| whole)? else { break };
                    evaluator.expand(&edit.value, self, out)?;
                    if out.len() > MAX_VALUE {
                        return Err(Fault::new(500, "an edited header grew to over 64 KiB"));
                    }
                    let old = &evaluator.rule_groups().subject;
                    done = whole.end;
                    if edit.verb == Verb::Edit || whole.is_empty() || done == old.len() {
                        out.push_range(old, done..old.len(), Origin::WRITTEN);
                        break;
                    }
                }
                table(self.state).replace_at(place, out.bytes());
                Ok(())
            })?;
            from = place + 1;
        }
        Ok(())
    }
}

fn write(edit: &HeaderEdit, value: &[u8], headers: &mut Headers, joined: &mut Vec<u8>) {
    let name = &edit.name;
    match (edit.verb, headers.find_from(0, name)) {
        (Verb::Unset, _) => headers.remove(name),
        (Verb::Add, _) | (_, None) => headers.append(name, value),
        (Verb::Set, _) => headers.set(name, value),
        (Verb::SetIfEmpty, _) => {}
        (Verb::Merge, Some((_, old))) if members(old).any(|member| member == value) => {}
        (_, Some((place, old))) => {
            assign(joined, old);
            joined.extend_from_slice(b", ");
            joined.extend_from_slice(value);
            headers.replace_at(place, joined);
        }
    }
}

/// Makes one `Vary` line of all, with no repeats.
fn join_vary(headers: &mut Headers, names: &mut Vec<u8>) {
    names.clear();
    headers.all(b"Vary").flat_map(members).for_each(|name| add_to_list(names, name));
    if let Some(names) = names.strip_suffix(b",") {
        headers.set(b"Vary", names);
    }
}
