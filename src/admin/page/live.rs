//! What the page polls: the state of the rules, and the workers' totals.
//! The page takes each total from the next, so any number of viewers need no state here.

use serde_json::{Value, json};

use super::{Load, LoadErrors, Running};

pub fn state(load: &Load, errors: &LoadErrors, running: Option<&Running>) -> Value {
    json!({
        "version": env!("CARGO_PKG_VERSION"),
        "load": load.number,
        "tree": load.catalogue().tree,
        "errors": errors,
        "proxy": running.map(totals),
    })
}

fn totals(running: &Running) -> Value {
    let snapshots = running.workers.snapshots(false);
    let metrics = running.workers.metrics();
    let buckets = metrics.total_time.histogram.iter_recorded();
    json!({
        "workers": snapshots.len(),
        "connections": snapshots.iter().map(|snapshot| snapshot.open_connections).sum::<usize>(),
        "statuses": metrics.statuses().collect::<Vec<_>>(),
        "fallbacks": metrics.fallbacks,
        "microseconds": buckets.map(|bucket| (bucket.value_iterated_to(), bucket.count_at_value())).collect::<Vec<_>>(),
    })
}
