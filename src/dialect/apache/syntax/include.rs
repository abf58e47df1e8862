//! The files that an `Include` line names.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::dialect::common::glob::Glob;

/// What a folder holds, in name order.
pub fn entries(folder: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> = folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path()).collect();
    paths.sort();
    paths
}

/// The paths that exist and match a path with wildcards, in name order. `root` is a name, whatever it holds.
pub fn matching_paths(root: PathBuf, pattern: &Path) -> Vec<PathBuf> {
    let mut paths = vec![root];
    for part in pattern.iter().map(OsStr::as_bytes) {
        if Glob::has_wildcard(part) {
            let is_wanted = |name: &[u8]| Glob::PATH.matches(part, name) && (name[0] != b'.' || part[0] == b'.');
            paths = paths.iter().flat_map(|folder| entries(folder)).collect();
            paths.retain(|path| path.file_name().is_some_and(|name| is_wanted(name.as_bytes())));
        } else {
            for path in &mut paths {
                path.push(OsStr::from_bytes(part));
            }
        }
    }
    // One that cannot be looked at stays, so that reading it reports why.
    paths.retain(|path| path.try_exists().unwrap_or_else(|error| error.kind() != std::io::ErrorKind::NotADirectory));
    paths
}
