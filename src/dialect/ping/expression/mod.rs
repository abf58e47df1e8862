//! The expression language: `${...}` parts in a string, parsed once at load.
//!
//! Whatever does not depend on the request is computed then, properties included. That leaves small trees whose constants
//! `keys` can hand to the index. Values are `Copy`: their text and items lie in an arena, either the configuration's or the
//! worker's, which is emptied for each evaluation. So a warm evaluation allocates nothing.

mod evaluate;
mod functions;
mod keys;
mod outline;
mod parse;
mod runs;
mod tokens;
mod value;

use std::sync::Arc;

pub use self::evaluate::{Context, Exchange};
use self::functions::Function;
pub use self::keys::Subjects;
pub use self::parse::{Names, Stage, Unsupported, parse};
pub use self::value::{Arena, Kind, Memory, Value};
use crate::engine::Pattern;

#[derive(Clone, Debug)]
pub enum Expr {
    Value(Value),
    Field(Field),
    /// The parts of a string, joined as text.
    Join(Vec<Expr>),
    /// `a.b` and `a[b]`.
    Member(Box<[Expr; 2]>),
    /// With its pattern, if it takes one and that is constant.
    Call(Function, Vec<Expr>, Option<Pattern>),
    Unary(Unary, Box<Expr>),
    Binary(Binary, Box<[Expr; 2]>),
    All(Vec<Expr>),
    Any(Vec<Expr>),
    /// An `All` or an `Any`, with what tells which of its operands matter.
    Indexed(Box<Expr>, Arc<runs::Run>),
    Choose(Box<[Expr; 3]>),
    /// A name or function that rerail lacks. It is behind an error or a gap, and so is never evaluated.
    Unsupported,
}

#[derive(Clone, Copy, Debug)]
pub enum Unary {
    Not,
    Empty,
    Minus,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Binary {
    Compare(crate::engine::Relation),
    NotEqual,
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
}

/// What an expression can read of an exchange.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Field {
    Method,
    Uri { original: bool, part: UriPart },
    Collection(Collection),
    Status,
    RemoteAddress,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum UriPart {
    Whole,
    Scheme,
    Host,
    Port,
    Path,
    RawPath,
    Query,
    RawQuery,
}

/// Maps from a name to a list.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Collection {
    RequestHeaders,
    ResponseHeaders,
    Parameters,
    Cookies,
}

impl Expr {
    fn operands(&self) -> &[Self] {
        match self {
            Self::Value(_) | Self::Field(_) | Self::Unsupported => &[],
            Self::Join(parts) | Self::Call(_, parts, _) | Self::All(parts) | Self::Any(parts) => parts,
            Self::Indexed(joined, _) => std::slice::from_ref(joined),
            Self::Member(parts) | Self::Binary(_, parts) => &parts[..],
            Self::Unary(_, operand) => std::slice::from_ref(operand),
            Self::Choose(parts) => &parts[..],
        }
    }

    /// Whether it, or any part of it, is wanted.
    pub fn contains(&self, is_wanted: &impl Fn(&Self) -> bool) -> bool {
        is_wanted(self) || self.operands().iter().any(|operand| operand.contains(is_wanted))
    }

    /// A condition that holds whenever this one does, and that rerail can evaluate. `None` always holds.
    pub fn without_unsupported(self) -> Option<Self> {
        match self {
            _ if !self.contains(&|part| matches!(part, Self::Unsupported)) => Some(self),
            Self::All(operands) => {
                Some(Self::All(operands.into_iter().filter_map(Self::without_unsupported).collect()))
            }
            _ => None,
        }
    }

    /// Whether the client can have written the start of its text, or a part that follows a written `://`
    /// with no `/` between. Choosing among written values does not count.
    pub fn lets_client_choose_host(&self, constants: &Arena) -> bool {
        let Self::Join(parts) = self else {
            return match self {
                Self::Choose(parts) => parts[1..].iter().any(|part| part.lets_client_choose_host(constants)),
                _ => self.holds_client_text(),
            };
        };
        let slashes = |part: &Self| match part {
            Self::Value(value) => constants.text_of(*value).iter().filter(|&&byte| byte == b'/').count(),
            Self::Field(Field::Uri { part: UriPart::Path | UriPart::RawPath, .. }) => 3,
            _ => 0,
        };
        let mut seen = 0;
        let is_before_path = |part: &&Self| {
            seen += slashes(part);
            seen < 3
        };
        parts.iter().take_while(is_before_path).any(Self::holds_client_text)
    }

    fn holds_client_text(&self) -> bool {
        match self {
            Self::Field(field) => !matches!(field, Field::Uri { part: UriPart::Scheme, .. }),
            Self::Value(_) | Self::All(_) | Self::Any(_) | Self::Indexed(..) | Self::Unsupported => false,
            Self::Member(parts) => parts[0].holds_client_text(),
            Self::Join(parts) | Self::Call(_, parts, _) => parts.iter().any(Self::holds_client_text),
            Self::Unary(_, operand) => operand.holds_client_text(),
            Self::Binary(_, parts) => parts.iter().any(Self::holds_client_text),
            Self::Choose(parts) => parts[1..].iter().any(Self::holds_client_text),
        }
    }
}
