//! Patterns that ask for something which the text they are tried on does not have.

use super::Placed;
use super::findings::Findings;
use super::probe::Prober;
use crate::engine::Pattern;
use crate::engine::index::Literal;
use crate::engine::outline::{Criterion, Facet, ListOutline, Outline};
use crate::engine::pattern::Style;
use crate::http::escape::leading_escape;

/// A finding's name, cause and fix.
type Trap = (&'static str, &'static str, &'static str);

const LEADING_SLASH: Trap =
    ("leading-slash", "a folder's rules see the path without its leading `/`", "take the `/` off the pattern's start");
const MISSING_SLASH: Trap = ("missing-slash", "here the path starts with `/`", "start the pattern with `^/`");
const PART_OF_PATH: Trap =
    ("missing-slash", "it must match the whole path, which starts with `/`", "start the pattern with `/` or `.*`");
const QUERY: Trap = (
    "query-in-pattern",
    "the path ends before the `?`",
    "match the path alone here, and the query in a condition of its own",
);
const URL: Trap = (
    "url-in-pattern",
    "the path has no scheme or host",
    "match the path alone here, and the host in a condition of its own",
);
const HOST: Trap = ("url-in-pattern", "a host has no scheme or path", "match the host's name alone");
const MARKED_QUERY: Trap = ("query-in-pattern", "the query begins after the `?`", "take the `?` off the start");
const ESCAPE: Trap =
    ("escape-in-pattern", "the path has been percent-decoded", r"write the character itself, such as `\s` for `%20`");

pub fn check(list: &ListOutline, prober: &mut Prober, findings: &mut Findings) {
    let mut may_see_url = false;
    for rule in &list.rules {
        check_rule(Placed { list, rule }, may_see_url, prober, findings);
        may_see_url |= !rule.is_final;
    }
}

/// `may_see_url` says that an earlier rule could have left a whole URL in place of the path.
fn check_rule(placed: Placed, may_see_url: bool, prober: &mut Prober, findings: &mut Findings) {
    let rule = placed.rule;
    for (place, criterion) in rule.criteria().enumerate() {
        let Some(pattern) = &criterion.pattern else { continue };
        if findings.dialect_warned_at(criterion.span) {
            continue;
        }
        let is_matcher = place == 0 && rule.matcher.is_some();
        // An earlier rule can make any text of the path.
        let may_be_fed =
            is_matcher && (rule.may_be_passed || (!criterion.negated && prober.reached.contains(&rule.span)));
        let mut meant = None;
        let is_certain = |trap: &Trap| !(may_be_fed || (is_matcher && may_see_url && *trap == URL));
        let trap = evident_trap(&criterion.facet, pattern).filter(is_certain).or_else(|| {
            let (trap, rule) = tested_trap(placed, place, may_be_fed, prober)?;
            meant = Some(rule);
            Some(trap)
        });
        if let Some((name, cause, fix)) = trap {
            let verdict = if criterion.negated { "always holds" } else { "never matches" };
            let placed = Placed { rule: meant.as_ref().unwrap_or(rule), ..placed };
            findings.add(name, criterion.span, format!("this {verdict}: {cause}"), fix, || {
                prober.near_miss(placed, criterion.span)
            });
        }
    }
}

fn is_path(facet: &Facet) -> bool {
    matches!(facet, Facet::Path | Facet::PathInFolder | Facet::PathTail)
}

/// Whether every subject that the pattern matches holds a literal that passes the test.
fn requires(pattern: &Pattern, test: impl Fn(&Literal) -> bool) -> bool {
    pattern.requirements().iter().any(|any_of| !any_of.is_empty() && any_of.iter().all(&test))
}

fn evident_trap(facet: &Facet, pattern: &Pattern) -> Option<Trap> {
    let starts =
        |test: fn(&[u8]) -> bool| requires(pattern, |it| it.at_start && it.excludes_anything() && test(&it.bytes));
    let holds = |byte| requires(pattern, |literal| literal.bytes.contains(&byte));
    match facet {
        _ if is_path(facet) && starts(|text| text.starts_with(b"http://") || text.starts_with(b"https://")) => {
            Some(URL)
        }
        Facet::PathInFolder if starts(|text| text.starts_with(b"/")) => Some(LEADING_SLASH),
        Facet::Path if starts(|text| !text.starts_with(b"/") && text != b"*") => {
            Some(if pattern.options().whole { PART_OF_PATH } else { MISSING_SLASH })
        }
        Facet::Host if holds(b'/') => Some(HOST),
        Facet::Query if starts(|text| text.starts_with(b"?")) => Some(MARKED_QUERY),
        _ => None,
    }
}

/// Where a `?` stands between a file's name and a parameter, and so is hardly meant as "optional".
fn unescaped_query_mark(source: &[u8]) -> Option<usize> {
    memchr::memchr_iter(b'?', source).find(|&at| {
        let name = source[at + 1..].iter().take_while(|byte| byte.is_ascii_alphanumeric() || **byte == b'_').count();
        let follows_name =
            source[..at].last().is_some_and(u8::is_ascii_alphanumeric) && !source[..at - 1].ends_with(b"\\");
        follows_name && name > 0 && source.get(at + 1 + name) == Some(&b'=')
    })
}

/// The traps that only the engine can confirm, each with the rule as its writer must have read it.
fn tested_trap(placed: Placed, place: usize, may_be_fed: bool, prober: &mut Prober) -> Option<(Trap, Outline)> {
    let criterion =
        placed.rule.criteria().nth(place).filter(|criterion| is_path(&criterion.facet) && !criterion.negated)?;
    let pattern = criterion.pattern.as_ref()?;
    let source = pattern.source();
    let reading = |source: &[u8]| {
        let mut rule = placed.rule.clone();
        let changed = rule.matcher.iter_mut().chain(&mut rule.conditions).nth(place)?;
        let pattern = Pattern::new(source, pattern.options()).ok();
        *changed = Criterion { pattern, is_alternative: false, ..changed.clone() };
        Some(rule)
    };
    let mut applies = |rule: &Outline| prober.reach(Placed { rule, ..placed }, Style::PLAIN).is_some();
    let has_escape =
        |literal: &Literal| (0..literal.bytes.len()).any(|at| leading_escape(&literal.bytes[at..]).is_some());
    // A literal `?` or `%` can reach a pattern, but only from a client that has escaped it.
    let (trap, meant) = if requires(pattern, |literal| literal.bytes.contains(&b'?')) {
        if may_be_fed {
            return None;
        }
        (QUERY, reading(source)?)
    } else if let Some(at) = unescaped_query_mark(source) {
        (QUERY, reading(&[&source[..at], b"\\", &source[at..]].concat())?)
    } else if requires(pattern, has_escape) {
        let twice_escaped = source.split(|&byte| byte == b'%').collect::<Vec<_>>().join(&b"%25"[..]);
        if !applies(&reading(&twice_escaped)?) {
            return None;
        }
        (ESCAPE, reading(source)?)
    } else {
        return None;
    };
    (!applies(&meant) && !prober.is_out_of_time()).then_some((trap, meant))
}
