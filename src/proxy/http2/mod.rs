//! A client connection that speaks HTTP/2, through the `h2` crate. Each stream is a task and an exchange.

mod stream;
mod transport;
mod upload;

use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use h2::Reason;

use self::transport::{MAX_READ_AT_ONCE, Transport};
use super::closing::Close;
use super::stream::Stream;
use super::worker::Worker;
use crate::http::{Arrival, MAX_HEAD};
use crate::runtime::{Moment, Timer, spawn, timeout};

const MAX_STREAMS: u32 = 128;
/// Streams that a client resets before they are accepted, and resets that its errors cause. Past either, it is sent away.
const MAX_EARLY_RESETS: usize = 64;
const MAX_ERROR_RESETS: usize = 256;
/// How much of a request body, and of all on one connection, may wait in memory.
const STREAM_WINDOW: u32 = 512 * 1024;
const CONNECTION_WINDOW: u32 = 2 * 1024 * 1024;
const SEND_BUFFER: usize = 128 * 1024;
/// `h2` charges each waiting DATA frame up to 256 bytes against this. It covers all the ten-byte frames that can be read
/// before their streams collect them, which is less than two turns' worth.
const SMALL_FRAME_BUDGET: usize = 2 * MAX_READ_AT_ONCE / 10 * 256;
/// How long a client with no open stream has to acknowledge the first GOAWAY. Pooled ones read nothing while idle.
const GOAWAY_PATIENCE: Duration = Duration::from_secs(1);

/// How far the end of a connection has come (RFC 9113 §6.8).
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Open,
    /// The client has been told to open no more streams. Those on their way are still served.
    Warned,
    /// The last GOAWAY is being sent.
    Dismissed,
}

struct Connection<'a> {
    worker: &'a Rc<Worker>,
    protocol: h2::server::Connection<Transport<'a>, Bytes>,
    /// Each running exchange holds a clone.
    arrival: Rc<Arrival>,
    stage: Stage,
    has_served: bool,
    /// Whether an exchange was running when last seen.
    was_busy: bool,
    active_at: Moment,
    timer: Timer,
}

pub async fn serve(worker: &Rc<Worker>, stream: &mut Stream, arrival: &Arrival) -> Close {
    let handshake = h2::server::Builder::new()
        .max_concurrent_streams(MAX_STREAMS)
        .max_header_list_size(MAX_HEAD as u32)
        .max_pending_accept_reset_streams(MAX_EARLY_RESETS)
        .max_local_error_reset_streams(Some(MAX_ERROR_RESETS))
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .data_frame_budget(SMALL_FRAME_BUDGET)
        .max_send_buffer_size(SEND_BUFFER)
        .handshake(Transport::new(stream));
    let Some(Ok(protocol)) = timeout(worker.limits().header_timeout, handshake).await else { return Close::Cut };
    let mut connection = Connection {
        worker,
        protocol,
        arrival: Rc::new(*arrival),
        stage: Stage::Open,
        has_served: false,
        was_busy: false,
        active_at: Moment::now(),
        timer: Timer::default(),
    };
    poll_fn(|context| connection.poll(context)).await;
    Close::Orderly
}

impl Connection<'_> {
    fn running_exchanges(&self) -> usize {
        Rc::strong_count(&self.arrival) - 1
    }

    fn poll(&mut self, context: &mut Context) -> Poll<()> {
        loop {
            match self.protocol.poll_accept(context) {
                // A reset frees a stream's place in `h2` before its task has noticed.
                Poll::Ready(Some(Ok((_, mut responder)))) if self.running_exchanges() >= 2 * MAX_STREAMS as usize => {
                    responder.send_reset(Reason::REFUSED_STREAM);
                }
                Poll::Ready(Some(Ok((request, responder)))) => {
                    self.has_served = true;
                    spawn(stream::serve(Rc::clone(self.worker), Rc::clone(&self.arrival), request, responder));
                }
                Poll::Ready(_) => return Poll::Ready(()),
                Poll::Pending => {
                    ready!(self.poll_stage_end(context));
                    self.stage = match self.stage {
                        Stage::Open => {
                            self.protocol.graceful_shutdown();
                            Stage::Warned
                        }
                        Stage::Warned => {
                            self.protocol.abrupt_shutdown(Reason::NO_ERROR);
                            Stage::Dismissed
                        }
                        Stage::Dismissed => return Poll::Ready(()),
                    };
                    self.active_at = Moment::now();
                }
            }
        }
    }

    /// Ready when it is time for the next stage. Running exchanges have their own deadlines.
    fn poll_stage_end(&mut self, context: &Context) -> Poll<()> {
        let is_busy = self.running_exchanges() > 0;
        if std::mem::replace(&mut self.was_busy, is_busy) || is_busy {
            self.active_at = Moment::now();
        }
        // A client that has waited for its place gets at least one answer.
        let must_give_way = self.worker.is_draining() || (self.worker.is_shedding() && self.has_served);
        let patience = match self.stage {
            Stage::Open if must_give_way => return Poll::Ready(()),
            Stage::Open if is_busy => self.worker.limits().idle_timeout,
            Stage::Open => self.worker.idle_timeout(),
            // The end of a response may still wait for the client's window.
            Stage::Warned if self.protocol.has_streams() => self.worker.limits().idle_timeout,
            Stage::Warned | Stage::Dismissed => GOAWAY_PATIENCE,
        };
        self.timer.poll_until(self.active_at + patience, context)
    }
}
