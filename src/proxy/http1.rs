//! A client connection that speaks HTTP/1.

use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use super::body::{BodyReader, BodyWriter, Sink};
use super::client::Client;
use super::exchange::{Ending, Exchange, Tally};
use super::failure::{Failure, Side};
use super::head::{HeadError, poll_head};
use super::parts::{Loan, Parts};
use super::stream::Stream;
use super::watchdog::Watchdog;
use super::worker::Worker;
use crate::http::request::Refusal;
use crate::http::{Arrival, Framing, Request, Response, Role, TrustedProxies, Version};
use crate::runtime::buffers::Size;
use crate::runtime::{Moment, Timer, wall_clock};

/// How long a closing connection goes on reading. Closing with unread input would send a reset,
/// which can destroy the response before the client has read it.
const LINGER: Duration = Duration::from_secs(2);
const HEAD_TIMEOUT: Refusal = Refusal { status: 408, cause: "the request head took longer than --header-timeout" };

/// Why `serve` returned.
#[derive(PartialEq, Eq)]
pub enum Parting {
    Closed,
    /// The stream's first bytes, still unread, start HTTP/2.
    Http2,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Close {
    Idle,
    AfterResponse,
    /// After a response, with input that may still come.
    Lingering,
}

pub async fn serve(worker: &Rc<Worker>, stream: &mut Stream, arrival: &Arrival) -> Parting {
    let mut watchdog = Watchdog::default();
    let (mut is_first, mut size) = (true, Size::Small);
    let close = loop {
        let idle_since = Moment::now();
        if !poll_fn(|context| {
            poll_next_request(context, worker, stream, size, (idle_since, is_first), &mut watchdog.timer)
        })
        .await
        {
            break Close::Idle;
        }
        if is_first && stream.buffered().starts_with(b"PRI * HTTP/2.0\r\n") {
            return Parting::Http2;
        }
        let (mut parts, before) = (Loan::new(worker), (stream.transferred(), stream.consumed().len()));
        let deadline = if is_first { idle_since } else { Moment::now() } + worker.limits().header_timeout;
        let Some(admitted) =
            poll_fn(|context| poll_request(context, stream, &mut parts, deadline, &mut watchdog.timer)).await
        else {
            break Close::Idle;
        };
        let head_start = (stream.transferred() == before.0).then_some(before.1);
        size = size_for_next(stream, head_start);
        is_first = false;

        let (generation, request) = (worker.generation(), &mut parts.request);
        request.arrival = arrival.of_request(&request.headers, &generation.plan.trusted, wall_clock());
        let mut client = Http1 {
            worker,
            stream,
            arrival,
            head_start,
            body: BodyReader::new(request.framing, Side::Client),
            version: request.version,
            keeps_alive: admitted.is_ok() && request.keeps_alive(),
            outgoing: Framing::None,
        };
        let (generation, watchdog, tally) = (&*generation, &mut watchdog, Tally::default());
        let ending = Exchange { worker, generation, client: &mut client, parts, watchdog, tally }.run(admitted).await;
        if ending == Ending::Cut {
            if client.outgoing == Framing::UntilClose {
                stream.reset_on_close();
            }
            return Parting::Closed;
        }
        if !client.keeps_alive {
            let has_unread = admitted.is_err() || !client.body.is_done() || !stream.buffered().is_empty();
            break if has_unread || worker.is_shedding() { Close::Lingering } else { Close::AfterResponse };
        }
    };
    let deadline = Moment::now() + LINGER;
    let mut is_shut = false;
    poll_fn(|context| match poll_close(context, stream, close, &mut is_shut) {
        Poll::Pending => watchdog.timer.poll_until(deadline, context),
        Poll::Ready(_) => Poll::Ready(()),
    })
    .await;
    Parting::Closed
}

/// A client tends to send the like again. What came with the head counts too: a body, or more requests.
#[inline]
fn size_for_next(stream: &Stream, head_start: Option<usize>) -> Size {
    let received = stream.consumed().len() + stream.buffered().len();
    let is_roomy = |size: &Size| head_start.is_some() && received <= size.bytes() / 8 * 7;
    [Size::Tiny, Size::Small].into_iter().find(is_roomy).unwrap_or(Size::Medium)
}

/// Waits for the first byte of a request. False means that none will come.
#[inline]
fn poll_next_request(
    context: &mut Context,
    worker: &Worker,
    stream: &mut Stream,
    size: Size,
    (since, is_first): (Moment, bool),
    timer: &mut Timer,
) -> Poll<bool> {
    while let Poll::Ready(filled) = stream.poll_fill(context, size) {
        match stream.buffered() {
            // Old clients send an empty line after a body.
            line_ends @ [b'\r' | b'\n', ..] => {
                stream.consume(line_ends.iter().take_while(|byte| b"\r\n".contains(byte)).count())
            }
            start => return Poll::Ready(filled.is_ok() && !start.is_empty()),
        }
    }
    let patience = if is_first { worker.limits().header_timeout } else { worker.idle_timeout() };
    timer.poll_until(since + patience, context).map(|()| false)
}

/// `None` if the client has gone.
#[inline]
fn poll_request(
    context: &mut Context,
    stream: &mut Stream,
    parts: &mut Parts,
    deadline: Moment,
    timer: &mut Timer,
) -> Poll<Option<Result<(), Refusal>>> {
    let request = &mut parts.request;
    // Whatever becomes of it, the request must not be logged or answered as the one that these parts last held.
    request.clear();
    match poll_head(context, stream, &mut parts.spare, |input| Ok(request.parse(input)?.map(|length| (length, ())))) {
        Poll::Ready(Ok(())) => Poll::Ready(Some(Ok(()))),
        Poll::Ready(Err(HeadError::Invalid(refusal))) => Poll::Ready(Some(Err(refusal))),
        Poll::Ready(Err(HeadError::Disconnected(_))) => Poll::Ready(None),
        Poll::Pending => timer.poll_until(deadline, context).map(|()| Some(Err(HEAD_TIMEOUT))),
    }
}

fn poll_close(
    context: &mut Context,
    stream: &mut Stream,
    close: Close,
    is_shut: &mut bool,
) -> Poll<std::io::Result<()>> {
    if close == Close::Idle {
        return stream.poll_finish(context);
    }
    if !*is_shut {
        ready!(stream.poll_shut_down(context))?;
        *is_shut = true;
    }
    if close == Close::AfterResponse {
        return Poll::Ready(Ok(()));
    }
    loop {
        stream.consume(stream.buffered().len());
        ready!(stream.poll_fill(context, Size::Medium))?;
        if stream.buffered().is_empty() {
            return Poll::Ready(Ok(()));
        }
    }
}

struct Http1<'a> {
    worker: &'a Worker,
    stream: &'a mut Stream,
    arrival: &'a Arrival,
    /// Where the head stands among the stream's consumed bytes, if it came in one piece.
    head_start: Option<usize>,
    body: BodyReader,
    version: Version,
    keeps_alive: bool,
    outgoing: Framing,
}

impl Http1<'_> {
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
        let out = self.stream.output(0);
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

    #[inline]
    fn can_read_again(&self) -> bool {
        self.head_start.is_some()
    }

    fn read_again(&self, request: &mut Request, trusted: &TrustedProxies) {
        let head = self.head_start.map(|start| request.parse(&self.stream.consumed()[start..]));
        assert!(matches!(head, Some(Ok(Some(_)))), "the head parsed before");
        request.arrival = self.arrival.of_request(&request.headers, trusted, wall_clock());
    }

    fn hand_over(&mut self) -> Option<&mut Stream> {
        self.keeps_alive = false;
        Some(self.stream)
    }
}
