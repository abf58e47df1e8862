//! From a string with `${...}` parts to an `Expr`.

use super::functions::Function;
use super::tokens::{self, Token, is_name};
use super::{Arena, Binary, Collection, Expr, Field, Kind, Unary, UriPart, Value};
use crate::engine::{Pattern, PatternOptions, Relation};

const MAX_DEPTH: usize = 64;

/// The names that the gateway gives each request. Taking one for a property that is not set would make it null.
const EXCHANGE_NAMES: [&str; 8] =
    ["request", "response", "contexts", "context", "session", "attributes", "exchange", "now"];

/// When an expression is evaluated, which settles what it can read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    Load,
    Request,
    Response,
}

/// Something that an expression uses and rerail lacks.
pub struct Unsupported {
    pub feature: String,
    pub message: String,
}

/// What the parser needs of the configuration around an expression.
pub trait Names {
    fn constants(&mut self) -> &mut Arena;

    /// The property or built-in value with this dotted name.
    fn value(&mut self, name: &str) -> Result<Option<Value>, String>;

    fn pattern(&mut self, source: &[u8], options: PatternOptions) -> Result<Pattern, String>;

    /// Whether there is an old server for what rerail could evaluate only in part.
    fn has_fallback(&self) -> bool;

    /// Parsing goes on, so that the rest of a condition can still be used.
    fn note_unsupported(&mut self, unsupported: Unsupported);

    /// The value of an expression that reads nothing of the exchange.
    fn fold(&mut self, constant: &Expr) -> Result<Value, String>;
}

type Parsed = Result<Expr, String>;

pub fn parse(mut text: &str, stage: Stage, names: &mut dyn Names) -> Parsed {
    let mut parts = Vec::new();
    let mut literal = String::new();
    while let Some(open) = text.match_indices('{').map(|(at, _)| at).find(|&at| text[..at].ends_with(['$', '#'])) {
        let before = &text[..open - 1];
        let after = &text[open + 1..];
        if let Some(before) = before.strip_suffix('\\') {
            literal.extend([before, &text[open - 1..=open]]);
            text = after;
            continue;
        }
        literal.push_str(before);
        if !literal.is_empty() {
            parts.push(constant_text(&std::mem::take(&mut literal), names)?);
        }
        let (tokens, rest) = tokens::read(after)?;
        let mut parser = Parser { tokens: &tokens, stage, names, depth: 0 };
        parts.push(parser.choice()?);
        parser.expect_end()?;
        text = rest;
    }
    literal.push_str(text);
    if !literal.is_empty() || parts.is_empty() {
        parts.push(constant_text(&literal, names)?);
    }
    if parts.len() == 1 { Ok(parts.remove(0)) } else { folded(Expr::Join(parts), names) }
}

fn constant_text(text: &str, names: &mut dyn Names) -> Parsed {
    Ok(Expr::Value(names.constants().add_text(text.as_bytes()).map_err(|fault| fault.cause)?))
}

/// Computes now what is the same for every request, which also lets the index see it.
fn folded(expr: Expr, names: &mut dyn Names) -> Parsed {
    let operands = match &expr {
        Expr::Join(parts) | Expr::Call(_, parts, _) => &parts[..],
        Expr::Member(parts) => &parts[..],
        _ => return Ok(expr),
    };
    if !operands.iter().all(|operand| matches!(operand, Expr::Value(_))) {
        return Ok(expr);
    }
    // Null may stand for a failure, which must spread to the whole expression.
    let value = names.fold(&expr)?;
    Ok(if value.kind == Kind::Null && !matches!(expr, Expr::Member(_)) { expr } else { Expr::Value(value) })
}

const LEVELS: [&[(&str, &str, Binary)]; 4] = [
    &[("==", "eq", Binary::Compare(Relation::Equal)), ("!=", "ne", Binary::NotEqual)],
    &[
        ("<", "lt", Binary::Compare(Relation::Less)),
        (">", "gt", Binary::Compare(Relation::Greater)),
        ("<=", "le", Binary::Compare(Relation::LessOrEqual)),
        (">=", "ge", Binary::Compare(Relation::GreaterOrEqual)),
    ],
    &[("+", "+", Binary::Add), ("-", "-", Binary::Subtract)],
    &[("*", "*", Binary::Multiply), ("/", "div", Binary::Divide), ("%", "mod", Binary::Remainder)],
];

struct Parser<'a> {
    tokens: &'a [Token<'a>],
    stage: Stage,
    names: &'a mut dyn Names,
    /// An upper bound on the depth of the tree above the current place.
    depth: usize,
}

impl<'a> Parser<'a> {
    fn eat(&mut self, word: &str) -> bool {
        let found = self.tokens.first() == Some(&Token::Word(word));
        self.tokens = &self.tokens[usize::from(found)..];
        found
    }

    fn expect(&mut self, word: &str) -> Result<(), String> {
        if self.eat(word) { Ok(()) } else { Err(format!("a `{word}` is missing")) }
    }

    fn expect_end(&self) -> Result<(), String> {
        match self.tokens.first() {
            None => Ok(()),
            Some(Token::Word(word)) => Err(format!("`{word}` is out of place")),
            Some(_) => Err("an operator is missing".into()),
        }
    }

    fn deepen(&mut self) -> Result<(), String> {
        self.depth += 1;
        if self.depth > MAX_DEPTH { Err(format!("it nests more than {MAX_DEPTH} deep")) } else { Ok(()) }
    }

    fn nested(&mut self, parse: impl FnOnce(&mut Self) -> Parsed) -> Parsed {
        let outer = self.depth;
        self.deepen()?;
        parse(self).inspect(|_| self.depth = outer)
    }

    fn choice(&mut self) -> Parsed {
        self.nested(|this| {
            let all = |this: &mut Self| this.series(["&&", "and"], Expr::All, |this| this.binary(0));
            let condition = this.series(["||", "or"], Expr::Any, all)?;
            if !this.eat("?") {
                return Ok(condition);
            }
            let then = this.choice()?;
            this.expect(":")?;
            Ok(Expr::Choose([condition, then, this.choice()?].into()))
        })
    }

    fn series(
        &mut self,
        words: [&str; 2],
        join: fn(Vec<Expr>) -> Expr,
        operand: impl Fn(&mut Self) -> Parsed,
    ) -> Parsed {
        let mut operands = vec![operand(self)?];
        while words.iter().any(|word| self.eat(word)) {
            operands.push(operand(self)?);
        }
        Ok(if operands.len() == 1 { operands.remove(0) } else { join(operands) })
    }

    fn binary(&mut self, level: usize) -> Parsed {
        let Some(operators) = LEVELS.get(level) else { return self.nested(Self::unary) };
        let outer = self.depth;
        let mut left = self.binary(level + 1)?;
        while let Some(&(.., operator)) = operators.iter().find(|(sign, word, _)| self.eat(sign) || self.eat(word)) {
            self.deepen()?;
            left = Expr::Binary(operator, [left, self.binary(level + 1)?].into());
        }
        self.depth = outer;
        Ok(left)
    }

    fn unary(&mut self) -> Parsed {
        let operators = [("!", Unary::Not), ("not", Unary::Not), ("empty", Unary::Empty), ("-", Unary::Minus)];
        if let Some((_, operator)) = operators.into_iter().find(|(word, _)| self.eat(word)) {
            return Ok(Expr::Unary(operator, self.nested(Self::unary)?.into()));
        }
        let mut value = self.primary()?;
        loop {
            let next = if self.eat("[") {
                let key = self.choice()?;
                self.expect("]")?;
                Expr::Member([value, key].into())
            } else if self.eat(".") {
                let [Token::Word(name), rest @ ..] = self.tokens else { return Err("a name must follow `.`".into()) };
                self.tokens = rest;
                if self.eat("(") {
                    self.call(name, Some(value))?
                } else {
                    Expr::Member([value, constant_text(name, self.names)?].into())
                }
            } else {
                return Ok(value);
            };
            self.deepen()?;
            value = folded(next, self.names)?;
        }
    }

    fn primary(&mut self) -> Parsed {
        let (token, rest) = self.tokens.split_first().ok_or("a value is missing")?;
        self.tokens = rest;
        match token {
            Token::Int(number) => Ok(Expr::Value(Value::int(*number))),
            Token::Text(text) => constant_text(text, self.names),
            Token::Word("(") => {
                let inner = self.choice()?;
                self.expect(")").map(|()| inner)
            }
            Token::Word("null") => Ok(Expr::Value(Value::NULL)),
            Token::Word(flag @ ("true" | "false")) => Ok(Expr::Value(Value::bool(*flag == "true"))),
            Token::Word(word) if !is_name(word) => Err(format!("`{word}` is out of place")),
            Token::Word(name) if self.eat("(") => {
                let call = self.call(name, None)?;
                folded(call, self.names)
            }
            Token::Word(name) => self.named(name),
        }
    }

    /// The member name that `tokens` start with, unless it is a method's, and the tokens after it.
    fn member(tokens: &'a [Token<'a>]) -> Option<(&'a str, &'a [Token<'a>])> {
        match tokens {
            [Token::Word("."), _, Token::Word("("), ..] => None,
            [Token::Word("."), Token::Word(name), rest @ ..] => Some((name, rest)),
            [Token::Word("["), Token::Text(name), Token::Word("]"), rest @ ..] => Some((name, rest)),
            _ => None,
        }
    }

    /// Takes as many members after `root` as make up the name of a field or of a property.
    fn named(&mut self, root: &str) -> Parsed {
        let mut paths = vec![(root.to_owned(), self.tokens)];
        while paths.len() < MAX_DEPTH
            && let Some((name, rest)) = Self::member(paths[paths.len() - 1].1)
        {
            paths.push((format!("{}.{name}", paths[paths.len() - 1].0), rest));
        }
        if !EXCHANGE_NAMES.contains(&root) {
            for (path, rest) in paths.iter().rev() {
                if let Some(value) = self.names.value(path)? {
                    self.tokens = rest;
                    return Ok(Expr::Value(value));
                }
            }
            if root == "system" && self.names.has_fallback() {
                return Ok(self.unsupported(root.into(), "only the old server has Java system properties".into()));
            }
            return Ok(Expr::Value(Value::NULL));
        }
        let known = paths.iter().rev().find_map(|(path, rest)| Some((field(path)?, *rest)));
        let is_whole =
            |&(field, rest): &(Field, _)| matches!(field, Field::Collection(_)) || Self::member(rest).is_none();
        let (written, after_all) = &paths[paths.len() - 1];
        let Some((field, rest)) = known.filter(is_whole) else {
            self.tokens = after_all;
            // The members of a session or of attributes are the site's own, and no feature each.
            let feature = if matches!(root, "session" | "attributes") { None } else { paths.get(1) };
            let feature = feature.map_or(root, |(path, _)| path).to_owned();
            return Ok(self.unsupported(feature, format!("`{written}` is not supported")));
        };
        self.tokens = rest;
        match (self.stage, root) {
            (Stage::Request | Stage::Response, _)
                if written.starts_with("request.form") && self.names.has_fallback() =>
            {
                Ok(self.unsupported("request.form".into(), "rerail does not read a form from the body".into()))
            }
            (Stage::Load, _) => Err(format!("`{written}` is not known at load, when this is evaluated")),
            (Stage::Request, "response") => Err("`response` exists only on the way back".into()),
            _ => Ok(Expr::Field(field)),
        }
    }

    fn unsupported(&mut self, feature: String, message: String) -> Expr {
        self.names.note_unsupported(Unsupported { feature, message });
        Expr::Unsupported
    }

    /// After the `(`.
    fn call(&mut self, name: &str, receiver: Option<Expr>) -> Parsed {
        let kind = if receiver.is_some() { "method" } else { "function" };
        let known = Function::named(name, receiver.is_some());
        let mut arguments = Vec::from_iter(receiver);
        let given = arguments.len();
        while !self.eat(")") {
            if arguments.len() > given && !self.eat(",") {
                return Err("a `)` is missing".into());
            }
            arguments.push(self.choice()?);
        }
        let Some((function, counts)) = known else {
            return Ok(self.unsupported(format!("{name}()"), format!("the {kind} `{name}` is not supported")));
        };
        if !counts.contains(&arguments.len()) {
            return Err(format!("`{name}` cannot take {} arguments", arguments.len() - given));
        }
        let pattern = match (function.pattern_options(), arguments.get(1)) {
            (Some(options), Some(Expr::Value(source @ Value { kind: Kind::Text(_), .. }))) => {
                let source = self.names.constants().text_of(*source).to_vec();
                Some(self.names.pattern(&source, options)?)
            }
            _ => None,
        };
        Ok(Expr::Call(function, arguments, pattern))
    }
}

fn field(path: &str) -> Option<Field> {
    for (uri, original) in [("request.uri", false), ("contexts.router.originalUri", true)] {
        let part = match path.strip_prefix(uri) {
            Some("") => UriPart::Whole,
            Some(".scheme") => UriPart::Scheme,
            Some(".host") => UriPart::Host,
            Some(".port") => UriPart::Port,
            Some(".path") => UriPart::Path,
            Some(".rawPath") => UriPart::RawPath,
            Some(".query") => UriPart::Query,
            Some(".rawQuery") => UriPart::RawQuery,
            _ => continue,
        };
        return Some(Field::Uri { original, part });
    }
    Some(match path {
        "request.method" => Field::Method,
        "request.headers" => Field::Collection(Collection::RequestHeaders),
        "request.queryParams" | "request.form" => Field::Collection(Collection::Parameters),
        "request.cookies" => Field::Collection(Collection::Cookies),
        "response.headers" => Field::Collection(Collection::ResponseHeaders),
        "response.status.code" => Field::Status,
        "contexts.client.remoteAddress" => Field::RemoteAddress,
        _ => return None,
    })
}
