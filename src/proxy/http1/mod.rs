//! A client connection that speaks HTTP/1.
//!
//! A connection is either busy or parked. The state of an exchange is large, so it lives in a box that is made when a
//! request arrives and is used for as long as more follow soon. A parked connection holds only its stream, a timer and
//! a few words. One whose request followed no other closely is parked at once, and then holds no buffer either.

mod client;

use std::future::poll_fn;
use std::task::{Context, Poll};
use std::time::Duration;

use self::client::Http1;
use super::closing::Close;
use super::exchange::Exchange;
use super::head::{HeadError, poll_head};
use super::stream::Stream;
use super::upstream::PrivateConnections;
use super::watchdog::Watchdog;
use super::worker::Worker;
use super::workspace::Workspace;
use crate::http::Arrival;
use crate::http::request::Refusal;
use crate::runtime::buffers::Size;
use crate::runtime::{Moment, Timer, wall_clock};

const PARK_AFTER: Duration = Duration::from_secs(1);
const HEAD_TIMEOUT: Refusal = Refusal { status: 408, cause: "the request head took longer than --header-timeout" };

/// What is to happen to the stream once `serve` has returned.
pub enum Next {
    Close(Close),
    /// Its first bytes, still unread, start HTTP/2.
    Http2,
}

/// What came of waiting for a request.
#[derive(PartialEq, Eq)]
enum Waited {
    Arrived,
    Ended,
    TimedOut,
}

struct Connection<'a> {
    worker: &'a Worker,
    stream: &'a mut Stream,
    arrival: &'a Arrival,
    private_connections: PrivateConnections,
    idle_since: Moment,
    /// The buffer to receive the next head in.
    head_size: Size,
    is_new: bool,
}

/// It is no `async fn`, whose future would hold the arguments twice.
pub fn serve<'a>(worker: &'a Worker, stream: &'a mut Stream, arrival: &'a Arrival) -> impl Future<Output = Next> {
    let mut connection = Connection {
        worker,
        stream,
        arrival,
        private_connections: PrivateConnections::default(),
        idle_since: Moment::now(),
        head_size: Size::Small,
        is_new: true,
    };
    async move {
        while connection.wait_while_parked().await == Waited::Arrived {
            if connection.is_new && connection.stream.buffered().starts_with(b"PRI * HTTP/2.0\r\n") {
                return Next::Http2;
            }
            if let Some(close) = Box::pin(connection.serve_while_busy()).await {
                return Next::Close(close);
            }
        }
        Next::Close(Close::Orderly)
    }
}

impl Connection<'_> {
    fn wait_while_parked(&mut self) -> impl Future<Output = Waited> {
        let mut timer = Timer::default();
        poll_fn(move |context| {
            let patience = if self.is_new { self.worker.limits().header_timeout } else { self.worker.idle_timeout() };
            self.poll_next_request(context, &mut timer, patience)
        })
    }

    /// Serves the request that has begun to arrive, and those that follow soon. `None` parks the connection.
    async fn serve_while_busy(&mut self) -> Option<Close> {
        let worker = self.worker;
        let mut watchdog = Watchdog::default();
        loop {
            let mut workspace = worker.workspaces.take();
            let began = if self.is_new { self.idle_since } else { Moment::now() };
            let is_in_burst = !self.is_new && began < self.idle_since + PARK_AFTER;
            let deadline = began + worker.limits().header_timeout;
            let transferred = self.stream.transferred();
            let read = poll_fn(|context| self.poll_request(context, &mut workspace, &mut watchdog.timer, deadline));
            let Some(admitted) = read.await else {
                worker.workspaces.put_back(workspace);
                return Some(Close::Orderly);
            };
            self.head_size = size_for_next(self.stream, self.stream.transferred() == transferred);
            self.is_new = false;

            let generation = worker.generation();
            let request = &mut workspace.request;
            request.arrival = self.arrival.of_request(&request.headers, &generation.plan.trusted, wall_clock());
            let mut client = Http1::new(worker, self.stream, &mut self.private_connections, request, admitted.is_ok());
            let ending = Exchange::new(worker, &generation, &mut client, &mut watchdog).run(workspace, admitted).await;
            if let Some(close) = client.close_after(ending) {
                return Some(close);
            }
            drop(generation);

            self.idle_since = Moment::now();
            if !is_in_burst {
                self.stream.socket().release_input();
                return None;
            }
            let patience = PARK_AFTER.min(worker.limits().idle_timeout);
            match poll_fn(|context| self.poll_next_request(context, &mut watchdog.timer, patience)).await {
                Waited::Arrived => {}
                Waited::Ended => return Some(Close::Orderly),
                Waited::TimedOut => return None,
            }
        }
    }

    /// Waits for the first byte of a request.
    #[inline]
    fn poll_next_request(&mut self, context: &mut Context, timer: &mut Timer, patience: Duration) -> Poll<Waited> {
        while let Poll::Ready(filled) = self.stream.poll_fill(context, self.head_size) {
            let input = self.stream.buffered();
            if filled.is_err() || input.is_empty() {
                return Poll::Ready(Waited::Ended);
            }
            // Old clients send an empty line after a body.
            match input.iter().take_while(|byte| matches!(byte, b'\r' | b'\n')).count() {
                0 => return Poll::Ready(Waited::Arrived),
                line_ends => self.stream.consume(line_ends),
            }
        }
        timer.poll_until(self.idle_since + patience, context).map(|()| Waited::TimedOut)
    }

    /// `None` if the client has gone.
    #[inline]
    fn poll_request(
        &mut self,
        context: &mut Context,
        workspace: &mut Workspace,
        timer: &mut Timer,
        deadline: Moment,
    ) -> Poll<Option<Result<(), Refusal>>> {
        let Workspace { request, scratch, .. } = workspace;
        // Whatever becomes of it, the request must not be logged or answered as the one that the workspace last held.
        request.clear();
        let parse = |input: &[u8]| Ok(request.parse(input)?.map(|length| (length, ())));
        match poll_head(context, self.stream, scratch, parse) {
            Poll::Ready(Ok(())) => Poll::Ready(Some(Ok(()))),
            Poll::Ready(Err(HeadError::Invalid(refusal))) => Poll::Ready(Some(Err(refusal))),
            Poll::Ready(Err(HeadError::Disconnected(_))) => Poll::Ready(None),
            Poll::Pending => timer.poll_until(deadline, context).map(|()| Some(Err(HEAD_TIMEOUT))),
        }
    }
}

/// A client tends to send the like again. What came with the head counts too: a body, or more requests.
#[inline]
fn size_for_next(stream: &Stream, came_in_one_piece: bool) -> Size {
    if !came_in_one_piece {
        return Size::Medium;
    }
    let received = stream.consumed().len() + stream.buffered().len();
    let is_roomy = |size: &Size| received <= size.bytes() / 8 * 7;
    [Size::Tiny, Size::Small].into_iter().find(is_roomy).unwrap_or(Size::Medium)
}
