//! Lists of endpoints, and what the plainer ones do: allow, block, mock, and edit headers.

use super::Api;
use super::driver::{Run, Stop};
use super::plain_path::PlainPath;
use super::variables::Var;
use crate::engine::{Choices, Evaluator, Fault, Pattern, Span, Step, Template, Tracer};
use crate::http::{MAX_HEAD, Response};

/// The subjects of the index: the decoded path without the listen path, and with it.
pub const STRIPPED: usize = 0;
pub const WHOLE: usize = 1;

const FORBIDDEN: Stop = Stop::Error(403, "Requested endpoint is forbidden");

pub type Endpoints<A> = Choices<Endpoint<A>>;

pub struct Endpoint<A> {
    /// `None` for all.
    pub method: Option<Box<str>>,
    pub path: Pattern,
    /// The same, if it is plain enough. The plain evaluator goes without, so tests hold the two equal.
    pub plain_path: Option<PlainPath>,
    pub subjects: &'static [usize],
    pub action: A,
}

impl<A> Endpoint<A> {
    fn takes<T: Tracer>(&self, path: &[u8], evaluator: &mut Evaluator<T>) -> Result<bool, Fault> {
        self.plain_path.as_ref().map_or_else(|| evaluator.is_match(&self.path, path), |plain| Ok(plain.is_match(path)))
    }
}

pub enum Gate {
    Mock(Box<Mock>),
    Ignore,
    Block,
    Allow,
}

pub struct Mock {
    pub status: u16,
    pub headers: Vec<(String, String)>,
    pub body: String,
}

impl Mock {
    pub fn write(&self, response: &mut Response) {
        response.reset(self.status).content.extend_from_slice(self.body.as_bytes());
        self.headers.iter().for_each(|(name, value)| response.headers.append(name.as_bytes(), value.as_bytes()));
    }
}

#[derive(Default)]
pub struct HeaderEdits {
    /// Where global edits are written, if there are any. An endpoint's list accounts for its own.
    pub span: Option<Span>,
    pub remove: Vec<String>,
    pub add: Vec<(String, Template<Var>)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Message {
    Request,
    Response,
}

impl Run<'_> {
    fn subject(&self, number: usize) -> &[u8] {
        if number == STRIPPED { &self.state.stripped_path } else { &self.state.url.decoded_path }
    }

    /// The first entry that takes this request.
    #[inline]
    pub fn endpoint<'e, A, T: Tracer>(
        &mut self,
        list: &'e Endpoints<A>,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Option<&'e A>, Fault> {
        let found = list.first(
            self,
            evaluator,
            |run, number, _, out| {
                out.extend_from_slice(run.subject(number));
                Ok(())
            },
            |run, choice, evaluator| {
                let (endpoint, method, mut matched) = (&choice.entry, run.decision.method(run.request), false);
                if endpoint.method.as_ref().is_none_or(|own| own.as_bytes() == method) {
                    for &number in endpoint.subjects {
                        matched = matched || endpoint.takes(run.subject(number), evaluator)?;
                    }
                }
                let subject = || String::from_utf8_lossy(&[method, b" ", run.subject(STRIPPED)].concat()).into_owned();
                evaluator.record(|| Step::Pattern {
                    span: choice.span,
                    subject: subject(),
                    matched,
                    groups: Vec::new(),
                });
                Ok(matched)
            },
        )?;
        Ok(found.map(|endpoint| &endpoint.action))
    }

    /// Applies the lists that come before authentication. Returns whether that is still needed.
    pub fn pass_gates<T: Tracer>(&mut self, api: &Api, evaluator: &mut Evaluator<T>) -> Result<bool, Stop> {
        let is_internal = self.endpoint(&api.internal_endpoints, evaluator)?.is_some();
        if is_internal && !self.has_looped {
            return Err(FORBIDDEN);
        }
        match self.endpoint(&api.gates, evaluator)? {
            Some(Gate::Mock(mock)) => {
                mock.write(self.decision.answer(mock.status));
                Err(Stop::Answered)
            }
            Some(Gate::Ignore) => Ok(false),
            Some(Gate::Block) => Err(FORBIDDEN),
            None if api.has_allow_list && !is_internal => {
                evaluator.record(|| Step::note(None, "the API has an allow list, and this endpoint is not on it"));
                Err(FORBIDDEN)
            }
            Some(Gate::Allow) | None => Ok(true),
        }
    }

    pub fn transform_request<T: Tracer>(&mut self, api: &Api, evaluator: &mut Evaluator<T>) -> Result<(), Fault> {
        self.edit(&api.request_headers.global, Message::Request, evaluator)?;
        let own = self.endpoint(&api.request_headers.by_endpoint, evaluator)?;
        own.map_or(Ok(()), |edits| self.edit(edits, Message::Request, evaluator))
    }

    /// Works out now, while the variables are at hand, what is to be done to the response.
    pub fn plan_response<T: Tracer>(&mut self, api: &Api, evaluator: &mut Evaluator<T>) -> Result<(), Fault> {
        if let Some(edits) = self.endpoint(&api.response_headers.by_endpoint, evaluator)? {
            self.edit(edits, Message::Response, evaluator)?;
        }
        self.edit(&api.response_headers.global, Message::Response, evaluator)
    }

    #[inline]
    fn edit<T: Tracer>(
        &mut self,
        edits: &HeaderEdits,
        message: Message,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        if let Some(span) = edits.span {
            evaluator.applied(span);
            evaluator.record(|| Step::Applied { span });
        }
        let whose = if message == Message::Request { "request" } else { "response" };
        for name in &edits.remove {
            evaluator.record(|| Step::note(None, format!("the {whose} header {name} is removed")));
            self.remove_header(name.as_bytes(), message);
        }
        for (name, template) in &edits.add {
            // The value is left out, since it is often a credential for the upstream.
            evaluator.record(|| Step::note(None, format!("the {whose} header {name} is set")));
            evaluator.with_captures(|evaluator, spare| {
                evaluator.expand(template, self, &mut spare.subject)?;
                let headers = match message {
                    _ if spare.subject.len() > MAX_HEAD => {
                        return Err(Fault::new(500, "a header's value is over 64 KiB"));
                    }
                    Message::Request => self.decision.edit_headers(self.request),
                    Message::Response => &mut self.state.response_additions,
                };
                headers.set(name.as_bytes(), spare.subject.bytes());
                Ok(())
            })?;
        }
        Ok(())
    }

    pub fn remove_header(&mut self, name: &[u8], message: Message) {
        if message == Message::Request {
            self.decision.edit_headers(self.request).remove(name);
            self.state.request_removals.append(name, b"");
        } else {
            self.state.response_additions.remove(name);
            self.state.response_removals.append(name, b"");
        }
    }
}
