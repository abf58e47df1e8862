//! Bounds each silence in an exchange, and not its length.

use std::task::{Context, Poll};

use super::Limits;
use super::failure::{Failure, Side};
use crate::runtime::{Moment, Timer};

/// One for each task, used for exchange after exchange.
#[derive(Default)]
pub struct Watchdog {
    pub timer: Timer,
    /// Who was awaited, and how many bytes had moved, when the present silence began.
    watched: Option<(Side, u64)>,
    deadline: Moment,
}

impl Watchdog {
    /// Begins a new wait, whatever has moved.
    pub fn reset(&mut self) {
        self.watched = None;
    }

    /// To be called when a task is about to wait for `awaited`. `transferred` counts the bytes on all its streams.
    #[inline]
    pub fn poll<T>(
        &mut self,
        context: &Context,
        awaited: Side,
        transferred: u64,
        limits: &Limits,
    ) -> Poll<Result<T, Failure>> {
        if self.watched.replace((awaited, transferred)) != Some((awaited, transferred)) {
            self.deadline =
                Moment::now() + if awaited == Side::Client { limits.idle_timeout } else { limits.upstream_timeout };
        }
        self.timer.poll_until(self.deadline, context).map(|()| Err(Failure::silence(awaited)))
    }
}
