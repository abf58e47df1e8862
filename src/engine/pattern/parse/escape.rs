//! What follows a backslash.

use regex_syntax::hir::{ClassUnicode, Look};

use super::{Node, Parsed, Parser, Syntax, class, fail};

/// An escape that may also stand in a set.
pub enum Member {
    Char(char),
    Set(ClassUnicode),
}

impl Parser {
    /// After a `\` outside any set.
    pub(super) fn escape(&mut self) -> Parsed<Node> {
        let syntax = self.syntax;
        let unicode_words = syntax == Syntax::Java;
        let look = match self.peek() {
            Some('b') => Some(if unicode_words { Look::WordUnicode } else { Look::WordAscii }),
            Some('B') => Some(if unicode_words { Look::WordUnicodeNegate } else { Look::WordAsciiNegate }),
            Some('A') if syntax != Syntax::EcmaScript => Some(Look::Start),
            Some('z') if syntax != Syntax::EcmaScript => Some(Look::End),
            _ => None,
        };
        if let Some(look) = look {
            self.at += 1;
            return Ok(Node::Assert(look));
        }
        if matches!(syntax, Syntax::Pcre | Syntax::Java) && self.eat("Z") {
            let line_end = Node::Repeat { node: Box::new(Node::Char('\n')), min: 0, max: Some(1), greedy: true };
            let node = Box::new(Node::Sequence(vec![line_end, Node::Assert(Look::End)]));
            return Ok(Node::Around { behind: false, negated: false, node });
        }
        if syntax == Syntax::Java && self.eat("R") {
            let crlf = Node::Sequence(vec![Node::Char('\r'), Node::Char('\n')]);
            return Ok(Node::Choice(vec![crlf, Node::Set(class::ranges("\n\r\u{85}\u{85}\u{2028}\u{2029}"))]));
        }
        if let Some(group) = self.reference()? {
            return Ok(Node::Reference { group, ignore_case: self.flags.ignore_case });
        }
        Ok(match self.escaped_member()? {
            Member::Char(char) => self.literal(char),
            Member::Set(set) => Node::Set(set),
        })
    }

    fn reference(&mut self) -> Parsed<Option<usize>> {
        if self.syntax == Syntax::Go {
            return Ok(None);
        }
        if self.eat("k<") {
            let name = self.until('>')?;
            let known = self.names.iter().find(|(known, _)| *known == name);
            return known
                .map_or_else(|| fail(format!("no earlier group is named `{name}`")), |(_, group)| Ok(Some(*group)));
        }
        let Some(mut group) = self.peek().and_then(|char| char.to_digit(10)).filter(|&digit| digit > 0) else {
            return Ok(None);
        };
        self.at += 1;
        // Further digits count as long as they name a group that has begun.
        while let Some(digit) = self.peek().and_then(|char| char.to_digit(10)) {
            if (group * 10 + digit) as usize >= self.group_count {
                if self.syntax == Syntax::Pcre {
                    return fail("an octal escape");
                }
                break;
            }
            group = group * 10 + digit;
            self.at += 1;
        }
        Ok(Some(group as usize))
    }

    /// After a `\`, inside a set or outside.
    pub(super) fn escaped_member(&mut self) -> Parsed<Member> {
        use Syntax::{EcmaScript, Go, Java, Pcre};
        let Some(letter) = self.next() else { return fail("the pattern ends in a backslash") };
        if let Some(set) = class::shorthand(letter, self.syntax, self.flags.unicode_classes) {
            return Ok(Member::Set(set));
        }
        let code = match (letter, self.syntax) {
            ('p' | 'P', Java | Go) => return self.property(letter == 'P').map(Member::Set),
            ('t', _) => Some(9),
            ('n', _) => Some(10),
            ('v', _) => Some(11),
            ('f', _) => Some(12),
            ('r', _) => Some(13),
            ('a', Pcre | Java | Go) => Some(7),
            ('b', Pcre | EcmaScript) => Some(8),
            ('e', Pcre | Java) => Some(27),
            ('c', Pcre | Java | EcmaScript) => {
                self.next().filter(char::is_ascii_graphic).map(|char| u32::from(char.to_ascii_uppercase()) ^ 0x40)
            }
            ('x', Pcre | Java | Go) if self.eat("{") => {
                let number = self.number(16, 8);
                if number.is_some() && self.eat("}") { number } else { None }
            }
            // PCRE2 10.42, which Apache uses, takes up to two digits, and none for the byte 0.
            ('x', Pcre) => Some(self.number(16, 2).unwrap_or(0)),
            ('x', _) => self.exact_hex(2),
            ('u', Java | EcmaScript) => self.utf16_escape(),
            ('0', Java) => {
                let digits = if self.peek().is_some_and(|first| first <= '3') { 3 } else { 2 };
                self.number(8, digits)
            }
            ('0', _) => Some(self.number(8, 2).unwrap_or(0)),
            ('1'..='7', Go) if self.peek().is_some_and(|next| next.is_digit(8)) => {
                self.at -= 1;
                self.number(8, 3)
            }
            // ECMAScript engines take an unknown letter as itself.
            (_, EcmaScript) if letter.is_ascii_alphabetic() => Some(letter.into()),
            _ if letter.is_ascii_alphanumeric() => None,
            _ => Some(letter.into()),
        };
        match code.filter(|&code| self.syntax != Pcre || code <= 0xff).and_then(char::from_u32) {
            Some(char) => Ok(Member::Char(char)),
            None => fail(format!(r"the escape `\{letter}` is unknown or incomplete")),
        }
    }

    fn exact_hex(&mut self, digits: usize) -> Option<u32> {
        let start = self.at;
        let number = self.number(16, digits);
        if self.at - start == digits { number } else { None }
    }

    fn utf16_escape(&mut self) -> Option<u32> {
        let first = self.exact_hex(4)?;
        if !(0xd800..0xdc00).contains(&first) || !self.eat(r"\u") {
            return Some(first);
        }
        char::decode_utf16([first as u16, self.exact_hex(4)? as u16]).next()?.ok().map(u32::from)
    }

    fn property(&mut self, negated: bool) -> Parsed<ClassUnicode> {
        let name = if self.eat("{") { self.until('}')? } else { self.next().map(String::from).unwrap_or_default() };
        let (name, negated) = name.strip_prefix('^').map_or((name.as_str(), negated), |name| (name, !negated));
        match class::property(name, self.syntax, self.flags.unicode_classes) {
            Some(set) => Ok(class::negated_if(negated, self.folded(set))),
            None => fail(format!("the character property `{name}` is unknown")),
        }
    }
}
