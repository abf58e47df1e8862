//! The variables, functions and expressions that all of Apache's modules share.
//!
//! Text with references in it becomes one of the engine's templates over [`Var`], and `Record` is the scope that gives
//! those their values. Only the logic of an expression needs a type of its own, [`Expr`].

mod expr;
mod functions;
mod parse;
mod scope;
mod value;
mod variables;
mod ways;

pub use self::expr::{Expr, by_integer, integer};
pub use self::functions::Function;
pub use self::parse::{parse_expression, parse_string};
pub use self::variables::{FileTest, MapName, OwnTest, Var, Varies};
use crate::engine::{Group, Part, Template};

/// Text in which only `$N` and `\c` are special.
pub fn with_groups(mut text: &[u8], group: fn(usize) -> Group) -> Template<Var> {
    let mut template = Template::default();
    loop {
        text = match text {
            [] => return template,
            [b'$', digit @ b'0'..=b'9', rest @ ..] => {
                template.push(Part::Group(group(usize::from(digit - b'0'))));
                rest
            }
            [b'\\', byte, rest @ ..] | [byte, rest @ ..] => {
                template.push_text(&[*byte]);
                rest
            }
        };
    }
}
