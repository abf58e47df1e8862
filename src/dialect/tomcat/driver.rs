//! One run of the valve over a request.

use super::url::{self, QueryRules};
use super::{Action, Answer, Effects, Valve, Var};
use crate::engine::{Bindings, Decision, Driver, Evaluator, Fault, Group, Outcome, Responded, Step, Template, Tracer};
use crate::http::escape::Escaper;
use crate::http::url::Authority;
use crate::http::{Headers, Request, Response, assign};

#[derive(Default)]
pub struct State {
    /// The decoded path of the request.
    pub path: Vec<u8>,
    pub url: Vec<u8>,
    pub env: Bindings<false>,
    pub spare: Vec<u8>,
    /// Valid once `Run::host_changed` is set.
    host: Vec<u8>,
    /// Set-Cookie lines, and at most one Content-Type.
    response_headers: Headers,
}

pub struct Run<'a> {
    pub valve: &'a Valve,
    pub request: &'a Request,
    pub state: &'a mut State,
    query_rules: QueryRules,
    url_changed: bool,
    host_changed: bool,
}

impl Driver for Valve {
    type State = State;

    fn decide<T: Tracer>(
        &self,
        request: &Request,
        state: &mut State,
        decision: &mut Decision,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        url::decode_path(request.path(), &mut state.path)?;
        state.url.clear();
        url::FOR_RULES.escape(&state.path, &mut state.url);
        state.env.clear();
        state.response_headers.clear();

        let mut run = Run {
            valve: self,
            request,
            state,
            query_rules: QueryRules::default(),
            url_changed: false,
            host_changed: false,
        };
        let mut walk = self.rules.walk();
        while let Some(rule) = walk.next(&mut run, evaluator)? {
            run.apply(&rule.action, decision, evaluator)?;
        }
        decision.edits_response = run.state.response_headers.iter().len() > 0;
        if decision.outcome == Outcome::Forward { run.forward(decision) } else { Ok(()) }
    }

    fn respond<T: Tracer>(
        &self,
        _: &Request,
        state: &mut State,
        decision: &Decision,
        response: &mut Response,
        _: &mut Evaluator<T>,
    ) -> Result<Responded, Fault> {
        state.response_headers.all(b"Set-Cookie").for_each(|cookie| response.headers.append(b"Set-Cookie", cookie));
        if let Some(content_type) =
            state.response_headers.first(b"Content-Type").filter(|_| decision.outcome == Outcome::Forward)
        {
            response.headers.set(b"Content-Type", content_type);
        }
        Ok(Responded::Done)
    }
}

impl Run<'_> {
    pub fn host(&self) -> &[u8] {
        if self.host_changed { &self.state.host } else { self.request.authority().host }
    }

    fn apply<T: Tracer>(
        &mut self,
        action: &Action,
        decision: &mut Decision,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        self.substitute(action, evaluator)?;
        self.query_rules.append |= action.append_query;
        self.query_rules.discard |= action.discard_query;
        match (action.answer, &action.effects) {
            (Some(Answer::Refuse(status)), _) => _ = decision.refuse(status),
            (Some(Answer::Redirect(status)), _) => {
                let State { url, spare: location, .. } = self.state;
                self.query_rules.location(url, self.request.query(), location);
                if action.no_escape {
                    url::unescape_location(location, url);
                }
                decision.redirect(status, location);
            }
            (None, Some(effects)) => self.take_effect(effects, evaluator)?,
            (None, None) => {}
        }
        Ok(())
    }

    fn substitute<T: Tracer>(&mut self, action: &Action, evaluator: &mut Evaluator<T>) -> Result<(), Fault> {
        let Some(substitution) = &action.substitution else { return Ok(()) };
        let escaper = |group| (action.escape_groups && matches!(group, Group::Rule(_))).then_some(Escaper::PATH);
        evaluator.with_captures(|evaluator, spare| {
            evaluator.expand_escaping(substitution, self, &escaper, &mut spare.subject)?;
            let result = spare.subject.bytes();
            if action.on_host && result != self.host() {
                assign(&mut self.state.host, result);
                self.host_changed = true;
                evaluator.record(|| Step::note(None, format!("the host is now {}", result.escape_ascii())));
            } else if !action.on_host && result != self.state.url {
                assign(&mut self.state.url, result);
                self.url_changed = true;
                evaluator.record(|| Step::url(result, None));
            }
            Ok(())
        })
    }

    fn take_effect<T: Tracer>(&mut self, effects: &Effects, evaluator: &mut Evaluator<T>) -> Result<(), Fault> {
        if let Some(content_type) = &effects.content_type {
            self.state.response_headers.set(b"Content-Type", content_type.as_bytes());
        }
        evaluator.with_captures(|evaluator, spare| {
            let values = &mut spare.subject;
            if let Some(cookie) = &effects.cookie {
                evaluator.expand(&cookie.value, self, values)?;
                self.state.spare.clear();
                cookie.write(values.bytes(), self.request.arrival.time, &mut self.state.spare)?;
                self.state.response_headers.append(b"Set-Cookie", &self.state.spare);
            }
            self.set_env(&effects.env, evaluator)
        })
    }

    /// Every value is expanded before any is set, so that none sees another of the same rule.
    fn set_env<T: Tracer>(
        &mut self,
        settings: &[(String, Template<Var>)],
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        let Some(((name, value), earlier)) = settings.split_last() else { return Ok(()) };
        evaluator.with_captures(|evaluator, spare| {
            evaluator.expand(value, self, &mut spare.subject)?;
            self.set_env(earlier, evaluator)?;
            self.state.env.set_text(name.as_bytes(), &spare.subject)
        })
    }

    fn forward(&mut self, decision: &mut Decision) -> Result<(), Fault> {
        if self.host_changed {
            if Authority::parse(&self.state.host).is_none() {
                return Err(Fault::new(400, "a rule made a host name that is not valid"));
            }
            decision.edit_headers(self.request).set(b"Host", &self.state.host);
        }
        if self.url_changed || self.host_changed {
            self.query_rules.target(
                &self.state.url,
                self.request.query(),
                &mut self.state.spare,
                decision.new_target(),
            )?;
        }
        Ok(())
    }
}
