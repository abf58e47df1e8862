//! The sections that choose by host, path, file or expression.

use std::mem::replace;

use super::Reader;
use crate::dialect::apache::host::HostDraft;
use crate::dialect::apache::language::{Expr, Varies, parse_expression};
use crate::dialect::apache::matching::Matcher;
use crate::dialect::apache::reading::Reading;
use crate::dialect::apache::section::Kind;
use crate::dialect::apache::syntax::Directive;
use crate::dialect::apache::syntax::catalog::{Allowed, Directives};
use crate::dialect::apache::syntax::problem::{Parsed, Problem, exactly, only_word};
use crate::dialect::apache::url::cleaned;
use crate::dialect::common::glob::Glob;

pub const DIRECTIVES: Directives = &[
    (Allowed::Servers, "<VirtualHost <Directory <DirectoryMatch <Location <LocationMatch <Proxy <ProxyMatch"),
    (Allowed::Anywhere, "<Files <FilesMatch <If <ElseIf <Else"),
];

impl Reader<'_, '_, '_> {
    pub(super) fn read_section(&mut self, name: &str, directive: &Directive) -> Parsed<()> {
        if self.modules.access.is_in_limit() {
            return Err("it cannot stand inside <Limit> or <LimitExcept>".into());
        }
        match name {
            "<VirtualHost" => self.read_virtual_host(directive),
            "<If" | "<ElseIf" | "<Else" => self.read_branch(name, directive),
            _ => self.read_by_path(name, directive),
        }
    }

    fn read_virtual_host(&mut self, directive: &Directive) -> Parsed<()> {
        if self.reading.host.is_virtual() {
            return Err("it cannot stand inside another <VirtualHost>".into());
        }
        let host = HostDraft::virtual_host(directive, self.reading.loader)?;
        let main = replace(&mut self.reading.host, host);
        let entered = self.enter(Kind::Server, Some(directive.span), b"");
        self.read_all(&directive.children);
        self.reading.host.section = self.leave(entered);
        self.virtual_hosts.push(replace(&mut self.reading.host, main));
        Ok(())
    }

    fn read_branch(&mut self, name: &str, directive: &Directive) -> Parsed<()> {
        let entered = self.enter(Kind::If, Some(directive.span), b"*If");
        self.read_all(&directive.children);
        let section = self.leave(entered);
        let is_else = name != "<If";
        let branches = self.modules.walk.branches_of(self.reading.section.id);
        if is_else && !branches.can_take_else() {
            return Err("no <If> or <ElseIf> comes before it".into());
        }
        let condition = if name == "<Else" {
            exactly::<0>(directive, "").map(|_| None)
        } else {
            let text = only_word(directive, "\"EXPRESSION\"");
            text.and_then(|text| parse_expression(&text, Varies::OnRead, directive, &mut self.reading).map(Some))
        };
        // A stand-in for a broken condition spares the <Else> after it an error of its own.
        let (condition, outcome) = match condition {
            Ok(condition) => (condition, Ok(())),
            Err(problem) => (Some(Expr::Constant(false)), Err(problem)),
        };
        branches.push(directive.span, condition, is_else, section);
        outcome
    }

    fn read_by_path(&mut self, name: &str, directive: &Directive) -> Parsed<()> {
        let (is_regex, mut path) = match &directive.words()[..] {
            [tilde, regex] if tilde == b"~" => (true, regex.clone()),
            [path] if !path.is_empty() => (name.ends_with("Match"), path.clone()),
            _ => return Err(Problem::usage(directive, "\"PATH\"")),
        };
        let kind = match name.trim_end_matches("Match") {
            "<Directory" if is_regex => Kind::DirectoryMatch,
            "<Directory" => Kind::Directory,
            "<Files" => Kind::Files,
            "<Location" => Kind::Location,
            _ => Kind::Proxy,
        };
        check_place(kind, &path, directive, &mut self.reading)?;
        if kind == Kind::Directory && path.starts_with(b"/") {
            path = cleaned(&[&path[..], b"/"].concat());
        }
        // What is wrong with the pattern belongs to the section around this one, since no request would come here.
        let matcher = match (kind, Glob::has_wildcard(&path)) {
            _ if is_regex => self.reading.pattern(&path, false, directive).map(Matcher::Regex),
            (Kind::Directory, true) => Ok(Matcher::Below(path.clone())),
            (Kind::Proxy, true) => Ok(Matcher::Glob(Glob::TEXT, path.clone())),
            (_, true) => Ok(Matcher::Glob(Glob::PATH, path.clone())),
            (Kind::Files, false) => Ok(Matcher::Whole(path.clone())),
            (Kind::Proxy, false) => Ok(Matcher::PrefixIgnoringCase(path.clone())),
            (_, false) => Ok(Matcher::Segments(path.clone())),
        };
        let entered = self.enter(kind, Some(directive.span), &path);
        self.reading.section.matcher = matcher.as_ref().ok().cloned();
        self.read_all(&directive.children);
        let id = self.leave(entered);
        let has_effect = !self.sections[id].gap.is_none() || self.modules.each().any(|module| module.has_effect_in(id));
        if has_effect && matches!(kind, Kind::Directory | Kind::DirectoryMatch | Kind::Files) {
            self.reading.needs_tree(directive);
        }
        self.modules.walk.add_section(self.reading.section.id, kind, matcher?, id);
        Ok(())
    }
}

fn check_place(kind: Kind, path: &[u8], directive: &Directive, reading: &mut Reading) -> Parsed<()> {
    let never_because = match (kind, reading.section.kind) {
        (Kind::Files, Kind::Location | Kind::Proxy) => {
            return Err("it cannot stand inside <Location> or <Proxy>".into());
        }
        (Kind::Files, Kind::If | Kind::Files) => "it stands inside <If> or <Files>",
        (Kind::Files, _) if directive.is("<Files") && directive.words().len() == 1 && path.contains(&b'/') => {
            "it is compared with a file's name, which has no `/`"
        }
        (Kind::Directory, _) if !matches!(path[0], b'/' | b'*') => "its path is not absolute",
        _ => return Ok(()),
    };
    let message = format!("as in Apache, this section never applies: {never_because}");
    reading.loader.warn("section-never-applies", directive.span, message);
    Ok(())
}
