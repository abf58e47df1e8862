//! What each fuzz target checks. `cargo test` runs the same functions on the inputs under `inputs/`.

pub mod conditions;
pub mod fastcgi;
pub mod framing;
pub mod index;
pub mod loaders;
pub mod logs;
pub mod passwords;
pub mod patterns;
pub mod ranges;
pub mod urls;
