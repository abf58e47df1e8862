//! Finds and reads the `.htaccess` files below each document root.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use foldhash::HashMap;

use super::syntax::shown;
use super::{Overrides, Reader};
use crate::dialect::apache::context::{ContextId, Draft, Kind};
use crate::dialect::apache::host::Hosts;
use crate::dialect::apache::select::Matcher;
use crate::dialect::common::tree::{walk, warn_of_closed_folder};
use crate::engine::Loader;
use crate::engine::index::PrefixTrie;

enum Found {
    File(PathBuf),
    /// A folder whose files cannot be known, and why. It answers 403, since one of them might guard it.
    Closed(String),
}

/// The context of each folder that has one, by its path with a final `/`.
pub fn read(hosts: &Hosts, reader: &mut Reader) -> PrefixTrie<ContextId> {
    let (mut scans, mut contexts) = (HashMap::default(), BTreeMap::new());
    let of_main = Permissions::of(&hosts.all()[0].levels, reader);
    reader.preprocessor.per_directory = true;
    for host in hosts.all().iter().filter(|host| host.has_tree) {
        let own = Permissions::of(&host.levels[1..], reader);
        if !of_main.allow_any && !own.allow_any {
            continue;
        }
        let names = &reader.access_file_names;
        for (folder, found) in scans.entry(&host.root).or_insert_with(|| scan(&host.root, names, reader.loader)).iter()
        {
            if contexts.contains_key(folder) {
                continue;
            }
            let mut applying: Vec<_> =
                of_main.sections.iter().chain(&own.sections).filter(|it| it.0.matches_text(folder)).collect();
            applying.sort_by_key(|(_, depth, _)| depth);
            let overrides = applying.iter().fold(Overrides::default(), |merged, (.., later)| merged.merge(later));
            if overrides.allow_any().contains(&Some(true)) {
                contexts.insert(folder.clone(), reader.access_file(folder, found, overrides));
            }
        }
    }
    PrefixTrie::new(contexts.into_iter().collect())
}

/// A server's `<Directory>` sections that have a say on overrides, with their depths.
struct Permissions {
    sections: Vec<(Matcher, u16, Overrides)>,
    allow_any: bool,
}

impl Permissions {
    fn of(servers: &[ContextId], reader: &Reader) -> Self {
        let with_overrides = |(matcher, id): &(Matcher, ContextId)| {
            let section = &reader.contexts[*id];
            section.overrides.as_deref().map(|overrides| (matcher.clone(), section.depth, overrides.clone()))
        };
        let all = servers.iter().flat_map(|&server| reader.contexts[server].directories.entries());
        let sections: Vec<_> = all.filter_map(with_overrides).collect();
        Self { allow_any: sections.iter().any(|(.., it)| it.allow_any().contains(&Some(true))), sections }
    }
}

impl Reader<'_, '_> {
    fn access_file(&mut self, folder: &[u8], found: &Found, overrides: Overrides) -> ContextId {
        let (before, sources) = (self.loader.report.diagnostics.len(), self.loader.report.sources.iter().len());
        let directives = match found {
            Found::File(path) => self.preprocessor.read(path, None, self.loader),
            Found::Closed(why) => {
                warn_of_closed_folder(shown(folder), why, self.loader);
                Vec::new()
            }
        };
        let span = self.loader.report.sources.iter().nth(sources).map(|source| source.span(0..0));
        (self.overrides, self.walks_tree) = (Some(overrides), true);
        let id = self.context(Draft::new(Kind::AccessFile, span, folder), &directives);
        self.contexts[id].closed = match found {
            Found::File(_) => self.loader.contain_since(before).then_some(500),
            Found::Closed(_) => Some(403),
        };
        id
    }
}

fn scan(root: &[u8], names: &[Vec<u8>], loader: &mut Loader) -> Vec<(Vec<u8>, Found)> {
    let root = Path::new(OsStr::from_bytes(if root.is_empty() { b"/" } else { root }));
    let key = |folder: &Path| folder.join("").as_os_str().as_bytes().to_vec();
    let file_in = |folder: &Path| {
        let mut paths = names.iter().map(|name| folder.join(OsStr::from_bytes(name)));
        paths.find(|path| path.exists()).map(|path| (key(folder), Found::File(path)))
    };
    let mut found: Vec<_> = root.ancestors().skip(1).filter_map(file_in).collect();
    walk(root, loader, |folder, listing| match listing {
        Ok(_) => found.extend(file_in(folder)),
        Err(why) => found.push((key(folder), Found::Closed(why))),
    });
    found
}
