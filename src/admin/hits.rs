//! Hits for each rule. They are JSON and not metrics, because rules are too many to be labels.

use std::cmp::Reverse;
use std::sync::Arc;

use foldhash::HashMap;
use serde_json::{Value, json};

use super::{Running, parameter};
use crate::http::Request;
use crate::workbench::explain::{Place, working_folder};

const DEFAULT_LIMIT: usize = 1000;

/// The busiest rules first, up to `?limit=`. Counting starts anew with each reload.
pub fn report(request: &Request, running: &Running) -> Value {
    let plan = running.plan();
    let mut counted = HashMap::default();
    for snapshot in running.workers.snapshots(true).into_iter().filter(|snapshot| Arc::ptr_eq(&snapshot.plan, &plan)) {
        for (rule, hits) in snapshot.hits {
            *counted.entry(rule).or_insert(0u64) += hits;
        }
    }
    let all = plan
        .sites
        .iter()
        .enumerate()
        .flat_map(|(number, site)| site.rules.spans.iter().map(move |&span| (number, span)));
    let mut rules: Vec<_> = all.map(|rule| (Reverse(counted.get(&rule).copied().unwrap_or(0)), rule)).collect();
    let total = rules.len();
    let never_hit = rules.iter().filter(|(Reverse(hits), _)| *hits == 0).count();
    let limit = parameter(request, "limit").and_then(|limit| limit.parse().ok()).unwrap_or(DEFAULT_LIMIT);
    // The page asks every few seconds, and there may be a million.
    if limit < total {
        rules.select_nth_unstable(limit);
        rules.truncate(limit);
    }
    rules.sort_unstable();
    let base = working_folder();
    let listed = rules.into_iter().map(|(Reverse(hits), (number, span))| {
        let site = &plan.sites[number];
        let Place { file, line, source, .. } = Place::new(span, &site.rules.sources, &base);
        json!({ "site": site.name, "file": file, "line": line, "source": source, "hits": hits })
    });
    json!({ "total": total, "never_hit": never_hit, "rules": listed.collect::<Vec<_>>() })
}
