//! One run of the valve's rules over a request.

use super::application::{Application, Mapping};
use super::cookie::Cookie;
use super::url::{self, QueryRules};
use super::variables::Var;
use crate::engine::{Bindings, Decision, Evaluator, Fault, Gap, Group, Map, Outcome, RuleList, Step, Template, Tracer};
use crate::http::escape::Escaper;
use crate::http::url::{Authority, split_query};
use crate::http::{Headers, Request, Response, assign};

pub struct Valve {
    pub rules: RuleList<Var, Action>,
    pub maps: Vec<Map>,
    /// Whether it is an application's valve and not a Host's, so that patterns see a welcome file's name.
    pub is_in_application: bool,
    /// Whether a file test has to be left to the old server, which has the files.
    pub leaves_file_tests: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    Refuse(u16),
    Redirect(u16),
}

#[derive(Debug, Default)]
pub struct Action {
    /// Set if the rest of the rule did not load.
    pub gap: Gap,
    /// `None` for `-`.
    pub substitution: Option<Template<Var>>,
    /// The rule works on the host name instead of the URL.
    pub on_host: bool,
    pub answer: Option<Answer>,
    pub append_query: bool,
    pub discard_query: bool,
    pub escape_groups: bool,
    pub no_escape: bool,
    /// Boxed because few rules have any.
    pub effects: Option<Box<Effects>>,
}

#[derive(Debug, Default)]
pub struct Effects {
    pub env: Vec<(String, Template<Var>)>,
    pub cookie: Option<Cookie>,
    pub content_type: Option<String>,
}

#[derive(Default)]
pub struct State {
    pub url: Vec<u8>,
    pub env: Bindings<false>,
    pub buffer: Vec<u8>,
    /// Valid once `Run::host_changed` is set.
    host: Vec<u8>,
    /// Set-Cookie lines, and at most one Content-Type.
    response_headers: Headers,
}

impl State {
    pub fn edits_response(&self) -> bool {
        self.response_headers.iter().len() > 0
    }

    pub fn edit_response(&self, is_error: bool, response: &mut Response) {
        for cookie in self.response_headers.all(b"Set-Cookie") {
            response.headers.append(b"Set-Cookie", cookie);
        }
        if !is_error && let Some(content_type) = self.response_headers.first(b"Content-Type") {
            response.headers.set(b"Content-Type", content_type);
        }
    }
}

pub struct Run<'a> {
    pub valve: &'a Valve,
    pub application: &'a Application,
    pub mapping: &'a Mapping,
    pub request: &'a Request,
    pub state: &'a mut State,
    /// Whether the answer may depend on who the client is.
    pub has_read_address: bool,
    query_rules: QueryRules,
    url_changed: bool,
    host_changed: bool,
}

impl Valve {
    #[inline]
    pub fn start<'a>(
        &'a self,
        application: &'a Application,
        mapping: &'a Mapping,
        request: &'a Request,
        state: &'a mut State,
    ) -> Run<'a> {
        Run {
            valve: self,
            application,
            mapping,
            request,
            state,
            has_read_address: false,
            query_rules: QueryRules::default(),
            url_changed: false,
            host_changed: false,
        }
    }
}

impl Run<'_> {
    /// `path` is the request's, decoded and with the context path. If the rules change the URL or the host, the decision
    /// gets a target and `path` becomes that target's.
    #[inline]
    pub fn apply_rules<T: Tracer>(
        &mut self,
        path: &mut Vec<u8>,
        decision: &mut Decision,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        self.state.url.clear();
        url::FOR_RULES
            .escape(if self.valve.is_in_application { &self.mapping.path } else { path }, &mut self.state.url);
        self.state.env.clear();
        self.state.response_headers.clear();
        let mut walk = self.valve.rules.walk();
        while let Some(rule) = walk.next(self, evaluator)? {
            self.apply(&rule.action, path, decision, evaluator)?;
        }
        if decision.outcome == Outcome::Forward && (self.url_changed || self.host_changed) {
            self.forward(path, decision)?;
        }
        Ok(())
    }

    pub fn host(&self) -> &[u8] {
        if self.host_changed { &self.state.host } else { self.request.authority().host }
    }

    fn apply<T: Tracer>(
        &mut self,
        action: &Action,
        path: &[u8],
        decision: &mut Decision,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        decision.enter(action.gap)?;
        self.substitute(action, evaluator)?;
        self.query_rules.append |= action.append_query;
        self.query_rules.discard |= action.discard_query;
        match (action.answer, &action.effects) {
            (Some(Answer::Refuse(status)), _) => _ = decision.refuse(status),
            (Some(Answer::Redirect(status)), _) => {
                let State { url, buffer: location, .. } = self.state;
                let (written_path, written_query) = split_query(url);
                assign(location, if url.starts_with(b"/") { &self.application.context_path.encoded } else { b"" });
                url::PATH.escape(written_path, location);
                self.query_rules.write(written_query, self.request.query(), location);
                if action.no_escape {
                    url::unescape_location(location, url);
                }
                self.application.add_session(location, self.request, path);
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
        evaluator.with_captures(|evaluator, buffer| {
            evaluator.expand_escaping(substitution, self, &escaper, &mut buffer.subject)?;
            let result = buffer.subject.bytes();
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
        evaluator.with_captures(|evaluator, buffer| {
            let values = &mut buffer.subject;
            if let Some(cookie) = &effects.cookie {
                evaluator.expand(&cookie.value, self, values)?;
                self.state.buffer.clear();
                cookie.write(values.bytes(), self.request.arrival.time, &mut self.state.buffer)?;
                self.state.response_headers.append(b"Set-Cookie", &self.state.buffer);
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
        evaluator.with_captures(|evaluator, buffer| {
            evaluator.expand(value, self, &mut buffer.subject)?;
            self.set_env(earlier, evaluator)?;
            self.state.env.set_text(name.as_bytes(), &buffer.subject)
        })
    }

    fn forward(&mut self, path: &mut Vec<u8>, decision: &mut Decision) -> Result<(), Fault> {
        if self.host_changed {
            if Authority::parse(&self.state.host).is_none() {
                return Err(Fault::new(400, "a rule made a host name that is not valid"));
            }
            decision.edit_headers(self.request).set(b"Host", &self.state.host);
        }
        let application = self.application;
        let (written_path, written_query) = split_query(&self.state.url);
        let target = decision.new_target();
        target.extend_from_slice(&application.context_path.encoded);
        url::push_rewritten_path(written_path, target, &mut self.state.buffer)?;
        assign(path, &application.context_path.decoded);
        path.extend_from_slice(&self.state.buffer);
        if let Some(parameter) = application.session_in(written_path) {
            target.push(b';');
            url::PATH.escape(parameter, target);
        } else if let Some(parameter) = application.session_in(self.request.path()) {
            target.push(b';');
            target.extend_from_slice(parameter);
        }
        self.query_rules.write(written_query, self.request.query(), target);
        Ok(())
    }
}
