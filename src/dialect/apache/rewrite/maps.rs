//! RewriteMap.

use std::sync::Arc;

use crate::dialect::apache::expr::Function;
use crate::dialect::apache::read::Reader;
use crate::dialect::apache::read::problem::{Parsed, Problem, one_of};
use crate::dialect::apache::read::syntax::{Directive, keyword};
use crate::engine::{Map, Table};
use crate::http::split_once;

pub fn read(directive: &Directive, reader: &mut Reader) -> Parsed<()> {
    let words = directive.words();
    let ([name, source] | [name, source, _]) = &words[..] else {
        return Err(Problem::usage(directive, "NAME TYPE:SOURCE"));
    };
    // Declared even if it is broken, so that its uses give no warning as well.
    reader.host.maps.insert(name[..].into(), Arc::new(Map::Table(Table::default())));
    let (kind, rest) = split_once(source, b':').unwrap_or((b"txt", source));
    let map = match keyword(kind).split('=').next().unwrap_or_default() {
        "txt" => Map::Table(table(rest, directive, reader)?),
        "rnd" => Map::Random(table(rest, directive, reader)?),
        "int" => {
            use Function::*;
            let names = [("tolower", Lower), ("toupper", Upper), ("escape", Escape), ("unescape", Unescape)];
            Map::Function(one_of(rest, &names)?.code())
        }
        kind @ ("prg" | "dbm" | "dbd" | "fastdbd") => {
            return Err(Problem::unsupported(kind, "rerail reads maps from text files; export it and use `txt:FILE`"));
        }
        _ => return Err(Problem::about(kind, "is not a type of map").help("write txt, rnd or int")),
    };
    reader.host.maps.insert(name[..].into(), Arc::new(map));
    Ok(())
}

fn table(file: &[u8], directive: &Directive, reader: &mut Reader) -> Parsed<Table> {
    let source = reader.loader.read(&reader.preprocessor.path(file), directive.span).ok_or(Problem::Reported)?;
    let mut table = Table::default();
    for line in source.text().lines().filter(|line| !line.starts_with(['#', ' ', '\t'])) {
        let mut words = line.split_ascii_whitespace().map(|word| source.original_bytes(word));
        if let Some((key, value)) = words.next().zip(words.next()) {
            table.insert_first(&key, &value);
        }
    }
    Ok(table)
}
