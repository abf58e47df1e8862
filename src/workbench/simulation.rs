//! One exchange carried through in memory: what the upstream would get, and then the client.

use crate::engine::{Decision, Outcome, Responded, Rules, Scratch, Span, Trace};
use crate::http::request::Refusal;
use crate::http::{Body, Request, Response};
use crate::proxy::{Plan, Site};

/// Reused from one exchange to the next, as a worker reuses its own.
#[derive(Default)]
pub struct Simulator {
    pub decision: Decision,
    scratch: Scratch,
}

#[derive(Debug, Default)]
pub struct Exchange {
    /// The head that the upstream got, if the request was forwarded.
    pub forwarded: Option<Request>,
    /// `None` if the connection was closed without one.
    pub response: Option<Response>,
    /// The last rule that applied before any reply.
    pub deciding_rule: Option<Span>,
}

impl Exchange {
    pub fn refused(status: u16) -> Self {
        let mut response = Response::default();
        response.reset_to_error(status);
        Self { response: Some(response), ..Self::default() }
    }
}

/// What the upstream is supposed to answer.
pub struct Reply {
    pub status: u16,
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

impl Reply {
    /// An empty page, with the headers that rules most often look at.
    pub fn page() -> Self {
        let headers = [("Content-Type", "text/html"), ("Server", "upstream"), ("X-Powered-By", "upstream")];
        Self { status: 200, headers: headers.map(|(name, value)| (name.into(), value.into())).into(), body: Vec::new() }
    }

    pub fn response(&self) -> Response {
        let mut response = Response::default();
        response.reset(self.status);
        for (name, value) in &self.headers {
            response.headers.append_received(name.as_bytes(), value.as_bytes());
        }
        if response.status_allows_body() {
            response.content.clone_from(&self.body);
            response.headers.append_received(b"Content-Length", self.body.len().to_string().as_bytes());
        }
        response
    }
}

/// The Host that the default upstream gets when a request has none.
pub const DEFAULT_HOST: &[u8] = b"upstream.invalid";

impl Simulator {
    /// Decides, handing over `body` if the rules ask for it.
    pub fn decide(&mut self, rules: &Rules, request: &mut Request, body: &[u8], mut trace: Option<&mut Trace>) {
        rules.decide(request, &mut self.decision, &mut self.scratch, trace.as_deref_mut());
        if self.decision.outcome == Outcome::NeedsBody {
            request.body = Some(body.to_vec());
            trace.iter_mut().for_each(|trace| trace.steps.clear());
            rules.decide(request, &mut self.decision, &mut self.scratch, trace);
        }
    }

    /// `reply` is what the upstream answers if it is asked, with its body in `content`.
    pub fn exchange(
        &mut self,
        rules: &Rules,
        request: &mut Request,
        body: &[u8],
        reply: Response,
        mut trace: Option<&mut Trace>,
    ) -> Exchange {
        self.decide(rules, request, body, trace.as_deref_mut());
        let deciding_rule = self.decision.applied.last().copied();
        let (forwarded, response) = match self.decision.outcome {
            Outcome::Forward | Outcome::Fallback => {
                (Some(self.forwarded(request)), Some(self.relayed(rules, request, reply, trace)))
            }
            Outcome::Answer | Outcome::File | Outcome::Script => {
                (None, Some(std::mem::take(&mut self.decision.response)))
            }
            Outcome::Abort | Outcome::NeedsBody => (None, None),
        };
        Exchange { forwarded, response, deciding_rule }
    }

    /// As `exchange`, at the site that `serve` would choose. It returns that too, or why the request reached none.
    pub fn visit<'p>(
        &mut self,
        plan: &'p Plan,
        request: &mut Result<Request, Refusal>,
        body: &[u8],
        reply: Response,
        trace: Option<&mut Trace>,
    ) -> (Result<&'p Site, Refusal>, Exchange) {
        let routed = request.as_mut().map_err(|refusal| *refusal);
        match routed.and_then(|request| Ok((&plan.sites[plan.routes.choose(request, &mut Vec::new())?], request))) {
            Ok((site, request)) => (Ok(site), self.exchange(&site.rules, request, body, reply, trace)),
            Err(refusal) => (Err(refusal), Exchange::refused(refusal.status)),
        }
    }

    /// Writes the head as the proxy does, and reads it back.
    fn forwarded(&self, request: &Request) -> Request {
        let (mut head, mut forwarded) = (Vec::new(), Request::default());
        self.decision.write_forwarded_head(request, DEFAULT_HOST, &mut head);
        let mut lines = head.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii_end);
        let mut words = lines.next().unwrap_or_default().split(|&byte| byte == b' ');
        forwarded.set_line(words.next().unwrap_or_default(), words.next().unwrap_or_default());
        for (name, value) in lines.filter_map(|line| crate::http::split_once(line, b':')) {
            forwarded.headers.append_received(name, value.trim_ascii());
        }
        forwarded
    }

    fn relayed(
        &mut self,
        rules: &Rules,
        request: &Request,
        mut response: Response,
        mut trace: Option<&mut Trace>,
    ) -> Response {
        let content = std::mem::take(&mut response.content);
        response.body = Body::Unread;
        let responded =
            rules.respond(request, &mut self.decision, &mut response, &mut self.scratch, trace.as_deref_mut());
        if response.body == Body::Unread {
            (response.content, response.body) = (content, Body::Held);
        }
        if responded == Responded::NeedsBody {
            rules.respond(request, &mut self.decision, &mut response, &mut self.scratch, trace);
        }
        response
    }
}
