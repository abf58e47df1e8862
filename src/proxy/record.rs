//! What an exchange keeps of its request and its decision, for the logs and the metrics.

use std::time::Instant;

use super::exchange::Progress;
use super::failure::Side;
use super::worker::{Generation, Worker};
use super::workspace::Workspace;
use crate::engine::{Fault, Outcome, Span};
use crate::observe::{Entry, Measures, RequestSummary};
use crate::runtime::buffers::{self, Size};

pub struct Record {
    request: RequestSummary,
    deciding_rule: Option<Span>,
    fault: Option<Fault>,
    /// Why the request went to the old server.
    fallback: Option<Fault>,
}

impl Record {
    /// Also counts the rules that applied.
    #[inline]
    pub fn new(worker: &Worker, generation: &Generation, progress: &Progress, workspace: &Workspace) -> Self {
        let Workspace { request, decision, .. } = workspace;
        let mut summary = RequestSummary::new(request, buffers::take(Size::Tiny));
        // A request that reached no site was not decided, so the decision is an earlier request's.
        let is_decided = progress.site.is_some();
        if worker.observer.keeps_access_log() {
            let final_url = match decision.outcome {
                _ if !is_decided => None,
                Outcome::Answer if progress.failure.is_none() => decision.response.headers.first(b"Location"),
                _ => decision.changed_target(),
            };
            summary.add_details(request, final_url);
        }
        let Some(site) = progress.site else {
            return Self { request: summary, deciding_rule: None, fault: None, fallback: None };
        };
        if worker.observer.keeps_metrics() {
            generation.count_hits(site, &decision.applied);
        }
        let blamed_rule = decision.fault.or(decision.fallback).and_then(|fault| fault.span);
        Self {
            request: summary,
            deciding_rule: blamed_rule.or(decision.applied.last().copied()),
            fault: decision.fault,
            fallback: decision.fallback,
        }
    }

    /// Counts the finished exchange, and logs it.
    #[inline]
    pub fn finish(self, worker: &Worker, generation: &Generation, progress: &Progress, started: Option<Instant>) {
        let observer = &worker.observer;
        let measures = Measures {
            status: progress.status,
            body_bytes: progress.body_bytes,
            total_time: started.map(|started| started.elapsed()).unwrap_or_default(),
            upstream_time: progress.upstream_time,
        };
        observer.measure(&measures);
        if self.fallback.is_some() && observer.keeps_metrics() {
            observer.count_fallback(self.fallback_cause(generation, progress).unwrap_or_default());
        }
        let is_notable = self.fault.is_some_and(|fault| !matches!(fault.status, 400 | 404))
            || progress.failure.as_ref().is_some_and(|failure| failure.side == Side::Upstream);
        if is_notable || observer.keeps_access_log() {
            self.log(worker, generation, progress, measures, is_notable);
        }
        buffers::give_back(self.request.into_buffer());
    }

    fn fallback_cause<'a>(&self, generation: &'a Generation, progress: &Progress) -> Option<&'a str> {
        Some(generation.plan.sites[progress.site?].rules.fallback_cause(self.fallback.as_ref()?))
    }

    fn log(&self, worker: &Worker, generation: &Generation, progress: &Progress, measures: Measures, is_notable: bool) {
        let site = progress.site.map(|number| &generation.plan.sites[number]);
        let error = match (&progress.failure, self.fault) {
            (Some(failure), _) => Some(failure.to_string()),
            (None, Some(fault)) if fault.falls_back => {
                Some(format!("{}; with --fallback URL the old server would answer", fault.cause))
            }
            (None, _) => None,
        };
        let named_upstream = progress.named_upstream.as_ref().map(|peer| peer.endpoint.authority.as_str());
        let entry = Entry {
            request: &self.request,
            measures,
            rule: site.zip(self.deciding_rule).map(|(site, span)| site.rules.sources.locate(span)),
            upstream: progress.pool_member.or(named_upstream),
            fallback: self.fallback_cause(generation, progress),
            error: error.as_deref().or(self.fault.map(|fault| fault.cause)),
        };
        worker.observer.log(&entry, is_notable);
    }
}
