//! Reads the `Proxy` directives.

use std::mem::take;

use super::{CookieMapping, Pass, Proxy, Reverse, fastcgi_scheme};
use crate::dialect::apache::language::{Var, with_groups};
use crate::dialect::apache::matching::{Entry, Matcher, Selector};
use crate::dialect::apache::reading::{Module, Reading};
use crate::dialect::apache::section::Kind;
use crate::dialect::apache::syntax::catalog::{Allowed, Directives};
use crate::dialect::apache::syntax::problem::{Parsed, Problem, exactly, switch};
use crate::dialect::apache::syntax::{Directive, keyword};
use crate::dialect::apache::url::Scheme;
use crate::dialect::common::upstream::warn_if_client_chooses_host;
use crate::engine::{Deployment, Gap, Group, Part, Purpose, Span, Template};
use crate::http::url::AbsoluteUrl;

impl Module for Proxy {
    fn directives(&self, _: Deployment) -> Directives {
        &[
            (Allowed::Servers, "ProxyRequests ProxyPassInherit"),
            (
                Allowed::OutsideHtaccess,
                "ProxyPass ProxyPassMatch ProxyPassReverse ProxyPassReverseCookiePath ProxyPassReverseCookieDomain \
                 ProxyPreserveHost ProxyAddHeaders ProxyErrorOverride ProxyPassInterpolateEnv",
            ),
        ]
    }

    fn read(&mut self, name: &str, directive: &Directive, reading: &mut Reading) -> Parsed<()> {
        let settings = self.0.entry(reading.section.id);
        match name {
            "ProxyRequests" => only_off(name, directive, "rerail is no forward proxy", reading)?,
            "ProxyErrorOverride" => {
                only_off(name, directive, "rerail passes an upstream's errors on as they are", reading)?
            }
            "ProxyPassInterpolateEnv" => {
                only_off(name, directive, "a RewriteRule with `P` can use variables", reading)?
            }
            "ProxyPassInherit" => settings.inherits_passes = Some(switch(directive)?),
            "ProxyPreserveHost" => settings.preserves_host = Some(switch(directive)?),
            "ProxyAddHeaders" => settings.adds_headers = Some(switch(directive)?),
            "ProxyPassReverseCookiePath" | "ProxyPassReverseCookieDomain" => {
                let [own, public] = exactly(directive, "FROM TO")?;
                let attribute: &[u8] = if name.ends_with("Path") { b"path=" } else { b"domain=" };
                settings.cookies.push(CookieMapping { attribute, own, public });
            }
            "ProxyPassReverse" => {
                let words = directive.words();
                let (public, url) = match (&words[..], &reading.section.matcher) {
                    ([path, url], None) | ([url], Some(Matcher::Segments(path))) => (path, url),
                    ([url], Some(_)) => (&reading.section.prefix, url),
                    _ if reading.section.kind == Kind::Server => return Err(Problem::usage(directive, "/PATH URL")),
                    _ => return Err(Problem::usage(directive, "URL")),
                };
                let reverse = Reverse { order: settings.unindexed_reverses.len(), public: public.clone() };
                settings.unindexed_reverses.push((Matcher::PrefixIgnoringCase(url.clone()), reverse));
            }
            _ => {
                let location = match reading.section.kind {
                    Kind::Server => None,
                    Kind::Location => Some(reading.section.matcher.clone().ok_or(Problem::Reported)?),
                    _ => return Err("it belongs in a server or in a <Location>".into()),
                };
                if location.is_some() {
                    settings.unindexed_passes.clear();
                }
                settings.unindexed_passes.push(pass(name, location, directive, reading)?);
            }
        }
        Ok(())
    }

    fn end_section(&mut self, reading: &mut Reading) {
        let Some(settings) = self.0.get_mut(reading.section.id) else { return };
        settings.passes = Selector::new(take(&mut settings.unindexed_passes), reading.loader);
        settings.reverses = Selector::new(take(&mut settings.unindexed_reverses), reading.loader);
        reading.loader.outline(|all| settings.passes.outline(all, |pass| pass.span));
    }
}

fn only_off(name: &str, directive: &Directive, why: &str, reading: &mut Reading) -> Parsed<()> {
    if switch(directive)? {
        return Err(Problem::Unsupported { purpose: Purpose::Harmless, feature: name.into(), why: why.into() });
    }
    reading.loader.no_effect(name);
    Ok(())
}

/// `location` is the matcher of the `<Location>` that it stands in.
fn pass(name: &str, location: Option<Matcher>, directive: &Directive, reading: &mut Reading) -> Parsed<Entry<Pass>> {
    let span = directive.span;
    let words = directive.words();
    let (matcher, url, options) = match (location, &words[..]) {
        (Some(matcher), [url, options @ ..]) if !url.starts_with(b"/") => (matcher, url, options),
        (Some(_), _) => return Err(Problem::usage(directive, "URL")),
        (None, [tilde, regex, url, options @ ..]) if tilde == b"~" => {
            (Matcher::Regex(reading.pattern(regex, false, directive)?), url, options)
        }
        (None, [regex, url, options @ ..]) if name == "ProxyPassMatch" => {
            (Matcher::Regex(reading.pattern(regex, false, directive)?), url, options)
        }
        (None, [path, url, options @ ..]) => (Matcher::leading_segments(path), url, options),
        (None, _) => return Err(Problem::usage(directive, "/PATH URL")),
    };
    let is_option = |word: &str| word.contains('=') || matches!(word, "nocanon" | "noquery" | "interpolate");
    if let Some(stray) = options.iter().find(|word| !is_option(&keyword(word))) {
        return Err(Problem::about(stray, "is not an option").help("options have the form `key=value`"));
    }
    if options.iter().any(|word| keyword(word).starts_with("mapping=")) {
        // It changes which URLs the line matches, so no smaller scope holds it.
        let why = "rerail matches the decoded path with its `;parameters`";
        reading.loader.unsupported_for(Purpose::Harmless, "mapping", span, why);
    }
    let (target, gap) = match &matcher {
        _ if url == b"!" => (None, Gap::None),
        _ if Scheme::of(url).is_none() => return Err(Problem::about(url, "is not an absolute URL")),
        Matcher::Regex(pattern) => {
            let mut target = with_groups(url, Group::Rule);
            if target.as_constant().is_some() {
                target.push(Part::Variable(Var::Uri));
            }
            let source = pattern.source().strip_prefix(b"^").unwrap_or(pattern.source());
            let gap = check_target(&target, source.starts_with(b"(/") || source.starts_with(b"(."), span, reading);
            (Some(target), gap)
        }
        _ => {
            let mut appended = Template::text(url);
            if matches!(&matcher, Matcher::Segments(path) if path.ends_with(b"/")) {
                appended.push(Part::Group(Group::Rule(0)));
            }
            (Some(Template::text(url)), check_target(&appended, false, span, reading))
        }
    };
    reading.loader.report.rules.push(span);
    let verbatim = options.iter().any(|word| keyword(word) == "nocanon");
    Ok((matcher, Pass { span, target, verbatim, gap }))
}

/// Reports a target that rerail cannot reach, and warns of one whose host a client could choose.
/// `group_is_path` says that `$0` and `$1` start with a `/`.
pub fn check_target(target: &Template<Var>, group_is_path: bool, span: Span, reading: &mut Reading) -> Gap {
    let start = if let Some(Part::Text(text)) = target.parts().first() { &text[..] } else { b"" };
    let precedes_folders = matches!(reading.section.kind, Kind::Server | Kind::Location);
    if fastcgi_scheme(start).is_some() && precedes_folders && reading.deployment().serves_files() {
        return Gap::None;
    }
    let is_http = AbsoluteUrl::parse(start).is_some_and(|url| url.is_tls().is_some());
    if let Some(scheme) = Scheme::of(start)
        && !is_http
    {
        let name = keyword(&start[..scheme.length]);
        return reading.gap(
            Purpose::Handler,
            name.trim_end_matches([':', '/']),
            "rule",
            span,
            "rerail proxies to HTTP only",
        );
    }
    let mut before_path = Template::default();
    if start.starts_with(b"/") || (!start.is_empty() && !start.contains(&b':') && !start.starts_with(b"http")) {
        before_path.push_text(b"http://");
        before_path.push(Part::Variable(Var::ServerName));
    }
    let starts_path = |part: &Part<Var>| match part {
        Part::Group(Group::Rule(0 | 1)) => group_is_path,
        part => *part == Part::Variable(Var::Uri),
    };
    for part in target.parts().iter().take_while(|part| !starts_path(part)) {
        before_path.push(part.clone());
    }
    let is_from_client = |part: &Part<Var>| match part {
        Part::Variable(variable) => variable.is_from_client(),
        part => matches!(part, Part::Group(_)),
    };
    warn_if_client_chooses_host(&before_path, is_from_client, span, reading.loader);
    Gap::None
}
