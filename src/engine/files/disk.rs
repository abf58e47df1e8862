//! The system calls behind file tests. They may block, and touch no cache.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::time::SystemTime;

use super::creations::{Watch, Watcher};
use super::listing::{Entry, Listing};
use super::{Details, Kind};
use crate::engine::lookup::Version;

/// For file tests, a larger folder is not listed: its names are looked up singly.
const MAX_TESTED_NAMES: usize = 4096;
/// The largest folder whose names can be had, as `Entry::weight` counts.
const MAX_LISTING_BYTES: usize = 12 * 1024 * 1024;

pub(in crate::engine) enum Query {
    Folder {
        path: Box<[u8]>,
        known: Option<Version>,
        /// Whether every name is wanted, with the kinds that links lead to.
        whole: bool,
        watcher: Option<Watcher>,
    },
    Details(Box<[u8]>),
}

pub(in crate::engine) enum Answer {
    Folder { path: Box<[u8]>, watch: Option<Watch>, contents: Contents },
    Details(Box<[u8]>, Details),
}

pub(in crate::engine) enum Contents {
    NoFolder,
    Unchanged,
    Read { version: Option<Version>, listing: Option<Listing>, whole: bool },
}

impl Query {
    pub fn key(&self) -> (u8, &[u8]) {
        match self {
            Self::Folder { path, .. } => (b'd', path),
            Self::Details(path) => (b'f', path),
        }
    }

    pub fn run(self, now: SystemTime) -> Answer {
        match self {
            Self::Details(path) => {
                let details = read_details(OsStr::from_bytes(&path));
                Answer::Details(path, details)
            }
            Self::Folder { path, known, whole, watcher } => {
                let on_disk = OsStr::from_bytes(if path.is_empty() { b"/" } else { &path });
                // The watch comes first, so that no file can be created unseen between the two.
                let watch = watcher.and_then(|watcher| watcher.watch(on_disk));
                let contents = read_folder(on_disk, known, whole, now);
                Answer::Folder { path, watch, contents }
            }
        }
    }
}

fn read_folder(path: &OsStr, known: Option<Version>, whole: bool, now: SystemTime) -> Contents {
    let Some(metadata) = fs::metadata(path).ok().filter(fs::Metadata::is_dir) else { return Contents::NoFolder };
    let version = Version::of(&metadata, now);
    if version.is_some() && version == known {
        return Contents::Unchanged;
    }
    Contents::Read { version, listing: list(path, whole), whole }
}

fn list(folder: &OsStr, whole: bool) -> Option<Listing> {
    let mut entries = Vec::new();
    let mut weight = 0;
    for found in fs::read_dir(folder).ok()? {
        let found = found.ok()?;
        let own_type = found.file_type().ok().filter(|own| !own.is_symlink());
        let kind = match own_type {
            Some(own) => own.into(),
            None if whole => read_details(found.path().as_os_str()).kind,
            None => Kind::Other,
        };
        let entry = Entry { name: found.file_name().into_vec().into(), kind, is_link: own_type.is_none() };
        weight += entry.weight();
        entries.push(entry);
        if weight > MAX_LISTING_BYTES || (!whole && entries.len() > MAX_TESTED_NAMES) {
            return None;
        }
    }
    Some(Listing::new(entries))
}

fn read_details(path: &OsStr) -> Details {
    let Ok(own) = fs::symlink_metadata(path) else { return Details::default() };
    let is_link = own.is_symlink();
    // A link that leads nowhere is still a link.
    let Ok(target) = (if is_link { fs::metadata(path) } else { Ok(own) }) else {
        return Details { is_link, ..Details::default() };
    };
    Details {
        kind: target.file_type().into(),
        length: target.len(),
        is_empty: target.len() == 0,
        is_executable: target.mode() & 0o111 != 0,
        is_link,
    }
}
