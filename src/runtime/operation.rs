//! A socket's pending receive and pending send on a ring, stored beside the socket.

use std::cell::UnsafeCell;
use std::io;
use std::marker::PhantomPinned;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use monoio::buf::{IoBuf, Slice};
use monoio::io::{AsyncReadRent, AsyncWriteRent};
use monoio::net::TcpStream;

/// What the kernel did with a buffer.
pub type Completed<B = Vec<u8>> = (io::Result<usize>, B);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Receive,
    Send,
}

/// Each direction has at most one operation at a time.
pub trait Operations {
    /// A send starts at `offset`.
    fn start(self: Pin<&mut Self>, direction: Direction, buffer: Vec<u8>, offset: usize);

    /// One must have been started.
    fn poll(self: Pin<&mut Self>, direction: Direction, context: &mut Context) -> Poll<Completed>;

    /// Starts to wait for readiness, or goes on waiting.
    fn poll_ready(self: Pin<&mut Self>, direction: Direction, context: &mut Context) -> Poll<io::Result<()>>;

    /// Frees what only a busy socket needs.
    fn shrink(self: Pin<&mut Self>) {}
}

pub fn operations(stream: TcpStream) -> Pin<Box<dyn Operations>> {
    let receive = |stream: &'static mut TcpStream, buffer: Vec<u8>| stream.read(buffer);
    let send = |stream: &'static mut TcpStream, buffer: Slice<Vec<u8>>| stream.write(buffer);
    let readable = |stream: &'static mut TcpStream| TcpStream::readable(stream, false);
    let writable = |stream: &'static mut TcpStream| TcpStream::writable(stream, false);
    let stream = UnsafeCell::new(stream);
    let makers = (receive, send, readable, writable);
    Box::pin(Slots { receive: Slot::Idle, send: None, stream, makers, pinned: PhantomPinned })
}

pin_project_lite::pin_project! {
    /// The makers take no space. They are here because the futures' types have no names.
    struct Slots<R, S, Makers> {
        #[pin]
        receive: R,
        // It is half of the whole, and an idle connection does without it.
        send: Option<Pin<Box<S>>>,
        // After the futures, so that it is dropped after them.
        #[pin]
        stream: UnsafeCell<TcpStream>,
        makers: Makers,
        #[pin]
        pinned: PhantomPinned,
    }
}

pin_project_lite::pin_project! {
    /// One direction's operation.
    #[project = SlotRef]
    enum Slot<T, W> {
        Idle,
        Transfer { #[pin] future: T },
        Wait { #[pin] future: W },
    }
}

impl<T: Future, W: Future> Slot<T, W> {
    #[inline]
    fn poll_transfer(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<T::Output> {
        let SlotRef::Transfer { future } = self.as_mut().project() else { panic!("no transfer was started") };
        let completed = ready!(future.poll(context));
        self.set(Self::Idle);
        Poll::Ready(completed)
    }

    fn poll_wait(mut self: Pin<&mut Self>, start: impl FnOnce() -> W, context: &mut Context) -> Poll<W::Output> {
        if matches!(*self, Self::Idle) {
            self.set(Self::Wait { future: start() });
        }
        let SlotRef::Wait { future } = self.as_mut().project() else { panic!("a transfer is under way") };
        let result = ready!(future.poll(context));
        self.set(Self::Idle);
        Poll::Ready(result)
    }
}

#[inline]
fn in_use<T, W>(slot: &mut Option<Pin<Box<Slot<T, W>>>>) -> Pin<&mut Slot<T, W>> {
    slot.get_or_insert_with(|| Box::pin(Slot::Idle)).as_mut()
}

/// The stream of a `Slots`, for a future that is then stored in the same `Slots`.
#[allow(unsafe_code)]
fn lend(stream: Pin<&mut UnsafeCell<TcpStream>>) -> &'static mut TcpStream {
    // SAFETY: the stream is pinned beside the future and dropped after it, so the reference outlives its use.
    // It implements monoio's `Split`, the promise that one read and one write may be in progress at once;
    // monoio's own halves share it in this way. They are not used because dropping them costs a `shutdown`.
    unsafe { &mut *stream.get() }
}

impl<R, S, Readable, Writable, MakeR, MakeS, MakeReadable, MakeWritable> Operations
    for Slots<Slot<R, Readable>, Slot<S, Writable>, (MakeR, MakeS, MakeReadable, MakeWritable)>
where
    R: Future<Output = Completed>,
    S: Future<Output = Completed<Slice<Vec<u8>>>>,
    Readable: Future<Output = io::Result<()>>,
    Writable: Future<Output = io::Result<()>>,
    MakeR: Fn(&'static mut TcpStream, Vec<u8>) -> R,
    MakeS: Fn(&'static mut TcpStream, Slice<Vec<u8>>) -> S,
    MakeReadable: Fn(&'static mut TcpStream) -> Readable,
    MakeWritable: Fn(&'static mut TcpStream) -> Writable,
{
    fn start(self: Pin<&mut Self>, direction: Direction, buffer: Vec<u8>, offset: usize) {
        let mut this = self.project();
        let (receive, send, ..) = this.makers;
        let stream = lend(this.stream);
        let end = buffer.len();
        match direction {
            Direction::Receive => this.receive.set(Slot::Transfer { future: receive(stream, buffer) }),
            Direction::Send => {
                in_use(this.send).set(Slot::Transfer { future: send(stream, buffer.slice(offset..end)) })
            }
        }
    }

    fn poll(self: Pin<&mut Self>, direction: Direction, context: &mut Context) -> Poll<Completed> {
        let this = self.project();
        match direction {
            Direction::Receive => this.receive.poll_transfer(context),
            Direction::Send => in_use(this.send).poll_transfer(context).map(|(sent, rest)| (sent, rest.into_inner())),
        }
    }

    fn poll_ready(self: Pin<&mut Self>, direction: Direction, context: &mut Context) -> Poll<io::Result<()>> {
        let this = self.project();
        let (.., readable, writable) = this.makers;
        match direction {
            Direction::Receive => this.receive.poll_wait(|| readable(lend(this.stream)), context),
            Direction::Send => in_use(this.send).poll_wait(|| writable(lend(this.stream)), context),
        }
    }

    fn shrink(self: Pin<&mut Self>) {
        self.project().send.take_if(|slot| matches!(**slot, Slot::Idle));
    }
}
