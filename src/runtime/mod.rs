//! monoio behind a small surface.
//!
//! monoio loses the result of an operation whose future is dropped. Here operations live in the
//! [`Socket`] instead, so every future above this module may be dropped, raced or timed out freely.

pub mod buffers;
mod connect;
pub mod cores;
mod dns;
mod doorbell;
mod driver;
mod epoll;
mod listener;
mod operation;
mod socket;
mod splice;
pub mod threads;
mod timer;
mod underway;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::task::{Context, Poll};

pub use self::connect::{Address, is_shortage};
pub use self::dns::Resolver;
pub use self::doorbell::{Doorbell, Pause, next_ring, yield_now};
pub use self::driver::{Driver, DriverChoice};
pub use self::listener::{Acceptor, bind, inherited_listeners, raise_descriptor_limit};
pub use self::socket::Socket;
pub use self::splice::{Splice, close_spare_pipes};
pub use self::timer::{Moment, TICK, Timer, sleep, timeout, wake_all_timers, wall_clock};
pub use self::underway::Underway;

/// Runs a task on this worker. monoio would let a panic end the worker; here it ends the task.
#[expect(clippy::disallowed_methods, reason = "this is the wrapper")]
pub fn spawn(task: impl Future<Output = ()> + 'static) {
    monoio::spawn(Contained { task });
}

pin_project_lite::pin_project! {
    struct Contained<F> {
        #[pin]
        task: F,
    }
}

impl<F: Future<Output = ()>> Future for Contained<F> {
    type Output = ();

    fn poll(self: Pin<&mut Self>, context: &mut Context) -> Poll<()> {
        catch_unwind(AssertUnwindSafe(|| self.project().task.poll(context))).unwrap_or(Poll::Ready(()))
    }
}

#[cfg(test)]
mod tests;
