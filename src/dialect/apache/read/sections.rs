//! The sections that choose by host, path, file or expression.

use super::Reader;
use super::problem::{Parsed, Problem, exactly};
use super::syntax::Directive;
use crate::dialect::apache::context::{Branch, Draft, Kind};
use crate::dialect::apache::expr;
use crate::dialect::apache::glob::Glob;
use crate::dialect::apache::host::HostDraft;
use crate::dialect::apache::select::Matcher;
use crate::dialect::apache::url::cleaned;

pub fn read(name: &str, directive: &Directive, parent: &mut Draft, reader: &mut Reader) -> Parsed<()> {
    if !reader.methods.is_every() {
        return Err("it cannot stand inside <Limit> or <LimitExcept>".into());
    }
    match name {
        "<VirtualHost" => virtual_host(directive, reader),
        "<If" | "<ElseIf" | "<Else" => branch(name, directive, parent, reader),
        _ => by_path(name, directive, parent, reader),
    }
}

fn virtual_host(directive: &Directive, reader: &mut Reader) -> Parsed<()> {
    if reader.host.is_virtual() {
        return Err("it cannot stand inside another <VirtualHost>".into());
    }
    let host = HostDraft::virtual_host(directive, reader.loader)?;
    let main = std::mem::replace(&mut reader.host, host);
    let context = reader.context(Draft::new(Kind::Server, Some(directive.span), b""), &directive.children);
    let mut host = std::mem::replace(&mut reader.host, main);
    host.context = context;
    reader.virtual_hosts.push(host);
    Ok(())
}

fn branch(name: &str, directive: &Directive, parent: &mut Draft, reader: &mut Reader) -> Parsed<()> {
    let context = reader.context(Draft::new(Kind::If, Some(directive.span), b"*If"), &directive.children);
    let (is_else, branches) = (name != "<If", &mut parent.context.branches);
    if is_else && branches.last().is_none_or(|before| before.condition.is_none()) {
        return Err("no <If> or <ElseIf> comes before it".into());
    }
    let condition = if name == "<Else" {
        exactly::<0>(directive, "").map(|_| None)
    } else {
        exactly(directive, "\"EXPRESSION\"").and_then(|[text]| expr::parse(&text, true, directive, reader).map(Some))
    };
    // A stand-in for a broken condition spares the <Else> after it an error of its own.
    let (condition, outcome) = match condition {
        Ok(condition) => (condition, Ok(())),
        Err(problem) => (Some(expr::Expr::Constant(false)), Err(problem)),
    };
    branches.push(Branch { condition, is_else, context });
    outcome
}

fn by_path(name: &str, directive: &Directive, parent: &mut Draft, reader: &mut Reader) -> Parsed<()> {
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
    check_place(kind, &path, directive, parent.kind, reader)?;
    if kind == Kind::Directory && path.starts_with(b"/") {
        path = cleaned(&[&path[..], b"/"].concat());
    }
    let mut draft = Draft::new(kind, Some(directive.span), &path);
    let matcher = match (kind, Glob::has_wildcard(&path)) {
        _ if is_regex => reader.pattern(&path, false, directive).map(Matcher::Regex),
        (Kind::Directory, true) => Ok(Matcher::Below(path)),
        (Kind::Proxy, true) => Ok(Matcher::Glob(Glob::TEXT, path)),
        (_, true) => Ok(Matcher::Glob(Glob::PATH, path)),
        (Kind::Files, false) => Ok(Matcher::Whole(path)),
        (Kind::Proxy, false) => Ok(Matcher::PrefixIgnoringCase(path)),
        (_, false) => Ok(Matcher::Segments(path)),
    };
    draft.matcher = matcher.as_ref().ok().cloned();
    let (context, sections) = (reader.context(draft, &directive.children), &mut parent.sections);
    if matches!(kind, Kind::Directory | Kind::DirectoryMatch | Kind::Files) && reader.contexts[context].matters() {
        reader.needs_tree(directive);
    }
    let list = match kind {
        Kind::Directory => &mut sections.directories,
        Kind::DirectoryMatch => &mut sections.directory_matches,
        Kind::Files => &mut sections.files,
        Kind::Location => &mut sections.locations,
        _ => &mut sections.proxies,
    };
    list.push((matcher?, context));
    Ok(())
}

fn check_place(kind: Kind, path: &[u8], directive: &Directive, parent: Kind, reader: &mut Reader) -> Parsed<()> {
    let never_because = match (kind, parent) {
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
    reader.loader.warn("section-never-applies", directive.span, message);
    Ok(())
}
