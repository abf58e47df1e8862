//! mod_proxy: `ProxyPass`, and the request that goes to the upstream which a line or a rule has named.

mod read;
mod reverse;

use std::mem::take;

pub use self::read::check_target;
use crate::dialect::apache::language::Var;
use crate::dialect::apache::matching::{Entry, Matcher, Selector};
use crate::dialect::apache::record::{Record, Route};
use crate::dialect::apache::section::{Chain, PerSection};
use crate::dialect::apache::url::{below, merge_slashes};
use crate::engine::{Decision, Evaluator, Fault, Gap, Origin, Span, Step, Template, Tracer};
use crate::http::assign;
use crate::http::escape::unescape_except;

#[derive(Default)]
pub struct Proxy(PerSection<Settings>);

#[derive(Default)]
struct Settings {
    /// These two hold the lines until their section has been read whole.
    unindexed_passes: Vec<Entry<Pass>>,
    unindexed_reverses: Vec<Entry<Reverse>>,
    passes: Selector<Pass>,
    reverses: Selector<Reverse>,
    cookies: Vec<CookieMapping>,
    inherits_passes: Option<bool>,
    preserves_host: Option<bool>,
    adds_headers: Option<bool>,
}

struct Pass {
    span: Span,
    /// `None` for `!`.
    target: Option<Template<Var>>,
    /// `nocanon`.
    verbatim: bool,
    gap: Gap,
}

/// What the start of a URL of the upstream's is to the public.
struct Reverse {
    /// The line's place in its section.
    order: usize,
    public: Vec<u8>,
}

struct CookieMapping {
    /// With its `=`.
    attribute: &'static [u8],
    /// The start of the upstream's value.
    own: Vec<u8>,
    public: Vec<u8>,
}

impl Proxy {
    /// Finds the first `ProxyPass` that matches: the last `<Location>`'s, the main server's, the virtual host's.
    #[inline]
    pub fn pass<T: Tracer>(
        &self,
        chain: &Chain,
        record: &mut Record,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        if self.0.is_empty() {
            return Ok(());
        }
        let located = self.0.along(chain.sections()).rfind(|settings| !settings.passes.is_empty());
        let inherits = self.0.last(chain.servers(), |settings| settings.inherits_passes) != Some(false);
        let servers = if inherits { chain.servers() } else { &chain.servers()[chain.servers().len() - 1..] };
        for Settings { passes, .. } in located.into_iter().chain(self.0.along(servers)) {
            let shared = &mut *record.shared;
            let found =
                passes.first_for_path(&record.resource.uri, &mut shared.buffer, &mut shared.candidates, evaluator)?;
            match found {
                None => {}
                Some(_) if record.resource.env.get(b"no-proxy").is_some() => break,
                Some((matcher, pass)) => return pass.apply(matcher, record, evaluator),
            }
        }
        Ok(())
    }

    pub fn forward(&self, chain: &Chain, record: &mut Record, decision: &mut Decision) -> Result<(), Fault> {
        let resource = &*record.resource;
        let path = decision.send_to(&resource.url)?;
        let target = decision.new_target();
        if !path.starts_with(b"/") {
            target.push(b'/');
        }
        if resource.route == Route::ProxyVerbatim {
            target.extend_from_slice(path);
        } else {
            record.host.paths.encode(path, target);
        }
        resource.query.write(target);

        if self.0.last(chain.all(), |settings| settings.adds_headers) != Some(false) {
            let request = record.request;
            let own_name = record.host.name.as_ref().map_or(request.authority().host, |name| &name.host);
            add_to_forwarding_header(b"X-Forwarded-Host", request.host(), record);
            add_to_forwarding_header(b"X-Forwarded-Server", own_name, record);
        }
        if self.0.last(chain.all(), |settings| settings.preserves_host) != Some(true) {
            record.edit_headers().remove(b"Host");
        }
        Ok(())
    }
}

impl Pass {
    fn apply<T: Tracer>(
        &self,
        matcher: &Matcher,
        record: &mut Record,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        evaluator.applied(self.span);
        evaluator.record(|| Step::Applied { span: self.span });
        record.shared.note_gap(self.gap);
        let Some(target) = &self.target else { return Ok(()) };
        let sent = record.request.path();
        let verbatim = self.verbatim && is_same_path_as_sent(record) && {
            // If the line matches only the decoded path, that search comes last, and leaves its groups.
            matcher.matches(sent, evaluator)? || !matcher.matches(&record.resource.uri, evaluator)?
        };
        record.with_expanded(target, evaluator, |record, target, evaluator| {
            let resource = &mut *record.resource;
            resource.url.clear().push_range(target, 0..target.len(), Origin::WRITTEN);
            resource.url.push(matcher.rest_of(if verbatim { sent } else { &resource.uri }), Origin::CLIENT);
            resource.route = if verbatim { Route::ProxyVerbatim } else { Route::Proxy };
            evaluator.record(|| Step::url(resource.url.bytes(), resource.query.get()));
            Ok(())
        })
    }
}

/// The client's spelling is kept only if it is the very path that access control will see.
fn is_same_path_as_sent(record: &mut Record) -> bool {
    let decoded = &mut record.shared.buffer;
    decoded.clear();
    unescape_except(record.request.path(), &record.host.paths.kept_escapes(), decoded);
    if record.host.paths.merge_slashes {
        merge_slashes(decoded);
    }
    *decoded == record.resource.uri
}

/// Only a trusted proxy's own value is kept.
fn add_to_forwarding_header(name: &[u8], value: &[u8], record: &mut Record) {
    let peer_is_trusted = record.request.arrival.peer_is_trusted;
    let mut joined = take(&mut record.shared.buffer);
    let headers = record.edit_headers();
    headers.retain(|field| !field.received || peer_is_trusted || !field.name.eq_ignore_ascii_case(name));
    joined.clear();
    if headers.write_joined(name, &mut joined) {
        joined.extend_from_slice(b", ");
    }
    joined.extend_from_slice(value);
    headers.set(name, &joined);
    record.shared.buffer = joined;
}

/// Where a URL's `fcgi://` starts, which may follow a socket's `unix:PATH|`.
fn fastcgi_scheme(url: &[u8]) -> Option<usize> {
    let start = if url.starts_with(b"unix:") { memchr::memchr(b'|', url)? + 1 } else { 0 };
    url[start..].starts_with(b"fcgi://").then_some(start)
}

/// Turns a proxy route to `fcgi://POOL/PATH` into that file with the pool as its handler. Apache would run the path
/// unseen. This way only a script that exists runs, and the guards of its folder hold.
#[inline]
pub fn route_fastcgi_to_file(record: &mut Record) -> Result<(), Fault> {
    const OUTSIDE: Fault = Fault::cannot_run("the FastCGI target is not a PHP script below the document root");
    let resource = &mut *record.resource;
    let url = resource.url.bytes();
    if !record.host.deployment.serves_files() {
        return Ok(());
    }
    let Some(scheme) = fastcgi_scheme(url) else { return Ok(()) };
    let host_start = scheme + "fcgi://".len();
    let path_start = memchr::memchr(b'/', &url[host_start..]).map_or(url.len(), |slash| host_start + slash);
    if resource.url.origin_of(0..path_start).is(Origin::CLIENT) {
        return Err(Fault::new(403, "the request would choose the FastCGI server"));
    }
    let path = &mut record.shared.buffer;
    assign(path, &url[path_start..]);
    merge_slashes(path);
    resource.file.clear().push(below(path, &record.host.root).ok_or(OUTSIDE)?, Origin::CLIENT);
    assign(&mut resource.forced_handler, b"proxy:");
    resource.forced_handler.extend_from_slice(&url[..path_start]);
    resource.route = Route::File;
    Ok(())
}
