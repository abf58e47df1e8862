//! From a listener to a connection that is ready for HTTP.

use std::future::poll_fn;
use std::net::{SocketAddr, TcpListener};
use std::pin::pin;
use std::rc::Rc;
use std::task::Poll;

use super::closing::close;
use super::http1::{self, Next};
use super::stream::Stream;
use super::worker::{Admission, Worker};
use super::{http2, proxy_protocol, tls};
use crate::http::Arrival;
use crate::runtime::{Acceptor, Moment, Socket, TICK, Timer, next_ring, sleep, spawn, timeout};

/// How many connections are accepted before those already open get a turn.
const BATCH: usize = 64;

/// One worker's listening socket.
pub struct Listener {
    pub socket: TcpListener,
    pub protocols: Protocols,
}

/// What comes before HTTP.
#[derive(Clone, Copy, Debug, Default)]
pub struct Protocols {
    pub proxy_protocol: bool,
    pub tls: bool,
}

/// Accepts until the worker drains, and then until the queue is empty: closing a listener resets whoever waits in it.
pub async fn run(worker: Rc<Worker>, acceptor: Acceptor, protocols: Protocols) {
    let mut timer = Timer::default();
    loop {
        let mut ready = pin!(acceptor.ready());
        poll_fn(|context| {
            // The timer never fires. It is how the start of a drain wakes this task.
            _ = timer.poll_until(Moment::NEVER, context);
            if worker.is_draining() { Poll::Ready(()) } else { ready.as_mut().poll(context).map(drop) }
        })
        .await;
        let most = if worker.is_draining() { usize::MAX } else { BATCH };
        for taken in 0..most {
            if worker.is_full() {
                // Only the first turn knows that a client is waiting.
                if taken == 0 {
                    worker.make_room(format_args!("--max-connections is reached"));
                    next_ring().await;
                }
                break;
            }
            match acceptor.accept() {
                Ok(Some((socket, peer, local))) => start(Admission::new(&worker), socket, (peer, local), protocols),
                Ok(None) if worker.is_draining() => return,
                Ok(None) => break,
                // Out of descriptors or memory. The listener stays readable, so trying again at once would spin.
                Err(error) => {
                    let why = format_args!("cannot accept a connection: {error}");
                    worker.make_room(why);
                    worker.relieve_shortage(why);
                    sleep(TICK).await;
                    break;
                }
            }
        }
    }
}

fn start(admission: Admission, socket: Socket, (peer, local): (SocketAddr, SocketAddr), protocols: Protocols) {
    let mut stream = Stream::new(socket);
    let mut arrival = Arrival::new(peer, local, None, &admission.worker().generation().plan.trusted);
    // This task is all that an idle connection has, so what only some connections need is boxed.
    spawn(async move {
        let worker = admission.worker();
        let mut is_http2 = false;
        if protocols.proxy_protocol || protocols.tls {
            let opening = Box::pin(open(worker, &mut stream, &mut arrival, protocols));
            let Some(Some(agreed)) = timeout(worker.limits().header_timeout, opening).await else { return };
            is_http2 = agreed;
        }
        let next = if is_http2 { Next::Http2 } else { http1::serve(worker, &mut stream, &arrival).await };
        let how = match next {
            Next::Close(how) => how,
            Next::Http2 => Box::pin(http2::serve(worker, &mut stream, &arrival)).await,
        };
        Box::pin(close(worker, &mut stream, how)).await;
    });
}

/// Reads what comes before HTTP. Returns whether HTTP/2 was agreed on, or `None` to close the connection.
async fn open(worker: &Worker, stream: &mut Stream, arrival: &mut Arrival, protocols: Protocols) -> Option<bool> {
    let generation = worker.generation();
    let plan = &generation.plan;
    let mut ends = (arrival.peer, arrival.local);
    if protocols.proxy_protocol {
        if !arrival.peer_is_trusted {
            worker.observer.warn(format_args!(
                "{} is no --trusted-proxy, so it may not use the PROXY protocol",
                arrival.peer.ip()
            ));
            return None;
        }
        ends = proxy_protocol::read(stream).await.ok()?.unwrap_or(ends);
    }
    let mut facts = None;
    let mut is_http2 = false;
    if protocols.tls {
        let session = rustls::ServerConnection::new(plan.tls.clone()?).ok()?;
        let handshake = stream.start_tls(session).await;
        let session = handshake.inspect_err(|_| worker.observer.count(|counters| &mut counters.tls_failures)).ok()?;
        facts = Some(tls::facts(session));
        is_http2 = session.alpn_protocol() == Some(b"h2");
    }
    *arrival = Arrival::new(ends.0, ends.1, facts, &plan.trusted);
    Some(is_http2)
}
