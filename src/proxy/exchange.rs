//! One request from its head to its log line: choose the site, decide, then answer or forward.

use std::future::poll_fn;
use std::task::Poll;
use std::time::{Duration, Instant};

use super::body::Discard;
use super::client::Client;
use super::failure::{CLIENT_GONE, Failure, Side};
use super::parts::{Loan, Parts};
use super::watchdog::Watchdog;
use super::worker::{Generation, Worker};
use super::{Limits, Site};
use crate::engine::Outcome;
use crate::http::Framing;
use crate::http::request::Refusal;
use crate::observe::{Entry, Measures};

/// As in nginx's logs: closed on purpose, with no response.
const ABORTED: u16 = 444;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// The client has a whole response.
    Complete,
    /// It has none or part of one, and must be able to tell.
    Cut,
}

/// What is known of an exchange so far, for its log line and its metrics.
#[derive(Default)]
pub struct Tally<'a> {
    /// 0 until a final head has been sent.
    pub status: u16,
    pub body_bytes: u64,
    pub site: Option<usize>,
    pub pool_member: Option<&'a str>,
    pub upstream_time: Option<Duration>,
    hits_are_counted: bool,
}

pub struct Exchange<'a, C> {
    pub worker: &'a Worker,
    pub generation: &'a Generation,
    pub client: &'a mut C,
    pub parts: Loan<'a>,
    pub watchdog: &'a mut Watchdog,
    pub tally: Tally<'a>,
}

impl<'a, C: Client> Exchange<'a, C> {
    pub fn limits(&self) -> &'a Limits {
        &self.generation.plan.limits
    }

    /// `admitted` is what came of parsing the request.
    pub async fn run(&mut self, admitted: Result<(), Refusal>) -> Ending {
        let started = self.worker.observer.stopwatch();
        let failure = self.serve(admitted).await.err();
        let mut is_whole = failure.is_none();
        if let Some(failure) = failure.as_ref().filter(|_| self.tally.status == 0) {
            self.tally.status = failure.status;
            is_whole = !matches!(failure.status, CLIENT_GONE | ABORTED);
            if is_whole {
                self.parts.response.reset_to_error(failure.status);
                self.send_held();
            }
        }
        if failure.is_none() {
            self.let_parts_go();
        }
        let unsent = if is_whole { self.flush().await.err() } else { None };
        let ending = if is_whole && unsent.is_none() { Ending::Complete } else { Ending::Cut };
        self.record(started, failure.or(unsent));
        ending
    }

    async fn serve(&mut self, admitted: Result<(), Refusal>) -> Result<(), Failure> {
        let (plan, Parts { request, spare, .. }) = (&self.generation.plan, &mut *self.parts);
        let chosen = admitted.and_then(|()| plan.routes.choose(request, spare));
        let number = chosen.map_err(|refusal| Failure::client(refusal.status, refusal.cause))?;
        let site = &plan.sites[number];
        self.tally.site = Some(number);
        loop {
            let Parts { request, decision, response, .. } = &mut *self.parts;
            site.rules.decide(request, decision, &mut self.worker.scratch.borrow_mut(), None);
            match decision.outcome {
                Outcome::Forward | Outcome::Fallback => return self.forward(site).await,
                Outcome::File | Outcome::Script => {
                    return Err(Failure::upstream(501, "files and scripts are not served"));
                }
                Outcome::NeedsBody => self.hold_request_body().await?,
                Outcome::Abort => return Err(Failure::client(ABORTED, "a rule closed the connection")),
                Outcome::Answer => {
                    std::mem::swap(response, &mut decision.response);
                    self.send_held();
                    return Ok(());
                }
            }
        }
    }

    /// Gives the parts back, unless a log will need them.
    #[inline]
    pub fn let_parts_go(&mut self) {
        if !self.worker.observer.keeps_access_log()
            && self.parts.held().is_some_and(|parts| parts.decision.fault.is_none())
        {
            self.count_hits();
            self.parts.give_back();
        }
    }

    /// If the parts were given back, reads the request again and decides again.
    pub fn recover_parts(&mut self, site: &Site) {
        if self.parts.held().is_none() {
            self.parts = Loan::new(self.worker);
            let Parts { request, decision, .. } = &mut *self.parts;
            self.client.read_again(request, &self.generation.plan.trusted);
            site.rules.decide(request, decision, &mut self.worker.scratch.borrow_mut(), None);
        }
    }

    #[inline]
    fn count_hits(&mut self) {
        if let Some(site) = self.tally.site.filter(|_| self.worker.observer.keeps_metrics())
            && !std::mem::replace(&mut self.tally.hits_are_counted, true)
        {
            self.generation.count_hits(site, &self.parts.decision.applied);
        }
    }

    pub async fn hold_request_body(&mut self) -> Result<(), Failure> {
        let (limits, Parts { request, response, .. }, mut body) = (self.limits(), &mut *self.parts, Vec::new());
        let too_large = || Failure::client(413, "a rule must read a request body that is over --max-request-body");
        if matches!(request.framing, Framing::Length(length) if length > limits.max_request_body as u64) {
            return Err(too_large());
        }
        if request.expects_continue() && !self.client.body_is_read() {
            self.client.send_interim(response.reset(100));
        }
        self.watchdog.reset();
        let read = poll_fn(|context| {
            while !self.client.body_is_read() {
                if self.client.poll_flush(context)?.is_pending()
                    || self.client.poll_body(context, &mut body)?.is_pending()
                {
                    return self.watchdog.poll(context, Side::Client, self.client.transferred(), limits);
                }
                if body.len() > limits.max_request_body {
                    return Poll::Ready(Err(too_large()));
                }
            }
            Poll::Ready(Ok(()))
        });
        read.await?;
        request.body = Some(body);
        Ok(())
    }

    /// Sends `Parts::response`, whose body is in memory.
    pub fn send_held(&mut self) {
        let response = &self.parts.response;
        // A small body that nobody wants need not cost the connection.
        if !self.client.body_is_read() {
            _ = self.client.take_buffered_body(&mut Discard);
        }
        let is_head = self.parts.request.method() == b"HEAD";
        // After HEAD, an empty body may only be one that the upstream did not send.
        let is_unknown = is_head && response.content.is_empty() && self.tally.upstream_time.is_some();
        let declares = response.status_allows_body() && !is_unknown;
        let has_body = declares && !is_head && !response.content.is_empty();
        self.client.send_head(
            response,
            if declares { Framing::Length(response.content.len() as u64) } else { Framing::None },
            has_body,
        );
        if has_body {
            self.client.write(&response.content);
            self.client.end_body();
            self.tally.body_bytes = response.content.len() as u64;
        }
        self.tally.status = response.status;
    }

    fn flush(&mut self) -> impl Future<Output = Result<(), Failure>> {
        let limits = self.limits();
        self.client.before_last_flush();
        self.watchdog.reset();
        poll_fn(move |context| match self.client.poll_flush(context) {
            Poll::Pending => self.watchdog.poll(context, Side::Client, self.client.transferred(), limits),
            ready => ready,
        })
    }

    #[inline]
    fn record(&mut self, started: Option<Instant>, failure: Option<Failure>) {
        let Tally { status, body_bytes, upstream_time, .. } = self.tally;
        let total_time = started.map(|started| started.elapsed()).unwrap_or_default();
        let measures = Measures { status, body_bytes, total_time, upstream_time };
        self.worker.observer.measure(&measures);
        if self.parts.held().is_some() {
            self.count_hits();
            self.log(measures, failure);
        }
    }

    fn log(&self, measures: Measures, failure: Option<Failure>) {
        let Parts { request, decision, response, .. } = &*self.parts;
        let site: Option<&Site> = self.tally.site.map(|number| &self.generation.plan.sites[number]);
        let fault = site.and(decision.fault);
        let is_notable = fault.is_some_and(|it| it.status != 400 && it.status != 404)
            || failure.as_ref().is_some_and(|it| it.side == Side::Upstream);
        if !is_notable && !self.worker.observer.keeps_access_log() {
            return;
        }
        let forwarded = site.filter(|_| decision.outcome == Outcome::Forward);
        let named =
            forwarded.and(decision.upstream()).and_then(|upstream| std::str::from_utf8(upstream.authority).ok());
        let deciding = fault.and_then(|fault| fault.span).or(decision.applied.last().copied());
        let cause = failure.map(|failure| failure.to_string());
        let entry = Entry {
            request,
            measures,
            final_url: match decision.outcome {
                Outcome::Answer => site.and(response.headers.first(b"Location")),
                _ => forwarded.and(decision.changed_target()),
            },
            rule: site.zip(deciding).map(|(site, span)| site.rules.sources.locate(span)),
            upstream: self.tally.pool_member.or(named),
            error: cause.as_deref().or(fault.map(|fault| fault.cause)),
        };
        self.worker.observer.log(&entry, is_notable);
    }
}
