//! The real binary, on loopback.

mod admin;
mod body_rules;
mod clients;
mod config;
mod fallback;
mod http1;
mod http2;
mod lifecycle;
mod limits;
mod logins;
mod operation;
mod overload;
mod pools;
mod support;
mod tls;
mod upstreams;
