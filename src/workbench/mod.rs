//! Tools that put requests to the rules. They call the engine that serves, and only `replay --verify` uses the network.

pub mod cases;
pub mod digest;
pub mod explain;
pub mod lint;
pub mod replay;
pub mod simulation;
pub mod terminal;
