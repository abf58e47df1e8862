//! A whole decision against the number of regex rules, with the index and without.

use rerail::internals::{Decision, Dialect, Request, RuleOptions};

use crate::support::{RuleSet, race, request, table, word};

/// A rule, and a path that only it matches. The kinds take turns: an anchored prefix,
/// a leading alternation, and a literal only in the middle.
fn rule(number: usize) -> (String, String) {
    let name = word(number);
    let (pattern, path) = match number % 3 {
        0 => (format!(r"^/{name}/(\d+)/([a-z-]+)$"), format!("/{name}/{number}/some-title")),
        1 => (format!("^/(en|de|fr)/{name}/(.*)$"), format!("/de/{name}/guide/intro")),
        _ => (format!("^/([^/]+)/{name}/(.+)\\.html$"), format!("/archive/{name}/page.html")),
    };
    (format!("RewriteRule {pattern} /new/{number}/$1/$2 [L]\n"), path)
}

fn rule_set(count: usize, without_index: bool) -> RuleSet {
    let options = RuleOptions {
        rules: Some("rules".into()),
        dialect: Some(Dialect::Tomcat),
        without_index,
        ..RuleOptions::default()
    };
    RuleSet::load_with(options, [("rules", (0..count).map(|number| rule(number).0).collect())])
}

pub fn run() {
    let miss = |turn: usize| {
        format!("/{}/{}/{turn}/index.html?ref=feed", ["de", "blog", "static"][turn % 3], word(500_000 + turn))
    };
    let misses: Vec<Request> = (0..512).map(|turn| request(&miss(turn), &[])).collect();
    let is_miss = |decision: &Decision| decision.applied.is_empty();
    table(&["rules", "miss, ns", "hit, ns", "miss without the index, ns", "load, s", "peak, MB"]);
    for count in [1, 10, 100, 1_000, 10_000, 100_000] {
        let indexed = rule_set(count, false);
        let plain = (count <= 1_000).then(|| rule_set(count, true));
        let hits: Vec<Request> = (0..count.min(2_500)).map(|turn| request(&rule(turn * 7919 % count).1, &[])).collect();
        let mut contenders =
            vec![indexed.deciding(&misses, is_miss), indexed.deciding(&hits, |it| it.changed_target().is_some())];
        contenders.extend(plain.as_ref().map(|plain| plain.deciding(&misses, is_miss)));
        let times = race(contenders);
        let plain_time = times.get(2).map_or(String::new(), |time| format!("{time:.0}"));
        let load = indexed.load_time.as_secs_f64();
        let peak = indexed.peak_megabytes;
        println!("| {count} | {:.0} | {:.0} | {plain_time} | {load:.2} | {peak} |", times[0], times[1]);
    }
}
