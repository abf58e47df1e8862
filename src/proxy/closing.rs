//! Closing a client's connection in stages (RFC 9112 §9.6).
//!
//! If a byte arrives on a closed socket, or lies unread in one that is being closed, the kernel sends a reset and
//! discards whatever it had not delivered yet. That can be the end of a response that was complete long ago. So the
//! proxy first ends only its own direction, and discards what the client still sends. It closes the socket once the
//! client has closed too, or has acknowledged everything.

use std::future::poll_fn;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use super::stream::Stream;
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

/// Gives up on a client that takes nothing for `patience`.
pub async fn close(stream: &mut Stream, how: Close, patience: Duration) {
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
    poll_fn(|context| {
        loop {
            if closing.must_finish {
                match stream.poll_shut_down(context) {
                    Poll::Ready(Ok(())) => closing.must_finish = false,
                    Poll::Ready(Err(_)) => return Poll::Ready(()),
                    Poll::Pending => {}
                }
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
