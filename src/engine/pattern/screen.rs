//! A shortcut for patterns that list hundreds of alternatives, as block lists do.
//!
//! An alternative cannot match a subject that lacks its literal. So where one pass finds none of the literals, the
//! pattern without those alternatives gives the same result, and that pattern is small.

use super::literals::best_requirement;
use super::tree::Node;
use crate::engine::index::{Candidates, Index, Literal};

/// A choice of this many alternatives is wide.
pub const WIDE: usize = 32;

pub struct Screen(Index);

impl Screen {
    pub fn new(literals: Vec<Literal>) -> Self {
        Self(Index::new(&[(0, vec![literals.into_iter().map(|literal| (0, literal)).collect()])]))
    }

    pub fn finds_any(&self, subject: &[u8], candidates: &mut Candidates) -> bool {
        self.0.begin(0, candidates);
        self.0.probe(0, subject, 0, candidates);
        self.0.next(0, candidates).is_some()
    }
}

pub fn has_wide_choice(root: &Node) -> bool {
    root.any(&|node| matches!(node, Node::Choice(branches) if branches.len() >= WIDE))
}

/// Drops each alternative of a wide choice that has literals, and returns those.
pub fn narrow(node: &mut Node) -> Vec<Literal> {
    let mut literals = Vec::new();
    if let Node::Choice(branches) = node
        && branches.len() >= WIDE
    {
        branches.retain(|branch| best_requirement(branch).map(|found| literals.extend(found)).is_none());
        if branches.is_empty() {
            *node = Node::Set(regex_syntax::hir::ClassUnicode::empty());
        }
    }
    literals.extend(node.children_mut().iter_mut().flat_map(narrow));
    literals
}
