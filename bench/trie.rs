//! Longest-prefix look-up: the SIMD trie, its portable twin, and the `matchit` router.

use std::hint::black_box;

use rerail::internals::{Portable, PrefixTrie, Vector};

use crate::support::{race, table, word};

const PATHS: usize = 65_536;

fn prefix(number: usize) -> String {
    format!("/{}/{}/", word(number % 300), word(number))
}

/// Too many, and too random, for the branch predictor to learn their order.
fn paths(prefixes: usize) -> Vec<String> {
    let mut random = fastrand::Rng::with_seed(1);
    (0..PATHS).map(|_| prefix(random.usize(..prefixes)) + "page.html").collect()
}

pub fn run() {
    table(&["prefixes", "SIMD, ns", "portable, ns", "matchit, ns"]);
    for count in [1, 100, 10_000, 100_000] {
        // Each contender has its own copies. Otherwise the first would bring them into the cache for the second.
        let [vector, portable] = [(); 2].map(|()| PrefixTrie::new((0..count).map(|it| (prefix(it), it)).collect()));
        let paths = [(); 3].map(|()| paths(count));
        let mut router = matchit::Router::new();
        (0..count).for_each(|number| router.insert(prefix(number) + "{*rest}", number).unwrap());
        for path in &paths[0] {
            assert_eq!(vector.longest(path.as_bytes(), |_, _| true).unwrap().1, router.at(path).unwrap().value);
        }
        let path = |contender: usize, turn: usize| black_box(&paths[contender][turn % PATHS]);
        let read = |_, value: &usize| _ = black_box(*value);
        let times = race(vec![
            Box::new(|turn| vector.for_each_prefix::<Vector>(path(0, turn).as_bytes(), read)),
            Box::new(|turn| portable.for_each_prefix::<Portable>(path(1, turn).as_bytes(), read)),
            Box::new(|turn| _ = black_box(router.at(path(2, turn)).map(|found| *found.value))),
        ]);
        println!("| {count} | {:.0} | {:.0} | {:.0} |", times[0], times[1], times[2]);
    }
}
