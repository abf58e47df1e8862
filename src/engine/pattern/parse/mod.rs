//! One recursive-descent parser for the four syntaxes: structure here, escapes and sets beside it.

mod escape;
mod set;

use regex_syntax::hir::{ClassUnicode, Look};

use super::tree::{Node, Tree};
use super::{PatternError, PatternOptions, Syntax, class};

const MAX_DEPTH: usize = 100;

type Parsed<T> = Result<T, PatternError>;

fn fail<T>(cause: impl Into<String>) -> Parsed<T> {
    Err(PatternError(cause.into()))
}

#[derive(Clone, Copy, Default)]
struct Flags {
    ignore_case: bool,
    unicode_case: bool,
    unicode_classes: bool,
    dot_all: bool,
    multi_line: bool,
    extended: bool,
    ungreedy: bool,
}

struct Parser {
    chars: Vec<char>,
    at: usize,
    syntax: Syntax,
    flags: Flags,
    /// Between `\Q` and `\E`.
    quoting: bool,
    depth: usize,
    group_count: usize,
    names: Vec<(String, usize)>,
}

pub fn parse(source: &[u8], options: PatternOptions) -> Parsed<Tree> {
    let syntax = options.syntax;
    let chars = match std::str::from_utf8(source) {
        _ if syntax == Syntax::Pcre => source.iter().copied().map(char::from).collect(),
        Ok(text) => text.chars().collect(),
        Err(_) => return fail("the pattern is not UTF-8"),
    };
    let flags = Flags {
        ignore_case: options.ignore_case,
        unicode_case: matches!(syntax, Syntax::EcmaScript | Syntax::Go),
        dot_all: options.dot_all,
        ..Flags::default()
    };
    let mut parser =
        Parser { chars, at: 0, syntax, flags, quoting: false, depth: 0, group_count: 1, names: Vec::new() };
    let mut root = parser.choice()?;
    if parser.peek().is_some() {
        return fail("a `)` closes no group");
    }
    if root.any(&|node| matches!(node, Node::Reference { group, .. } if *group >= parser.group_count)) {
        return fail("a back-reference names a group that does not exist");
    }
    if options.whole {
        root = Node::Sequence(vec![Node::Assert(Look::Start), root, Node::Assert(Look::End)]);
    }
    Ok(Tree { root, group_count: parser.group_count, names: parser.names })
}

impl Parser {
    fn peek(&self) -> Option<char> {
        self.chars.get(self.at).copied()
    }

    fn next(&mut self) -> Option<char> {
        self.peek().inspect(|_| self.at += 1)
    }

    fn sees(&self, text: &str) -> bool {
        text.chars().enumerate().all(|(offset, char)| self.chars.get(self.at + offset) == Some(&char))
    }

    /// Consumes `text`, which is ASCII, if it comes next.
    fn eat(&mut self, text: &str) -> bool {
        let found = self.sees(text);
        self.at += if found { text.len() } else { 0 };
        found
    }

    /// Consumes up to and including `close`, and returns what stood before it.
    fn until(&mut self, close: char) -> Parsed<String> {
        let Some(length) = self.chars[self.at..].iter().position(|&char| char == close) else {
            return fail(format!("a `{close}` is missing"));
        };
        self.at += length + 1;
        Ok(self.chars[self.at - length - 1..self.at - 1].iter().collect())
    }

    /// Consumes up to `most` digits.
    fn number(&mut self, radix: u32, most: usize) -> Option<u32> {
        let mut number = None;
        for _ in 0..most {
            let Some(digit) = self.peek().and_then(|char| char.to_digit(radix)) else { break };
            self.at += 1;
            number = Some(number.unwrap_or(0u32).saturating_mul(radix).saturating_add(digit));
        }
        number
    }

    fn nested<T>(&mut self, parse: impl FnOnce(&mut Self) -> Parsed<T>) -> Parsed<T> {
        if self.depth == MAX_DEPTH {
            return fail(format!("groups or sets nest more than {MAX_DEPTH} deep"));
        }
        self.depth += 1;
        parse(self).inspect(|_| self.depth -= 1)
    }

    /// Consumes what stands for nothing: `\Q`, `\E`, and in extended mode blanks and comments.
    fn skip_marks(&mut self, skip_blanks: bool) {
        loop {
            match self.peek() {
                Some('\\') if self.syntax != Syntax::EcmaScript && self.eat(r"\E") => self.quoting = false,
                _ if self.quoting => return,
                Some('\\') if self.syntax != Syntax::EcmaScript && self.eat(r"\Q") => self.quoting = true,
                Some(' ' | '\t'..='\r') if skip_blanks => self.at += 1,
                Some('#') if skip_blanks => while self.next().is_some_and(|char| char != '\n') {},
                _ => return,
            }
        }
    }

    fn choice(&mut self) -> Parsed<Node> {
        let mut branches = vec![self.sequence()?];
        while self.eat("|") {
            branches.push(self.sequence()?);
        }
        Ok(if branches.len() == 1 { branches.remove(0) } else { Node::Choice(branches) })
    }

    fn sequence(&mut self) -> Parsed<Node> {
        let mut nodes = Vec::new();
        loop {
            self.skip_marks(self.flags.extended);
            match self.peek() {
                None => break,
                Some('|' | ')') if !self.quoting => break,
                Some(char) => {
                    if let Some(atom) = self.atom(char)? {
                        nodes.push(self.repeated(atom)?);
                    }
                }
            }
        }
        Ok(Node::Sequence(nodes))
    }

    /// `None` for a group that only sets flags.
    fn atom(&mut self, first: char) -> Parsed<Option<Node>> {
        if !self.quoting && self.bounds()?.is_some() {
            return fail(format!("`{first}` has nothing before it to repeat"));
        }
        self.at += 1;
        Ok(Some(match first {
            _ if self.quoting => self.literal(first),
            '(' => return self.nested(Self::group),
            '[' => Node::Set(self.nested(Self::set)?),
            '\\' => self.escape()?,
            '.' => Node::Set(class::dot(self.syntax, self.flags.dot_all)),
            '^' => Node::Assert(if self.flags.multi_line { Look::StartLF } else { Look::Start }),
            '$' => Node::Assert(if self.flags.multi_line { Look::EndLF } else { Look::End }),
            '{' if matches!(self.syntax, Syntax::Java | Syntax::EcmaScript) => {
                return fail(r"a `{` starts no count; write `\{` for the character");
            }
            _ => self.literal(first),
        }))
    }

    fn literal(&self, char: char) -> Node {
        if self.flags.ignore_case && char.is_ascii_alphabetic() {
            Node::Letter(char.to_ascii_lowercase() as u8)
        } else if self.flags.ignore_case && self.flags.unicode_case && !char.is_ascii() {
            Node::Set(self.folded(class::range(char, char)))
        } else {
            Node::Char(char)
        }
    }

    fn folded(&self, mut set: ClassUnicode) -> ClassUnicode {
        if self.flags.ignore_case {
            class::fold_case(&mut set, self.flags.unicode_case);
        }
        set
    }

    /// Consumes a quantifier, if one comes next.
    fn bounds(&mut self) -> Parsed<Option<(u32, Option<u32>)>> {
        let start = self.at;
        let bounds = match self.next() {
            Some('*') => Some((0, None)),
            Some('+') => Some((1, None)),
            Some('?') => Some((0, Some(1))),
            Some('{') => self.number(10, usize::MAX).and_then(|min| {
                let max = if self.eat(",") { self.number(10, usize::MAX) } else { Some(min) };
                self.eat("}").then_some((min, max))
            }),
            _ => None,
        };
        let most = if self.syntax == Syntax::Go { 1000 } else { 65_535 };
        match bounds {
            None => self.at = start,
            Some((min, Some(max))) if min > max => return fail("the numbers of a count are out of order"),
            Some((min, max)) if max.unwrap_or(min) > most => return fail(format!("a count is over {most}")),
            Some(_) => {}
        }
        Ok(bounds)
    }

    fn repeated(&mut self, atom: Node) -> Parsed<Node> {
        self.skip_marks(self.flags.extended);
        let Some((min, max)) = (if self.quoting { None } else { self.bounds()? }) else { return Ok(atom) };
        if matches!(atom, Node::Assert(_)) && self.syntax == Syntax::Pcre {
            return fail("an anchor cannot be repeated");
        }
        let possessive = matches!(self.syntax, Syntax::Pcre | Syntax::Java) && self.eat("+");
        let greedy = possessive || self.eat("?") == self.flags.ungreedy;
        let repeat = Node::Repeat { node: Box::new(atom), min, max, greedy };
        Ok(if possessive { Node::Atomic(Box::new(repeat)) } else { repeat })
    }

    /// After the `(`.
    fn group(&mut self) -> Parsed<Option<Node>> {
        let outer = self.flags;
        let node = if !self.eat("?") {
            self.capture()?
        } else if let Some(mark) = ["=", "!", "<=", "<!", ">"].into_iter().find(|mark| self.eat(mark)) {
            if self.syntax == Syntax::Go {
                return fail(format!("Go patterns have no `(?{mark}`"));
            }
            let node = Box::new(self.choice()?);
            match mark {
                ">" => Node::Atomic(node),
                _ => Node::Around { behind: mark.starts_with('<'), negated: mark.ends_with('!'), node },
            }
        } else if self.eat("<") || (matches!(self.syntax, Syntax::Pcre | Syntax::Go) && self.eat("P<")) {
            let name = self.until('>')?;
            let is_name = name.chars().all(|char| char.is_ascii_alphanumeric() || char == '_');
            if !is_name || name.is_empty() || self.names.iter().any(|(known, _)| *known == name) {
                return fail(format!("the group name `{name}` is invalid or used twice"));
            }
            self.names.push((name, self.group_count));
            self.capture()?
        } else if self.inline_flags()? {
            self.choice()?
        } else {
            return Ok(None);
        };
        self.flags = outer;
        if self.eat(")") { Ok(Some(node)) } else { fail("a `(` is never closed") }
    }

    fn capture(&mut self) -> Parsed<Node> {
        let group = self.group_count;
        self.group_count += 1;
        Ok(Node::Capture { group, node: Box::new(self.choice()?) })
    }

    /// After the `(?`. Returns whether the flags open a group of their own.
    fn inline_flags(&mut self) -> Parsed<bool> {
        let mut on = true;
        loop {
            match (self.next(), self.syntax) {
                (Some(end @ (':' | ')')), _) => return Ok(end == ':'),
                (Some('-'), _) if on => on = false,
                (Some('i'), _) => self.flags.ignore_case = on,
                (Some('s'), _) => self.flags.dot_all = on,
                (Some('m'), _) => self.flags.multi_line = on,
                (Some('x'), Syntax::Pcre | Syntax::Java) if !self.sees("x") => self.flags.extended = on,
                (Some('U'), Syntax::Pcre | Syntax::Go) => self.flags.ungreedy = on,
                (Some('U'), Syntax::Java) => (self.flags.unicode_classes, self.flags.unicode_case) = (on, on),
                (Some('u'), Syntax::Java) => self.flags.unicode_case = on,
                (Some('d'), Syntax::Java) => {}
                (Some(other), _) => return fail(format!("`{other}` is unknown after `(?`")),
                (None, _) => return fail("a `(` is never closed"),
            }
        }
    }
}
