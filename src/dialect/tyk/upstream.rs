//! Where a request goes from an API: upstream, or round a loop.

use std::mem::swap;

use super::Api;
use super::driver::Stop;
use super::rewrite::Rewritten;
use super::routing::UNKNOWN_API;
use super::scope::RequestScope;
use super::url::{Url, assign_rooted};
use crate::engine::{Evaluator, Fault, Origin, Span, Step, Tracer};
use crate::http::url::AbsoluteUrl;
use crate::http::{Role, parse_digits};

const DEFAULT_LOOP_LIMIT: u64 = 5;
/// The most that `loop_limit` can allow, since a client may be able to set it.
const MAX_LOOP_LIMIT: u64 = 100;
const LOOP_CONTROLS: [&str; 3] = ["method", "loop_limit", "check_limits"];

/// An API's `target_url`.
#[derive(Default)]
pub struct Target {
    pub span: Span,
    /// The scheme and the authority.
    pub origin: String,
    pub path: String,
    pub query: String,
}

impl Target {
    pub fn is_loop(&self) -> bool {
        looped_to(self.origin.as_bytes()).is_some()
    }

    /// Appends its own path and `path`, with one slash between them.
    fn join(&self, path: &[u8], keeps_own_slash: bool, out: &mut Vec<u8>) {
        let rest = &path[path.iter().take_while(|&&byte| byte == b'/').count()..];
        let base = if rest.is_empty() && keeps_own_slash { &self.path } else { self.path.trim_end_matches('/') };
        out.extend_from_slice(base.as_bytes());
        if out.is_empty() || !rest.is_empty() {
            out.push(b'/');
        }
        out.extend_from_slice(rest);
    }
}

/// The API that a `tyk://` URL names.
pub fn looped_to(url: &[u8]) -> Option<&[u8]> {
    AbsoluteUrl::parse(url).filter(|url| url.scheme.eq_ignore_ascii_case(b"tyk")).map(|url| url.authority)
}

fn api_named<'a>(name: &[u8], scope: &mut RequestScope<'a>) -> Result<&'a Api, Stop> {
    let gateway = scope.gateway;
    match gateway.directory.find(name, &mut scope.variables.buffer) {
        Some(number) => Ok(&gateway.apis[number]),
        None if gateway.is_in_front => Err(UNKNOWN_API.into()),
        None => Err(Stop::Error(500, "Can't detect loop target")),
    }
}

/// The path as it is sent on, which is without the listen path if the API strips that.
fn outgoing_path<'u, T: Tracer>(api: &Api, url: &'u Url, evaluator: &mut Evaluator<T>) -> Result<&'u [u8], Fault> {
    let prefix = if api.strip_listen_path { api.address.prefix_of(&url.decoded_path, evaluator)? } else { None };
    Ok(url.path_after(prefix.unwrap_or(0)))
}

/// Makes the URL the one that another API gets from this one.
pub(super) fn hand_over<T: Tracer>(
    api: &Api,
    scope: &mut RequestScope,
    Rewritten { url: next, buffer, .. }: &mut Rewritten,
    evaluator: &mut Evaluator<T>,
) -> Result<(), Fault> {
    let url = &mut scope.url.whole;
    assign_rooted(buffer, outgoing_path(api, url, evaluator)?);
    _ = next.set(buffer, url.query());
    swap(url, next);
    Ok(())
}

/// As `dispatch`, for a request that has skipped the API's steps.
pub(super) fn dispatch_unchanged<'a, T: Tracer>(
    api: &Api,
    scope: &mut RequestScope<'a>,
    rewritten: &mut Rewritten,
    evaluator: &mut Evaluator<T>,
) -> Result<Option<&'a Api>, Stop> {
    rewritten.clear();
    dispatch(api, &api.target, scope, rewritten, evaluator)
}

/// Sends the current URL to `target`, unless `rewritten` names a host. Returns the API that `target` names, if it does.
pub(super) fn dispatch<'a, T: Tracer>(
    api: &Api,
    target: &Target,
    scope: &mut RequestScope<'a>,
    rewritten: &mut Rewritten,
    evaluator: &mut Evaluator<T>,
) -> Result<Option<&'a Api>, Stop> {
    let is_absolute = rewritten.is_absolute();
    if !is_absolute && let Some(name) = looped_to(target.origin.as_bytes()) {
        hand_over(api, scope, rewritten, evaluator)?;
        return api_named(name, scope).map(Some);
    }

    let url = &scope.url.whole;
    let path = outgoing_path(api, url, evaluator)?;
    let sent = scope.decision.new_target();
    if is_absolute {
        assign_rooted(sent, path);
    } else {
        target.join(path, api.keep_target_slash, sent);
    }
    let queries = [target.query.as_bytes(), url.query().unwrap_or_default()];
    for (place, query) in queries.into_iter().filter(|query| !query.is_empty()).enumerate() {
        sent.push(if place == 0 { b'?' } else { b'&' });
        sent.extend_from_slice(query);
    }
    evaluator.record(|| Step::url(sent, None));

    if is_absolute {
        scope.decision.send_to(&rewritten.text)?;
    } else {
        rewritten.text.clear().push(target.origin.as_bytes(), Origin::WRITTEN);
        scope.decision.send_to_own(&rewritten.text)?;
    }
    let authority = scope.decision.upstream().map_or(&b""[..], |upstream| upstream.authority);
    let span = (!is_absolute).then_some(target.span);
    evaluator.record(|| Step::note(span, format!("the request goes to {}", authority.escape_ascii())));
    if !api.preserve_host {
        scope.decision.edit_headers(scope.request).retain(|field| field.role != Role::Host);
    }
    Ok(None)
}

#[derive(Default)]
pub struct Loops {
    /// How often the request has gone from one API to the next.
    pub count: u64,
    /// Whether a rewrite has looped, which opens internal endpoints.
    pub has_looped: bool,
    own_limit: Option<u64>,
}

impl Loops {
    pub fn limit(&self) -> u64 {
        self.own_limit.unwrap_or(DEFAULT_LOOP_LIMIT)
    }

    pub fn count_one(&mut self) -> Result<(), Stop> {
        if self.count > self.limit() {
            return Err(Stop::TooManyLoops);
        }
        self.count += 1;
        Ok(())
    }

    /// Takes up the `tyk://` URL that a rewrite of `api` gave. Returns the API that it names.
    pub(super) fn follow<'a>(
        &mut self,
        api: &'a Api,
        scope: &mut RequestScope<'a>,
        rewritten: &mut Rewritten,
    ) -> Result<&'a Api, Stop> {
        // Otherwise a target such as `$1` would open every internal API to clients.
        if rewritten.text.origin_of(0.."tyk://".len()).is(Origin::CLIENT) {
            return Err(Fault::new(403, "the request itself supplied a tyk:// target").into());
        }
        let next = match looped_to(rewritten.text.bytes()).unwrap_or_default() {
            b"self" => api,
            name => api_named(name, scope)?,
        };
        let url = &mut scope.url.whole;
        swap(url, &mut rewritten.url);
        let form = scope.variables.form.clear().add(url.query());
        if let Some(method) = form.values("method").next().filter(|method| !method.is_empty()) {
            scope.decision.set_method(method);
        }
        let asked = form.values("loop_limit").next().and_then(parse_digits).filter(|&limit| limit > 0);
        self.own_limit = self.own_limit.or(asked.map(|limit| limit.min(MAX_LOOP_LIMIT)));
        form.replace_query(url, &LOOP_CONTROLS);
        self.has_looped = true;
        Ok(next)
    }
}
