//! Notices changed files by looking at them twice a second.
//!
//! Looking by path sees what inotify makes hard: an editor's rename, a swapped symbolic link
//! anywhere in the path, a network file system.

use std::collections::{BTreeSet, HashSet};
use std::ffi::OsString;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use crate::config::Settings;
use crate::proxy::Plan;

/// The most folders that are watched for new files.
const MAX_FOLDERS: usize = 20_000;
/// File times come from a clock that lags by up to this.
const CLOCK_LAG: Duration = Duration::from_millis(20);

/// Inode, size and time of change; `None` for what is missing.
type Stamp = Option<(u64, u64, SystemTime)>;

fn stamp(path: &Path) -> Stamp {
    let metadata = path.metadata().ok()?;
    Some((
        metadata.ino(),
        metadata.len(),
        SystemTime::UNIX_EPOCH + Duration::new(metadata.ctime().max(0) as u64, metadata.ctime_nsec() as u32),
    ))
}

fn stamps(paths: &[PathBuf]) -> Vec<Stamp> {
    paths.iter().map(|path| stamp(path)).collect()
}

/// The extension, or all of a name such as `.htaccess`.
fn kind(path: &Path) -> Option<OsString> {
    path.extension().or(path.file_name()).map(|kind| kind.to_ascii_lowercase())
}

/// How much is watched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    /// All that was loaded, and the folders in which new files could matter.
    Everything,
    /// Only the `.htaccess` and `web.config` files that were loaded. A new one is noticed by the first request that
    /// passes it, which spares a large site the search.
    FolderRules,
}

impl Reach {
    pub fn of(settings: &Settings, plan: &Plan) -> Option<Self> {
        if settings.server.watch { Some(Self::Everything) } else { plan.serves_files().then_some(Self::FolderRules) }
    }
}

fn holds_folder_rules(path: &Path) -> bool {
    path.file_name().is_some_and(|name| name == ".htaccess" || name.eq_ignore_ascii_case("web.config"))
}

pub struct Watch {
    pub reach: Reach,
    files: Vec<PathBuf>,
    file_stamps: Vec<Stamp>,
    /// Folders that were named, which are searched all the way down.
    trees: Vec<PathBuf>,
    /// Every folder in which a new file could matter.
    folders: Vec<PathBuf>,
    folder_stamps: Vec<Stamp>,
    /// The files in those folders that are of the same kind as one that was read.
    kin: BTreeSet<PathBuf>,
    is_changing: bool,
}

impl Watch {
    /// `paths` were read by a load that `began` then.
    pub fn new(reach: Reach, mut paths: Vec<PathBuf>, began: SystemTime) -> Self {
        if reach == Reach::FolderRules {
            paths.retain(|path| holds_folder_rules(path));
        }
        let (trees, files): (Vec<_>, Vec<_>) = BTreeSet::from_iter(paths).into_iter().partition(|path| path.is_dir());
        let file_stamps = stamps(&files);
        let during_load = began - CLOCK_LAG..=SystemTime::now();
        let is_changing = file_stamps.iter().flatten().any(|(.., changed)| during_load.contains(changed));
        let mut watch = Self {
            reach,
            files,
            file_stamps,
            trees,
            folders: Vec::new(),
            folder_stamps: Vec::new(),
            kin: BTreeSet::new(),
            is_changing,
        };
        if reach == Reach::Everything {
            watch.survey();
        }
        watch
    }

    /// True once something has changed and then stayed the same from one call to the next, so that no file is read half written.
    pub fn has_changed(&mut self) -> bool {
        let before = std::mem::replace(&mut self.file_stamps, stamps(&self.files));
        let changed = before != self.file_stamps || (self.folder_stamps != stamps(&self.folders) && self.survey());
        std::mem::replace(&mut self.is_changing, changed) && !changed
    }

    /// Lists the folders again. Returns whether a file that could matter has come or gone.
    fn survey(&mut self) -> bool {
        let kinds: HashSet<OsString> =
            self.files.iter().filter_map(|file| kind(file)).chain([".htaccess".into()]).collect();
        let beside =
            self.files.iter().map(|file| file.parent().filter(|folder| *folder != "").unwrap_or(Path::new(".")));
        let mut pending: Vec<(PathBuf, bool)> = beside.map(|folder| (folder.into(), false)).collect();
        pending.extend(self.trees.iter().map(|tree| (tree.clone(), true)));
        let mut seen = HashSet::new();
        let mut kin = BTreeSet::new();
        self.folders.clear();
        self.folder_stamps.clear();
        while seen.len() < MAX_FOLDERS
            && let Some((folder, descends)) = pending.pop()
        {
            if !seen.insert(folder.clone()) {
                continue;
            }
            self.folder_stamps.push(stamp(&folder));
            for entry in folder.read_dir().into_iter().flatten().flatten() {
                let path = entry.path();
                if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                    pending.extend(descends.then_some((path, true)));
                } else if kind(&path).is_some_and(|kind| kinds.contains(&kind)) {
                    kin.insert(path);
                }
            }
            self.folders.push(folder);
        }
        std::mem::replace(&mut self.kin, kin) != self.kin
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_settled_change_to_a_file_that_could_matter_counts() {
        let folder = tempfile::tempdir().unwrap();
        let write = |name: &str, text: &str| std::fs::write(folder.path().join(name), text).unwrap();
        write("a.json", "1");
        let mut watch = Watch::new(
            Reach::Everything,
            vec![folder.path().into(), folder.path().join("a.json")],
            SystemTime::now() + Duration::from_secs(9),
        );
        let mut looks = || {
            // Two changes within one tick of the file system's clock would leave a folder's stamp the same.
            watch.folder_stamps.clear();
            [watch.has_changed(), watch.has_changed(), watch.has_changed()]
        };
        write("access.log", "");
        assert_eq!(looks(), [false; 3]);
        write("a.json", "22");
        assert_eq!(looks(), [false, true, false]);
        std::fs::create_dir(folder.path().join("new")).unwrap();
        write("new/.htaccess", "");
        assert_eq!(looks(), [false, true, false]);
    }
}
