//! The request of a case, and the upstream's reply to it.

use std::net::IpAddr;
use std::time::SystemTime;

use serde::Deserialize;

use crate::engine::{Rules, Trace};
use crate::http::{Arrival, Request, Response, TrustedProxies, strip_prefix_ignoring_case};
use crate::workbench::simulation::{Exchange, Simulator};

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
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

impl Given {
    pub fn run(&self, rules: &Rules, simulator: &mut Simulator, trace: Option<&mut Trace>) -> Exchange {
        match self.parse() {
            Ok(mut request) => simulator.exchange(
                rules,
                &mut request,
                self.body.as_deref().unwrap_or_default().as_bytes(),
                self.reply(),
                trace,
            ),
            Err(status) => {
                let mut response = Response::default();
                response.reset_to_error(status);
                Exchange { forwarded: None, response: Some(response) }
            }
        }
    }

    pub fn has_reply(&self) -> bool {
        self.reply_status.is_some() || self.reply_headers.is_some() || self.reply_body.is_some()
    }

    /// The request as a trusted balancer on loopback would pass it on, or the status that refuses it.
    pub fn parse(&self) -> Result<Request, u16> {
        let mut lines = vec![format!("{} HTTP/1.1", self.request)];
        lines.extend((!has_header(&self.headers, "Host:")).then(|| "Host: www.example.com".into()));
        lines.extend(self.headers.iter().cloned());
        lines.extend(self.https.then(|| "X-Forwarded-Proto: https".into()));
        lines.extend(self.client.map(|client| format!("X-Forwarded-For: {client}")));
        lines.extend(self.body.as_ref().map(|body| format!("Content-Length: {}", body.len())));
        let mut request = Request::default();
        request.parse((lines.join("\r\n") + "\r\n\r\n").as_bytes()).map_err(|refusal| refusal.status)?.ok_or(400u16)?;
        let Arrival { peer, local, .. } = Arrival::default();
        let trusted = TrustedProxies(vec![peer.ip().into()]);
        request.arrival =
            Arrival::new(peer, local, None, &trusted).of_request(&request.headers, &trusted, SystemTime::now());
        Ok(request)
    }

    fn reply(&self) -> Response {
        let (mut reply, lines) = (Response::default(), self.reply_headers.as_deref().unwrap_or_default());
        reply.reset(self.reply_status.unwrap_or(200));
        for (name, value) in lines.iter().filter_map(|line| line.split_once(':')) {
            reply.headers.append_received(name.as_bytes(), value.trim().as_bytes());
        }
        if !has_header(lines, "Content-Type:") {
            reply.headers.append_received(b"Content-Type", b"text/plain");
        }
        if reply.status_allows_body() {
            reply.content = self.reply_body.as_deref().unwrap_or("ok").into();
            reply.headers.append_received(b"Content-Length", reply.content.len().to_string().as_bytes());
        }
        reply
    }
}
