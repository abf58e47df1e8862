//! A socket's pending receive and pending send, stored beside the socket in one small allocation.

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
}

pub fn operations(stream: TcpStream) -> Pin<Box<dyn Operations>> {
    let receive = |stream: &'static mut TcpStream, buffer: Vec<u8>| stream.read(buffer);
    let send = |stream: &'static mut TcpStream, buffer: Slice<Vec<u8>>| stream.write(buffer);
    let stream = UnsafeCell::new(stream);
    let makers = (receive, send);
    Box::pin(Slots { receive: None, send: None, waits: [None, None], stream, makers, pinned: PhantomPinned })
}

type Wait = Pin<Box<dyn Future<Output = io::Result<()>>>>;

pin_project_lite::pin_project! {
    /// The makers take no space. They are here because the futures' types have no names.
    struct Slots<R, S, Makers> {
        #[pin]
        receive: Option<R>,
        #[pin]
        send: Option<S>,
        // By direction. Boxed, since a busy connection does not wait like this.
        waits: [Option<Wait>; 2],
        // After the futures, so that it is dropped after them.
        #[pin]
        stream: UnsafeCell<TcpStream>,
        makers: Makers,
        #[pin]
        pinned: PhantomPinned,
    }
}

/// The stream of a `Slots`, for a future that is then stored in the same `Slots`.
#[allow(unsafe_code)]
fn lend(stream: Pin<&mut UnsafeCell<TcpStream>>) -> &'static mut TcpStream {
    // SAFETY: the stream is pinned beside the future and dropped after it, so the reference outlives its use.
    // It implements monoio's `Split`, the promise that one read and one write may be in progress at once;
    // monoio's own halves share it in this way. They are not used because dropping them costs a `shutdown`.
    unsafe { &mut *stream.get() }
}

impl<R, S, MakeR, MakeS> Operations for Slots<R, S, (MakeR, MakeS)>
where
    R: Future<Output = Completed>,
    S: Future<Output = Completed<Slice<Vec<u8>>>>,
    MakeR: Fn(&'static mut TcpStream, Vec<u8>) -> R,
    MakeS: Fn(&'static mut TcpStream, Slice<Vec<u8>>) -> S,
{
    fn start(self: Pin<&mut Self>, direction: Direction, buffer: Vec<u8>, offset: usize) {
        let mut this = self.project();
        let stream = lend(this.stream);
        let end = buffer.len();
        match direction {
            Direction::Receive => this.receive.set(Some(this.makers.0(stream, buffer))),
            Direction::Send => this.send.set(Some(this.makers.1(stream, buffer.slice(offset..end)))),
        }
    }

    fn poll(self: Pin<&mut Self>, direction: Direction, context: &mut Context) -> Poll<Completed> {
        fn poll_slot<F: Future>(mut slot: Pin<&mut Option<F>>, context: &mut Context) -> Poll<F::Output> {
            let completed = ready!(slot.as_mut().as_pin_mut().expect("an operation was started").poll(context));
            slot.set(None);
            Poll::Ready(completed)
        }
        match direction {
            Direction::Receive => poll_slot(self.project().receive, context),
            Direction::Send => poll_slot(self.project().send, context).map(|(sent, rest)| (sent, rest.into_inner())),
        }
    }

    fn poll_ready(self: Pin<&mut Self>, direction: Direction, context: &mut Context) -> Poll<io::Result<()>> {
        let this = self.project();
        let slot = &mut this.waits[direction as usize];
        let wait = slot.get_or_insert_with(|| match direction {
            Direction::Receive => Box::pin(lend(this.stream).readable(false)),
            Direction::Send => Box::pin(lend(this.stream).writable(false)),
        });
        let result = ready!(wait.as_mut().poll(context));
        *slot = None;
        Poll::Ready(result)
    }
}
