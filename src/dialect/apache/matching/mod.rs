//! Ways to choose by a name, a path or an address.

mod networks;
mod select;

pub use self::networks::Networks;
pub use self::select::{Entry, Matcher, Selector};
