//! When the server's rules and the per-directory rules run, and what comes of their result.

use std::mem::take;
use std::ops::Range;

use super::action::Progress;
use super::scope::RuleScope;
use super::{Options, Rewrite, Settings, State};
use crate::dialect::apache::record::{Record, Resource, Route, Stop};
use crate::dialect::apache::section::Chain;
use crate::dialect::apache::url::{LOCATION, Scheme, below};
use crate::engine::{Evaluator, Fault, Links, Origin, Step, Tracer};
use crate::http::assign;
use crate::http::escape::breaks_line;

const NOT_A_PATH: Stop = Stop::Refuse(400, "the rewritten URL is not a path");
const BROKEN_QUERY: Stop =
    Stop::Refuse(403, "the rewritten query holds a space or a control character (see the B flag)");

/// What a server's rules have made of the URL.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Translation {
    None,
    /// `PT`: `Resource::uri` is new, and other modules may translate it.
    NewUri,
    /// The request goes to the path in `Resource::file`, or to a proxy.
    Settled,
}

impl Rewrite {
    #[inline]
    fn is_on(&self, state: &State, chain: &Chain) -> bool {
        !state.has_ended && self.sections.last(chain.all(), |settings| settings.engine) == Some(true)
    }

    #[inline]
    pub fn run_server_rules<T: Tracer>(
        &self,
        state: &mut State,
        chain: &Chain,
        record: &mut Record,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Translation, Stop> {
        if !self.is_on(state, chain) {
            return Ok(Translation::None);
        }
        if self.sets_script_url && !record.resource.is_subrequest() {
            set_script_url(record)?;
        }
        record.resource.file.clear().push(&record.resource.uri, Origin::CLIENT);
        let has_own = chain.servers().last().is_some_and(|&own| self.sections.has(own));
        if !has_own && !self.inherits_from_main(chain) {
            return Ok(Translation::None);
        }
        let scope = RuleScope { module: self, chain, record, state, prefix: None };
        let progress = run_checked(scope, 0..chain.servers().len(), evaluator)?;
        if !progress.substituted {
            return Ok(Translation::None);
        }
        if !progress.passed_through {
            leave_if_absolute(progress, state, record.resource)?;
            return Ok(Translation::Settled);
        }
        let Resource { uri, file, .. } = &mut *record.resource;
        if !file.bytes().starts_with(b"/") {
            return Err(NOT_A_PATH);
        }
        assign(uri, file.bytes());
        Ok(Translation::NewUri)
    }

    /// `links` gives the policy for symbolic links, without which Apache runs no such rules.
    #[inline]
    pub fn run_directory_rules<T: Tracer>(
        &self,
        links: impl FnOnce() -> Links,
        state: &mut State,
        chain: &Chain,
        record: &mut Record,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Stop> {
        let Some(Settings { prefix, .. }) = self.sections.along(chain.sections()).next_back() else { return Ok(()) };
        let folder = &prefix[..prefix.len() - 1];
        let options = || self.sections.last(chain.all(), |settings| settings.options).unwrap_or_default();
        if !self.is_on(state, chain)
            || (record.resource.file.bytes() == folder && !options().has(Options::ALLOW_NO_SLASH))
        {
            evaluator.record(|| Step::note(None, self.why_no_rules_run(state, chain)));
            return Ok(());
        }
        if links() == Links::Refused {
            return Err(Stop::Refuse(403, "rules need the option FollowSymLinks or SymLinksIfOwnerMatch"));
        }
        assign(&mut state.file_before, record.resource.file.bytes());
        let scope = RuleScope { module: self, chain, record, state, prefix: Some(prefix) };
        let progress = run_checked(scope, chain.servers().len()..chain.all().len(), evaluator)?;
        if !progress.substituted {
            return Ok(());
        }
        let file = record.resource.file.bytes();
        let scheme = if progress.passed_through { None } else { Scheme::of(file) };
        if scheme.is_none() && !file.starts_with(b"/") {
            return Err(NOT_A_PATH);
        }
        if scheme.is_none() && file == state.file_before {
            return Ok(());
        }
        let base = self.base(chain);
        if let Some(base) = base
            && !progress.proxied
        {
            rebase(scheme.map_or(0, |scheme| scheme.path_start(file)), prefix, base, record);
        }
        if scheme.is_some() {
            return leave_if_absolute(progress, state, record.resource);
        }
        redirect_internally(base.is_some(), record);
        Ok(())
    }

    fn why_no_rules_run(&self, state: &State, chain: &Chain) -> &'static str {
        if state.has_ended {
            "no more rules run after END"
        } else if self.is_on(state, chain) {
            "no per-directory rules run for their own folder without its final `/`"
        } else {
            "no per-directory rules run, because RewriteEngine is off"
        }
    }

    fn base(&self, chain: &Chain) -> Option<&[u8]> {
        let mut options = Options::default();
        let mut base = None;
        for settings in self.sections.along(chain.sections()) {
            options = settings.options.unwrap_or(options);
            if settings.base.is_some() || !options.has(Options::MERGE_BASE) {
                base = settings.base.as_deref();
            }
        }
        base
    }
}

/// Runs rules, and refuses a query that could not stand in a request line.
#[inline]
fn run_checked<T: Tracer>(
    mut scope: RuleScope,
    places: Range<usize>,
    evaluator: &mut Evaluator<T>,
) -> Result<Progress, Stop> {
    scope.state.query_before.set(scope.record.resource.query.get());
    let progress = scope.run(places, evaluator)?;
    let resource = &*scope.record.resource;
    if progress.substituted && resource.query.get().is_some_and(breaks_line) {
        let is_redirect = Scheme::of(resource.file.bytes()).is_some() && !progress.proxied && !progress.passed_through;
        if !is_redirect || progress.no_escape {
            return Err(BROKEN_QUERY);
        }
    }
    Ok(progress)
}

/// Puts `base` in the place of `prefix`, if the file has that at `start`.
fn rebase(start: usize, prefix: &[u8], base: &[u8], record: &mut Record) {
    if record.resource.file.bytes()[start..].starts_with(prefix) {
        record.rebuild_file(|_, old, new| {
            new.push_range(old, 0..start, Origin::WRITTEN);
            new.push(base, Origin::INSERTED);
            new.push_range(old, start + prefix.len()..old.len(), Origin::WRITTEN);
        });
    }
}

/// Without `RewriteBase`, a path on disk becomes a URL again by the document root or the alias that it lies in.
fn redirect_internally(has_base: bool, record: &mut Record) {
    let (alias_prefix, alias_folder) = record.context();
    let Resource { file, url, query, route, .. } = &mut *record.resource;
    let path = file.bytes();
    let inside = |folder| below(path, folder).filter(|rest| !rest.is_empty());
    let (url_prefix, rest) = match (has_base, inside(&record.host.root), inside(alias_folder)) {
        (false, Some(rest), _) => (&b""[..], rest),
        (false, None, Some(rest)) => (alias_prefix, rest),
        _ => (&b""[..], path),
    };
    let target = url.clear().piece(Origin::CLIENT);
    target.extend_from_slice(url_prefix);
    target.extend_from_slice(rest);
    query.write(target);
    *route = Route::InternalRedirect;
}

/// Proxies or redirects, if the result is an absolute URL.
fn leave_if_absolute(progress: Progress, state: &State, resource: &mut Resource) -> Result<(), Stop> {
    let Resource { file, url, query, route, .. } = resource;
    let Some(scheme) = Scheme::of(file.bytes()) else { return Ok(()) };
    if progress.proxied {
        if progress.no_escape && breaks_line(file.bytes()) {
            return Err(Stop::Refuse(403, "with NE, the URL to proxy to holds a space or a control character"));
        }
        url.clear().push_range(file, 0..file.len(), Origin::WRITTEN);
        *route = if progress.no_escape { Route::ProxyVerbatim } else { Route::Proxy };
        return Ok(());
    }
    let kept = if progress.no_escape { file.len() } else { scheme.path_start(file.bytes()) };
    let location = url.clear().piece(Origin::CLIENT);
    location.extend_from_slice(&file.bytes()[..kept]);
    LOCATION.escape(&file.bytes()[kept..], location);
    match query.get() {
        Some(changed) if !progress.no_escape && state.query_before.get() != Some(changed) => {
            location.push(b'?');
            LOCATION.escape(changed, location);
        }
        _ => query.write(location),
    }
    Err(Stop::Redirect { status: progress.redirect_status.unwrap_or(302), by_rule: true })
}

fn set_script_url(record: &mut Record) -> Result<(), Fault> {
    let mut url = take(&mut record.shared.text);
    record.write_own_site(url.clear());
    let path_start = url.len();
    let Resource { env, uri, .. } = &mut *record.resource;
    if !env.write(b"REDIRECT_SCRIPT_URL", &mut url) {
        url.push(uri, Origin::CLIENT);
    }
    env.set(b"SCRIPT_URL", &url.bytes()[path_start..], Origin::CLIENT)?;
    env.set_text(b"SCRIPT_URI", &url)?;
    record.shared.text = url;
    Ok(())
}
