//! Walking a site's folders, through symbolic links, for the files that configure them.

use std::fs::DirEntry;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::engine::Loader;

/// Links can make a small tree look endless.
const MAX_FOLDERS: usize = 2_000_000;

/// Visits each folder with its entries, parents first and in name order. A folder whose files cannot be known
/// comes with the reason instead. It must answer 403, since one of those files might guard it.
pub fn walk(root: &Path, loader: &mut Loader, mut visit: impl FnMut(&Path, Result<&[DirEntry], String>)) {
    let identity = |path: &Path| path.metadata().map(|metadata| (metadata.dev(), metadata.ino()));
    let above: Vec<_> =
        root.canonicalize().iter().flat_map(|real| real.ancestors().skip(1)).flat_map(identity).collect();
    // `trail` holds the folders that lead to the current one, and `looped` whether one of them is there twice.
    let mut pending = vec![(root.to_owned(), 0, false)];
    let mut trail = Vec::new();
    for _ in 0..MAX_FOLDERS {
        let Some((folder, depth, looped)) = pending.pop() else { return };
        trail.truncate(depth);
        let listed = identity(&folder).and_then(|own| Ok((own, folder.read_dir()?.collect::<Result<Vec<_>, _>>()?)));
        let (own, mut entries) = match listed {
            Ok(listed) => listed,
            Err(error) => {
                visit(&folder, Err(format!("the folder cannot be read: {error}")));
                continue;
            }
        };
        // A link such as `en -> .` is meant to be used, so a loop is followed once.
        let loops = trail.contains(&own);
        if above.contains(&own) || (loops && looped && folder.is_symlink()) {
            visit(&folder, Err("a symbolic link there leads back to a folder above it".into()));
            continue;
        }
        trail.push(own);
        entries.sort_by_cached_key(DirEntry::file_name);
        visit(&folder, Ok(&entries));
        let children = entries.iter().rev().filter(|entry| may_be_folder(entry));
        pending.extend(children.map(|child| (child.path(), depth + 1, looped || loops)));
    }
    loader.error(None, format!("{} has more than {MAX_FOLDERS} folders, counting links", root.display()));
}

fn may_be_folder(entry: &DirEntry) -> bool {
    entry.file_type().map_or(true, |kind| kind.is_dir() || (kind.is_symlink() && entry.path().is_dir()))
}

pub fn warn_of_closed_folder(folder: impl std::fmt::Display, why: &str, loader: &mut Loader) {
    loader.warn("folder-closed", None, format!("requests below {folder} are answered with 403: {why}"));
}
