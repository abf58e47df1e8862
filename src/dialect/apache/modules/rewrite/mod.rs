//! mod_rewrite.
//!
//! `phases` says when a server's rules and a folder's rules run, and what comes of their result. `lists` joins inherited
//! lists of rules, and `action` carries out one rule. Finding the rules that match is the engine's work.

mod action;
mod conditions;
mod cookie;
mod flags;
mod lint;
mod lists;
mod maps;
mod phases;
mod read;
mod scope;

use foldhash::HashMap;

pub use self::phases::Translation;
use crate::dialect::apache::language::Var;
use crate::dialect::apache::record::Query;
use crate::dialect::apache::section::{Chain, PerSection};
use crate::dialect::common::vary::Vary;
use crate::engine::{Gap, Inline, Map, RuleList, Span, Template};
use crate::http::escape::Escaper;

#[derive(Default)]
pub struct Rewrite {
    sections: PerSection<Settings>,
    maps: PerSection<HashMap<Box<[u8]>, DeclaredMap>>,
    /// The sections that are still being read.
    drafts: PerSection<read::Draft>,
    /// Each map that a rule looks in, until all files have been read.
    map_uses: Vec<(Box<[u8]>, Span)>,
    /// Whether anything could read `SCRIPT_URL` or `SCRIPT_URI`.
    sets_script_url: bool,
}

/// What the module remembers while a request lasts. A subrequest has its own.
#[derive(Default)]
pub struct State {
    /// A rule with `END` has applied.
    has_ended: bool,
    /// The headers that the conditions of the rule being tried have read.
    pending_vary: Vary,
    /// The file and the query as a list of rules found them.
    file_before: Vec<u8>,
    query_before: Query,
}

impl State {
    #[inline]
    pub fn reset(&mut self) {
        self.has_ended = false;
    }
}

struct Settings {
    engine: Option<bool>,
    options: Option<Options>,
    /// With a final `/`, like `prefix`.
    base: Option<Box<[u8]>>,
    prefix: Inline<80>,
    rules: RuleList<Var, Action>,
}

struct DeclaredMap {
    map: Map,
    gap: Gap,
}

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

impl Rewrite {
    /// Whether the virtual host has the main server's rules and maps. The main server has its own.
    fn inherits_from_main(&self, chain: &Chain) -> bool {
        let &[main, own] = chain.servers() else { return true };
        let options = |id| self.sections.get(id).and_then(|settings: &Settings| settings.options);
        let parent = options(main).unwrap_or_default();
        options(own).unwrap_or(parent).inheritance(parent) != Inheritance::None
    }

    fn map(&self, name: &[u8], chain: &Chain) -> Option<&DeclaredMap> {
        let servers = &chain.servers()[usize::from(!self.inherits_from_main(chain))..];
        self.maps.last(servers, |maps| maps.get(name))
    }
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
    /// It has `NS` or `R`.
    skips_subrequests: bool,
    /// Whether it applies may depend on the client's address, by its own conditions or by a rule before it.
    may_test_address: bool,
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
    handler: Option<Vec<u8>>,
    /// What the rule does that rerail cannot.
    gap: Gap,
}
