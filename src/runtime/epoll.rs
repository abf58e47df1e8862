//! Sockets on the epoll driver. They have an edge-triggered set of their own, which monoio watches as one descriptor.
//!
//! That saves two costs of monoio's own sockets. Those learn that they are drained only from a receive that fails, where
//! a short one says as much. And they send at once, which wakes a peer for each message; here a turn's sends leave
//! together, as they do from a ring.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::mem::{ManuallyDrop, MaybeUninit, take};
use std::os::fd::OwnedFd;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};

use rustix::buffer::spare_capacity;
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags};
use slab::Slab;

use super::buffers::{self, Size};
use super::operation::{Completed, Direction, Operations};

const EVENTS_AT_ONCE: usize = 256;
/// After one of these, a short receive may have stopped at urgent data or before the end of the stream.
const UNUSUAL: EventFlags = EventFlags::RDHUP.union(EventFlags::HUP).union(EventFlags::ERR).union(EventFlags::PRI);

thread_local! {
    // Never dropped: a task must not be freed after its runtime has ended.
    static REACTOR: ManuallyDrop<RefCell<Option<Reactor>>> = const { ManuallyDrop::new(RefCell::new(None)) };
}

struct Reactor {
    set: OwnedFd,
    sockets: Slab<Entry>,
    /// The sockets whose sends have yet to be made.
    senders: Vec<usize>,
    /// The task that makes them.
    flusher: Option<Waker>,
}

struct Entry {
    /// Closing it takes it out of the set.
    descriptor: OwnedFd,
    /// By `Direction`.
    sides: [Side; 2],
    has_met_unusual: bool,
    receive_size: Size,
    send: Option<Send>,
}

#[derive(Default)]
struct Side {
    /// False only if the kernel will announce the change.
    may_be_ready: bool,
    awaits_readiness: bool,
    waker: Option<Waker>,
}

struct Send {
    buffer: Vec<u8>,
    offset: usize,
    result: Option<Result<usize, Errno>>,
}

fn with_reactor<R>(act: impl FnOnce(&mut Reactor) -> R) -> R {
    REACTOR.with(|reactor| act(reactor.borrow_mut().as_mut().expect("this worker is on epoll")))
}

pub fn is_installed() -> bool {
    REACTOR.with(|reactor| reactor.borrow().is_some())
}

/// To be called on a worker before it has any socket.
pub fn install() -> io::Result<()> {
    let set = epoll::create(CreateFlags::CLOEXEC)?;
    let watched = monoio::net::TcpStream::from_std(set.try_clone()?.into())?;
    REACTOR.with(|it| it.replace(Some(Reactor { set, sockets: Slab::new(), senders: Vec::new(), flusher: None })));
    super::spawn(poll_fn(move |context| {
        loop {
            with_reactor(Reactor::dispatch);
            // monoio keeps the waker when the future is dropped.
            if pin!(watched.readable(false)).poll(context).is_pending() {
                return Poll::Pending;
            }
        }
    }));
    super::spawn(poll_fn(|context| {
        with_reactor(|reactor| reactor.flush(context));
        Poll::Pending
    }));
    Ok(())
}

impl Reactor {
    fn dispatch(&mut self) {
        let mut events = [MaybeUninit::uninit(); EVENTS_AT_ONCE];
        let Ok((events, _)) = epoll::wait(&self.set, &mut events, Some(&Timespec::default())) else { return };
        for &epoll::Event { flags, data, .. } in &*events {
            let Some(entry) = self.sockets.get_mut(data.u64() as usize) else { continue };
            entry.has_met_unusual |= flags.intersects(UNUSUAL);
            let signs = [EventFlags::IN | UNUSUAL, EventFlags::OUT | EventFlags::HUP | EventFlags::ERR];
            for (side, sign) in entry.sides.iter_mut().zip(signs) {
                if flags.intersects(sign) {
                    side.may_be_ready = true;
                    side.wake();
                }
            }
        }
    }

    fn flush(&mut self, context: &Context) {
        self.flusher = Some(context.waker().clone());
        for key in self.senders.drain(..) {
            if let Some(Entry { descriptor, sides, send: Some(send @ Send { result: None, .. }), .. }) =
                self.sockets.get_mut(key)
            {
                send.result = Some(rustix::net::send(descriptor, &send.buffer[send.offset..], SendFlags::NOSIGNAL));
                sides[Direction::Send as usize].wake();
            }
        }
    }
}

impl Side {
    fn wake(&mut self) {
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }

    fn wait<T>(&mut self, context: &Context) -> Poll<T> {
        if !self.waker.as_ref().is_some_and(|waker| waker.will_wake(context.waker())) {
            self.waker = Some(context.waker().clone());
        }
        Poll::Pending
    }
}

impl Entry {
    fn poll_receive(&mut self, context: &Context) -> Poll<Completed> {
        let side = &mut self.sides[Direction::Receive as usize];
        if !side.may_be_ready {
            return side.wait(context);
        }
        let mut buffer = buffers::take(self.receive_size);
        let result = rustix::net::recv(&self.descriptor, spare_capacity(&mut buffer), RecvFlags::empty());
        if result == Err(Errno::AGAIN) {
            buffers::give_back(buffer);
            side.may_be_ready = false;
            return side.wait(context);
        }
        side.may_be_ready = self.has_met_unusual || buffer.len() == buffer.capacity() || buffer.is_empty();
        Poll::Ready((result.map(|(count, _)| count).map_err(Into::into), buffer))
    }

    fn poll_send(&mut self, context: &Context) -> Poll<Completed> {
        match self.send.take_if(|send| send.result.is_some()) {
            Some(Send { buffer, result: Some(result), .. }) => Poll::Ready((result.map_err(Into::into), buffer)),
            _ => self.sides[Direction::Send as usize].wait(context),
        }
    }

    fn poll_ready(&mut self, direction: Direction, context: &Context) -> Poll<io::Result<()>> {
        let side = &mut self.sides[direction as usize];
        // The caller may have drained or filled the socket by calls of its own.
        if side.may_be_ready && !side.awaits_readiness {
            let wanted = if direction == Direction::Receive { PollFlags::IN } else { PollFlags::OUT };
            side.may_be_ready = poll(&mut [PollFd::new(&self.descriptor, wanted)], Some(&Timespec::default())) != Ok(0);
        }
        side.awaits_readiness = !side.may_be_ready;
        if side.may_be_ready { Poll::Ready(Ok(())) } else { side.wait(context) }
    }
}

/// A socket's place in its worker's set.
pub struct Registration(usize);

impl Registration {
    pub fn new(descriptor: OwnedFd) -> io::Result<Self> {
        with_reactor(|reactor| {
            let place = reactor.sockets.vacant_entry();
            let key = place.key();
            let interest = EventFlags::IN | EventFlags::OUT | EventFlags::ET | UNUSUAL;
            epoll::add(&reactor.set, &descriptor, EventData::new_u64(key as u64), interest)?;
            let sides = Default::default();
            place.insert(Entry { descriptor, sides, has_met_unusual: false, receive_size: Size::Small, send: None });
            Ok(Self(key))
        })
    }
}

impl Operations for Registration {
    fn start(self: Pin<&mut Self>, direction: Direction, buffer: Vec<u8>, offset: usize) {
        with_reactor(|reactor| {
            let entry = &mut reactor.sockets[self.0];
            if direction == Direction::Receive {
                // A socket that waits needs no buffer.
                entry.receive_size = Size::of(&buffer).unwrap_or(Size::Medium);
                return buffers::give_back(buffer);
            }
            entry.send = Some(Send { buffer, offset, result: None });
            reactor.senders.push(self.0);
            if let Some(flusher) = take(&mut reactor.flusher) {
                flusher.wake();
            }
        })
    }

    fn poll(self: Pin<&mut Self>, direction: Direction, context: &mut Context) -> Poll<Completed> {
        with_reactor(|reactor| match direction {
            Direction::Receive => reactor.sockets[self.0].poll_receive(context),
            Direction::Send => reactor.sockets[self.0].poll_send(context),
        })
    }

    fn poll_ready(self: Pin<&mut Self>, direction: Direction, context: &mut Context) -> Poll<io::Result<()>> {
        with_reactor(|reactor| reactor.sockets[self.0].poll_ready(direction, context))
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        // Its wakers are dropped after the borrow has ended, since one may be the last hold on a task with sockets.
        drop(with_reactor(|reactor| reactor.sockets.remove(self.0)));
    }
}
