//! One request's way through Apache's phases, once for each internal redirect.

use std::mem::{swap, take};

use super::Server;
use super::context::{Context, ContextId};
use super::host::Host;
use super::url::{decode_path, encode_path};
use crate::engine::index::Candidates;
use crate::engine::{Bindings, Decision, Driver, Evaluator, Fault, Origin, Responded, Span, Step, Text, Tracer};
use crate::http::url::{DotRules, resolve_dots, split_query};
use crate::http::{Headers, Request, Response, assign, split_once};

/// A query, which may be absent as well as empty.
#[derive(Default)]
pub struct Query {
    bytes: Vec<u8>,
    is_present: bool,
}

impl Query {
    pub fn get(&self) -> Option<&[u8]> {
        self.is_present.then_some(&self.bytes)
    }

    pub fn set(&mut self, query: Option<&[u8]>) {
        assign(&mut self.bytes, query.unwrap_or_default());
        self.is_present = query.is_some();
    }

    /// Appends `?query`, if there is one.
    pub fn write(&self, out: &mut Vec<u8>) {
        if self.is_present {
            out.push(b'?');
            out.extend_from_slice(&self.bytes);
        }
    }
}

#[derive(Default)]
pub struct State {
    host: usize,
    /// The contexts that govern this pass, in the order in which they merge.
    pub chain: Vec<ContextId>,
    /// The decoded path of this pass.
    pub uri: Vec<u8>,
    /// What rules work on: a URL's path, a file's path or a whole URL.
    pub file: Text,
    /// The rest of the path, after the part that names a file.
    pub info: Vec<u8>,
    pub query: Query,
    pub env: Bindings<true>,
    /// A Location, the target of the next pass, or the URL to proxy to.
    pub url: Text,
    /// Set if the request goes to `url` instead of the default upstream.
    pub proxy: Option<Proxied>,
    /// The status that an error document is being fetched for.
    pub error: Option<u16>,
    /// A rule with `END` has applied.
    pub ended: bool,
    /// The request's headers, once `edited` is set.
    pub request_headers: Headers,
    pub edited: bool,
    /// The headers that go out with every response.
    pub always: Headers,
    pub response_headers: Headers,
    pub response_status: u16,
    pub content_type: Vec<u8>,
    /// Header names, each with a comma after it.
    pub vary: Vec<u8>,
    /// Those of the rule whose conditions are being tried.
    pub pending_vary: Vec<u8>,
    pub locations: Vec<ContextId>,
    /// The access line that was evaluated last, and so settled the matter.
    pub access_line: Span,
    /// The file and the query as a list of rules found them.
    pub file_before: Vec<u8>,
    pub query_before: Query,
    pub spare_env: Bindings<true>,
    pub spare_text: Text,
    pub spare: Vec<u8>,
    pub candidates: Candidates,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Proxied {
    /// The URL's path is decoded.
    Escaping,
    Verbatim,
}

/// Why a pass ends early.
pub enum Stop {
    /// A status, and the reason that the trace gives.
    Refuse(u16, &'static str),
    /// To `State::url`.
    Redirect {
        status: u16,
        by_rule: bool,
    },
    Fault(Fault),
}

impl From<Fault> for Stop {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

pub struct Run<'a> {
    pub server: &'a Server,
    pub host: &'a Host,
    pub request: &'a Request,
    pub state: &'a mut State,
    /// The folder that is left out of what patterns see. `None` outside per-directory rules.
    pub prefix: Option<&'a [u8]>,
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
        state.host = self.hosts.choose(request, &mut state.spare, &mut state.candidates, evaluator)?;
        (state.error, state.ended, state.edited, state.response_status) = (None, false, false, 200);
        state.env.clear();
        state.always.clear();
        state.response_headers.clear();
        state.vary.clear();
        let mut run = self.run(request, state);
        if let [_, own] = run.host.levels[..] {
            evaluator.record(|| Step::note(self.contexts[own].span, "this virtual host serves the request"));
        }
        match run.serve(evaluator) {
            Ok(()) => run.forward(decision)?,
            Err(Stop::Redirect { status, .. }) => _ = decision.redirect(status, run.state.url.bytes()),
            Err(Stop::Refuse(status, why)) => run.refuse(status, why, decision, evaluator)?,
            Err(Stop::Fault(fault)) => return Err(fault),
        }
        decision.edits_response = run.edits_response();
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
        self.run(request, state).edit_response(decision.outcome, response, evaluator).map(|()| Responded::Done)
    }
}

impl Server {
    fn run<'a>(&'a self, request: &'a Request, state: &'a mut State) -> Run<'a> {
        Run { server: self, host: &self.hosts.all()[state.host], request, state, prefix: None }
    }
}

impl<'a> Run<'a> {
    /// The contexts that govern this pass, later over earlier.
    #[inline]
    pub fn merged(&self) -> impl DoubleEndedIterator<Item = &'a Context> + use<'a, '_> {
        let contexts = &self.server.contexts;
        self.state.chain.iter().map(move |&id| &contexts[id])
    }

    /// The value that the last context with a say gives.
    #[inline]
    pub fn setting<V>(&self, get: impl FnMut(&'a Context) -> Option<V>) -> Option<V> {
        self.merged().rev().find_map(get)
    }

    /// The context at a place in the chain.
    #[inline]
    pub fn context(&self, place: usize) -> &'a Context {
        &self.server.contexts[self.state.chain[place]]
    }

    pub fn headers(&self) -> &Headers {
        if self.state.edited { &self.state.request_headers } else { &self.request.headers }
    }

    pub fn method(&self) -> &'a [u8] {
        if self.state.error.is_some() && self.request.method() != b"HEAD" { b"GET" } else { self.request.method() }
    }

    fn serve<T: Tracer>(&mut self, evaluator: &mut Evaluator<T>) -> Result<(), Stop> {
        self.begin_pass(self.request.path(), self.request.query())?;
        if self.request.has_fragment() {
            return Err(Stop::Refuse(400, "the request target holds a `#`"));
        }
        if !self.host.allows_trace && self.request.method() == b"TRACE" {
            return Err(Stop::Refuse(405, "TraceEnable is off"));
        }
        self.passes(evaluator)
    }

    pub fn passes<T: Tracer>(&mut self, evaluator: &mut Evaluator<T>) -> Result<(), Stop> {
        let mut redirects = 0;
        while self.pass(evaluator)? {
            redirects += 1;
            if redirects > self.host.internal_redirects {
                return Err(Fault::new(500, "the request was redirected internally too often").into());
            }
            if redirects > 2 {
                evaluator.check_budget()?;
            }
            self.redirect_internally(evaluator)?;
        }
        Ok(())
    }

    fn begin_pass(&mut self, path: &[u8], query: Option<&[u8]>) -> Result<(), Stop> {
        let state = &mut *self.state;
        state.chain.clone_from(&self.host.levels);
        state.query.set(query);
        state.file.clear();
        state.info.clear();
        state.content_type.clear();
        state.proxy = None;
        decode_path(path, self.host, &mut state.uri, &mut state.spare)
    }

    /// Starts a pass on `State::url`, read as a new request target.
    pub fn redirect_internally<T: Tracer>(&mut self, evaluator: &mut Evaluator<T>) -> Result<(), Stop> {
        self.carry_env_over()?;
        let target = take(&mut self.state.url);
        evaluator
            .record(|| Step::note(None, format!("internal redirect to {}", String::from_utf8_lossy(target.bytes()))));
        let (path, query) = split_query(split_once(target.bytes(), b'#').map_or(target.bytes(), |(before, _)| before));
        let begun = self.begin_pass(path, query);
        self.state.url = target;
        begun
    }

    /// Returns whether it ends in an internal redirect.
    fn pass<T: Tracer>(&mut self, evaluator: &mut Evaluator<T>) -> Result<bool, Stop> {
        let levels = self.host.levels.len();
        self.set_env_if(0..levels, evaluator)?;
        self.edit_request(true, evaluator)?;
        self.find_locations(evaluator)?;
        self.merge_locations_and_branches(evaluator)?;
        self.translate(evaluator)?;

        self.state.chain.truncate(levels);
        if self.state.proxy.is_some() {
            self.merge_proxies(evaluator)?;
        } else if self.server.walks_tree {
            self.merge_folders_and_files(evaluator)?;
        }
        self.merge_locations_and_branches(evaluator)?;
        let mut again = false;
        if self.state.chain.len() > levels {
            self.record_sections(evaluator);
            self.set_env_if(levels..self.state.chain.len(), evaluator)?;
            self.check_access(evaluator)?;
            again = self.directory_rules(evaluator)?;
            self.redirect_by(levels..self.state.chain.len(), evaluator)?;
        }
        self.set_env(evaluator)?;
        self.edit_request(false, evaluator)?;
        Ok(again)
    }

    /// Decides whether the URL is answered, proxied, or names a file.
    fn translate<T: Tracer>(&mut self, evaluator: &mut Evaluator<T>) -> Result<(), Stop> {
        let rewritten = self.server_rules(evaluator)?;
        if !rewritten {
            self.proxy_pass(evaluator)?;
        }
        if self.state.proxy.is_some() {
            let State { file, url, query, proxy, .. } = &mut *self.state;
            file.clear().push(b"proxy:", Origin::INSERTED);
            file.push_range(url, 0..url.len(), Origin::WRITTEN);
            if *proxy == Some(Proxied::Verbatim) {
                query.write(file.piece(Origin::CLIENT));
            }
            return Ok(());
        }
        if !rewritten {
            self.redirect_by(0..self.host.levels.len(), evaluator)?;
        }
        let State { file, uri, spare: path, .. } = &mut *self.state;
        assign(path, if rewritten { below(file.bytes(), &self.host.root).unwrap_or(file.bytes()) } else { uri });

        if !resolve_dots(path, DotRules::USUAL) {
            return Err(Stop::Refuse(403, "the rewritten path climbs above the document root"));
        }
        file.clear().push(&self.host.root, Origin::INSERTED);
        file.push(path, Origin::CLIENT);
        Ok(())
    }

    pub fn forward(&mut self, decision: &mut Decision) -> Result<(), Fault> {
        if self.state.proxy.is_some() {
            self.forward_to_named_upstream(decision)?;
        } else {
            let State { file, info, query, .. } = &*self.state;
            let target = decision.new_target();
            encode_path(below(file.bytes(), &self.host.root).unwrap_or(file.bytes()), self.host, target);
            encode_path(info, self.host, target);
            if target.is_empty() {
                target.push(b'/');
            }
            query.write(target);
        }
        if self.state.edited {
            decision.edit_headers(self.request).clone_from(&self.state.request_headers);
        }
        Ok(())
    }

    pub fn request_headers(&mut self) -> &mut Headers {
        if !std::mem::replace(&mut self.state.edited, true) {
            self.state.request_headers.clone_from(&self.request.headers);
        }
        &mut self.state.request_headers
    }

    /// Replaces `State::file` with what `build` makes, given the old one.
    pub fn rebuild_file(&mut self, build: impl FnOnce(&Self, &Text, &mut Text)) {
        let mut new = take(&mut self.state.spare_text);
        build(self, &self.state.file, new.clear());
        swap(&mut self.state.file, &mut new);
        self.state.spare_text = new;
    }
}

/// What follows `folder` in `path`, if `path` is that folder or lies in it.
#[inline]
pub fn below<'p>(path: &'p [u8], folder: &[u8]) -> Option<&'p [u8]> {
    path.strip_prefix(folder).filter(|rest| matches!(rest, [] | [b'/', ..]))
}
