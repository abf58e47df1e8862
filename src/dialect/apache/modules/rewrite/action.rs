//! Carries out a rule that has matched.

use std::mem::swap;

use super::scope::RuleScope;
use super::{Action, Extras, Verb, cookie};
use crate::dialect::apache::language::Var;
use crate::dialect::apache::record::{Record, Resource, Stop};
use crate::dialect::apache::url::Scheme;
use crate::engine::{Evaluator, Fault, Origin, Step, Template, Text, Tracer};
use crate::http::url::{AbsoluteUrl, Authority, default_port};
use crate::http::{assign, split_once};

const MAX_FILE: usize = 16_380;

const INSERTED_MARK: Stop =
    Stop::Refuse(403, "the `?` that would start the query was inserted, not written (UnsafeAllow3F)");

/// What the rules have done so far.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    pub substituted: bool,
    pub no_escape: bool,
    pub redirect_status: Option<u16>,
    pub proxied: bool,
    pub passed_through: bool,
}

impl RuleScope<'_, '_> {
    pub(super) fn apply<T: Tracer>(
        &mut self,
        action: &Action,
        progress: &mut Progress,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Stop> {
        if !self.state.pending_vary.is_empty() {
            self.record.resource.vary.note_all(self.state.pending_vary.list());
        }
        if action.may_test_address && self.record.shared.address_reads > 0 {
            self.record.shared.depends_on_address = true;
        }
        match (&action.substitution, &action.extras) {
            (Some(substitution), _) => self.substitute(substitution, action, progress, evaluator)?,
            (None, Some(extras)) => self.set_env_and_cookies(extras, evaluator)?,
            (None, None) => {}
        }
        if action.verb == Verb::Answer {
            return Err(Stop::Refuse(action.status, "the rule answers"));
        }
        if let Some(extras) = &action.extras {
            self.record.shared.note_gap(extras.gap);
            self.force_type_and_handler(extras, evaluator)?;
        }
        if action.pass_through {
            *progress = Progress { substituted: true, no_escape: false, passed_through: true, ..*progress };
        } else {
            self.state.has_ended |= action.end;
        }
        Ok(())
    }

    fn force_type_and_handler<T: Tracer>(
        &mut self,
        extras: &Extras,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        if let Some(handler) = &extras.handler {
            assign(&mut self.record.resource.forced_handler, handler);
        }
        let Some(content_type) = &extras.content_type else { return Ok(()) };
        evaluator.with_captures(|evaluator, expanded| {
            evaluator.expand_escaping(content_type, self, &|_| extras.group_escaper, &mut expanded.subject)?;
            if !expanded.subject.is_empty() {
                let forced_type = &mut self.record.resource.forced_type;
                assign(forced_type, expanded.subject.bytes());
                forced_type.make_ascii_lowercase();
            }
            Ok(())
        })
    }

    fn set_env_and_cookies<T: Tracer>(&mut self, extras: &Extras, evaluator: &mut Evaluator<T>) -> Result<(), Fault> {
        for setting in &extras.env {
            self.with_expanded(setting, evaluator, |record, text, evaluator| {
                evaluator.record(|| Step::note(None, format!("env {}", String::from_utf8_lossy(text.bytes()))));
                let env = &mut record.resource.env;
                if let Some(name) = text.bytes().strip_prefix(b"!") {
                    env.remove(name);
                    return Ok(());
                }
                let name = split_once(text.bytes(), b':').map_or(text.bytes(), |(name, _)| name);
                let value = record.shared.text.clear();
                value.push_range(text, name.len() + 1..text.len(), Origin::WRITTEN);
                env.set_text(name, value)
            })?;
        }
        for description in &extras.cookies {
            self.with_expanded(description, evaluator, |record, text, _| {
                let shared = &mut *record.shared;
                cookie::add(text.bytes(), record.request.arrival.time, &mut shared.always_headers, &mut shared.buffer);
                Ok(())
            })?;
        }
        Ok(())
    }

    fn substitute<T: Tracer>(
        &mut self,
        substitution: &Template<Var>,
        action: &Action,
        progress: &mut Progress,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Stop> {
        let escaper = action.extras.as_ref().and_then(|extras| extras.group_escaper);
        let is_safe = evaluator.with_captures(|evaluator, expanded| {
            let result = &mut expanded.subject;
            evaluator.expand_escaping(substitution, self, &|_| escaper, result)?;
            let find = if action.split_at_last { memchr::memrchr } else { memchr::memchr };
            let mark = find(b'?', result.bytes());
            if !action.allow_inserted_mark && mark.is_some_and(|at| result.origin_of(at..at + 1).is(Origin::INSERTED)) {
                return Ok(false);
            }
            if let Some(extras) = &action.extras {
                self.set_env_and_cookies(extras, evaluator)?;
            }
            self.take_result(result, mark, action);
            Ok(true)
        })?;
        if !is_safe {
            return Err(INSERTED_MARK);
        }
        let record = &mut *self.record;
        if action.verb == Verb::Rewrite {
            reduce_own_url(record);
            let slashes = record.resource.file.bytes().iter().take_while(|&&byte| byte == b'/').count();
            if slashes > 1 && !action.keeps_slashes {
                record.rebuild_file(|_, old, new| new.push_range(old, slashes - 1..old.len(), Origin::WRITTEN));
            }
        } else if Scheme::of(record.resource.file.bytes()).is_none() {
            record.rebuild_file(|record, path, url| {
                record.write_own_site(url);
                url.push(if path.bytes().starts_with(b"/") { b"" } else { b"/" }, Origin::WRITTEN);
                url.push_range(path, 0..path.len(), Origin::WRITTEN);
            });
        }
        let Resource { file, query, .. } = &*record.resource;
        progress.substituted = true;
        progress.no_escape = action.no_escape;
        progress.proxied = action.verb == Verb::Proxy;
        if Scheme::of(file.bytes()).is_some() {
            progress.redirect_status = Some(action.status);
        }
        evaluator.record(|| Step::url(file.bytes(), query.get()));
        if file.len() > MAX_FILE {
            return Err(Fault::new(500, "the rewritten URL is over 16380 bytes").into());
        }
        Ok(())
    }

    /// Makes `result` the file and the query. `mark` is the `?` between them.
    fn take_result(&mut self, result: &mut Text, mark: Option<usize>, action: &Action) {
        let scheme = Scheme::of(result.bytes());
        let Resource { file, info, query, route, .. } = &mut *self.record.resource;
        let has_no_query = action.no_query || scheme.is_some_and(|scheme| !scheme.has_query);
        if has_no_query || action.discard_query {
            query.set(None);
        }
        if let Some(mark) = mark
            && !has_no_query
        {
            let joined = &mut self.record.shared.buffer;
            assign(joined, &result.bytes()[mark + 1..]);
            if action.append_query {
                joined.extend_from_slice(if joined.is_empty() { b"" } else { b"&" });
                joined.extend_from_slice(query.get().unwrap_or_default());
            }
            let query_before = &mut self.state.query_before;
            let is_the_same = action.append_query && mark + 1 == result.len() && query.get() == query_before.get();
            query.set((!joined.is_empty()).then(|| joined.strip_suffix(b"&").unwrap_or(joined)));
            // Losing only its final `&` does not make it a new query, which a redirect would escape.
            if is_the_same {
                query_before.set(query.get());
            }
            result.truncate(mark);
        }
        if scheme.is_some() || result.bytes().starts_with(b"/") || route.is_proxy() {
            swap(file, result);
        } else {
            file.clear().push(self.prefix.unwrap_or(b"/"), Origin::INSERTED);
            file.push_range(result, 0..result.len(), Origin::WRITTEN);
        }
        if action.discard_info {
            info.clear();
        }
    }
}

/// Turns a URL of this very server into a path. Apache knows its own only by a `ServerName` with a port.
fn reduce_own_url(record: &mut Record) {
    let Some(own_port) = record.host.name.as_ref().and_then(|name| name.port) else { return };
    let https = record.is_https_scheme();
    let Some(url) = AbsoluteUrl::parse(record.resource.file.bytes()).filter(|url| url.is_tls() == Some(https)) else {
        return;
    };
    let Some(Authority { host, port }) = Authority::parse(url.authority) else { return };
    let name = &mut record.shared.buffer;
    assign(name, host);
    name.make_ascii_lowercase();
    let is_own = record.host.names.iter().any(|own| own.matches_text(name));
    if is_own && port.unwrap_or(default_port(https)) == own_port && url.scheme.len() >= "http".len() {
        let start = url.authority_range().end;
        record.rebuild_file(|_, url, path| {
            path.push(if start == url.len() { b"/" } else { b"" }, Origin::WRITTEN);
            path.push_range(url, start..url.len(), Origin::WRITTEN);
        });
    }
}
