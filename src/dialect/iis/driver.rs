//! One request: the guards, the global rules, the site's rules, `httpRedirect`, and the guards again.

use super::functions::fold;
use super::outbound::Pending;
use super::variables::{Named, Source};
use super::{Action, ActionKind, CustomResponse, Level, Prefix, Rules, Server, Setting, Sites, Target, url};
use crate::dialect::common::vary::Vary;
use crate::engine::{
    Bindings, Decision, Driver, Evaluator, Fault, Origin, Outcome, Responded, Step, Text, Then, Tracer,
};
use crate::http::url::{AbsoluteUrl, Authority, split_query};
use crate::http::{Headers, Request, Response, assign};

#[derive(Default)]
pub struct State {
    /// The current URL: its path decoded, and its query as sent.
    pub path: Vec<u8>,
    pub query: Vec<u8>,
    /// The site's key and then `path`, folded.
    key: Vec<u8>,
    site_length: usize,
    /// `X-Original-URL`. Empty until a Rewrite.
    pub original_url: Vec<u8>,
    pub variables: Bindings<false>,
    /// What inbound rules set through `RESPONSE_*`. An empty value removes the header.
    pub response_headers: Headers,
    pub vary: Vary,
    /// The level of the last local path.
    level: usize,
    /// What outbound rules are working on.
    pub value: Vec<u8>,
    pub pending: Pending,
    pub wire: Text,
    pub target: Vec<u8>,
    pub spare: Vec<u8>,
}

impl State {
    fn fold_path(&mut self) {
        self.key.truncate(self.site_length);
        fold(&self.path, &mut self.key);
    }
}

pub struct Run<'a> {
    pub server: &'a Server,
    pub level: &'a Level,
    pub request: &'a Request,
    pub state: &'a mut State,
    /// How many segments of the path lie above the level that defines the current rule.
    pub depth: usize,
    pub keeps_raw_escapes: bool,
    pub response: Option<&'a mut Response>,
    /// The response header of which one line is in `State::value`.
    pub edited_header: Option<&'a str>,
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
        url::decode_path(request.path(), &mut state.path)?;
        assign(&mut state.query, request.query().unwrap_or_default());
        assign(&mut state.key, self.sites.of(request, &mut state.spare));
        state.site_length = state.key.len();
        state.fold_path();
        state.original_url.clear();
        state.variables.clear();
        state.response_headers.clear();
        state.vary.clear();
        state.pending.clear();
        state.level = 0;

        let mut run = Run::new(self, request, state, None);
        run.inbound(decision, evaluator)?;
        run.finish(decision);
        Ok(())
    }

    fn respond<T: Tracer>(
        &self,
        request: &Request,
        state: &mut State,
        decision: &Decision,
        response: &mut Response,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Responded, Fault> {
        Run::new(self, request, state, Some(response)).outbound(decision, evaluator)
    }
}

impl Sites {
    fn of(&self, request: &Request, host: &mut Vec<u8>) -> &[u8] {
        if self.by_host.is_empty() {
            return &self.otherwise;
        }
        host.clear();
        fold(request.authority().host, host);
        let host = host.strip_suffix(b".").unwrap_or(host);
        let by_wildcard = || self.by_host.get(&host[memchr::memchr(b'.', host)?..]);
        self.by_host.get(host).or_else(by_wildcard).unwrap_or(&self.otherwise)
    }
}

/// Whether the request still goes to the site itself.
fn is_local(decision: &Decision) -> bool {
    decision.outcome == Outcome::Forward && decision.upstream().is_none()
}

impl<'a> Run<'a> {
    fn new(server: &'a Server, request: &'a Request, state: &'a mut State, response: Option<&'a mut Response>) -> Self {
        let level = &server.levels[state.level];
        Self { server, level, request, state, depth: 0, keeps_raw_escapes: false, response, edited_header: None }
    }

    fn inbound<T: Tracer>(&mut self, decision: &mut Decision, evaluator: &mut Evaluator<T>) -> Result<(), Fault> {
        if !self.enter(decision, evaluator)? {
            return Ok(());
        }
        let server = self.server;
        if !server.global_rules.lists.is_empty() {
            self.level = &server.levels[0];
            if !self.pass(&server.global_rules, false, decision, evaluator)? {
                return Ok(());
            }
        }
        if self.pass(&self.level.rules, server.limits_variables, decision, evaluator)? {
            self.http_redirect(decision, evaluator)?;
        }
        Ok(())
    }

    /// Takes up the level of the current path. Returns whether its guards let the request in.
    fn enter<T: Tracer>(&mut self, decision: &mut Decision, evaluator: &mut Evaluator<T>) -> Result<bool, Fault> {
        self.find_level();
        self.level.fault.map_or(Ok(()), Err)?;
        let State { path, key, site_length, original_url, spare, .. } = self.state;
        let guards = &self.level.guards;
        let verdict = guards.check(self.request, path, &key[*site_length..], !original_url.is_empty(), spare);
        Ok(verdict.map_err(|denial| denial.carry_out(decision, evaluator)).is_ok())
    }

    fn find_level(&mut self) {
        let key = &self.state.key;
        let found = self.server.level_numbers.longest(key, |length, _| matches!(key.get(length), None | Some(b'/')));
        self.state.level = found.map_or(0, |(_, &number)| number);
        self.level = &self.server.levels[self.state.level];
    }

    /// Runs rules once, and moves to the level that they lead to. Returns whether the request goes on.
    fn pass<T: Tracer>(
        &mut self,
        rules: &Rules,
        limits_variables: bool,
        decision: &mut Decision,
        evaluator: &mut Evaluator<T>,
    ) -> Result<bool, Fault> {
        self.keeps_raw_escapes = rules.keeps_raw_escapes;
        let mut has_moved = false;
        'lists: for own in &rules.lists {
            self.depth = own.prefix.depth;
            let mut walk = own.list.walk();
            while own.prefix.covers(&self.state.key)
                && let Some(rule) = walk.next(self, evaluator)?
            {
                self.apply(&rule.action, &own.prefix, limits_variables, decision, evaluator)?;
                has_moved |= matches!(rule.action.kind, ActionKind::Rewrite(_));
                if rule.flow.then == Then::Stop || !is_local(decision) {
                    break 'lists;
                }
            }
        }
        if has_moved && is_local(decision) {
            return self.enter(decision, evaluator);
        }
        if has_moved {
            self.find_level();
        }
        self.level = &self.server.levels[self.state.level];
        Ok(is_local(decision))
    }

    fn apply<T: Tracer>(
        &mut self,
        action: &Action,
        prefix: &Prefix,
        limits_variables: bool,
        decision: &mut Decision,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        for setting in &action.settings {
            if limits_variables && self.level.allowed_variables.get(&setting.variable.key).is_none() {
                return Err(Fault::new(500, "a rule set a variable that is not in allowedServerVariables"));
            }
            self.set(setting, decision, evaluator)?;
        }
        evaluator.with_captures(|evaluator, spare| {
            let text = &mut spare.subject;
            match &action.kind {
                ActionKind::None => {}
                ActionKind::Rewrite(target) => {
                    evaluator.expand(&target.url, self, text)?;
                    self.rewrite(text, target, prefix, decision, evaluator)?;
                }
                ActionKind::Redirect(target, status) => {
                    evaluator.expand(&target.url, self, text)?;
                    self.redirect(text, prefix, target.append_query, *status, decision);
                }
                ActionKind::CustomResponse(custom) => self.answer(custom, text, decision, evaluator)?,
                ActionKind::Abort => decision.outcome = Outcome::Abort,
            }
            Ok(())
        })
    }

    fn set<T: Tracer>(
        &mut self,
        Setting { variable, value, replace }: &Setting,
        decision: &mut Decision,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        evaluator.with_captures(|evaluator, spare| {
            let text = &mut spare.subject;
            if !replace {
                self.write_named(variable, text);
                if !text.is_empty() {
                    return Ok(());
                }
            }
            evaluator.expand(value, self, text)?;
            evaluator.record(|| setting_step(variable, text.bytes()));
            if let Source::ResponseHeader(name) = &variable.source {
                self.state.response_headers.set(name.as_bytes(), text.bytes());
                return Ok(());
            }
            if variable.source == Source::Host && Authority::parse(text.bytes()).is_none() {
                let status = if text.origin_of(0..text.len()).is(Origin::CLIENT) { 400 } else { 500 };
                return Err(Fault::new(status, "a rule set HTTP_HOST to something that is not a host name"));
            }
            if let Some(name) = variable.request_header() {
                set_request_header(decision.edit_headers(self.request), name.as_bytes(), text.bytes());
            }
            self.state.variables.set_text(&variable.key, text)
        })
    }

    fn rewrite<T: Tracer>(
        &mut self,
        url: &Text,
        action: &Target,
        prefix: &Prefix,
        decision: &mut Decision,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        let State { path, query, original_url, wire, target, .. } = self.state;
        if original_url.is_empty() {
            url::DECODED.escape(path, original_url);
            url::push_query(query, b"", original_url);
        }
        url::escape_target(url, wire);
        let kept_query = if action.append_query { &query[..] } else { b"" };
        if let Some(absolute) = AbsoluteUrl::parse(wire.bytes()) {
            url::target(decision.send_to(wire)?, &Prefix::default(), kept_query, target);
            if !self.level.keeps_host {
                decision.edit_headers(self.request).set(b"Host", absolute.authority);
            }
            evaluator.record(|| Step::url(&[&wire.bytes()[..absolute.authority_range().end], target].concat(), None));
        } else {
            url::target(wire.bytes(), prefix, kept_query, target);
            let (new_path, new_query) = split_query(target);
            url::decode_path(new_path, path)?;
            assign(query, new_query.unwrap_or_default());
            evaluator.record(|| Step::url(path, new_query));
            self.state.fold_path();
        }
        decision.new_target().extend_from_slice(&self.state.target);
        Ok(())
    }

    pub fn redirect(&mut self, url: &Text, prefix: &Prefix, append_query: bool, status: u16, decision: &mut Decision) {
        let State { query, wire, spare: location, .. } = self.state;
        url::location(url, prefix, if append_query { query } else { b"" }, self.request, wire, location);
        let response = decision.redirect(status, location);
        self.level.redirect_headers.iter().for_each(|header| header.value.add_to(response));
    }

    fn answer<T: Tracer>(
        &mut self,
        custom: &CustomResponse,
        text: &mut Text,
        decision: &mut Decision,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        evaluator.record(|| Step::note(None, format!("the status is {}.{}", custom.status, custom.substatus)));
        let response = decision.answer(custom.status);
        evaluator.expand(&custom.reason, self, text)?;
        assign(&mut response.reason, text.bytes());
        if response.status_allows_body() {
            evaluator.expand(&custom.description, self, text.clear())?;
            assign(&mut response.content, text.bytes());
            response.headers.append(b"Content-Type", b"text/plain; charset=utf-8");
        }
        Ok(())
    }

    fn finish(&mut self, decision: &mut Decision) {
        let (request, original_url) = (self.request, &self.state.original_url);
        // The proxy adds the header by itself if the target has changed and nothing else need be said.
        let is_implied = || request.has_target(original_url) && !request.has_target(&self.state.target);
        if decision.outcome == Outcome::Forward && !original_url.is_empty() && !is_implied() {
            let headers = decision.edit_headers(request);
            if headers.first(b"X-Original-URL").is_none() {
                headers.append(b"X-Original-URL", original_url);
            }
        }
        decision.edits_response = self.edits_response(decision);
    }
}

pub fn setting_step(variable: &Named, value: &[u8]) -> Step {
    Step::note(None, format!("{} is now \"{}\"", variable.name(), String::from_utf8_lossy(value)))
}

/// A CGI-style upstream reads `_` as `-`, so the client's header goes in both spellings.
fn set_request_header(headers: &mut Headers, name: &[u8], value: &[u8]) {
    let plain = |byte: &u8| if *byte == b'_' { b'-' } else { byte.to_ascii_lowercase() };
    headers.retain(|field| !field.name.iter().map(plain).eq(name.iter().map(plain)));
    if !value.is_empty() {
        headers.append(name, value);
    }
}
