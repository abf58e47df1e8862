//! One request's way through Apache.
//!
//! `phases` is the list of what happens in one pass over a URL, and `subrequests` runs that list for another URL.
//! `ending` turns the last pass into a decision, and `response` edits the head that comes back.

mod ending;
mod phases;
mod response;
mod subrequests;

use super::host::{Host, Hosts};
use super::modules::handler::PreviousPass;
use super::modules::walk::Locations;
use super::modules::{Modules, rewrite};
use super::reading::Uses;
use super::record::{Record, Resource, Shared};
use super::section::{Chain, Sections};
use crate::engine::{Bindings, Decision, Driver, Evaluator, Fault, Responded, Span, Tracer};
use crate::http::{Request, Response};

pub struct Server {
    pub(super) hosts: Hosts,
    pub(super) sections: Sections,
    pub(super) modules: Modules,
    pub(super) uses: Uses,
    /// Whether any section holds something that rerail does not run.
    pub(super) has_gaps: bool,
}

#[derive(Default)]
pub struct State {
    /// A place in `Hosts::all`.
    host: usize,
    pass: Pass,
    shared: Shared,
    history: History,
}

/// The pass that is under way, for the client's request or for a subrequest.
#[derive(Default)]
struct Pass {
    resource: Resource,
    chain: Chain,
    locations: Locations,
    rewrite: rewrite::State,
    /// The last subrequest that this one has made, and the rules that applied in it.
    subrequest: Option<Box<(Pass, Vec<Span>)>>,
}

/// What the driver itself remembers of a request.
#[derive(Default)]
struct History {
    previous: PreviousPass,
    /// Working space for renaming the variables in an internal redirect.
    previous_env: Bindings<true>,
    /// The answer is a listing or the like, which gets the headers that a file would.
    answer_is_content: bool,
    /// The sections and variables of the pass that was refused. They count again if its error document fails.
    refused_chain: Chain,
    refused_env: Bindings<true>,
}

/// A request in the driver's hands. Modules never see this, but only the `Record` that it lends them.
struct Run<'a> {
    server: &'a Server,
    host: &'a Host,
    request: &'a Request,
    pass: &'a mut Pass,
    shared: &'a mut Shared,
    history: &'a mut History,
}

/// The parts of a pass that a phase is given.
struct Lent<'r> {
    chain: &'r mut Chain,
    locations: &'r mut Locations,
    rewrite: &'r mut rewrite::State,
    history: &'r mut History,
    record: Record<'r>,
}

impl Run<'_> {
    #[inline]
    fn lend(&mut self) -> Lent<'_> {
        let Pass { resource, chain, locations, rewrite, .. } = &mut *self.pass;
        let record = Record {
            request: self.request,
            host: self.host,
            sections: &self.server.sections,
            alias_roots: self.server.modules.alias.roots(),
            resource,
            shared: self.shared,
        };
        Lent { chain, locations, rewrite, history: self.history, record }
    }
}

impl Server {
    #[inline]
    fn run<'a>(&'a self, request: &'a Request, state: &'a mut State) -> Run<'a> {
        let State { host, pass, shared, history } = state;
        Run { server: self, host: &self.hosts.all()[*host], request, pass, shared, history }
    }
}

impl Driver for Server {
    type State = State;

    fn decide<T: Tracer>(
        &self,
        request: &Request,
        state: &mut State,
        decision: &mut Decision,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        state.host = self.hosts.choose(request, &mut state.shared.buffer, &mut state.shared.candidates, evaluator)?;
        let mut run = self.run(request, state);
        let ended = run.begin_request(evaluator).and_then(|()| run.passes(evaluator));
        run.conclude(ended, decision, evaluator)
    }

    fn recover<T: Tracer>(
        &self,
        request: &Request,
        status: u16,
        state: &mut State,
        decision: &mut Decision,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        self.run(request, state).recover(status, decision, evaluator)
    }

    fn respond<T: Tracer>(
        &self,
        request: &Request,
        state: &mut State,
        decision: &Decision,
        response: &mut Response,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Responded, Fault> {
        self.run(request, state).edit_response(decision.outcome, response, evaluator)?;
        Ok(Responded::Done)
    }
}
