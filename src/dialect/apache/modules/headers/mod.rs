//! mod_headers.

mod read;

use std::mem::take;

use crate::dialect::apache::language::{Expr, Var};
use crate::dialect::apache::record::Record;
use crate::dialect::apache::section::{Chain, PerSection};
use crate::engine::{Evaluator, Fault, Origin, Pattern, Span, Step, Template, Text, Tracer};
use crate::http::headers::members;
use crate::http::{Headers, assign};

const MAX_VALUE: usize = 64 * 1024;

#[derive(Default)]
pub struct HeaderEdits {
    early_request: PerSection<Vec<Edit>>,
    request: PerSection<Vec<Edit>>,
    always: PerSection<Vec<Edit>>,
    on_success: PerSection<Vec<Edit>>,
}

struct Edit {
    span: Span,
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

/// The headers that a line works on.
#[derive(Clone, Copy)]
enum Table {
    Request,
    Always,
    OnSuccess,
}

impl Table {
    fn of<'r>(self, record: &'r mut Record) -> &'r mut Headers {
        match self {
            Self::Request => record.edit_headers(),
            Self::Always => &mut record.shared.always_headers,
            Self::OnSuccess => &mut record.shared.response_headers,
        }
    }
}

impl HeaderEdits {
    #[inline]
    pub fn edit_request_early<T: Tracer>(
        &self,
        chain: &Chain,
        record: &mut Record,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        edit_request(&self.early_request, chain, record, evaluator)
    }

    #[inline]
    pub fn edit_request<T: Tracer>(
        &self,
        chain: &Chain,
        record: &mut Record,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        edit_request(&self.request, chain, record, evaluator)
    }

    #[inline]
    pub fn edits_response(&self, chain: &Chain) -> bool {
        self.always.any_along(chain.all()) || self.on_success.any_along(chain.all())
    }

    /// Stock errors and redirects are not `is_content`. They get only the lines with `always`, and no `Vary` from rules.
    pub fn edit_response<T: Tracer>(
        &self,
        is_content: bool,
        chain: &Chain,
        record: &mut Record,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        let always = self.always.along(chain.all()).flatten().map(|edit| (edit, Table::Always));
        let sections = if is_content { chain.all() } else { &[] };
        let on_success = self.on_success.along(sections).flatten().map(|edit| (edit, Table::OnSuccess));
        for (edit, table) in always.chain(on_success) {
            // A line may edit the `Vary` that the conditions before it have made.
            if is_content {
                add_vary(record);
            }
            edit.apply(table, record, evaluator)?;
        }
        if is_content {
            add_vary(record);
        }
        Ok(())
    }
}

fn add_vary(record: &mut Record) {
    let vary = &mut record.resource.vary;
    if !vary.is_empty() {
        record.shared.response_headers.append(b"Vary", vary.list());
        vary.clear();
    }
}

#[inline]
fn edit_request<T: Tracer>(
    edits: &PerSection<Vec<Edit>>,
    chain: &Chain,
    record: &mut Record,
    evaluator: &mut Evaluator<T>,
) -> Result<(), Fault> {
    for edit in edits.along(chain.all()).flatten() {
        join_repeats(&edit.name, record);
        edit.apply(Table::Request, record, evaluator)?;
    }
    Ok(())
}

/// Apache holds a request header that came more than once as one line.
fn join_repeats(name: &[u8], record: &mut Record) {
    let received = record.headers().iter().filter(|field| field.received && field.name.eq_ignore_ascii_case(name));
    if record.headers().all(name).nth(1).is_some() && received.count() > 1 {
        let mut joined = take(&mut record.shared.buffer);
        joined.clear();
        record.headers().write_joined(name, &mut joined);
        record.edit_headers().set(name, &joined);
        record.shared.buffer = joined;
    }
}

impl Edit {
    fn apply<T: Tracer>(&self, table: Table, record: &mut Record, evaluator: &mut Evaluator<T>) -> Result<(), Fault> {
        let applies = match &self.guard {
            None => true,
            Some(Guard::Env { name, is_set }) => record.resource.env.get(name).is_some() == *is_set,
            Some(Guard::Expr(expr)) => expr.holds(record, evaluator)?,
        };
        evaluator
            .record(|| Step::note(self.span, if applies { "this edits a header" } else { "its condition is false" }));
        evaluator.condition_groups().groups.clear();
        match &self.pattern {
            _ if !applies => Ok(()),
            Some(names) if self.verb == Verb::Echo => echo(names, table, record, evaluator),
            Some(pattern) => self.substitute_in_each(pattern, table, record, evaluator),
            None => record.with_expanded(&self.value, evaluator, |record, value, _| {
                let mut joined = take(&mut record.shared.buffer);
                self.write(value.bytes(), table.of(record), &mut joined);
                record.shared.buffer = joined;
                Ok(())
            }),
        }
    }

    fn write(&self, value: &[u8], headers: &mut Headers, joined: &mut Vec<u8>) {
        let name = &self.name;
        match (self.verb, headers.find_from(0, name)) {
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

    fn substitute_in_each<T: Tracer>(
        &self,
        pattern: &Pattern,
        table: Table,
        record: &mut Record,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        let mut from = 0;
        while let Some((place, value)) = table.of(record).find_from(from, &self.name) {
            evaluator.rule_groups().subject.clear().push(value, Origin::CLIENT);
            evaluator.with_captures(|evaluator, result| {
                self.substitute(pattern, &mut result.subject, record, evaluator)?;
                table.of(record).replace_at(place, result.subject.bytes());
                Ok(())
            })?;
            from = place + 1;
        }
        Ok(())
    }

    /// Appends the subject of the rule groups, with its first match or every match replaced.
    fn substitute<T: Tracer>(
        &self,
        pattern: &Pattern,
        out: &mut Text,
        record: &mut Record,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        let mut done = 0;
        loop {
            let mut old = take(evaluator.rule_groups());
            let searched = evaluator.find_at(pattern, old.subject.bytes(), done, &mut old.groups);
            let found = old.groups.get(0);
            let length = old.subject.len();
            out.push_range(&old.subject, done..found.as_ref().map_or(length, |found| found.start), Origin::WRITTEN);
            *evaluator.rule_groups() = old;
            searched?;
            let Some(found) = found else { return Ok(()) };
            evaluator.expand(&self.value, record, out)?;
            if out.len() > MAX_VALUE {
                return Err(Fault::new(500, "an edited header grew to over 64 KiB"));
            }
            done = found.end;
            if self.verb == Verb::Edit || found.is_empty() || done == length {
                out.push_range(&evaluator.rule_groups().subject, done..length, Origin::WRITTEN);
                return Ok(());
            }
        }
    }
}

fn echo<T: Tracer>(
    names: &Pattern,
    table: Table,
    record: &mut Record,
    evaluator: &mut Evaluator<T>,
) -> Result<(), Fault> {
    for field in record.request.headers.iter() {
        if evaluator.is_match(names, field.name)? {
            table.of(record).append(field.name, field.value);
        }
    }
    Ok(())
}
