//! What several dialects took over from one another, mostly from Apache's mod_rewrite.

pub mod clock;
pub mod document;
pub mod encoding;
pub mod facts;
pub mod flags;
pub mod glob;
pub mod template;
pub mod traps;
pub mod tree;
pub mod upstream;
pub mod vary;
pub mod words;
pub mod xml;
