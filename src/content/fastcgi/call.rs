//! The task that owns one FastCGI connection. It has no deadline: the client's task has, and abandons it.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use super::records::{self, Decoder, Event};
use super::{Shared, wake};
use crate::content::{Error, Spool, advance_script_epoch};
use crate::runtime::Socket;
use crate::runtime::buffers::{self, Size};

/// The most of a script's stderr that waits to be logged. The rest is dropped.
const MAX_LOG: usize = 16 * 1024;
const CUT_OFF: &str = "the FastCGI connection ended before the response did";

pub(super) struct Call {
    socket: RefCell<Socket>,
    shared: Rc<Shared>,
}

impl Call {
    pub fn new(socket: Socket, shared: Rc<Shared>) -> Self {
        Self { socket: RefCell::new(socket), shared }
    }

    /// A script may write any amount before it reads its body, so both directions go on at once.
    pub async fn run(self, body: Option<Spool>) {
        let mut sending = pin!(self.send(body));
        let mut receiving = pin!(self.receive());
        let mut is_sent = false;
        let outcome = poll_fn(|context| {
            if self.shared.is_abandoned.get() {
                return Poll::Ready(Ok(()));
            }
            self.shared.writer.set(Some(context.waker().clone()));
            is_sent = is_sent || sending.as_mut().poll(context)?.is_ready();
            receiving.as_mut().poll(context)
        });
        self.shared.failure.set(outcome.await.err());
        self.shared.writer.take();
        self.shared.is_ended.set(true);
        advance_script_epoch();
        wake(&self.shared.reader);
    }

    async fn send(&self, body: Option<Spool>) -> Result<(), Error> {
        loop {
            if let Some(body) = &body {
                let piece = Box::pin(body.pop()).await?;
                records::write_body(self.socket.borrow_mut().output(piece.len() + 64), &piece);
                buffers::give_back(piece);
            }
            let is_last = body.as_ref().is_none_or(Spool::is_empty);
            if is_last {
                records::write_end_of_body(self.socket.borrow_mut().output(0));
            }
            // A script that stops reading may still answer. If it does not, `receive` tells.
            if poll_fn(|context| self.socket.borrow_mut().poll_flush(context)).await.is_err() || is_last {
                return Ok(());
            }
        }
    }

    async fn receive(&self) -> Result<(), Error> {
        let output = &self.shared.output;
        let mut decoder = Decoder::default();
        let mut size = Size::Medium;
        loop {
            poll_fn(|context| self.poll_input(context, size)).await?;
            let was_large = self.socket.borrow().buffered().len() >= Size::Medium.bytes();
            size = if was_large { Size::Large } else { Size::Medium };
            if self.decode(&mut decoder)? {
                return Ok(());
            }
            if output.needs_spilling() && !Box::pin(output.spill()).await? {
                // Past the limit, the script has to wait for its client after all.
                wake(&self.shared.reader);
                poll_fn(|_| if output.needs_spilling() { Poll::Pending } else { Poll::Ready(()) }).await;
            }
            wake(&self.shared.reader);
        }
    }

    fn poll_input(&self, context: &mut Context, size: Size) -> Poll<Result<(), Error>> {
        let mut socket = self.socket.borrow_mut();
        let filled = socket.poll_fill(context, size);
        self.shared.transferred.set(socket.transferred());
        ready!(filled).map_err(Error::from_io(502, CUT_OFF))?;
        Poll::Ready(if socket.buffered().is_empty() { Err(Error::new(502, CUT_OFF)) } else { Ok(()) })
    }

    /// Takes in all that has arrived. Returns whether the response is complete.
    fn decode(&self, decoder: &mut Decoder) -> Result<bool, Error> {
        let mut socket = self.socket.borrow_mut();
        let mut input = socket.buffered();
        let length = input.len();
        while let Some(event) =
            decoder.next(&mut input).map_err(|_| Error::new(502, "a FastCGI record is malformed"))?
        {
            match event {
                Event::Output(piece) => self.shared.output.push(piece),
                Event::Log(piece) => {
                    let mut log = self.shared.log.borrow_mut();
                    let room = MAX_LOG - log.len();
                    log.extend_from_slice(&piece[..piece.len().min(room)]);
                }
                Event::Complete => return Ok(true),
                Event::Refused => return Err(Error::new(503, "the FastCGI server refused the request")),
            }
        }
        socket.consume(length);
        Ok(false)
    }
}
