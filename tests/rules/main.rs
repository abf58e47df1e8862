//! The rule engine and the dialects, tested in memory.

mod conformance;
mod sap;
mod support;
mod tomcat;
