//! An HTTP/1 connection as the client of one exchange.

use std::task::{Context, Poll, ready};

use crate::http::{Framing, Request, Response, Role, Version};
use crate::proxy::body::{BodyReader, BodyWriter, Sink};
use crate::proxy::client::Client;
use crate::proxy::closing::Close;
use crate::proxy::exchange::Ending;
use crate::proxy::failure::{Failure, Side};
use crate::proxy::stream::Stream;
use crate::proxy::upstream::PrivateConnections;
use crate::proxy::worker::Worker;

pub struct Http1<'a> {
    worker: &'a Worker,
    stream: &'a mut Stream,
    private_connections: &'a mut PrivateConnections,
    body: BodyReader,
    version: Version,
    is_admitted: bool,
    keeps_alive: bool,
    outgoing: Framing,
}

impl<'a> Http1<'a> {
    #[inline]
    pub fn new(
        worker: &'a Worker,
        stream: &'a mut Stream,
        private_connections: &'a mut PrivateConnections,
        request: &Request,
        is_admitted: bool,
    ) -> Self {
        Self {
            worker,
            stream,
            private_connections,
            body: BodyReader::new(request.framing, Side::Client),
            version: request.version,
            is_admitted,
            keeps_alive: is_admitted && request.keeps_alive(),
            outgoing: Framing::None,
        }
    }

    /// How the connection is to be closed after the exchange, unless it can carry another.
    #[inline]
    pub fn close_after(&self, ending: Ending) -> Option<Close> {
        let close = match ending {
            Ending::Complete if self.keeps_alive => return None,
            Ending::Complete if self.is_admitted && self.body.is_done() => Close::Orderly,
            Ending::Complete => Close::Lingering,
            Ending::Abandoned => {
                if self.outgoing == Framing::UntilClose {
                    self.stream.reset_on_close();
                }
                Close::Abandoned
            }
            _ if self.outgoing == Framing::UntilClose => Close::Reset,
            _ => Close::Cut,
        };
        Some(close)
    }

    fn writer(&mut self) -> BodyWriter<'_> {
        BodyWriter { stream: self.stream, chunked: self.outgoing == Framing::Chunked }
    }
}

impl Sink for Http1<'_> {
    #[inline]
    fn write(&mut self, data: &[u8]) {
        self.writer().write(data);
    }

    fn verbatim(&mut self) -> Option<&mut Stream> {
        (self.outgoing != Framing::Chunked).then_some(self.stream)
    }
}

impl Client for Http1<'_> {
    #[inline]
    fn body_is_read(&self) -> bool {
        self.body.is_done()
    }

    fn take_buffered_body(&mut self, sink: &mut impl Sink) -> Result<(), Failure> {
        self.body.take_buffered(self.stream, sink).inspect_err(|_| self.keeps_alive = false)
    }

    fn poll_body(&mut self, context: &mut Context, sink: &mut impl Sink) -> Poll<Result<(), Failure>> {
        Poll::Ready(ready!(self.body.poll_piece(context, self.stream, sink)).inspect_err(|_| self.keeps_alive = false))
    }

    fn send_interim(&mut self, response: &Response) {
        if self.version != Version::Http10 {
            let out = self.stream.output(0);
            response.write_head(out);
            out.extend_from_slice(b"\r\n");
        }
    }

    #[inline]
    fn send_head(&mut self, response: &Response, framing: Framing, has_body: bool) {
        self.outgoing = match framing {
            Framing::Length(_) => framing,
            _ if !has_body => Framing::None,
            _ if self.version == Version::Http10 => Framing::UntilClose,
            _ => Framing::Chunked,
        };
        self.keeps_alive &= self.body.is_done() && self.outgoing != Framing::UntilClose && !self.worker.is_shedding();
        self.stream.socket().set_short_queue(false);
        let out = self.stream.output(response.head_size_hint());
        response.write_head(out);
        if response.headers.with_role(Role::Date).next().is_none() {
            out.extend_from_slice(b"Date: ");
            out.extend_from_slice(&self.worker.date());
            out.extend_from_slice(b"\r\n");
        }
        self.outgoing.write(out);
        out.extend_from_slice(match (self.keeps_alive, self.version) {
            (false, _) => b"Connection: close\r\n\r\n",
            (true, Version::Http10) => b"Connection: keep-alive\r\n\r\n",
            (true, _) => b"\r\n",
        });
    }

    #[inline]
    fn end_body(&mut self) {
        self.writer().end();
    }

    #[inline]
    fn before_last_flush(&mut self) {
        if !self.keeps_alive {
            self.stream.cork();
        }
    }

    #[inline]
    fn poll_flush(&mut self, context: &mut Context) -> Poll<Result<(), Failure>> {
        self.stream.poll_flush(context).map_err(|error| Failure::disconnect(Side::Client, Some(error)))
    }

    #[inline]
    fn transferred(&self) -> u64 {
        self.stream.transferred()
    }

    fn probe(&mut self, _: &mut Context) -> Option<u32> {
        self.stream.probe()
    }

    #[inline]
    fn private_connections(&mut self) -> Option<&mut PrivateConnections> {
        Some(self.private_connections)
    }

    fn hand_over(&mut self) -> Option<&mut Stream> {
        self.keeps_alive = false;
        Some(self.stream)
    }
}
