//! After a 101: bytes pass both ways unread.

use std::future::poll_fn;
use std::task::{Context, Poll, ready};

use super::Limits;
use super::body::{BodyReader, BodyWriter};
use super::failure::Side;
use super::stream::Stream;
use super::watchdog::Watchdog;
use crate::http::Framing;

/// Runs until both sides have ended, either fails, or nothing has moved for the idle timeout.
/// Returns the number of bytes that the client was sent.
pub async fn run(client: &mut Stream, upstream: &mut Stream, watchdog: &mut Watchdog, limits: &Limits) -> u64 {
    let mut up = Direction::from(Side::Client);
    let mut down = Direction::from(Side::Upstream);
    watchdog.reset();
    let tunnel = poll_fn(|context| match (up.poll(context, client, upstream), down.poll(context, upstream, client)) {
        (Poll::Ready(Err(())), _) | (_, Poll::Ready(Err(()))) | (Poll::Ready(_), Poll::Ready(_)) => Poll::Ready(()),
        _ => {
            let transferred = client.transferred() + upstream.transferred();
            watchdog.poll(context, Side::Client, transferred, limits, |_| client.probe()).map(drop)
        }
    });
    tunnel.await;
    down.reader.count
}

struct Direction {
    reader: BodyReader,
    ended: bool,
}

impl Direction {
    fn from(side: Side) -> Self {
        Self { reader: BodyReader::new(Framing::UntilClose, side), ended: false }
    }

    fn poll(&mut self, context: &mut Context, source: &mut Stream, sink: &mut Stream) -> Poll<Result<(), ()>> {
        while !self.reader.is_done() {
            ready!(sink.poll_flush(context)).map_err(drop)?;
            ready!(self.reader.poll_piece(context, source, &mut BodyWriter { stream: sink, chunked: false }))
                .map_err(drop)?;
        }
        if !self.ended {
            ready!(sink.poll_shut_down(context)).map_err(drop)?;
            self.ended = true;
        }
        Poll::Ready(Ok(()))
    }
}
