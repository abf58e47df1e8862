//! Evaluates expressions, and reads the exchange for them.

use std::cmp::Ordering;

use super::value::Place;
use super::{Arena, Binary, Collection, Expr, Field, Kind, Memory, Unary, UriPart, Value};
use crate::engine::{Evaluator, Fault, Origin, Relation, Text, Tracer};
use crate::http::arrival::push_address;
use crate::http::escape::{unescape, unescape_form};
use crate::http::url::{AbsoluteUrl, Authority, default_port, query_pairs, scheme_name};
use crate::http::{Headers, Request, Response};

/// The request as it reached some filter or handler.
#[derive(Clone, Copy)]
pub struct Exchange<'a> {
    pub request: &'a Request,
    pub headers: &'a Headers,
    pub path: &'a [u8],
    /// The `scheme://authority` of the last `baseURI`, or empty.
    pub base: &'a [u8],
    pub base_is_clients: bool,
    /// The `scheme://authority` that a ForwardedRequestFilter gave the original URI, or empty.
    pub original_base: &'a [u8],
    pub response: Option<&'a Response>,
}

pub struct Context<'a> {
    pub constants: &'a Arena,
    pub memory: &'a mut Memory,
    /// `None` at load.
    pub exchange: Option<Exchange<'a>>,
}

pub enum Failure {
    /// What Java throws an exception for. It makes the whole expression null.
    Null,
    Fault(Fault),
}

impl From<Fault> for Failure {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

pub type Evaluated<V = Value> = Result<V, Failure>;

impl Context<'_> {
    /// The value lasts until the next evaluation.
    pub fn evaluate<T: Tracer>(&mut self, expr: &Expr, evaluator: &mut Evaluator<T>) -> Result<Value, Fault> {
        self.memory.clear();
        match self.value(expr, evaluator) {
            Ok(value) => Ok(value),
            Err(Failure::Null) => Ok(Value::NULL),
            Err(Failure::Fault(fault)) => Err(fault),
        }
    }

    /// Appends the value as text. Returns false for null.
    pub fn write<T: Tracer>(
        &mut self,
        expr: &Expr,
        evaluator: &mut Evaluator<T>,
        out: &mut Vec<u8>,
    ) -> Result<bool, Fault> {
        let value = self.evaluate(expr, evaluator)?;
        self.memory.write(value, self.constants, out).map(|()| value.kind != Kind::Null)
    }

    /// Appends the value as text that knows which part is the client's.
    pub fn write_with_origin<T: Tracer>(
        &mut self,
        expr: &Expr,
        evaluator: &mut Evaluator<T>,
        out: &mut Text,
    ) -> Result<(), Fault> {
        let value = self.evaluate(expr, evaluator)?;
        if let Kind::Text(place) = value.kind {
            let text = self.bytes(place);
            let (written, rest) = text.split_at(value.client_from.map_or(text.len(), |at| text.len().min(at as usize)));
            out.push(written, Origin::WRITTEN);
            out.push(rest, Origin::CLIENT);
        }
        Ok(())
    }

    pub(super) fn bytes(&self, place: Place) -> &[u8] {
        self.memory.bytes(place, self.constants)
    }

    pub(super) fn value<T: Tracer>(&mut self, expr: &Expr, evaluator: &mut Evaluator<T>) -> Evaluated {
        Ok(match expr {
            Expr::Value(value) => *value,
            Expr::Unsupported => return Err(Fault::cannot_run("an expression uses what rerail lacks").into()),
            Expr::Field(field) => self.field(*field)?,
            Expr::Join(parts) => {
                let mark = self.push_all(parts, evaluator)?;
                self.join(mark)?
            }
            Expr::Member(parts) => {
                let key = self.value(&parts[1], evaluator)?;
                match &parts[0] {
                    Expr::Field(Field::Collection(collection)) => self.entry(*collection, key)?,
                    owner => self.value(owner, evaluator).and_then(|owner| self.member(owner, key))?,
                }
            }
            Expr::Call(function, arguments, pattern) => {
                let mark = self.push_all(arguments, evaluator)?;
                self.call(*function, mark, pattern.as_ref(), evaluator)?
            }
            Expr::Unary(operator, operand) => {
                let operand = self.value(operand, evaluator)?;
                match (operator, operand.kind) {
                    (Unary::Not, _) => Value::bool(!self.truth(operand)?),
                    (Unary::Empty, Kind::Text(it) | Kind::List(it) | Kind::Map(it)) => Value::bool(it.len() == 0),
                    (Unary::Empty, kind) => Value::bool(kind == Kind::Null),
                    (Unary::Minus, _) => self.binary(Binary::Subtract, Value::int(0), operand)?,
                }
            }
            Expr::Binary(operator, parts) => {
                let left = self.value(&parts[0], evaluator)?;
                let right = self.value(&parts[1], evaluator)?;
                self.binary(*operator, left, right)?
            }
            Expr::All(operands) | Expr::Any(operands) => {
                let deciding = matches!(expr, Expr::Any(_));
                for operand in operands {
                    if self.holds(operand, evaluator)? == deciding {
                        return Ok(Value::bool(deciding));
                    }
                }
                Value::bool(!deciding)
            }
            Expr::Indexed(joined, run) => Value::bool(self.run_holds(joined, run, evaluator)?),
            Expr::Choose(parts) => {
                let branch = if self.holds(&parts[0], evaluator)? { &parts[1] } else { &parts[2] };
                self.value(branch, evaluator)?
            }
        })
    }

    pub(super) fn holds<T: Tracer>(&mut self, expr: &Expr, evaluator: &mut Evaluator<T>) -> Evaluated<bool> {
        self.value(expr, evaluator).and_then(|value| self.truth(value))
    }

    /// Puts each value on the stack, and returns where they start.
    fn push_all<T: Tracer>(&mut self, exprs: &[Expr], evaluator: &mut Evaluator<T>) -> Evaluated<usize> {
        let mark = self.memory.stack.len();
        for expr in exprs {
            let value = self.value(expr, evaluator)?;
            self.memory.stack.push(value);
        }
        Ok(mark)
    }

    /// Joins the values on the stack from `mark` on.
    pub(super) fn join(&mut self, mark: usize) -> Result<Value, Fault> {
        let mut client_from = None;
        let joined = self.memory.derive(|memory, out| {
            for part in &memory.stack[mark..] {
                client_from = client_from.or(part.client_from.map(|at| at + out.len() as u32));
                memory.write(*part, self.constants, out)?;
            }
            Ok(true)
        })?;
        self.memory.stack.truncate(mark);
        Ok(Value { client_from, ..joined })
    }

    /// A value's text; empty for null.
    pub(super) fn text(&mut self, value: Value) -> Evaluated<Place> {
        let kind = match value.kind {
            Kind::Text(_) => value.kind,
            _ => self.memory.derive(|memory, out| memory.write(value, self.constants, out).map(|()| true))?.kind,
        };
        if let Kind::Text(place) = kind { Ok(place) } else { Err(Failure::Null) }
    }

    fn truth(&self, value: Value) -> Evaluated<bool> {
        match value.kind {
            Kind::Null => Ok(false),
            Kind::Bool(flag) => Ok(flag),
            Kind::Text(place) => Ok(self.bytes(place).eq_ignore_ascii_case(b"true")),
            _ => Err(Failure::Null),
        }
    }

    pub(super) fn number(&self, value: Value) -> Evaluated<i64> {
        let parsed = match value.kind {
            Kind::Null => Some(0),
            Kind::Int(number) => Some(number),
            Kind::Text(place) => std::str::from_utf8(self.bytes(place)).ok().and_then(|text| text.parse().ok()),
            _ => None,
        };
        parsed.ok_or(Failure::Null)
    }

    /// `None` if one side is null and the other is not.
    pub(super) fn compare(&mut self, left: Value, right: Value) -> Evaluated<Option<Ordering>> {
        Ok(Some(match (left.kind, right.kind) {
            (Kind::Null, Kind::Null) => Ordering::Equal,
            (Kind::Null, _) | (_, Kind::Null) => return Ok(None),
            (Kind::Int(_), _) | (_, Kind::Int(_)) => self.number(left)?.cmp(&self.number(right)?),
            (Kind::Bool(_), _) | (_, Kind::Bool(_)) => self.truth(left)?.cmp(&self.truth(right)?),
            _ => {
                let left = self.text(left)?;
                let right = self.text(right)?;
                self.bytes(left).cmp(self.bytes(right))
            }
        }))
    }

    fn binary(&mut self, operator: Binary, left: Value, right: Value) -> Evaluated {
        let compute = match operator {
            Binary::Compare(relation) => {
                return Ok(Value::bool(self.compare(left, right)?.is_some_and(|order| relation.holds(order))));
            }
            Binary::NotEqual => {
                return Ok(Value::bool(self.compare(left, right)?.is_none_or(|order| !Relation::Equal.holds(order))));
            }
            Binary::Add => i64::checked_add,
            Binary::Subtract => i64::checked_sub,
            Binary::Multiply => i64::checked_mul,
            Binary::Divide => i64::checked_div,
            Binary::Remainder => i64::checked_rem,
        };
        let result = compute(self.number(left)?, self.number(right)?).ok_or(Failure::Null)?;
        Ok(Value::int(result).made_from(&[left, right]))
    }

    fn member(&mut self, owner: Value, key: Value) -> Evaluated {
        Ok(match (owner.kind, key.kind) {
            (Kind::Null, _) | (_, Kind::Null) => Value::NULL,
            (Kind::List(list), _) => {
                let index = usize::try_from(self.number(key)?).ok();
                index
                    .and_then(|index| self.memory.items(list, self.constants).get(index))
                    .copied()
                    .unwrap_or(Value::NULL)
            }
            (Kind::Map(map), _) => {
                let key = self.text(key)?;
                self.memory.look_up(map, self.bytes(key), self.constants)
            }
            _ => return Err(Failure::Null),
        })
    }

    fn field(&mut self, field: Field) -> Evaluated {
        let exchange = self.exchange.ok_or(Failure::Null)?;
        let value = match field {
            Field::Method => self.memory.text(|out| out.extend_from_slice(exchange.request.method()))?,
            Field::Uri { original, part } => {
                return self.uri(if original { exchange.original() } else { exchange }, part);
            }
            Field::Collection(collection) => self.whole(collection)?,
            Field::Status => exchange.response.map_or(Value::NULL, |response| Value::int(response.status.into())),
            Field::RemoteAddress => self.memory.text(|out| push_address(out, exchange.request.arrival.client))?,
        };
        Ok(value.of_client())
    }

    fn uri(&mut self, exchange: Exchange, part: UriPart) -> Evaluated {
        let path = exchange.path;
        let value = match (part, exchange.request.query()) {
            (UriPart::Query | UriPart::RawQuery, None) => Value::NULL,
            (UriPart::Query, Some(query)) => self.memory.text(|out| _ = unescape(query, out))?,
            (UriPart::RawQuery, Some(query)) => self.memory.text(|out| out.extend_from_slice(query))?,
            (UriPart::Path, _) => self.memory.text(|out| _ = unescape(path, out))?,
            (UriPart::RawPath, _) => self.memory.text(|out| out.extend_from_slice(path))?,
            _ => return self.uri_with_host(exchange, part),
        };
        Ok(value.of_client())
    }

    fn uri_with_host(&mut self, exchange: Exchange, part: UriPart) -> Evaluated {
        let (tls, authority) = exchange.destination();
        let scheme = scheme_name(tls).as_bytes();
        let parsed = Authority::parse(authority).unwrap_or_default();
        let value = match part {
            UriPart::Scheme => return Ok(self.memory.text(|out| out.extend_from_slice(scheme))?),
            UriPart::Host => self.memory.text(|out| out.extend_from_slice(parsed.host))?,
            UriPart::Port => Value::int(parsed.port.unwrap_or(default_port(tls)).into()),
            _ => {
                let query = exchange.request.query().into_iter().flat_map(|query| [b"?", query]);
                let parts = [scheme, b"://", authority, exchange.path].into_iter().chain(query);
                let whole = self.memory.text(|out| parts.for_each(|part| out.extend_from_slice(part)))?;
                Value { client_from: Some(exchange.base.len() as u32), ..whole }
            }
        };
        Ok(if exchange.base.is_empty() || exchange.base_is_clients { value.of_client() } else { value })
    }

    /// Calls `visit` with each name and value, both still as on the wire.
    fn each(
        &mut self,
        of: Collection,
        mut visit: impl FnMut(&mut Self, &[u8], &[u8]) -> Evaluated<()>,
    ) -> Evaluated<()> {
        let exchange = self.exchange.ok_or(Failure::Null)?;
        let headers = match of {
            Collection::Cookies => return exchange.headers.cookies().try_for_each(|it| visit(self, it.0, it.1)),
            Collection::Parameters => {
                return query_pairs(exchange.request.query().unwrap_or_default())
                    .try_for_each(|it| visit(self, it.0, it.1));
            }
            Collection::RequestHeaders => exchange.headers,
            Collection::ResponseHeaders => &exchange.response.ok_or(Failure::Null)?.headers,
        };
        headers.iter().try_for_each(|field| visit(self, field.name, field.value))
    }

    fn decoded(&mut self, of: Collection, text: &[u8]) -> Result<Value, Fault> {
        let write = |out: &mut Vec<u8>| match of {
            Collection::Parameters => _ = unescape_form(text, out),
            _ => out.extend_from_slice(text),
        };
        self.memory.text(write).map(Value::of_client)
    }

    /// The list for one name, or null.
    fn entry(&mut self, of: Collection, key: Value) -> Evaluated {
        let key = self.text(key)?;
        let mark = self.memory.stack.len();
        self.each(of, |this, name, value| {
            let is_wanted = match of {
                Collection::Cookies => name == this.bytes(key),
                Collection::Parameters => {
                    this.memory.buffer.clear();
                    unescape_form(name, &mut this.memory.buffer);
                    this.memory.buffer == this.bytes(key)
                }
                _ => name.eq_ignore_ascii_case(this.bytes(key)),
            };
            if is_wanted {
                let item = if of == Collection::Cookies { this.cookie(name, value)? } else { this.decoded(of, value)? };
                this.memory.stack.push(item);
            }
            Ok(())
        })?;
        Ok(if self.memory.stack.len() == mark { Value::NULL } else { self.memory.list(mark)? })
    }

    fn cookie(&mut self, name: &[u8], value: &[u8]) -> Result<Value, Fault> {
        let mark = self.memory.stack.len();
        for text in [b"name", &b"value"[..], name, value] {
            let text = self.decoded(Collection::Cookies, text)?;
            self.memory.stack.push(text);
        }
        self.memory.map(mark, self.constants)
    }

    /// A collection as a map, for the few expressions that do not ask it for one name.
    fn whole(&mut self, of: Collection) -> Evaluated {
        let mark = self.memory.stack.len();
        self.each(of, |this, name, _| {
            if this.memory.stack.len() - mark == crate::http::MAX_FIELDS {
                return Err(Fault::new(400, "an expression reads a collection of over 256 names").into());
            }
            let name = this.decoded(of, name)?;
            for place in mark..this.memory.stack.len() {
                if this.compare(this.memory.stack[place], name)? == Some(Ordering::Equal) {
                    return Ok(());
                }
            }
            this.memory.stack.push(name);
            Ok(())
        })?;
        for place in mark..self.memory.stack.len() {
            let entry = self.entry(of, self.memory.stack[place])?;
            self.memory.stack.push(entry);
        }
        Ok(self.memory.map(mark, self.constants)?)
    }
}

impl<'a> Exchange<'a> {
    /// As the client sent it, or as a ForwardedRequestFilter says that it did.
    pub fn original(self) -> Self {
        Self { path: self.request.path_as_sent(), base: self.original_base, base_is_clients: true, ..self }
    }

    /// Whether its URI is https, and the URI's authority.
    pub fn destination(self) -> (bool, &'a [u8]) {
        match AbsoluteUrl::parse(self.base) {
            Some(base) => (base.is_tls() == Some(true), base.authority),
            None => (self.request.arrival.https, self.request.host()),
        }
    }
}
