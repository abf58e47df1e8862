//! The walk down a file's path: its `<Directory>` sections, its `.htaccess` files, and its `<Files>` sections.

use super::overrides::Allowance;
use super::{Walk, add_matching};
use crate::dialect::apache::record::{Record, Resource};
use crate::dialect::apache::section::{Chain, Kind, SectionId, Sections};
use crate::dialect::apache::url::{below, folder_and_name};
use crate::engine::index::{PrefixTrie, Vector};
use crate::engine::{Evaluator, Fault, Tracer, files};
use crate::http::assign;

/// The `.htaccess` files that were found at load. A request reads none, and looks for none unless files are served.
pub struct AccessFiles {
    pub names: Vec<Vec<u8>>,
    /// By the path of their folder, with its final `/`.
    pub by_folder: PrefixTrie<AccessFile>,
    /// The folders that were searched, each with all below it.
    pub searched_roots: Vec<Vec<u8>>,
}

impl Default for AccessFiles {
    fn default() -> Self {
        Self {
            names: vec![b".htaccess".into()],
            by_folder: PrefixTrie::new(Vec::<(&[u8], _)>::new()),
            searched_roots: Vec::new(),
        }
    }
}

#[derive(Clone, Copy)]
pub enum AccessFile {
    Read(SectionId),
    /// `AllowOverride` lets it say nothing.
    Ignored,
}

impl AccessFiles {
    /// Whether a file's name is that of a rule or password file, which is never served.
    #[inline]
    pub fn is_private(&self, name: &[u8]) -> bool {
        name.starts_with(b".ht") || self.names.iter().any(|own| own == name)
    }
}

impl Walk {
    /// Splits the path into a file and the rest, and merges what governs that file.
    pub fn merge_folders_and_files<T: Tracer>(
        &self,
        chain: &mut Chain,
        record: &mut Record,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        let sections = record.sections;
        let servers = &record.host.servers;
        let chain = chain.edit();
        let first = chain.len();
        let folder_length = self.descend(chain, record, evaluator);
        let Resource { file, env, .. } = &mut *record.resource;
        let candidates = &mut record.shared.candidates;
        for directories in self.directories.along(servers) {
            add_matching(directories, &record.shared.buffer[..folder_length], chain, env, candidates, evaluator)?;
        }
        chain[first..].sort_by_key(|&id| (sections[id].depth, sections[id].kind == Kind::AccessFile));
        self.keep_allowed_access_files(chain, sections)?;

        let first = chain.len();
        for directory_matches in self.directory_matches.along(servers) {
            add_matching(directory_matches, file.bytes(), chain, env, candidates, evaluator)?;
        }
        chain[first..].sort_by_key(|&id| sections[id].depth);

        for place in 0..chain.len() {
            if let Some(files) = self.files.get(chain[place]) {
                add_matching(files, folder_and_name(file.bytes()).1, chain, env, candidates, evaluator)?;
            }
        }
        if record.host.deployment.serves_files() && self.has_unread_access_file(record, evaluator) {
            return Err(Fault::STALE_RULES);
        }
        Ok(())
    }

    /// Moves what follows the first part that is no folder from `file` to `info`, and chains the `.htaccess` files on
    /// the way. Leaves the last folder, with its `/`, at the start of `Shared::buffer`, and returns its length.
    fn descend<T: Tracer>(
        &self,
        chain: &mut Vec<SectionId>,
        record: &mut Record,
        evaluator: &mut Evaluator<T>,
    ) -> usize {
        let root = record.root();
        let mut files = evaluator.files();
        let has_tree = if record.resource.alias.is_some() {
            files.kind(root) == files::Kind::Folder
        } else {
            record.host.has_tree
        };
        let Resource { file, info, kind, .. } = &mut *record.resource;
        let path = &mut record.shared.buffer;
        assign(path, file.bytes());
        path.push(b'/');
        // A folder that has an .htaccess needs no test.
        let mut folder_length = root.len() + 1;
        self.access_files.by_folder.for_each_prefix::<Vector>(path, |length, &found| {
            if let AccessFile::Read(id) = found {
                chain.push(id);
            }
            folder_length = folder_length.max(length);
        });
        *kind = if has_tree { files::Kind::Folder } else { files::Kind::Missing };
        while let Some(length @ 1..) = memchr::memchr(b'/', &path[folder_length..]) {
            let end = folder_length + length;
            if has_tree {
                *kind = files.kind(&path[..end]);
            }
            if *kind != files::Kind::Folder {
                assign(info, &file.bytes()[end..]);
                file.truncate(end);
                // Apache lets a `<Directory>` match a file too, if the path ends there.
                return if *kind == files::Kind::File && info.is_empty() { end + 1 } else { folder_length };
            }
            folder_length = end + 1;
        }
        folder_length
    }

    /// Drops each `.htaccess` that the sections before it do not allow, and stops at one that is broken.
    fn keep_allowed_access_files(&self, chain: &mut Vec<SectionId>, sections: &Sections) -> Result<(), Fault> {
        let mut allowance = Allowance::default();
        let mut closed = None;
        chain.retain(|&id| {
            if let Some(overrides) = self.overrides.get(id) {
                allowance = allowance.after(overrides);
            }
            let section = &sections[id];
            let is_kept = section.kind != Kind::AccessFile || allowance.reads_file();
            if is_kept && closed.is_none() {
                closed = section.closed.map(|&fault| Fault { span: section.span, ..fault });
            }
            is_kept
        });
        closed.map_or(Ok(()), Err)
    }

    /// Applications write `.htaccess` files as they run, and a new one may be there to guard the file that is wanted.
    fn has_unread_access_file<T: Tracer>(&self, record: &mut Record, evaluator: &mut Evaluator<T>) -> bool {
        let AccessFiles { names, by_folder, searched_roots } = &self.access_files;
        let root = record.root();
        if !searched_roots.iter().any(|searched| below(root, searched).is_some()) {
            return false;
        }
        let file = record.resource.file.bytes();
        let is_bare_folder = record.resource.kind == files::Kind::Folder && !file.ends_with(b"/");
        let folder_ends = memchr::memchr_iter(b'/', &file[root.len()..]).map(|slash| root.len() + slash);
        let path = &mut record.shared.buffer;
        let mut files = evaluator.files();
        folder_ends.chain(is_bare_folder.then_some(file.len())).any(|end| {
            assign(path, &file[..end]);
            path.push(b'/');
            let is_known = by_folder.longest(path, |length, _| length == end + 1).is_some();
            !is_known
                && names.iter().any(|name| {
                    path.truncate(end + 1);
                    path.extend_from_slice(name);
                    files.kind(path) != files::Kind::Missing
                })
        })
    }
}
