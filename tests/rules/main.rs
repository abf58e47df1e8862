//! The rule engine and the dialects, tested in memory.

mod apache;
mod conformance;
mod csv;
mod iis;
mod sap;
mod support;
mod tomcat;
