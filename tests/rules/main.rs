//! The rule engine and the dialects, tested in memory.

mod apache;
mod conformance;
mod csv;
mod detect;
mod iis;
mod ping;
mod sap;
mod support;
mod tomcat;
mod tyk;
mod tyk_jwt;
