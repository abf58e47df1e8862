//! Finds the literal text that a pattern cannot match without.
//!
//! The result may be met by subjects that do not match, never the reverse. That is all the index
//! needs, so letters are folded to lower case and look-around counts as nothing.

use regex_syntax::hir::Look;

use super::tree::Node;
use crate::engine::index::{Literal, Requirement};

/// Sets with more members than this end a literal instead of multiplying it.
const MAX_SET: usize = 4;
/// The most strings that multiplying two lists may give.
const MAX_PRODUCT: usize = 64;
const MAX_LITERAL: usize = 256;

pub fn requirements(root: &Node) -> Vec<Requirement> {
    let mut finder = Finder { run: vec![Literal::default()], found: Vec::new() };
    finder.visit(root);
    finder.end_run();
    finder.found
}

struct Finder {
    /// Every string that the nodes since the last gap can match.
    run: Vec<Literal>,
    found: Vec<Requirement>,
}

impl Finder {
    fn visit(&mut self, node: &Node) {
        match node {
            Node::Sequence(_) | Node::Capture { .. } | Node::Atomic(_) => {
                node.children().iter().for_each(|child| self.visit(child));
            }
            // The common case, without the lists that `strings` would make.
            &Node::Char(char) if char.is_ascii_graphic() => self.push_byte(char.to_ascii_lowercase() as u8),
            &Node::Letter(lower) => self.push_byte(lower),
            _ => match (strings(node), node) {
                (Some(strings), _) => self.push_strings(strings),
                (None, Node::Repeat { node, min: 1.., .. }) => {
                    self.visit(node);
                    self.end_run();
                }
                (None, Node::Choice(branches)) => {
                    self.end_run();
                    let each: Option<Vec<Requirement>> = branches.iter().map(best_requirement).collect();
                    self.found.extend(each.map(|each| each.concat()));
                }
                (None, _) => self.end_run(),
            },
        }
    }

    fn push_byte(&mut self, byte: u8) {
        if self.run.iter().any(|literal| literal.at_end || literal.bytes.len() >= MAX_LITERAL) {
            self.end_run();
        }
        self.run.iter_mut().for_each(|literal| literal.bytes.push(byte));
    }

    fn push_strings(&mut self, strings: Vec<Literal>) {
        if let Some(longer) = product(&self.run, &strings) {
            self.run = longer;
        } else {
            self.end_run();
            self.run = strings;
        }
    }

    fn end_run(&mut self) {
        let run = std::mem::replace(&mut self.run, vec![Literal::default()]);
        if run.iter().all(Literal::excludes_anything) {
            self.found.push(run);
        }
    }
}

pub fn best_requirement(branch: &Node) -> Option<Requirement> {
    let shortest = |any_of: &Requirement| any_of.iter().map(|one| one.bytes.len() + usize::from(one.at_start)).min();
    requirements(branch).into_iter().max_by_key(shortest)
}

/// Every string that the node can match, if they are few.
fn strings(node: &Node) -> Option<Vec<Literal>> {
    let text = |bytes: &[u8]| Literal { bytes: bytes.to_ascii_lowercase(), ..Literal::default() };
    match node {
        // Whether a character above ASCII is one byte or several depends on the syntax: allow both.
        &Node::Char(char) if !char.is_ascii() && u8::try_from(char).is_ok() => {
            Some(vec![text(&[char as u8]), text(char.to_string().as_bytes())])
        }
        // It also stands in for bytes that are not UTF-8, which the index sees as they are.
        Node::Char('\x1a') => None,
        Node::Char(char) => Some(vec![text(char.to_string().as_bytes())]),
        Node::Letter(lower) => Some(vec![text(&[*lower])]),
        Node::Set(set) => {
            let members: Vec<char> =
                set.iter().flat_map(|range| range.start()..=range.end()).take(MAX_SET + 1).collect();
            let each = members.iter().map(|&member| strings(&Node::Char(member)));
            if members.len() <= MAX_SET { union(each) } else { None }
        }
        Node::Assert(look) => {
            Some(vec![Literal { at_start: *look == Look::Start, at_end: *look == Look::End, bytes: Vec::new() }])
        }
        Node::Around { .. } => Some(vec![Literal::default()]),
        Node::Choice(branches) => union(branches.iter().map(strings)),
        Node::Repeat { node, min: 0, max: Some(1), .. } => {
            union([strings(node), Some(vec![Literal::default()])].into_iter())
        }
        Node::Repeat { .. } | Node::Reference { .. } => None,
        Node::Sequence(_) | Node::Capture { .. } | Node::Atomic(_) => {
            node.children().iter().try_fold(vec![Literal::default()], |front, child| product(&front, &strings(child)?))
        }
    }
}

fn union(lists: impl Iterator<Item = Option<Vec<Literal>>>) -> Option<Vec<Literal>> {
    let mut all = lists.collect::<Option<Vec<_>>>()?.concat();
    all.sort_unstable();
    all.dedup();
    Some(all)
}

/// Each of `fronts` followed by each of `backs`, less the pairs that put text beyond an anchor.
fn product(fronts: &[Literal], backs: &[Literal]) -> Option<Vec<Literal>> {
    let too_many = fronts.len() * backs.len() > MAX_PRODUCT && fronts.len() > 1 && backs.len() > 1;
    if too_many || fronts.iter().any(|front| front.bytes.len() >= MAX_LITERAL) {
        return None;
    }
    let pairs = fronts.iter().flat_map(|front| backs.iter().map(move |back| (front, back)));
    let possible = pairs
        .filter(|(front, back)| (!front.at_end || back.bytes.is_empty()) && (!back.at_start || front.bytes.is_empty()));
    let joined = possible.map(|(front, back)| Literal {
        bytes: [&front.bytes[..], &back.bytes].concat(),
        at_start: front.at_start || back.at_start,
        at_end: front.at_end || back.at_end,
    });
    Some(joined.collect())
}
