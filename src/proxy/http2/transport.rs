//! A `Stream` in the I/O traits that `h2` asks for. Nothing else of tokio is used.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::proxy::stream::Stream;
use crate::runtime::Pause;
use crate::runtime::buffers::Size;

/// After this much, the streams' tasks get a turn to take what has arrived for them.
pub const MAX_READ_AT_ONCE: usize = Size::Large.bytes();

pub struct Transport<'a> {
    stream: &'a mut Stream,
    /// Written since the stream was last empty.
    unflushed: usize,
    is_busy: bool,
    /// Since the connection's task last waited for input.
    read_this_turn: usize,
    pause: Option<Pause>,
}

impl<'a> Transport<'a> {
    pub fn new(stream: &'a mut Stream) -> Self {
        Self { stream, unflushed: 0, is_busy: false, read_this_turn: 0, pause: None }
    }
}

impl AsyncRead for Transport<'_> {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, out: &mut ReadBuf) -> Poll<io::Result<()>> {
        if self.stream.buffered().is_empty() {
            let read_so_far = std::mem::take(&mut self.read_this_turn);
            if read_so_far >= MAX_READ_AT_ONCE {
                self.pause = Some(Pause::begin(context));
            }
            // `h2` reads again as soon as it has handed over a new stream, whose task has not yet run.
            if self.pause.as_ref().is_some_and(|pause| !pause.is_over()) {
                return Poll::Pending;
            }
            let size = if self.is_busy { Size::Large } else { Size::Medium };
            ready!(self.stream.poll_fill(context, size))?;
            self.read_this_turn = read_so_far + self.stream.buffered().len();
            self.is_busy = self.stream.buffered().len() >= Size::Medium.bytes() / 2;
        }
        let length = self.stream.buffered().len().min(out.remaining());
        out.put_slice(&self.stream.buffered()[..length]);
        self.stream.consume(length);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Transport<'_> {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context, data: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(data)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        if self.unflushed >= Size::Large.bytes() {
            ready!(self.stream.poll_flush(context))?;
            self.unflushed = 0;
        }
        let length = slices.iter().map(|slice| slice.len()).sum();
        let out = self.stream.output(length);
        slices.iter().for_each(|slice| out.extend_from_slice(slice));
        self.unflushed += length;
        Poll::Ready(Ok(length))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        self.stream.poll_flush(context).map_ok(|()| self.unflushed = 0)
    }

    /// The stream's owner closes it, in stages.
    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        self.poll_flush(context)
    }
}
