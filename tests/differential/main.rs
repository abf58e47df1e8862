//! Puts generated sites and requests to a real Apache and to rerail, which must agree.
//!
//! `DIFFERENTIAL_SEEDS=100..200 cargo test --test differential` tries other seeds.

#[path = "../sites/fixtures.rs"]
#[allow(dead_code, reason = "the sites' tests use the rest")]
mod fixtures;
mod generate;
mod httpd;
mod rules;
mod sites;
#[path = "../proxy/support/mod.rs"]
#[allow(dead_code, unused_imports, reason = "the proxy's tests use the rest")]
mod support;

use std::ops::Range;

/// At most one request in this many may be left out because rerail differs on purpose.
const LEFT_OUT_ONE_IN: usize = 50;

fn seeds(usual: Range<u64>) -> Range<u64> {
    let Ok(range) = std::env::var("DIFFERENTIAL_SEEDS") else { return usual };
    let (first, end) = range.split_once("..").expect("DIFFERENTIAL_SEEDS has the form 0..10");
    first.parse().unwrap()..end.parse().unwrap()
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

#[derive(Default)]
struct Tally {
    asked: usize,
    left_out: usize,
    disagreements: Vec<String>,
}

impl Tally {
    /// Apache's answer is `None` for a request that is left out. `case` describes the request and its site.
    fn agree(&mut self, theirs: Option<String>, ours: String, case: impl FnOnce() -> String) -> bool {
        self.asked += 1;
        match theirs {
            None => self.left_out += 1,
            Some(theirs) if theirs == ours => {}
            Some(theirs) => {
                self.disagreements.push(format!("== apache: {theirs}\n   rerail: {ours}\n{}\n", case()));
                return false;
            }
        }
        true
    }

    fn conclude(mut self) {
        self.disagreements.sort_by_key(String::len);
        let Self { asked, left_out, disagreements } = self;
        println!("{asked} requests, of which {left_out} were left out");
        assert!(
            disagreements.is_empty(),
            "{} sites disagree, the smallest first:\n{}",
            disagreements.len(),
            disagreements.join("\n")
        );
        assert!(left_out * LEFT_OUT_ONE_IN <= asked, "{left_out} of {asked} requests were left out");
    }
}
