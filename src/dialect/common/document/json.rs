//! JSON, as leniently as gateways read it.

use jsonc_parser::common::Ranged;
use jsonc_parser::{CollectOptions, ParseOptions, ast, parse_to_ast};

use super::{MAX_DEPTH, Malformed, Node, Value, too_deep};
use crate::engine::Source;

pub fn parse(source: &Source) -> Result<Node, Malformed> {
    // With the extended escapes, the `\d` of a pattern would silently become `d`.
    let options = ParseOptions {
        allow_missing_commas: false,
        allow_hexadecimal_numbers: false,
        allow_non_finite_numbers: false,
        allow_extended_string_escapes: false,
        ..ParseOptions::default()
    };
    let parsed = parse_to_ast(source.text(), &CollectOptions::default(), &options).map_err(|error| {
        (source.span(error.range().start..error.range().end), error.kind().to_string().to_lowercase())
    })?;
    convert(parsed.value.ok_or_else(|| (source.span(0..0), "the file is empty".to_owned()))?, source, 0)
}

fn convert(parsed: ast::Value, source: &Source, depth: usize) -> Result<Node, Malformed> {
    let range = parsed.start()..parsed.end();
    if depth > MAX_DEPTH {
        return Err(too_deep(source.span(range.start..range.start + 1)));
    }
    let value = match parsed {
        ast::Value::NullKeyword(_) => Value::Null,
        ast::Value::BooleanLit(flag) => Value::Bool(flag.value),
        ast::Value::NumberLit(number) => Value::Number(number.value.into()),
        ast::Value::StringLit(text) => Value::Text(text.value.into_owned()),
        ast::Value::Array(array) => {
            Value::List(array.elements.into_iter().map(|it| convert(it, source, depth + 1)).collect::<Result<_, _>>()?)
        }
        ast::Value::Object(object) => {
            let member = |member: ast::ObjectProp| {
                let key = source.span(member.name.start()..member.name.end());
                Ok(convert(member.value, source, depth + 1)?.named(member.name.into_string(), key))
            };
            Value::map(object.properties.into_iter().map(member).collect::<Result<_, _>>()?)
        }
    };
    Ok(Node::new(value, range, source))
}
