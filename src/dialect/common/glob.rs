//! Wildcards: `*`, `?` and `[..]`.

use crate::engine::index::Literal;

#[derive(Clone, Copy, Debug)]
pub struct Glob {
    /// Whether a wildcard can stand for a `/`.
    pub crosses_slash: bool,
    pub ignore_case: bool,
}

impl Glob {
    pub const PATH: Self = Self { crosses_slash: false, ignore_case: false };
    pub const TEXT: Self = Self { crosses_slash: true, ignore_case: false };

    pub fn has_wildcard(pattern: &[u8]) -> bool {
        let has_class = memchr::memchr(b'[', pattern).is_some_and(|at| pattern[at..].contains(&b']'));
        has_class || memchr::memchr2(b'*', b'?', pattern).is_some()
    }

    /// Whether the pattern matches all of `text`.
    pub fn matches(self, mut pattern: &[u8], mut text: &[u8]) -> bool {
        // Only the last `*` ever needs to take more, so this is at worst quadratic.
        let mut retry: Option<(&[u8], &[u8])> = None;
        loop {
            if let [b'*', rest @ ..] = pattern {
                pattern = rest;
                retry = Some((rest, text));
                continue;
            }
            let Some((&byte, after)) = text.split_first() else { return pattern.is_empty() };
            (pattern, text) = match (self.step(pattern, byte), retry) {
                (Some(rest), _) => (rest, after),
                (None, Some((rest, [taken, left @ ..]))) if self.crosses_slash || *taken != b'/' => {
                    *retry.insert((rest, left))
                }
                _ => return false,
            };
        }
    }

    /// What is left of the pattern, if its first item matches `byte`.
    fn step(self, pattern: &[u8], byte: u8) -> Option<&[u8]> {
        let is_wild = self.crosses_slash || byte != b'/';
        let within = |low: u8, high: u8| {
            let cases =
                if self.ignore_case { [byte.to_ascii_lowercase(), byte.to_ascii_uppercase()] } else { [byte; 2] };
            cases.iter().any(|byte| (low..=high).contains(byte))
        };
        if let Some((negated, mut members, rest)) = class(pattern) {
            let mut found = false;
            while let [low, b'-', high, more @ ..] | [low @ high, more @ ..] = members {
                found |= within(*low, *high);
                members = more;
            }
            return (is_wild && found != negated).then_some(rest);
        }
        match pattern {
            [b'?', rest @ ..] => is_wild.then_some(rest),
            [b'\\', literal, rest @ ..] | [literal, rest @ ..] => within(*literal, *literal).then_some(rest),
            [] => None,
        }
    }

    /// Stretches of text that every match holds.
    pub fn literals(pattern: &[u8]) -> Vec<Literal> {
        let plain = &pattern[..memchr::memchr2(b'[', b'\\', pattern).unwrap_or(pattern.len())];
        let runs: Vec<&[u8]> = plain.split(|byte| b"*?".contains(byte)).collect();
        let literal = |(place, run): (usize, &&[u8])| Literal {
            bytes: run.to_ascii_lowercase(),
            at_start: place == 0,
            at_end: place == runs.len() - 1 && plain.len() == pattern.len(),
        };
        runs.iter().enumerate().map(literal).filter(Literal::excludes_anything).collect()
    }
}

/// A leading `[..]`: whether it is negated, its members, and what follows it.
fn class(pattern: &[u8]) -> Option<(bool, &[u8], &[u8])> {
    let inside = pattern.strip_prefix(b"[")?;
    let negated = matches!(inside.first(), Some(b'!' | b'^'));
    let inside = &inside[usize::from(negated)..];
    let end = 1 + memchr::memchr(b']', inside.get(1..)?)?;
    Some((negated, &inside[..end], &inside[end + 1..]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wildcard_in_a_path_stops_at_a_slash() {
        for (pattern, text, in_path, in_text) in [
            ("/a/*/c", "/a/b/c", true, true),
            ("/a/*", "/a/b/c", false, true),
            ("*a*b", "aab", true, true),
            ("a?[!x-z][]b]", "a/cb", false, true),
            ("a[b", "a[b", true, true),
            (r"\*", "a", false, false),
        ] {
            let verdicts = [Glob::PATH, Glob::TEXT].map(|glob| glob.matches(pattern.as_bytes(), text.as_bytes()));
            assert_eq!(verdicts, [in_path, in_text], "{pattern} on {text}");
        }
    }
}
