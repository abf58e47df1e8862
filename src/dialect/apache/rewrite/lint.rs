//! Warnings about rules that load, and run as in Apache, but hardly do what their writer meant.

use super::{Action, RewriteDraft, Verb};
use crate::dialect::apache::context::Kind;
use crate::dialect::apache::host::Hosts;
use crate::dialect::apache::proxy;
use crate::dialect::apache::read::Reader;
use crate::dialect::apache::read::problem::span_of_word;
use crate::dialect::apache::read::syntax::{Directive, shown};
use crate::dialect::apache::variables::Var;
use crate::engine::{Group, Loader, Part, Rule, Template, Test};

pub fn rule(rule: &Rule<Var, Action>, directive: &Directive, kind: Kind, reader: &mut Reader) {
    let (action, loader) = (&rule.action, &mut *reader.loader);
    let Some(matcher) = &rule.matcher else { return };
    let pattern = matcher.pattern.source();
    if let (Verb::Proxy, Some(substitution)) = (action.verb, &action.substitution) {
        let is_path =
            |pattern: &[u8]| pattern.starts_with(b"(/") || (kind == Kind::Server && pattern.starts_with(b"(."));
        let group_is_path = is_path(pattern.strip_prefix(b"^").unwrap_or(pattern));
        proxy::check_target(substitution, group_is_path, directive, loader);
    }
    let starts_at_slash = pattern.starts_with(b"^/") && !matches!(pattern.get(2), Some(b'?' | b'*'));
    if matches!(kind, Kind::AccessFile | Kind::Directory) && starts_at_slash && !pattern.contains(&b'|') {
        loader
            .warn("leading-slash", rule.span, "a per-directory pattern sees the path without its leading `/`")
            .help("start the pattern with `^` or `^/?`");
    }
    let sets_no_url = action.substitution.is_none() && action.verb != Verb::Answer;
    if sets_no_url && (action.verb != Verb::Rewrite || action.discard_query) {
        loader
            .warn("flag-needs-substitution", rule.span, "as in Apache, R, P and QSD do nothing beside `-`")
            .help("substitute `%{REQUEST_URI}`");
    }
    if let Some(last) = rule.conditions.list.last().filter(|last| last.or_next) {
        loader
            .warn(
                "last-condition-has-or",
                last.span,
                "with OR on its last condition, the rule applies even if none holds",
            )
            .help("remove this OR");
    }
    let has_groups = rule.conditions.list.iter().any(|it| !it.negated && !matches!(it.test, Test::Compare(..)));
    let is_escape = |parts: &[Part<Var>]| match parts {
        [Part::Group(Group::Condition(_)), Part::Text(after)] => after[0].is_ascii_hexdigit(),
        _ => false,
    };
    if !has_groups && action.substitution.as_ref().is_some_and(|it| it.parts().windows(2).any(is_escape)) {
        loader
            .warn("escape-read-as-group", rule.span, "a `%` and a digit name a condition's group, so this is no escape")
            .help(r"write `\%20` and the like, with the flag NE in a redirect");
    }
}

pub fn file_test(input: &Template<Var>, directive: &Directive, kind: Kind, reader: &mut Reader) {
    match input.parts().first() {
        Some(Part::Variable(Var::File)) if kind == Kind::Server => {
            reader
                .loader
                .warn("file-test-never-true", directive.span, "in server context this tests a URL's path, not a file's")
                .help("test `%{DOCUMENT_ROOT}%{REQUEST_URI}`");
        }
        Some(Part::Variable(Var::File | Var::DocumentRoot)) => reader.needs_tree(directive),
        _ => {}
    }
}

pub fn unknown_variable(name: &str, directive: &Directive, reader: &mut Reader) {
    let span = span_of_word(directive, name.as_bytes(), reader.loader);
    let warning = reader.loader.warn("unknown-variable", span, format!("as in Apache, `%{{{name}}}` is always empty"));
    match name.strip_prefix("HTTP_") {
        Some(header) => warning.help(format!("a header is `%{{HTTP:{}}}`", header.replace('_', "-"))),
        None => warning.help(format!("an environment variable is `%{{ENV:{name}}}`")),
    };
    let common =
        "HTTP_HOST HTTP_REFERER HTTP_USER_AGENT HTTP_ACCEPT REQUEST_URI REQUEST_FILENAME QUERY_STRING REMOTE_ADDR";
    warning.suggest(name, common.split(' '));
}

pub fn finished_list(list: &RewriteDraft, kind: Kind, loader: &mut Loader) {
    let is_relative = |action: &Action| match action.substitution.as_ref().map(Template::parts) {
        Some([Part::Text(text), ..]) => !text.starts_with(b"/") && !text.starts_with(b"http") && !text.contains(&b':'),
        _ => false,
    };
    if matches!(kind, Kind::AccessFile | Kind::Directory) && list.base.is_none() && list.options.is_none() {
        for rule in list.rules.iter().filter(|rule| rule.action.verb == Verb::Redirect && is_relative(&rule.action)) {
            loader
                .warn("redirect-shows-folder", rule.span, "as in Apache, the Location gets the folder's path on disk")
                .help("start the substitution with `/`, or set RewriteBase");
        }
    }
    if let Some(stray) = list.conditions.first() {
        loader.warn("condition-without-rule", stray.span, "no RewriteRule follows this condition, so it is ignored");
    }
}

pub fn warn_of_undeclared_maps(hosts: &Hosts, reader: &mut Reader) {
    let declared: foldhash::HashSet<&[u8]> =
        hosts.all().iter().flat_map(|host| host.maps.keys()).map(|it| &**it).collect();
    for (name, span) in reader.map_uses.iter().filter(|(name, _)| !declared.contains(&**name)) {
        let message = format!("no RewriteMap declares `{}`, so this finds nothing", shown(name));
        reader.loader.warn("undeclared-map", *span, message).help("a map is declared in the server's file");
    }
}
