//! Bounds the processor time of one decision, so that a looping rule file costs only its own request.

use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

use super::{Fault, Pattern};

/// Decisions shorter than this never read the CPU clock, which takes a system call.
const GRACE: Duration = Duration::from_millis(2);
const ALLOWANCE: Duration = Duration::from_millis(40);

#[derive(Clone, Copy, Debug, Default)]
pub enum Budget {
    #[default]
    Untouched,
    Since(Instant),
    /// In the thread's CPU time: waiting for a busy core is not the rules' fault.
    Until(Duration),
}

impl Budget {
    /// Called before each search with a pattern.
    #[inline]
    pub fn charge_for(&mut self, pattern: &Pattern) -> Result<(), Fault> {
        if pattern.backtracks() { self.check() } else { Ok(()) }
    }

    /// Called before each step whose number or cost the rule file does not bound.
    pub fn check(&mut self) -> Result<(), Fault> {
        let cpu_time = || Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default();
        match *self {
            Self::Untouched => *self = Self::Since(Instant::now()),
            Self::Since(start) if start.elapsed() > GRACE => *self = Self::Until(cpu_time() + ALLOWANCE),
            Self::Until(end) if cpu_time() > end => {
                return Err(Fault::new(500, "the rules used up their time for one request"));
            }
            _ => {}
        }
        Ok(())
    }
}
