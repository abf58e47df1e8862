use super::Syntax::{EcmaScript, Go, Java, Pcre};
use super::*;
use crate::engine::index::Literal;

fn groups(pattern: &Pattern, subject: &[u8]) -> Option<Vec<Option<Range<usize>>>> {
    groups_with(pattern, subject, &mut PatternCaches::default())
}

fn groups_with(pattern: &Pattern, subject: &[u8], caches: &mut PatternCaches) -> Option<Vec<Option<Range<usize>>>> {
    let mut groups = Groups::default();
    let found = pattern.find_at(subject, 0, &mut groups, caches).unwrap();
    found.then(|| (0..groups.count()).map(|group| groups.get(group)).collect())
}

fn compiled(syntax: Syntax, source: &str) -> Pattern {
    Pattern::new(source.as_bytes(), PatternOptions::new(syntax)).unwrap_or_else(|error| panic!("{source}: {error}"))
}

#[test]
fn each_syntax_has_its_own_readings() {
    for (syntax, source, subject, matches) in [
        (Pcre, "^a{,2}$", "a{,2}", true),
        (Pcre, "^..$", "é", true),
        (Pcre, "^[a&&b]$", "&", true),
        (Pcre, "^(?|(a)|(b))$", "b\n", false),
        (Pcre, r"^(a)?(?(1)b|c)$", "c", true),
        (Pcre, r"\<a\>\040", "<a> ", true),
        (Java, "^.$", "é", true),
        (Java, "^[a-z&&[^b]]$", "b", false),
        (Java, "^[[:digit:]]$", "1", false),
        (Java, r"(?U)^\w$", "é", true),
        (Java, r"^\Qa.\E+$", "a..", true),
        (EcmaScript, r"^[\w-.]+\u00e9$", "a-.é", true),
        (EcmaScript, "^[^]$", "\n", true),
        (EcmaScript, "(?i)É", "é", true),
        (Go, r"^(?P<n>\pL){$", "é{", true),
        (Go, "a$", "a\n", false),
    ] {
        assert_eq!(groups(&compiled(syntax, source), subject.as_bytes()).is_some(), matches, "{syntax:?} {source}");
    }
}

#[test]
fn each_syntax_has_its_own_errors() {
    let deep = "(".repeat(10_000);
    for (syntax, source) in [
        (Pcre, r"[\w-.]"),
        (Pcre, "*a"),
        (Pcre, "(?<=a+)b"),
        (Pcre, &deep),
        (Java, "a{"),
        (Java, r"\y"),
        (Java, &deep),
        (EcmaScript, "{C:1}"),
        (EcmaScript, "[b-a]"),
        (Go, "(?=a)"),
        (Go, r"(a)\1"),
        (Go, "a**"),
        (Go, "((a{1000}){1000}){1000}"),
    ] {
        assert!(Pattern::new(source.as_bytes(), PatternOptions::new(syntax)).is_err(), "{syntax:?} {source}");
    }
}

#[test]
fn only_what_needs_it_backtracks() {
    assert!(!compiled(Pcre, r"^/(a|b)+/(\d{2,})\b").backtracks());
    assert!(compiled(Pcre, "^/(?!api)").backtracks());
}

#[test]
fn a_byte_that_is_not_utf8_does_not_slip_past_a_dot() {
    for source in ["^.*bot.*$", "^(?!x).*bot.*$"] {
        assert!(groups(&compiled(Java, source), b"\xff bot \xc3").is_some(), "{source}");
    }
}

#[test]
fn a_catastrophic_search_ends_at_the_limit_and_not_as_no_match() {
    let subject = "a".repeat(60) + "!c";
    for source in [r"^(?=a)(a|aa)+c", r"(?=a)(a|aa)+c"] {
        assert_eq!(compiled(Pcre, source).is_match(subject.as_bytes(), &mut PatternCaches::default()), Err(StepLimit));
    }
}

#[test]
fn requirements_keep_anchors_and_multiply_out_choices() {
    let shown = |source| {
        let show = |one: &Literal| {
            format!(
                "{}{}{}",
                ["", "^"][usize::from(one.at_start)],
                one.bytes.escape_ascii(),
                ["", "$"][usize::from(one.at_end)]
            )
        };
        let pattern = compiled(Pcre, source);
        pattern.requirements().iter().map(|any| any.iter().map(show).collect::<Vec<_>>().join("|")).collect::<Vec<_>>()
    };
    assert_eq!(shown(r"^/(en|de)/Shop/(\d+)\.html$"), ["^/de/shop/|^/en/shop/", ".html$"]);
    assert_eq!(shown("^/a/?$"), ["^/a$|^/a/$"]);
    assert_eq!(shown("(^|/)x(?!y)z"), ["^xz|/xz"]);
    assert_eq!(shown("^(.*)$"), [""; 0]);
}

fn random_pattern(random: &mut fastrand::Rng, depth: u32) -> String {
    const ATOMS: &[&str] =
        &["a", "b", "A", "/", "ab", ".", "(?s:.)", "[ab]", "[^a]", r"\w", "é", "^", "$", r"\b", "(?i)"];
    const REPEATS: &[&str] = &["", "", "", "", "?", "*", "+", "*?", "{2}", "{1,2}", "++"];
    let mut pattern = String::new();
    for _ in 0..random.usize(1..4) {
        if depth > 0 && random.u8(..3) == 0 {
            let open = ["(", "(", "(?:", "(?:", "(?=", "(?!"][random.usize(..6)];
            let branches: Vec<String> = (0..random.usize(1..3)).map(|_| random_pattern(random, depth - 1)).collect();
            pattern += &format!("{open}{})", branches.join("|"));
        } else {
            pattern += ATOMS[random.usize(..ATOMS.len())];
        }
        pattern += REPEATS[random.usize(..REPEATS.len())];
    }
    pattern
}

/// A choice that is wide enough to be screened and factored, inside some pattern.
fn random_wide_pattern(random: &mut fastrand::Rng) -> String {
    const STEPS: &[&str] = &["a", "b", "B", "/", "ab", "ba", "a/", "//", "x"];
    let mut branch = |_| {
        let word: String = (0..random.usize(2..5)).map(|_| STEPS[random.usize(..STEPS.len())]).collect();
        match random.u8(..80) {
            0 => random_pattern(random, 0),
            1..4 => format!("{word}(.)"),
            4..8 => format!("^{word}"),
            8 => format!(".*{word}"),
            _ => word,
        }
    };
    let choice = Vec::from_iter((0..screen::WIDE).map(&mut branch)).join("|");
    let [before, after] = [["", ""], ["(?i)(", ")(.?)"], ["^(?!.*(?:", "))(.)"], ["(b)?(?:", ")?/"]][random.usize(..4)];
    format!("{before}{choice}{after}")
}

#[test]
fn generated_patterns_agree_with_pcre2_and_meet_their_requirements() {
    // These caches soon hold so many patterns that the rest run in their compact form.
    let mut random = fastrand::Rng::with_seed(7);
    let mut matches = 0;
    let mut crowded = PatternCaches::default();
    for round in 0..4400 {
        let source = if round < 4000 { random_pattern(&mut random, 2) } else { random_wide_pattern(&mut random) };
        let ours = Pattern::new(source.as_bytes(), PatternOptions::new(Pcre));
        let theirs = pcre2::bytes::Regex::new(&source);
        assert_eq!(ours.is_ok(), theirs.is_ok(), "{source}");
        let (Ok(ours), Ok(theirs)) = (ours, theirs) else { continue };
        for _ in 0..12 {
            let subject: String =
                (0..random.usize(..7)).map(|_| ['a', 'a', 'b', 'B', '/', 'é'][random.usize(..6)]).collect();
            let expected = theirs.captures(subject.as_bytes()).unwrap().map(|found| {
                (0..found.len()).map(|group| found.get(group).map(|it| it.start()..it.end())).collect::<Vec<_>>()
            });
            assert_eq!(groups(&ours, subject.as_bytes()), expected, "{source} on {subject}");
            assert_eq!(groups_with(&ours, subject.as_bytes(), &mut crowded), expected, "{source} on {subject}");
            assert_eq!(ours.is_match(subject.as_bytes(), &mut crowded), Ok(expected.is_some()));
            if expected.is_some() {
                matches += 1;
                let folded = subject.to_ascii_lowercase().into_bytes();
                let occurs = |one: &Literal| match (one.at_start, one.at_end) {
                    (true, true) => folded == one.bytes,
                    (true, false) => folded.starts_with(&one.bytes),
                    (false, true) => folded.ends_with(&one.bytes),
                    (false, false) => memchr::memmem::find(&folded, &one.bytes).is_some(),
                };
                assert!(ours.requirements().iter().all(|any| any.iter().any(occurs)), "{source} on {subject}");
            }
        }
    }
    assert!(matches > 2000);
}
