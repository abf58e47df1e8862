//! The one way to wake a worker from outside: a byte on a socket pair.
//!
//! It rings for each tick of the clock, for each message from another thread, and when a task
//! yields. That needs neither monoio's `sync` feature nor its timers, which cost on every turn.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io::{self, Write};
use std::mem::ManuallyDrop;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use super::buffers::Size;
use super::{Socket, TICK, timer};

#[derive(Clone)]
pub struct Doorbell(Arc<(UnixStream, UnixStream)>);

thread_local! {
    static OWN: RefCell<Option<Doorbell>> = const { RefCell::new(None) };
    // Never dropped: a task must not be freed after its runtime has ended.
    static WAITING: ManuallyDrop<RefCell<Vec<Waker>>> = const { ManuallyDrop::new(RefCell::new(Vec::new())) };
    static RINGS: Cell<u64> = const { Cell::new(0) };
    static RUNG_BY_SELF: Cell<bool> = const { Cell::new(false) };
}

impl Doorbell {
    pub fn new() -> io::Result<Self> {
        let (button, bell) = UnixStream::pair()?;
        button.set_nonblocking(true)?;
        bell.set_nonblocking(true)?;
        Ok(Self(Arc::new((button, bell))))
    }

    pub fn ring(&self) {
        // If the socket is full, the worker has rings enough to hear.
        _ = (&self.0.0).write(&[0]);
    }

    /// Rings each of them at every tick, from a thread that ends once nobody else holds any.
    pub fn start_clock(doorbells: &[Self]) -> io::Result<()> {
        let doorbells: Vec<_> = doorbells.iter().map(|doorbell| Arc::downgrade(&doorbell.0)).collect();
        let tick = move || {
            while doorbells.iter().filter_map(|doorbell| doorbell.upgrade()).map(|pair| Self(pair).ring()).count() > 0 {
                std::thread::sleep(TICK);
            }
        };
        std::thread::Builder::new().name("clock".into()).spawn(tick).map(drop)
    }

    /// That of the worker that calls.
    pub(super) fn own() -> Self {
        OWN.with_borrow(Clone::clone).expect("only workers have a doorbell")
    }
}

pub(super) fn install(doorbell: &Doorbell) -> io::Result<()> {
    let mut bell = Socket::new(doorbell.0.1.try_clone()?.into())?;
    OWN.set(Some(doorbell.clone()));
    super::spawn(async move {
        let mut woken = Vec::new();
        loop {
            let heard = poll_fn(|context| bell.poll_fill_eagerly(context, Size::Small)).await;
            bell.consume(bell.buffered().len());
            if heard.is_ok() {
                RUNG_BY_SELF.set(false);
                RINGS.set(RINGS.get() + 1);
                timer::wake_expired();
                WAITING.with(|waiting| std::mem::swap(&mut *waiting.borrow_mut(), &mut woken));
                woken.drain(..).for_each(Waker::wake);
            }
        }
    });
    Ok(())
}

fn wake_at_next_ring(context: &Context) {
    WAITING.with(|waiting| waiting.borrow_mut().push(context.waker().clone()));
}

/// Ends when this worker's doorbell next rings, which is within one tick.
pub async fn next_ring() {
    let rings = RINGS.get();
    let mut waiting = false;
    poll_fn(|context| {
        if RINGS.get() != rings {
            return Poll::Ready(());
        }
        if !std::mem::replace(&mut waiting, true) {
            wake_at_next_ring(context);
        }
        Poll::Pending
    })
    .await
}

/// A task's pause, which lasts until the other tasks and the driver have had a turn, however often it is polled.
pub struct Pause {
    rings: u64,
}

impl Pause {
    pub fn begin(context: &Context) -> Self {
        _ = yield_turn::<()>(context);
        Self { rings: RINGS.get() }
    }

    pub fn is_over(&self) -> bool {
        RINGS.get() != self.rings
    }
}

/// Ends once the other tasks and the driver have had a turn.
pub async fn yield_now() {
    let pause = poll_fn(|context| Poll::Ready(Pause::begin(context))).await;
    poll_fn(|_| if pause.is_over() { Poll::Ready(()) } else { Poll::Pending }).await
}

/// Lets the other tasks and the driver have a turn. In monoio, a task that woke itself would run next.
pub fn yield_turn<T>(context: &Context) -> Poll<T> {
    wake_at_next_ring(context);
    if !RUNG_BY_SELF.replace(true) {
        Doorbell::own().ring();
    }
    Poll::Pending
}
