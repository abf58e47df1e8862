//! mod_proxy: `ProxyPass`, and the reverse mapping of what comes back.

use super::context::{Draft, Kind};
use super::driver::{Proxied, Run, State};
use super::env::with_groups;
use super::host::EncodedSlashes;
use super::read::Reader;
use super::read::problem::{Parsed, Problem, exactly, switch};
use super::read::syntax::{Directive, keyword};
use super::redirect::leading_segments;
use super::select::{Entry, Matcher, Selector};
use super::url::{Scheme, encode_path, is_url, merge_slashes};
use super::variables::Var;
use crate::dialect::common::upstream::warn_if_client_chooses_host;
use crate::engine::{Decision, Evaluator, Fault, Group, Loader, Origin, Part, Span, Step, Template, Tracer};
use crate::http::escape::{ByteSet, unescape_except};
use crate::http::url::AbsoluteUrl;
use crate::http::{assign, strip_prefix_ignoring_case};

struct Pass {
    span: Span,
    /// `None` for `!`.
    target: Option<Template<Var>>,
    /// `nocanon`.
    verbatim: bool,
}

/// The public path for a URL of the upstream's, after the line's place in its context.
type Reverse = (usize, Vec<u8>);

#[derive(Default)]
struct Settings {
    preserve_host: Option<bool>,
    add_headers: Option<bool>,
    /// A cookie's attribute with its `=`, the start of the upstream's value, and the public value.
    cookies: Vec<(&'static [u8], Vec<u8>, Vec<u8>)>,
}

#[derive(Default)]
pub struct ProxyDraft {
    passes: Vec<Entry<Pass>>,
    reverses: Vec<Entry<Reverse>>,
    settings: Settings,
}

pub struct Proxying {
    passes: Selector<Pass>,
    reverses: Selector<Reverse>,
    settings: Settings,
}

impl ProxyDraft {
    pub fn finish(self, loader: &mut Loader) -> Proxying {
        let (passes, reverses) = (Selector::new(self.passes, loader), Selector::new(self.reverses, loader));
        loader.outline(|all| passes.outline(all, |pass| pass.span));
        Proxying { passes, reverses, settings: self.settings }
    }
}

pub fn read(name: &str, directive: &Directive, draft: &mut Draft, reader: &mut Reader) -> Parsed<()> {
    let proxy = draft.proxy.get_or_insert_default();
    match name {
        "ProxyPreserveHost" => proxy.settings.preserve_host = Some(switch(directive)?),
        "ProxyAddHeaders" => proxy.settings.add_headers = Some(switch(directive)?),
        "ProxyPassReverseCookiePath" | "ProxyPassReverseCookieDomain" => {
            let [from, to] = exactly(directive, "FROM TO")?;
            proxy.settings.cookies.push((if name.ends_with("Path") { b"path=" } else { b"domain=" }, from, to));
        }
        "ProxyPassReverse" => {
            let words = directive.words();
            let (path, url) = match (&words[..], &draft.matcher) {
                ([path, url], None) => (path, url),
                ([url], Some(Matcher::Segments(path))) => (path, url),
                ([url], Some(_)) => (&draft.prefix, url),
                _ => {
                    return Err(Problem::usage(
                        directive,
                        if draft.kind == Kind::Server { "/PATH URL" } else { "URL" },
                    ));
                }
            };
            proxy.reverses.push((Matcher::PrefixIgnoringCase(url.clone()), (proxy.reverses.len(), path.clone())));
        }
        _ => {
            let own = match draft.kind {
                Kind::Server => None,
                Kind::Location => Some(draft.matcher.clone().ok_or(Problem::Reported)?),
                _ => return Err("it belongs in a server or in a <Location>".into()),
            };
            if own.is_some() {
                proxy.passes.clear();
            }
            proxy.passes.push(pass(name, own, directive, reader)?);
        }
    }
    Ok(())
}

/// `own` is the matcher of the `<Location>` that it stands in.
fn pass(name: &str, own: Option<Matcher>, directive: &Directive, reader: &mut Reader) -> Parsed<Entry<Pass>> {
    let words = directive.words();
    let (matcher, url, options) = match (own, &words[..]) {
        (Some(matcher), [url, options @ ..]) if !url.starts_with(b"/") => (matcher, url, options),
        (Some(_), _) => return Err(Problem::usage(directive, "URL")),
        (None, [tilde, regex, url, options @ ..]) if tilde == b"~" => {
            (Matcher::Regex(reader.pattern(regex, false, directive)?), url, options)
        }
        (None, [regex, url, options @ ..]) if name == "ProxyPassMatch" => {
            (Matcher::Regex(reader.pattern(regex, false, directive)?), url, options)
        }
        (None, [path, url, options @ ..]) => (leading_segments(path), url, options),
        (None, _) => return Err(Problem::usage(directive, "/PATH URL")),
    };
    let is_option = |word: &str| word.contains('=') || matches!(word, "nocanon" | "noquery" | "interpolate");
    if let Some(stray) = options.iter().find(|word| !is_option(&keyword(word))) {
        return Err(Problem::about(stray, "is not an option").help("options have the form `key=value`"));
    }
    if options.iter().any(|word| keyword(word).starts_with("mapping=")) {
        reader.loader.unsupported("mapping", directive.span, "rerail matches the decoded path with its `;parameters`");
    }
    let target = match &matcher {
        _ if url == b"!" => None,
        _ if Scheme::of(url).is_none() => return Err(Problem::about(url, "is not an absolute URL")),
        Matcher::Regex(pattern) => {
            let mut target = with_groups(url, Group::Rule);
            if target.as_constant().is_some() {
                target.push(Part::Variable(Var::Uri));
            }
            let source = pattern.source().strip_prefix(b"^").unwrap_or(pattern.source());
            check_target(&target, source.starts_with(b"(/") || source.starts_with(b"(."), directive, reader.loader);
            Some(target)
        }
        _ => {
            let mut appended = Template::text(url);
            if matches!(&matcher, Matcher::Segments(path) if path.ends_with(b"/")) {
                appended.push(Part::Group(Group::Rule(0)));
            }
            check_target(&appended, false, directive, reader.loader);
            Some(Template::text(url))
        }
    };
    reader.loader.report.rules.push(directive.span);
    let verbatim = options.iter().any(|word| keyword(word) == "nocanon");
    Ok((matcher, Pass { span: directive.span, target, verbatim }))
}

/// Refuses a target that is not HTTP, and warns of one whose host a client could choose.
/// `group_is_path` says that `$0` and `$1` start with a `/`.
pub fn check_target(target: &Template<Var>, group_is_path: bool, directive: &Directive, loader: &mut Loader) {
    let start = if let Some(Part::Text(text)) = target.parts().first() { &text[..] } else { b"" };
    if let Some(scheme) = Scheme::of(start).filter(|_| AbsoluteUrl::parse(start).is_none_or(|it| it.is_tls().is_none()))
    {
        let name = keyword(&start[..scheme.length]);
        return loader.unsupported(name.trim_end_matches([':', '/']), directive.span, "rerail proxies to HTTP only");
    }
    let mut before_path = Template::default();
    if start.starts_with(b"/") || (!start.is_empty() && !start.contains(&b':') && !start.starts_with(b"http")) {
        before_path.push_text(b"http://");
        before_path.push(Part::Variable(Var::ServerName));
    }
    let starts_path = |part: &&Part<Var>| match part {
        Part::Group(Group::Rule(0 | 1)) => group_is_path,
        part => **part == Part::Variable(Var::Uri),
    };
    target.parts().iter().take_while(|part| !starts_path(part)).for_each(|part| before_path.push(part.clone()));
    let is_from_client = |part: &Part<Var>| match part {
        Part::Variable(variable) => variable.is_from_client(),
        part => matches!(part, Part::Group(_)),
    };
    warn_if_client_chooses_host(&before_path, is_from_client, directive.span, loader);
}

impl<'a> Run<'a> {
    fn proxy_setting(&self, get: impl Fn(&Settings) -> Option<bool>) -> Option<bool> {
        self.setting(|context| get(&context.proxying.as_ref()?.settings))
    }

    /// Finds the first `ProxyPass` that matches: the last `<Location>`'s, the main server's, the virtual host's.
    #[inline]
    pub fn proxy_pass<T: Tracer>(&mut self, evaluator: &mut Evaluator<T>) -> Result<(), Fault> {
        let levels = self.host.levels.len();
        let passes =
            |run: &Self, place| run.context(place).proxying.as_ref().map(|it| &it.passes).filter(|it| !it.is_empty());
        let located = (levels..self.state.chain.len()).rfind(|&place| passes(self, place).is_some());
        for place in located.into_iter().chain(usize::from(!self.host.inherits_passes)..levels) {
            let Some(passes) = passes(self, place) else { continue };
            let State { uri, spare, candidates, .. } = &mut *self.state;
            if let Some((matcher, pass)) = passes.first_for_path(uri, spare, candidates, evaluator)? {
                return if self.state.env.get(b"no-proxy").is_some() {
                    Ok(())
                } else {
                    self.pass_to(matcher, pass, evaluator)
                };
            }
        }
        Ok(())
    }

    fn pass_to<T: Tracer>(
        &mut self,
        matcher: &Matcher,
        pass: &Pass,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        evaluator.applied(pass.span);
        evaluator.record(|| Step::Applied { span: pass.span });
        let Some(target) = &pass.target else { return Ok(()) };
        // The client's spelling is kept only if it is the very path that access control will see.
        let (sent, State { uri, spare: decoded, .. }) = (self.request.path(), &mut *self.state);
        let verbatim = pass.verbatim && {
            decoded.clear();
            let spared = if self.host.encoded_slashes == EncodedSlashes::Keep { &b"/"[..] } else { b"" };
            unescape_except(sent, &ByteSet::EMPTY.with(spared), decoded);
            if self.host.merge_slashes {
                merge_slashes(decoded);
            }
            decoded == uri && (matcher.matches(sent, evaluator)? || !matcher.matches(uri, evaluator)?)
        };
        self.with_expanded(target, evaluator, |run, target, evaluator| {
            let State { url, uri, proxy, query, .. } = &mut *run.state;
            url.clear().push_range(target, 0..target.len(), Origin::WRITTEN);
            url.push(matcher.rest_of(if verbatim { sent } else { uri }), Origin::CLIENT);
            *proxy = Some(if verbatim { Proxied::Verbatim } else { Proxied::Escaping });
            evaluator.record(|| Step::url(url.bytes(), query.get()));
            Ok(())
        })
    }

    pub fn forward_to_named_upstream(&mut self, decision: &mut Decision) -> Result<(), Fault> {
        let State { url, query, proxy, .. } = &*self.state;
        let path = decision.send_to(url)?;
        let target = decision.new_target();
        if !path.starts_with(b"/") {
            target.push(b'/');
        }
        if *proxy == Some(Proxied::Verbatim) {
            target.extend_from_slice(path)
        } else {
            encode_path(path, self.host, target)
        }
        query.write(target);

        let request = self.request;
        if self.proxy_setting(|settings| settings.add_headers) != Some(false) {
            let own_name = self.host.name.as_ref().map_or(request.authority().host, |name| &name.host);
            for (name, value) in [(&b"X-Forwarded-Host"[..], request.host()), (b"X-Forwarded-Server", own_name)] {
                let mut joined = std::mem::take(&mut self.state.spare);
                let headers = self.request_headers();
                headers.retain(|it| {
                    !it.received || request.arrival.peer_is_trusted || !it.name.eq_ignore_ascii_case(name)
                });
                joined.clear();
                if headers.write_joined(name, &mut joined) {
                    joined.extend_from_slice(b", ");
                }
                joined.extend_from_slice(value);
                headers.set(name, &joined);
                self.state.spare = joined;
            }
        }
        if self.proxy_setting(|settings| settings.preserve_host) != Some(true) {
            self.request_headers().remove(b"Host");
        }
        Ok(())
    }

    pub fn has_reverse_mappings(&self) -> bool {
        let mut all = self.merged().filter_map(|context| context.proxying.as_deref());
        self.state.proxy.is_some() && all.any(|it| !it.reverses.is_empty() || !it.settings.cookies.is_empty())
    }

    /// Puts this site's names in the place of the upstream's, in the response's headers.
    pub fn map_in_reverse<T: Tracer>(&mut self, evaluator: &mut Evaluator<T>) -> Result<(), Fault> {
        for name in [&b"Location"[..], b"Content-Location", b"URI", b"Destination", b"Set-Cookie"] {
            let mut from = 0;
            while let Some((place, value)) = self.state.response_headers.find_from(from, name) {
                assign(&mut self.state.spare, value);
                if name == b"Set-Cookie" {
                    [&b"path="[..], b"domain="].into_iter().for_each(|attribute| self.reverse_cookie(attribute));
                } else {
                    self.reverse_url(evaluator)?;
                }
                self.state.response_headers.replace_at(place, &self.state.spare);
                from = place + 1;
            }
        }
        Ok(())
    }

    /// Edits the URL in `State::spare`.
    fn reverse_url<T: Tracer>(&mut self, evaluator: &mut Evaluator<T>) -> Result<(), Fault> {
        for place in 0..self.state.chain.len() {
            let Some(Proxying { reverses, .. }) = self.context(place).proxying.as_deref() else { continue };
            let State { spare: url, candidates, .. } = &mut *self.state;
            // A line whose URL is only a path goes by the path of the Location, whatever its host.
            let path_start = AbsoluteUrl::parse(url).map_or(0, |parsed| parsed.authority_range().end);
            let by_url = reverses.first(url, candidates, evaluator)?.map(|entry| (0, entry));
            let by_path = reverses.first(&url[path_start..], candidates, evaluator)?.map(|entry| (path_start, entry));
            let found = by_url.into_iter().chain(by_path).min_by_key(|(_, (_, (order, _)))| order);
            let Some((start, (matcher, (_, public)))) = found else { continue };
            return evaluator.with_captures(|_, spare| {
                if !is_url(public) {
                    self.write_own_site(&mut spare.subject);
                }
                let replaced = ..start + matcher.prefix_length().unwrap_or(0);
                self.state.spare.splice(replaced, spare.subject.bytes().iter().chain(public).copied());
                Ok(())
            });
        }
        Ok(())
    }

    /// Edits the cookie in `State::spare`.
    fn reverse_cookie(&mut self, attribute: &[u8]) {
        let cookie = &self.state.spare;
        let found = memchr::memchr_iter(b';', cookie)
            .find_map(|at| strip_prefix_ignoring_case(cookie[at + 1..].trim_ascii_start(), attribute));
        let Some(rest) = found else { return };
        let (start, value) = (cookie.len() - rest.len(), &rest[..memchr::memchr(b';', rest).unwrap_or(rest.len())]);
        let applies = |from: &[u8]| match attribute {
            b"path=" => value.starts_with(from),
            _ => strip_prefix_ignoring_case(value, from).is_some(),
        };
        let mut mappings = self.merged().filter_map(|it| it.proxying.as_deref()).flat_map(|it| &it.settings.cookies);
        let (mapping, old) =
            (mappings.find(|(name, from, _)| *name == attribute && applies(from)), start..start + value.len());
        drop(mappings);
        if let Some((.., public)) = mapping {
            self.state.spare.splice(old, public.iter().copied());
        }
    }
}
