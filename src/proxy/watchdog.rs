//! Bounds each silence in an exchange, and not its length.
//!
//! Two things can happen to a client without waking the task that serves it. It may reset its connection while the
//! task waits for the upstream, and it may read so slowly that its socket does not become writable in time. So during
//! a silence the watchdog asks the kernel about the client now and then. An exchange that is answered within a quarter
//! of a second never does.

use std::task::{Context, Poll, ready};
use std::time::Duration;

use super::Limits;
use super::client::Client;
use super::failure::{Failure, Side};
use crate::runtime::{Moment, Timer};

/// The pause between probes doubles from the first to the longest, so that long polls cost little.
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// One for each task, used for exchange after exchange.
#[derive(Default)]
pub struct Watchdog {
    pub timer: Timer,
    silence: Option<Silence>,
}

struct Silence {
    awaited: Side,
    /// How many bytes had moved when it began.
    transferred: u64,
    deadline: Moment,
    probe_at: Moment,
    pause: Duration,
    /// What the client had yet to acknowledge at the last probe.
    unacknowledged: Option<u32>,
}

impl Watchdog {
    /// Begins a new wait, whatever has moved.
    #[inline]
    pub fn reset(&mut self) {
        self.silence = None;
    }

    /// To be called when an exchange is about to wait for `awaited`. It is ready only with an error.
    #[inline]
    pub fn watch<T>(
        &mut self,
        context: &mut Context,
        awaited: Side,
        client: &mut impl Client,
        origin_bytes: u64,
        limits: &Limits,
    ) -> Poll<Result<T, Failure>> {
        let transferred = client.transferred() + origin_bytes;
        self.poll(context, awaited, transferred, limits, |context| client.probe(context)).map(Err)
    }

    /// `transferred` counts the bytes on all of the task's streams. `probe` is as `Client::probe`.
    #[inline]
    pub fn poll(
        &mut self,
        context: &mut Context,
        awaited: Side,
        transferred: u64,
        limits: &Limits,
        mut probe: impl FnMut(&mut Context) -> Option<u32>,
    ) -> Poll<Failure> {
        let patience = if awaited == Side::Client { limits.idle_timeout } else { limits.upstream_timeout };
        let silence = match &mut self.silence {
            Some(silence) if silence.awaited == awaited && silence.transferred == transferred => silence,
            ended => ended.insert(Silence::begin(awaited, transferred, patience)),
        };
        loop {
            ready!(self.timer.poll_until(silence.deadline.min(silence.probe_at), context));
            let now = Moment::now();
            let Some(unacknowledged) = probe(context) else {
                return Poll::Ready(Failure::disconnect(Side::Client, None));
            };
            let before = silence.unacknowledged.replace(unacknowledged);
            if awaited == Side::Client && before.is_some_and(|before| unacknowledged < before) {
                silence.deadline = now + patience;
            } else if silence.deadline <= now {
                return Poll::Ready(Failure::silence(awaited));
            }
            silence.pause = LONGEST_PAUSE.min(2 * silence.pause);
            silence.probe_at = now + silence.pause;
        }
    }
}

impl Silence {
    #[inline]
    fn begin(awaited: Side, transferred: u64, patience: Duration) -> Self {
        let now = Moment::now();
        Self {
            awaited,
            transferred,
            deadline: now + patience,
            probe_at: now + FIRST_PAUSE,
            pause: FIRST_PAUSE,
            unacknowledged: None,
        }
    }
}
