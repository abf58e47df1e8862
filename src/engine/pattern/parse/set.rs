//! Bracketed character sets.

use regex_syntax::hir::ClassUnicode;

use super::escape::Member;
use super::{Parsed, Parser, Syntax, class, fail};

impl Parser {
    /// After the `[`.
    pub(super) fn set(&mut self) -> Parsed<ClassUnicode> {
        if self.syntax == Syntax::Pcre && matches!(self.peek(), Some(':' | '.' | '=')) && self.closes_like_posix() {
            return fail("a POSIX class stands outside a set");
        }
        let negated = self.eat("^");
        // Only in ECMAScript can a set be empty; elsewhere a leading `]` is a member.
        let mut set = self.members(self.syntax != Syntax::EcmaScript)?;
        while self.eat("&&") {
            set.intersect(&self.members(false)?);
        }
        self.at += 1;
        Ok(class::negated_if(negated, set))
    }

    /// Whether the mark that comes next is repeated just before the next `]`, as in `[:alpha:]`.
    fn closes_like_posix(&self) -> bool {
        let rest = &self.chars[self.at..];
        rest.iter().position(|&char| char == ']').is_some_and(|close| close > 1 && rest[close - 1] == rest[0])
    }

    /// Reads up to the closing `]`, or Java's `&&`.
    fn members(&mut self, mut bracket_is_member: bool) -> Parsed<ClassUnicode> {
        let mut written = ClassUnicode::empty();
        let mut named = ClassUnicode::empty();
        loop {
            self.skip_marks(self.flags.extended && self.syntax == Syntax::Java);
            let ends = (self.sees("]") && !bracket_is_member) || (self.syntax == Syntax::Java && self.sees("&&"));
            if ends && !self.quoting {
                named.union(&self.folded(written));
                return Ok(named);
            }
            bracket_is_member = false;
            let first = self.member()?;
            self.skip_marks(false);
            let is_range = !self.quoting && self.sees("-") && !self.sees("-]");
            match first {
                Member::Set(_) if is_range && self.syntax == Syntax::Pcre => return fail("a range starts at a class"),
                Member::Set(set) => {
                    named.union(&set);
                    if is_range && self.eat("-") {
                        written.union(&class::range('-', '-'));
                    }
                }
                Member::Char(first) if is_range && !(self.syntax == Syntax::Java && self.sees("-[")) => {
                    self.at += 1;
                    self.skip_marks(false);
                    match self.member()? {
                        Member::Char(last) if first <= last => written.union(&class::range(first, last)),
                        Member::Set(set) if self.syntax == Syntax::EcmaScript => {
                            written.union(&class::ranges(&format!("{first}{first}--")));
                            named.union(&set);
                        }
                        _ => {
                            return fail(format!(
                                "the range that starts at `{first}` is out of order or ends in a class"
                            ));
                        }
                    }
                }
                Member::Char(only) => written.union(&class::range(only, only)),
            }
        }
    }

    fn member(&mut self) -> Parsed<Member> {
        match self.next() {
            None => fail("a `[` is never closed"),
            Some(char) if self.quoting => Ok(Member::Char(char)),
            Some('\\') => self.escaped_member(),
            Some('[') if self.syntax == Syntax::Java => self.nested(Self::set).map(Member::Set),
            Some('[') if matches!(self.peek(), Some(':' | '.' | '=')) && self.closes_like_posix() => {
                let written = self.until(']')?;
                let name = written.trim_matches(':');
                match class::posix(name.trim_start_matches('^')) {
                    Some(set) => Ok(Member::Set(class::negated_if(name.starts_with('^'), self.folded(set)))),
                    None => fail(format!("the class `[{written}]` is unknown")),
                }
            }
            Some(char) => Ok(Member::Char(char)),
        }
    }
}
