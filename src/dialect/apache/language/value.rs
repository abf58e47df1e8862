//! Reads an expression's values: strings, numbers, variables and functions.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::parse::Parser;
use super::{Function, MapName, Var, Varies};
use crate::dialect::apache::syntax::problem::{Parsed, Problem};
use crate::dialect::apache::syntax::{keyword, shown};
use crate::dialect::common::facts::Fact;
use crate::engine::{Group, Part, Template};

impl Parser<'_, '_, '_> {
    /// One or more values joined by `.`.
    pub fn value(&mut self) -> Parsed<Template<Var>> {
        let mut value = Template::default();
        loop {
            self.term(&mut value)?;
            if !self.take(".") {
                return Ok(value);
            }
        }
    }

    fn term(&mut self, out: &mut Template<Var>) -> Parsed<()> {
        self.rest = self.rest.trim_ascii_start();
        match self.rest {
            [quote @ (b'\'' | b'"'), rest @ ..] => {
                self.rest = rest;
                self.text_until(Some(*quote), out)?;
            }
            [b'-', b'0'..=b'9', ..] | [b'0'..=b'9', ..] => {
                let length = 1 + self.rest[1..].iter().take_while(|byte| byte.is_ascii_digit()).count();
                out.push_text(self.rest.split_off(..length).unwrap_or_default());
            }
            [first, ..] if first.is_ascii_alphabetic() => {
                let name = self.name();
                if !self.take("(") {
                    return Err(Problem::about(name, "is no value").help("text needs quotes, and a variable `%{ }`"));
                }
                let argument = self.nested(Self::value)?;
                self.require(")")?;
                self.call(name, argument, out)?;
            }
            _ => return if self.reference(out)? { Ok(()) } else { Err(self.expected("a value")) },
        }
        Ok(())
    }

    /// Reads text up to and including `end`, or to the end of the input if there is none.
    pub fn text_until(&mut self, end: Option<u8>, out: &mut Template<Var>) -> Parsed<()> {
        loop {
            if self.reference(out)? {
                continue;
            }
            match (self.rest.split_off_first(), end) {
                (None, None) => return Ok(()),
                (None, Some(end)) => return Err(self.expected(&format!("`{}`", char::from(end)))),
                (Some(&byte), _) if Some(byte) == end => return Ok(()),
                (Some(b'\\'), _) if !self.rest.is_empty() => out.push_text(&[self.escaped()]),
                (Some(&byte), _) => out.push_text(&[byte]),
            }
        }
    }

    fn escaped(&mut self) -> u8 {
        let octal = self.rest.iter().take(3).take_while(|byte| matches!(byte, b'0'..=b'7')).count();
        match self.rest.split_off(..octal.max(1)).unwrap_or_default() {
            digits if octal > 0 => digits.iter().fold(0, |sum: u8, digit| sum << 3 | (digit - b'0')),
            b"n" => b'\n',
            b"r" => b'\r',
            b"t" => b'\t',
            b"b" => 0x08,
            b"f" => 0x0c,
            other => other[0],
        }
    }

    /// Reads `$N`, `%{VARIABLE}` or `%{function:text}`, if that comes next.
    fn reference(&mut self, out: &mut Template<Var>) -> Parsed<bool> {
        match self.rest {
            [b'$', digit @ b'0'..=b'9', rest @ ..] => {
                self.rest = rest;
                out.push(Part::Group(Group::Condition(usize::from(digit - b'0'))));
            }
            [b'%', b'{', rest @ ..] => {
                self.rest = rest;
                let name = self.name();
                if self.take(":") {
                    let mut argument = Template::default();
                    self.nested(|parser| parser.text_until(Some(b'}'), &mut argument))?;
                    self.call(name, argument, out)?;
                } else {
                    self.require("}")?;
                    out.push(Part::Variable(self.variable(name)?));
                }
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn variable(&mut self, name: &[u8]) -> Parsed<Var> {
        let variable = match &shown(name).to_ascii_uppercase()[..] {
            "DOCUMENT_URI" => Var::Uri,
            "REQUEST_STATUS" => Var::Status,
            "CONTENT_TYPE" => Var::ContentType,
            "HTTP2" => Var::Fact(Fact::Http2),
            "HANDLER" | "REQUEST_LOG_ID" | "CONN_LOG_ID" | "LAST_MODIFIED" => Var::EMPTY,
            tls if tls.starts_with("SSL_") => Var::of_tls(tls),
            upper => Var::from_name(upper, self.varies).ok_or_else(|| {
                Problem::about(name, "is not a variable").help("a header is `%{HTTP:Name}`, and env is `%{ENV:name}`")
            })?,
        };
        self.reading.uses.folders |= matches!(variable, Var::File | Var::PathInfo);
        if self.is_test {
            variable.note_test(self.directive.span, self.reading);
        }
        Ok(variable)
    }

    fn call(&mut self, name: &[u8], argument: Template<Var>, out: &mut Template<Var>) -> Parsed<()> {
        let lower = keyword(name);
        if let Some(function) = Function::from_name(&lower) {
            out.push(Part::Lookup { map: MapName::Function(function), key: argument, default: Template::default() });
            return Ok(());
        }
        let written = || argument.as_constant().ok_or_else(|| Problem::about(name, "needs a name that is written out"));
        let variable = match &lower[..] {
            "req" | "http" => Var::header(written()?, self.varies),
            "req_novary" => Var::header(written()?, Varies::Never),
            "resp" => Var::ResponseHeader(written()?.into()),
            "env" | "reqenv" | "v" => Var::Env(written()?.into()),
            "ssl" => Var::of_tls(&shown(written()?).to_ascii_uppercase()),
            "note" => Var::EMPTY,
            "osenv" => {
                let value = self.reading.loader.variable(OsStr::from_bytes(written()?)).unwrap_or_default();
                if !value.is_empty() {
                    out.push_text(value.as_bytes());
                }
                return Ok(());
            }
            _ => return Err(Problem::about(name, "is not a function that rerail has")),
        };
        out.push(Part::Variable(variable));
        Ok(())
    }
}
