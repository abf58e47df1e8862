//! Keeps the cost of a block list from growing with its lines.

use super::{Check, Requirement};
use crate::dialect::apache::language::Var;
use crate::engine::Loader;
use crate::engine::sieve::{Sieve, Subjects, meaning_of};

/// Makes one set of each run of address lines of which any one decides: plain lines in a choice,
/// and negated lines in a `<RequireAll>`.
pub fn join_networks(lines: &mut Vec<Requirement>, negated: bool) {
    lines.dedup_by(|later, earlier| match (&mut later.check, &mut earlier.check) {
        (Check::Client(more), Check::Client(networks))
            if [later.negated, earlier.negated] == [negated; 2] && later.methods == earlier.methods =>
        {
            networks.append(more);
            true
        }
        _ => false,
    });
    for line in lines {
        match &mut line.check {
            Check::Client(networks) => networks.finish(),
            Check::All(members) => join_networks(members, true),
            Check::Any(members) => join_networks(members, false),
            _ => {}
        }
    }
}

/// Gives each group among `lines` its sieve, and returns that of `lines`. `is_choice` says that any one of them admits.
pub fn sieve(lines: &mut [Requirement], is_choice: bool, loader: &mut Loader) -> Option<Sieve<Var>> {
    for line in lines.iter_mut() {
        line.sieve = match &mut line.check {
            Check::All(members) => sieve(members, false, loader),
            Check::Any(members) => sieve(members, true, loader),
            _ => None,
        };
    }
    let ways_of = |place: usize, subjects: &mut Subjects<Var>| {
        let line = &lines[place];
        // Where no line settles the matter, the last is named as its cause.
        let is_last = place + 1 == lines.len();
        match &line.check {
            Check::Expr(expr) if !is_last && !expr.reads_address() => {
                // A line that settles nothing still has a say, so one of each kind must be weighed.
                let kind = meaning_of((line.negated, &line.methods));
                let ways = expr.ways_to_be(is_choice || line.negated, subjects);
                ways.into_iter().map(|way| way.marked(kind)).collect()
            }
            _ => Vec::new(),
        }
    };
    Sieve::of_run(lines, ways_of, lines.first()?.span, "access lines", loader)
}
