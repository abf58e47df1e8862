//! Reads an expression's logic and tests.

use super::expr::{Operands, Predicate};
use super::{Expr, FileTest, Var, Varies, by_integer};
use crate::dialect::apache::matching::Networks;
use crate::dialect::apache::reading::Reading;
use crate::dialect::apache::syntax::problem::{Parsed, Problem};
use crate::dialect::apache::syntax::{Directive, shown};
use crate::dialect::common::glob::Glob;
use crate::engine::{Order, Relation, Span, Template};

const MAX_DEPTH: usize = 32;

/// `varies` says whether the headers that it reads join the response's `Vary`.
pub fn parse_expression(text: &[u8], varies: Varies, directive: &Directive, reading: &mut Reading) -> Parsed<Expr> {
    let mut parser = Parser { rest: text, depth: 0, varies, is_test: true, directive, reading };
    let expr = parser.any()?;
    if parser.rest.trim_ascii().is_empty() { Ok(expr) } else { Err(parser.expected("`&&`, `||` or the end")) }
}

/// Text with variables and functions in it.
pub fn parse_string(text: &[u8], directive: &Directive, reading: &mut Reading) -> Parsed<Template<Var>> {
    let mut parser = Parser { rest: text, depth: 0, varies: Varies::OnRead, is_test: false, directive, reading };
    let mut string = Template::default();
    parser.text_until(None, &mut string)?;
    Ok(string)
}

pub(super) struct Parser<'p, 'a, 'o> {
    pub rest: &'p [u8],
    depth: usize,
    pub varies: Varies,
    /// Whether the values are tested, and not only written out.
    pub is_test: bool,
    pub directive: &'p Directive,
    pub reading: &'p mut Reading<'a, 'o>,
}

fn not(expr: Expr) -> Expr {
    Expr::Not(Box::new(expr))
}

impl<'p> Parser<'p, '_, '_> {
    pub fn expected(&self, what: &str) -> Problem {
        match self.rest.trim_ascii() {
            [] => format!("the expression ends where {what} belongs").into(),
            rest => Problem::about(rest, &format!("stands where the expression needs {what}")),
        }
    }

    pub fn nested<R>(&mut self, read: impl FnOnce(&mut Self) -> Parsed<R>) -> Parsed<R> {
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            return Err(format!("the expression nests more than {MAX_DEPTH} deep").into());
        }
        let inner = read(self)?;
        self.depth -= 1;
        Ok(inner)
    }

    /// Takes a symbol or a whole word, if that comes next.
    pub fn take(&mut self, token: &str) -> bool {
        self.rest = self.rest.trim_ascii_start();
        let Some(after) = self.rest.strip_prefix(token.as_bytes()) else { return false };
        let is_word = token.ends_with(|last: char| last.is_ascii_alphabetic());
        let word_goes_on = after.first().is_some_and(|next| next.is_ascii_alphanumeric() || *next == b'_');
        if is_word && word_goes_on {
            return false;
        }
        self.rest = after;
        true
    }

    pub fn require(&mut self, token: &str) -> Parsed<()> {
        if self.take(token) { Ok(()) } else { Err(self.expected(&format!("`{token}`"))) }
    }

    pub fn name(&mut self) -> &'p [u8] {
        let length = self.rest.iter().take_while(|&&byte| byte.is_ascii_alphanumeric() || byte == b'_').count();
        self.rest.split_off(..length).unwrap_or_default()
    }

    fn any(&mut self) -> Parsed<Expr> {
        self.joined(["||", "or"], true, |parser| parser.joined(["&&", "and"], false, Self::factor))
    }

    fn joined(&mut self, by: [&str; 2], decisive: bool, member: fn(&mut Self) -> Parsed<Expr>) -> Parsed<Expr> {
        let mut members = vec![member(self)?];
        while by.iter().any(|token| self.take(token)) {
            members.push(member(self)?);
        }
        if members.len() == 1 {
            return Ok(members.remove(0));
        }
        Ok(Expr::Joined(Operands::new(members, decisive, self.directive.span, self.reading.loader)))
    }

    fn factor(&mut self) -> Parsed<Expr> {
        if self.take("!") || self.take("not") {
            return self.nested(Self::factor).map(not);
        }
        if self.take("(") {
            let inner = self.nested(Self::any)?;
            return self.require(")").map(|()| inner);
        }
        if let Some(value) = [true, false].into_iter().find(|value| self.take(&value.to_string())) {
            return Ok(Expr::Constant(value));
        }
        match self.rest {
            [b'-', operator, ..] if operator.is_ascii_alphabetic() => self.unary(),
            _ => self.binary(),
        }
    }

    fn unary(&mut self) -> Parsed<Expr> {
        self.rest = &self.rest[1..];
        let operator = self.name();
        let value = self.value()?;
        let predicate = match operator {
            b"R" => {
                self.reading.tests_client_address(self.directive.span);
                return Ok(Expr::Test(Template::variable(Var::CLIENT_ADDRESS), Box::new(network(&value)?)));
            }
            b"n" => return Ok(not(Expr::Test(value, Box::new(Predicate::Empty)))),
            b"z" => Predicate::Empty,
            b"T" => Predicate::Truthy,
            b"e" => Predicate::File(FileTest::Exists),
            b"f" => Predicate::File(FileTest::File),
            b"d" => Predicate::File(FileTest::Folder),
            b"s" => Predicate::File(FileTest::FileWithContent),
            b"x" => Predicate::File(FileTest::Executable),
            b"L" | b"h" => Predicate::File(FileTest::Link),
            b"F" | b"U" | b"A" => return Err("`-F`, `-U` and `-A` need a subrequest, which rerail cannot make".into()),
            _ => return Err(format!("there is no test `-{}`", shown(operator)).into()),
        };
        if matches!(predicate, Predicate::File(_)) && value.as_constant().is_none() {
            self.reading.needs_tree(self.directive);
        }
        Ok(Expr::Test(value, Box::new(predicate)))
    }

    fn binary(&mut self) -> Parsed<Expr> {
        let value = self.value()?;
        let (negated, predicate) = self.predicate()?;
        let test = Expr::Test(value, Box::new(predicate));
        Ok(if negated { not(test) } else { test })
    }

    /// An operator with its right side, and whether the verdict is the opposite.
    fn predicate(&mut self) -> Parsed<(bool, Predicate)> {
        use Relation::*;
        if let Some(operator) = ["=~", "!~"].into_iter().find(|operator| self.take(operator)) {
            return Ok((operator == "!~", self.regex()?));
        }
        let symbols = [
            ("==", Equal),
            ("=", Equal),
            ("!=", Equal),
            ("<=", LessOrEqual),
            (">=", GreaterOrEqual),
            ("<", Less),
            (">", Greater),
        ];
        if let Some((symbol, relation)) = symbols.into_iter().find(|(symbol, _)| self.take(symbol)) {
            return Ok((symbol == "!=", Predicate::Compare(relation, Order::Bytes, self.value()?)));
        }
        let before = self.rest;
        self.take("-");
        let operator = self.name().to_ascii_lowercase();
        let mut compare =
            |relation| Ok::<_, Problem>(Predicate::Compare(relation, Order::By(by_integer), self.value()?));
        let predicate = match &operator[..] {
            b"eq" | b"ne" => compare(Equal)?,
            b"lt" => compare(Less)?,
            b"le" => compare(LessOrEqual)?,
            b"gt" => compare(Greater)?,
            b"ge" => compare(GreaterOrEqual)?,
            b"in" => self.list()?,
            b"ipmatch" => network(&self.value()?)?,
            b"strmatch" => Predicate::Glob(Glob::TEXT, self.value()?),
            b"strcmatch" => Predicate::Glob(Glob { ignore_case: true, ..Glob::TEXT }, self.value()?),
            b"fnmatch" => Predicate::Glob(Glob::PATH, self.value()?),
            _ => {
                self.rest = before;
                return Err(self.expected("an operator"));
            }
        };
        Ok((operator == b"ne", predicate))
    }

    fn list(&mut self) -> Parsed<Predicate> {
        self.require("{")?;
        let mut members = vec![self.value()?];
        while self.take(",") {
            members.push(self.value()?);
        }
        self.require("}")?;
        let written: Option<Vec<Vec<u8>>> = members.iter().map(|member| member.as_constant().map(Vec::from)).collect();
        let Some(mut written) = written else {
            self.reading.loader.note_linear(self.directive.span, members.len(), "members of a list");
            return Ok(Predicate::In(members));
        };
        written.sort_unstable();
        Ok(Predicate::Among(written))
    }

    fn regex(&mut self) -> Parsed<Predicate> {
        let (delimiter, body) = match self.rest.trim_ascii_start() {
            [delimiter @ b'/', body @ ..] | [b'm', delimiter, body @ ..] if delimiter.is_ascii_punctuation() => {
                (*delimiter, body)
            }
            _ => return Err(self.expected("`/regex/` or `m#regex#`")),
        };
        let mut end = 0;
        while *body.get(end).ok_or("a regex lacks its closing delimiter")? != delimiter {
            end += 1 + usize::from(body[end] == b'\\');
        }
        let ignore_case = body.get(end + 1) == Some(&b'i');
        self.rest = &body[end + 1 + usize::from(ignore_case)..];
        self.reading.pattern(&body[..end], ignore_case, self.directive).map(Predicate::Matches)
    }
}

fn network(value: &Template<Var>) -> Parsed<Predicate> {
    let text = value.as_constant().ok_or("a network must be written out")?;
    let mut networks = Networks::default();
    networks.add(text, Span::default())?;
    networks.finish();
    Ok(Predicate::InNetwork(networks))
}
