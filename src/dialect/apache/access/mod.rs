//! Access control: `Require`, and the older `Order`, `Allow` and `Deny`.

mod networks;
mod read;

use std::sync::Arc;

pub use self::networks::Networks;
pub use self::read::read;
use super::driver::{Run, Stop};
use super::expr::Expr;
use crate::engine::{Evaluator, Fault, Span, Step, Tracer};

/// A set of methods. The default holds every one.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Methods {
    names: Option<Arc<[Vec<u8>]>>,
    except: bool,
}

impl Methods {
    pub fn is_every(&self) -> bool {
        self.names.is_none()
    }

    fn contains(&self, method: &[u8]) -> bool {
        fn plain(method: &[u8]) -> &[u8] {
            if method == b"HEAD" { b"GET" } else { method }
        }
        self.names.as_ref().is_none_or(|names| names.iter().any(|name| plain(name) == plain(method)) != self.except)
    }
}

#[derive(Default)]
pub struct Access {
    /// The members of the `<RequireAny>` that every context stands for.
    requirements: Vec<Requirement>,
    merging: Option<Merging>,
    legacy: Option<Legacy>,
    allowed_methods: Option<(Methods, Span)>,
    tls_required: Option<Span>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Merging {
    Off,
    And,
    Or,
}

struct Requirement {
    span: Span,
    methods: Methods,
    negated: bool,
    check: Check,
}

enum Check {
    Constant(bool),
    Client(Networks),
    Local,
    Method(Methods),
    /// Whether each variable must be set or unset. One is enough.
    Env(Vec<(Vec<u8>, bool)>),
    Expr(Expr),
    All(Vec<Requirement>),
    Any(Vec<Requirement>),
}

/// `None` is neither for nor against.
type Verdict = Option<bool>;

/// mod_access_compat's settings, which a later context replaces all at once.
#[derive(Default)]
struct Legacy {
    /// Whether `Deny` has the last word, and so is the default.
    deny_wins: Vec<(Methods, bool, Span)>,
    satisfy_any: Vec<(Methods, bool)>,
    allow: Vec<Requirement>,
    deny: Vec<Requirement>,
}

impl Access {
    pub fn can_refuse(&self) -> bool {
        let is_open = |lines: &[Requirement]| matches!(lines, [Requirement { check: Check::Constant(true), .. }]);
        let by_legacy = self.legacy.as_ref().is_some_and(|it| !it.deny.is_empty() || !is_open(&it.allow));
        let by_require = !self.requirements.is_empty() && !is_open(&self.requirements);
        by_legacy || by_require || self.allowed_methods.is_some() || self.tls_required.is_some()
    }

    pub fn finish(&mut self) {
        join_networks(&mut self.requirements, false);
        if let Some(legacy) = &mut self.legacy {
            join_networks(&mut legacy.allow, false);
            join_networks(&mut legacy.deny, false);
        }
    }
}

/// Makes one set of each run of address lines of which any one decides: plain lines in a choice,
/// and negated lines in a `<RequireAll>`.
fn join_networks(lines: &mut Vec<Requirement>, negated: bool) {
    lines.dedup_by(|later, earlier| match (&mut later.check, &mut earlier.check) {
        (Check::Client(more), Check::Client(networks))
            if [later.negated, earlier.negated] == [negated; 2] && later.methods == earlier.methods =>
        {
            networks.append(more);
            true
        }
        _ => false,
    });
    for line in lines {
        match &mut line.check {
            Check::Client(networks) => networks.finish(),
            Check::All(members) => join_networks(members, true),
            Check::Any(members) => join_networks(members, false),
            _ => {}
        }
    }
}

impl Requirement {
    fn covers(&self, method: &[u8]) -> bool {
        match &self.check {
            Check::All(members) | Check::Any(members) => members.iter().any(|member| member.covers(method)),
            _ => self.methods.contains(method),
        }
    }
}

impl Run<'_> {
    pub fn check_access<T: Tracer>(&mut self, evaluator: &mut Evaluator<T>) -> Result<(), Stop> {
        if self.merged().all(|context| context.access.is_none()) {
            return Ok(());
        }
        let method = self.method();
        let methods = self.setting(|context| context.access.as_ref()?.allowed_methods.as_ref());
        if let Some((_, span)) = methods.filter(|(methods, _)| !methods.contains(method)) {
            evaluator.applied(*span);
            return Err(Stop::Refuse(405, "AllowMethods does not list the method"));
        }
        let mut refusal =
            self.setting(|context| context.access.as_ref()?.tls_required).filter(|_| !self.request.arrival.https);
        let mut either_suffices = false;
        if let Some(legacy) = self.setting(|context| context.access.as_ref()?.legacy.as_ref()) {
            either_suffices = legacy.satisfy_any.iter().rfind(|it| it.0.contains(method)).is_some_and(|it| it.1);
            refusal = refusal.or(self.legacy_refusal(legacy, evaluator)?);
        }
        if refusal.is_some() == either_suffices {
            refusal = self.require_refusal(self.state.chain.len(), evaluator)?.unwrap_or_default();
        }
        let Some(span) = refusal else { return Ok(()) };
        evaluator.applied(span);
        evaluator.record(|| Step::Applied { span });
        Err(Stop::Refuse(403, "access is denied"))
    }

    /// The line that refuses the request, if one does.
    fn legacy_refusal<T: Tracer>(
        &mut self,
        legacy: &Legacy,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Option<Span>, Fault> {
        let mut matching = |lines: &[Requirement]| {
            for line in lines {
                if line.covers(self.method()) && self.verdict(line, evaluator)? == Some(true) {
                    return Ok(Some(self.state.access_line));
                }
            }
            Ok::<_, Fault>(None)
        };
        let (is_allowed, denial) = (matching(&legacy.allow)?.is_some(), matching(&legacy.deny)?);
        Ok(match legacy.deny_wins.iter().rfind(|order| order.0.contains(self.method())) {
            Some(&(_, true, order)) => denial.or((!is_allowed).then_some(order)),
            _ => denial.filter(|_| !is_allowed),
        })
    }

    /// What the `Require` lines of the first `count` contexts say: `None` if none is about this method,
    /// and else the line that refuses the request, if one does.
    fn require_refusal<T: Tracer>(
        &mut self,
        count: usize,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Option<Option<Span>>, Fault> {
        let has_a_say = |access: &&Access| !access.requirements.is_empty() || access.merging == Some(Merging::Off);
        let last =
            (0..count).rev().find_map(|place| Some(place).zip(self.context(place).access.as_deref().filter(has_a_say)));
        let Some((place, access)) = last else { return Ok(None) };
        let mut own = None;
        if access.requirements.iter().any(|line| line.covers(self.method())) {
            own = Some(
                (self.join(&access.requirements, true, evaluator)? != Some(true)).then_some(self.state.access_line),
            );
        }
        Ok(match (access.merging, own) {
            (Some(Merging::And), None | Some(None)) | (Some(Merging::Or), None | Some(Some(_))) => {
                self.require_refusal(place, evaluator)?.or(own)
            }
            _ => own,
        })
    }

    /// `decisive` is the verdict that one member is enough for.
    fn join<T: Tracer>(
        &mut self,
        members: &[Requirement],
        decisive: bool,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Verdict, Fault> {
        let mut joined = None;
        for member in members {
            let out_of_scope = (!decisive).then_some(true);
            let verdict = if member.covers(self.method()) { self.verdict(member, evaluator)? } else { out_of_scope };
            if verdict == Some(decisive) {
                return Ok(verdict);
            }
            joined = joined.or(verdict);
        }
        Ok(joined)
    }

    fn verdict<T: Tracer>(&mut self, line: &Requirement, evaluator: &mut Evaluator<T>) -> Result<Verdict, Fault> {
        let arrival = &self.request.arrival;
        self.state.access_line = line.span;
        let verdict = match &line.check {
            Check::Constant(value) => Some(*value),
            Check::Client(networks) => {
                Some(networks.find(arrival.client).inspect(|&found| self.state.access_line = found).is_some())
            }
            Check::Local => Some(arrival.client.is_loopback() || arrival.client == arrival.local.ip()),
            Check::Method(methods) => Some(methods.contains(self.method())),
            Check::Env(names) => Some(names.iter().any(|(name, set)| self.state.env.get(name).is_some() == *set)),
            Check::Expr(expr) => Some(self.holds(expr, evaluator)?),
            Check::All(members) => self.join(members, false, evaluator)?,
            Check::Any(members) => self.join(members, true, evaluator)?,
        };
        if !matches!(line.check, Check::All(_) | Check::Any(_)) {
            evaluator.record(|| {
                Step::note(
                    self.state.access_line,
                    if verdict == Some(true) { "the request meets this" } else { "the request does not meet this" },
                )
            });
        }
        Ok(if line.negated { (verdict == Some(true)).then_some(false) } else { verdict })
    }
}
