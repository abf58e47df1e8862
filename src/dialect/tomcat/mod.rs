//! Tomcat's rewrite valve (`rewrite.config`), as of Tomcat 10.1.60.

mod cookie;
mod driver;
mod flags;
mod maps;
mod read;
mod url;
mod variables;

use std::path::PathBuf;

use self::cookie::Cookie;
pub use self::read::load;
use self::variables::Var;
use super::common::clock::LocalClock;
use crate::engine::{Map, RuleList, Template};

pub struct Valve {
    rules: RuleList<Var, Action>,
    maps: Vec<Map>,
    document_root: Option<PathBuf>,
    clock: LocalClock,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Answer {
    Refuse(u16),
    Redirect(u16),
}

#[derive(Debug, Default)]
struct Action {
    /// `None` for `-`.
    substitution: Option<Template<Var>>,
    /// The rule works on the host name instead of the URL.
    on_host: bool,
    answer: Option<Answer>,
    append_query: bool,
    discard_query: bool,
    escape_groups: bool,
    no_escape: bool,
    /// Boxed because few rules have any.
    effects: Option<Box<Effects>>,
}

#[derive(Debug, Default)]
struct Effects {
    env: Vec<(String, Template<Var>)>,
    cookie: Option<Cookie>,
    content_type: Option<String>,
}
