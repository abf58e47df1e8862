//! Longest-prefix look-up: the SIMD trie, its portable twin, and the `matchit` router.

use std::hint::black_box;

use rerail::internals::{Portable, PrefixTrie, Vector};

use crate::support::{race, table, word};

pub fn run() {
    table(&["prefixes", "SIMD, ns", "portable, ns", "matchit, ns"]);
    for count in [1, 100, 10_000, 100_000] {
        let prefix = |number: usize| format!("/{}/{}/", word(number % 300), word(number));
        let trie = PrefixTrie::new((0..count).map(|number| (prefix(number), number)).collect());
        let mut router = matchit::Router::new();
        (0..count).for_each(|number| router.insert(prefix(number) + "{*rest}", number).unwrap());
        // Too many, and too random, for the branch predictor to learn their order.
        let mut random = fastrand::Rng::with_seed(1);
        let paths: Vec<String> = (0..65_536).map(|_| prefix(random.usize(..count)) + "page.html").collect();
        for path in &paths {
            assert_eq!(trie.longest(path.as_bytes(), |_, _| true).unwrap().1, router.at(path).unwrap().value);
        }
        let path = |turn: usize| black_box(&paths[turn % paths.len()]);
        let times = race(vec![
            Box::new(|turn| trie.for_each_prefix::<Vector>(path(turn).as_bytes(), |_, value| _ = black_box(*value))),
            Box::new(|turn| trie.for_each_prefix::<Portable>(path(turn).as_bytes(), |_, value| _ = black_box(*value))),
            Box::new(|turn| _ = black_box(router.at(path(turn)).map(|found| *found.value))),
        ]);
        println!("| {count} | {:.0} | {:.0} | {:.0} |", times[0], times[1], times[2]);
    }
}
