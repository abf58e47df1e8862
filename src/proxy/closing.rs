//! Closing a client's connection in stages (RFC 9112 §9.6).
//!
//! If a byte arrives on a closed socket, or lies unread in one that is being closed, the kernel sends a reset and
//! discards whatever it had not delivered yet. That can be the end of a response that was complete long ago. So the
//! proxy first ends only its own direction, and discards what the client still sends. It closes the socket once the
//! client has closed too, or has acknowledged everything.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use super::stream::Stream;
use super::worker::Worker;
use crate::runtime::buffers::Size;
use crate::runtime::{Moment, TICK, Timer};

/// How long a client that is still sending is heard out. Many notice a response only once they have finished.
pub const LINGER: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Close {
    /// All that was sent is whole.
    Orderly,
    /// As `Orderly`, and the client is probably still sending.
    Lingering,
    /// The last response is incomplete, which its framing shows. TLS does not vouch for the stream.
    Cut,
    /// The last response is incomplete, and only a reset can show that.
    Reset,
    /// The client has gone, or has stopped reading.
    Abandoned,
}

/// One worker's connections that have ended their direction, and do not listen for the client's end yet.
///
/// To be woken by each client's end would add a tenth to the cost of a short connection. One that listens only once
/// some later ones have come finds the end there already, in a turn that the worker takes anyway.
#[derive(Default)]
pub struct Departures {
    queue: RefCell<VecDeque<Waker>>,
    /// How many have left the queue, ever.
    released: Cell<u64>,
}

impl Departures {
    const LENGTH: usize = 64;

    /// Returns a ticket for `is_released`.
    fn join(&self, context: &Context) -> u64 {
        let mut queue = self.queue.borrow_mut();
        if queue.len() == Self::LENGTH
            && let Some(first) = queue.pop_front()
        {
            self.released.set(self.released.get() + 1);
            first.wake();
        }
        queue.push_back(context.waker().clone());
        self.released.get() + queue.len() as u64
    }

    fn is_released(&self, ticket: u64) -> bool {
        ticket <= self.released.get()
    }

    /// To be called at each tick.
    pub fn release_all(&self) {
        let mut queue = self.queue.borrow_mut();
        self.released.set(self.released.get() + queue.len() as u64);
        queue.drain(..).for_each(Waker::wake);
    }
}

/// Gives up on a client that takes nothing for as long as the idle timeout.
pub async fn close(worker: &Worker, stream: &mut Stream, how: Close) {
    let patience = worker.limits().idle_timeout;
    match how {
        Close::Abandoned => return,
        Close::Reset => stream.reset_on_close(),
        Close::Cut => stream.shut_down_socket(),
        Close::Orderly | Close::Lingering => {}
    }
    let now = Moment::now();
    let mut closing = Closing {
        must_finish: matches!(how, Close::Orderly | Close::Lingering),
        input_has_ended: false,
        expects_input: how == Close::Lingering,
        linger_until: now + LINGER,
        probe_at: if how == Close::Reset { Moment::default() } else { now + TICK },
        give_up_at: now + patience,
        unacknowledged: None,
    };
    let mut timer = Timer::default();
    let mut ticket = None;
    poll_fn(|context| {
        loop {
            if closing.must_finish {
                match stream.poll_shut_down(context) {
                    Poll::Ready(Ok(())) => {
                        closing.must_finish = false;
                        if how == Close::Orderly && !closing.input_has_ended && worker.has_ample_room() {
                            ticket = Some(worker.departures.join(context));
                        }
                    }
                    Poll::Ready(Err(_)) => return Poll::Ready(()),
                    Poll::Pending => {}
                }
            }
            if ticket.is_some_and(|ticket| !worker.departures.is_released(ticket)) {
                return Poll::Pending;
            }
            closing.discard_input(context, stream);
            // With no more input to come, the kernel delivers the rest by itself, unless it is to reset.
            if closing.input_has_ended && !closing.must_finish && how != Close::Reset {
                return Poll::Ready(());
            }
            ready!(timer.poll_until(closing.probe_at, context));
            if closing.is_over(stream, patience) {
                return Poll::Ready(());
            }
        }
    })
    .await;
}

struct Closing {
    /// Output has yet to be flushed and ended.
    must_finish: bool,
    input_has_ended: bool,
    expects_input: bool,
    linger_until: Moment,
    probe_at: Moment,
    give_up_at: Moment,
    unacknowledged: Option<u32>,
}

impl Closing {
    fn discard_input(&mut self, context: &mut Context, stream: &mut Stream) {
        // Under TLS there is no need to decrypt it.
        let socket = stream.socket();
        while !self.input_has_ended {
            let size = if self.expects_input { Size::Medium } else { Size::Tiny };
            let Poll::Ready(filled) = socket.poll_fill(context, size) else { return };
            self.input_has_ended = filled.is_err() || socket.buffered().is_empty();
            self.expects_input = !self.input_has_ended;
            socket.consume(socket.buffered().len());
        }
    }

    fn is_over(&mut self, stream: &Stream, patience: Duration) -> bool {
        let now = Moment::now();
        let Some(unacknowledged) = stream.probe() else { return true };
        if self.unacknowledged.replace(unacknowledged).is_some_and(|before| unacknowledged < before) {
            self.give_up_at = now + patience;
        }
        self.probe_at = now + if now < self.linger_until { TICK } else { 5 * TICK };
        if unacknowledged == 0 && !self.must_finish {
            !self.expects_input || self.linger_until <= now
        } else {
            self.give_up_at <= now
        }
    }
}
