//! File tests without a system call on each request.
//!
//! Clients choose the URLs, so remembering single answers would not do: a worker remembers whole
//! folders. Any name in a known folder, present or not, is then answered from memory.
//! What is not remembered is a [`Lookup`](lookup::Lookup), which under `serve` runs off the worker.

mod creations;
mod disk;
mod listing;

use std::fs;
use std::time::SystemTime;

use foldhash::HashMap;

use self::creations::{Creations, Watch};
use self::disk::Contents;
pub(super) use self::disk::{Answer, Query};
use self::listing::Listing;
use super::Inline;
use super::lookup::{self, Lookups, Stamp, Version};
use crate::http::assign;
use crate::http::scan::{any_byte, any_pair};

/// The most that one worker remembers, in bytes of names plus `ENTRY_OVERHEAD` for each.
const MAX_REMEMBERED: usize = 16 * 1024 * 1024;
const ENTRY_OVERHEAD: usize = 48;
const MAX_PATH: usize = 4096;

/// What a path names, after symbolic links.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    #[default]
    Missing,
    File,
    Folder,
    Other,
}

impl From<fs::FileType> for Kind {
    fn from(kind: fs::FileType) -> Self {
        match (kind.is_file(), kind.is_dir()) {
            (true, _) => Self::File,
            (_, true) => Self::Folder,
            _ => Self::Other,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Details {
    pub kind: Kind,
    /// In bytes.
    pub length: u64,
    pub is_empty: bool,
    pub is_executable: bool,
    pub is_link: bool,
}

struct Folder {
    stamp: Stamp,
    /// It is false for a folder that went away after its parent was read.
    exists: bool,
    version: Option<Version>,
    /// `None` if it is too large, or may be entered but not read.
    listing: Option<Listing>,
    /// Whether it was read for `Files::names`.
    is_whole: bool,
    watch: Option<Watch>,
}

impl Folder {
    fn weight(&self) -> usize {
        self.listing.iter().flat_map(Listing::entries).map(|entry| entry.weight()).sum()
    }
}

#[derive(Default)]
pub(super) struct FileCache {
    folders: HashMap<Inline<80>, Folder>,
    details: HashMap<Box<[u8]>, (Stamp, Details)>,
    creations: Creations,
    /// The script epoch in which `creations` was last polled.
    polled_epoch: u64,
    remembered: usize,
}

impl FileCache {
    pub fn with<'a>(&'a mut self, lookups: &'a mut Lookups) -> Files<'a> {
        Files { cache: self, lookups }
    }

    /// If too much is remembered, forgets what is stale, and if that frees little, everything.
    fn make_room(&mut self, now: Stamp) {
        if self.remembered <= MAX_REMEMBERED {
            return;
        }
        let is_recent = |stamp: Stamp| stamp.time + lookup::FRESH_FOR > now.time;
        self.details.retain(|_, (stamp, _)| is_recent(*stamp));
        self.folders.retain(|_, folder| is_recent(folder.stamp));
        let lengths = self.details.keys().map(|path| path.len()).chain(self.folders.keys().map(|path| path.len()));
        let paths = lengths.map(|length| length + ENTRY_OVERHEAD);
        self.remembered = paths.chain(self.folders.values().map(Folder::weight)).sum();
        if self.remembered > MAX_REMEMBERED * 7 / 8 {
            self.details = HashMap::default();
            self.folders = HashMap::default();
            self.remembered = 0;
        }
    }

    /// Returns whether the path was remembered as present.
    pub fn forget(&mut self, path: &[u8]) -> bool {
        const LONG_AGO: Stamp = Stamp { time: SystemTime::UNIX_EPOCH, serial: 0 };
        let Some(slash) = memchr::memrchr(b'/', path) else { return false };
        let mut was_present = false;
        if let Some((stamp, details)) = self.details.get_mut(path) {
            was_present = details.kind != Kind::Missing;
            *stamp = LONG_AGO;
        }
        if let Some(folder) = self.folders.get_mut(&path[..slash])
            && folder.listing.as_ref().is_some_and(|listing| listing.find(&path[slash + 1..]).is_some())
        {
            was_present = true;
            folder.stamp = LONG_AGO;
        }
        was_present
    }

    pub fn learn(&mut self, answer: Answer, stamp: Stamp) {
        self.make_room(stamp);
        match answer {
            Answer::Details(path, details) => {
                let weight = path.len() + ENTRY_OVERHEAD;
                if self.details.insert(path, (stamp, details)).is_none() {
                    self.remembered += weight;
                }
            }
            Answer::Folder { path, watch, contents } => {
                if let Some(watch) = watch {
                    self.creations.add(watch);
                }
                self.learn_folder(&path, watch, contents, stamp);
            }
        }
    }

    fn learn_folder(&mut self, path: &[u8], watch: Option<Watch>, contents: Contents, stamp: Stamp) {
        let folder = match contents {
            Contents::Unchanged => {
                if let Some(known) = self.folders.get_mut(path) {
                    known.stamp = stamp;
                    known.watch = watch;
                }
                return;
            }
            Contents::NoFolder => Folder { stamp, exists: false, version: None, listing: None, is_whole: true, watch },
            Contents::Read { version, listing, whole } => {
                Folder { stamp, exists: true, version, listing, is_whole: whole, watch }
            }
        };
        let path_weight = path.len() + ENTRY_OVERHEAD;
        self.remembered += path_weight + folder.weight();
        if let Some(old) = self.folders.insert(path.into(), folder) {
            self.remembered -= path_weight + old.weight();
        }
    }
}

/// The path that the current decision asked about last. Rules ask about the requested file several times in a row.
#[derive(Default)]
pub(super) struct LastTest {
    /// That of the request. Edits to a response begin no new decision, but have another request's time.
    time: Option<SystemTime>,
    path: Vec<u8>,
    kind: Kind,
}

impl LastTest {
    #[inline]
    pub fn forget(&mut self) {
        self.time = None;
    }
}

/// Paths are absolute. One that holds a `..` segment or a NUL is missing, so no test can be led out of its root.
pub struct Files<'a> {
    cache: &'a mut FileCache,
    lookups: &'a mut Lookups,
}

/// Whether a path is absolute, and cannot lead out of the folders that it names.
pub fn is_confined(path: &[u8]) -> bool {
    let climbs = any_pair(path, |first, second| (first == b'.') & (second == b'.'))
        && path.split(|&byte| byte == b'/').any(|segment| segment == b"..");
    path.starts_with(b"/") && path.len() <= MAX_PATH && !climbs && !any_byte(path, |byte| byte == 0)
}

impl Files<'_> {
    pub fn kind(&mut self, path: &[u8]) -> Kind {
        let last = &self.lookups.last_test;
        if last.time == Some(self.lookups.now) && last.path == path {
            return last.kind;
        }
        let kind = if is_confined(path) { self.confined_kind(path) } else { Kind::Missing };
        let last = &mut self.lookups.last_test;
        last.time = Some(self.lookups.now);
        last.kind = kind;
        assign(&mut last.path, path);
        kind
    }

    /// More than `kind`, for one system call a second for each path that exists.
    pub fn details(&mut self, path: &[u8]) -> Details {
        if self.kind(path) == Kind::Missing { Details::default() } else { self.stat(path).1 }
    }

    /// What a folder holds, in the order of the names with ASCII case ignored, and without `.` and `..`.
    /// `None` if it is no folder, cannot be read, or has over 12 MiB of names.
    pub fn names(&mut self, folder: &[u8]) -> Option<impl Iterator<Item = (&[u8], Kind)>> {
        if !is_confined(folder) {
            return None;
        }
        let path = folder.strip_suffix(b"/").unwrap_or(folder);
        let known = self.folder(path)?;
        let Folder { is_whole, stamp, watch, .. } = *known;
        if !is_whole || !self.has_no_new_names(stamp, watch) {
            self.read_folder(path, true);
        }
        let listing = self.cache.folders.get(path)?.listing.as_ref()?;
        Some(listing.entries().iter().map(|entry| (&*entry.name, entry.kind)))
    }

    /// Appends `/name` to `path`, which names a folder, in the letter case that the disk has. Returns what that names.
    pub fn descend_ignoring_case(&mut self, path: &mut Vec<u8>, name: &[u8]) -> Kind {
        let folder = if is_confined(path) { self.folder(path) } else { None };
        let found = folder.and_then(|folder| folder.listing.as_ref()?.find_ignoring_case(name));
        path.push(b'/');
        path.extend_from_slice(found.map_or(name, |entry| &entry.name));
        self.kind(path)
    }

    fn confined_kind(&mut self, path: &[u8]) -> Kind {
        let Some(slash) = memchr::memrchr(b'/', path) else { return Kind::Folder };
        let (parent, name) = (&path[..slash], &path[slash + 1..]);
        // The usual case needs only one search of the table.
        let known =
            self.cache.folders.get(parent).filter(|folder| folder.exists && self.lookups.is_fresh(folder.stamp));
        let folder = if known.is_some() { known } else { self.folder(parent) };
        let Some(folder) = folder else { return Kind::Missing };
        if matches!(name, b"" | b".") {
            return Kind::Folder;
        }
        let Folder { stamp: listed, watch, .. } = *folder;
        match folder.listing.as_ref().map(|listing| listing.find(name)) {
            Some(Some(entry)) if !entry.is_link => entry.kind,
            Some(None) => {
                let is_missing_still = if name.starts_with(b".ht") {
                    self.has_no_new_rule_file(listed, watch)
                } else {
                    self.has_no_new_names(listed, watch)
                };
                if !is_missing_still {
                    self.read_folder(parent, false);
                }
                Kind::Missing
            }
            _ => {
                let (stamp, details) = self.stat(path);
                if details.kind == Kind::Missing && stamp.is_some_and(|stamp| !self.has_no_new_names(stamp, watch)) {
                    self.ask(Query::Details(path.into()));
                }
                details.kind
            }
        }
    }

    /// Whether a name that was missing at `stamp`, from a folder with this watch, may be taken as missing still.
    #[inline]
    fn has_no_new_names(&mut self, stamp: Stamp, watch: Option<Watch>) -> bool {
        if !self.lookups.confirms_misses || self.lookups.is_current(stamp) {
            return true;
        }
        if !std::mem::replace(&mut self.lookups.has_polled, true) {
            self.cache.polled_epoch = self.lookups.script_epoch;
            self.cache.creations.poll(self.lookups.next_serial());
        }
        watch.is_some_and(|watch| self.cache.creations.is_quiet_since(watch, stamp.serial))
    }

    /// Every request looks for rule files, so the kernel is asked only if a script has run. One that something else
    /// has written counts within a second.
    #[inline]
    fn has_no_new_rule_file(&mut self, stamp: Stamp, watch: Option<Watch>) -> bool {
        match watch {
            Some(_) if self.cache.polled_epoch != self.lookups.script_epoch => self.has_no_new_names(stamp, watch),
            Some(watch) if self.lookups.confirms_misses && !self.lookups.is_current(stamp) => {
                self.cache.creations.is_quiet_since(watch, stamp.serial)
            }
            _ => true,
        }
    }

    /// `path` is empty for the root of the file system. While a lookup is wanted, an old copy is the best guess.
    fn folder(&mut self, path: &[u8]) -> Option<&Folder> {
        match self.cache.folders.get(path).map(|folder| (folder.exists, folder.stamp)) {
            Some((true, stamp)) if self.lookups.is_fresh(stamp) => {}
            Some((false, stamp)) if self.lookups.is_current(stamp) => {}
            // Asking the parent first means that made-up folders cost no system call and no memory.
            None | Some((false, _)) if self.confined_kind(path) != Kind::Folder => return None,
            _ => self.read_folder(path, false),
        }
        self.cache.folders.get(path).filter(|folder| folder.exists)
    }

    fn read_folder(&mut self, path: &[u8], whole: bool) {
        let folder = self.cache.folders.get(path);
        let was_whole = folder.is_some_and(|folder| folder.is_whole && folder.exists);
        let known = folder.filter(|folder| folder.is_whole || !whole).and_then(|folder| folder.version);
        let is_watched = folder.is_some_and(|folder| folder.watch.is_some());
        let watcher = if self.lookups.confirms_misses { self.cache.creations.watcher(is_watched) } else { None };
        self.ask(Query::Folder { path: path.into(), known, whole: whole || was_whole, watcher });
    }

    fn stat(&mut self, path: &[u8]) -> (Option<Stamp>, Details) {
        if !self.cache.details.get(path).is_some_and(|(stamp, _)| self.lookups.is_fresh(*stamp)) {
            self.ask(Query::Details(path.into()));
        }
        self.cache.details.get(path).map_or((None, Details::default()), |&(stamp, details)| (Some(stamp), details))
    }

    fn ask(&mut self, query: Query) {
        if let Some(finding) = self.lookups.ask(lookup::Query::Files(query))
            && let lookup::Answer::Files(answer) = finding.answer
        {
            self.cache.learn(answer, finding.stamp);
        }
    }
}

#[cfg(test)]
mod tests;
