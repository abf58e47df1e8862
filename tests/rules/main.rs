//! The rule engine and the dialects, tested in memory.

mod apache;
mod apache_deployments;
mod conformance;
mod csv;
mod deployed;
mod detect;
mod fuzz_inputs;
mod iis;
mod long_runs;
mod ping;
mod sap;
mod saved_forms;
mod support;
mod tomcat;
mod tyk;
mod tyk_jwt;
