//! One request from its head to its log line, whichever version of HTTP brought it.
//!
//! An exchange has two stages. While it holds a [`Workspace`], it chooses the site, has the rules decide, and carries
//! out whatever they may still have a say in (`dispatch.rs`). Then it gives the workspace back, and keeps only a
//! [`Record`] for the logs and, for a plain forward, the [`Outbound`](super::outbound::Outbound) bytes to send.
//! Nothing is parsed or decided a second time, so a retry sends what the first try sent.

use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use super::Limits;
use super::body::{Discard, Sink};
use super::client::Client;
use super::dispatch::Remaining;
use super::failure::{Failure, HTTP1_REQUIRED, Side};
use super::record::Record;
use super::upstream::Peer;
use super::watchdog::Watchdog;
use super::worker::{Generation, Worker};
use super::workspace::Workspace;
use crate::http::request::Refusal;
use crate::http::{Framing, Response};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// The client has a whole response.
    Complete,
    /// It has none or part of one, and must be able to tell.
    Cut,
    /// It has gone, or has stopped reading.
    Abandoned,
    /// It is to send the request again over HTTP/1.1.
    Http1Required,
}

/// What has come of an exchange so far, for its log line and its metrics.
#[derive(Default)]
pub struct Progress<'a> {
    /// 0 until a final head has been sent.
    pub status: u16,
    pub body_bytes: u64,
    pub site: Option<usize>,
    /// The URL of the pool member that was last tried.
    pub pool_member: Option<&'a str>,
    /// The upstream, if a rule named it.
    pub named_upstream: Option<Rc<Peer>>,
    /// `None` until an origin's head has arrived.
    pub upstream_time: Option<Duration>,
    /// The first thing that went wrong. An error page may have been served since.
    pub failure: Option<Failure>,
}

pub struct Exchange<'a, C> {
    pub worker: &'a Worker,
    pub generation: &'a Generation,
    pub client: &'a mut C,
    pub watchdog: &'a mut Watchdog,
    pub progress: Progress<'a>,
    /// Whether the client's own method is HEAD, whatever the rules make of it.
    pub is_head: bool,
    pub reloads_awaited: u8,
}

impl<'a, C: Client> Exchange<'a, C> {
    #[inline]
    pub fn new(worker: &'a Worker, generation: &'a Generation, client: &'a mut C, watchdog: &'a mut Watchdog) -> Self {
        Self { worker, generation, client, watchdog, progress: Progress::default(), is_head: false, reloads_awaited: 0 }
    }

    pub fn limits(&self) -> &'a Limits {
        &self.generation.plan.limits
    }

    /// `admitted` is what came of parsing the request into the workspace.
    pub async fn run(&mut self, mut workspace: Box<Workspace>, admitted: Result<(), Refusal>) -> Ending {
        let started = self.worker.observer.stopwatch();
        self.is_head = workspace.request.method() == b"HEAD";
        let dispatched = self.dispatch(&mut workspace, admitted).await;
        if matches!(dispatched, Ok(Remaining::Reload)) {
            return Box::pin(self.run_after_reload(workspace)).await;
        }
        let record = Record::new(self.worker, self.generation, &self.progress, &workspace);
        self.worker.workspaces.put_back(workspace);

        let served = match dispatched {
            Ok(Remaining::Forward(ref outbound)) => self.forward(outbound, None).await,
            Ok(Remaining::Nothing | Remaining::Reload) => Ok(()),
            Err(failure) => Err(failure),
        };
        let mut ending = match served {
            Ok(()) => Ending::Complete,
            Err(failure) => self.fail(failure),
        };
        if ending == Ending::Complete {
            self.client.before_last_flush();
            if let Err(failure) = self.flush().await {
                ending = self.fail(failure);
            }
        }
        record.finish(self.worker, self.generation, &self.progress, started);
        ending
    }

    /// Whether the client can still be told of this failure in a response.
    pub fn can_answer(&self, failure: &Failure) -> bool {
        self.progress.status == 0 && failure.has_response()
    }

    /// Sends the stock error, if that is still possible.
    #[cold]
    fn fail(&mut self, failure: Failure) -> Ending {
        let ending = if self.can_answer(&failure) {
            // If an error page has failed too, the client is told of the first failure.
            let status = self.progress.failure.as_ref().unwrap_or(&failure).status;
            let worker = self.worker;
            self.send_held(worker.warm_response.borrow_mut().reset_to_error(status));
            Ending::Complete
        } else if failure.status == HTTP1_REQUIRED {
            Ending::Http1Required
        } else if failure.has_lost_client() {
            Ending::Abandoned
        } else {
            Ending::Cut
        };
        if self.progress.status == 0 {
            self.progress.status = failure.status;
        }
        self.progress.failure.get_or_insert(failure);
        ending
    }

    /// To be returned where a poll cannot go on until `awaited` moves. It becomes ready, with an error, once the
    /// silence has lasted too long or the client has gone. `origin_bytes` counts what the origin has transferred.
    #[inline]
    pub fn wait<T>(&mut self, context: &mut Context, awaited: Side, origin_bytes: u64) -> Poll<Result<T, Failure>> {
        self.watchdog.watch(context, awaited, self.client, origin_bytes, &self.generation.plan.limits)
    }

    /// Waits until the client can take more.
    #[inline]
    pub fn flush(&mut self) -> impl Future<Output = Result<(), Failure>> {
        self.watchdog.reset();
        poll_fn(move |context| match self.client.poll_flush(context) {
            Poll::Pending => self.wait(context, Side::Client, 0),
            ready => ready,
        })
    }

    /// Tells a client that sent `Expect: 100-continue` to go on.
    pub fn invite_body(&mut self) {
        if !self.client.body_is_read() {
            self.client.send_interim(self.worker.warm_response.borrow_mut().reset(100));
        }
    }

    /// Passes on the next piece of the request's body. Call it until `Client::body_is_read`.
    pub fn read_body_piece(&mut self, sink: &mut impl Sink) -> impl Future<Output = Result<(), Failure>> {
        self.watchdog.reset();
        poll_fn(move |context| {
            if self.client.poll_flush(context)?.is_pending() || self.client.poll_body(context, sink)?.is_pending() {
                return self.wait(context, Side::Client, 0);
            }
            Poll::Ready(Ok(()))
        })
    }

    /// Sends a response whose body is in memory.
    pub fn send_held(&mut self, response: &Response) {
        // A small body that nobody wants need not cost the connection.
        if !self.client.body_is_read() {
            _ = self.client.take_buffered_body(&mut Discard);
        }
        // After HEAD, an empty body may only be one that the upstream did not send.
        let is_length_unknown = self.is_head && response.content.is_empty() && self.progress.upstream_time.is_some();
        let declares_length = response.status_allows_body() && !is_length_unknown;
        let length = response.content.len() as u64;
        let framing = if declares_length { Framing::Length(length) } else { Framing::None };
        let has_body = declares_length && !self.is_head && length > 0;
        self.client.send_head(response, framing, has_body);
        if has_body {
            self.client.write(&response.content);
            self.client.end_body();
            self.progress.body_bytes = length;
        }
        self.progress.status = response.status;
    }
}
