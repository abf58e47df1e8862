//! Finding the API for a request, by domain and listen path, and for a loop, by name.

use super::driver::Stop;
use super::scope::RequestScope;
use super::url::PATH;
use super::{Api, Gateway};
use crate::engine::index::{ByteMap, KeySet, Literal};
use crate::engine::{Evaluator, Fault, Pattern, Span, Step, Tracer, key_sets_of};
use crate::http::assign;
use crate::http::url::{DotRules, resolve_dots};

/// The subjects of the index. Under the last, APIs that share domains and listen paths still stand apart.
const HOST: usize = 0;
const PATH_ONLY: usize = 1;
const HOST_AND_PATH: usize = 2;

pub const UNKNOWN_API: Fault = Fault::cannot_run("no definition here is for this request, but Tyk may have one");

/// A domain or a listen path.
#[derive(Default)]
pub struct Route {
    pub written: String,
    /// If it holds `{...}`.
    pub pattern: Option<Pattern>,
}

#[derive(Default)]
pub struct Address {
    pub span: Span,
    /// Empty for all hosts.
    pub domain: Route,
    pub listen_path: Route,
}

impl Address {
    /// APIs are tried in descending order of this.
    pub fn rank(&self) -> (bool, usize) {
        let is_parameter = |segment: &&str| segment.starts_with('{') && segment.ends_with('}');
        let parameters: usize = self.listen_path.written.split('/').filter(is_parameter).map(str::len).sum();
        (!self.domain.written.is_empty(), self.listen_path.written.len() - parameters)
    }

    pub fn key_sets(&self) -> Vec<KeySet> {
        let Self { domain, listen_path, .. } = self;
        let fixed_start = listen_path.written.split('{').next().unwrap_or_default();
        let (subject, host) = match domain.pattern {
            None if !domain.written.is_empty() => (HOST_AND_PATH, domain.written.as_str()),
            _ => (PATH_ONLY, ""),
        };
        let bytes = [host, fixed_start].concat().to_ascii_lowercase().into();
        let mut key_sets = vec![vec![(subject, Literal { bytes, at_start: true, at_end: false })]];
        key_sets.extend(domain.pattern.iter().flat_map(|pattern| key_sets_of(pattern, &[HOST])));
        key_sets.extend(listen_path.pattern.iter().flat_map(|pattern| key_sets_of(pattern, &[PATH_ONLY])));
        key_sets
    }

    /// The length of the listen path at the start of a decoded path, if it is there.
    #[inline]
    pub fn prefix_of<T: Tracer>(&self, path: &[u8], evaluator: &mut Evaluator<T>) -> Result<Option<usize>, Fault> {
        let Route { written, pattern } = &self.listen_path;
        let Some(pattern) = pattern else { return Ok(path.starts_with(written.as_bytes()).then_some(written.len())) };
        evaluator.with_captures(|evaluator, buffer| {
            evaluator.find_at(pattern, path, 0, &mut buffer.groups)?;
            Ok(buffer.groups.get(0).map(|found| found.end))
        })
    }

    fn takes<T: Tracer>(&self, host: &[u8], path: &[u8], evaluator: &mut Evaluator<T>) -> Result<bool, Fault> {
        let is_own_host = match &self.domain {
            Route { pattern: Some(pattern), .. } => evaluator.is_match(pattern, host)?,
            Route { written, .. } => written.is_empty() || host.eq_ignore_ascii_case(written.as_bytes()),
        };
        Ok(is_own_host && self.prefix_of(path, evaluator)?.is_some())
    }

    /// With strict routes, a plain listen path must end where a segment does.
    fn ends_at_segment(&self, path: &[u8]) -> bool {
        let Route { written, pattern } = &self.listen_path;
        pattern.is_some() || written.ends_with('/') || matches!(path.get(written.len()), None | Some(b'/'))
    }
}

impl Gateway {
    pub(super) fn choose_api<T: Tracer>(
        &self,
        scope: &mut RequestScope,
        evaluator: &mut Evaluator<T>,
    ) -> Result<&Api, Stop> {
        let request = scope.request;
        if !scope.url.whole.set(request.path(), request.query()) {
            return Err(Fault::new(400, "the path holds a broken escape").into());
        }
        redirect_if_unclean(scope, evaluator)?;
        let path = &scope.url.whole.decoded_path[..];
        let host = if self.directory.has_domains { request.authority().host } else { b"" };
        let chosen = self.routes.first(
            &mut (),
            evaluator,
            |(), subject, _, out| {
                out.extend_from_slice(if subject == PATH_ONLY { b"" } else { host });
                out.extend_from_slice(if subject == HOST { b"" } else { path });
                Ok(())
            },
            |(), route, evaluator| {
                let matched = self.apis[route.entry].address.takes(host, path, evaluator)?;
                let subject = || String::from_utf8_lossy(&[host, path].concat()).into_owned();
                evaluator.record(|| Step::Pattern {
                    span: route.span,
                    subject: subject(),
                    matched,
                    groups: Vec::new(),
                });
                Ok(matched)
            },
        )?;
        let chosen = chosen.map(|&number| &self.apis[number]);
        let Some(api) = chosen.filter(|api| !self.options.strict_routes || api.address.ends_at_segment(path)) else {
            evaluator.record(|| Step::note(None, "no API listens on this host and path"));
            scope.decision.enter(self.unrouted)?;
            if self.is_in_front {
                return Err(UNKNOWN_API.into());
            }
            scope.decision.refuse(404);
            return Err(Stop::Answered);
        };
        // The listen path `/docs` would leave `/../x` of `/docs../x`, which climbs out of the target's path.
        let rest = &path[api.address.prefix_of(path, evaluator)?.unwrap_or(0)..];
        if api.strip_listen_path && (rest == b".." || rest.starts_with(b"../")) {
            return Err(Fault::new(400, "stripping the listen path leaves a `..` segment").into());
        }
        Ok(api)
    }
}

fn redirect_if_unclean<T: Tracer>(scope: &mut RequestScope, evaluator: &mut Evaluator<T>) -> Result<(), Stop> {
    let url = &scope.url.whole;
    let cleaned = &mut scope.url.stripped_path;
    assign(cleaned, &url.decoded_path);
    _ = resolve_dots(cleaned, DotRules { merge_slashes: true, slash_after_final_dot: false });
    if cleaned.len() == url.decoded_path.len() {
        return Ok(());
    }
    let location = &mut scope.variables.buffer;
    location.clear();
    PATH.escape(cleaned, location);
    location.extend_from_slice(&url.target()[url.path().len()..]);
    evaluator
        .record(|| Step::note(None, "the path has `//` or a dot segment, so the client is sent to its clean form"));
    scope.decision.redirect(301, location);
    Err(Stop::Answered)
}

/// The APIs by what `tyk://` may call them.
#[derive(Default)]
pub struct Directory {
    by_id: ByteMap<usize>,
    by_name: ByteMap<usize>,
    has_domains: bool,
}

/// Replaces `out` with `name`, each run of other characters than letters and digits written as one `-`.
fn dashed(name: &[u8], out: &mut Vec<u8>) {
    out.clear();
    out.extend(name.iter().map(|&byte| if byte.is_ascii_alphanumeric() { byte } else { b'-' }));
    out.dedup_by(|a, b| (*a, *b) == (b'-', b'-'));
}

impl Directory {
    pub fn add(&mut self, number: usize, api: &Api, database_id: &str) {
        for id in [&api.id, database_id].into_iter().filter(|id| !id.is_empty()) {
            self.by_id.insert(id.as_bytes(), number);
        }
        let mut name = Vec::new();
        dashed(api.name.split(" #").next().unwrap_or_default().to_ascii_lowercase().as_bytes(), &mut name);
        self.by_name.insert(&name, number);
        self.has_domains |= !api.address.domain.written.is_empty();
    }

    pub fn by_id(&self, id: &[u8]) -> Option<usize> {
        self.by_id.get(id).copied()
    }

    pub fn find(&self, name: &[u8], buffer: &mut Vec<u8>) -> Option<usize> {
        dashed(name, buffer);
        let by_id = self.by_id.get(name).or_else(|| self.by_id.get(buffer));
        buffer.make_ascii_lowercase();
        let by_name = if name.is_empty() { None } else { self.by_name.get(buffer) };
        by_id.or(by_name).copied()
    }
}
