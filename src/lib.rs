//! An edge proxy that runs existing URL rewrite rules unchanged.
//!
//! rerail is a program; its only supported entry point is [`run`]. `docs/architecture.md` is the map of the source.

mod admin;
mod cli;
mod config;
mod content;
mod dialect;
mod engine;
mod http;
mod observe;
mod proxy;
mod runtime;
mod workbench;

pub use cli::run;

/// For this crate's own tests and benchmarks. Anything here may change in any release.
#[doc(hidden)]
pub mod internals {
    pub use crate::config::{Loaded, RuleOptions, SiteSource};
    pub use crate::content::fastcgi::{head as script_head, records};
    pub use crate::content::{conditions, ranges};
    pub use crate::dialect::Dialect;
    pub use crate::engine::index::{Portable, PrefixTrie, Vector};
    pub use crate::engine::logins;
    pub use crate::engine::{
        Decision, DefaultUpstream, Deployment, Outcome, Responded, Rules, Scratch, Trace, pattern,
    };
    pub use crate::http::{Framing, Headers, Request, Response, chunked, escape, url};
    pub use crate::proxy::{Plan, parse_proxy_header};
    pub use crate::workbench::cases::{CaseFile, Given, Runner};
    pub use crate::workbench::replay::{LineReader, Replayer};
    pub use crate::workbench::simulation::Simulator;
}
