//! The real binary, on loopback.

mod admin;
mod body_rules;
mod config;
mod http1;
mod http2;
mod lifecycle;
mod limits;
mod logins;
mod overload;
mod pools;
mod support;
mod tls;
