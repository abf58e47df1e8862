//! From a parsed request to its origin: choose the site, have the rules decide, and act on the outcome.
//!
//! If a file, script or upstream fails before the client has been sent anything, the rules get one chance to name an
//! error page, and the same loop acts on that second outcome.

use super::Site;
use super::client::Client;
use super::exchange::Exchange;
use super::failure::{ABORTED, Failure};
use super::forward::Editor;
use super::outbound::{Outbound, Route};
use super::workspace::Workspace;
use crate::engine::lookup::Attempts;
use crate::engine::{Outcome, Responded};
use crate::http::request::Refusal;
use crate::http::{Codings, Framing, Request};

/// What is left to do once the rules have no more to say.
pub enum Remaining {
    /// The whole response has been written, though perhaps not flushed.
    Nothing,
    Forward(Outbound),
    /// Nothing was decided, since a rule file has to be loaded first.
    Reload,
}

impl<'a, C: Client> Exchange<'a, C> {
    pub async fn dispatch(
        &mut self,
        workspace: &mut Workspace,
        admitted: Result<(), Refusal>,
    ) -> Result<Remaining, Failure> {
        admitted?;
        let plan = &self.generation.plan;
        let number = plan.routes.choose(&workspace.request, &mut workspace.scratch)?;
        let site = &plan.sites[number];
        self.progress.site = Some(number);
        self.decide(site, workspace).await?;
        let mut is_second_decision = false;
        loop {
            let served = match workspace.decision.outcome {
                Outcome::Answer if self.needs_reload(workspace) => return Ok(Remaining::Reload),
                Outcome::Answer if workspace.decision.response.codings != Codings::default() => {
                    self.send_edited(&workspace.request.headers, &mut workspace.decision.response);
                    Ok(())
                }
                Outcome::Answer => {
                    self.send_held(&workspace.decision.response);
                    Ok(())
                }
                Outcome::Forward | Outcome::Fallback => match self.route(site, workspace) {
                    Ok(Some(route)) => {
                        let outbound = Outbound::new(route, &workspace.request, &workspace.decision);
                        if !workspace.decision.edits_response {
                            return Ok(Remaining::Forward(outbound));
                        }
                        self.forward(&outbound, Some(Editor { rules: &site.rules, workspace })).await
                    }
                    Ok(None) => Box::pin(self.echo(site, workspace)).await,
                    Err(failure) => Err(failure),
                },
                Outcome::File | Outcome::Script => self.serve_locally(site, workspace).await,
                Outcome::Abort => Err(Failure::client(ABORTED, "a rule closed the connection")),
                Outcome::NeedsBody => Err(Failure::upstream(500, "the rules asked for the body twice")),
            };
            match served {
                Ok(()) => return Ok(Remaining::Nothing),
                Err(failure) if !is_second_decision && self.forget_deleted_file(workspace, &failure) => {
                    is_second_decision = true;
                    Box::pin(self.decide(site, workspace)).await?;
                }
                Err(failure) => Box::pin(self.recover(site, workspace, failure)).await?,
            }
        }
    }

    /// The one place where the rules decide. It waits for whatever they need and do not have yet.
    async fn decide(&mut self, site: &Site, workspace: &mut Workspace) -> Result<(), Failure> {
        loop {
            let mut attempts = Attempts::default();
            if !self.try_decide(site, workspace, &mut attempts) {
                Box::pin(self.finish_deciding(site, workspace, attempts)).await?;
            }
            if workspace.decision.outcome != Outcome::NeedsBody {
                return Ok(());
            }
            self.hold_request_body(&mut workspace.request).await?;
        }
    }

    /// Has the rules decide on an error page. Gives the failure back if it is too late for one, or the second.
    async fn recover(&mut self, site: &Site, workspace: &mut Workspace, failure: Failure) -> Result<(), Failure> {
        if !workspace.decision.edits_response || self.progress.failure.is_some() || !self.can_answer(&failure) {
            return Err(failure);
        }
        if self.decide_error_page(site, workspace, failure.status).await.is_err() {
            return Err(failure);
        }
        self.progress.failure = Some(failure);
        Ok(())
    }

    /// Where a request is forwarded to. `None` is the built-in `echo`.
    #[inline]
    fn route(&mut self, site: &Site, workspace: &Workspace) -> Result<Option<Route>, Failure> {
        let Workspace { request, decision, .. } = workspace;
        let plan = &self.generation.plan;
        if let Some(named) = decision.upstream() {
            let peer = self.worker.peers.named(named, &site.rules.policy, &plan.trust)?;
            self.progress.named_upstream = Some(peer.clone());
            return Ok(Some(Route::Peer(peer)));
        }
        let falls_back = decision.outcome == Outcome::Fallback;
        let pool = if falls_back { site.fallback.for_scheme(request.arrival.https) } else { site.pool };
        let Some(pool) = pool else {
            return Err(Failure::upstream(502, "the request is to be forwarded, but there is no --upstream"));
        };
        let Some(member) = plan.pools[pool].members.first() else { return Ok(None) };
        // The old server chooses its certificate and its virtual host by the name that the client asked for.
        if falls_back
            && member.endpoint.is_tls()
            && let Some(peer) = self.worker.peers.by_server_name(&member.endpoint, request.authority().host)
        {
            self.progress.pool_member = Some(&member.url);
            return Ok(Some(Route::Peer(peer)));
        }
        Ok(Some(Route::Pool(pool)))
    }

    async fn hold_request_body(&mut self, request: &mut Request) -> Result<(), Failure> {
        let limit = self.limits().max_request_body;
        let too_large = || Failure::client(413, "a rule must read a request body that is over --max-request-body");
        if matches!(request.framing, Framing::Length(length) if length > limit as u64) {
            return Err(too_large());
        }
        if request.expects_continue() {
            self.invite_body();
        }
        let mut body = Vec::new();
        while !self.client.body_is_read() {
            self.read_body_piece(&mut body).await?;
            if body.len() > limit {
                return Err(too_large());
            }
        }
        request.body = Some(body);
        Ok(())
    }

    /// The built-in upstream: it answers with the request that would have been forwarded.
    async fn echo(&mut self, site: &Site, workspace: &mut Workspace) -> Result<(), Failure> {
        let Workspace { request, decision, response, .. } = workspace;
        if request.body.is_none() {
            self.hold_request_body(request).await?;
        }
        self.progress.pool_member = Some("echo");
        response.reset(200).headers.append_received(b"Content-Type", b"text/plain; charset=utf-8");
        response.headers.append_received(b"X-Content-Type-Options", b"nosniff");
        Outbound::write_request(request, decision, b"echo", &mut response.content);
        let responded = site.rules.respond(request, decision, response, &mut self.worker.scratch.borrow_mut(), None);
        if let Responded::Failed(status) = responded {
            return Err(Failure::replaced(status));
        }
        self.send_held(response);
        Ok(())
    }
}
