//! The workbench's commands, run as a user runs them.

mod cases;
mod check;
mod explain;
mod manual;
mod page;
mod replay;
#[path = "../proxy/support/mod.rs"]
#[allow(dead_code, unused_imports, reason = "some of it is for the proxy's tests alone")]
mod support;
mod verify;
mod whole_sites;
