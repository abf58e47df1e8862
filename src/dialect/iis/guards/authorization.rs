//! `<security><authorization>`, ASP.NET's `<authorization>`, and anonymous access.
//!
//! rerail does not know who the user is. But many of these sections only close a folder to everyone, or to a few methods,
//! and then the answer is the same for all. So a level is judged for each method with the user unknown: the verdict is
//! allow, deny, or that it depends on a login. Only the last is a gap.

use std::sync::Arc;

use super::Denial;
use crate::dialect::iis::driver::Stop;
use crate::dialect::iis::read::{Element, Reader};
use crate::dialect::iis::scope::RequestScope;
use crate::engine::{Decision, Fault, Gap, Span};
use crate::http::Request;

const DENIED: Denial = Denial::new(401, 2, "authorization denies everyone");
const LEFT_TO_ASP_NET: Fault = Fault::cannot_run("ASP.NET denies this, but IIS may serve the file or a login page");
const REWRITTEN: Fault = Fault::cannot_run("a Rewrite leads into or out of a path that needs a login");

#[derive(Clone, Default)]
pub struct Authorization {
    /// IIS's own list. `None` until a level edits it, when it holds one Allow for everyone.
    native: Option<Arc<NativeList>>,
    /// The deepest level's entries first.
    asp_net: Arc<[Entry]>,
    anonymous_is_off: Option<Span>,
    /// For the methods whose verdict is `Login`.
    login: Gap,
}

struct NativeList {
    /// The innermost section, which answers for a request that no entry allows.
    span: Span,
    entries: Vec<Entry>,
}

#[derive(Clone)]
struct Entry {
    span: Span,
    allows: bool,
    users: Vec<String>,
    roles: Vec<String>,
    /// Empty for all.
    verbs: Vec<String>,
}

#[derive(Clone, Copy)]
enum Verdict {
    Allow,
    Deny(Span),
    DenyInAspNet(Span),
    Login(Span),
}

impl Entry {
    fn new(element: &Element, allows: bool) -> Self {
        let list = |name| {
            let text = element.get(name).unwrap_or_default();
            text.split(',').map(|item| item.trim().to_lowercase()).filter(|item| !item.is_empty()).collect()
        };
        Self { span: element.span(), allows, users: list("users"), roles: list("roles"), verbs: list("verbs") }
    }

    fn is_for_everyone(&self) -> bool {
        self.users.iter().any(|user| user == "*")
    }

    fn covers(&self, method: &[u8]) -> bool {
        self.verbs.is_empty()
            || self.verbs.iter().any(|verb| verb == "*" || verb.as_bytes().eq_ignore_ascii_case(method))
    }

    fn has_key_of(&self, other: &Self) -> bool {
        self.users == other.users && self.roles == other.roles && self.verbs == other.verbs
    }
}

impl NativeList {
    /// Any Deny that fits denies; otherwise an Allow must fit.
    fn verdict(&self, method: &[u8]) -> Verdict {
        let denials = || self.entries.iter().filter(|entry| !entry.allows && entry.covers(method));
        let grants = || self.entries.iter().filter(|entry| entry.allows && entry.covers(method));
        if let Some(denial) = denials().find(|entry| entry.is_for_everyone()) {
            return Verdict::Deny(denial.span);
        }
        match (grants().next(), denials().next()) {
            (None, _) => Verdict::Deny(self.span),
            (Some(_), Some(denial)) => Verdict::Login(denial.span),
            (Some(_), None) if grants().any(Entry::is_for_everyone) => Verdict::Allow,
            (Some(grant), None) => Verdict::Login(grant.span),
        }
    }
}

/// The first entry that fits a user decides, and with none the user is allowed.
fn asp_net_verdict(entries: &[Entry], method: &[u8]) -> Verdict {
    let fitting = || entries.iter().filter(|entry| entry.covers(method));
    let last_word = fitting().find(|entry| entry.is_for_everyone());
    let allows_others = last_word.is_none_or(|entry| entry.allows);
    let exception = fitting().take_while(|entry| !entry.is_for_everyone()).find(|entry| entry.allows != allows_others);
    match (exception, last_word) {
        (Some(exception), _) => Verdict::Login(exception.span),
        (None, Some(entry)) if !entry.allows => Verdict::DenyInAspNet(entry.span),
        _ => Verdict::Allow,
    }
}

impl Authorization {
    /// What the two lists say.
    fn verdict_of_lists(&self, method: &[u8]) -> Verdict {
        let native = self.native.as_ref().map_or(Verdict::Allow, |list| list.verdict(method));
        match (native, asp_net_verdict(&self.asp_net, method)) {
            (Verdict::Allow, other) | (Verdict::Login(_), other @ Verdict::DenyInAspNet(_)) => other,
            _ => native,
        }
    }

    #[inline]
    fn verdict(&self, method: &[u8]) -> Verdict {
        match (self.verdict_of_lists(method), self.anonymous_is_off) {
            (Verdict::Allow, Some(span)) => Verdict::Login(span),
            (verdict, _) => verdict,
        }
    }

    #[inline]
    pub fn check(&self, scope: &RequestScope, decision: &mut Decision) -> Result<(), Stop> {
        match self.verdict(scope.request.method()) {
            Verdict::Allow => Ok(()),
            Verdict::DenyInAspNet(span) if scope.server.deployment.has_fallback() => {
                Err(LEFT_TO_ASP_NET.at(span).into())
            }
            Verdict::Deny(span) | Verdict::DenyInAspNet(span) => Err(DENIED.at(span).into()),
            Verdict::Login(_) => Ok(decision.enter(self.login)?),
        }
    }

    /// For the first and the last level of a rewritten request. Only a server that gets the URL as it came can judge it.
    pub fn check_rewrite(&self, request: &Request) -> Result<(), Fault> {
        if let Verdict::Login(span) = self.verdict(request.method()) { Err(REWRITTEN.at(span)) } else { Ok(()) }
    }
}

impl Reader<'_, '_> {
    pub fn authorization(&mut self, section: &Element, authorization: &mut Authorization) {
        let span = section.span();
        let everyone = Entry { span, allows: true, users: vec!["*".into()], roles: Vec::new(), verbs: Vec::new() };
        let mut entries = authorization.native.as_ref().map_or(vec![everyone], |list| list.entries.clone());
        for child in section.children() {
            self.attributes(&child, &["accessType", "users", "roles", "verbs"]);
            match child.name() {
                "clear" => entries.clear(),
                "remove" => entries.retain(|entry| !entry.has_key_of(&Entry::new(&child, false))),
                "add" => {
                    self.required(&child, "accessType");
                    let allows = self.choice(&child, "accessType", &[("Allow", true), ("Deny", false)]);
                    entries.push(Entry::new(&child, allows.unwrap_or(false)));
                }
                _ => self.unknown_element(&child, section, &["add", "remove", "clear"]),
            }
        }
        let denials = entries.iter().filter(|entry| !entry.allows && entry.is_for_everyone());
        self.loader.report.rules.extend(denials.map(|entry| entry.span));
        if !entries.iter().any(|entry| entry.allows && entry.verbs.is_empty()) {
            self.loader.report.rules.push(span);
        }
        authorization.native = Some(Arc::new(NativeList { span, entries }));
    }

    pub fn asp_net_authorization(&mut self, section: &Element, authorization: &mut Authorization) {
        let mut entries = Vec::new();
        let mut inherited = &authorization.asp_net[..];
        for child in section.children() {
            match child.name() {
                "allow" | "deny" => entries.push(Entry::new(&child, child.name() == "allow")),
                "clear" => inherited = &[],
                _ => self.unknown_element(&child, section, &["allow", "deny"]),
            }
        }
        let denials = entries.iter().filter(|entry| !entry.allows && entry.is_for_everyone());
        self.loader.report.rules.extend(denials.map(|entry| entry.span));
        entries.extend_from_slice(inherited);
        authorization.asp_net = entries.into();
    }

    pub fn anonymous_authentication(&mut self, section: &Element, authorization: &mut Authorization) {
        let is_on = self.flag(section, "enabled", authorization.anonymous_is_off.is_none());
        authorization.anonymous_is_off = (!is_on).then(|| section.span());
    }

    /// To be called once a level's own sections of these three kinds have been read.
    pub fn report_logins(&mut self, authorization: &mut Authorization) {
        let native = authorization.native.iter().flat_map(|list| &list.entries);
        let named_verbs = native.chain(&*authorization.asp_net).flat_map(|entry| &entry.verbs);
        // The empty name stands for every method that no entry names.
        let mut methods = named_verbs.map(String::as_bytes).chain([&b""[..]]);
        let by_user = methods.find_map(|method| match authorization.verdict_of_lists(method) {
            Verdict::Login(span) => Some(span),
            _ => None,
        });
        (_, authorization.login) = self.loader.confine("path", |loader| {
            if let Some(span) = by_user {
                loader.unsupported(
                    "authorization",
                    span,
                    "it depends on the user, and rerail has no Windows or forms login",
                );
            }
            if let Some(span) = authorization.anonymous_is_off {
                loader.unsupported("anonymousAuthentication", span, "it is off, and rerail has no Windows login");
            }
        });
    }
}
