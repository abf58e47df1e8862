//! RewriteMap.

use foldhash::HashMap;

use super::DeclaredMap;
use crate::dialect::apache::language::Function;
use crate::dialect::apache::reading::Reading;
use crate::dialect::apache::syntax::problem::{Parsed, Problem, one_of};
use crate::dialect::apache::syntax::{Directive, keyword};
use crate::engine::{Map, Purpose, Table};
use crate::http::split_once;

pub fn read(directive: &Directive, maps: &mut HashMap<Box<[u8]>, DeclaredMap>, reading: &mut Reading) -> Parsed<()> {
    let words = directive.words();
    let ([name, source] | [name, source, _]) = &words[..] else {
        return Err(Problem::usage(directive, "NAME TYPE:SOURCE"));
    };
    // A broken map takes with it only the requests that look in it. It stays declared, so its uses give no warning.
    let open = reading.loader.open_scope();
    let map = map(source, directive, reading).map_err(|problem| problem.report(directive, reading.loader));
    let gap = reading.loader.close_scope(open, "map");
    maps.insert(name[..].into(), DeclaredMap { map: map.unwrap_or_else(|()| Map::Table(Table::default())), gap });
    Ok(())
}

fn map(source: &[u8], directive: &Directive, reading: &mut Reading) -> Parsed<Map> {
    let (kind, rest) = split_once(source, b':').unwrap_or((b"txt", source));
    match keyword(kind).split('=').next().unwrap_or_default() {
        "txt" => table(rest, directive, reading).map(Map::Table),
        "rnd" => table(rest, directive, reading).map(Map::Random),
        "int" => {
            use Function::*;
            let names = [("tolower", Lower), ("toupper", Upper), ("escape", Escape), ("unescape", Unescape)];
            Ok(Map::Function(one_of(rest, &names)?.code()))
        }
        kind @ ("prg" | "dbm" | "dbd" | "fastdbd") => Err(Problem::Unsupported {
            purpose: Purpose::Harmless,
            feature: kind.into(),
            why: "rerail reads maps from text files; export it and use `txt:FILE`".into(),
        }),
        _ => Err(Problem::about(kind, "is not a type of map").help("write txt, rnd or int")),
    }
}

fn table(file: &[u8], directive: &Directive, reading: &mut Reading) -> Parsed<Table> {
    let path = reading.path(file, directive)?;
    let source = reading.loader.read(&path, directive.span).ok_or(Problem::Reported)?;
    let mut table = Table::default();
    for line in source.text().lines().filter(|line| !line.starts_with(['#', ' ', '\t'])) {
        let mut words = line.split_ascii_whitespace().map(|word| source.original_bytes(word));
        if let Some((key, value)) = words.next().zip(words.next()) {
            table.insert_first(&key, &value);
        }
    }
    Ok(table)
}
