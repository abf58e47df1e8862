//! The admin port: read-only, on threads of its own, and asking the workers for copies of their counts.

mod hits;
mod page;
mod prometheus;
mod server;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, PoisonError, RwLock};

pub use self::page::{LoadErrors, Page};
pub use self::server::start;
use crate::http::escape::unescape_form;
use crate::http::url::query_pairs;
use crate::http::{Request, Response};
use crate::observe::LogSink;
use crate::proxy::{Plan, Workers};

/// What one admin port serves.
pub struct Port {
    /// Those by which it may be reached, beside `localhost` and IP addresses.
    pub names: Vec<String>,
    pub page: Arc<Page>,
    /// `None` for the page alone.
    pub running: Option<Arc<Running>>,
}

/// The running process, as the admin port and the supervisor share it.
pub struct Running {
    pub workers: Workers,
    pub plan: RwLock<Arc<Plan>>,
    pub access_log: Option<LogSink>,
    pub reloads: AtomicU64,
    pub failed_reloads: AtomicU64,
    pub last_reload_failed: AtomicBool,
    pub is_draining: AtomicBool,
}

impl Running {
    pub fn plan(&self) -> Arc<Plan> {
        Arc::clone(&self.plan.read().unwrap_or_else(PoisonError::into_inner))
    }
}

fn reply(status: u16, content_type: &str, content: impl Into<Vec<u8>>) -> Response {
    let mut response = Response::default();
    response.reset(status).headers.append(b"Content-Type", content_type.as_bytes());
    response.content = content.into();
    response
}

fn text(status: u16, message: &str) -> Response {
    reply(status, "text/plain; charset=utf-8", format!("{message}\n"))
}

/// A query parameter, decoded, unless it is empty.
fn parameter(request: &Request, name: &str) -> Option<String> {
    let (_, value) = query_pairs(request.query()?).find(|(own, value)| *own == name.as_bytes() && !value.is_empty())?;
    let mut plain = Vec::new();
    unescape_form(value, &mut plain);
    Some(String::from_utf8_lossy(&plain).into_owned())
}

fn route(request: &Request, port: &Port) -> Response {
    let running = port.running.as_deref();
    if let Some(response) = port.page.route(request, running) {
        return response;
    }
    let Some(running) = running else { return text(404, "there is only the page, at /") };
    match request.path() {
        b"/healthz" if running.is_draining.load(Ordering::Relaxed) => text(503, "draining"),
        b"/healthz" if running.workers.snapshots(false).len() < running.workers.count() => {
            text(503, "a worker does not answer")
        }
        b"/healthz" => text(200, "ok"),
        b"/metrics" => reply(200, "text/plain; version=0.0.4; charset=utf-8", prometheus::render(running)),
        b"/rules" => reply(200, "application/json", hits::report(request, running).to_string()),
        _ => text(404, "there are /, /healthz, /metrics and /rules"),
    }
}
