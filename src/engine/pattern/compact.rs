//! A plain pattern as a few cache lines of steps.
//!
//! A third engine has to earn its place. The meta engine's tables take over 10 KB for each pattern, and when traffic is
//! spread over thousands of rules, fetching them costs far more than searching. In the load test's `hit` scenario, whole
//! requests need about 15% more CPU without this one, and the process 40 MB more memory. It is also the quicker for
//! the patterns that nearly every file has, such as `^(.*)$`, since it need not read what `.*` takes.
//!
//! Most rules are literals, runs of a set and groups, which it tries directly. It backtracks, so it gives up after a
//! fixed amount of work and leaves the search to the meta engine.

use std::ops::Range;

use regex_automata::util::primitives::NonMaxUsize;
use regex_syntax::hir::Look;

use super::tree::Node;

/// This also bounds the depth of recursion.
const MAX_STEPS: usize = 64;
/// Steps taken plus bytes scanned, for one search.
const MAX_WORK: usize = 2048;
const MAX_DIRECT_CHOICES: usize = 3;
const UNBOUNDED: u8 = u8::MAX;
const LITERAL: usize = 13;

#[derive(Clone, Copy, Debug)]
enum Step {
    /// If `folded`, the bytes are in lower case and match either.
    Literal {
        bytes: [u8; LITERAL],
        length: u8,
        folded: bool,
    },
    /// Bytes within any of the ranges. Unused ranges repeat the first.
    Run {
        ranges: [(u8, u8); 6],
        min: u8,
        max: u8,
        greedy: bool,
    },
    /// A `Run` of any bytes at all, which need not be read.
    Any {
        min: u8,
        max: u8,
        greedy: bool,
    },
    Save(u8),
    Start,
    End,
    /// Goes on, and if that fails, from this step.
    Fork(u8),
    Jump(u8),
}

/// For subjects in which a character is a byte.
pub struct Compact {
    steps: Box<[Step]>,
    is_direct: bool,
}

impl Compact {
    /// `None` if the pattern is not plain enough.
    pub fn new(root: &Node) -> Option<Self> {
        let mut compiler = Compiler { steps: Vec::new(), sealed: 0 };
        compiler.add(root)?;
        Some(Self { is_direct: is_direct(&compiler.steps), steps: compiler.steps.into() })
    }

    /// Whether it is tried from one starting point, and has few ways to go from there.
    #[inline]
    pub fn is_direct(&self) -> bool {
        self.is_direct
    }

    /// `slots` must all be `None`, and still are if it finds nothing. The result is `None` if it gave up.
    pub fn search(&self, subject: &[u8], start: usize, slots: &mut [Option<NonMaxUsize>]) -> Option<bool> {
        let last = if matches!(self.steps.first(), Some(Step::Start)) { start } else { subject.len() };
        let mut search = Search { steps: &self.steps, subject, slots, work_left: MAX_WORK };
        for from in start..=last {
            if search.run(0, from)? {
                search.slots.iter_mut().take(1).for_each(|slot| *slot = NonMaxUsize::new(from));
                return Some(true);
            }
        }
        Some(false)
    }
}

fn is_direct(steps: &[Step]) -> bool {
    let is_choice = |step: &&Step| match step {
        Step::Run { min, max, .. } | Step::Any { min, max, .. } => min != max,
        step => matches!(step, Step::Fork(_)),
    };
    let takes_anything = |step: &Step| matches!(step, Step::Any { .. } | Step::Save(_));
    let has_one_start = matches!(steps.first(), Some(Step::Start)) || steps.iter().all(takes_anything);
    has_one_start && steps.iter().filter(is_choice).count() <= MAX_DIRECT_CHOICES
}

struct Compiler {
    steps: Vec<Step>,
    /// A jump lands here, so the literal before it must not grow.
    sealed: usize,
}

impl Compiler {
    fn add(&mut self, node: &Node) -> Option<()> {
        match *node {
            Node::Char(char) => self.add_byte(char.try_into().ok()?, false),
            Node::Letter(lower) => self.add_byte(lower, true),
            Node::Set(_) => self.push(run(node, 1, Some(1), true)?),
            Node::Assert(Look::Start) => self.push(Step::Start),
            Node::Assert(Look::End) => self.push(Step::End),
            Node::Sequence(ref nodes) => nodes.iter().try_for_each(|node| self.add(node)),
            Node::Choice(ref branches) => self.add_choice(branches),
            Node::Capture { group, ref node } => {
                self.push(Step::Save((2 * group).try_into().ok()?))?;
                self.add(node)?;
                self.push(Step::Save((2 * group + 1).try_into().ok()?))
            }
            Node::Repeat { ref node, min, max, greedy } => match (run(node, min, max, greedy), min, max, greedy) {
                (Some(step), ..) => self.push(step),
                (None, 0, Some(1), true) => self.add_choice(&[Node::clone(node), Node::Sequence(Vec::new())]),
                _ => None,
            },
            _ => None,
        }
    }

    fn add_choice(&mut self, branches: &[Node]) -> Option<()> {
        let [first, rest @ ..] = branches else { return None };
        if rest.is_empty() {
            return self.add(first);
        }
        let fork = self.steps.len();
        self.push(Step::Fork(0))?;
        self.add(first)?;
        let jump = self.steps.len();
        self.push(Step::Jump(0))?;
        self.add_choice(rest)?;
        self.sealed = self.steps.len();
        (self.steps[fork], self.steps[jump]) = (Step::Fork(jump as u8 + 1), Step::Jump(self.sealed as u8));
        Some(())
    }

    fn add_byte(&mut self, byte: u8, fold: bool) -> Option<()> {
        if let Some(Step::Literal { bytes, length, folded }) = self.steps[self.sealed..].last_mut() {
            let is_caseless = |bytes: &[u8]| !bytes.iter().any(u8::is_ascii_alphabetic);
            if usize::from(*length) < LITERAL && (fold == *folded || is_caseless(&[byte]) || is_caseless(bytes)) {
                bytes[usize::from(*length)] = byte;
                (*length, *folded) = (*length + 1, *folded || fold);
                return Some(());
            }
        }
        let mut bytes = [0; LITERAL];
        bytes[0] = byte;
        self.push(Step::Literal { bytes, length: 1, folded: fold })
    }

    fn push(&mut self, step: Step) -> Option<()> {
        (self.steps.len() < MAX_STEPS).then(|| self.steps.push(step))
    }
}

/// `None` unless `node` matches one byte of a few ranges.
fn run(node: &Node, min: u32, max: Option<u32>, greedy: bool) -> Option<Step> {
    let own: Vec<(u8, u8)> = match *node {
        Node::Char(char) => u8::try_from(char).map(|byte| vec![(byte, byte)]).ok()?,
        Node::Letter(lower) => [lower, lower.to_ascii_uppercase()].map(|case| (case, case)).into(),
        Node::Set(ref set) => super::class::byte_ranges(set).collect(),
        _ => return None,
    };
    let mut ranges = [*own.first()?; 6];
    ranges.get_mut(..own.len())?.copy_from_slice(&own);
    let max = max.map_or(Some(UNBOUNDED), |max| u8::try_from(max).ok().filter(|&max| max != UNBOUNDED))?;
    let min = min.try_into().ok()?;
    Some(if own == [(0, u8::MAX)] { Step::Any { min, max, greedy } } else { Step::Run { ranges, min, max, greedy } })
}

/// How many bytes at the start of `text` are within one of the ranges.
#[inline]
fn leading_members(text: &[u8], ranges: &[(u8, u8); 6]) -> usize {
    // With eight lanes, the compiler tests a byte against all the ranges at once.
    let lanes: [(u8, u8); 8] = std::array::from_fn(|lane| ranges[lane % ranges.len()]);
    let firsts = lanes.map(|(first, _)| first);
    let widths = lanes.map(|(first, last)| last - first);
    let is_member = |byte: &&u8| {
        let marks = std::array::from_fn(|lane| u8::from(byte.wrapping_sub(firsts[lane]) <= widths[lane]));
        u64::from_ne_bytes(marks) != 0
    };
    text.iter().take_while(is_member).count()
}

struct Search<'a> {
    steps: &'a [Step],
    subject: &'a [u8],
    slots: &'a mut [Option<NonMaxUsize>],
    work_left: usize,
}

impl Search<'_> {
    /// Whether the steps from `next` on match at `at`. Slots are written on the way back from a match.
    fn run(&mut self, mut next: usize, mut at: usize) -> Option<bool> {
        while let Some(step) = self.steps.get(next) {
            self.work_left = self.work_left.checked_sub(1)?;
            next += 1;
            let rest = &self.subject[at..];
            match *step {
                Step::Literal { ref bytes, length, folded } => {
                    let same = |(own, seen): (&u8, &u8)| *own == if folded { seen.to_ascii_lowercase() } else { *seen };
                    if rest.len() < length.into() || !bytes[..length.into()].iter().zip(rest).all(same) {
                        return Some(false);
                    }
                    at += usize::from(length);
                }
                Step::Run { ref ranges, min, max, greedy } => {
                    let most = rest.len().min(if max == UNBOUNDED { MAX_WORK } else { max.into() });
                    let length = leading_members(&rest[..most], ranges);
                    self.work_left = self.work_left.checked_sub(length)?;
                    return self.run_from_any(next, at + usize::from(min)..at + length + 1, greedy);
                }
                Step::Any { min, max, greedy } => {
                    let length = if max == UNBOUNDED { rest.len() } else { rest.len().min(max.into()) };
                    return self.run_from_any(next, at + usize::from(min)..at + length + 1, greedy);
                }
                Step::Save(slot) => {
                    let found = self.run(next, at)?;
                    self.save(slot.into(), at, found);
                    return Some(found);
                }
                Step::Start if at != 0 => return Some(false),
                Step::End if !rest.is_empty() => return Some(false),
                Step::Start | Step::End => {}
                Step::Fork(_) if self.run(next, at)? => return Some(true),
                Step::Fork(to) | Step::Jump(to) => next = to.into(),
            }
        }
        self.save(1, at, true);
        Some(true)
    }

    fn run_from_any(&mut self, next: usize, mut places: Range<usize>, last_first: bool) -> Option<bool> {
        while let Some(at) = if last_first { places.next_back() } else { places.next() } {
            if self.run(next, at)? {
                return Some(true);
            }
        }
        Some(false)
    }

    fn save(&mut self, slot: usize, at: usize, found: bool) {
        if let Some(slot) = self.slots.get_mut(slot).filter(|_| found) {
            *slot = NonMaxUsize::new(at);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::pattern::parse::parse;
    use crate::engine::{PatternOptions, Syntax};

    fn search(source: &str, subject: &str) -> Option<bool> {
        let tree = parse(source.as_bytes(), PatternOptions::new(Syntax::Pcre)).unwrap();
        Compact::new(&tree.root).unwrap().search(subject.as_bytes(), 0, &mut [])
    }

    #[test]
    fn it_gives_up_and_does_not_guess() {
        assert_eq!(search(r"^/(en|de)/(\d+)/?$", "/de/42"), Some(true));
        assert_eq!(search("a*a*a*a*b", &"a".repeat(100)), None);
        assert_eq!(search("^a*", &"a".repeat(MAX_WORK + 1)), None);
    }
}
