//! Moves bytes from one socket to another without copying them, through a pooled pipe.
//!
//! These are plain non-blocking `splice(2)` calls on both drivers: io_uring's own always runs on a kernel thread.

use std::cell::{Cell, RefCell};
use std::io;
use std::os::fd::OwnedFd;
use std::task::{Context, Poll, ready};

use rustix::io::Errno;
use rustix::pipe::{PipeFlags, SpliceFlags, fcntl_setpipe_size, pipe_with, splice};

use super::socket::UNSENT_LIMIT;
use super::{Moment, Socket};

const PIPE_SIZE: usize = 1024 * 1024;
/// About what a socket takes at once. The rest of a larger piece would hold its pipe and cost a wait for room.
const MAX_PIECE: u64 = UNSENT_LIMIT as u64;
/// Per worker. A pipe is held only while a slow reader leaves bytes in it; past this, bodies are copied.
const MAX_PIPES: usize = 32;
/// How many unused pipes outlast a tick. All of a user's pipes share a quota.
const MAX_POOLED: usize = 2;
const FLAGS: SpliceFlags = SpliceFlags::NONBLOCK.union(SpliceFlags::MOVE);

thread_local! {
    static POOL: RefCell<Vec<Pipe>> = const { RefCell::new(Vec::new()) };
    static OPEN: Cell<usize> = const { Cell::new(0) };
    static NO_PIPES_UNTIL: Cell<Moment> = Cell::default();
}

struct Pipe {
    outlet: OwnedFd,
    inlet: OwnedFd,
}

impl Pipe {
    fn take() -> Option<Self> {
        POOL.with_borrow_mut(Vec::pop).or_else(|| {
            if OPEN.get() >= MAX_PIPES || Moment::now() < NO_PIPES_UNTIL.get() {
                return None;
            }
            // Past its user's quota a pipe cannot grow, and a small one is slower than copying.
            let ends = pipe_with(PipeFlags::NONBLOCK | PipeFlags::CLOEXEC);
            let Some((outlet, inlet)) = ends.ok().filter(|ends| fcntl_setpipe_size(&ends.1, PIPE_SIZE).is_ok()) else {
                NO_PIPES_UNTIL.set(Moment::now() + super::TICK);
                return None;
            };
            OPEN.set(OPEN.get() + 1);
            Some(Self { outlet, inlet })
        })
    }

    /// It must be empty.
    fn give_back(self) {
        POOL.with_borrow_mut(|pool| pool.push(self));
    }
}

/// To be called at each tick.
pub fn close_spare_pipes() {
    POOL.with_borrow_mut(|pool| pool.truncate(MAX_POOLED));
}

impl Drop for Pipe {
    fn drop(&mut self) {
        OPEN.set(OPEN.get() - 1);
    }
}

/// The bytes on their way between two sockets. If it is dropped, they are lost with their pipe.
#[derive(Default)]
pub struct Splice(Option<(Pipe, usize)>);

impl Splice {
    /// Takes up to `most` bytes from `source`, and returns their number.
    /// `None` means that the next bytes must be read in the ordinary way. Drain first.
    pub fn poll_take(
        &mut self,
        context: &mut Context,
        source: &mut Socket,
        most: u64,
    ) -> Poll<io::Result<Option<usize>>> {
        if !source.input_is_untouched() {
            return Poll::Ready(Ok(None));
        }
        let mut is_readable = source.is_awaiting_readable();
        if is_readable {
            ready!(source.poll_readable(context))?;
        }
        loop {
            ready!(source.poll_turn(context));
            let Some(pipe) = Pipe::take() else { return Poll::Ready(Ok(None)) };
            let taken = splice(source.descriptor(), None, &pipe.inlet, None, most.min(MAX_PIECE) as usize, FLAGS);
            source.count_splice(taken.unwrap_or(0));
            match taken {
                Ok(count @ 1..) => self.0 = Some((pipe, count)),
                _ => pipe.give_back(),
            }
            match taken {
                Ok(count @ 1..) => return Poll::Ready(Ok(Some(count))),
                // Splice also stops at urgent data. An ordinary read passes that, and tells it from the end.
                Ok(0) => return Poll::Ready(Ok(None)),
                Err(Errno::AGAIN) if is_readable => return Poll::Ready(Ok(None)),
                Err(Errno::AGAIN) => ready!(source.poll_readable(context))?,
                Err(error) => return Poll::Ready(Err(error.into())),
            }
            is_readable = true;
        }
    }

    /// Sends what `sink` has in its own buffer, and then what was taken.
    #[inline]
    pub fn poll_drain(&mut self, context: &mut Context, sink: &mut Socket) -> Poll<io::Result<()>> {
        ready!(sink.poll_flush(context))?;
        while let Some((pipe, held)) = &mut self.0 {
            match splice(&pipe.outlet, None, sink.descriptor(), None, *held, FLAGS) {
                Ok(0) => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                Ok(count) => {
                    *held -= count;
                    sink.transferred += count as u64;
                }
                Err(Errno::AGAIN) => ready!(sink.poll_writable(context))?,
                Err(error) => return Poll::Ready(Err(error.into())),
            }
            if let Some((pipe, _)) = self.0.take_if(|(_, held)| *held == 0) {
                pipe.give_back();
            }
        }
        Poll::Ready(Ok(()))
    }
}
