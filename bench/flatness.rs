//! The cost of a decision with 5,000 rules, against the same decision with one.

use rerail::internals::{Decision, Request};

use crate::support::{RuleSet, race, table};

pub const MANY: usize = 5_000;

/// A kind of rule set, and requests for it.
pub struct Shape<'a> {
    pub name: &'a str,
    /// Loads the rules with these numbers.
    pub rules: &'a dyn Fn(&[usize]) -> RuleSet,
    /// A request that only the rule with this number takes.
    pub request: &'a dyn Fn(usize) -> Request,
    pub is_hit: &'a dyn Fn(&Decision) -> bool,
}

/// A hit is on the last rule. Spread hits go to all of them in turn, so that no rule stays in the CPU's caches.
pub fn compare(shapes: &[Shape]) {
    let columns = ["miss, 1", "miss, 5,000", "ratio", "hit, 1", "hit, 5,000", "ratio", "spread hits", "load, s"];
    table(&[&["ns for a decision"], &columns[..]].concat());
    for Shape { name, rules, request, is_hit } in shapes {
        let one = rules(&[MANY - 1]);
        let many = rules(&Vec::from_iter(0..MANY));
        let misses: Vec<_> = (0..256).map(|turn| request(100_000 + turn)).collect();
        let last = [request(MANY - 1)];
        let spread = Vec::from_iter((0..MANY).map(|turn| request(turn * 7919 % MANY)));
        let is_miss = |decision: &Decision| !is_hit(decision);
        let times = race(vec![
            one.deciding(&misses, is_miss),
            many.deciding(&misses, is_miss),
            one.deciding(&last, is_hit),
            many.deciding(&last, is_hit),
            many.deciding(&spread, is_hit),
        ]);
        let pair = |at: usize| format!("{:.0} | {:.0} | {:.2}", times[at], times[at + 1], times[at + 1] / times[at]);
        println!("| {name} | {} | {} | {:.0} | {:.2} |", pair(0), pair(2), times[4], many.load_time.as_secs_f64());
    }
}

/// Whether the request is forwarded to a path under `/new`.
pub fn is_rewritten(decision: &Decision) -> bool {
    decision.changed_target().is_some_and(|target| target.starts_with(b"/new"))
}
