//! Runs a pattern's tree on regex-automata.

use std::sync::OnceLock;

use foldhash::HashMap;
use regex_automata::util::primitives::NonMaxUsize;
use regex_automata::{Input, meta};
use regex_syntax::hir::{self, Class, ClassBytes, ClassBytesRange, Hir, Look};

use super::compact::Compact;
use super::screen::WIDE;
use super::tree::{Node, Tree};
use super::{Syntax, class};
use crate::engine::memo::Searcher;

/// Below this weight a pattern is sure to compile, so that can wait for its first use.
const SURELY_FITS: u64 = 20_000;

/// How many patterns a worker runs on the meta engine before it prefers any compact form.
const HOT_PATTERNS: usize = 128;

/// How deep the alternatives of a wide choice are factored.
const MAX_FACTORING: usize = 16;

/// How characters meet the subject. A UTF-8 pattern on an ASCII subject can use `Bytes`,
/// whose automata are a fraction of the size.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Alphabet {
    Bytes,
    Unicode,
}

/// A pattern's engines, each built on first use: the index keeps most rules of a large file from ever running.
#[derive(Default)]
pub struct Automata {
    compact: OnceLock<Option<Compact>>,
    /// By `Alphabet`.
    full: [OnceLock<Option<meta::Regex>>; 2],
}

pub type AutomatonCaches = HashMap<(Searcher, Alphabet), Box<meta::Cache>>;

impl Automata {
    /// The compact form, if it has been built and is always the quickest.
    #[inline]
    pub fn direct(&self) -> Option<&Compact> {
        self.compact.get()?.as_ref().filter(|compact| compact.is_direct())
    }

    /// `None` if the pattern is too large.
    #[inline]
    pub fn search(
        &self,
        key @ (_, alphabet): (Searcher, Alphabet),
        tree: impl Fn() -> Option<Node>,
        input: &Input,
        slots: &mut [Option<NonMaxUsize>],
        caches: &mut AutomatonCaches,
    ) -> Option<bool> {
        if alphabet == Alphabet::Bytes
            && let Some(compact) = self.compact.get_or_init(|| Compact::new(&tree()?))
            && (compact.is_direct() || (caches.len() >= HOT_PATTERNS && !caches.contains_key(&key)))
            && let Some(found) = compact.search(input.haystack(), input.start(), slots)
        {
            return Some(found);
        }
        let regex = self.full[alphabet as usize].get_or_init(|| build(&tree()?, alphabet)).as_ref()?;
        let cache = caches.entry(key).or_insert_with(|| Box::new(regex.create_cache()));
        Some(if slots.is_empty() {
            regex.search_half_with(cache, input).is_some()
        } else {
            regex.search_slots_with(cache, input, slots).is_some()
        })
    }
}

pub fn can_run(tree: &Tree, syntax: Syntax) -> bool {
    let needs_backtracking = |node: &Node| match node {
        Node::Atomic(_) | Node::Around { .. } | Node::Reference { .. } => true,
        // After `(a*)*` a backtracker leaves the group empty, and an automaton leaves its last text.
        Node::Repeat { node, max, .. } if syntax != Syntax::Go && max.is_none_or(|max| max > 1) => {
            node.can_be_empty() && node.any(&|inner| matches!(inner, Node::Capture { .. }))
        }
        _ => false,
    };
    let alphabet = if syntax == Syntax::Pcre { Alphabet::Bytes } else { Alphabet::Unicode };
    !tree.root.any(&needs_backtracking) && (weight(&tree.root) < SURELY_FITS || build(&tree.root, alphabet).is_some())
}

/// Roughly, the number of NFA states.
fn weight(node: &Node) -> u64 {
    let inner = node.children().iter().map(weight).fold(2, u64::saturating_add);
    match node {
        Node::Set(set) => 20 + 4 * set.ranges().len() as u64,
        Node::Repeat { min, max, .. } => inner.saturating_mul(u64::from(max.unwrap_or(*min)).max(1)),
        _ => inner,
    }
}

/// `None` if the pattern is too large.
fn build(root: &Node, alphabet: Alphabet) -> Option<meta::Regex> {
    let config = meta::Config::new().utf8_empty(alphabet == Alphabet::Unicode).pool_capacity(1);
    meta::Builder::new().configure(config).build_from_hir(&lower(root, alphabet)).ok()
}

fn lower(node: &Node, alphabet: Alphabet) -> Hir {
    let bytes = |ranges: &mut dyn Iterator<Item = (u8, u8)>| {
        Hir::class(Class::Bytes(ClassBytes::new(ranges.map(|(first, last)| ClassBytesRange::new(first, last)))))
    };
    let children = || node.children().iter().map(|child| lower(child, alphabet)).collect();
    match (node, alphabet) {
        (Node::Char(char), Alphabet::Bytes) => {
            u8::try_from(*char).map_or_else(|_| Hir::fail(), |byte| Hir::literal([byte]))
        }
        (Node::Char(char), Alphabet::Unicode) => Hir::literal(char.to_string().into_bytes()),
        (&Node::Letter(lower), _) => {
            bytes(&mut [lower, lower.to_ascii_uppercase()].into_iter().map(|case| (case, case)))
        }
        (Node::Set(set), Alphabet::Bytes) => bytes(&mut class::byte_ranges(set)),
        (Node::Set(set), Alphabet::Unicode) => Hir::class(Class::Unicode(set.clone())),
        (Node::Assert(Look::WordUnicode), Alphabet::Bytes) => Hir::look(Look::WordAscii),
        (Node::Assert(Look::WordUnicodeNegate), Alphabet::Bytes) => Hir::look(Look::WordAsciiNegate),
        (Node::Assert(look), _) => Hir::look(*look),
        (Node::Sequence(_), _) => Hir::concat(children()),
        (Node::Choice(branches), _) if branches.len() >= WIDE => {
            lower_factored(branches.iter().map(steps_of).collect(), alphabet, MAX_FACTORING)
        }
        (Node::Choice(_), _) => Hir::alternation(children()),
        (&Node::Repeat { ref node, min, max, greedy }, _) => {
            Hir::repetition(hir::Repetition { min, max, greedy, sub: Box::new(lower(node, alphabet)) })
        }
        (Node::Capture { group, node }, _) => {
            Hir::capture(hir::Capture { index: *group as u32, name: None, sub: Box::new(lower(node, alphabet)) })
        }
        (Node::Atomic(_) | Node::Around { .. } | Node::Reference { .. }, _) => unreachable!("`can_run` excludes these"),
    }
}

fn steps_of(node: &Node) -> &[Node] {
    if let Node::Sequence(steps) = node { steps } else { std::slice::from_ref(node) }
}

/// Writes `ab|cd|ae` as `a(?:b|e)|cd`. Otherwise every state of the lazy DFA holds every alternative, and a few dozen
/// subjects fill its cache.
fn lower_factored(mut branches: Vec<&[Node]>, alphabet: Alphabet, depth: usize) -> Hir {
    let first_letter = |steps: &[Node]| match *steps.first()? {
        Node::Char(char) => Some(char.to_ascii_lowercase()),
        Node::Letter(lower) => Some(lower.into()),
        _ => None,
    };
    // Alternatives that start with different letters cannot both match, so their order is free.
    for neighbours in branches.chunk_by_mut(|a, b| first_letter(a).and(first_letter(b)).is_some()) {
        neighbours.sort_by_key(|steps| first_letter(steps));
    }
    let start_alike = |a: &&[Node], b: &&[Node]| {
        let can_match_one_way =
            matches!(a.first(), Some(Node::Char(_) | Node::Letter(_) | Node::Set(_) | Node::Assert(_)));
        depth > 0 && can_match_one_way && a.first() == b.first()
    };
    let each = branches.chunk_by(start_alike).map(|alike| match alike {
        [only] => Hir::concat(only.iter().map(|step| lower(step, alphabet)).collect()),
        _ => {
            let rests = lower_factored(alike.iter().map(|steps| &steps[1..]).collect(), alphabet, depth - 1);
            Hir::concat(vec![lower(&alike[0][0], alphabet), rests])
        }
    });
    Hir::alternation(each.collect())
}
