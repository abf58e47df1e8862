//! Forwarding: find an upstream connection, try again where that is safe, and hand the response to the client.

use std::future::poll_fn;
use std::mem::swap;
use std::rc::Rc;

use super::body::BodyReader;
use super::client::Client;
use super::exchange::Exchange;
use super::failure::{Failure, HTTP1_REQUIRED, Kind, Side};
use super::outbound::{Outbound, Route, write_upgrade};
use super::relay::Relay;
use super::stream::Stream;
use super::tunnel;
use super::upstream::{Connection, Destination, Tried};
use super::workspace::Workspace;
use crate::engine::{Responded, Rules};
use crate::http::headers::members;
use crate::http::response::ParsedHead;
use crate::http::{Body, Framing, Response, login};
use crate::runtime::{Moment, next_ring};

/// A body of this length is far more than a socket holds.
const LONG_DOWNLOAD: u64 = 768 * 1024;

/// The rules that want to see the response, and the request and decision that they need for it.
pub struct Editor<'a> {
    pub rules: &'a Rules,
    pub workspace: &'a mut Workspace,
}

/// The state in which a try that did not fail leaves its connection.
#[derive(PartialEq, Eq)]
enum Afterwards {
    Reusable,
    Spent,
}

impl<'a, C: Client> Exchange<'a, C> {
    pub async fn forward(&mut self, outbound: &Outbound, mut editor: Option<Editor<'_>>) -> Result<(), Failure> {
        if outbound.logs_connection_in && self.client.private_connections().is_none() {
            return Err(Failure::client(HTTP1_REQUIRED, "a login by NTLM or Negotiate needs HTTP/1.1"));
        }
        let observer = &self.worker.observer;
        let mut tried = Tried::default();
        let mut may_reuse = true;
        loop {
            let (destination, idle) = self.choose(&outbound.route, &tried, may_reuse);
            if let Some(member) = destination.member() {
                self.progress.pool_member = Some(&member.url);
            }
            let is_reused = idle.is_some();
            let connected = match idle {
                Some(connection) => {
                    observer.count(|counters| &mut counters.upstream_reuses);
                    Ok(connection)
                }
                None => {
                    observer.count(|counters| &mut counters.upstream_connects);
                    Box::pin(self.connect(&destination)).await
                }
            };
            let (failure, was_sent) = match connected {
                Err(failure) => (failure, false),
                Ok(mut connection) => match self.try_on(&mut connection, &destination, outbound, &mut editor).await {
                    Err(failure) => (failure, true),
                    Ok(afterwards) => {
                        destination.succeeded();
                        if afterwards == Afterwards::Reusable {
                            self.keep(&destination, connection);
                        }
                        return Ok(());
                    }
                },
            };
            let has_answered = self.progress.upstream_time.is_some();
            if failure.side == Side::Client || failure.kind == Kind::Shortage || has_answered {
                return Err(failure);
            }
            // An upstream may close an idle connection at any moment. That is no sign of ill health.
            let was_stale = is_reused && failure.kind == Kind::Disconnect;
            let has_another = was_stale || destination.failed(&mut tried);
            let is_safe_to_retry = !was_sent || (failure.kind == Kind::Disconnect && outbound.can_be_sent_again);
            if !has_another || !is_safe_to_retry {
                return Err(failure);
            }
            may_reuse = !was_stale;
            observer.count(|counters| &mut counters.upstream_retries);
        }
    }

    /// Where the next try goes, and an open connection to there if one may be used. The client's own comes first.
    #[inline]
    fn choose(&mut self, route: &Route, tried: &Tried, may_reuse: bool) -> (Destination<'a>, Option<Box<Connection>>) {
        let generation = self.generation;
        if let Some(private) = self.client.private_connections()
            && let Some((destination, connection)) = private.take(|peer| match route {
                Route::Pool(pool) => generation.balancers[*pool].lease(&generation.plan.pools[*pool], peer),
                Route::Peer(wanted) => Rc::ptr_eq(wanted, peer).then(|| Destination::Named(wanted.clone())),
            })
        {
            return (destination, Some(connection));
        }
        let destination = match route {
            Route::Pool(pool) => generation.balancers[*pool].pick(&generation.plan.pools[*pool], tried),
            Route::Peer(peer) => Destination::Named(peer.clone()),
        };
        let idle = if may_reuse { destination.peer().take_idle() } else { None };
        (destination, idle)
    }

    #[inline]
    fn keep(&mut self, destination: &Destination, connection: Box<Connection>) {
        if !connection.is_private {
            destination.peer().keep(connection);
        } else if let Some(private) = self.client.private_connections() {
            private.keep(destination.peer(), connection);
        }
    }

    /// Where rerail itself lacks descriptors or memory, the request waits for other connections to end.
    async fn connect(&mut self, destination: &Destination<'_>) -> Result<Box<Connection>, Failure> {
        let deadline = Moment::now() + self.limits().upstream_timeout;
        loop {
            match self.worker.peers.connect(destination.endpoint(), self.limits()).await {
                Err(failure) if failure.kind == Kind::Shortage && Moment::now() < deadline => {
                    self.worker.relieve_shortage(format_args!("{failure}"));
                    next_ring().await;
                }
                connected => return connected,
            }
        }
    }

    async fn try_on(
        &mut self,
        connection: &mut Connection,
        destination: &Destination<'_>,
        outbound: &Outbound,
        editor: &mut Option<Editor<'_>>,
    ) -> Result<Afterwards, Failure> {
        let limits = self.limits();
        let sent_at = self.worker.observer.stopwatch();
        connection.is_private |= outbound.logs_connection_in;
        outbound.write_for(&destination.endpoint().authority, connection.stream.output(outbound.len()));
        let mut relay = Relay::start(self.client, &mut connection.stream, outbound, self.watchdog, limits)?;

        // The worker's other exchanges parse into this too, so it is valid only until the next wait.
        let response = &self.worker.warm_response;
        let head = poll_fn(|context| relay.poll_head(context, &mut response.borrow_mut())).await?;
        self.progress.upstream_time = Some(sent_at.map(|sent_at| sent_at.elapsed()).unwrap_or_default());
        if response.borrow().status == 101 {
            let client = self.client.hand_over().ok_or_else(not_offered)?;
            write_switch(&response.borrow(), outbound.upgrade_offer(), client)?;
            self.progress.status = 101;
            self.progress.body_bytes =
                Box::pin(tunnel::run(client, &mut connection.stream, self.watchdog, limits)).await;
            return Ok(Afterwards::Spent);
        }
        connection.is_private |= login::asks_connection_to_log_in(&response.borrow());
        connection.lifetime.heed(response.borrow().keep_alive_timeout());

        let incoming = body_framing(outbound.is_head, &response.borrow(), head);
        let mut body = BodyReader::new(incoming, Side::Upstream);
        let mut held = None;
        if let Some(Editor { rules, workspace }) = editor {
            let Workspace { request, decision, response: edited, .. } = &mut **workspace;
            swap(edited, &mut response.borrow_mut());
            loop {
                let responded = rules.respond(request, decision, edited, &mut self.worker.scratch.borrow_mut(), None);
                match responded {
                    Responded::Done => break,
                    Responded::Failed(status) => return Err(Failure::replaced(status)),
                    Responded::NeedsBody => {
                        poll_fn(|context| relay.poll_hold(context, &mut body, &mut edited.content)).await?;
                        edited.body = Body::Held;
                        edited.max_content = Some(limits.max_response_body);
                    }
                }
            }
            match edited.body {
                Body::Held => held = Some(&*edited),
                Body::Unread => swap(edited, &mut response.borrow_mut()),
            }
        }
        if held.is_none() {
            let expects_body = response.borrow().status_allows_body() && !self.is_head;
            let has_body = expects_body && !body.is_done();
            let declared = framing_for_client(&response.borrow(), head, incoming, expects_body);
            relay.client.send_head(&response.borrow(), declared, has_body);
            self.progress.status = response.borrow().status;
            if has_body {
                if matches!(incoming, Framing::Length(LONG_DOWNLOAD..))
                    && let Some(socket) = relay.client.verbatim().and_then(Stream::plaintext_socket)
                {
                    socket.set_short_queue(true);
                }
                body.take_buffered(relay.upstream, relay.client)?;
                let downloaded = poll_fn(|context| relay.poll_download(context, &mut body)).await;
                self.progress.body_bytes = body.count;
                downloaded?;
                relay.client.end_body();
            }
        }
        let is_in_step = head.keeps_alive && incoming != Framing::UntilClose && body.is_done();
        let is_reusable =
            is_in_step && poll_fn(|context| relay.poll_upload_end(context)).await.is_ok() && relay.upload_is_done();
        if let Some(held) = held {
            self.send_held(held);
        }
        Ok(if is_reusable { Afterwards::Reusable } else { Afterwards::Spent })
    }
}

/// Passes a 101 on, if it chooses among the protocols that were offered.
fn write_switch(response: &Response, offer: &[u8], client: &mut Stream) -> Result<(), Failure> {
    let was_offered = |name: &[u8]| members(offer).any(|offered| offered.eq_ignore_ascii_case(name));
    let chosen = response.headers.first(b"Upgrade").unwrap_or_default();
    if members(chosen).next().is_none() || !members(chosen).all(was_offered) {
        return Err(not_offered());
    }
    let out = client.output(0);
    response.write_head(out);
    write_upgrade(chosen, out);
    out.extend_from_slice(b"\r\n");
    Ok(())
}

fn not_offered() -> Failure {
    Failure::upstream(502, "the upstream switched to a protocol that the client did not offer")
}

/// How the upstream's body is delimited (RFC 9112 §6.3).
fn body_framing(answers_head: bool, response: &Response, head: ParsedHead) -> Framing {
    match head.framing {
        _ if answers_head || !response.status_allows_body() => Framing::None,
        Framing::None => Framing::UntilClose,
        declared => declared,
    }
}

fn framing_for_client(response: &Response, head: ParsedHead, incoming: Framing, expects_body: bool) -> Framing {
    match incoming {
        _ if response.status == 204 => Framing::None,
        Framing::None if expects_body => Framing::Length(0),
        // Rules that would edit the body take away a length that would then be wrong.
        Framing::None if response.headers.first(b"Content-Length").is_none() => Framing::None,
        Framing::None => head.framing,
        framing => framing,
    }
}
