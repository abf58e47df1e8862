//! Deadlines that cost a few stores: a table per worker, swept once a tick. They fire late by up to a tick.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::mem::ManuallyDrop;
use std::ops::Add;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, SystemTime};

use rustix::time::{ClockId, clock_gettime};
use slab::Slab;

pub const TICK: Duration = Duration::from_millis(100);

/// Milliseconds on the kernel's coarse monotonic clock, which is read without a system call.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(u64);

impl Moment {
    pub const NEVER: Self = Self(u64::MAX);

    #[inline]
    pub fn now() -> Self {
        let time = clock_gettime(ClockId::MonotonicCoarse);
        Self(time.tv_sec as u64 * 1000 + time.tv_nsec as u64 / 1_000_000)
    }
}

/// The time of day, to within a few milliseconds.
#[inline]
pub fn wall_clock() -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::try_from(clock_gettime(ClockId::RealtimeCoarse)).unwrap_or_default()
}

impl Add<Duration> for Moment {
    type Output = Self;

    #[inline]
    fn add(self, duration: Duration) -> Self {
        Self(
            self.0
                .saturating_add(duration.as_secs().saturating_mul(1000))
                .saturating_add(duration.subsec_millis().into()),
        )
    }
}

thread_local! {
    // Never dropped: a task must not be freed after its runtime has ended.
    static TIMERS: ManuallyDrop<RefCell<Slab<(Moment, Waker)>>> = const { ManuallyDrop::new(RefCell::new(Slab::new())) };
    static LAST_SWEEP: Cell<Moment> = const { Cell::new(Moment(0)) };
}

pub(super) fn wake_expired() {
    let now = Moment::now();
    // The doorbell also rings for other reasons, and much more often.
    if now >= LAST_SWEEP.get() + TICK / 2 {
        LAST_SWEEP.set(now);
        wake(|deadline| deadline <= now);
    }
}

/// Makes every waiting task look again at whatever else it is waiting for.
pub fn wake_all_timers() {
    wake(|_| true);
}

fn wake(is_due: impl Fn(Moment) -> bool) {
    TIMERS.with(|timers| {
        timers.borrow().iter().filter(|(_, timer)| is_due(timer.0)).for_each(|(_, timer)| timer.1.wake_by_ref())
    });
}

/// One task's place in the table, taken when first needed.
#[derive(Default)]
pub struct Timer(Option<usize>);

impl Timer {
    /// The deadline may differ from call to call; the task may not.
    #[inline]
    pub fn poll_until(&mut self, deadline: Moment, context: &Context) -> Poll<()> {
        if deadline <= LAST_SWEEP.get() {
            return Poll::Ready(());
        }
        TIMERS.with(|timers| match self.0 {
            Some(key) => timers.borrow_mut()[key].0 = deadline,
            None => self.0 = Some(timers.borrow_mut().insert((deadline, context.waker().clone()))),
        });
        Poll::Pending
    }
}

impl Drop for Timer {
    #[inline]
    fn drop(&mut self) {
        if let Some(key) = self.0 {
            drop(TIMERS.with(|timers| timers.borrow_mut().remove(key)));
        }
    }
}

pub async fn sleep(duration: Duration) {
    let mut timer = Timer::default();
    let deadline = Moment::now() + duration;
    poll_fn(|context| timer.poll_until(deadline, context)).await
}

/// Gives `None` if `limit` passes first.
pub fn timeout<F: Future>(limit: Duration, future: F) -> impl Future<Output = Option<F::Output>> {
    Timeout { future, timer: Timer::default(), deadline: Moment::now() + limit }
}

pin_project_lite::pin_project! {
    struct Timeout<F> {
        #[pin]
        future: F,
        timer: Timer,
        deadline: Moment,
    }
}

impl<F: Future> Future for Timeout<F> {
    type Output = Option<F::Output>;

    fn poll(self: Pin<&mut Self>, context: &mut Context) -> Poll<Self::Output> {
        let this = self.project();
        match this.future.poll(context) {
            Poll::Ready(output) => Poll::Ready(Some(output)),
            Poll::Pending => this.timer.poll_until(*this.deadline, context).map(|()| None),
        }
    }
}
