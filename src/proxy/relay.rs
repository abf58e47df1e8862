//! Moves one request to the upstream and its response back, both at once.
//!
//! Nothing is read from one side until what came before has been written to the other, which is
//! the backpressure. The upload goes on in every phase, since an upstream may answer at any time.

use std::task::{Context, Poll};

use super::Limits;
use super::body::{BodyReader, BodyWriter};
use super::client::Client;
use super::failure::{Failure, Side};
use super::head::{HeadError, poll_head};
use super::outbound::Outbound;
use super::stream::Stream;
use super::watchdog::Watchdog;
use crate::http::response::ParsedHead;
use crate::http::{Framing, Response};

/// An upstream could otherwise keep an exchange open for ever.
const MAX_INTERIM_RESPONSES: u8 = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Upload {
    AwaitingUpstream,
    AwaitingClient,
    Done,
    /// The upstream stopped taking it, but may have answered first.
    Refused,
}

pub struct Relay<'a, C> {
    pub client: &'a mut C,
    pub upstream: &'a mut Stream,
    watchdog: &'a mut Watchdog,
    limits: &'a Limits,
    upload: Upload,
    chunked: bool,
    /// The client is holding its body back until it gets a 100.
    awaits_continue: bool,
    interim_responses: u8,
    /// What has arrived of a head that comes in pieces.
    pieces: Vec<u8>,
}

impl<'a, C: Client> Relay<'a, C> {
    /// The request's head must be in the upstream's output. What has arrived of the body joins it, for a single write.
    #[inline]
    pub fn start(
        client: &'a mut C,
        upstream: &'a mut Stream,
        outbound: &Outbound,
        watchdog: &'a mut Watchdog,
        limits: &'a Limits,
    ) -> Result<Self, Failure> {
        let chunked = outbound.framing() == Framing::Chunked;
        if !client.body_is_read() {
            let mut writer = BodyWriter { stream: upstream, chunked };
            client.take_buffered_body(&mut writer)?;
            if client.body_is_read() {
                writer.end();
            }
        }
        watchdog.reset();
        Ok(Self {
            client,
            upstream,
            watchdog,
            limits,
            upload: Upload::AwaitingUpstream,
            chunked,
            awaits_continue: outbound.expects_continue,
            interim_responses: 0,
            pieces: Vec::new(),
        })
    }

    pub fn upload_is_done(&self) -> bool {
        self.upload == Upload::Done
    }

    #[inline]
    fn drive_upload(&mut self, context: &mut Context) -> Result<(), Failure> {
        while !matches!(self.upload, Upload::Done | Upload::Refused) {
            self.upload = match self.upstream.poll_flush(context) {
                Poll::Pending => Upload::AwaitingUpstream,
                Poll::Ready(Err(_)) => Upload::Refused,
                Poll::Ready(Ok(())) if self.client.body_is_read() => Upload::Done,
                Poll::Ready(Ok(())) => Upload::AwaitingClient,
            };
            let mut writer = BodyWriter { stream: self.upstream, chunked: self.chunked };
            if self.upload != Upload::AwaitingClient || self.client.poll_body(context, &mut writer)?.is_pending() {
                break;
            }
            self.awaits_continue = false;
            if self.client.body_is_read() {
                writer.end();
            }
        }
        Ok(())
    }

    #[inline]
    fn wait<T>(&mut self, context: &mut Context, awaited: Side) -> Poll<Result<T, Failure>> {
        self.watchdog.watch(context, awaited, self.client, self.upstream.transferred(), self.limits)
    }

    /// Reads the final response's head, or a 101's. Interim responses are passed on.
    pub fn poll_head(&mut self, context: &mut Context, response: &mut Response) -> Poll<Result<ParsedHead, Failure>> {
        loop {
            self.drive_upload(context)?;
            if self.client.poll_flush(context)?.is_pending() {
                return self.wait(context, Side::Client);
            }
            let parse = |input: &[u8]| Ok(response.parse(input)?.map(|head| (head.length, head)));
            let Poll::Ready(head) = poll_head(context, self.upstream, &mut self.pieces, parse) else {
                let awaits_client = self.upload == Upload::AwaitingClient && !self.awaits_continue;
                return self.wait(context, if awaits_client { Side::Client } else { Side::Upstream });
            };
            let head = head.map_err(|error| match error {
                HeadError::Disconnected(error) => Failure::disconnect(Side::Upstream, error),
                HeadError::Invalid(cause) => Failure::malformed(Side::Upstream, cause),
            })?;
            if response.status >= 200 || response.status == 101 {
                return Poll::Ready(Ok(head));
            }
            self.interim_responses += 1;
            if self.interim_responses > MAX_INTERIM_RESPONSES {
                return Poll::Ready(Err(Failure::upstream(502, "the upstream sent too many interim responses")));
            }
            self.awaits_continue &= response.status != 100;
            self.client.send_interim(response);
        }
    }

    /// Streams the response's body until all of it is in the client's hands, though perhaps not yet flushed.
    pub fn poll_download(&mut self, context: &mut Context, body: &mut BodyReader) -> Poll<Result<(), Failure>> {
        while !body.is_done() {
            self.drive_upload(context)?;
            if self.client.poll_flush(context)?.is_pending() {
                return self.wait(context, Side::Client);
            }
            if body.poll_piece(context, self.upstream, self.client)?.is_pending() {
                return self.wait(context, Side::Upstream);
            }
        }
        Poll::Ready(Ok(()))
    }

    /// Reads the response's body into memory, for rules that edit it.
    pub fn poll_hold(
        &mut self,
        context: &mut Context,
        body: &mut BodyReader,
        content: &mut Vec<u8>,
    ) -> Poll<Result<(), Failure>> {
        while !body.is_done() {
            self.drive_upload(context)?;
            if body.poll_piece(context, self.upstream, content)?.is_pending() {
                return self.wait(context, Side::Upstream);
            }
            if content.len() > self.limits.max_response_body {
                return Poll::Ready(Err(Failure::upstream(
                    502,
                    "a rule must read a response that is over --max-response-body",
                )));
            }
        }
        Poll::Ready(Ok(()))
    }

    /// An upstream may answer while the end of the request is still being written.
    pub fn poll_upload_end(&mut self, context: &mut Context) -> Poll<Result<(), Failure>> {
        self.drive_upload(context)?;
        if self.upload != Upload::AwaitingUpstream || !self.client.body_is_read() {
            return Poll::Ready(Ok(()));
        }
        _ = self.client.poll_flush(context)?;
        self.wait(context, Side::Upstream)
    }
}
