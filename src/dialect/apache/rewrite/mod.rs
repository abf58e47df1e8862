//! mod_rewrite.

mod cookie;
mod flags;
mod lint;
mod maps;
mod phases;
mod read;
mod rules;

pub use self::lint::warn_of_undeclared_maps;
pub use self::read::read;
use super::context::{Context, Kind};
use super::variables::Var;
use crate::engine::outline::Facet;
use crate::engine::{Condition, Inline, Loader, Rule, RuleList, Template, Then};
use crate::http::escape::Escaper;

/// `RewriteOptions`.
#[derive(Clone, Copy, Debug, Default)]
struct Options(u8);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Inheritance {
    None,
    ParentAfter,
    ParentBefore,
}

impl Options {
    const INHERIT: u8 = 1;
    const INHERIT_BEFORE: u8 = 2;
    const INHERIT_DOWN: u8 = 4;
    const INHERIT_DOWN_BEFORE: u8 = 8;
    const IGNORE_INHERIT: u8 = 16;
    const MERGE_BASE: u8 = 32;
    const ALLOW_NO_SLASH: u8 = 64;

    fn has(self, option: u8) -> bool {
        self.0 & option != 0
    }

    fn inheritance(self, parent: Self) -> Inheritance {
        let is_on = |own, down| self.has(own) || (parent.has(down) && !self.has(Self::IGNORE_INHERIT));
        if is_on(Self::INHERIT, Self::INHERIT_DOWN) {
            Inheritance::ParentAfter
        } else if is_on(Self::INHERIT_BEFORE, Self::INHERIT_DOWN_BEFORE) {
            Inheritance::ParentBefore
        } else {
            Inheritance::None
        }
    }
}

/// A context's `Rewrite` directives.
pub struct Rewriting {
    engine: Option<bool>,
    options: Option<Options>,
    /// With a final `/`, like `prefix`.
    base: Option<Box<[u8]>>,
    prefix: Inline<80>,
    rules: RuleList<Var, Action>,
}

#[derive(Default)]
pub struct RewriteDraft {
    engine: Option<bool>,
    options: Option<Options>,
    base: Option<Box<[u8]>>,
    rules: Vec<Rule<Var, Action>>,
    /// Those that wait for the next rule.
    conditions: Vec<Condition<Var>>,
}

impl RewriteDraft {
    pub fn finish(mut self, kind: Kind, prefix: Vec<u8>, loader: &mut Loader) -> Rewriting {
        lint::finished_list(&self, kind, loader);
        for (following, rule) in self.rules.iter_mut().rev().enumerate() {
            if let Then::Skip(count) = rule.flow.then {
                rule.action.skips_beyond = count.saturating_sub(following as u32);
            }
        }
        let rules = RuleList::new(self.rules, loader);
        loader.outline(|all| match kind {
            Kind::Server => {}
            Kind::AccessFile | Kind::Directory => all.place_last_in(&prefix, Facet::PathInFolder),
            _ => all.place_last_in(&prefix, Facet::PathTail),
        });
        Rewriting { engine: self.engine, options: self.options, base: self.base, prefix: prefix[..].into(), rules }
    }
}

/// Whether a virtual host has the main server's rules and maps.
pub fn inherits_from_main(main: &Context, own: &Context) -> bool {
    let options = |context: &Context| context.rewriting.as_ref().and_then(|rewriting| rewriting.options);
    let parent = options(main).unwrap_or_default();
    options(own).unwrap_or(parent).inheritance(parent) != Inheritance::None
}

/// What a rule makes of its result.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Verb {
    #[default]
    Rewrite,
    Redirect,
    Proxy,
    Answer,
}

#[derive(Debug, Default)]
struct Action {
    /// `None` for `-`.
    substitution: Option<Template<Var>>,
    verb: Verb,
    /// For an answer or a redirect, and for any result that turns out to be an absolute URL.
    status: u16,
    pass_through: bool,
    end: bool,
    last: bool,
    /// `N`, with its limit.
    restart: Option<u32>,
    /// How far `S` reaches into an inherited list.
    skips_beyond: u32,
    no_escape: bool,
    append_query: bool,
    discard_query: bool,
    split_at_last: bool,
    /// The result has no query, whatever it holds.
    no_query: bool,
    allow_inserted_mark: bool,
    discard_info: bool,
    /// A local result may start with more than one `/`.
    keeps_slashes: bool,
    /// Boxed because few rules have any.
    extras: Option<Box<Extras>>,
}

#[derive(Debug, Default)]
struct Extras {
    group_escaper: Option<Escaper>,
    env: Vec<Template<Var>>,
    cookies: Vec<Template<Var>>,
    content_type: Option<Template<Var>>,
}
