//! The request as the filters change it.
//!
//! A filter that acts on the response must see the request as it reached that filter, whatever later ones did to it. So
//! nothing is changed in place: each path, base URI and set of headers is added to a [`History`], and a [`View`], which
//! is a few numbers, says which of them are current. To remember the request is to copy its view.

use super::expression::{Arena, Context, Exchange, Expr, Kind, Memory};
use super::location::server_of;
use super::{BaseUri, Gateway};
use crate::engine::{Decision, Evaluator, Fault, Origin, Span, Step, Tracer};
use crate::http::url::AbsoluteUrl;
use crate::http::{Headers, MAX_HEAD, Request, Response};

/// A stretch of `History::urls`.
#[derive(Clone, Copy, Default)]
struct Stretch {
    start: usize,
    end: usize,
}

/// The request at one point of its way.
#[derive(Clone, Copy, Default)]
pub struct View {
    /// `None` for the request's own.
    path: Option<Stretch>,
    base: Stretch,
    base_is_clients: bool,
    original_base: Stretch,
    /// A place in `History::headers`, or `None` for the request's own.
    headers: Option<usize>,
}

#[derive(Default)]
pub struct History {
    /// Each path and base URI that the request has had.
    urls: Vec<u8>,
    /// Each version of its headers, and then unused ones.
    headers: Vec<Headers>,
    header_versions: usize,
}

impl History {
    pub fn clear(&mut self) {
        self.urls.clear();
        self.header_versions = 0;
    }

    fn add_url(&mut self, text: &[u8]) -> Result<Stretch, Fault> {
        let start = self.urls.len();
        if start + text.len() > 16 * MAX_HEAD {
            return Err(Fault::new(500, "the filters made over 1 MiB of URLs"));
        }
        self.urls.extend_from_slice(text);
        Ok(Stretch { start, end: self.urls.len() })
    }

    fn exchange<'a>(&'a self, view: View, request: &'a Request) -> Exchange<'a> {
        let url = |stretch: Stretch| &self.urls[stretch.start..stretch.end];
        Exchange {
            request,
            headers: view.headers.map_or(&request.headers, |version| &self.headers[version]),
            path: view.path.map_or(request.path_as_sent(), url),
            base: url(view.base),
            base_is_clients: view.base_is_clients,
            original_base: url(view.original_base),
            response: None,
        }
    }
}

/// What a filter can read and change of the request.
pub struct RequestScope<'a> {
    constants: &'a Arena,
    request: &'a Request,
    history: &'a mut History,
    memory: &'a mut Memory,
    pub view: View,
}

impl<'a> RequestScope<'a> {
    pub fn new(gateway: &'a Gateway, request: &'a Request, history: &'a mut History, memory: &'a mut Memory) -> Self {
        Self { constants: &gateway.constants, request, history, memory, view: View::default() }
    }

    pub fn exchange(&self) -> Exchange<'_> {
        self.exchange_at(self.view)
    }

    pub fn exchange_at(&self, view: View) -> Exchange<'_> {
        self.history.exchange(view, self.request)
    }

    /// Where expressions are evaluated.
    pub fn context<'c>(&'c mut self, response: Option<&'c Response>) -> Context<'c> {
        let exchange = Exchange { response, ..self.history.exchange(self.view, self.request) };
        Context { constants: self.constants, memory: self.memory, exchange: Some(exchange) }
    }

    pub fn holds<T: Tracer>(
        &mut self,
        condition: &Expr,
        span: Span,
        response: Option<&Response>,
        evaluator: &mut Evaluator<T>,
    ) -> Result<bool, Fault> {
        let held = self.context(response).evaluate(condition, evaluator)?.kind == Kind::Bool(true);
        evaluator.record(|| {
            let input = String::from_utf8_lossy(self.exchange().path).into_owned();
            Step::Condition { span, input, held, groups: Vec::new() }
        });
        Ok(held)
    }

    pub fn set_path(&mut self, path: &[u8]) -> Result<(), Fault> {
        self.view.path = Some(self.history.add_url(path)?);
        Ok(())
    }

    /// `base` is the `scheme://authority` of `contexts.router.originalUri`.
    pub fn set_original_base(&mut self, base: &[u8]) -> Result<(), Fault> {
        self.view.original_base = self.history.add_url(base)?;
        Ok(())
    }

    #[inline]
    pub fn rebase<T: Tracer>(&mut self, base: Option<&BaseUri>, evaluator: &mut Evaluator<T>) -> Result<(), Fault> {
        const NOT_HTTP: Fault = Fault::new(500, "the baseURI is not an absolute HTTP URL");
        let Some(BaseUri { span, url }) = base else { return Ok(()) };
        evaluator.with_captures(|evaluator, buffer| {
            let text = &mut buffer.subject;
            self.context(None).write_with_origin(url, evaluator, text).map_err(|fault| fault.at(*span))?;
            server_of(text.bytes()).ok_or(NOT_HTTP.at(*span))?;
            let end = AbsoluteUrl::parse(text.bytes()).ok_or(NOT_HTTP.at(*span))?.authority_range().end;
            let base = &text.bytes()[..end];
            self.view.base = self.history.add_url(base)?;
            self.view.base_is_clients = text.origin_of(0..end).is(Origin::CLIENT);
            evaluator.record(|| Step::note(*span, format!("the request goes to {}", base.escape_ascii())));
            Ok(())
        })
    }

    /// Starts a new version of the headers, which `headers_mut` then gives.
    pub fn copy_headers(&mut self) {
        let History { headers, header_versions, .. } = self.history;
        if headers.len() == *header_versions {
            headers.push(Headers::default());
        }
        let (earlier, unused) = headers.split_at_mut(*header_versions);
        unused[0].clone_from(self.view.headers.map_or(&self.request.headers, |version| &earlier[version]));
        self.view.headers = Some(*header_versions);
        *header_versions += 1;
    }

    pub fn headers_mut(&mut self) -> &mut Headers {
        if self.view.headers.is_none() {
            self.copy_headers();
        }
        &mut self.history.headers[self.view.headers.unwrap_or_default()]
    }

    /// Writes into the decision how the request now differs from the client's.
    pub fn forward<T: Tracer>(&self, decision: &mut Decision, evaluator: &mut Evaluator<T>) -> Result<(), Fault> {
        let exchange = self.exchange();
        if !exchange.base.is_empty() {
            let origin = if exchange.base_is_clients { Origin::CLIENT } else { Origin::WRITTEN };
            evaluator.with_captures(|_, buffer| {
                buffer.subject.push(exchange.base, origin);
                decision.send_to_own(&buffer.subject)
            })?;
        }
        if self.view.headers.is_some() {
            decision.edit_headers(self.request).clone_from(exchange.headers);
        }
        if self.view.path.is_some() {
            let target = decision.new_target();
            target.extend_from_slice(if exchange.path.is_empty() { b"/" } else { exchange.path });
            if let Some(query) = self.request.query() {
                target.push(b'?');
                target.extend_from_slice(query);
            }
        }
        Ok(())
    }
}
