//! A socket's pending receive and pending send, each stored in one allocation that is used again and again.

use std::cell::UnsafeCell;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use monoio::buf::IoBuf;
use monoio::io::{AsyncReadRent, AsyncWriteRent};
use monoio::net::TcpStream;

/// What the kernel did with a buffer.
pub type Completed = (io::Result<usize>, Vec<u8>);

/// An operation is given a buffer and an offset. With no buffer, it only waits for readiness.
pub trait Operation {
    fn start(self: Pin<&mut Self>, buffer: Vec<u8>, offset: usize);

    /// `None` if nothing was started.
    fn poll(self: Pin<&mut Self>, context: &mut Context) -> Poll<Option<Completed>>;
}

pin_project_lite::pin_project! {
    struct Slot<F, M> {
        #[pin]
        pending: Option<F>,
        make: M,
    }
}

impl<F: Future<Output = Completed>, M: Fn(Vec<u8>, usize) -> F> Operation for Slot<F, M> {
    fn start(self: Pin<&mut Self>, buffer: Vec<u8>, offset: usize) {
        let mut this = self.project();
        this.pending.set(Some((this.make)(buffer, offset)));
    }

    fn poll(self: Pin<&mut Self>, context: &mut Context) -> Poll<Option<Completed>> {
        let mut this = self.project();
        let Some(pending) = this.pending.as_mut().as_pin_mut() else { return Poll::Ready(None) };
        let completed = ready!(pending.poll(context));
        this.pending.set(None);
        Poll::Ready(Some(completed))
    }
}

/// A stream used by one receive and one send at a time.
struct Shared(UnsafeCell<TcpStream>);

impl Shared {
    #[allow(unsafe_code, clippy::mut_from_ref)]
    fn get(&self) -> &mut TcpStream {
        // SAFETY: `TcpStream` implements monoio's `Split`, its promise that one read and one write may
        // be in progress at once; monoio's own halves share it in this way. Neither call changes the
        // stream, and the two slots allow no more than one of each. Those halves are not used
        // because dropping them costs a `shutdown`.
        unsafe { &mut *self.0.get() }
    }
}

/// The receiving and the sending slot.
pub fn slots(stream: TcpStream) -> [Pin<Box<dyn Operation>>; 2] {
    let reader = Rc::new(Shared(UnsafeCell::new(stream)));
    let writer = Rc::clone(&reader);
    [
        Box::pin(Slot { pending: None, make: move |buffer, _| receive(Rc::clone(&reader), buffer) }),
        Box::pin(Slot { pending: None, make: move |buffer, offset| send(Rc::clone(&writer), buffer, offset) }),
    ]
}

async fn receive(stream: Rc<Shared>, buffer: Vec<u8>) -> Completed {
    if buffer.capacity() == 0 {
        return (stream.get().readable(false).await.map(|()| 0), Vec::new());
    }
    stream.get().read(buffer).await
}

async fn send(stream: Rc<Shared>, buffer: Vec<u8>, offset: usize) -> Completed {
    if buffer.capacity() == 0 {
        return (stream.get().writable(false).await.map(|()| 0), Vec::new());
    }
    let end = buffer.len();
    let (result, rest) = stream.get().write(buffer.slice(offset..end)).await;
    (result, rest.into_inner())
}
