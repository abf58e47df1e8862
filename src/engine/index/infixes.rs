//! Finds every occurrence of many literals in one pass, whatever the case of the letters.
//!
//! The automata are aho-corasick's. Subjects are a few dozen bytes, so its own search would spend more on starting and
//! resuming than on reading them.

use aho_corasick::Anchored;
use aho_corasick::automaton::Automaton;
use aho_corasick::dfa::{self, DFA};
use aho_corasick::nfa::contiguous::{self, NFA};

/// Up to this many bytes of literals the automaton is a DFA, which needs about 256 bytes for each. A larger one loses in
/// cache misses what it gains in steps.
const MAX_DFA_BYTES: usize = 4096;
const FITS: &str = "rule files are too small to exhaust an automaton's state numbers";

#[derive(Debug)]
pub struct Infixes {
    automaton: Kind,
    /// How far from the end of a text an occurrence that counts can start.
    reach: usize,
}

#[derive(Debug)]
enum Kind {
    Few(Box<DFA>),
    Many(Box<NFA>),
}

impl Infixes {
    /// None of the literals may be empty. `are_suffixes` says that only occurrences at the end of a text count.
    pub fn new(literals: &[&[u8]], are_suffixes: bool) -> Self {
        let lengths = || literals.iter().map(|literal| literal.len());
        let automaton = if lengths().sum::<usize>() <= MAX_DFA_BYTES {
            let built = dfa::Builder::new().ascii_case_insensitive(true).prefilter(false).build(literals);
            Kind::Few(Box::new(built.expect(FITS)))
        } else {
            let mut builder = contiguous::Builder::new();
            let built = builder.ascii_case_insensitive(true).prefilter(false).dense_depth(3).build(literals);
            Kind::Many(Box::new(built.expect(FITS)))
        };
        Self { automaton, reach: if are_suffixes { lengths().max().unwrap_or(0) } else { usize::MAX } }
    }

    /// Visits each occurrence, with the literal's number and whether it ends the text.
    #[inline]
    pub fn for_each(&self, text: &[u8], visit: impl FnMut(usize, bool)) {
        let text = &text[text.len().saturating_sub(self.reach)..];
        match &self.automaton {
            Kind::Few(automaton) => scan(&**automaton, text, visit),
            Kind::Many(automaton) => scan(&**automaton, text, visit),
        }
    }
}

#[inline]
fn scan(automaton: &impl Automaton, text: &[u8], mut visit: impl FnMut(usize, bool)) {
    let mut state = automaton.start_state(Anchored::No).expect("it is built for unanchored searches");
    for (place, &byte) in text.iter().enumerate() {
        state = automaton.next_state(Anchored::No, state, byte);
        if automaton.is_match(state) {
            for found in 0..automaton.match_len(state) {
                visit(automaton.match_pattern(state, found).as_usize(), place + 1 == text.len());
            }
        }
    }
}
