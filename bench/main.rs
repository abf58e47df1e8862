//! Micro-benchmarks. `cargo bench` runs them all; `cargo bench -- NAME...` runs some.

mod apache;
mod csv;
mod flatness;
mod iis;
mod parsing;
mod ping;
mod replay;
mod sap;
mod scaling;
mod support;
mod trie;
mod tyk;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const BENCHMARKS: &[(&str, fn())] = &[
    ("parsing", parsing::run),
    ("trie", trie::run),
    ("scaling", scaling::run),
    ("apache", apache::run),
    ("iis", iis::run),
    ("csv", csv::run),
    ("sap", sap::run),
    ("ping", ping::run),
    ("tyk", tyk::run),
    ("replay", replay::run),
];

fn main() {
    let wanted: Vec<String> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    for (name, run) in BENCHMARKS {
        match &wanted[..] {
            [only] if only == name => {
                println!("\n## {name}\n");
                run();
            }
            [_] => {}
            _ if wanted.is_empty() || wanted.iter().any(|word| word == name) => support::run_in_own_process(name),
            _ => {}
        }
    }
}
