//! One exchange carried through in memory: what the upstream would get, and then the client.
//!
//! Every workbench command goes through here, so that each takes the same steps as the proxy: decide, hand over the
//! body if the rules ask for it, see that a chosen file can be opened, and let the rules edit the response. Nothing is
//! sent, no script runs and no file's content is read. A supposed [`Reply`] stands for what those would give.

use std::mem::take;
use std::sync::Arc;

use crate::content::files::{PrivateFiles, Purpose, try_open};
use crate::engine::{Decision, Outcome, Responded, Rules, Scratch, Span, Step, Trace};
use crate::http::request::Refusal;
use crate::http::{Body, Request, Response};
use crate::proxy::Plan;

/// Reused from one exchange to the next, as a worker reuses its own.
#[derive(Default)]
pub struct Simulator {
    pub decision: Decision,
    scratch: Scratch,
    private_files: Arc<PrivateFiles>,
}

#[derive(Debug, Default)]
pub struct Exchange {
    pub outcome: Outcome,
    /// The head that the upstream or the old server got.
    pub forwarded: Option<Request>,
    /// `None` if the connection was closed without one.
    pub response: Option<Response>,
    /// As it was before any reply.
    pub deciding_rule: Option<Span>,
}

impl Exchange {
    pub fn refused(status: u16) -> Self {
        let mut response = Response::default();
        response.reset_to_error(status);
        Self { outcome: Outcome::Answer, response: Some(response), ..Self::default() }
    }
}

/// What the upstream or the script is supposed to answer. Its body also stands for a file's.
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

/// The number of the site that `serve` would choose, and the request if it was admitted.
pub fn route<'r>(plan: &Plan, request: &'r mut Result<Request, Refusal>) -> Result<(usize, &'r mut Request), Refusal> {
    let request = request.as_mut().map_err(|refusal| *refusal)?;
    Ok((plan.routes.choose(request, &mut Vec::new())?, request))
}

impl Simulator {
    /// It knows which files the plan keeps private.
    pub fn new(plan: &Plan) -> Self {
        Self { private_files: Arc::clone(&plan.private_files), ..Self::default() }
    }

    /// Decides, handing over `body` if the rules ask for it.
    pub fn decide(&mut self, rules: &Rules, request: &mut Request, body: &[u8], mut trace: Option<&mut Trace>) {
        rules.decide(request, &mut self.decision, &mut self.scratch, trace.as_deref_mut());
        if self.decision.outcome == Outcome::NeedsBody {
            request.body = Some(body.to_vec());
            if let Some(trace) = &mut trace {
                trace.steps.clear();
            }
            rules.decide(request, &mut self.decision, &mut self.scratch, trace.as_deref_mut());
        }
        if let Err(Refusal { status, cause }) = self.open_file(body.len()) {
            if let Some(trace) = &mut trace {
                trace.push(Step::note(None, format!("{status}: {cause}")));
            }
            rules.recover(request, status, &mut self.decision, &mut self.scratch, trace);
            if self.open_file(0).is_err() {
                self.decision.refuse(status);
            }
        }
    }

    /// Links, permissions and private files are judged only when a file is opened, so the decision alone cannot tell.
    fn open_file(&self, body_length: usize) -> Result<(), Refusal> {
        let purpose = match self.decision.outcome {
            Outcome::File => Purpose::Send,
            Outcome::Script => Purpose::Run,
            _ => return Ok(()),
        };
        try_open(&self.decision.file, purpose, &self.private_files)
            .map_err(|error| Refusal { status: error.status, cause: error.cause })?;
        if self.decision.body_limit.is_some_and(|limit| body_length as u64 > limit) {
            return Err(Refusal { status: 413, cause: "the request body is larger than the rules allow" });
        }
        Ok(())
    }

    /// The line that made the last request fail or fall back, or else the last rule that had a say in it.
    pub fn deciding_rule(&self, rules: &Rules) -> Option<Span> {
        let Decision { fault, fallback, applied, .. } = &self.decision;
        let is_active = |span: &Span| rules.passive_spans.binary_search(span).is_err();
        match fallback {
            // The rules that applied before had no part in it, since their edits are dropped.
            Some(cause) => cause.span,
            None => fault.and_then(|fault| fault.span).or_else(|| applied.iter().copied().rfind(is_active)),
        }
    }

    /// `reply` is what the upstream answers if it is asked, with its body in `content`.
    pub fn exchange(
        &mut self,
        rules: &Rules,
        request: &mut Request,
        body: &[u8],
        mut reply: Response,
        mut trace: Option<&mut Trace>,
    ) -> Exchange {
        self.decide(rules, request, body, trace.as_deref_mut());
        let outcome = self.decision.outcome;
        let deciding_rule = self.deciding_rule(rules);
        let forwarded = matches!(outcome, Outcome::Forward | Outcome::Fallback).then(|| self.forwarded(request));
        let response = match outcome {
            Outcome::Answer => Some(take(&mut self.decision.response)),
            Outcome::Abort | Outcome::NeedsBody => None,
            Outcome::Forward | Outcome::Fallback => Some(self.relayed(rules, request, reply, trace)),
            Outcome::File => {
                let file = Response { content: reply.content, ..take(&mut self.decision.response) };
                Some(self.relayed(rules, request, file, trace))
            }
            Outcome::Script => {
                // A script that answers 200 is one that names no status.
                if reply.status == 200 {
                    reply.status = self.decision.script.default_status;
                }
                Some(self.relayed(rules, request, reply, trace))
            }
        };
        Exchange { outcome, forwarded, response, deciding_rule }
    }

    /// Writes the head as the proxy does, and reads it back.
    fn forwarded(&self, request: &Request) -> Request {
        let mut head = Vec::new();
        self.decision.write_forwarded_head(request, DEFAULT_HOST, &mut head);
        let mut lines = head.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii_end);
        let mut words = lines.next().unwrap_or_default().split(|&byte| byte == b' ');
        let mut forwarded = Request::default();
        forwarded.set_line(words.next().unwrap_or_default(), words.next().unwrap_or_default());
        for (name, value) in lines.filter_map(|line| crate::http::split_once(line, b':')) {
            forwarded.headers.append_received(name, value.trim_ascii());
        }
        forwarded
    }

    /// Lets the rules edit a response whose body has not been read.
    pub fn edit_head(
        &mut self,
        rules: &Rules,
        request: &Request,
        response: &mut Response,
        trace: Option<&mut Trace>,
    ) -> Responded {
        response.body = Body::Unread;
        rules.respond(request, &mut self.decision, response, &mut self.scratch, trace)
    }

    fn relayed(
        &mut self,
        rules: &Rules,
        request: &Request,
        mut response: Response,
        mut trace: Option<&mut Trace>,
    ) -> Response {
        let content = take(&mut response.content);
        let responded = self.edit_head(rules, request, &mut response, trace.as_deref_mut());
        if response.body == Body::Unread {
            response.content = content;
            response.body = Body::Held;
        }
        match responded {
            Responded::Done => {}
            Responded::NeedsBody => {
                rules.respond(request, &mut self.decision, &mut response, &mut self.scratch, trace);
            }
            Responded::Failed(status) => _ = response.reset_to_error(status),
        }
        response
    }
}
