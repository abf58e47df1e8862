//! A stream's request body, taken out of `h2` as soon as it arrives.
//!
//! `h2` keeps each waiting DATA frame apart, at some hundred bytes each, and so treats many small ones as a flood.
//! A client that writes line by line sends just that. Here the frames are joined in one buffer, whether or not the
//! upstream is ready for them. The client gets its window back only as that buffer is emptied, which bounds it.

use std::task::{Context, Poll};

use h2::RecvStream;

pub struct Upload {
    stream: RecvStream,
    arrived: Vec<u8>,
    end: Option<Result<(), h2::Error>>,
}

impl Upload {
    pub fn new(stream: RecvStream) -> Self {
        let end = stream.is_end_stream().then_some(Ok(()));
        Self { stream, arrived: Vec::new(), end }
    }

    /// To be called whenever the stream's task is polled. It has the task woken by the next frame.
    pub fn collect(&mut self, context: &mut Context) {
        while self.end.is_none() {
            match self.stream.poll_data(context) {
                Poll::Ready(Some(Ok(data))) => self.arrived.extend_from_slice(&data),
                Poll::Ready(Some(Err(error))) => self.end = Some(Err(error)),
                Poll::Ready(None) => self.end = Some(Ok(())),
                Poll::Pending => return,
            }
        }
    }

    /// All that has arrived. It is empty only at the end of the body.
    pub fn poll_take(&mut self, context: &mut Context) -> Poll<Result<Vec<u8>, h2::Error>> {
        self.collect(context);
        if let Some(Err(error)) = self.end.take_if(|end| end.is_err()) {
            // What is left must never pass for a whole body.
            self.end = Some(Err(h2::Reason::CANCEL.into()));
            return Poll::Ready(Err(error));
        }
        if self.arrived.is_empty() && self.end.is_none() {
            return Poll::Pending;
        }
        self.stream.flow_control().release_capacity(self.arrived.len())?;
        Poll::Ready(Ok(std::mem::take(&mut self.arrived)))
    }

    pub fn has_ended(&self) -> bool {
        self.end.is_some()
    }

    /// Reads to the end and keeps nothing.
    pub fn poll_discard(&mut self, context: &mut Context) -> Poll<()> {
        while !self.has_ended() {
            _ = std::task::ready!(self.poll_take(context));
        }
        Poll::Ready(())
    }
}
