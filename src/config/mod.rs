//! Settings, from flags or from a file, and loading what they name.

mod rules;

pub use self::rules::{Loaded, RuleOptions};
