//! mod_alias's `Redirect` and its kin.

use std::mem::take;

use crate::dialect::apache::language::{Var, parse_string, with_groups};
use crate::dialect::apache::matching::{Entry, Matcher, Selector};
use crate::dialect::apache::reading::{Module, Reading};
use crate::dialect::apache::record::{Record, Stop};
use crate::dialect::apache::section::{Chain, Kind, PerSection, SectionId};
use crate::dialect::apache::syntax::catalog::{Allowed, Directives};
use crate::dialect::apache::syntax::problem::{Parsed, Problem, switch};
use crate::dialect::apache::syntax::{Directive, keyword};
use crate::dialect::apache::url::{LOCATION, is_url};
use crate::dialect::common::flags::redirect_status;
use crate::engine::{Deployment, Evaluator, Fault, Group, Origin, Span, Step, Template, Tracer};

struct Redirect {
    span: Span,
    status: u16,
    /// Empty unless the status is a redirect's.
    target: Template<Var>,
}

#[derive(Default)]
struct Settings {
    /// The lines, until their section has been read whole.
    unindexed: Vec<Entry<Redirect>>,
    by_path: Selector<Redirect>,
    /// A `Redirect` with no path, which is about all that the section matches.
    for_all: Option<Redirect>,
    relative: Option<bool>,
}

#[derive(Default)]
pub struct Redirects(PerSection<Settings>);

fn is_redirect(status: u16) -> bool {
    (300..400).contains(&status)
}

impl Module for Redirects {
    fn directives(&self, _: Deployment) -> Directives {
        &[(Allowed::Under("FileInfo"), "Redirect RedirectMatch RedirectTemp RedirectPermanent RedirectRelative")]
    }

    fn read(&mut self, name: &str, directive: &Directive, reading: &mut Reading) -> Parsed<()> {
        let settings = self.0.entry(reading.section.id);
        if name == "RedirectRelative" {
            settings.relative = Some(switch(directive)?);
            return Ok(());
        }
        let words = directive.words();
        let span = directive.span;
        let first = keyword(words.first().map_or(&[], |first| first));
        let written = if first == "gone" { Some(410) } else { redirect_status(&first).filter(|&status| status >= 200) };
        let status = written.unwrap_or(if name == "RedirectPermanent" { 301 } else { 302 });
        let is_regex = name == "RedirectMatch";
        let is_in_section = reading.section.kind != Kind::Server;
        let (path, target) = match (&words[usize::from(written.is_some())..], is_redirect(status)) {
            ([path, target], true) => (Some(path), &target[..]),
            ([path], false) => (Some(path), &b""[..]),
            ([target], true) if is_in_section && words.len() > usize::from(is_regex) => (None, &target[..]),
            ([], false) if is_in_section => (None, &b""[..]),
            ([_, target], false) => return Err(Problem::about(target, "is a target, which only a 3xx status takes")),
            ([_, _, _], _) if written.is_none() => return Err(Problem::about(&words[0], "is not a status")),
            _ if is_regex => return Err(Problem::usage(directive, "[STATUS] REGEX URL")),
            _ => return Err(Problem::usage(directive, "[STATUS] /PATH URL")),
        };
        reading.loader.report.rules.push(span);
        let Some(path) = path else {
            if reading.section.kind == Kind::AccessFile && target.starts_with(b"/") {
                let message = "with one argument, this redirects the whole folder to that path";
                reading
                    .loader
                    .warn("redirect-without-path", span, message)
                    .help("write the old path and then the new one");
            }
            settings.for_all = Some(Redirect { span, status, target: parse_string(target, directive, reading)? });
            return Ok(());
        };
        if is_regex {
            let matcher = Matcher::Regex(reading.pattern(path, false, directive)?);
            settings.unindexed.push((matcher, Redirect { span, status, target: with_groups(target, Group::Rule) }));
            return Ok(());
        }
        if is_redirect(status) && !is_url(target) && !target.starts_with(b"/") {
            return Err(Problem::about(target, "is neither a URL nor a path that starts with `/`"));
        }
        if !path.starts_with(b"/") || path.contains(&b'?') {
            reading
                .loader
                .warn(
                    "redirect-never-matches",
                    span,
                    "this is compared with a path that starts with `/` and has no query",
                )
                .help("to go by the host or the query, use RewriteCond and RewriteRule");
        }
        let redirect = Redirect { span, status, target: Template::text(target) };
        settings.unindexed.push((Matcher::leading_segments(path), redirect));
        Ok(())
    }

    fn end_section(&mut self, reading: &mut Reading) {
        let Some(settings) = self.0.get_mut(reading.section.id) else { return };
        settings.by_path = Selector::new(take(&mut settings.unindexed), reading.loader);
        reading.loader.outline(|all| settings.by_path.outline(all, |redirect| redirect.span));
    }

    fn has_effect_in(&self, section: SectionId) -> bool {
        self.0.has(section)
    }
}

impl Redirects {
    /// Tries the lines of `sections`, which are a part of the chain, the last section first.
    #[inline]
    pub fn redirect<T: Tracer>(
        &self,
        sections: &[SectionId],
        chain: &Chain,
        record: &mut Record,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Stop> {
        if self.0.is_empty() {
            return Ok(());
        }
        if let Some(redirect) = self.0.last(chain.all(), |settings| settings.for_all.as_ref()) {
            evaluator.condition_groups().groups.clear();
            return Err(self.answer(None, redirect, chain, record, evaluator)?);
        }
        for Settings { by_path, .. } in self.0.along(sections).rev() {
            let shared = &mut *record.shared;
            let found =
                by_path.first_for_path(&record.resource.uri, &mut shared.buffer, &mut shared.candidates, evaluator)?;
            if let Some((matcher, redirect)) = found {
                return Err(self.answer(Some(matcher), redirect, chain, record, evaluator)?);
            }
        }
        Ok(())
    }

    fn answer<T: Tracer>(
        &self,
        matcher: Option<&Matcher>,
        &Redirect { span, status, ref target }: &Redirect,
        chain: &Chain,
        record: &mut Record,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Stop, Fault> {
        evaluator.applied(span);
        evaluator.record(|| Step::Applied { span });
        if !is_redirect(status) {
            return Ok(Stop::Refuse(status, "the line answers"));
        }
        record.with_expanded(target, evaluator, |record, target, _| {
            let target = target.bytes();
            let is_path = target.starts_with(b"/");
            if !is_path && !is_url(target) {
                return Err(Fault::new(500, "the redirect's target is neither a URL nor a path"));
            }
            record.set_url(|record, url| {
                if is_path && self.0.last(chain.all(), |settings| settings.relative) != Some(true) {
                    record.write_own_site(url);
                }
                let location = url.piece(Origin::CLIENT);
                let escaped = match matcher {
                    Some(Matcher::Regex(_)) => memchr::memchr2(b'?', b'#', target).unwrap_or(target.len()),
                    _ => 0,
                };
                LOCATION.escape(&target[..escaped], location);
                location.extend_from_slice(&target[escaped..]);
                LOCATION.escape(matcher.map_or(b"", |matcher| matcher.rest_of(&record.resource.uri)), location);
                if !location.contains(&b'?') {
                    record.resource.query.write(location);
                }
            });
            Ok(Stop::Redirect { status, by_rule: false })
        })
    }
}
