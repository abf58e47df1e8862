//! What rerail does with each directive that Apache knows. The list is `directives.txt`.

use std::sync::LazyLock;

use foldhash::HashMap;

use super::syntax::{Directive, keyword};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Implemented(Allowed),
    /// The upstream's business.
    NoEffect,
    Refused(&'static str),
}

/// Where a directive may stand.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allowed {
    /// In the main server or a virtual host, and in no other section.
    Servers,
    OutsideHtaccess,
    /// In `.htaccess` too, if `AllowOverride` lists this kind.
    Under(&'static str),
    Anywhere,
}

static CATALOG: LazyLock<HashMap<String, (&str, Class)>> = LazyLock::new(|| {
    let groups = include_str!("directives.txt").split("\n[").filter_map(|group| group.split_once("]\n"));
    let entries = groups.flat_map(|(heading, names)| {
        names.split_whitespace().map(move |name| (name.to_ascii_lowercase(), (name, class_of(heading))))
    });
    entries.collect()
});

fn class_of(heading: &'static str) -> Class {
    match heading.split_once(' ') {
        Some(("refused:", why)) => Class::Refused(why),
        Some(("implemented", "for servers")) => Class::Implemented(Allowed::Servers),
        Some(("implemented", "outside .htaccess")) => Class::Implemented(Allowed::OutsideHtaccess),
        Some(("implemented", "while reading" | "under any override")) => Class::Implemented(Allowed::Anywhere),
        Some(("implemented", under)) => Class::Implemented(Allowed::Under(under.trim_start_matches("under "))),
        _ => Class::NoEffect,
    }
}

/// A directive's usual spelling, and its class.
pub fn look_up(name: &str) -> Option<(&'static str, Class)> {
    CATALOG.get(&name.to_ascii_lowercase()).copied()
}

pub fn is_implemented(name: &str) -> bool {
    matches!(look_up(name), Some((_, Class::Implemented(_))))
}

pub fn names() -> Vec<&'static str> {
    let mut names: Vec<_> = CATALOG.values().map(|&(name, _)| name).collect();
    names.sort_unstable();
    names
}

/// Whether leaving a directive out could let in a request that it keeps out, or sends elsewhere.
pub fn is_guard(directive: &Directive) -> bool {
    let arguments = keyword(&directive.arguments);
    match &directive.name.to_ascii_lowercase()[..] {
        "require" => !arguments.split_whitespace().eq(["all", "granted"]),
        "order" => arguments != "deny,allow",
        "deny" | "sslrequire" | "sslrequiressl" | "allowmethods" | "proxypass" | "proxypassmatch" => true,
        "secrule" | "secfilter" | "secfilterselective" | "dospagecount" | "dossitecount" => true,
        "secruleengine" | "secfilterengine" => arguments == "on",
        "sslverifyclient" => arguments == "require",
        "redirect" | "redirectmatch" => arguments.starts_with(['4', '5']) || arguments.starts_with("gone"),
        "rewriterule" => directive.rewrite_words().nth(2).is_some_and(|flags| {
            keyword(flags).split(['[', ',', ']']).any(|flag| {
                let status = flag.strip_prefix("r=").or(flag.strip_prefix("redirect="));
                matches!(flag, "f" | "forbidden" | "g" | "gone") || status.is_some_and(|it| it.starts_with(['4', '5']))
            })
        }),
        _ => false,
    }
}
