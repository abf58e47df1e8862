//! Tools that put requests to the rules with no network: they call the engine that serves.

pub mod cases;
pub mod explain;
pub mod lint;
pub mod replay;
pub mod simulation;
pub mod terminal;
