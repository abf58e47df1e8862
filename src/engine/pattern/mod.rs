//! Regular expressions in four syntaxes, on two engines.
//!
//! Each syntax is parsed into one tree. regex-automata runs whatever it can, in linear time; only
//! look-around, back-references and the like go to PCRE2, under a step limit. The same tree gives
//! the literals that the rule index files the pattern under.

mod automaton;
mod backtracker;
mod class;
mod compact;
mod literals;
mod parse;
mod sample;
mod screen;
#[cfg(test)]
mod tests;
mod tree;

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use foldhash::HashMap;
use regex_automata::Input;
use regex_automata::util::primitives::NonMaxUsize;

use self::automaton::{Alphabet, Automata, AutomatonCaches};
use self::backtracker::Backtracker;
pub use self::sample::Style;
use self::screen::Screen;
use self::tree::Node;
use super::index::{Candidates, Requirement};
use super::memo::Searcher;

/// The longest pattern, in bytes.
const MAX_LENGTH: usize = 256 * 1024;
/// The most patterns that one worker keeps search state for.
const MAX_CACHES: usize = 16 * 1024;
/// The most patterns built from requests that one worker keeps compiled.
const MAX_BUILT: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Syntax {
    /// PCRE2 without UTF mode: pattern and subject are bytes. The others are UTF-8.
    Pcre,
    Java,
    EcmaScript,
    /// RE2, as in Go.
    Go,
}

/// How to read a pattern. In every syntax `$` is the very end only.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PatternOptions {
    pub syntax: Syntax,
    pub ignore_case: bool,
    /// Whether `.` matches line ends.
    pub dot_all: bool,
    /// Whether it must match the whole subject, and not just somewhere in it.
    pub whole: bool,
}

impl PatternOptions {
    pub const fn new(syntax: Syntax) -> Self {
        Self { syntax, ignore_case: false, dot_all: false, whole: false }
    }

    pub const fn ignore_case(self, ignore_case: bool) -> Self {
        Self { ignore_case, ..self }
    }

    pub const fn dot_all(self) -> Self {
        Self { dot_all: true, ..self }
    }

    pub const fn whole(self) -> Self {
        Self { whole: true, ..self }
    }
}

/// Appends a pattern, valid in every syntax, that matches `text` literally.
pub fn quote(text: &[u8], out: &mut Vec<u8>) {
    for &byte in text {
        if byte.is_ascii_punctuation() {
            out.push(b'\\');
        }
        out.push(byte);
    }
}

/// Why a pattern does not compile.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PatternError(String);

impl fmt::Display for PatternError {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

/// A search was given up. This says nothing about whether the pattern matches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StepLimit;

/// Where a match and its groups lie in the subject.
#[derive(Clone, Debug, Default)]
pub struct Groups(Vec<Option<NonMaxUsize>>);

impl Groups {
    /// How many there are, counting the whole match as group 0.
    pub fn count(&self) -> usize {
        self.0.len() / 2
    }

    /// `None` if there is no such group, or it took no part.
    pub fn get(&self, group: usize) -> Option<Range<usize>> {
        let &[Some(start), Some(end)] = self.0.get(2 * group..2 * group + 2)? else { return None };
        Some(start.get()..end.get())
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    pub fn push(&mut self, range: Option<Range<usize>>) {
        self.0.extend(range.map_or([None; 2], |range| [range.start, range.end].map(NonMaxUsize::new)));
    }
}

/// One worker's search state, made for each pattern when that worker first needs it.
#[derive(Default)]
pub struct PatternCaches {
    engines: EngineCaches,
    repaired: Vec<u8>,
    /// The patterns that were lately built from requests, by their source.
    built: HashMap<Box<[u8]>, Pattern>,
}

impl PatternCaches {
    pub fn compile(&mut self, source: &[u8], options: PatternOptions) -> Option<Pattern> {
        if let Some(pattern) = self.built.get(source).filter(|pattern| pattern.0.options == options) {
            return Some(pattern.clone());
        }
        let pattern = Pattern::new(source, options).ok()?;
        // Clients choose these, so their search state goes with them.
        if self.built.len() == MAX_BUILT {
            self.built.drain().for_each(|(_, old)| self.engines.forget(&old));
        }
        if let Some(old) = self.built.insert(source.into(), pattern.clone()) {
            self.engines.forget(&old);
        }
        Some(pattern)
    }
}

#[derive(Default)]
struct EngineCaches {
    automata: AutomatonCaches,
    backtrackers: HashMap<(Searcher, bool), pcre2::bytes::CaptureLocations>,
    screened: Candidates,
}

impl EngineCaches {
    fn forget(&mut self, pattern: &Pattern) {
        for id in pattern.0.narrowed.iter().map(|narrowed| narrowed.id).chain([pattern.0.id]) {
            for (alphabet, variant) in [(Alphabet::Bytes, false), (Alphabet::Unicode, true)] {
                self.automata.remove(&(id, alphabet));
                self.backtrackers.remove(&(id, variant));
            }
        }
    }
}

/// A subject made ready for one pattern.
#[derive(Clone, Copy)]
pub struct Haystack<'a> {
    alphabet: Alphabet,
    bytes: &'a [u8],
}

/// A compiled pattern. Clones share it.
#[derive(Clone)]
pub struct Pattern(Arc<Compiled>);

struct Compiled {
    /// Unique in the process, so that a cache can never meet the wrong pattern, reloads included.
    id: Searcher,
    options: PatternOptions,
    group_count: usize,
    engine: Engine,
    narrowed: Option<Box<Narrowed>>,
    source: Box<[u8]>,
    names: Vec<(String, usize)>,
    requirements: Vec<Requirement>,
}

/// For the subjects in which the screen finds nothing.
struct Narrowed {
    id: Searcher,
    screen: Screen,
    engine: Engine,
}

enum Engine {
    Automata(Automata),
    Backtracker(Box<Backtracker>),
}

impl Engine {
    /// The engine for the same pattern without the alternatives that a screen looks for.
    fn narrowed(&self, root: &Node, syntax: Syntax) -> Option<Box<Narrowed>> {
        if !screen::has_wide_choice(root) {
            return None;
        }
        let mut rest = root.clone();
        let literals = screen::narrow(&mut rest);
        let engine = match self {
            _ if literals.is_empty() => return None,
            Self::Automata(_) => Self::Automata(Automata::default()),
            // PCRE2 numbers groups as it meets them.
            Self::Backtracker(_) if rest.capture_count() != root.capture_count() => return None,
            Self::Backtracker(_) => Self::Backtracker(Box::new(Backtracker::from_tree(&rest, syntax).ok()?)),
        };
        Some(Box::new(Narrowed { id: Searcher::unique(), screen: Screen::new(literals), engine }))
    }
}

impl fmt::Debug for Pattern {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "Pattern({}, {:?})", self.source().escape_ascii(), self.options())
    }
}

impl Pattern {
    pub fn new(source: &[u8], options: PatternOptions) -> Result<Self, PatternError> {
        if source.len() > MAX_LENGTH {
            return Err(PatternError("the pattern is longer than 256 KiB".into()));
        }
        let mut narrowed = None;
        let (engine, group_count, names, requirements) = match parse::parse(source, options) {
            Ok(tree) => {
                let engine = if automaton::can_run(&tree, options.syntax) {
                    Engine::Automata(Default::default())
                } else if options.syntax == Syntax::Go {
                    return Err(PatternError("the pattern is too large".into()));
                } else {
                    Engine::Backtracker(Box::new(Backtracker::from_tree(&tree.root, options.syntax)?))
                };
                narrowed = engine.narrowed(&tree.root, options.syntax);
                (engine, tree.group_count, tree.names, literals::requirements(&tree.root))
            }
            // PCRE2 knows more of its own syntax than our parser does, and has the last word on errors.
            Err(_) if options.syntax == Syntax::Pcre => {
                let backtracker = Backtracker::from_source(source, options)?;
                let (group_count, names) = backtracker.groups();
                (Engine::Backtracker(Box::new(backtracker)), group_count, names, Vec::new())
            }
            Err(error) => return Err(error),
        };
        Ok(Self(Arc::new(Compiled {
            id: Searcher::unique(),
            options,
            group_count,
            engine,
            narrowed,
            source: source.into(),
            names,
            requirements,
        })))
    }

    pub fn source(&self) -> &[u8] {
        &self.0.source
    }

    pub fn options(&self) -> PatternOptions {
        self.0.options
    }

    /// How many groups it has, counting the whole match as group 0.
    pub fn group_count(&self) -> usize {
        self.0.group_count
    }

    /// The named groups and their numbers.
    pub fn group_names(&self) -> &[(String, usize)] {
        &self.0.names
    }

    pub fn backtracks(&self) -> bool {
        matches!(self.0.engine, Engine::Backtracker(_))
    }

    /// Each of these is met by every subject that the pattern matches.
    pub fn requirements(&self) -> &[Requirement] {
        &self.0.requirements
    }

    pub(super) fn searcher(&self) -> Searcher {
        self.0.id
    }

    /// The short way for the plainest patterns, which needs no caches. `None` if this search must go the usual way.
    /// Unless it finds a match, `groups` is left empty.
    #[inline]
    pub(super) fn find_directly(&self, subject: &[u8], groups: Option<&mut Groups>) -> Option<bool> {
        let Engine::Automata(automata) = &self.0.engine else { return None };
        let compact = automata.direct()?;
        if self.alphabet(subject) != Alphabet::Bytes {
            return None;
        }
        let Some(groups) = groups else { return compact.search(subject, 0, &mut []) };
        let found = compact.search(subject, 0, self.slots(groups));
        if found != Some(true) {
            groups.clear();
        }
        found
    }

    pub fn is_match(&self, subject: &[u8], caches: &mut PatternCaches) -> Result<bool, StepLimit> {
        self.search(subject, 0, &mut [], caches)
    }

    /// Finds the leftmost match that starts at or after `start`, and fills in `groups`.
    pub fn find_at(
        &self,
        subject: &[u8],
        start: usize,
        groups: &mut Groups,
        caches: &mut PatternCaches,
    ) -> Result<bool, StepLimit> {
        Ok(start <= subject.len() && self.search(subject, start, self.slots(groups), caches)?)
    }

    /// As `find_at`, without reading the whole subject again to learn its alphabet.
    pub fn find_in(
        &self,
        haystack: Haystack,
        start: usize,
        groups: &mut Groups,
        caches: &mut PatternCaches,
    ) -> Result<bool, StepLimit> {
        Ok(start <= haystack.bytes.len() && self.run(haystack, start, self.slots(groups), &mut caches.engines)?)
    }

    /// `repaired` holds a copy of `subject` if that is not the UTF-8 that this pattern needs.
    #[inline]
    pub fn haystack<'a>(&self, subject: &'a [u8], repaired: &'a mut Vec<u8>) -> Haystack<'a> {
        let alphabet = self.alphabet(subject);
        Haystack { alphabet, bytes: if alphabet == Alphabet::Bytes { subject } else { repair_utf8(subject, repaired) } }
    }

    #[inline]
    fn alphabet(&self, subject: &[u8]) -> Alphabet {
        if self.0.options.syntax == Syntax::Pcre || subject.is_ascii() { Alphabet::Bytes } else { Alphabet::Unicode }
    }

    #[inline]
    fn slots<'a>(&self, groups: &'a mut Groups) -> &'a mut [Option<NonMaxUsize>] {
        groups.0.clear();
        groups.0.resize(2 * self.0.group_count, None);
        &mut groups.0
    }

    fn search(
        &self,
        subject: &[u8],
        start: usize,
        slots: &mut [Option<NonMaxUsize>],
        caches: &mut PatternCaches,
    ) -> Result<bool, StepLimit> {
        self.run(self.haystack(subject, &mut caches.repaired), start, slots, &mut caches.engines)
    }

    fn run(
        &self,
        Haystack { alphabet, bytes: subject }: Haystack,
        start: usize,
        slots: &mut [Option<NonMaxUsize>],
        caches: &mut EngineCaches,
    ) -> Result<bool, StepLimit> {
        let compiled = &*self.0;
        if caches.automata.len() + caches.backtrackers.len() >= MAX_CACHES {
            *caches = EngineCaches::default();
        }
        let mut engine = &compiled.engine;
        let mut id = compiled.id;
        // A document is searched again after each match, and must not be screened whole each time.
        if let Some(narrowed) = compiled.narrowed.as_deref()
            && start == 0
            && !narrowed.screen.finds_any(subject, &mut caches.screened)
        {
            engine = &narrowed.engine;
            id = narrowed.id;
        }
        match engine {
            Engine::Backtracker(backtracker) => backtracker.search(id, subject, start, slots, &mut caches.backtrackers),
            Engine::Automata(automata) => {
                let tree = || {
                    let mut root = parse::parse(&compiled.source, compiled.options).ok()?.root;
                    if id != compiled.id {
                        screen::narrow(&mut root);
                    }
                    Some(root)
                };
                let input = Input::new(subject).range(start..).earliest(slots.is_empty());
                automata.search((id, alphabet), tree, &input, slots, &mut caches.automata).ok_or(StepLimit)
            }
        }
    }
}

/// Stands a substitute character in for each byte that is not UTF-8. Offsets stay the same, and `.`
/// still matches, so a stray byte in a header cannot slip past a pattern that guards a site.
fn repair_utf8<'a>(subject: &'a [u8], buffer: &'a mut Vec<u8>) -> &'a [u8] {
    if std::str::from_utf8(subject).is_ok() {
        return subject;
    }
    buffer.clear();
    for chunk in subject.utf8_chunks() {
        buffer.extend_from_slice(chunk.valid().as_bytes());
        buffer.extend(chunk.invalid().iter().map(|_| 0x1a));
    }
    buffer
}
