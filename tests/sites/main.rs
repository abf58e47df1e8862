//! The real binary as a site's only server: files, scripts behind Debian's PHP-FPM, and rule files that change.

mod confinement;
mod failures;
mod files;
mod fixtures;
mod iis;
mod logins;
mod php;
mod rule_files;
#[path = "../proxy/support/mod.rs"]
#[allow(dead_code, unused_imports, reason = "the proxy's tests use the rest")]
mod support;
mod tomcat;
