//! The words of an expression.

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Token<'a> {
    Int(i64),
    Text(String),
    /// A name, a keyword or an operator.
    Word(&'a str),
}

/// Longest first.
const OPERATORS: [&str; 22] = [
    "==", "!=", "<=", ">=", "&&", "||", "<", ">", "!", "+", "-", "*", "/", "%", "?", ":", ".", ",", "(", ")", "[", "]",
];

pub fn is_name(word: &str) -> bool {
    word.starts_with(|char: char| char.is_alphabetic() || char == '_' || char == '$')
}

/// Reads up to the `}` that ends an expression. Returns its tokens and the text after it.
pub fn read(mut rest: &str) -> Result<(Vec<Token<'_>>, &str), String> {
    let mut tokens = Vec::new();
    loop {
        rest = rest.trim_start();
        let word =
            &rest[..rest.find(|char: char| !char.is_alphanumeric() && !"_$".contains(char)).unwrap_or(rest.len())];
        let (token, length) = match rest.chars().next().ok_or("a `}` is missing")? {
            '}' => return Ok((tokens, &rest[1..])),
            quote @ ('\'' | '"' | '`') => quoted(rest, quote).ok_or("a string is never closed")?,
            '0'..='9' => (Token::Int(word.parse().map_err(|_| format!("`{word}` is not an integer"))?), word.len()),
            _ if is_name(word) => (Token::Word(word), word.len()),
            other => {
                let operator = OPERATORS.into_iter().find(|operator| rest.starts_with(operator));
                let operator = operator.ok_or_else(|| format!("`{other}` is not an operator"))?;
                (Token::Word(operator), operator.len())
            }
        };
        tokens.push(token);
        rest = &rest[length..];
    }
}

fn quoted(written: &str, quote: char) -> Option<(Token<'_>, usize)> {
    let mut text = String::new();
    let mut chars = written.char_indices().skip(1);
    loop {
        match chars.next()? {
            (at, char) if char == quote => return Some((Token::Text(text), at + 1)),
            (_, '\\') => match chars.next()?.1 {
                escaped @ ('\\' | '\'' | '"') => text.push(escaped),
                other => text.extend(['\\', other]),
            },
            (_, char) => text.push(char),
        }
    }
}
