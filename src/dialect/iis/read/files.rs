//! Finding a site's files, whose names may be in any letter case.

use std::fs;
use std::path::{Path, PathBuf};

use crate::dialect::common::tree::{walk, warn_of_closed_folder};
use crate::engine::Loader;

/// `relative`, written with either slash, below `folder`. A name that is not found stays as it is written.
pub fn find_ignoring_case(folder: &Path, relative: &str) -> PathBuf {
    let mut path = folder.to_owned();
    for name in relative.split(['/', '\\']).filter(|name| !name.is_empty()) {
        let alike = || {
            let entries =
                fs::read_dir(path.join(".")).ok()?.filter_map(|entry| entry.ok()?.file_name().into_string().ok());
            entries.filter(|entry| entry.to_lowercase() == name.to_lowercase()).min()
        };
        let found = if path.join(name).exists() { None } else { alike() };
        path.push(found.as_deref().unwrap_or(name));
    }
    path
}

/// Each `web.config` below `root` with the segments of its folder's URL, outer ones first.
/// A folder that cannot be searched has `None`.
pub fn web_configs(root: &Path, loader: &mut Loader) -> Vec<(Vec<String>, Option<PathBuf>)> {
    let mut folders = Vec::new();
    walk(root, loader, |folder, listing| {
        let is_config = |entry: &&fs::DirEntry| entry.file_name().eq_ignore_ascii_case("web.config");
        let configs =
            listing.map(|entries| entries.iter().filter(is_config).map(fs::DirEntry::path).collect::<Vec<_>>());
        if !configs.as_ref().is_ok_and(Vec::is_empty) {
            folders.push((folder.to_owned(), configs));
        }
    });
    let vet = |(folder, configs): (PathBuf, Result<Vec<PathBuf>, String>)| {
        match configs.as_deref() {
            Err(why) if folder == root => _ = loader.error(None, format!("{}: {why}", root.display())),
            Err(why) => warn_of_closed_folder(folder.display(), why, loader),
            Ok([_, second, ..]) => {
                let message = format!("{} is a second web.config in its folder", second.display());
                loader.error(None, message).help("on Windows the two would be one file; delete one");
            }
            Ok(_) => {}
        }
        let segments = folder.iter().skip(root.iter().count()).map(|segment| segment.to_string_lossy().into_owned());
        (segments.collect(), configs.into_iter().flatten().next())
    };
    folders.into_iter().map(vet).collect()
}
