//! The workers' totals. The page takes each from the next, so any number of viewers need no state here.

use std::sync::atomic::Ordering::Relaxed;

use serde_json::{Value, json};

use super::Running;

pub fn totals(running: &Running) -> Value {
    let snapshots = running.workers.snapshots(false);
    let metrics = running.workers.metrics();
    let buckets = metrics.total_time.histogram.iter_recorded();
    json!({
        "version": env!("CARGO_PKG_VERSION"),
        "workers": snapshots.len(),
        "connections": snapshots.iter().map(|snapshot| snapshot.open_connections).sum::<usize>(),
        "reloads": running.reloads.load(Relaxed),
        "last_reload_failed": running.last_reload_failed.load(Relaxed),
        "statuses": metrics.statuses().collect::<Vec<_>>(),
        "microseconds": buckets.map(|bucket| (bucket.value_iterated_to(), bucket.count_at_value())).collect::<Vec<_>>(),
    })
}
