//! SAP Web Dispatcher and ICM action files.
//!
//! An action file is a small program: statements run from top to bottom, and blocks nest. `outline` finds that structure,
//! and `read` makes a rule list of each block, so that statements which cannot apply are skipped by the index. Statements
//! about the response are queued when they are reached, with the request's values as they are then, and `driver` runs
//! the queue on the way back.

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
use crate::engine::{Conditions, Gap, RuleList, Template};

pub struct ActionFile {
    statements: Block,
    /// The work that `Statement::Enqueue` numbers.
    deferred: Vec<Deferred>,
    /// `SERVER_ACCESS_POINTS`; empty where the listeners are not known.
    access_points: String,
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
    /// One that did not load, and is left to the old server.
    Missing(Gap),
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
