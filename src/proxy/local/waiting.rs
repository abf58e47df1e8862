//! What a decision may have to wait for: the disk, a password hash, or a rule file that is not loaded yet.

use std::rc::Rc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use crate::content::script_epoch;
use crate::engine::Outcome;
use crate::engine::lookup::Attempts;
use crate::proxy::Site;
use crate::proxy::client::Client;
use crate::proxy::exchange::{Ending, Exchange};
use crate::proxy::failure::Failure;
use crate::proxy::worker::Generation;
use crate::proxy::workspace::Workspace;
use crate::runtime::threads::{DISK, HASHING};
use crate::runtime::{next_ring, timeout};

/// A path needs one round for each folder on it that the worker has never seen.
const MAX_ROUNDS: usize = 512;
const TOO_MANY_ROUNDS: &str = "the rules test more files than can be remembered";
/// A reload that was under way when the request came may have missed its rule file, but the next cannot.
const MAX_RELOADS: u8 = 2;
const RELOAD_PATIENCE: Duration = Duration::from_secs(10);

impl<C: Client> Exchange<'_, C> {
    /// Returns false if the decision is void, and `finish_deciding` must follow.
    #[inline]
    pub(in crate::proxy) fn try_decide(&self, site: &Site, workspace: &mut Workspace, attempts: &mut Attempts) -> bool {
        let mut scratch = self.worker.scratch.borrow_mut();
        if site.rules.deployment.serves_files() {
            scratch.set_script_epoch(script_epoch());
        }
        site.rules.try_decide(&workspace.request, &mut workspace.decision, &mut scratch, attempts)
    }

    pub(in crate::proxy) async fn finish_deciding(
        &self,
        site: &Site,
        workspace: &mut Workspace,
        mut attempts: Attempts,
    ) -> Result<(), Failure> {
        for _ in 0..MAX_ROUNDS {
            self.look_up(workspace).await?;
            if self.try_decide(site, workspace, &mut attempts) {
                return Ok(());
            }
        }
        Err(self.give_up(workspace))
    }

    pub(in crate::proxy) async fn decide_error_page(
        &self,
        site: &Site,
        workspace: &mut Workspace,
        status: u16,
    ) -> Result<(), Failure> {
        let mut attempts = Attempts::default();
        for _ in 0..MAX_ROUNDS {
            let Workspace { request, decision, .. } = &mut *workspace;
            if site.rules.try_recover(request, status, decision, &mut self.worker.scratch.borrow_mut(), &mut attempts) {
                return Ok(());
            }
            self.look_up(workspace).await?;
            // The guess has spoilt the state that the error page starts from.
            if !self.try_decide(site, workspace, &mut attempts) {
                self.finish_deciding(site, workspace, attempts).await?;
            }
        }
        Err(Failure::upstream(503, TOO_MANY_ROUNDS))
    }

    fn give_up(&self, workspace: &mut Workspace) -> Failure {
        self.worker.scratch.borrow_mut().take_lookups();
        workspace.decision.discard();
        Failure::upstream(503, TOO_MANY_ROUNDS)
    }

    /// Fetches what a void decision lacked.
    async fn look_up(&self, workspace: &mut Workspace) -> Result<(), Failure> {
        workspace.decision.discard();
        let worker = self.worker;
        let lookups = worker.scratch.borrow_mut().take_lookups();
        for lookup in lookups {
            let (kind, subject) = lookup.key();
            let key = (kind, subject.to_vec());
            let Some(_claim) = worker.lookups.claim(&key) else {
                // The request that is at it probably wants the rest too.
                worker.lookups.ended(&key).await;
                break;
            };
            let (threads, overloaded) = if lookup.is_hashing() {
                (&HASHING, "too many passwords are waiting to be checked")
            } else {
                (&DISK, "too many requests are waiting for the disk")
            };
            let finding = threads.run(|| lookup.run()).await.map_err(|_| Failure::upstream(503, overloaded))?;
            worker.scratch.borrow_mut().learn(finding);
        }
        Ok(())
    }

    /// Whether the rules chose a file because they remembered one that has since been deleted. They may have other
    /// plans for a missing file, such as a script that writes it again, so it is forgotten and they can be asked anew.
    #[cold]
    pub(in crate::proxy) fn forget_deleted_file(&self, workspace: &Workspace, failure: &Failure) -> bool {
        let decision = &workspace.decision;
        failure.status == 404
            && matches!(decision.outcome, Outcome::File | Outcome::Script)
            && self.progress.upstream_time.is_none()
            && self.progress.failure.is_none()
            && self.worker.scratch.borrow_mut().forget_file(decision.file.path())
    }

    /// Whether the request met a rule file that is not loaded, and can still wait for it.
    #[inline]
    pub(in crate::proxy) fn needs_reload(&self, workspace: &Workspace) -> bool {
        workspace.decision.fault.is_some_and(|fault| fault.is_stale_rules()) && self.reloads_awaited < MAX_RELOADS
    }

    /// Asks for a reload, and starts the exchange again under the rules that come of it.
    pub(in crate::proxy) async fn run_after_reload(&mut self, workspace: Box<Workspace>) -> Ending {
        let (generation, reloads_awaited) = match timeout(RELOAD_PATIENCE, self.next_generation()).await {
            Some(Some(generation)) => (generation, self.reloads_awaited + 1),
            _ => (self.worker.generation(), MAX_RELOADS),
        };
        let mut exchange = Exchange::new(self.worker, &generation, self.client, self.watchdog);
        exchange.reloads_awaited = reloads_awaited;
        exchange.run(workspace, Ok(())).await
    }

    /// `None` if the reload has failed.
    async fn next_generation(&self) -> Option<Rc<Generation>> {
        let wish = &self.generation.plan.wants_reload;
        wish.store(true, Ordering::Release);
        loop {
            let is_wanted = wish.load(Ordering::Acquire);
            let current = self.worker.generation();
            if !std::ptr::eq(&*current, self.generation) {
                return Some(current);
            }
            if !is_wanted {
                return None;
            }
            next_ring().await;
        }
    }
}
