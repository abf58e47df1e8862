//! The request of a case, and the upstream's reply to it.

use std::net::IpAddr;
use std::time::SystemTime;

use super::table::Table;
use crate::engine::{Loader, Rules, Trace};
use crate::http::request::Refusal;
use crate::http::{Arrival, Request, TrustedProxies, strip_prefix_ignoring_case};
use crate::workbench::explain::USUAL_HOST;
use crate::workbench::simulation::{Exchange, Reply, Simulator};

#[derive(Clone, Debug, Default)]
pub struct Given {
    /// The method and the target.
    pub request: String,
    pub headers: Vec<String>,
    pub body: Option<String>,
    pub https: bool,
    pub client: Option<IpAddr>,
    pub reply_status: Option<u16>,
    pub reply_headers: Option<Vec<String>>,
    pub reply_body: Option<String>,
}

fn has_header(lines: &[String], name_and_colon: &str) -> bool {
    lines.iter().any(|line| strip_prefix_ignoring_case(line.as_bytes(), name_and_colon.as_bytes()).is_some())
}

/// Anything else may be wrong on purpose.
fn has_colon(line: &str) -> Result<(), String> {
    if line.contains(':') { Ok(()) } else { Err("expected \"Name: value\"".into()) }
}

impl Given {
    pub(super) fn read(table: &mut Table, loader: &mut Loader) -> Self {
        Self {
            request: table.take("request", loader).unwrap_or_default(),
            headers: table.take_lines("headers", has_colon, loader).unwrap_or_default(),
            body: table.take("body", loader),
            https: table.take("https", loader).unwrap_or_default(),
            client: table.take("client", loader),
            reply_status: table.take("reply_status", loader),
            reply_headers: table.take_lines("reply_headers", has_colon, loader),
            reply_body: table.take("reply_body", loader),
        }
    }

    pub fn run(&self, rules: &Rules, simulator: &mut Simulator, trace: Option<&mut Trace>) -> Exchange {
        match self.parse() {
            Ok(mut request) => simulator.exchange(rules, &mut request, self.content(), self.reply().response(), trace),
            Err(status) => Exchange::refused(status),
        }
    }

    pub(super) fn content(&self) -> &[u8] {
        self.body.as_deref().unwrap_or_default().as_bytes()
    }

    pub(super) fn has_reply(&self) -> bool {
        self.reply_status.is_some() || self.reply_headers.is_some() || self.reply_body.is_some()
    }

    /// The request, or the status that refuses it.
    pub fn parse(&self) -> Result<Request, u16> {
        self.admit().map_err(|refusal| refusal.status)
    }

    /// The request as a trusted balancer on loopback would pass it on.
    pub(super) fn admit(&self) -> Result<Request, Refusal> {
        const CUT_SHORT: Refusal = Refusal { status: 400, cause: "the request head is incomplete" };
        let mut lines = vec![format!("{} HTTP/1.1", self.request)];
        lines.extend((!has_header(&self.headers, "Host:")).then(|| format!("Host: {USUAL_HOST}")));
        lines.extend(self.headers.iter().cloned());
        let is_https = self.https || self.request.split_once(' ').is_some_and(|it| it.1.starts_with("https://"));
        lines.extend(is_https.then(|| "X-Forwarded-Proto: https".into()));
        lines.extend(self.client.map(|client| format!("X-Forwarded-For: {client}")));
        lines.extend(self.body.as_ref().map(|body| format!("Content-Length: {}", body.len())));
        let mut request = Request::default();
        request.parse((lines.join("\r\n") + "\r\n\r\n").as_bytes())?.ok_or(CUT_SHORT)?;
        let Arrival { peer, local, .. } = Arrival::default();
        let trusted = TrustedProxies(vec![peer.ip().into()]);
        request.arrival =
            Arrival::new(peer, local, None, &trusted).of_request(&request.headers, &trusted, SystemTime::now());
        Ok(request)
    }

    pub(super) fn reply(&self) -> Reply {
        let lines = self.reply_headers.as_deref().unwrap_or_default();
        let pairs = lines.iter().filter_map(|line| line.split_once(':'));
        let usual = (!has_header(lines, "Content-Type:")).then_some(("Content-Type", "text/plain"));
        Reply {
            status: self.reply_status.unwrap_or(200),
            headers: pairs.chain(usual).map(|(name, value)| (name.into(), value.trim().into())).collect(),
            body: self.reply_body.as_deref().unwrap_or("ok").into(),
        }
    }
}
