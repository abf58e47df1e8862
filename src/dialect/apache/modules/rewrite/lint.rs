//! Warnings about rules that load, and run as in Apache, but hardly do what their writer meant.

use super::read::{Draft, is_passive};
use super::{Action, Verb};
use crate::dialect::apache::language::{FileTest, OwnTest, Var, Varies};
use crate::dialect::apache::reading::Reading;
use crate::dialect::apache::section::Kind;
use crate::dialect::apache::syntax::Directive;
use crate::dialect::apache::syntax::problem::span_of_word;
use crate::dialect::common::traps::{
    is_front_controller, names_without_percent, warn_of_front_controller, warn_of_missing_percent,
};
use crate::engine::outline::Facet;
use crate::engine::{Condition, Group, Loader, Part, Rule, Template, Test, Variable};

/// `draft` holds the rules before it.
pub fn rule(rule: &Rule<Var, Action>, draft: &Draft, directive: &Directive, reading: &mut Reading) {
    let Some(matcher) = &rule.matcher else { return };
    scheme_test(rule, reading);
    let kind = reading.section.kind;
    let loader = &mut *reading.loader;
    let action = &rule.action;
    let pattern = matcher.pattern.source();
    front_controller(rule, draft, loader);
    doubled_query(rule, directive, loader);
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

/// Stock files keep the scheme in a variable, for redirects that are commented out. That cannot make an old server loop.
fn scheme_test(rule: &Rule<Var, Action>, reading: &mut Reading) {
    let is_scheme = |part: &Part<Var>| matches!(part, Part::Variable(it) if it.facet() == Facet::Scheme);
    let Some(condition) = rule.conditions.list.iter().find(|it| it.input.any(&mut |part| is_scheme(part))) else {
        return;
    };
    if is_passive(rule) {
        reading.uses.scheme_in_variable.get_or_insert(condition.span);
    } else {
        reading.tests_scheme(condition.span);
    }
}

/// A rule that hands whatever is no file to one script, by its own test or by that of a rule before it.
fn front_controller(rule: &Rule<Var, Action>, draft: &Draft, loader: &mut Loader) {
    let (Verb::Rewrite, Some(target)) = (rule.action.verb, &rule.action.substitution) else { return };
    let Some(Part::Text(end)) = target.parts().last() else { return };
    let has_groups = target.any(&mut |part| matches!(part, Part::Group(Group::Rule(_))));
    let tests_file = |condition: &Condition<Var>| {
        matches!(condition.test, Test::Own(OwnTest::File(FileTest::File | FileTest::FileWithContent)))
    };
    let passes_files = |earlier: &&Rule<Var, Action>| earlier.action.substitution.is_none() && earlier.action.last;
    let mut conditions =
        draft.rules.last().filter(passes_files).into_iter().chain([rule]).flat_map(|it| &it.conditions.list);
    if is_front_controller(end, has_groups) && conditions.any(tests_file) {
        warn_of_front_controller(rule.span, loader);
    }
}

fn doubled_query(rule: &Rule<Var, Action>, directive: &Directive, loader: &mut Loader) {
    let Some(target) = &rule.action.substitution else { return };
    let mut after_mark =
        target.parts().iter().skip_while(|part| !matches!(part, Part::Text(text) if text.contains(&b'?')));
    if rule.action.append_query
        && !rule.action.discard_query
        && after_mark.any(|part| *part == Part::Variable(Var::Query))
    {
        let span = span_of_word(directive, b"%{QUERY_STRING}", loader);
        loader
            .warn("query-doubled", span, "QSA appends the query as well, so each of its parameters comes twice")
            .help("keep either QSA or `%{QUERY_STRING}`");
    }
}

/// Finds `{NAME}` where `%{NAME}` was meant.
pub fn missing_percent(text: &[u8], directive: &Directive, reading: &mut Reading) {
    let is_variable = |name: &str| {
        Var::from_name(name, Varies::Never).is_some() || name.starts_with("HTTP:") || name.starts_with("ENV:")
    };
    for name in names_without_percent(text).filter(|name| is_variable(name)) {
        let span = span_of_word(directive, format!("{{{name}}}").as_bytes(), reading.loader);
        warn_of_missing_percent(name, span, reading.loader);
    }
}

pub fn file_test(input: &Template<Var>, directive: &Directive, reading: &mut Reading) {
    match input.parts().first() {
        Some(Part::Variable(Var::File)) if reading.section.kind == Kind::Server => {
            reading
                .loader
                .warn("file-test-never-true", directive.span, "in server context this tests a URL's path, not a file's")
                .help("test `%{DOCUMENT_ROOT}%{REQUEST_URI}`");
        }
        Some(Part::Variable(Var::File | Var::DocumentRoot)) => reading.needs_tree(directive),
        _ => {}
    }
}

pub fn unknown_variable(name: &str, directive: &Directive, reading: &mut Reading) {
    let span = span_of_word(directive, name.as_bytes(), reading.loader);
    let warning = reading.loader.warn("unknown-variable", span, format!("as in Apache, `%{{{name}}}` is always empty"));
    match name.strip_prefix("HTTP_") {
        Some(header) => warning.help(format!("a header is `%{{HTTP:{}}}`", header.replace('_', "-"))),
        None => warning.help(format!("an environment variable is `%{{ENV:{name}}}`")),
    };
    let common =
        "HTTP_HOST HTTP_REFERER HTTP_USER_AGENT HTTP_ACCEPT REQUEST_URI REQUEST_FILENAME QUERY_STRING REMOTE_ADDR";
    warning.suggest(name, common.split(' '));
}

pub fn finished_list(list: &Draft, reading: &mut Reading) {
    let kind = reading.section.kind;
    let loader = &mut *reading.loader;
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
