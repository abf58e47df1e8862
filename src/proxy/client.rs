//! The client's side of one exchange, whichever version of HTTP it speaks.

use std::task::{Context, Poll};

use super::body::Sink;
use super::failure::Failure;
use super::stream::Stream;
use crate::http::{Framing, Request, Response, TrustedProxies};

/// As a `Sink`, it takes the response's body.
pub trait Client: Sink {
    fn body_is_read(&self) -> bool;

    /// Passes on as much of the request's body as has arrived.
    fn take_buffered_body(&mut self, sink: &mut impl Sink) -> Result<(), Failure>;

    /// Waits for the next piece of the request's body, or its end, and passes it on.
    fn poll_body(&mut self, context: &mut Context, sink: &mut impl Sink) -> Poll<Result<(), Failure>>;

    fn send_interim(&mut self, response: &Response);

    /// `framing` is what the response declares, also where no body follows, as for HEAD.
    fn send_head(&mut self, response: &Response, framing: Framing, has_body: bool);

    fn end_body(&mut self);

    /// The whole response has been written.
    fn before_last_flush(&mut self) {}

    /// Ready once the client can take more. An error means that it has gone.
    fn poll_flush(&mut self, context: &mut Context) -> Poll<Result<(), Failure>>;

    /// Changes whenever bytes move in either direction.
    fn transferred(&self) -> u64;

    /// Whether the request's head is still at hand, as long as no body is read.
    fn can_read_again(&self) -> bool {
        false
    }

    fn read_again(&self, _request: &mut Request, _trusted: &TrustedProxies) {}

    /// Gives up HTTP on this connection, if that is possible, for a tunnel.
    fn hand_over(&mut self) -> Option<&mut Stream> {
        None
    }
}
