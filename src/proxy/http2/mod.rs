//! A client connection that speaks HTTP/2, through the `h2` crate. Each stream is a task and an exchange.

mod stream;
mod transport;

use std::future::poll_fn;
use std::rc::Rc;
use std::task::Poll;

use self::transport::Transport;
use super::stream::Stream;
use super::worker::Worker;
use crate::http::{Arrival, MAX_HEAD};
use crate::runtime::{Moment, Timer, spawn, timeout};

const MAX_STREAMS: u32 = 128;
/// Streams that a client resets before they are accepted, and resets that its errors cause. Past either, it is sent away.
const MAX_EARLY_RESETS: usize = 64;
const MAX_ERROR_RESETS: usize = 256;
/// How much of a request body, and of all on one connection, may wait in memory.
const STREAM_WINDOW: u32 = 512 * 1024;
const CONNECTION_WINDOW: u32 = 2 * 1024 * 1024;
const SEND_BUFFER: usize = 128 * 1024;

pub async fn serve(worker: &Rc<Worker>, stream: Stream, arrival: Arrival) {
    let handshake = h2::server::Builder::new()
        .max_concurrent_streams(MAX_STREAMS)
        .max_header_list_size(MAX_HEAD as u32)
        .max_pending_accept_reset_streams(MAX_EARLY_RESETS)
        .max_local_error_reset_streams(Some(MAX_ERROR_RESETS))
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_send_buffer_size(SEND_BUFFER)
        .handshake(Transport::new(stream));
    let Some(Ok(mut connection)) = timeout(worker.limits().header_timeout, handshake).await else { return };

    // Each running exchange holds a clone.
    let arrival = Rc::new(arrival);
    let (mut timer, mut active_at, mut is_leaving) = (Timer::default(), Moment::now(), false);
    poll_fn(|context| {
        loop {
            match connection.poll_accept(context) {
                // A reset frees a stream's place in `h2` before its task has noticed.
                Poll::Ready(Some(Ok((_, mut responder)))) if Rc::strong_count(&arrival) > 2 * MAX_STREAMS as usize => {
                    responder.send_reset(h2::Reason::REFUSED_STREAM);
                }
                Poll::Ready(Some(Ok((request, responder)))) => {
                    spawn(stream::serve(Rc::clone(worker), Rc::clone(&arrival), request, responder));
                }
                Poll::Ready(_) => return Poll::Ready(()),
                Poll::Pending => {
                    if Rc::strong_count(&arrival) > 1 {
                        active_at = Moment::now();
                    }
                    let patience = if is_leaving { worker.limits().idle_timeout } else { worker.idle_timeout() };
                    let is_overdue = timer.poll_until(active_at + patience, context).is_ready();
                    match (is_leaving, is_overdue) {
                        (true, true) => return Poll::Ready(()),
                        (false, _) if is_overdue || worker.is_draining() => {
                            connection.graceful_shutdown();
                            (is_leaving, active_at) = (true, Moment::now());
                        }
                        _ => return Poll::Pending,
                    }
                }
            }
        }
    })
    .await;
}
