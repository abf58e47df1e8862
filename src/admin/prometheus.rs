//! `/metrics`, in Prometheus's text format.

use std::fmt::{Display, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Running;
use crate::observe::{Latencies, LogSink};
use crate::proxy::Snapshot;

/// In microseconds.
const BUCKETS: [u64; 17] = [
    100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000, 2_500_000,
    5_000_000, 10_000_000, 60_000_000,
];

#[derive(Default)]
struct Page {
    text: String,
    family: &'static str,
}

impl Page {
    fn family(&mut self, name: &'static str, kind: &str, help: &str) -> &mut Self {
        _ = writeln!(self.text, "# HELP rerail_{name} {help}\n# TYPE rerail_{name} {kind}");
        self.family = name;
        self
    }

    fn sample(&mut self, suffix: &str, labels: &[(&str, &str)], value: impl Display) -> &mut Self {
        let escaped = |text: &str| text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
        let labels: Vec<String> = labels.iter().map(|(name, text)| format!("{name}=\"{}\"", escaped(text))).collect();
        let labels = if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
        _ = writeln!(self.text, "rerail_{}{suffix}{labels} {value}", self.family);
        self
    }

    fn single(&mut self, name: &'static str, help: &str, value: impl Display) {
        self.family(name, if name.ends_with("_total") { "counter" } else { "gauge" }, help).sample("", &[], value);
    }

    fn histogram(&mut self, name: &'static str, help: &str, Latencies { histogram, sum }: &Latencies) {
        self.family(name, "histogram", help);
        for bound in BUCKETS {
            self.sample("_bucket", &[("le", &(bound as f64 / 1e6).to_string())], histogram.count_between(0, bound));
        }
        self.sample("_bucket", &[("le", "+Inf")], histogram.len());
        self.sample("_sum", &[], sum.as_secs_f64()).sample("_count", &[], histogram.len());
    }
}

pub fn render(running: &Running) -> String {
    let snapshots = running.workers.snapshots(false);
    let metrics = running.workers.metrics();
    let counters = metrics.counters;
    let sum = |count: fn(&Snapshot) -> usize| snapshots.iter().map(count).sum::<usize>();
    let mut page = Page::default();

    page.family("requests_total", "counter", "Requests by status; 444 is a close by rule, 499 a client that left.");
    for (status, count) in metrics.statuses() {
        page.sample("", &[("status", &status.to_string())], count);
    }
    page.family("fallbacks_total", "counter", "Requests passed to the old server, by cause.");
    for (cause, count) in &metrics.fallbacks {
        page.sample("", &[("cause", cause)], count);
    }
    page.histogram(
        "request_duration_seconds",
        "From a request's head to the end of its response.",
        &metrics.total_time,
    );
    page.histogram(
        "upstream_duration_seconds",
        "From sending a request to the head of its response.",
        &metrics.upstream_time,
    );
    page.single("response_bytes_total", "Body bytes sent to clients.", counters.response_bytes);
    page.single("connections_total", "Client connections accepted.", counters.connections);
    page.single("open_connections", "Client connections open now.", sum(|it| it.open_connections));
    page.single("tls_handshake_failures_total", "Failed handshakes with clients.", counters.tls_failures);
    page.single("overloads_total", "Times that a worker ran out of connections or descriptors.", counters.overloads);

    page.family("upstream_tries_total", "counter", "Tries of an upstream, by the connection used.")
        .sample("", &[("connection", "new")], counters.upstream_connects)
        .sample("", &[("connection", "reused")], counters.upstream_reuses);
    page.single("upstream_retries_total", "Tries after a failed one.", counters.upstream_retries);
    page.single(
        "upstream_idle_connections",
        "Upstream connections waiting for reuse.",
        sum(|it| it.idle_upstream_connections),
    );
    page.family("upstream_healthy", "gauge", "1 unless a member fails its health check or some worker has ejected it.");
    let plan = running.plan();
    for (pool_number, pool) in plan.pools.iter().enumerate() {
        for (number, member) in pool.members.iter().enumerate() {
            let is_ejected = snapshots.iter().any(|it| Arc::ptr_eq(&it.plan, &plan) && it.ejected[pool_number][number]);
            page.sample(
                "",
                &[("pool", &pool.name), ("upstream", &member.url)],
                u8::from(member.is_healthy.load(Relaxed) && !is_ejected),
            );
        }
    }

    page.family("reloads_total", "counter", "Reloads by result.")
        .sample("", &[("result", "success")], running.reloads.load(Relaxed))
        .sample("", &[("result", "failure")], running.failed_reloads.load(Relaxed));
    page.single(
        "last_reload_successful",
        "0 while old rules serve because the new ones are bad.",
        u8::from(!running.last_reload_failed.load(Relaxed)),
    );
    page.single("rules", "Rules loaded.", plan.sites.iter().map(|site| site.rules.spans.len()).sum::<usize>());
    page.single("workers", "Workers that answered this scrape.", snapshots.len());
    let unwritten = running.access_log.as_ref().map_or(0, LogSink::unwritten_lines);
    page.single(
        "access_log_dropped_lines_total",
        "Lines lost to a slow or failing disk.",
        counters.log_lines_dropped + unwritten,
    );
    page.text
}
