//! One request's way through the phases, in IIS's order.

use super::guards::Denial;
use super::rewrite::Rules;
use super::scope::{RequestScope, Variables};
use super::url::CurrentUrl;
use super::{Level, Server, content, outbound, rewrite};
use crate::engine::{Decision, Driver, Evaluator, Fault, Outcome, Responded, Tracer};
use crate::http::{Request, Response};

#[derive(Default)]
pub struct State {
    url: CurrentUrl,
    variables: Variables,
    rewrite: rewrite::Buffers,
    content: content::State,
    outbound: outbound::State,
}

/// Why a request goes through no further phase.
pub enum Stop {
    /// The decision holds a rule's answer. IIS chooses an error page by the substatus too.
    Answered {
        substatus: u64,
    },
    Denied(Denial),
    Fault(Fault),
}

impl From<Fault> for Stop {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

impl From<Denial> for Stop {
    fn from(denial: Denial) -> Self {
        Self::Denied(denial)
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
        state.url.start(request, &self.sites)?;
        state.variables.clear();
        state.content.clear();
        state.outbound.clear();
        let scope = &mut RequestScope::new(self, request, &mut state.url, &mut state.variables);

        let substatus = match self.route(scope, &mut state.rewrite, &mut state.content, decision, evaluator) {
            Ok(()) => 0,
            Err(Stop::Fault(fault)) => return Err(fault),
            Err(Stop::Answered { substatus }) => substatus,
            Err(Stop::Denied(denial)) => {
                denial.carry_out(decision, evaluator);
                scope.variables.has_read_address |= denial.is_by_address();
                denial.substatus
            }
        };
        let shown = content::show_error_page(substatus, scope, &mut state.content, decision, evaluator);
        // The old server would see rerail's address, and might let this client in. So it does not get to show its page.
        if !scope.variables.has_read_address {
            shown?;
        }
        if decision.outcome == Outcome::Forward {
            rewrite::add_request_headers(scope, decision);
            scope.level.outbound.limit_encodings(scope, decision);
        }
        decision.edits_response = outbound::has_work(scope, decision) || scope.level.content.has_work(decision);
        Ok(())
    }

    fn recover<T: Tracer>(
        &self,
        request: &Request,
        _: u16,
        state: &mut State,
        decision: &mut Decision,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        state.outbound.clear();
        let scope = &mut RequestScope::new(self, request, &mut state.url, &mut state.variables);
        content::show_error_page(0, scope, &mut state.content, decision, evaluator)
    }

    fn respond<T: Tracer>(
        &self,
        request: &Request,
        state: &mut State,
        decision: &Decision,
        response: &mut Response,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Responded, Fault> {
        let scope = RequestScope::new(self, request, &mut state.url, &mut state.variables);
        match scope.level.content.respond(&state.content, decision, response) {
            Responded::Done => outbound::edit(scope, &mut state.outbound, decision, response, evaluator),
            failed => Ok(failed),
        }
    }
}

impl Server {
    fn route<'a, T: Tracer>(
        &'a self,
        scope: &mut RequestScope<'a>,
        buffers: &mut rewrite::Buffers,
        content: &mut content::State,
        decision: &mut Decision,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Stop> {
        scope.find_level();
        let first_level = scope.level;
        first_level.admit(scope, decision)?;

        if !self.global_rules.is_empty() {
            scope.level = &self.levels[0];
            run_rules(&self.global_rules, false, scope, buffers, decision, evaluator)?;
        }
        if decision.upstream().is_none() {
            let rules = &scope.level.rewrite.rules;
            run_rules(rules, self.limits_variables, scope, buffers, decision, evaluator)?;
        }

        let level = scope.level;
        level.guards.authorization.check(scope, decision)?;
        if scope.url.is_rewritten() {
            first_level.guards.authorization.check_rewrite(scope.request)?;
            level.guards.authorization.check_rewrite(scope.request)?;
        }
        if decision.upstream().is_some() {
            return Ok(());
        }
        level.redirect.apply(scope, buffers, decision, evaluator)?;
        content::handle(scope, content, decision, evaluator)
    }
}

/// Runs rules once, and moves to the level that they lead to.
fn run_rules<T: Tracer>(
    rules: &Rules,
    limits_variables: bool,
    scope: &mut RequestScope,
    buffers: &mut rewrite::Buffers,
    decision: &mut Decision,
    evaluator: &mut Evaluator<T>,
) -> Result<(), Stop> {
    let rewrites = scope.url.rewrites;
    let ran = rules.run(limits_variables, scope, buffers, decision, evaluator);
    if scope.url.rewrites == rewrites {
        scope.level = &scope.server.levels[scope.url.level];
        return ran;
    }
    scope.find_level();
    ran?;
    if decision.upstream().is_some() { Ok(()) } else { scope.level.admit(scope, decision) }
}

impl Level {
    /// The checks that come before the rules, and again for each path that the request is led to.
    #[inline]
    pub fn admit(&self, scope: &mut RequestScope, decision: &mut Decision) -> Result<(), Stop> {
        if let Some(fault) = self.fault {
            return Err(fault.into());
        }
        // First, because the old server cannot be relied on for it.
        self.guards.check_address(scope.request)?;
        decision.enter(self.gap)?;
        self.guards.check(scope, decision)
    }
}
