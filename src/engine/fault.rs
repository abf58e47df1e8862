//! A request that the rules could not decide.

use super::Span;
use super::pattern::StepLimit;

/// Ends evaluation. The client gets the status; the log and the trace get the cause.
/// For an answer that rules give on purpose, fill in the `Decision` instead.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fault {
    pub status: u16,
    pub cause: &'static str,
    /// The rule at fault. If `None` when evaluation ends, it becomes the last rule that applied.
    pub span: Option<Span>,
    /// Where there is a fallback, the request goes there instead.
    pub falls_back: bool,
}

impl Fault {
    /// There is a rule file on disk that was not loaded, and it may guard what the request asks for.
    /// Under `serve`, the request waits for a reload and is decided again.
    pub const STALE_RULES: Self = Self::new(503, "a rule file on the request's way is not loaded yet");

    pub const fn new(status: u16, cause: &'static str) -> Self {
        Self { status, cause, span: None, falls_back: false }
    }

    /// For a request that only the old server can answer rightly. With no fallback it gets 403.
    pub const fn cannot_run(cause: &'static str) -> Self {
        Self { status: 403, cause, span: None, falls_back: true }
    }

    pub fn is_stale_rules(&self) -> bool {
        self.cause == Self::STALE_RULES.cause
    }

    /// Blames `span`, unless something more exact is blamed already.
    pub fn at(self, span: Span) -> Self {
        Self { span: self.span.or(Some(span)), ..self }
    }
}

impl From<StepLimit> for Fault {
    fn from(_: StepLimit) -> Self {
        Self::new(500, "a pattern reached its step limit")
    }
}
