//! The ways in which a test may be filed in a sieve, and how those of its parts add up.

use std::fmt::Debug;
use std::hash::{BuildHasher, Hash};

use foldhash::quality::FixedState;
use foldhash::{HashMap, HashSet};

use crate::engine::index::{KeySet, Literal, Requirement};
use crate::engine::{Order, Relation, Template, Variable};

/// Where none of the keys is found, the test is sure to fail.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Way {
    pub(super) keys: KeySet,
    /// Stands for the marks that it then leaves. Tests with the same number leave the same marks.
    pub(super) marks: Option<u64>,
}

impl Way {
    /// The same, for a test that also does what `effect` stands for when it fails.
    pub fn marked(self, effect: impl Hash) -> Self {
        Self { marks: Some(hash((self.marks, effect))), ..self }
    }

    fn shortest_key(&self) -> Option<usize> {
        self.keys.iter().map(|(_, literal)| literal.bytes.len()).min()
    }
}

fn hash(value: impl Hash) -> u64 {
    FixedState::default().hash_one(value)
}

/// A number for a test, which must print the same as another only if it means the same.
pub fn meaning_of(test: impl Debug) -> u64 {
    hash(format!("{test:?}"))
}

/// The inputs of a sieve's tests, each once, by number.
pub struct Subjects<V: Variable> {
    numbers: HashMap<Template<V>, usize>,
    templates: Vec<Template<V>>,
}

impl<V: Variable> Default for Subjects<V> {
    fn default() -> Self {
        Self { numbers: HashMap::default(), templates: Vec::new() }
    }
}

impl<V: Variable> Subjects<V> {
    pub fn templates(&self) -> &[Template<V>] {
        &self.templates
    }

    /// For a test that fails unless `input` meets each of the requirements.
    /// Any groups in `input` must be the same at the look-up as at the test.
    pub fn ways(&mut self, input: &Template<V>, requirements: &[Requirement]) -> Vec<Way> {
        if requirements.is_empty() {
            return Vec::new();
        }
        let number = self.numbers.get(input).copied().unwrap_or_else(|| {
            self.numbers.insert(input.clone(), self.templates.len());
            self.templates.push(input.clone());
            self.templates.len() - 1
        });
        let marks = (!input.is_pure()).then(|| hash(input));
        let way = |any_of: &Requirement| Way { keys: any_of.iter().map(|it| (number, it.clone())).collect(), marks };
        requirements.iter().map(way).collect()
    }

    /// As `ways`, for a comparison.
    pub fn ways_to_compare(&mut self, input: &Template<V>, how: (Relation, Order), operand: &Template<V>) -> Vec<Way> {
        match (how, operand.as_constant()) {
            ((Relation::Equal, Order::Bytes | Order::IgnoringCase), Some(text)) => {
                self.ways(input, &[vec![Literal::whole(text)]])
            }
            _ => Vec::new(),
        }
    }
}

/// For parts that are tried until one passes. It takes the ways of each.
pub fn any_of(parts: impl IntoIterator<Item = Vec<Way>>) -> Vec<Way> {
    let mut joined = Way { keys: Vec::new(), marks: None };
    let mut marks_so_far = HashSet::default();
    for ways in parts {
        let Some(way) = ways.into_iter().max_by_key(Way::shortest_key) else { return Vec::new() };
        joined.keys.extend(way.keys);
        if let Some(marks) = way.marks.filter(|&marks| marks_so_far.insert(marks)) {
            joined = joined.marked(marks);
        }
    }
    vec![joined]
}

/// For parts that are tried until one fails. A pure part leaves no marks, whether it passes or not.
///
/// Any part's way will do. The marks are then those of the parts before it too, and whether a marking part is reached
/// depends on all that come before it.
pub fn all_of<P>(
    parts: &[P],
    mut ways_of: impl FnMut(&P) -> Vec<Way>,
    is_pure: impl Fn(&P) -> bool,
    meaning: impl Fn(&P) -> u64,
) -> Vec<Way> {
    let mut all = Vec::new();
    let mut is_pure_so_far = true;
    // Meanings are dear to work out, and most rules need none.
    let mut known_parts = 0;
    let mut meaning_so_far = 0;
    for (place, part) in parts.iter().enumerate() {
        for way in ways_of(part) {
            if is_pure_so_far && way.marks.is_none() {
                all.push(way);
                continue;
            }
            meaning_so_far = parts[known_parts..place].iter().fold(meaning_so_far, |all, it| hash((all, meaning(it))));
            known_parts = place;
            all.push(way.marked(meaning_so_far));
        }
        is_pure_so_far &= is_pure(part);
    }
    all
}
