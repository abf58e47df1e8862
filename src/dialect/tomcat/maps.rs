//! RewriteMap sources.

use crate::dialect::common::words::Word;
use crate::engine::{Fault, Loader, Map, Origin, Source, Span, Table, Text};
use crate::http::escape::{Escaper, unescape};

/// Stands in for a map that did not load, so that only the requests that look something up in it fall back.
pub const UNAVAILABLE: Map = Map::Function(|_, _| Err(Fault::cannot_run("a rule uses a map that rerail cannot run")));

/// From the words after a map's name. `None` after an error.
pub fn load(kind: &Word, parameter: Option<&Word>, source: &Source, loader: &mut Loader) -> Option<Map> {
    let span = source.span_of(kind.written);
    let parameter_is =
        |names: &[&str]| parameter.is_some_and(|it| names.iter().any(|name| it.text.to_lowercase().starts_with(name)));
    match kind.text.split_once(':') {
        Some(("txt", file)) => read_table(file, span, loader).map(Map::Table),
        Some(("rnd", file)) => read_table(file, span, loader).map(Map::Random),
        Some(("int", "tolower" | "toupper")) if parameter_is(&["tr", "az", "lt"]) => {
            loader
                .error(span, "this locale has case rules of its own, which rerail lacks")
                .help("leave the locale out");
            None
        }
        Some(("int", "escape" | "unescape")) if parameter.is_some() && !parameter_is(&["utf-8", "utf8"]) => {
            loader.error(span, "rerail escapes and unescapes in UTF-8 only").help("leave the charset out");
            None
        }
        Some(("int", "tolower")) => Some(Map::Function(change_case::<false>)),
        Some(("int", "toupper")) => Some(Map::Function(change_case::<true>)),
        Some(("int", "escape")) => Some(Map::Function(escape)),
        Some(("int", "unescape")) => Some(Map::Function(strict_unescape)),
        Some(("int", name)) => {
            loader
                .error(span, format!("there is no internal map `{name}`"))
                .help("the internal maps are tolower, toupper, escape and unescape");
            None
        }
        _ => {
            loader
                .error(span, format!("`{}` names a Java class, which rerail cannot run", kind.text))
                .help("export its entries to a file of `key value` lines and use `txt:FILE`, or pass `--fallback URL`")
                .feature = Some("RewriteMap".into());
            None
        }
    }
}

fn read_table(file: &str, named_at: Span, loader: &mut Loader) -> Option<Table> {
    let source = loader.read(&loader.resolve(file), named_at)?;
    let mut table = Table::default();
    let mut padded = None;
    for line in source.text().lines() {
        let entry = line.split_once('#').map_or(line, |(before, _)| before.trim());
        loader.require_known_encoding(&source, entry);
        match entry.split_once(' ') {
            Some((key, value)) => {
                table.insert_last(key.as_bytes(), value.as_bytes());
                padded = padded.or(value.starts_with(' ').then_some(entry));
            }
            None if entry.trim().is_empty() => {}
            None => _ = loader.error(source.span_of(entry), "a map line needs a key, a space and a value"),
        }
    }
    if let Some(entry) = padded {
        loader
            .warn("padded-map-value", source.span_of(entry), "as in Tomcat, the extra spaces become part of the value")
            .help("put one space between key and value, here and in the lines below");
    }
    Some(table)
}

fn change_case<const UPPER: bool>(key: &Text, out: &mut Text) -> Result<(), Fault> {
    for (bytes, origin) in key.pieces() {
        let out = out.piece(origin | Origin::INSERTED);
        match std::str::from_utf8(bytes) {
            Ok(text) if !text.is_ascii() => {
                out.extend(if UPPER { text.to_uppercase() } else { text.to_lowercase() }.bytes())
            }
            _ => out.extend(bytes.iter().map(if UPPER { u8::to_ascii_uppercase } else { u8::to_ascii_lowercase })),
        }
    }
    Ok(())
}

fn escape(key: &Text, out: &mut Text) -> Result<(), Fault> {
    Escaper::PATH.escape(key.bytes(), out.piece(key.origin_of(0..key.len()) | Origin::ENCODED));
    Ok(())
}

fn strict_unescape(key: &Text, out: &mut Text) -> Result<(), Fault> {
    let met = unescape(key.bytes(), out.piece(key.origin_of(0..key.len()) | Origin::INSERTED));
    if met.malformed { Err(Fault::new(500, "int:unescape met a broken escape")) } else { Ok(()) }
}
