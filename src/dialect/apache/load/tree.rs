//! Finds and reads the `.htaccess` files below each document root and alias.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use foldhash::HashMap;

use super::Reader;
use crate::dialect::apache::host::{Host, Hosts};
use crate::dialect::apache::matching::Matcher;
use crate::dialect::apache::modules::walk::{AccessFile, Overrides};
use crate::dialect::apache::section::{Kind, SectionId};
use crate::dialect::apache::syntax::shown;
use crate::dialect::common::tree::{walk, warn_of_closed_folder};
use crate::engine::index::PrefixTrie;
use crate::engine::{Fault, Loader};

const BROKEN: Fault = Fault { status: 500, ..Fault::cannot_run("an .htaccess on the way is broken") };
const UNSEARCHED: Fault = Fault::cannot_run("a folder on the way could not be searched for .htaccess");

enum Found {
    File(PathBuf),
    /// A folder whose files cannot be known, and why. It is closed, since one of them might guard it.
    Closed(String),
}

/// A host's `<Directory>` sections that have a say on overrides, in the order in which they merge.
struct Permissions(Vec<(Matcher, Overrides)>);

impl Permissions {
    /// Whether any section may allow something in `root` or below it. If not, it need not be searched.
    fn may_allow_below(&self, root: &[u8]) -> bool {
        let folder = [root, b"/"].concat();
        let overlaps = |matcher: &Matcher| match matcher {
            Matcher::Segments(own) => own.starts_with(&folder) || folder.starts_with(own),
            _ => true,
        };
        self.0.iter().any(|(matcher, overrides)| overrides.allows_any() && overlaps(matcher))
    }

    fn of_folder(&self, folder: &[u8]) -> Overrides {
        let applying = self.0.iter().filter(|(matcher, _)| matcher.matches_text(folder));
        applying.fold(Overrides::default(), |merged, (_, later)| merged.merge(later))
    }
}

impl Reader<'_, '_, '_> {
    pub(super) fn read_access_files(&mut self, hosts: &Hosts) {
        self.preprocessor.per_directory = true;
        self.reading.is_in_access_file = true;
        let names = self.modules.walk.access_files.names.clone();
        let mut searches = HashMap::default();
        let mut by_folder = BTreeMap::new();
        for host in hosts.all() {
            let permissions = self.permissions(host);
            let aliased = self.modules.alias.folders_of(&host.servers).filter(|folder| as_path(folder).is_dir());
            let roots: Vec<Vec<u8>> =
                host.has_tree.then_some(&host.root[..]).into_iter().chain(aliased).map(Vec::from).collect();
            for root in roots.into_iter().filter(|root| permissions.may_allow_below(root)) {
                let search = searches.entry(root).or_insert_with_key(|root| search(root, &names, self.reading.loader));
                for (folder, found) in search.iter() {
                    let known = by_folder.entry(folder.clone()).or_insert(AccessFile::Ignored);
                    let overrides = permissions.of_folder(folder);
                    if matches!(known, AccessFile::Ignored) && overrides.allows_any() {
                        *known = AccessFile::Read(self.read_access_file(folder, found, overrides));
                    }
                }
            }
        }
        let access_files = &mut self.modules.walk.access_files;
        access_files.by_folder = PrefixTrie::new(by_folder.into_iter().collect());
        access_files.searched_roots = searches.into_keys().collect();
    }

    fn permissions(&self, host: &Host) -> Permissions {
        let mut sections: Vec<_> = self.modules.walk.overrides_in(&host.servers).collect();
        sections.sort_by_key(|((_, id), _)| self.sections[*id].depth);
        Permissions(
            sections.into_iter().map(|((matcher, _), overrides)| (matcher.clone(), overrides.clone())).collect(),
        )
    }

    fn read_access_file(&mut self, folder: &[u8], found: &Found, overrides: Overrides) -> SectionId {
        self.overrides = Some(overrides);
        self.reading.uses.folders = true;
        let entered = self.enter(Kind::AccessFile, None, folder);
        let report = &self.reading.loader.report;
        let diagnostics_before = report.diagnostics.len();
        let sources_before = report.sources.iter().len();
        match found {
            Found::File(path) => {
                let directives = self.preprocessor.read(path, None, self.reading.loader);
                self.read_all(&directives);
            }
            Found::Closed(why) => warn_of_closed_folder(shown(folder), why, self.reading.loader),
        }
        let id = self.leave(entered);
        let loader = &mut *self.reading.loader;
        let section = &mut self.sections[id];
        section.span = loader.report.sources.iter().nth(sources_before).map(|source| source.span(0..0));
        section.closed = match found {
            Found::File(_) => loader.contain_since(diagnostics_before).then_some(&BROKEN),
            Found::Closed(_) => Some(&UNSEARCHED),
        };
        id
    }
}

fn as_path(folder: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(if folder.is_empty() { b"/" } else { folder }))
}

/// What there is in `root`, above it and below it, by the path of its folder with a final `/`.
fn search(root: &[u8], names: &[Vec<u8>], loader: &mut Loader) -> Vec<(Vec<u8>, Found)> {
    let root = as_path(root);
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
