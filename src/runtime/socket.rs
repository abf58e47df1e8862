//! A buffered stream socket, polled in the same way on io_uring and on epoll.
//!
//! It has one receive and one send in progress at most, and owns their buffers. Callers only poll, so they can stop
//! waiting at any moment and lose nothing: the next poll finds the operation where it was.

use std::io::{self, ErrorKind};
use std::mem::{replace, take};
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::{SendFlags, Shutdown, sockopt};
use socket2::SockRef;

use super::buffers::{self, Size};
use super::doorbell::yield_turn;
use super::epoll;
use super::operation::{Direction, Operations, operations};

/// How many receives may succeed without waiting before other connections get a turn.
const MAX_STREAK: u8 = 16;
/// `TCP_NOTSENT_LOWAT`: how much the kernel takes beyond what the peer has room for. Without it, a peer that stalls
/// holds megabytes of the machine's TCP memory, and one that reads slowly seems silent until a third of those have left.
pub(super) const UNSENT_LIMIT: u32 = 256 * 1024;
/// The same, during a long download. A usual response should fit in the socket, to free its upstream. A long one does
/// not fit anyway, and moves faster when the worker's own calls send it than when the kernel's pacing timers do.
const SHORT_UNSENT_LIMIT: u32 = 64 * 1024;

/// What a slot is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Activity {
    Idle,
    Transferring,
    AwaitingReadiness,
}

pub struct Socket {
    operations: Pin<Box<dyn Operations>>,
    receiving: Activity,
    sending: Activity,
    input: Vec<u8>,
    consumed: usize,
    /// Waiting to be sent, after whatever the sender holds.
    output: Vec<u8>,
    /// How much of the sender's buffer has gone.
    sent: usize,
    pub(super) transferred: u64,
    streak: u8,
    has_short_queue: bool,
    descriptor: RawFd,
}

impl Socket {
    /// Takes a connected, non-blocking stream socket of any family.
    pub fn new(descriptor: OwnedFd) -> io::Result<Self> {
        let raw = descriptor.as_raw_fd();
        let operations = if epoll::is_installed() {
            Box::pin(epoll::Registration::new(descriptor)?)
        } else {
            operations(monoio::net::TcpStream::from_std(descriptor.into())?)
        };
        Ok(Self {
            operations,
            receiving: Activity::Idle,
            sending: Activity::Idle,
            input: Vec::new(),
            consumed: 0,
            output: Vec::new(),
            sent: 0,
            transferred: 0,
            streak: 0,
            has_short_queue: false,
            descriptor: raw,
        })
    }

    #[allow(unsafe_code)]
    pub(super) fn descriptor(&self) -> BorrowedFd<'_> {
        // SAFETY: `operations` owns the stream, and so keeps the descriptor open as long as `self` lives.
        unsafe { BorrowedFd::borrow_raw(self.descriptor) }
    }

    /// The bytes moved in either direction so far: a change shows that the peer is not silent.
    #[inline]
    pub fn transferred(&self) -> u64 {
        self.transferred
    }

    /// Received, and not yet consumed.
    #[inline]
    pub fn buffered(&self) -> &[u8] {
        &self.input[self.consumed..]
    }

    #[inline]
    pub fn consume(&mut self, count: usize) {
        self.consumed += count;
    }

    /// The bytes consumed since the last receive, which are still in the buffer.
    pub fn consumed(&self) -> &[u8] {
        &self.input[..self.consumed]
    }

    /// Ready once something is buffered, or with nothing buffered at the end of the stream.
    #[inline]
    pub fn poll_fill(&mut self, context: &mut Context, size: Size) -> Poll<io::Result<()>> {
        if !self.buffered().is_empty() {
            return Poll::Ready(Ok(()));
        }
        ready!(self.poll_turn(context));
        let filled = self.poll_fill_eagerly(context, size);
        self.streak = if filled.is_ready() { self.streak + 1 } else { 0 };
        filled
    }

    /// With epoll or splice, a fast peer never makes its task wait, which would starve the others.
    pub(super) fn poll_turn(&mut self, context: &Context) -> Poll<()> {
        if self.streak < MAX_STREAK {
            return Poll::Ready(());
        }
        self.streak = 0;
        yield_turn(context)
    }

    pub(super) fn count_splice(&mut self, bytes: usize) {
        self.transferred += bytes as u64;
        self.streak = self.streak.saturating_add(1 + (bytes / Size::Large.bytes()).min(8) as u8);
    }

    pub(super) fn poll_fill_eagerly(&mut self, context: &mut Context, size: Size) -> Poll<io::Result<()>> {
        loop {
            if self.is_awaiting_readable() {
                ready!(self.poll_readable(context))?;
            }
            if self.receiving == Activity::Idle {
                let mut buffer = take(&mut self.input);
                if Size::of(&buffer) != Some(size) {
                    buffers::give_back(replace(&mut buffer, buffers::take(size)));
                }
                buffer.clear();
                self.consumed = 0;
                self.receiving = Activity::Transferring;
                self.operations.as_mut().start(Direction::Receive, buffer, 0);
            }
            let (result, buffer) = ready!(self.operations.as_mut().poll(Direction::Receive, context));
            self.receiving = Activity::Idle;
            match result {
                Ok(count) => {
                    self.input = buffer;
                    self.transferred += count as u64;
                    return Poll::Ready(Ok(()));
                }
                // Older kernels do not wait on a non-blocking socket.
                Err(error) if error.kind() == ErrorKind::WouldBlock => ready!(self.poll_readable(context))?,
                Err(error) => return Poll::Ready(Err(error)),
            }
        }
    }

    /// Gives up the input buffer until more has arrived, if it is not in use. That costs a ring one more operation.
    /// What else only a busy socket needs goes too.
    pub fn release_input(&mut self) {
        self.operations.as_mut().shrink();
        if self.input_is_untouched() {
            buffers::give_back(take(&mut self.input));
            self.consumed = 0;
            self.receiving = Activity::AwaitingReadiness;
        }
    }

    /// Whether the next bytes of the stream are still the kernel's, so that they can be spliced.
    pub(super) fn input_is_untouched(&self) -> bool {
        self.buffered().is_empty() && self.receiving != Activity::Transferring
    }

    pub(super) fn is_awaiting_readable(&self) -> bool {
        self.receiving == Activity::AwaitingReadiness
    }

    pub(super) fn poll_readable(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        let ready = self.poll_readiness(Direction::Receive, context);
        self.streak = if ready.is_ready() { self.streak } else { 0 };
        ready
    }

    pub(super) fn poll_writable(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        self.poll_readiness(Direction::Send, context)
    }

    fn poll_readiness(&mut self, direction: Direction, context: &mut Context) -> Poll<io::Result<()>> {
        let activity = if direction == Direction::Receive { &mut self.receiving } else { &mut self.sending };
        assert_ne!(*activity, Activity::Transferring, "the slot is in use");
        let ready = self.operations.as_mut().poll_ready(direction, context);
        *activity = if ready.is_ready() { Activity::Idle } else { Activity::AwaitingReadiness };
        ready
    }

    /// The buffer to append to, with room for about `more` bytes. Nothing is sent before `poll_flush`.
    #[inline]
    pub fn output(&mut self, more: usize) -> &mut Vec<u8> {
        buffers::reserve(&mut self.output, more)
    }

    #[inline]
    pub fn poll_flush(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        if self.sending == Activity::Idle && self.output.is_empty() {
            Poll::Ready(Ok(()))
        } else {
            self.poll_send(context)
        }
    }

    fn poll_send(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        loop {
            match self.sending {
                Activity::AwaitingReadiness => ready!(self.poll_writable(context))?,
                Activity::Idle if self.output.is_empty() => return Poll::Ready(Ok(())),
                Activity::Idle => {
                    self.sent = 0;
                    self.sending = Activity::Transferring;
                    self.operations.as_mut().start(Direction::Send, take(&mut self.output), 0);
                }
                Activity::Transferring => {
                    let (result, mut buffer) = ready!(self.operations.as_mut().poll(Direction::Send, context));
                    self.sending = Activity::Idle;
                    match result {
                        Ok(0) => return Poll::Ready(Err(ErrorKind::WriteZero.into())),
                        Ok(count) => self.sent_some(count, buffer),
                        Err(error) if error.kind() == ErrorKind::WouldBlock => {
                            buffer.drain(..self.sent);
                            buffer.append(&mut self.output);
                            self.output = buffer;
                            ready!(self.poll_writable(context))?;
                        }
                        Err(error) => return Poll::Ready(Err(error)),
                    }
                }
            }
        }
    }

    /// As `poll_flush`, before `send_file`. What is flushed waits in the kernel to share a packet with the file.
    pub fn poll_ready_for_file(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        if self.sending == Activity::Idle
            && !self.output.is_empty()
            && let Ok(count) = rustix::net::send(self.descriptor(), &self.output, SendFlags::MORE | SendFlags::NOSIGNAL)
        {
            self.transferred += count as u64;
            self.output.drain(..count);
            if self.output.is_empty() {
                buffers::give_back(take(&mut self.output));
            }
        }
        ready!(self.poll_flush(context))?;
        self.poll_turn(context).map(Ok)
    }

    /// Sends as much of a file's bytes as there is room for, without copying them. They must be in the page cache.
    pub fn send_file(&mut self, file: BorrowedFd, range: Range<u64>) -> io::Result<usize> {
        let length = (range.end - range.start) as usize;
        let sent = rustix::fs::sendfile(self.descriptor(), file, Some(&mut { range.start }), length);
        self.count_splice(sent.unwrap_or(0));
        if sent != Ok(length) {
            self.sending = Activity::AwaitingReadiness;
        }
        Ok(sent?)
    }

    #[inline]
    fn sent_some(&mut self, count: usize, buffer: Vec<u8>) {
        self.sent += count;
        self.transferred += count as u64;
        if self.sent == buffer.len() {
            buffers::give_back(buffer);
        } else {
            self.sending = Activity::Transferring;
            self.operations.as_mut().start(Direction::Send, buffer, self.sent);
        }
    }

    /// How many bytes the kernel holds that the peer has not acknowledged, or `None` if the connection is over.
    /// A peer that has only ended its own direction is still there.
    #[allow(unsafe_code)]
    pub fn probe(&self) -> Option<u32> {
        let mut events = [PollFd::from_borrowed_fd(self.descriptor(), PollFlags::empty())];
        _ = poll(&mut events, Some(&Timespec::default()));
        if events[0].revents().intersects(PollFlags::ERR | PollFlags::HUP) {
            return None;
        }
        let mut queued: libc::c_int = 0;
        // SAFETY: on a socket this request writes one `int`, and `queued` is one.
        unsafe { libc::ioctl(self.descriptor, libc::TIOCOUTQ, &raw mut queued) };
        Some(queued.unsigned_abs())
    }

    /// Chooses how much the kernel takes beyond what the peer has room for. Only a change costs a system call.
    #[inline]
    pub fn set_short_queue(&mut self, is_short: bool) {
        if replace(&mut self.has_short_queue, is_short) != is_short {
            let limit = if is_short { SHORT_UNSENT_LIMIT } else { UNSENT_LIMIT };
            _ = SockRef::from(&self.descriptor()).set_tcp_notsent_lowat(limit);
        }
    }

    /// Holds a last, partly filled segment back until `shut_down_output`, so that one packet carries both.
    pub fn cork(&self) {
        _ = sockopt::set_tcp_cork(self.descriptor(), true);
    }

    /// Tells the peer that nothing more will be sent. Flush first.
    pub fn shut_down_output(&self) {
        _ = rustix::net::shutdown(self.descriptor(), Shutdown::Write);
    }

    /// Makes closing a reset, so that the peer cannot take a cut stream for a whole one.
    pub fn reset_on_close(&self) {
        _ = sockopt::set_socket_linger(self.descriptor(), Some(Duration::ZERO));
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        buffers::give_back(take(&mut self.input));
        buffers::give_back(take(&mut self.output));
    }
}
