//! Forwarding: find an upstream connection, try again where that is safe, and hand the response to the client.

use std::future::poll_fn;
use std::mem::swap;

use super::body::{BodyReader, Sink};
use super::client::Client;
use super::exchange::Exchange;
use super::failure::{Failure, Side};
use super::parts::Parts;
use super::relay::Relay;
use super::upstream::{Connection, Destination, Tried};
use super::{Site, tunnel};
use crate::engine::{Outcome, Responded};
use crate::http::headers::members;
use crate::http::response::ParsedHead;
use crate::http::{Body, Framing, Request, Response};

/// What came of one try that did not fail.
enum Used {
    Reusable,
    Spent,
}

impl<'a, C: Client> Exchange<'a, C> {
    pub async fn forward(&mut self, site: &'a Site) -> Result<(), Failure> {
        let (worker, generation) = (self.worker, self.generation);
        let (mut tried, mut may_reuse) = (Tried::default(), true);
        let pool = match self.parts.decision.outcome {
            Outcome::Fallback => site.fallback.for_scheme(self.parts.request.arrival.https),
            _ => site.pool,
        };
        loop {
            let destination = match (self.parts.decision.upstream(), pool) {
                (Some(named), _) => worker.peers.named(named, &site.rules.policy, &generation.plan.trust)?,
                (None, Some(pool)) if generation.plan.pools[pool].members.is_empty() => {
                    return Box::pin(self.echo(site)).await;
                }
                (None, Some(pool)) => generation.balancers[pool].pick(&generation.plan.pools[pool], &tried),
                (None, None) => {
                    return Err(Failure::upstream(502, "the request is to be forwarded, but there is no --upstream"));
                }
            };
            self.tally.pool_member = destination.member().map(|member| member.url.as_str());
            let pooled = if may_reuse { destination.peer().take_idle() } else { None };
            let is_reused = pooled.is_some();
            let connected = match pooled {
                Some(connection) => Ok(connection),
                None => Box::pin(worker.peers.connect(destination.endpoint(), self.limits())).await,
            };
            worker.observer.count(|counters| {
                if is_reused { &mut counters.upstream_reuses } else { &mut counters.upstream_connects }
            });

            let (failure, was_sent) = match connected {
                Err(failure) => (failure, false),
                Ok(mut connection) => match self.try_on(&mut connection, &destination, site).await {
                    Err(failure) => (failure, true),
                    Ok(used) => {
                        destination.succeeded();
                        if let Used::Reusable = used {
                            destination.peer().keep(connection);
                        }
                        return Ok(());
                    }
                },
            };
            self.recover_parts(site);
            if failure.side == Side::Client || self.tally.upstream_time.is_some() {
                return Err(failure);
            }
            // An upstream may close an idle connection at any moment. That is no sign of ill health.
            let was_stale = is_reused && failure.is_disconnect;
            let has_another = was_stale || destination.failed(&mut tried);
            if !has_another || (was_sent && !(failure.is_disconnect && self.can_be_sent_again())) {
                return Err(failure);
            }
            may_reuse = !was_stale;
            worker.observer.count(|counters| &mut counters.upstream_retries);
        }
    }

    /// RFC 9110 §9.2.2. A streamed body is gone once it has been sent.
    fn can_be_sent_again(&self) -> bool {
        let Parts { request, decision, .. } = &*self.parts;
        // Deciding again may have come out differently, if the rules depend on the time or on files.
        matches!(decision.outcome, Outcome::Forward | Outcome::Fallback)
            && matches!(decision.method(request), b"GET" | b"HEAD" | b"OPTIONS" | b"TRACE" | b"PUT" | b"DELETE")
            && (request.framing.is_empty() || request.body.is_some())
    }

    async fn try_on(
        &mut self,
        connection: &mut Connection,
        destination: &Destination<'_>,
        site: &Site,
    ) -> Result<Used, Failure> {
        let (limits, sent_at) = (self.limits(), self.worker.observer.stopwatch());
        let framing =
            write_request(&self.parts, destination.endpoint().authority.as_bytes(), connection.stream.output(0));
        let Parts { request, decision, .. } = &*self.parts;
        // Rules may change the method, so that only one side expects a body.
        let (sent_head, asked_head) = (decision.method(request) == b"HEAD", request.method() == b"HEAD");
        let (awaits_continue, may_switch) = (request.expects_continue(), request.upgrade().is_some());
        if framing.is_empty()
            && !may_switch
            && !decision.edits_response
            && request.body.is_none()
            && self.client.can_read_again()
        {
            self.let_parts_go();
        }
        let mut relay = Relay::start(self.client, &mut connection.stream, framing, self.watchdog, limits)?;
        relay.awaits_continue = awaits_continue;
        let warm = &self.worker.warm_response;
        let head = poll_fn(|context| relay.poll_head(context, &mut warm.borrow_mut())).await?;
        self.tally.upstream_time = Some(sent_at.map(|sent_at| sent_at.elapsed()).unwrap_or_default());
        if warm.borrow().status == 101 {
            return if may_switch { Box::pin(self.switch_protocols(connection)).await } else { Err(not_offered()) };
        }

        let incoming = body_framing(sent_head, &warm.borrow(), head);
        let (mut body, mut is_held) = (BodyReader::new(incoming, Side::Upstream), false);
        if let Some(Parts { request, decision, response, .. }) =
            self.parts.held().filter(|parts| parts.decision.edits_response)
        {
            swap(response, &mut warm.borrow_mut());
            while site.rules.respond(request, decision, response, &mut self.worker.scratch.borrow_mut(), None)
                == Responded::NeedsBody
            {
                poll_fn(|context| relay.poll_hold(context, &mut body, &mut response.content)).await?;
                response.body = Body::Held;
            }
            is_held = response.body == Body::Held;
            if !is_held {
                swap(response, &mut warm.borrow_mut());
            }
        }
        if !is_held {
            let expects_body = warm.borrow().status_allows_body() && !asked_head;
            let declared = framing_for_client(&warm.borrow(), head, incoming, expects_body);
            relay.client.send_head(&warm.borrow(), declared, expects_body && !body.is_done());
            self.tally.status = warm.borrow().status;
            if expects_body && !body.is_done() {
                body.take_buffered(relay.upstream, relay.client)?;
                let downloaded = poll_fn(|context| relay.poll_download(context, &mut body)).await;
                self.tally.body_bytes = body.count;
                downloaded?;
                relay.client.end_body();
            }
        }
        let is_in_step = head.keeps_alive && incoming != Framing::UntilClose && body.is_done();
        let is_reusable =
            is_in_step && poll_fn(|context| relay.poll_upload_end(context)).await.is_ok() && relay.upload_is_done();
        if is_held {
            self.send_held();
        }
        Ok(if is_reusable { Used::Reusable } else { Used::Spent })
    }

    async fn switch_protocols(&mut self, connection: &mut Connection) -> Result<Used, Failure> {
        let (limits, Parts { request, response, .. }) = (self.limits(), &mut *self.parts);
        swap(response, &mut self.worker.warm_response.borrow_mut());
        let was_offered =
            |name: &[u8]| members(request.upgrade().unwrap_or_default()).any(|offer| offer.eq_ignore_ascii_case(name));
        let chosen =
            response.headers.first(b"Upgrade").filter(|chosen| !chosen.is_empty() && members(chosen).all(was_offered));
        let (chosen, client) = (chosen.ok_or_else(not_offered)?, self.client.hand_over().ok_or_else(not_offered)?);
        let out = client.output(0);
        response.write_head(out);
        write_upgrade(chosen, out);
        out.extend_from_slice(b"\r\n");
        self.tally.status = 101;
        self.tally.body_bytes = tunnel::run(client, &mut connection.stream, self.watchdog, limits).await;
        Ok(Used::Spent)
    }

    /// The built-in upstream: it answers with the request that would have been forwarded.
    async fn echo(&mut self, site: &Site) -> Result<(), Failure> {
        if self.parts.request.body.is_none() {
            self.hold_request_body().await?;
        }
        let mut sent = Vec::new();
        write_request(&self.parts, b"echo", &mut sent);
        let Parts { request, decision, response, .. } = &mut *self.parts;
        response.reset(200).headers.append_received(b"Content-Type", b"text/plain; charset=utf-8");
        response.headers.append_received(b"X-Content-Type-Options", b"nosniff");
        response.content = sent;
        site.rules.respond(request, decision, response, &mut self.worker.scratch.borrow_mut(), None);
        self.tally.pool_member = Some("echo");
        self.send_held();
        Ok(())
    }
}

/// Appends the whole head, and the body if it is held. Returns the body's framing.
#[inline]
fn write_request(Parts { request, decision, .. }: &Parts, default_host: &[u8], out: &mut Vec<u8>) -> Framing {
    decision.write_forwarded_head(request, default_host, out);
    let framing = request_framing(request);
    framing.write(out);
    if let Some(offer) = request.upgrade() {
        write_upgrade(offer, out);
    }
    out.extend_from_slice(b"\r\n");
    if let Some(body) = &request.body {
        Sink::write(out, body);
    }
    framing
}

fn request_framing(request: &Request) -> Framing {
    match &request.body {
        Some(body) if request.framing != Framing::None => Framing::Length(body.len() as u64),
        _ => request.framing,
    }
}

fn write_upgrade(protocols: &[u8], out: &mut Vec<u8>) {
    [b"Connection: upgrade\r\nUpgrade: ", protocols, b"\r\n"].into_iter().for_each(|part| out.extend_from_slice(part));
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
