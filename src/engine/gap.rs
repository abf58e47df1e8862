//! What becomes of a request that meets something which rerail cannot run.
//!
//! A reader reports such things to its `Loader` as it finds them, and says where each scope begins and ends: a folder,
//! a section, a rule, an API, a route. It gets back a [`Gap`] for the scope, which its driver has the decision `enter`
//! at the point where the old server would have reached it. The rest is decided here, for every dialect alike:
//!
//! | the command line has | the request |
//! | --- | --- |
//! | `--allow-unsupported` for a guard | may be forwarded only to the upstream, with its URL unchanged |
//! | `--allow-unsupported` for a handler | cannot be run |
//! | `--fallback` | goes to the old server as it arrived |
//! | neither | never comes, since the rules do not load |

use super::{Decision, Fault, Outcome, Responded, RuleSet, Scratch, Span, Trace};
use crate::http::{Request, Response};

/// What a feature that rerail lacks would have done, which says how far a waiver of it can be trusted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Purpose {
    /// It is known to keep nobody out: it edits or logs.
    Harmless,
    /// It may keep somebody out, and the upstream can do that in its place.
    Guard,
    /// It decides where the request goes, so that without it there is nowhere safe to send it.
    Handler,
}

/// The first thing in a scope that rerail does not run. The default is a scope that runs whole.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Gap {
    #[default]
    None,
    WaivedGuard(Span),
    WaivedHandler(Span),
    FallsBack(Span),
}

impl Gap {
    pub fn is_none(self) -> bool {
        self == Self::None
    }

    /// Whether no request gets past it, so that the rest of its scope need not be built.
    pub fn is_impassable(self) -> bool {
        matches!(self, Self::WaivedHandler(_) | Self::FallsBack(_))
    }

    /// The gap of a scope that has both.
    pub fn or(self, other: Self) -> Self {
        if self.is_impassable() || (!self.is_none() && !other.is_impassable()) { self } else { other }
    }
}

const UNSUPPORTED: Fault = Fault::cannot_run("the rules use something here that rerail does not run");
const NO_HANDLER: Fault = Fault::cannot_run("the handler is waived, and plain forwarding cannot take its place");
const ESCAPES_GUARD: Fault = Fault::cannot_run("the rules would take the request out from under a waived guard");

impl Decision {
    /// To be called when the request reaches a scope. An error ends the evaluation, as any fault does.
    #[inline]
    pub fn enter(&mut self, gap: Gap) -> Result<(), Fault> {
        match gap {
            Gap::None => Ok(()),
            Gap::WaivedGuard(span) => {
                self.waived_guard.get_or_insert(span);
                Ok(())
            }
            Gap::WaivedHandler(span) => Err(NO_HANDLER.at(span)),
            Gap::FallsBack(span) => Err(UNSUPPORTED.at(span)),
        }
    }

    /// A waived guard is enforced by the upstream, which can do so only if it gets the URL that the guard is on.
    pub(super) fn check_waived_guard(&self) -> Result<(), Fault> {
        let Some(span) = self.waived_guard else { return Ok(()) };
        let stays_guarded = match self.outcome {
            Outcome::Forward => {
                let goes_to_upstream = self.upstream().is_none() || self.upstream_is_own;
                goes_to_upstream && self.changed_target().is_none() && self.method.is_empty()
            }
            // A redirect or a refusal gives nothing away. A mock does.
            Outcome::Answer => self.response.status >= 300,
            Outcome::File | Outcome::Script => false,
            Outcome::Abort | Outcome::NeedsBody | Outcome::Fallback => true,
        };
        if stays_guarded { Ok(()) } else { Err(ESCAPES_GUARD.at(span)) }
    }
}

/// Puts a whole rule set behind a gap that none of its own scopes took. There are no rules if they did not load.
pub fn behind(gap: Gap, rules: Option<Box<dyn RuleSet>>) -> Option<Box<dyn RuleSet>> {
    match rules {
        _ if gap.is_impassable() => Some(Box::new(Behind { gap, rules: None })),
        Some(rules) if !gap.is_none() => Some(Box::new(Behind { gap, rules: Some(rules) })),
        rules => rules,
    }
}

struct Behind {
    gap: Gap,
    rules: Option<Box<dyn RuleSet>>,
}

impl RuleSet for Behind {
    fn decide(
        &self,
        request: &Request,
        decision: &mut Decision,
        scratch: &mut Scratch,
        trace: Option<&mut Trace>,
    ) -> Result<(), Fault> {
        decision.enter(self.gap)?;
        self.rules.as_ref().map_or(Ok(()), |rules| rules.decide(request, decision, scratch, trace))
    }

    fn recover(
        &self,
        request: &Request,
        status: u16,
        decision: &mut Decision,
        scratch: &mut Scratch,
        trace: Option<&mut Trace>,
    ) -> Result<(), Fault> {
        self.rules.as_ref().map_or(Ok(()), |rules| rules.recover(request, status, decision, scratch, trace))
    }

    fn respond(
        &self,
        request: &Request,
        decision: &mut Decision,
        response: &mut Response,
        scratch: &mut Scratch,
        trace: Option<&mut Trace>,
    ) -> Result<Responded, Fault> {
        match &self.rules {
            Some(rules) => rules.respond(request, decision, response, scratch, trace),
            None => Ok(Responded::Done),
        }
    }
}
