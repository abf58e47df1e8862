//! When the server's rules and the per-directory rules run, and what comes of their result.

use super::rules::Progress;
use super::{Options, Rewriting};
use crate::dialect::apache::context::LinkOptions;
use crate::dialect::apache::driver::{Proxied, Run, State, Stop, below};
use crate::dialect::apache::url::{LOCATION, Scheme};
use crate::engine::{Evaluator, Fault, Origin, Step, Tracer};
use crate::http::assign;
use crate::http::escape::breaks_line;

const NOT_A_PATH: Stop = Stop::Refuse(400, "the rewritten URL is not a path");

impl<'a> Run<'a> {
    fn engine_is_on(&self) -> bool {
        !self.state.ended && self.setting(|context| context.rewriting.as_ref()?.engine) == Some(true)
    }

    /// Returns whether they settled where the request goes: to the path in `State::file`, or to a proxy.
    pub fn server_rules<T: Tracer>(&mut self, evaluator: &mut Evaluator<T>) -> Result<bool, Stop> {
        if !self.engine_is_on() {
            return Ok(false);
        }
        if self.server.sets_script_url {
            self.set_script_url()?;
        }
        self.state.file.clear().push(&self.state.uri, Origin::CLIENT);
        let (own, levels) = (self.host.levels.len() - 1, 0..self.host.levels.len());
        let contexts = &self.server.contexts;
        if self.context(own).rewriting.is_none()
            && !super::inherits_from_main(&contexts[self.host.levels[0]], self.context(own))
        {
            return Ok(false);
        }
        let progress = self.run_checked(levels, evaluator)?;
        if !progress.substituted {
            return Ok(false);
        }
        if progress.passed_through {
            if !self.state.file.bytes().starts_with(b"/") {
                return Err(NOT_A_PATH);
            }
            assign(&mut self.state.uri, self.state.file.bytes());
            self.find_locations(evaluator)?;
            return Ok(false);
        }
        self.leave_if_absolute(progress)?;
        Ok(true)
    }

    /// Returns whether they ask for an internal redirect, to `State::url`.
    pub fn directory_rules<T: Tracer>(&mut self, evaluator: &mut Evaluator<T>) -> Result<bool, Stop> {
        let sections = self.host.levels.len()..self.state.chain.len();
        let last = sections.clone().rev().find_map(|place| self.context(place).rewriting.as_deref());
        let Some(Rewriting { prefix, .. }) = last else { return Ok(false) };
        let folder = &prefix[..prefix.len() - 1];
        let options = || self.setting(|context| context.rewriting.as_ref()?.options).unwrap_or_default();
        if !self.engine_is_on() || (self.state.file.bytes() == folder && !options().has(Options::ALLOW_NO_SLASH)) {
            evaluator.record(|| Step::note(None, self.why_no_rules_run()));
            return Ok(false);
        }
        if self.merged().fold(LinkOptions::FOLLOW, |on, context| on & !context.links.off | context.links.on) == 0 {
            return Err(Stop::Refuse(403, "rules need the option FollowSymLinks or SymLinksIfOwnerMatch"));
        }
        assign(&mut self.state.file_before, self.state.file.bytes());
        self.prefix = Some(prefix);
        let progress = self.run_checked(sections, evaluator)?;
        if !progress.substituted {
            return Ok(false);
        }
        let scheme = Scheme::of(self.state.file.bytes()).filter(|_| !progress.passed_through);
        if scheme.is_none() && !self.state.file.bytes().starts_with(b"/") {
            return Err(NOT_A_PATH);
        }
        if scheme.is_none() && self.state.file.bytes() == self.state.file_before {
            return Ok(false);
        }
        let base = self.base();
        if let Some(base) = base.filter(|_| !progress.proxied) {
            self.rebase(scheme.map_or(0, |scheme| scheme.path_start(self.state.file.bytes())), prefix, base);
        }
        if scheme.is_some() {
            return self.leave_if_absolute(progress).map(|()| false);
        }
        let State { file, url, query, proxy, .. } = &mut *self.state;
        let inside = below(file.bytes(), &self.host.root).filter(|path| base.is_none() && !path.is_empty());
        let target = url.clear().piece(Origin::CLIENT);
        target.extend_from_slice(inside.unwrap_or(file.bytes()));
        query.write(target);
        *proxy = None;
        Ok(true)
    }

    fn why_no_rules_run(&self) -> &'static str {
        match (self.state.ended, self.engine_is_on()) {
            (true, _) => "no more rules run after END",
            (_, false) => "no per-directory rules run, because RewriteEngine is off",
            _ => "no per-directory rules run for their own folder without its final `/`",
        }
    }

    fn base(&self) -> Option<&'a [u8]> {
        let lists = self.merged().skip(self.host.levels.len()).filter_map(|context| context.rewriting.as_deref());
        let (_, base) = lists.fold((Options::default(), None), |(options, base), list| {
            let options = list.options.unwrap_or(options);
            (options, list.base.as_deref().or(base.filter(|_| options.has(Options::MERGE_BASE))))
        });
        base
    }

    /// Puts `base` in the place of `prefix`, if the file has that at `start`.
    fn rebase(&mut self, start: usize, prefix: &[u8], base: &[u8]) {
        if self.state.file.bytes()[start..].starts_with(prefix) {
            self.rebuild_file(|_, old, new| {
                new.push_range(old, 0..start, Origin::WRITTEN);
                new.push(base, Origin::INSERTED);
                new.push_range(old, start + prefix.len()..old.len(), Origin::WRITTEN);
            });
        }
    }

    /// Runs rules, and refuses a query that could not stand in a request line.
    fn run_checked<T: Tracer>(
        &mut self,
        places: std::ops::Range<usize>,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Progress, Stop> {
        self.state.query_before.set(self.state.query.get());
        let progress = self.run_rules(places, evaluator);
        self.prefix = None;
        let progress = progress?;
        if progress.substituted && self.state.query.get().is_some_and(breaks_line) {
            let is_redirect =
                Scheme::of(self.state.file.bytes()).is_some() && !progress.proxied && !progress.passed_through;
            if !is_redirect || progress.no_escape {
                return Err(Stop::Refuse(
                    403,
                    "the rewritten query holds a space or a control character (see the B flag)",
                ));
            }
        }
        Ok(progress)
    }

    /// Proxies or redirects, if the result is an absolute URL.
    fn leave_if_absolute(&mut self, progress: Progress) -> Result<(), Stop> {
        let State { file, url, query, query_before, proxy, .. } = &mut *self.state;
        let Some(scheme) = Scheme::of(file.bytes()) else { return Ok(()) };
        if progress.proxied {
            if progress.no_escape && breaks_line(file.bytes()) {
                return Err(Stop::Refuse(403, "with NE, the URL to proxy to holds a space or a control character"));
            }
            url.clear().push_range(file, 0..file.len(), Origin::WRITTEN);
            *proxy = Some(if progress.no_escape { Proxied::Verbatim } else { Proxied::Escaping });
            return Ok(());
        }
        let kept = if progress.no_escape { file.len() } else { scheme.path_start(file.bytes()) };
        let location = url.clear().piece(Origin::CLIENT);
        location.extend_from_slice(&file.bytes()[..kept]);
        LOCATION.escape(&file.bytes()[kept..], location);
        match query.get() {
            Some(changed) if !progress.no_escape && query_before.get() != Some(changed) => {
                location.push(b'?');
                LOCATION.escape(changed, location);
            }
            _ => query.write(location),
        }
        Err(Stop::Redirect { status: progress.redirect_status.unwrap_or(302), by_rule: true })
    }

    fn set_script_url(&mut self) -> Result<(), Fault> {
        let mut url = std::mem::take(&mut self.state.spare_text);
        self.write_own_site(url.clear());
        let (env, start) = (&mut self.state.env, url.len());
        if !env.write(b"REDIRECT_SCRIPT_URL", &mut url) {
            url.push(&self.state.uri, Origin::CLIENT);
        }
        let set = env.set(b"SCRIPT_URL", &url.bytes()[start..], Origin::CLIENT).and(env.set_text(b"SCRIPT_URI", &url));
        self.state.spare_text = url;
        set
    }
}
