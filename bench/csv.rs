//! A redirect list of a million rows against a short one.

use rerail::internals::{Dialect, Outcome, Request};

use crate::support::{RuleSet, race, request, table, word};

/// Every hundredth row is a prefix.
fn source(number: usize) -> String {
    format!("/archive/{}/{number}-{}", word(number / 50), word(number))
}

fn row(number: usize) -> String {
    let end = if number % 100 == 99 { "/*" } else { ".html" };
    format!("{}{end},/articles/{}/{number}{end},301\n", source(number), word(number))
}

/// In the form that the plugin Redirection imports.
fn pattern_row(number: usize) -> String {
    format!("^{}\\.(html|php)$,/moved/{number}/$1,1\n", source(number))
}

pub fn run() {
    compare("rows", [1_000_000, 1_000, 10], row);
    println!();
    compare("pattern rows", [100_000, 1_000, 10], pattern_row);
}

fn compare(kind: &str, counts: [usize; 3], row: fn(usize) -> String) {
    let lists =
        counts.map(|count| RuleSet::load(Dialect::Csv, "list.csv", [("list.csv", (0..count).map(row).collect())]));
    let requests = |count: usize, end: &str| -> Vec<Request> {
        (0..2_000).map(|turn| request(&(source(turn * 7918 % count / 2 * 2) + end), &[])).collect()
    };
    let hits = counts.map(|count| requests(count, ".html"));
    let misses = counts.map(|count| requests(count, ".htm"));
    let contenders = lists.iter().zip(hits.iter().zip(&misses)).flat_map(|(list, (hits, misses))| {
        [
            list.deciding(misses, |it| it.outcome == Outcome::Forward),
            list.deciding(hits, |it| it.outcome == Outcome::Answer),
        ]
    });
    table(&[kind, "miss, ns", "hit, ns"]);
    for (count, times) in counts.iter().zip(race(contenders.collect()).chunks(2)).rev() {
        println!("| {count} | {:.0} | {:.0} |", times[0], times[1]);
    }
    let load = lists[0].load_time.as_secs_f64();
    let peak = lists[0].peak_megabytes;
    println!("\n{} {kind} load in {load:.2} s, with a peak of {peak} MB.", counts[0]);
}
