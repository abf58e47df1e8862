//! The regex translators. Whatever a pattern matches must meet the requirements that the index files it under.

use rerail::internals::pattern::{Groups, Pattern, PatternCaches, PatternOptions, Syntax};

/// A byte of options, then a pattern, then subjects, one to a line.
pub fn check(input: &[u8]) {
    let Some((&bits, text)) = input.split_first() else { return };
    let syntax = [Syntax::Pcre, Syntax::Java, Syntax::EcmaScript, Syntax::Go][usize::from(bits & 3)];
    let options = PatternOptions { syntax, ignore_case: bits & 4 != 0, dot_all: bits & 8 != 0, whole: bits & 16 != 0 };
    let mut lines = text.split(|&byte| byte == b'\n');
    let source = lines.next().unwrap_or_default();
    let Ok(pattern) = Pattern::new(source, options) else { return };
    let (mut caches, mut groups) = (PatternCaches::default(), Groups::default());
    // A pattern's own text holds its literals, so it often matches.
    for subject in lines.take(4).chain([source]) {
        let found = pattern.find_at(subject, 0, &mut groups, &mut caches);
        if let (Ok(found), Ok(matches)) = (found, pattern.is_match(subject, &mut caches)) {
            assert_eq!(found, matches);
        }
        if found != Ok(true) {
            continue;
        }
        assert!((0..groups.count()).filter_map(|group| groups.get(group)).all(|range| subject.get(range).is_some()));
        let folded = subject.to_ascii_lowercase();
        for any_of in pattern.requirements() {
            let is_met = any_of.iter().any(|literal| match (literal.at_start, literal.at_end) {
                (true, true) => folded == literal.bytes,
                (true, false) => folded.starts_with(&literal.bytes),
                (false, true) => folded.ends_with(&literal.bytes),
                (false, false) => memchr::memmem::find(&folded, &literal.bytes).is_some(),
            });
            assert!(is_met, "{options:?} {pattern:?} matches {} without {any_of:?}", subject.escape_ascii());
        }
    }
}
