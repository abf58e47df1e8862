//! Finds every occurrence of many literals in one pass, whatever the case of the letters.
//!
//! The automata are aho-corasick's. Subjects are a few dozen bytes, so its own search would spend more on starting and
//! resuming than on reading them.

use aho_corasick::Anchored;
use aho_corasick::automaton::Automaton;
use aho_corasick::dfa::{self, DFA};
use aho_corasick::nfa::contiguous::{self, NFA};

/// Up to this many bytes of literals the automaton is a DFA, which needs about 256 bytes for each.
const MAX_DFA_BYTES: usize = 128 * 1024;
const FITS: &str = "rule files are too small to exhaust an automaton's state numbers";

#[derive(Debug)]
pub enum Infixes {
    Few(Box<DFA>),
    Many(Box<NFA>),
}

impl Infixes {
    /// None of the literals may be empty.
    pub fn new(literals: &[&[u8]]) -> Self {
        if literals.iter().map(|literal| literal.len()).sum::<usize>() <= MAX_DFA_BYTES {
            let built = dfa::Builder::new().ascii_case_insensitive(true).prefilter(false).build(literals);
            Self::Few(Box::new(built.expect(FITS)))
        } else {
            let mut builder = contiguous::Builder::new();
            let built = builder.ascii_case_insensitive(true).prefilter(false).dense_depth(4).build(literals);
            Self::Many(Box::new(built.expect(FITS)))
        }
    }

    /// Visits each occurrence, with the literal's number and whether it ends the text.
    #[inline]
    pub fn for_each(&self, text: &[u8], visit: impl FnMut(usize, bool)) {
        match self {
            Self::Few(automaton) => scan(&**automaton, text, visit),
            Self::Many(automaton) => scan(&**automaton, text, visit),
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
