//! File tests without a system call on each request.
//!
//! Clients choose the URLs, so remembering single answers would not do: a worker remembers whole
//! folders. Any name in a known folder, present or not, is then answered from memory.

use std::cmp::Ordering;
use std::ffi::OsStr;
use std::fs;
use std::hash::BuildHasher;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, SystemTime};

use foldhash::HashMap;
use foldhash::fast::FixedState;

use super::Order;

/// How long a change on disk can go unseen.
const FRESH_FOR: Duration = Duration::from_secs(1);
/// A larger folder is not listed, as that would stall the worker; its names are looked up singly.
const MAX_LISTING: usize = 4096;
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
    pub is_empty: bool,
    pub is_executable: bool,
    pub is_link: bool,
}

/// Names in the order of `Order::IgnoringCase`. The kind of a symbolic link is `None`.
type Listing = Vec<(Box<[u8]>, Option<Kind>)>;

struct Folder {
    checked: SystemTime,
    /// Its inode and modification time, once that is too old for another change to share it.
    version: Option<(u64, SystemTime)>,
    /// `None` if it is too large, or may be entered but not read.
    listing: Option<Listing>,
    /// The `signature` of every name that it may hold. It spares most missing names the cache misses of a search.
    signatures: u64,
}

#[inline]
fn signature(name: &[u8]) -> u64 {
    1 << (FixedState::default().hash_one(name) % 64)
}

#[derive(Default)]
pub(super) struct FileCache {
    folders: HashMap<Box<[u8]>, Folder>,
    details: HashMap<Box<[u8]>, (SystemTime, Details)>,
    remembered: usize,
}

impl FileCache {
    pub fn at(&mut self, now: SystemTime) -> Files<'_> {
        if self.remembered > MAX_REMEMBERED {
            *self = Self::default();
        }
        Files { cache: self, now }
    }
}

/// Paths are absolute. One that holds a `..` segment or a NUL is missing, so no test can be led out of its root.
pub struct Files<'a> {
    cache: &'a mut FileCache,
    now: SystemTime,
}

fn is_fresh(checked: SystemTime, now: SystemTime) -> bool {
    now.duration_since(checked).is_ok_and(|age| age < FRESH_FOR)
}

fn is_confined(path: &[u8]) -> bool {
    let climbs = memchr::memchr_iter(b'.', path)
        .any(|at| path[..at].ends_with(b"/.") && matches!(path.get(at + 1), None | Some(b'/')));
    path.starts_with(b"/") && path.len() <= MAX_PATH && !climbs && memchr::memchr(0, path).is_none()
}

impl Files<'_> {
    pub fn kind(&mut self, path: &[u8]) -> Kind {
        if is_confined(path) { self.confined_kind(path) } else { Kind::Missing }
    }

    /// More than `kind`, for one system call a second for each path that exists.
    pub fn details(&mut self, path: &[u8]) -> Details {
        if self.kind(path) == Kind::Missing { Details::default() } else { self.stat(path) }
    }

    /// Appends `/name` to `path`, which names a folder, in the letter case that the disk has. Returns what that names.
    pub fn descend_ignoring_case(&mut self, path: &mut Vec<u8>, name: &[u8]) -> Kind {
        let listing =
            if is_confined(path) { self.folder(path).and_then(|folder| folder.listing.as_ref()) } else { None };
        let found = listing.and_then(|listing| {
            let alike = names_like(listing, name);
            let folded = |name: &[u8]| String::from_utf8_lossy(name).to_lowercase();
            let beyond_ascii = || {
                listing.iter().find(|entry| !name.is_ascii() && !entry.0.is_ascii() && folded(&entry.0) == folded(name))
            };
            alike.iter().find(|entry| *entry.0 == *name).or(alike.first()).or_else(beyond_ascii)
        });
        path.push(b'/');
        path.extend_from_slice(found.map_or(name, |entry| &entry.0));
        self.kind(path)
    }

    fn confined_kind(&mut self, path: &[u8]) -> Kind {
        let Some(slash) = memchr::memrchr(b'/', path) else { return Kind::Folder };
        let (parent, name) = (&path[..slash], &path[slash + 1..]);
        let Some(folder) = self.folder(parent) else { return Kind::Missing };
        if matches!(name, b"" | b".") {
            return Kind::Folder;
        }
        if folder.signatures & signature(name) == 0 {
            return Kind::Missing;
        }
        let listed = folder.listing.as_ref().and_then(|listing| {
            names_like(listing, name)
                .iter()
                .find(|entry| *entry.0 == *name)
                .map_or(Some(Kind::Missing), |entry| entry.1)
        });
        listed.unwrap_or_else(|| self.stat(path).kind)
    }

    /// `path` is empty for the root of the file system.
    fn folder(&mut self, path: &[u8]) -> Option<&Folder> {
        let now = self.now;
        match self.cache.folders.get(path).map(|folder| is_fresh(folder.checked, now)) {
            Some(true) => {}
            // Asking the parent first means that made-up folders cost no system call and no memory.
            None if self.confined_kind(path) != Kind::Folder => return None,
            _ => self.refresh(path)?,
        }
        self.cache.folders.get(path)
    }

    fn refresh(&mut self, path: &[u8]) -> Option<()> {
        let on_disk = OsStr::from_bytes(if path.is_empty() { b"/" } else { path });
        let Some(metadata) = fs::metadata(on_disk).ok().filter(fs::Metadata::is_dir) else {
            self.cache.folders.remove(path);
            return None;
        };
        let settled = metadata.modified().ok().filter(|&time| time + 2 * FRESH_FOR < self.now);
        let version = settled.map(|time| (metadata.ino(), time));
        match self.cache.folders.get_mut(path) {
            Some(known) if version.is_some() && known.version == version => known.checked = self.now,
            _ => {
                let listing = list(on_disk);
                let names = listing.iter().flatten().map(|entry| entry.0.len() + ENTRY_OVERHEAD);
                self.cache.remembered += path.len() + ENTRY_OVERHEAD + names.sum::<usize>();
                let of_all = |listing: &Listing| listing.iter().fold(0, |all, entry| all | signature(&entry.0));
                let signatures = listing.as_ref().map_or(u64::MAX, of_all);
                self.cache.folders.insert(path.into(), Folder { checked: self.now, version, listing, signatures });
            }
        }
        Some(())
    }

    fn stat(&mut self, path: &[u8]) -> Details {
        match self.cache.details.get_mut(path) {
            Some((checked, details)) if is_fresh(*checked, self.now) => *details,
            Some(stale) => {
                *stale = (self.now, read_details(path));
                stale.1
            }
            None => {
                self.cache.remembered += path.len() + ENTRY_OVERHEAD;
                self.cache.details.entry(path.into()).or_insert((self.now, read_details(path))).1
            }
        }
    }
}

/// The entries that equal `name` but for ASCII case.
fn names_like<'a>(listing: &'a Listing, name: &[u8]) -> &'a [(Box<[u8]>, Option<Kind>)] {
    let from =
        &listing[listing.partition_point(|entry| Order::IgnoringCase.compare(&entry.0, name) == Ordering::Less)..];
    &from[..from.iter().take_while(|entry| entry.0.eq_ignore_ascii_case(name)).count()]
}

fn list(folder: &OsStr) -> Option<Listing> {
    let entries = fs::read_dir(folder).ok()?.take(MAX_LISTING + 1).map(|entry| {
        let entry = entry.ok()?;
        let kind = entry.file_type().ok().filter(|kind| !kind.is_symlink());
        Some((entry.file_name().into_vec().into(), kind.map(Kind::from)))
    });
    let mut listing = entries.collect::<Option<Listing>>().filter(|listing| listing.len() <= MAX_LISTING)?;
    listing.sort_unstable_by(|a, b| Order::IgnoringCase.compare(&a.0, &b.0).then_with(|| a.0.cmp(&b.0)));
    Some(listing)
}

fn read_details(path: &[u8]) -> Details {
    let path = OsStr::from_bytes(path);
    let Ok(own) = fs::symlink_metadata(path) else { return Details::default() };
    let is_link = own.is_symlink();
    // A link that leads nowhere is still a link.
    let Ok(target) = (if is_link { fs::metadata(path) } else { Ok(own) }) else {
        return Details { is_link, ..Details::default() };
    };
    Details {
        kind: target.file_type().into(),
        is_empty: target.len() == 0,
        is_executable: target.mode() & 0o111 != 0,
        is_link,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn site() -> (tempfile::TempDir, impl Fn(&str) -> Vec<u8>) {
        let folder = tempfile::tempdir().unwrap();
        fs::create_dir(folder.path().join("Docs")).unwrap();
        fs::write(folder.path().join("Docs/Été.txt"), "text").unwrap();
        std::os::unix::fs::symlink("loop", folder.path().join("loop")).unwrap();
        let root = folder.path().to_str().unwrap().to_owned();
        (folder, move |path: &str| format!("{root}{path}").into_bytes())
    }

    #[test]
    fn a_path_cannot_climb_or_treat_a_file_as_a_folder() {
        let ((_folder, path), mut cache) = (site(), FileCache::default());
        let mut files = cache.at(SystemTime::now());
        assert_eq!([files.kind(&path("/Docs/")), files.kind(&path("//Docs/./Été.txt"))], [Kind::Folder, Kind::File]);
        for missing in ["/Docs/../Docs", "/Docs/..", "/Docs/Été.txt/", "/docs", "/loop", "/loop/x", "/Docs\0"] {
            assert_eq!(files.kind(&path(missing)), Kind::Missing, "{missing}");
        }
    }

    #[test]
    fn a_change_is_seen_after_a_second_and_not_looked_for_before() {
        let ((folder, path), mut cache, start) = (site(), FileCache::default(), SystemTime::now());
        assert_eq!(cache.at(start).kind(&path("/other")), Kind::Missing);
        fs::write(folder.path().join("new"), "").unwrap();
        assert_eq!(cache.at(start + FRESH_FOR / 2).kind(&path("/new")), Kind::Missing);
        assert!(cache.at(start + FRESH_FOR).details(&path("/new")).is_empty);
    }

    #[test]
    fn names_can_be_found_in_any_case() {
        let ((_folder, path), mut cache) = (site(), FileCache::default());
        let (mut files, mut found) = (cache.at(SystemTime::now()), path(""));
        assert_eq!(files.descend_ignoring_case(&mut found, b"DOCS"), Kind::Folder);
        assert_eq!(files.descend_ignoring_case(&mut found, "éTÉ.TXT".as_bytes()), Kind::File);
        assert_eq!(found, path("/Docs/Été.txt"));
    }
}
