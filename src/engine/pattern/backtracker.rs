//! Runs on PCRE2, with JIT and a step limit, what an automaton cannot.

use std::fmt::Write;
use std::sync::OnceLock;

use foldhash::HashMap;
use pcre2::bytes::{CaptureLocations, Regex, RegexBuilder};
use regex_automata::util::primitives::NonMaxUsize;
use regex_syntax::hir::Look;

use super::tree::Node;
use super::{PatternError, PatternOptions, StepLimit, Syntax, class};
use crate::engine::memo::Searcher;

/// The wrapper has no setter for the limit, nor for "`$` is only the very end": making NUL the line end does that.
const PREAMBLE: &str = "(*LIMIT_MATCH=1000000)(*NUL)";
/// A repeat that PCRE2 has made possessive scans any length in one step, so a million steps could take seconds.
const COUNT_SCANS: &str = "(*NO_AUTO_POSSESS)";
/// Skips to where a match starts, within one attempt.
const SEEK: &str = r"\G(?s:.*?)\K";
const JIT_STACK: usize = 1024 * 1024;
/// A subject longer than any head is a document: a response body.
const DOCUMENT: usize = crate::http::MAX_HEAD;

pub struct Backtracker {
    /// PCRE2 counts steps afresh at each starting point. Where it can be, this is written to scan
    /// the subject in one attempt, so that the limit holds for the whole search.
    for_heads: Regex,
    /// The plain form, whose limit does not depend on the subject's length.
    for_documents: (String, OnceLock<Option<Regex>>),
    builder: RegexBuilder,
}

fn builder() -> RegexBuilder {
    let mut builder = RegexBuilder::new();
    builder.jit_if_available(true).max_jit_stack_size(Some(JIT_STACK));
    builder
}

fn compile(builder: &RegexBuilder, pattern: &str) -> Result<Regex, PatternError> {
    builder.build(&format!("{PREAMBLE}{pattern}")).map_err(|error| {
        // The offset in PCRE2's message is into our text, not the user's.
        let message = error.to_string();
        PatternError(message.splitn(3, ": ").last().unwrap_or(&message).to_owned())
    })
}

impl Backtracker {
    pub fn from_tree(root: &Node, syntax: Syntax) -> Result<Self, PatternError> {
        let mut builder = builder();
        let mut plain = String::new();
        builder.utf(syntax != Syntax::Pcre);
        write_node(root, if syntax == Syntax::Pcre { '\u{ff}' } else { char::MAX }, &mut plain);
        let seek = if starts_anchored(root) { "" } else { SEEK };
        let for_heads = compile(&builder, &format!("{COUNT_SCANS}{seek}{plain}"))?;
        if syntax != Syntax::Pcre {
            // Only with UCP does the wrapper spare each search a check of the whole document's UTF-8,
            // which would make finding all matches quadratic. Word boundaries must stay ASCII under it.
            builder.ucp(true);
            plain = plain.replace(r"\b", "(?(?<=@)(?!@)|(?=@))").replace(r"\B", "(?(?<=@)(?=@)|(?!@))");
            plain = plain.replace('@', "[0-9A-Z_a-z]");
        }
        Ok(Self { for_heads, for_documents: (plain, OnceLock::new()), builder })
    }

    /// For PCRE syntax that has no tree: conditionals, recursion, verbs.
    pub fn from_source(source: &[u8], options: PatternOptions) -> Result<Self, PatternError> {
        let mut builder = builder();
        builder.caseless(options.ignore_case).dotall(options.dot_all);
        let mut text = match std::str::from_utf8(source) {
            Ok(text) => text.to_owned(),
            Err(_) => source.iter().fold(String::new(), |text, &byte| match byte {
                ..0x80 => text + char::from(byte).encode_utf8(&mut [0]),
                _ => text + &format!(r"\x{byte:02x}"),
            }),
        };
        if options.whole {
            text = format!(r"\A(?:{text}\E)\z");
        }
        let as_written = compile(&builder, &format!("{COUNT_SCANS}{text}"))?;
        // Verbs, and recursion into the whole pattern, would take in what is put before it.
        let can_seek = !["(*", "(?R", "(?0", r"\g<0", r"\g'0"].iter().any(|syntax| text.contains(syntax));
        let seeking = can_seek.then(|| compile(&builder, &format!(r"{COUNT_SCANS}{SEEK}(?:{text}\E)")).ok());
        Ok(Self { for_heads: seeking.flatten().unwrap_or(as_written), for_documents: (text, OnceLock::new()), builder })
    }

    /// The number of groups, and the named ones.
    pub fn groups(&self) -> (usize, Vec<(String, usize)>) {
        let names = self.for_heads.capture_names().iter().enumerate();
        (self.for_heads.captures_len(), names.filter_map(|(group, name)| Some((name.clone()?, group))).collect())
    }

    pub fn search(
        &self,
        id: Searcher,
        subject: &[u8],
        start: usize,
        slots: &mut [Option<NonMaxUsize>],
        caches: &mut HashMap<(Searcher, bool), CaptureLocations>,
    ) -> Result<bool, StepLimit> {
        let plain = (subject.len() > DOCUMENT).then_some(&self.for_documents);
        let regex = match plain {
            Some((text, regex)) => regex.get_or_init(|| compile(&self.builder, text).ok()).as_ref().ok_or(StepLimit)?,
            None => &self.for_heads,
        };
        let locations = caches.entry((id, plain.is_some())).or_insert_with(|| regex.capture_locations());
        if regex.captures_read_at(locations, subject, start).map_err(|_| StepLimit)?.is_none() {
            return Ok(false);
        }
        for (group, pair) in slots.chunks_exact_mut(2).enumerate() {
            // `\K` in a look-ahead can put a match's start after its end.
            let bounds = locations.get(group).map(|(start, end)| [start.min(end), end].map(NonMaxUsize::new));
            pair.copy_from_slice(&bounds.unwrap_or_default());
        }
        Ok(true)
    }
}

fn starts_anchored(node: &Node) -> bool {
    match node {
        Node::Assert(look) => *look == Look::Start,
        Node::Sequence(_) | Node::Capture { .. } => node.children().first().is_some_and(starts_anchored),
        Node::Choice(branches) => branches.iter().all(starts_anchored),
        _ => false,
    }
}

/// Writes PCRE2 syntax that depends on no flag. Characters above `last` cannot occur in a subject.
fn write_node(node: &Node, last: char, out: &mut String) {
    let group = |open: &str, separator: &str, out: &mut String| {
        out.push_str(open);
        for (place, child) in node.children().iter().enumerate() {
            out.push_str(if place > 0 { separator } else { "" });
            write_node(child, last, out);
        }
        out.push(')');
    };
    // Writing to a String cannot fail.
    match node {
        Node::Char(char) => _ = write!(out, r"\x{{{:x}}}", u32::from(*char)),
        Node::Letter(lower) => out.extend(['[', char::from(*lower), char::from(lower.to_ascii_uppercase()), ']']),
        Node::Set(set) => {
            let set = class::intersection(set, '\0', last);
            out.push_str(if set.ranges().is_empty() { r"[^\s\S" } else { "[" });
            for range in set.iter() {
                let _ = write!(out, r"\x{{{:x}}}-\x{{{:x}}}", u32::from(range.start()), u32::from(range.end()));
            }
            out.push(']');
        }
        Node::Assert(look) => out.push_str(match look {
            Look::Start => r"\A",
            Look::End => r"\z",
            Look::StartLF => r"(?<![^\n])",
            Look::EndLF => r"(?![^\n])",
            Look::WordAscii | Look::WordUnicode => r"\b",
            _ => r"\B",
        }),
        Node::Sequence(nodes) => nodes.iter().for_each(|node| write_node(node, last, out)),
        Node::Choice(_) => group("(?:", "|", out),
        Node::Repeat { node, min, max, greedy } => {
            match **node {
                Node::Char(_) | Node::Letter(_) | Node::Set(_) => write_node(node, last, out),
                _ => group("(?:", "", out),
            }
            let max = max.map(|max| max.to_string()).unwrap_or_default();
            let _ = write!(out, "{{{min},{max}}}{}", if *greedy { "" } else { "?" });
        }
        Node::Capture { .. } => group("(", "", out),
        Node::Atomic(_) => group("(?>", "", out),
        Node::Around { behind, negated, node } => {
            out.push_str(if *behind { "(?<" } else { "(?" });
            out.push(if *negated { '!' } else { '=' });
            // Only the top-level branches of a look-behind may differ in length.
            let branches = if let Node::Choice(branches) = &**node { branches } else { std::slice::from_ref(&**node) };
            for (place, branch) in branches.iter().enumerate() {
                out.push_str(if place > 0 { "|" } else { "" });
                write_node(branch, last, out);
            }
            out.push(')');
        }
        Node::Reference { group, ignore_case } => {
            let _ = write!(out, r"(?{}:\g{{{group}}})", if *ignore_case { "i" } else { "" });
        }
    }
}
