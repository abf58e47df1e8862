//! The rule engine and the dialects, tested in memory.

mod conformance;
mod support;
mod tomcat;
