//! `<rewriteMaps>`.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::RewriteMap;
use crate::dialect::iis::collection::Collection;
use crate::dialect::iis::read::{Element, Reader, Shape};
use crate::engine::{Map, Table};

impl Reader<'_, '_> {
    pub fn rewrite_maps(&mut self, section: &Element, maps: &mut Collection<Arc<RewriteMap>>) {
        self.attributes(section, &[]);
        self.edit(maps, section, Shape::new("rewriteMap", "name"), |reader, map| {
            reader.within(map, |reader| {
                reader.attributes(map, &["name", "defaultValue", "ignoreCase"]);
                let default = map.get("defaultValue").unwrap_or_default().into();
                Arc::new(RewriteMap { entries: Map::Table(reader.table(map)), default })
            })
        });
    }

    /// Nothing is kept for each entry but its place in the table, as there may be a million.
    fn table(&mut self, map: &Element) -> Table {
        let mut first_kept = 0;
        let mut removed_at = HashMap::default();
        for (place, child) in map.children().enumerate() {
            match child.name() {
                "add" => {}
                "clear" => first_kept = place,
                "remove" => removed_at.extend(self.required(&child, "key").map(|key| (key, place))),
                _ => self.unknown_element(&child, map, &["add", "remove", "clear"]),
            }
        }
        let is_kept = |(place, entry): &(usize, Element)| {
            let is_removed = || entry.get("key").and_then(|key| removed_at.get(&*key)).is_some_and(|at| at > place);
            entry.name() == "add" && (removed_at.is_empty() || !is_removed())
        };
        let entries = || map.children().enumerate().skip(first_kept).filter(is_kept).map(|(_, entry)| entry);

        let mut table = Table::ignoring_case(self.flag(map, "ignoreCase", true));
        let mut repeated = HashSet::default();
        for entry in entries() {
            self.leaf(&entry, &["key", "value"]);
            let Some(key) = entry.get("key").or_else(|| self.required(&entry, "key").map(Into::into)) else { continue };
            if !table.insert_first(key.as_bytes(), entry.get("value").unwrap_or_default().as_bytes()) {
                repeated.insert(key.into_owned());
            }
        }
        // Keys that differ only in case are allowed, and the first of them wins.
        if repeated.is_empty() {
            return table;
        }
        let mut seen = HashSet::default();
        for entry in entries() {
            if let Some(key) = entry.get("key").and_then(|key| repeated.get(&*key)).filter(|&key| !seen.insert(key)) {
                self.loader.error(entry.span_of("key"), format!("the key \"{key}\" is there twice")).help("delete one");
            }
        }
        table
    }
}
