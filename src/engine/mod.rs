//! What all dialects share. It names none of them.
//!
//! A dialect reads its files through a [`Loader`] into [`RuleList`]s made of [`Pattern`]s, [`Template`]s
//! and [`Condition`]s over its own [`Variable`] type. Its [`Driver`] then walks those lists for each
//! request, with a [`Scope`] that gives the variables their values, and fills in a [`Decision`].
//! Everyone else sees only [`Rules`].

mod bindings;
mod budget;
mod cgi;
mod chain;
mod choices;
mod condition;
mod condition_runs;
mod content;
mod decision;
mod deployment;
mod driver;
mod evaluator;
mod fault;
pub mod files;
mod forward;
mod gap;
pub mod index;
mod list;
pub mod load;
pub mod logins;
pub mod lookup;
mod map;
pub mod media_types;
mod memo;
pub mod outline;
pub mod pattern;
mod plain;
mod policy;
mod rules;
mod scope;
pub mod sieve;
mod template;
mod text;
mod trace;

pub use self::bindings::Bindings;
pub use self::chain::chain;
pub use self::choices::{Choices, key_sets_of};
pub use self::condition::{Condition, Conditions, Order, Relation, Test};
pub use self::content::{FastCgiAddress, Links, Script, SiteFile, Variables};
pub use self::decision::{Decision, NamedUpstream, Outcome};
pub use self::deployment::{DefaultUpstream, Deployment};
pub use self::driver::{Driver, Responded, RuleSet};
pub use self::evaluator::{Evaluator, Scratch};
pub use self::fault::Fault;
pub use self::gap::{Gap, Purpose, behind};
pub use self::list::{Flow, Match, Rule, RuleList, Then};
pub use self::load::{LoadOptions, Loader, Source, Span};
pub use self::map::{Map, Table};
pub use self::pattern::{Pattern, PatternOptions, Syntax};
pub use self::plain::PlainSite;
pub use self::policy::{ConnectTo, HostPattern, UpstreamPolicy};
pub use self::rules::Rules;
pub use self::scope::{Scope, Variable};
pub use self::template::{Group, Inline, Part, Template};
pub use self::text::{Captures, Origin, Text};
pub use self::trace::{CONCEALED, NoTrace, Step, Trace, Tracer};
