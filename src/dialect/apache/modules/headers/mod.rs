//! mod_headers.

mod read;

use std::mem::take;

use crate::dialect::apache::language::{Expr, Var};
use crate::dialect::apache::record::Record;
use crate::dialect::apache::section::{Chain, PerSection};
use crate::engine::sieve::Sieve;
use crate::engine::{Evaluator, Fault, Origin, Pattern, Span, Step, Template, Text, Tracer};
use crate::http::headers::members;
use crate::http::{Headers, assign};

const MAX_VALUE: usize = 64 * 1024;

#[derive(Default)]
pub struct HeaderEdits {
    early_request: PerSection<Vec<Edit>>,
    request: PerSection<Vec<Edit>>,
    always: PerSection<ResponseEdits>,
    on_success: PerSection<ResponseEdits>,
}

#[derive(Default)]
struct ResponseEdits {
    list: Vec<Edit>,
    /// For the conditions, if there are many.
    sieve: Option<Sieve<Var>>,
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
        let always = self.always.along(chain.all()).map(|edits| (edits, Table::Always));
        let sections = if is_content { chain.all() } else { &[] };
        let on_success = self.on_success.along(sections).map(|edits| (edits, Table::OnSuccess));
        for (edits, table) in always.chain(on_success) {
            edits.apply(table, is_content, record, evaluator)?;
        }
        if is_content {
            add_vary(record);
        }
        Ok(())
    }
}

impl ResponseEdits {
    fn apply<T: Tracer>(
        &self,
        table: Table,
        is_content: bool,
        record: &mut Record,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        let sieve = evaluator.sieve_for_run(self.sieve.as_ref(), self.list.len());
        let mut first = 0;
        while let Some(next) = self.list.get(first) {
            let sieve = sieve.filter(|_| next.guard.is_some());
            // Conditions can read the response's headers, so a look-up holds only until a line applies.
            first = evaluator.sift(sieve, first, record, |evaluator, record, offers| {
                let mut place = offers.next(first);
                while let Some(edit) = self.list.get(place) {
                    // A line may edit the `Vary` that the conditions before it have made.
                    if is_content {
                        add_vary(record);
                    }
                    if edit.apply(table, record, evaluator)? {
                        return Ok(place + 1);
                    }
                    place = offers.next(place + 1);
                }
                Ok(place)
            })?;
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
    /// Returns whether its condition held.
    fn apply<T: Tracer>(&self, table: Table, record: &mut Record, evaluator: &mut Evaluator<T>) -> Result<bool, Fault> {
        let applies = match &self.guard {
            None => true,
            Some(Guard::Env { name, is_set }) => record.resource.env.get(name).is_some() == *is_set,
            Some(Guard::Expr(expr)) => expr.holds(record, evaluator)?,
        };
        evaluator
            .record(|| Step::note(self.span, if applies { "this edits a header" } else { "its condition is false" }));
        evaluator.condition_groups().groups.clear();
        if applies {
            self.carry_out(table, record, evaluator)?;
        }
        Ok(applies)
    }

    fn carry_out<T: Tracer>(
        &self,
        table: Table,
        record: &mut Record,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        match &self.pattern {
            Some(names) if self.verb == Verb::Echo => echo(names, table, record, evaluator),
            Some(pattern) => self.substitute_in_each(pattern, table, record, evaluator),
            None if let Some(value) = self.value.as_constant() => {
                self.write_to(table, value, record);
                Ok(())
            }
            None => record.with_expanded(&self.value, evaluator, |record, value, _| {
                self.write_to(table, value.bytes(), record);
                Ok(())
            }),
        }
    }

    fn write_to(&self, table: Table, value: &[u8], record: &mut Record) {
        // The request's headers are copied when they are first edited.
        if matches!((table, self.verb), (Table::Request, Verb::Unset)) && record.headers().first(&self.name).is_none() {
            return;
        }
        let mut joined = take(&mut record.shared.buffer);
        self.write(value, table.of(record), &mut joined);
        record.shared.buffer = joined;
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
