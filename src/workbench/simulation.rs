//! One exchange carried through in memory: what the upstream would get, and then the client.

use crate::engine::{Decision, Outcome, Responded, Rules, Scratch, Trace};
use crate::http::{Body, Request, Response};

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
}

/// The Host that the default upstream gets when a request has none.
const DEFAULT_HOST: &[u8] = b"upstream.invalid";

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
        match self.decision.outcome {
            Outcome::Forward => {
                let forwarded = Some(self.forwarded(request));
                Exchange { forwarded, response: Some(self.relayed(rules, request, reply, trace)) }
            }
            Outcome::Answer => {
                Exchange { forwarded: None, response: Some(std::mem::take(&mut self.decision.response)) }
            }
            Outcome::Abort | Outcome::NeedsBody => Exchange::default(),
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
