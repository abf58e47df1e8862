//! Runs the lists of rules that a request has merged.

use std::mem::swap;
use std::ops::Range;

use super::{Action, Extras, Inheritance, Rewriting, Verb, cookie};
use crate::dialect::apache::driver::{Run, State, Stop};
use crate::dialect::apache::url::Scheme;
use crate::dialect::apache::variables::{Var, add_to_list};
use crate::engine::{Evaluator, Fault, Origin, Step, Template, Text, Tracer};
use crate::http::headers::members;
use crate::http::url::{AbsoluteUrl, Authority, default_port};
use crate::http::{assign, split_once};

const MAX_FILE: usize = 16_380;

/// What the rules have done so far.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    pub substituted: bool,
    pub no_escape: bool,
    pub redirect_status: Option<u16>,
    pub proxied: bool,
    pub passed_through: bool,
}

/// What one list leaves to the next, since Apache joins inherited lists into one.
#[derive(Clone, Copy)]
enum Carry {
    Skip(usize),
    BrokenChain,
    Stop,
    Restart(u32),
}

impl<'a> Run<'a> {
    /// Runs the rules of the contexts at `places` in the chain: the last one's, and those that it inherits.
    pub(super) fn run_rules<T: Tracer>(
        &mut self,
        places: Range<usize>,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Progress, Stop> {
        let (mut progress, mut round) = (Progress::default(), 1);
        while let Carry::Restart(limit) =
            self.run_inherited(places.clone(), Carry::Skip(0), &mut progress, evaluator)?
        {
            round += 1;
            if round >= limit {
                return Err(Fault::new(500, "the rules restarted too often").into());
            }
            evaluator.check_budget()?;
        }
        Ok(progress)
    }

    /// Apache first merges the contexts of each stage with one another, and then each stage with those before it.
    fn run_inherited<T: Tracer>(
        &mut self,
        places: Range<usize>,
        carry: Carry,
        progress: &mut Progress,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Carry, Stop> {
        let mut lists = places.clone().filter_map(|place| Some(place).zip(self.context(place).rewriting.as_deref()));
        let Some((last, list)) = lists.next_back() else { return Ok(carry) };
        let Some((first, _)) = lists.next() else { return self.run_list(list, carry, progress, evaluator) };
        let stage = |place: usize| self.context(place).kind.stage();
        let end_of_earlier_stage = (first..last).rfind(|&place| stage(place) != stage(last));
        let (split, heeded_from) = end_of_earlier_stage.map_or((last, first), |place| (place + 1, 0));
        let options = |places: Range<usize>| places.rev().find_map(|it| self.context(it).rewriting.as_ref()?.options);
        let (parent, own, inherited) = (first..split, split..last + 1, options(heeded_from..split).unwrap_or_default());
        let order = match options(own.clone()).unwrap_or(inherited).inheritance(inherited) {
            Inheritance::None => [own, 0..0],
            Inheritance::ParentAfter => [own, parent],
            Inheritance::ParentBefore => [parent, own],
        };
        order.into_iter().try_fold(carry, |carry, places| self.run_inherited(places, carry, progress, evaluator))
    }

    fn run_list<T: Tracer>(
        &mut self,
        list: &'a Rewriting,
        carry: Carry,
        progress: &mut Progress,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Carry, Stop> {
        let rules = list.rules.rules();
        let first = match carry {
            Carry::Skip(count) if count >= rules.len() => return Ok(Carry::Skip(count - rules.len())),
            Carry::Skip(count) => count,
            Carry::BrokenChain => match rules.iter().position(|rule| !rule.flow.chained) {
                Some(end_of_chain) => end_of_chain + 1,
                None => return Ok(carry),
            },
            Carry::Stop | Carry::Restart(_) => return Ok(carry),
        };
        let (mut walk, mut beyond) = (list.rules.walk_from(first), 0);
        while let Some(rule) = walk.next(self, evaluator)? {
            let action = &rule.action;
            self.apply(action, progress, evaluator)?;
            match action.restart {
                _ if action.last => return Ok(Carry::Stop),
                Some(limit) => return Ok(Carry::Restart(limit)),
                None => beyond = action.skips_beyond as usize,
            }
        }
        Ok(if walk.ended_in_broken_chain() { Carry::BrokenChain } else { Carry::Skip(beyond) })
    }

    fn apply<T: Tracer>(
        &mut self,
        action: &Action,
        progress: &mut Progress,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Stop> {
        let State { vary, pending_vary, .. } = &mut *self.state;
        members(pending_vary).for_each(|name| add_to_list(vary, name));
        match (&action.substitution, &action.extras) {
            (Some(substitution), _) => self.substitute(substitution, action, progress, evaluator)?,
            (None, Some(extras)) => self.set_env_and_cookies(extras, evaluator)?,
            (None, None) => {}
        }
        if action.verb == Verb::Answer {
            return Err(Stop::Refuse(action.status, "the rule answers"));
        }
        if let Some(Extras { content_type: Some(content_type), group_escaper, .. }) = action.extras.as_deref() {
            evaluator.with_captures(|evaluator, spare| {
                evaluator.expand_escaping(content_type, self, &|_| *group_escaper, &mut spare.subject)?;
                if !spare.subject.is_empty() {
                    assign(&mut self.state.content_type, spare.subject.bytes());
                    self.state.content_type.make_ascii_lowercase();
                }
                Ok(())
            })?;
        }
        if action.pass_through {
            *progress = Progress { substituted: true, no_escape: false, passed_through: true, ..*progress };
        } else {
            self.state.ended |= action.end;
        }
        Ok(())
    }

    fn set_env_and_cookies<T: Tracer>(&mut self, extras: &Extras, evaluator: &mut Evaluator<T>) -> Result<(), Fault> {
        for setting in &extras.env {
            self.with_expanded(setting, evaluator, |run, text, evaluator| {
                evaluator.record(|| Step::note(None, format!("env {}", String::from_utf8_lossy(text.bytes()))));
                let State { env, spare_text: value, .. } = &mut *run.state;
                if let Some(name) = text.bytes().strip_prefix(b"!") {
                    env.remove(name);
                    return Ok(());
                }
                let name = split_once(text.bytes(), b':').map_or(text.bytes(), |(name, _)| name);
                value.clear().push_range(text, name.len() + 1..text.len(), Origin::WRITTEN);
                env.set_text(name, value)
            })?;
        }
        extras.cookies.iter().try_for_each(|description| {
            self.with_expanded(description, evaluator, |run, text, _| {
                cookie::add(text.bytes(), run.request.arrival.time, &mut run.state.always, &mut run.state.spare);
                Ok(())
            })
        })
    }

    fn substitute<T: Tracer>(
        &mut self,
        substitution: &Template<Var>,
        action: &Action,
        progress: &mut Progress,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Stop> {
        let escaper = action.extras.as_ref().and_then(|extras| extras.group_escaper);
        let is_safe = evaluator.with_captures(|evaluator, spare| {
            let result = &mut spare.subject;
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
            return Err(Stop::Refuse(
                403,
                "the `?` that would start the query was inserted, not written (UnsafeAllow3F)",
            ));
        }
        *progress = Progress { substituted: true, no_escape: action.no_escape, ..*progress };
        if action.verb == Verb::Rewrite {
            self.reduce_own_url();
            let slashes = self.state.file.bytes().iter().take_while(|&&byte| byte == b'/').count();
            if slashes > 1 && !action.keeps_slashes {
                self.rebuild_file(|_, old, new| new.push_range(old, slashes - 1..old.len(), Origin::WRITTEN));
            }
        } else if Scheme::of(self.state.file.bytes()).is_none() {
            self.rebuild_file(|run, path, url| {
                run.write_own_site(url);
                url.push(if path.bytes().starts_with(b"/") { b"" } else { b"/" }, Origin::WRITTEN);
                url.push_range(path, 0..path.len(), Origin::WRITTEN);
            });
        }
        progress.proxied = action.verb == Verb::Proxy;
        if Scheme::of(self.state.file.bytes()).is_some() {
            progress.redirect_status = Some(action.status);
        }
        evaluator.record(|| Step::url(self.state.file.bytes(), self.state.query.get()));
        if self.state.file.len() > MAX_FILE {
            return Err(Fault::new(500, "the rewritten URL is over 16380 bytes").into());
        }
        Ok(())
    }

    /// Makes `result` the file and the query. `mark` is the `?` between them.
    fn take_result(&mut self, result: &mut Text, mark: Option<usize>, action: &Action) {
        let scheme = Scheme::of(result.bytes());
        let State { file, info, query, query_before, spare: joined, proxy, .. } = &mut *self.state;
        let has_no_query = action.no_query || scheme.is_some_and(|scheme| !scheme.has_query);
        if has_no_query || action.discard_query {
            query.set(None);
        }
        if let Some(mark) = mark.filter(|_| !has_no_query) {
            assign(joined, &result.bytes()[mark + 1..]);
            if action.append_query {
                joined.extend_from_slice(if joined.is_empty() { b"" } else { b"&" });
                joined.extend_from_slice(query.get().unwrap_or_default());
            }
            let is_the_same = action.append_query && mark + 1 == result.len() && query.get() == query_before.get();
            query.set((!joined.is_empty()).then(|| joined.strip_suffix(b"&").unwrap_or(joined)));
            // Losing only its final `&` does not make it a new query, which a redirect would escape.
            if is_the_same {
                query_before.set(query.get());
            }
            result.truncate(mark);
        }
        if scheme.is_some() || result.bytes().starts_with(b"/") || proxy.is_some() {
            swap(file, result);
        } else {
            file.clear().push(self.prefix.unwrap_or(b"/"), Origin::INSERTED);
            file.push_range(result, 0..result.len(), Origin::WRITTEN);
        }
        if action.discard_info {
            info.clear();
        }
    }

    /// Turns a URL of this very server into a path. Apache knows its own only by a `ServerName` with a port.
    fn reduce_own_url(&mut self) {
        let Some(own_port) = self.host.name.as_ref().and_then(|name| name.port) else { return };
        let (https, State { file, spare: name, .. }) = (self.is_https_scheme(), &mut *self.state);
        let Some(url) = AbsoluteUrl::parse(file.bytes()).filter(|url| url.is_tls() == Some(https)) else { return };
        let Some(Authority { host, port }) = Authority::parse(url.authority) else { return };
        assign(name, host);
        name.make_ascii_lowercase();
        let is_own = self.host.names.iter().any(|own| own.matches_text(name));
        if is_own && port.unwrap_or(default_port(https)) == own_port && url.scheme.len() >= "http".len() {
            let start = url.authority_range().end;
            self.rebuild_file(|_, url, path| {
                path.push(if start == url.len() { b"/" } else { b"" }, Origin::WRITTEN);
                path.push_range(url, start..url.len(), Origin::WRITTEN);
            });
        }
    }
}
