//! A socket's pending receive and pending send, stored beside the socket in one allocation that is used again and again.

use std::cell::UnsafeCell;
use std::io;
use std::marker::PhantomPinned;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use monoio::buf::IoBuf;
use monoio::io::{AsyncReadRent, AsyncWriteRent};
use monoio::net::TcpStream;

/// What the kernel did with a buffer.
pub type Completed = (io::Result<usize>, Vec<u8>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Receive,
    Send,
}

pub trait Operations {
    /// A send starts at `offset`. With no buffer, an operation only waits for readiness.
    fn start(self: Pin<&mut Self>, direction: Direction, buffer: Vec<u8>, offset: usize);

    /// One must have been started.
    fn poll(self: Pin<&mut Self>, direction: Direction, context: &mut Context) -> Poll<Completed>;
}

pub fn operations(stream: TcpStream) -> Pin<Box<dyn Operations>> {
    Box::pin(Slots {
        receive: None,
        send: None,
        stream: UnsafeCell::new(stream),
        makers: (receive, send),
        pinned: PhantomPinned,
    })
}

pin_project_lite::pin_project! {
    /// The makers take no space. They are here because the futures' types have no names.
    struct Slots<R, S, Makers> {
        #[pin]
        receive: Option<R>,
        #[pin]
        send: Option<S>,
        // After the futures, so that it is dropped after them.
        #[pin]
        stream: UnsafeCell<TcpStream>,
        makers: Makers,
        #[pin]
        pinned: PhantomPinned,
    }
}

impl<R, S, MakeR, MakeS> Operations for Slots<R, S, (MakeR, MakeS)>
where
    R: Future<Output = Completed>,
    S: Future<Output = Completed>,
    MakeR: Fn(Shared, Vec<u8>) -> R,
    MakeS: Fn(Shared, Vec<u8>, usize) -> S,
{
    fn start(self: Pin<&mut Self>, direction: Direction, buffer: Vec<u8>, offset: usize) {
        let mut this = self.project();
        let stream = Shared(this.stream.get());
        match direction {
            Direction::Receive => this.receive.set(Some(this.makers.0(stream, buffer))),
            Direction::Send => this.send.set(Some(this.makers.1(stream, buffer, offset))),
        }
    }

    fn poll(self: Pin<&mut Self>, direction: Direction, context: &mut Context) -> Poll<Completed> {
        fn poll_slot(
            mut slot: Pin<&mut Option<impl Future<Output = Completed>>>,
            context: &mut Context,
        ) -> Poll<Completed> {
            let completed = ready!(slot.as_mut().as_pin_mut().expect("an operation was started").poll(context));
            slot.set(None);
            Poll::Ready(completed)
        }
        match direction {
            Direction::Receive => poll_slot(self.project().receive, context),
            Direction::Send => poll_slot(self.project().send, context),
        }
    }
}

/// The stream of the `Slots` whose future holds this.
struct Shared(*mut TcpStream);

impl Shared {
    #[allow(unsafe_code)]
    fn get(&mut self) -> &mut TcpStream {
        // SAFETY: the stream is pinned in the same `Slots` as the future that calls this, and is dropped
        // after it. It implements monoio's `Split`, the promise that one read and one write may be in
        // progress at once; monoio's own halves share it in this way, and there is one slot for each.
        // Those halves are not used because dropping them costs a `shutdown`.
        unsafe { &mut *self.0 }
    }
}

async fn receive(mut stream: Shared, buffer: Vec<u8>) -> Completed {
    if buffer.capacity() == 0 {
        return (stream.get().readable(false).await.map(|()| 0), Vec::new());
    }
    stream.get().read(buffer).await
}

async fn send(mut stream: Shared, buffer: Vec<u8>, offset: usize) -> Completed {
    if buffer.capacity() == 0 {
        return (stream.get().writable(false).await.map(|()| 0), Vec::new());
    }
    let end = buffer.len();
    let (result, rest) = stream.get().write(buffer.slice(offset..end)).await;
    (result, rest.into_inner())
}
