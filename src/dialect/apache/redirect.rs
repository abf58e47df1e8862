//! mod_alias's `Redirect` and its kin.

use std::ops::Range;

use super::context::{Draft, Kind};
use super::driver::{Run, State, Stop};
use super::env::with_groups;
use super::expr;
use super::read::Reader;
use super::read::problem::{Parsed, Problem, switch};
use super::read::syntax::{Directive, keyword};
use super::select::Matcher;
use super::url::{LOCATION, is_url, merge_slashes};
use super::variables::Var;
use crate::dialect::common::flags::redirect_status;
use crate::engine::{Evaluator, Fault, Group, Origin, Span, Step, Template, Tracer};

pub struct Redirect {
    pub span: Span,
    status: u16,
    /// Empty unless the status is a redirect's.
    target: Template<Var>,
}

fn is_redirect(status: u16) -> bool {
    (300..400).contains(&status)
}

/// The matcher for a path that may be written with repeated slashes.
pub fn leading_segments(path: &[u8]) -> Matcher {
    let mut path = path.to_vec();
    merge_slashes(&mut path);
    Matcher::Segments(path)
}

pub fn read(name: &str, directive: &Directive, draft: &mut Draft, reader: &mut Reader) -> Parsed<()> {
    if name == "RedirectRelative" {
        draft.context.relative_redirects = Some(switch(directive)?);
        return Ok(());
    }
    let (words, span) = (directive.words(), directive.span);
    let first = keyword(words.first().map_or(&[], |first| first));
    let written = if first == "gone" { Some(410) } else { redirect_status(&first).filter(|&status| status >= 200) };
    let status = written.unwrap_or(if name == "RedirectPermanent" { 301 } else { 302 });
    let (is_regex, in_section) = (name == "RedirectMatch", draft.kind != Kind::Server);
    let (path, target) = match (&words[usize::from(written.is_some())..], is_redirect(status)) {
        ([path, target], true) => (Some(path), &target[..]),
        ([path], false) => (Some(path), &b""[..]),
        ([target], true) if in_section && words.len() > usize::from(is_regex) => (None, &target[..]),
        ([], false) if in_section => (None, &b""[..]),
        ([_, target], false) => return Err(Problem::about(target, "is a target, which only a 3xx status takes")),
        ([_, _, _], _) if written.is_none() => return Err(Problem::about(&words[0], "is not a status")),
        _ => return Err(Problem::usage(directive, if is_regex { "[STATUS] REGEX URL" } else { "[STATUS] /PATH URL" })),
    };
    reader.loader.report.rules.push(span);
    let Some(path) = path else {
        if draft.kind == Kind::AccessFile && target.starts_with(b"/") {
            reader
                .loader
                .warn("redirect-without-path", span, "with one argument, this redirects the whole folder to that path")
                .help("write the old path and then the new one");
        }
        let target = expr::parse_string(target, directive, reader)?;
        draft.context.redirect_all = Some(Box::new(Redirect { span, status, target }));
        return Ok(());
    };
    let (matcher, target) = if is_regex {
        (Matcher::Regex(reader.pattern(path, false, directive)?), with_groups(target, Group::Rule))
    } else if is_redirect(status) && !is_url(target) && !target.starts_with(b"/") {
        return Err(Problem::about(target, "is neither a URL nor a path that starts with `/`"));
    } else {
        if !path.starts_with(b"/") || path.contains(&b'?') {
            reader
                .loader
                .warn(
                    "redirect-never-matches",
                    span,
                    "this is compared with a path that starts with `/` and has no query",
                )
                .help("to go by the host or the query, use RewriteCond and RewriteRule");
        }
        (leading_segments(path), Template::text(target))
    };
    draft.redirects.push((matcher, Redirect { span, status, target }));
    Ok(())
}

impl Run<'_> {
    /// Tries the lines of the contexts at `places` in the chain, the last context first.
    #[inline]
    pub fn redirect_by<T: Tracer>(&mut self, places: Range<usize>, evaluator: &mut Evaluator<T>) -> Result<(), Stop> {
        if let Some(redirect) = self.setting(|context| context.redirect_all.as_deref()) {
            evaluator.condition_groups().groups.clear();
            return Err(self.redirect(None, redirect, evaluator)?);
        }
        for place in places.rev() {
            let (lines, State { uri, spare, candidates, .. }) = (&self.context(place).redirects, &mut *self.state);
            if let Some((matcher, redirect)) = lines.first_for_path(uri, spare, candidates, evaluator)? {
                return Err(self.redirect(Some(matcher), redirect, evaluator)?);
            }
        }
        Ok(())
    }

    fn redirect<T: Tracer>(
        &mut self,
        matcher: Option<&Matcher>,
        &Redirect { span, status, ref target }: &Redirect,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Stop, Fault> {
        evaluator.applied(span);
        evaluator.record(|| Step::Applied { span });
        if !is_redirect(status) {
            return Ok(Stop::Refuse(status, "the line answers"));
        }
        self.with_expanded(target, evaluator, |run, target, _| {
            let (target, mut url) = (target.bytes(), std::mem::take(&mut run.state.url));
            url.clear();
            let is_path = target.starts_with(b"/");
            if is_path && run.setting(|context| context.relative_redirects) != Some(true) {
                run.write_own_site(&mut url);
            }
            let location = url.piece(Origin::CLIENT);
            let escaped = match matcher {
                Some(Matcher::Regex(_)) => memchr::memchr2(b'?', b'#', target).unwrap_or(target.len()),
                _ => 0,
            };
            LOCATION.escape(&target[..escaped], location);
            location.extend_from_slice(&target[escaped..]);
            LOCATION.escape(matcher.map_or(b"", |matcher| matcher.rest_of(&run.state.uri)), location);
            if !location.contains(&b'?') {
                run.state.query.write(location);
            }
            run.state.url = url;
            if is_path || is_url(target) {
                Ok(Stop::Redirect { status, by_rule: false })
            } else {
                Err(Fault::new(500, "the redirect's target is neither a URL nor a path"))
            }
        })
    }
}
