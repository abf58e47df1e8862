//! Hits for each rule. They are JSON and not metrics, because rules are too many to be labels.

use std::cmp::Reverse;
use std::sync::Arc;

use foldhash::HashMap;
use serde_json::{Value, json};

use super::Running;
use crate::http::url::query_pairs;
use crate::http::{Request, parse_digits};

const DEFAULT_LIMIT: u64 = 1000;

/// The busiest rules first, up to `?limit=`. Counting starts anew with each reload.
pub fn report(request: &Request, running: &Running) -> Value {
    let (plan, mut counted) = (running.plan(), HashMap::default());
    for snapshot in running.workers.snapshots(true).into_iter().filter(|snapshot| Arc::ptr_eq(&snapshot.plan, &plan)) {
        snapshot.hits.into_iter().for_each(|(rule, hits)| *counted.entry(rule).or_insert(0u64) += hits);
    }
    let all = plan
        .sites
        .iter()
        .enumerate()
        .flat_map(|(number, site)| site.rules.spans.iter().map(move |&span| (number, span)));
    let mut rules: Vec<_> = all.map(|rule| (Reverse(counted.get(&rule).copied().unwrap_or(0)), rule)).collect();
    rules.sort_unstable();
    let limit = query_pairs(request.query().unwrap_or_default())
        .find(|(name, _)| *name == b"limit")
        .and_then(|(_, limit)| parse_digits(limit));
    let listed = rules.iter().take(limit.unwrap_or(DEFAULT_LIMIT) as usize).map(|&(Reverse(hits), (number, span))| {
        let site = &plan.sites[number];
        let (file, line) = site.rules.sources.locate(span);
        json!({ "site": site.name, "file": file.to_string_lossy(), "line": line, "hits": hits })
    });
    json!({ "total": rules.len(), "never_hit": rules.iter().filter(|rule| rule.0.0 == 0).count(), "rules": listed.collect::<Vec<_>>() })
}
