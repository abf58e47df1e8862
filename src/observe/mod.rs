//! Counters, histograms and logs. Each worker has its own `Observer`; nothing here can make it wait.

mod entry;
mod metrics;
mod sink;
mod stderr;
mod summary;

use std::cell::{Cell, RefCell};
use std::fmt::Arguments;
use std::time::{Duration, Instant};

pub use self::entry::{Entry, LogFormat};
pub use self::metrics::{Counters, Latencies, Measures, Metrics};
pub use self::sink::LogSink;
pub use self::stderr::{detach_stderr, finish_stderr, log, log_text};
pub use self::summary::RequestSummary;

/// Access log lines are handed to their writer at this size, and at each tick.
const BATCH: usize = 64 * 1024;
/// A failing upstream must not turn into a flood on stderr.
const WARNINGS_PER_SECOND: u32 = 10;

#[derive(Clone)]
pub struct Outputs {
    pub access_log: Option<(LogSink, LogFormat)>,
    pub keeps_metrics: bool,
}

pub struct Observer {
    outputs: Outputs,
    metrics: RefCell<Metrics>,
    lines: RefCell<entry::Lines>,
    /// When the present second began, and the warnings in it.
    warned: Cell<(Instant, u32)>,
}

impl Observer {
    pub fn new(outputs: Outputs) -> Self {
        Self { outputs, metrics: RefCell::default(), lines: RefCell::default(), warned: Cell::new((Instant::now(), 0)) }
    }

    #[inline]
    pub fn keeps_metrics(&self) -> bool {
        self.outputs.keeps_metrics
    }

    #[inline]
    pub fn keeps_access_log(&self) -> bool {
        self.outputs.access_log.is_some()
    }

    /// The time, unless nobody will ask how long anything took.
    #[inline]
    pub fn stopwatch(&self) -> Option<Instant> {
        (self.keeps_metrics() || self.keeps_access_log()).then(Instant::now)
    }

    #[inline]
    pub fn count(&self, counter: impl FnOnce(&mut Counters) -> &mut u64) {
        *counter(&mut self.metrics.borrow_mut().counters) += 1;
    }

    pub fn metrics(&self) -> Metrics {
        self.metrics.borrow().clone()
    }

    #[inline]
    pub fn measure(&self, measures: &Measures) {
        if self.outputs.keeps_metrics {
            self.metrics.borrow_mut().record(measures);
        }
    }

    pub fn count_fallback(&self, cause: &str) {
        self.metrics.borrow_mut().count_fallbacks(cause, 1);
    }

    /// A notable entry is also a warning.
    pub fn log(&self, entry: &Entry, is_notable: bool) {
        if is_notable {
            self.warn(format_args!("{entry}"));
        }
        if let Some((_, format)) = self.outputs.access_log
            && self.lines.borrow_mut().push(entry, format).len() >= BATCH
        {
            self.flush();
        }
    }

    pub fn warn(&self, message: Arguments) {
        self.warned.update(|(since, count)| (since, count + 1));
        if self.warned.get().1 <= WARNINGS_PER_SECOND {
            log(message);
        }
    }

    pub fn flush(&self) {
        if let Some((sink, _)) = &self.outputs.access_log {
            self.metrics.borrow_mut().counters.log_lines_dropped += sink.offer(&mut self.lines.borrow_mut().text);
        }
        let (since, count) = self.warned.get();
        if count > 0 && since.elapsed() >= Duration::from_secs(1) {
            self.warned.set((Instant::now(), 0));
            if let unshown @ 1.. = count.saturating_sub(WARNINGS_PER_SECOND) {
                self.warn(format_args!("{unshown} more warnings were not shown"));
            }
        }
    }
}
