//! Where a request goes from an API: upstream, or round a loop.

use std::mem::swap;

use super::Api;
use super::driver::{Run, State, Stop};
use crate::engine::{Evaluator, Fault, Origin, Step, Tracer};
use crate::http::url::AbsoluteUrl;
use crate::http::{Role, assign, parse_digits};

/// The most that `loop_limit` can allow, since a client may be able to set it.
const MAX_LOOP_LIMIT: u64 = 100;
const LOOP_CONTROLS: [&str; 3] = ["method", "loop_limit", "check_limits"];
const NO_SUCH_API: Stop = Stop::Error(500, "Can't detect loop target");

/// The API that a `tyk://` URL names.
pub fn looped_to(url: &[u8]) -> Option<&[u8]> {
    AbsoluteUrl::parse(url).filter(|url| url.scheme.eq_ignore_ascii_case(b"tyk")).map(|url| url.authority)
}

impl<'a> Run<'a> {
    /// Returns the API that the request loops to, if it does.
    pub fn dispatch<T: Tracer>(
        &mut self,
        api: &'a Api,
        is_rewritten: bool,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Option<&'a Api>, Stop> {
        let State { url, rewritten, rewritten_url, .. } = self.state;
        if is_rewritten {
            if looped_to(rewritten.bytes()).is_some() {
                swap(url, rewritten_url);
                return self.follow_loop(api).map(Some);
            }
        } else {
            rewritten.clear();
        }
        let is_absolute = AbsoluteUrl::parse(rewritten.bytes()).is_some();
        let inner_api = looped_to(api.target[0].as_bytes()).filter(|_| !is_absolute);
        if inner_api.is_none() {
            self.plan_response(api, evaluator)?;
        }

        let State { url, rewritten, rewritten_url, spare, .. } = self.state;
        if is_rewritten {
            swap(url, rewritten_url);
        }
        let prefix = if api.strip_listen_path { api.address.prefix_of(&url.decoded_path, evaluator)? } else { None };
        let path = url.path_after(prefix.unwrap_or(0));
        if let Some(name) = inner_api {
            assign(spare, if path.starts_with(b"/") { b"" } else { b"/" });
            spare.extend_from_slice(path);
            _ = rewritten_url.set(spare, url.query());
            swap(url, rewritten_url);
            return Ok(Some(&self.gateway.apis[self.gateway.directory.find(name, spare).ok_or(NO_SUCH_API)?]));
        }

        let target = self.decision.new_target();
        if is_absolute {
            target.extend_from_slice(if path.starts_with(b"/") { b"" } else { b"/" });
            target.extend_from_slice(path);
        } else {
            join(api, path, target);
            rewritten.clear().push(api.target[0].as_bytes(), Origin::WRITTEN);
        }
        let queries = [api.target[2].as_bytes(), url.query().unwrap_or_default()];
        for (place, query) in queries.into_iter().filter(|query| !query.is_empty()).enumerate() {
            target.push(if place == 0 { b'?' } else { b'&' });
            target.extend_from_slice(query);
        }
        evaluator.record(|| Step::url(target, None));
        if is_absolute {
            self.decision.send_to(rewritten)?;
        } else {
            self.decision.send_to_own(rewritten)?;
        }
        let authority = self.decision.upstream().map_or(&b""[..], |upstream| upstream.authority);
        let span = (!is_absolute).then_some(api.target_span);
        evaluator.record(|| Step::note(span, format!("the request goes to {}", authority.escape_ascii())));
        if !api.preserve_host {
            self.decision.edit_headers(self.request).retain(|field| field.role != Role::Host);
        }
        Ok(None)
    }

    fn follow_loop(&mut self, api: &'a Api) -> Result<&'a Api, Stop> {
        let State { url, rewritten, form, spare, .. } = self.state;
        // Otherwise a target such as `$1` would open every internal API to clients.
        if rewritten.origin_of(0.."tyk://".len()).is(Origin::CLIENT) {
            return Err(Fault::new(403, "the request itself supplied a tyk:// target").into());
        }
        let next = match looped_to(rewritten.bytes()).unwrap_or_default() {
            b"self" => api,
            name => &self.gateway.apis[self.gateway.directory.find(name, spare).ok_or(NO_SUCH_API)?],
        };
        form.clear().add(url.query());
        if let Some(method) = form.values("method").next().filter(|method| !method.is_empty()) {
            self.decision.set_method(method);
        }
        let asked = form.values("loop_limit").next().and_then(parse_digits).filter(|&limit| limit > 0);
        self.loop_limit = self.loop_limit.or(asked.map(|limit| limit.min(MAX_LOOP_LIMIT)));
        form.replace_query(url, &LOOP_CONTROLS);
        self.has_looped = true;
        Ok(next)
    }
}

/// Appends the path of `target_url` and `path`, with one slash between them.
fn join(api: &Api, path: &[u8], out: &mut Vec<u8>) {
    let (base, rest) = (&api.target[1], &path[path.iter().take_while(|&&byte| byte == b'/').count()..]);
    let keeps_slash = rest.is_empty() && api.keep_target_slash;
    out.extend_from_slice(if keeps_slash { base } else { base.trim_end_matches('/') }.as_bytes());
    if out.is_empty() || !rest.is_empty() {
        out.push(b'/');
    }
    out.extend_from_slice(rest);
}
