//! URL Rewrite's inbound rules, with the proxying that ARR adds to them.
//!
//! A level holds one indexed list for each level that defines rules, so that an inherited list is shared and still sees
//! the path below its own folder. The lists run once, outermost first.

mod maps;
mod read;

use std::sync::Arc;

pub use self::read::RuleDrafts;
use super::collection::Collection;
use super::driver::Stop;
use super::scope::RequestScope;
use super::variables::{Named, Source, Var};
use super::{Prefix, url};
use crate::engine::{
    Decision, Evaluator, Fault, Gap, Map, Origin, Outcome, RuleList, Step, Template, Text, Then, Tracer,
};
use crate::http::url::{AbsoluteUrl, Authority, split_query};
use crate::http::{Headers, Role, assign};

#[derive(Clone, Default)]
pub struct RewriteSettings {
    pub rules: Rules,
    pub maps: Collection<Arc<RewriteMap>>,
    pub allowed_variables: Collection<()>,
    /// ARR's `preserveHostHeader`.
    pub keeps_host: bool,
}

#[derive(Clone, Default)]
pub struct Rules {
    /// The outermost level's first.
    lists: Vec<Arc<OwnRules>>,
    /// `useOriginalURLEncoding="false"`.
    keeps_raw_escapes: bool,
}

/// The rules that one level defines.
pub struct OwnRules {
    prefix: Arc<Prefix>,
    list: RuleList<Var, Action>,
}

pub struct RewriteMap {
    pub entries: Map,
    pub default: String,
}

#[derive(Debug)]
struct Action {
    settings: Box<[Setting]>,
    kind: ActionKind,
}

#[derive(Debug)]
struct Setting {
    variable: Named,
    value: Template<Var>,
    replace: bool,
}

#[derive(Debug)]
enum ActionKind {
    None,
    Rewrite(Target),
    Redirect(Target, u16),
    CustomResponse(Box<CustomResponse>),
    Abort,
    /// The rest of the rule did not load.
    Unsupported(Gap),
}

#[derive(Debug)]
struct Target {
    url: Template<Var>,
    append_query: bool,
}

#[derive(Debug)]
struct CustomResponse {
    status: u16,
    substatus: u64,
    reason: Template<Var>,
    description: Template<Var>,
}

/// Where a rule's URL is escaped and put together.
#[derive(Default)]
pub struct Buffers {
    escaped: Text,
    result: Vec<u8>,
}

impl Rules {
    pub fn is_empty(&self) -> bool {
        self.lists.is_empty()
    }

    /// With `limits_variables`, a rule may set only what `allowedServerVariables` lists.
    pub fn run<T: Tracer>(
        &self,
        limits_variables: bool,
        scope: &mut RequestScope,
        buffers: &mut Buffers,
        decision: &mut Decision,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Stop> {
        scope.keeps_raw_escapes = self.keeps_raw_escapes;
        for own in &self.lists {
            scope.depth = own.prefix.depth;
            let mut walk = own.list.walk();
            while own.prefix.covers(scope.url.key())
                && let Some(rule) = walk.next(scope, evaluator)?
            {
                for setting in &rule.action.settings {
                    if limits_variables && scope.level.rewrite.allowed_variables.get(&setting.variable.key).is_none() {
                        return Err(
                            Fault::new(500, "a rule set a variable that is not in allowedServerVariables").into()
                        );
                    }
                    setting.apply(scope, decision, evaluator)?;
                }
                let kind = &rule.action.kind;
                kind.apply(&own.prefix, scope, buffers, decision, evaluator)?;
                if decision.outcome != Outcome::Forward {
                    let substatus = if let ActionKind::CustomResponse(custom) = kind { custom.substatus } else { 0 };
                    return Err(Stop::Answered { substatus });
                }
                if rule.flow.then == Then::Stop || decision.upstream().is_some() {
                    return Ok(());
                }
            }
        }
        Ok(())
    }
}

impl Setting {
    fn apply<T: Tracer>(
        &self,
        scope: &mut RequestScope,
        decision: &mut Decision,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        let variable = &self.variable;
        evaluator.with_captures(|evaluator, buffer| {
            let text = &mut buffer.subject;
            if !self.replace {
                scope.write_named(variable, text);
                if !text.is_empty() {
                    return Ok(());
                }
            }
            evaluator.expand(&self.value, scope, text)?;
            evaluator.record(|| setting_step(variable, text.bytes()));
            if let Source::ResponseHeader(name) = &variable.source {
                scope.variables.response_headers.set(name.as_bytes(), text.bytes());
                return Ok(());
            }
            if variable.source == Source::Host && Authority::parse(text.bytes()).is_none() {
                let status = if text.origin_of(0..text.len()).is(Origin::CLIENT) { 400 } else { 500 };
                return Err(Fault::new(status, "a rule set HTTP_HOST to something that is not a host name"));
            }
            if let Some(name) = variable.request_header() {
                set_request_header(decision.edit_headers(scope.request), name.as_bytes(), text.bytes());
            }
            scope.variables.set.set_text(&variable.key, text)
        })
    }
}

impl ActionKind {
    fn apply<T: Tracer>(
        &self,
        prefix: &Prefix,
        scope: &mut RequestScope,
        buffers: &mut Buffers,
        decision: &mut Decision,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        evaluator.with_captures(|evaluator, buffer| {
            let text = &mut buffer.subject;
            match self {
                Self::None => {}
                Self::Rewrite(target) => {
                    evaluator.expand(&target.url, scope, text)?;
                    url::escape_target(text, &mut buffers.escaped);
                    target.rewrite(prefix, scope, buffers, decision, evaluator)?;
                }
                Self::Redirect(target, status) => {
                    evaluator.expand(&target.url, scope, text)?;
                    redirect(text, prefix, target.append_query, *status, scope, buffers, decision);
                }
                Self::CustomResponse(custom) => custom.answer(text, scope, decision, evaluator)?,
                Self::Abort => decision.outcome = Outcome::Abort,
                Self::Unsupported(gap) => decision.enter(*gap)?,
            }
            Ok(())
        })
    }
}

impl Target {
    /// The expanded URL is in `Buffers::escaped`.
    fn rewrite<T: Tracer>(
        &self,
        prefix: &Prefix,
        scope: &mut RequestScope,
        Buffers { escaped, result }: &mut Buffers,
        decision: &mut Decision,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        let current = &mut *scope.url;
        if !current.is_rewritten() {
            url::DECODED.escape(&current.path, &mut current.original);
            url::push_query(&current.query, b"", &mut current.original);
        }
        let kept_query = if self.append_query { &current.query[..] } else { b"" };
        if let Some(absolute) = AbsoluteUrl::parse(escaped.bytes()) {
            url::target(decision.send_to(escaped)?, &Prefix::default(), kept_query, result);
            if !scope.level.rewrite.keeps_host {
                decision.edit_headers(scope.request).set(b"Host", absolute.authority);
            }
            let origin = &escaped.bytes()[..absolute.authority_range().end];
            evaluator.record(|| Step::url(&[origin, result].concat(), None));
        } else {
            url::target(escaped.bytes(), prefix, kept_query, result);
            let (path, query) = split_query(result);
            current.set(path, query.unwrap_or_default())?;
            assign(&mut current.rewritten, result);
            evaluator.record(|| Step::url(&current.path, query));
        }
        decision.new_target().extend_from_slice(result);
        Ok(())
    }
}

/// Answers with a redirect to an expanded `url` that was written at the level of `prefix`.
pub fn redirect(
    url: &Text,
    prefix: &Prefix,
    append_query: bool,
    status: u16,
    scope: &RequestScope,
    Buffers { escaped, result }: &mut Buffers,
    decision: &mut Decision,
) {
    let kept_query = if append_query { &scope.url.query[..] } else { b"" };
    url::location(url, prefix, kept_query, scope.request, escaped, result);
    scope.level.outbound.add_redirect_headers(decision.redirect(status, result));
}

impl CustomResponse {
    fn answer<T: Tracer>(
        &self,
        text: &mut Text,
        scope: &mut RequestScope,
        decision: &mut Decision,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        evaluator.record(|| Step::note(None, format!("the status is {}.{}", self.status, self.substatus)));
        let response = decision.answer(self.status);
        evaluator.expand(&self.reason, scope, text)?;
        assign(&mut response.reason, text.bytes());
        if response.status_allows_body() {
            evaluator.expand(&self.description, scope, text.clear())?;
            assign(&mut response.content, text.bytes());
            response.headers.append(b"Content-Type", b"text/plain; charset=utf-8");
        }
        Ok(())
    }
}

/// Tells the upstream what the rules did, where the proxy would not do so by itself.
pub fn add_request_headers(scope: &RequestScope, decision: &mut Decision) {
    let request = scope.request;
    if scope.url.is_rewritten() {
        let is_changed = decision.changed_target().is_some_and(|target| !request.has_target(target));
        let is_implied = is_changed && request.has_target(&scope.url.original);
        if !is_implied && decision.headers(request).first(b"X-Original-URL").is_none() {
            decision.edit_headers(request).append(b"X-Original-URL", &scope.url.original);
        }
    }
    let scheme: &[u8] = match scope.variables.set.get(b"https") {
        Some(value) if value.eq_ignore_ascii_case(b"on") => b"https",
        Some(value) if value.eq_ignore_ascii_case(b"off") => b"http",
        _ => return,
    };
    if decision.headers(request).with_role(Role::ForwardedProto).all(|field| field.received) {
        set_request_header(decision.edit_headers(request), b"X-Forwarded-Proto", scheme);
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
