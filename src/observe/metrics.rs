//! One worker's counts. They are copied out and added up only when someone asks.

use std::collections::BTreeMap;
use std::time::Duration;

use hdrhistogram::Histogram;

const HOUR_IN_MICROSECONDS: u64 = 3_600_000_000;

/// The figures of one finished exchange.
#[derive(Clone, Copy, Debug)]
pub struct Measures {
    pub status: u16,
    pub body_bytes: u64,
    pub total_time: Duration,
    /// From sending the request to the response's head.
    pub upstream_time: Option<Duration>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    pub connections: u64,
    pub tls_failures: u64,
    pub overloads: u64,
    pub response_bytes: u64,
    pub upstream_connects: u64,
    pub upstream_reuses: u64,
    pub upstream_retries: u64,
    pub log_lines_dropped: u64,
}

/// Times in microseconds, to two significant figures, and their exact sum.
#[derive(Clone, Debug)]
pub struct Latencies {
    pub histogram: Histogram<u64>,
    pub sum: Duration,
}

impl Default for Latencies {
    fn default() -> Self {
        let histogram = Histogram::new_with_bounds(1, HOUR_IN_MICROSECONDS, 2).expect("the bounds are valid");
        Self { histogram, sum: Duration::ZERO }
    }
}

impl Latencies {
    fn record(&mut self, time: Duration) {
        self.histogram.saturating_record(time.as_micros() as u64);
        self.sum += time;
    }

    fn add(&mut self, other: &Self) {
        self.histogram.add(&other.histogram).expect("all have the same bounds");
        self.sum += other.sum;
    }
}

#[derive(Clone, Debug)]
pub struct Metrics {
    pub counters: Counters,
    /// Indexed by status.
    statuses: Vec<u64>,
    /// By cause. Causes come from the rules, never from a request.
    pub fallbacks: BTreeMap<String, u64>,
    pub total_time: Latencies,
    pub upstream_time: Latencies,
}

impl Default for Metrics {
    fn default() -> Self {
        Self {
            counters: Counters::default(),
            statuses: vec![0; 1000],
            fallbacks: BTreeMap::new(),
            total_time: Latencies::default(),
            upstream_time: Latencies::default(),
        }
    }
}

impl Metrics {
    pub(super) fn record(&mut self, measures: &Measures) {
        self.statuses[usize::from(measures.status.min(999))] += 1;
        self.counters.response_bytes += measures.body_bytes;
        // A tunnel's lifetime is no latency.
        if measures.status != 101 {
            self.total_time.record(measures.total_time);
        }
        measures.upstream_time.into_iter().for_each(|time| self.upstream_time.record(time));
    }

    pub(super) fn count_fallbacks(&mut self, cause: &str, count: u64) {
        match self.fallbacks.get_mut(cause) {
            Some(total) => *total += count,
            None => _ = self.fallbacks.insert(cause.to_owned(), count),
        }
    }

    /// Each status that has occurred, and how often.
    pub fn statuses(&self) -> impl Iterator<Item = (usize, u64)> {
        self.statuses.iter().copied().enumerate().filter(|&(_, count)| count > 0)
    }

    pub fn add(&mut self, other: &Self) {
        self.statuses.iter_mut().zip(&other.statuses).for_each(|(own, other)| *own += other);
        other.fallbacks.iter().for_each(|(cause, &count)| self.count_fallbacks(cause, count));
        self.total_time.add(&other.total_time);
        self.upstream_time.add(&other.upstream_time);
        let own = &mut self.counters;
        let other = &other.counters;
        own.connections += other.connections;
        own.tls_failures += other.tls_failures;
        own.overloads += other.overloads;
        own.response_bytes += other.response_bytes;
        own.upstream_connects += other.upstream_connects;
        own.upstream_reuses += other.upstream_reuses;
        own.upstream_retries += other.upstream_retries;
        own.log_lines_dropped += other.log_lines_dropped;
    }
}
