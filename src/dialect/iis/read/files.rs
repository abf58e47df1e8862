//! Finding a site's files, whose names may be in any letter case.

use std::fs;
use std::path::{Path, PathBuf};

use crate::engine::Loader;

/// The deepest that folders are searched.
const MAX_DEPTH: usize = 64;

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
pub fn web_configs(root: &Path, loader: &mut Loader) -> Vec<(Vec<String>, PathBuf)> {
    let mut search = Search { loader, segments: Vec::new(), ancestors: Vec::new(), found: Vec::new() };
    search.visit(root);
    search.found
}

struct Search<'a, 'o> {
    loader: &'a mut Loader<'o>,
    segments: Vec<String>,
    /// Real paths, so that a link back to one of them is not followed.
    ancestors: Vec<PathBuf>,
    found: Vec<(Vec<String>, PathBuf)>,
}

impl Search<'_, '_> {
    fn visit(&mut self, folder: &Path) {
        let listed =
            folder.canonicalize().and_then(|real| Ok((real, fs::read_dir(folder)?.collect::<Result<Vec<_>, _>>()?)));
        let (real, mut entries) = match listed {
            Ok((real, _)) if self.ancestors.contains(&real) => return,
            Ok(_) if self.segments.len() > MAX_DEPTH => {
                self.loader.error(None, format!("{} lies more than {MAX_DEPTH} folders deep", folder.display()));
                return;
            }
            Ok(listed) => listed,
            Err(error) => {
                self.loader.error(None, format!("cannot search {} for web.config: {error}", folder.display()));
                return;
            }
        };
        entries.sort_by_key(fs::DirEntry::file_name);
        let mut configs = entries.iter().filter(|entry| entry.file_name().eq_ignore_ascii_case("web.config"));
        self.found.extend(configs.next().map(|entry| (self.segments.clone(), entry.path())));
        if let Some(second) = configs.next() {
            self.loader
                .error(None, format!("{} is a second web.config in its folder", second.path().display()))
                .help("on Windows the two would be one file; delete one");
        }
        self.ancestors.push(real);
        for entry in entries {
            if entry.file_type().is_ok_and(|kind| kind.is_dir() || (kind.is_symlink() && entry.path().is_dir())) {
                self.segments.push(entry.file_name().to_string_lossy().into_owned());
                self.visit(&entry.path());
                self.segments.pop();
            }
        }
        self.ancestors.pop();
    }
}
