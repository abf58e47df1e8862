//! What rerail does with each directive that Apache knows.
//!
//! Modules say which directives they read. Every other name is in `directives.txt`, as refused or as known to be
//! harmless. A name that is in neither is unknown, and so an error: nothing is ignored for want of being listed.

use foldhash::HashMap;

use super::{Directive, keyword};
use crate::engine::{Deployment, Purpose};

/// Where a directive may stand.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allowed {
    /// In the main server or a virtual host, and in no other section.
    Servers,
    OutsideHtaccess,
    /// In `.htaccess` too, if `AllowOverride` lists this class.
    Under(&'static str),
    Anywhere,
}

/// Directives' names, with blanks between them, by where they may stand. A section's name starts with `<`.
pub type Directives = &'static [(Allowed, &'static str)];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Implemented(Allowed),
    /// Left to the upstream, or of no use in rerail.
    NoEffect,
    Refused(Purpose, &'static str),
    /// Refused unless it is switched off: it makes the content, so only an upstream could stand in for it.
    MakesContent(&'static str),
}

pub struct Entry {
    /// Its usual spelling.
    pub name: &'static str,
    pub class: Class,
    /// The places of the modules that read it. There are none for the core's own.
    pub modules: Vec<usize>,
}

pub struct Catalog(HashMap<String, Entry>);

impl Catalog {
    pub fn new(deployment: Deployment) -> Self {
        let mut entries = HashMap::default();
        for group in include_str!("directives.txt").split("\n[").skip(1) {
            let (heading, names) = group.split_once("]\n").unwrap_or_default();
            let class = class_of(heading, deployment);
            for name in names.split_whitespace() {
                entries.insert(name.to_ascii_lowercase(), Entry { name, class, modules: Vec::new() });
            }
        }
        Self(entries)
    }

    /// `module` is `None` for the core.
    pub fn register(&mut self, directives: Directives, module: Option<usize>) {
        for &(allowed, names) in directives {
            for name in names.split_whitespace() {
                let class = Class::Implemented(allowed);
                let entry =
                    self.0.entry(name.to_ascii_lowercase()).or_insert(Entry { name, class, modules: Vec::new() });
                entry.class = class;
                entry.modules.extend(module);
            }
        }
    }

    pub fn look_up(&self, name: &str) -> Option<&Entry> {
        self.0.get(&name.to_ascii_lowercase())
    }

    pub fn is_implemented(&self, name: &str) -> bool {
        self.look_up(name).is_some_and(|entry| matches!(entry.class, Class::Implemented(_)))
    }

    /// Whether rerail's answers are the same with this directive as without it.
    pub fn is_harmless(&self, directive: &Directive) -> bool {
        let name = directive.name.to_ascii_lowercase();
        let tunes_php_or_gzip = name.starts_with("php_") || name.starts_with("mod_gzip_");
        let is_security_switch = matches!(&name[..], "secruleengine" | "secfilterengine" | "secfilterscanpost");
        match self.look_up(&name).map(|entry| entry.class) {
            _ if tunes_php_or_gzip || name.starts_with("modpagespeed") => true,
            Some(Class::NoEffect) => true,
            Some(Class::MakesContent(_)) => is_switched_off(directive),
            _ if directive.is_section() => directive.children.iter().all(|child| self.is_harmless(child)),
            _ => is_security_switch && is_switched_off(directive),
        }
    }

    pub fn names(&self) -> Vec<&'static str> {
        let mut names: Vec<_> = self.0.values().map(|entry| entry.name).collect();
        names.sort_unstable();
        names
    }
}

fn class_of(heading: &'static str, deployment: Deployment) -> Class {
    match heading.split_once(": ") {
        Some(("refused", why)) => Class::Refused(Purpose::Guard, why),
        Some(("refused, though it guards nothing", why)) => Class::Refused(Purpose::Harmless, why),
        Some(("refused with `--upstream files`", why)) if deployment.serves_files() => Class::MakesContent(why),
        _ => Class::NoEffect,
    }
}

pub fn is_switched_off(directive: &Directive) -> bool {
    keyword(&directive.arguments) == "off"
}

/// Whether a directive plainly keeps requests out, or sends them elsewhere. It serves only to word a warning.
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
        "rewriterule" => directive.rewrite_words().nth(2).is_some_and(has_refusing_flag),
        _ => false,
    }
}

fn has_refusing_flag(flags: &[u8]) -> bool {
    keyword(flags).split(['[', ',', ']']).any(|flag| {
        let status = flag.strip_prefix("r=").or(flag.strip_prefix("redirect="));
        matches!(flag, "f" | "forbidden" | "g" | "gone") || status.is_some_and(|status| status.starts_with(['4', '5']))
    })
}
