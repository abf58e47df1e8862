//! The client's side of one exchange, whichever version of HTTP it speaks.

use std::task::{Context, Poll};

use super::body::Sink;
use super::failure::Failure;
use super::stream::Stream;
use super::upstream::PrivateConnections;
use crate::http::{Framing, Response};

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

    /// How many bytes the client has been sent and has not acknowledged, or `None` if it has reset the connection.
    /// This may cost system calls.
    fn probe(&mut self, context: &mut Context) -> Option<u32>;

    /// The upstream connections that this client has logged in. `None` if its requests share a connection at the same
    /// time, so that it cannot have any.
    fn private_connections(&mut self) -> Option<&mut PrivateConnections> {
        None
    }

    /// Gives up HTTP on this connection, if that is possible, for a tunnel.
    fn hand_over(&mut self) -> Option<&mut Stream> {
        None
    }
}
