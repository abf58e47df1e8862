//! Outbound rules that read the body: tag filters, and patterns over the whole text.

use std::mem::{swap, take};

use super::tags::Attributes;
use super::{ResponseScope, Stage, Work, encoding};
use crate::dialect::iis::variables::{NO_SUCH_CAPTURE, Var};
use crate::engine::pattern::Groups;
use crate::engine::{Captures, Conditions, Evaluator, Fault, Origin, Pattern, Span, Step, Template, Tracer};
use crate::http::{Response, assign, parse_digits, split_once, strip_prefix_ignoring_case};

/// The most that one rule may add to a body.
const MAX_GROWTH: usize = 32 * 1024 * 1024;
/// Each stretch of this many bytes gets a request's whole time allowance.
const BYTES_PER_BUDGET: usize = 32 * 1024;

pub struct TextRule {
    pub span: Span,
    pub pattern: Pattern,
    /// The whole body is then the one match, if the pattern is not found in it.
    pub negated: bool,
    pub conditions: Conditions<Var>,
    /// `None` for the action `None`.
    pub replacement: Option<Vec<Piece>>,
    pub occurrences: u64,
    pub stops: bool,
}

/// A capture may be as long as the body, so it is copied past the limit on what a template expands to.
pub enum Piece {
    Capture(usize),
    Template(Template<Var>),
}

/// Copies a body, with replacements.
struct Editor<'b> {
    body: &'b [u8],
    out: &'b mut Vec<u8>,
    copied: usize,
    budgeted: usize,
}

impl<'b> Editor<'b> {
    fn new(body: &'b [u8], out: &'b mut Vec<u8>) -> Self {
        out.clear();
        Self { body, out, copied: 0, budgeted: 0 }
    }

    fn reach<T: Tracer>(&mut self, at: usize, evaluator: &mut Evaluator<T>) -> Result<(), Fault> {
        if at >= self.budgeted {
            evaluator.renew_budget();
            self.budgeted = at + BYTES_PER_BUDGET;
        }
        if self.out.len() > self.body.len() + MAX_GROWTH {
            return Err(Fault::new(500, "an outbound rule made the body over 32 MiB longer"));
        }
        Ok(())
    }

    /// Leaves out a range. What is appended to the result takes its place.
    fn cut(&mut self, range: std::ops::Range<usize>) -> &mut Vec<u8> {
        self.out.extend_from_slice(&self.body[self.copied..range.start]);
        self.copied = range.end;
        self.out
    }

    fn finish(mut self) {
        self.cut(self.body.len()..self.body.len());
    }
}

/// Whether `Content-Range` says that a 206 holds the whole representation.
fn is_whole_range(response: &Response) -> bool {
    let range = response.headers.first(b"Content-Range").and_then(|it| strip_prefix_ignoring_case(it, b"bytes 0-"));
    let ends = range.and_then(|range| split_once(range, b'/'));
    ends.and_then(|(last, length)| Some(parse_digits(last)?.checked_add(1)? == parse_digits(length)?)) == Some(true)
}

impl<'a> ResponseScope<'a> {
    /// Makes the head fit for a body that rules edit. Returns whether this response has such a body.
    pub(super) fn prepare_for_body<T: Tracer>(&mut self, evaluator: &mut Evaluator<T>) -> Result<bool, Fault> {
        let response = &mut *self.response;
        let content_type = response.headers.first(b"Content-Type").unwrap_or_default();
        let never_ends = strip_prefix_ignoring_case(content_type, b"text/event-stream").is_some();
        if never_ends || (response.status == 206 && !is_whole_range(response)) {
            evaluator.record(|| Step::note(None, "body rules do not run on an event stream or on part of a body"));
            return Ok(false);
        }
        if matches!(response.status, ..200 | 204) {
            return Ok(false);
        }
        if response.status == 206 {
            response.status = 200;
            response.reason.clear();
        }
        // The bytes are no longer the upstream's, so nobody may resume or verify a download by its word.
        if let Some(tag) = response.headers.first(b"ETag").filter(|tag| tag.starts_with(b"\"")) {
            let weak_tag = &mut self.state.buffer;
            assign(weak_tag, b"W/");
            weak_tag.extend_from_slice(tag);
            response.headers.set(b"ETag", weak_tag);
        }
        let is_empty = response.headers.first(b"Content-Length") == Some(b"0");
        for name in ["Accept-Ranges", "Content-Range", "Content-MD5", "Digest", "Content-Digest", "Repr-Digest"] {
            response.headers.remove(name.as_bytes());
        }
        self.state.is_gzip = encoding::take_gzip(&mut response.headers);
        if self.request.request.method() == b"HEAD" || response.status == 304 {
            response.headers.remove(b"Content-Length");
            return Ok(false);
        }
        if !is_empty && encoding::codings(&response.headers).next().is_some() {
            return Err(Fault::new(500, "an outbound rule cannot read a body in any encoding but gzip"));
        }
        Ok(!is_empty)
    }

    /// The second buffer is not kept: an idle connection should not hold a body's worth of memory.
    pub(super) fn edit_body<T: Tracer>(&mut self, evaluator: &mut Evaluator<T>) -> Result<(), Fault> {
        let outbound = self.outbound;
        let mut pending = take(&mut self.state.pending);
        let stage = |&(list, place): &(usize, usize)| -> &'a Stage { &outbound.stages[list][place] };
        let mut body = take(&mut self.response.content);
        if self.state.is_gzip && !body.is_empty() {
            body = encoding::gunzip(&body, self.response.max_content)?;
        }
        let mut edited = Vec::with_capacity(body.len());
        // An answer that has no body, such as a redirect, gains none.
        if body.is_empty() {
            pending.clear();
        }
        for run in pending.chunk_by(|a, b| is_tags_pair(stage(a), stage(b))) {
            let editor = Editor::new(&body, &mut edited);
            let is_stopped = match &stage(&run[0]).work {
                Work::Text(rule) => self.edit_text(rule, editor, evaluator).map_err(|fault| fault.at(rule.span))?,
                _ => self.edit_tags(run.iter().map(stage), editor, evaluator).map(|()| false)?,
            };
            swap(&mut body, &mut edited);
            if is_stopped {
                break;
            }
        }
        self.response.content = body;
        pending.clear();
        self.state.pending = pending;
        Ok(())
    }

    fn edit_tags<T: Tracer>(
        &mut self,
        stages: impl Iterator<Item = &'a Stage> + Clone,
        mut editor: Editor,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        for attribute in Attributes::new(editor.body) {
            editor.reach(attribute.value.start, evaluator)?;
            let mut is_loaded = false;
            let mut is_changed = false;
            for stage in stages.clone() {
                let Work::Tags(filter, rules) = &stage.work else { continue };
                if !filter.admits(&attribute) {
                    continue;
                }
                if !std::mem::replace(&mut is_loaded, true) {
                    assign(&mut self.state.value, &editor.body[attribute.value.clone()]);
                }
                let edited = self.edit_value(rules, None, evaluator)?;
                is_changed |= edited.is_changed;
                if edited.is_stopped {
                    break;
                }
            }
            if is_changed {
                attribute.write(&self.state.value, editor.cut(attribute.value.clone()));
            }
        }
        editor.finish();
        Ok(())
    }

    /// Returns whether the rule stopped processing.
    fn edit_text<T: Tracer>(
        &mut self,
        rule: &TextRule,
        mut editor: Editor,
        evaluator: &mut Evaluator<T>,
    ) -> Result<bool, Fault> {
        let body = editor.body;
        let mut repaired = Vec::new();
        let mut groups = Groups::default();
        let haystack = rule.pattern.haystack(body, &mut repaired);
        let mut from = 0;
        let mut count = 0;
        while count < rule.occurrences && from <= body.len() {
            editor.reach(from, evaluator)?;
            if evaluator.find_in(&rule.pattern, haystack, from, &mut groups)? == rule.negated {
                break;
            }
            if rule.negated {
                groups.clear();
                groups.push(Some(0..body.len()));
            }
            let found = groups.get(0).unwrap_or_default();
            let letter_length = || 1 + body.iter().skip(found.end + 1).take_while(|&byte| byte & 0xc0 == 0x80).count();
            from = found.end + if found.is_empty() || rule.negated { letter_length() } else { 0 };
            copy_groups(body, &groups, evaluator.rule_groups());
            if !evaluator.conditions_hold(&rule.conditions, self)? {
                continue;
            }
            count += 1;
            if let Some(pieces) = &rule.replacement {
                self.replace(pieces, editor.cut(found), evaluator)?;
            }
        }
        editor.finish();
        evaluator.record(|| Step::note(rule.span, format!("matches in the body: {count}")));
        if count > 0 {
            evaluator.applied(rule.span);
            evaluator.record(|| Step::Applied { span: rule.span });
        }
        Ok(count > 0 && rule.stops)
    }

    fn replace<T: Tracer>(
        &mut self,
        pieces: &[Piece],
        out: &mut Vec<u8>,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        pieces.iter().try_for_each(|piece| match piece {
            &Piece::Capture(number) => {
                out.extend_from_slice(evaluator.rule_groups().get(number).ok_or(NO_SUCH_CAPTURE)?);
                Ok(())
            }
            Piece::Template(template) => evaluator.with_captures(|evaluator, buffer| {
                evaluator.expand(template, self, &mut buffer.subject)?;
                out.extend_from_slice(buffer.subject.bytes());
                Ok(())
            }),
        })
    }
}

fn is_tags_pair(first: &Stage, second: &Stage) -> bool {
    matches!((&first.work, &second.work), (Work::Tags(..), Work::Tags(..)))
}

fn copy_groups(body: &[u8], groups: &Groups, captures: &mut Captures) {
    captures.subject.clear();
    captures.groups.clear();
    for number in 0..groups.count() {
        let start = captures.subject.len();
        captures.subject.push(&body[groups.get(number).unwrap_or_default()], Origin::CLIENT | Origin::ENCODED);
        captures.groups.push(Some(start..captures.subject.len()));
    }
}
