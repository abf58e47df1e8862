//! SAP Web Dispatcher and ICM action files.

mod action;
mod driver;
mod headers;
mod outline;
mod read;
mod url;
mod variables;
mod words;

use self::headers::HeaderEdit;
pub use self::read::load;
use self::url::Destination;
use self::variables::Var;
use super::common::clock::LocalClock;
use crate::engine::{Conditions, RuleList, Template};

pub struct ActionFile {
    statements: Block,
    /// The work that `Statement::Enqueue` numbers.
    deferred: Vec<Deferred>,
    /// `SERVER_ACCESS_POINTS`; empty where the listeners are not known.
    access_points: String,
    clock: LocalClock,
}

/// One rule for each statement, so that `skip` and `compound` are the engine's own.
#[derive(Debug, Default)]
struct Block {
    rules: RuleList<Var, Statement>,
    /// A branch without `begin`. Its `skip` and `compound` act on the block around it.
    bare: bool,
}

#[derive(Debug)]
enum Statement {
    Rewrite(Destination),
    Redirect(u16, Destination),
    Refuse(u16),
    Header(HeaderEdit),
    SetEnv(Box<str>, Template<Var>),
    Nop,
    Block(Box<Block>),
    Choice(Box<Choice>),
    Enqueue(usize),
}

/// An `if` with an `else`.
#[derive(Debug)]
struct Choice {
    conditions: Conditions<Var>,
    then: Block,
    otherwise: Block,
}

/// A statement that runs on the response.
#[derive(Debug)]
struct Deferred {
    work: Work,
    /// What it reads of the request, one reference each. The values are taken when it is queued.
    references: Vec<Template<Var>>,
}

#[derive(Debug)]
enum Work {
    Edit {
        edit: HeaderEdit,
        ends_queue: bool,
    },
    /// A statement whose conditions read the response.
    Decide(Block),
}
