use std::time::SystemTime;

use super::*;
use crate::engine::lookup::{Attempts, FRESH_FOR};

struct Site {
    folder: tempfile::TempDir,
    cache: FileCache,
    lookups: Lookups,
}

impl Site {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        fs::create_dir(folder.path().join("Docs")).unwrap();
        fs::write(folder.path().join("Docs/Été.txt"), "text").unwrap();
        std::os::unix::fs::symlink("loop", folder.path().join("loop")).unwrap();
        let mut lookups = Lookups::default();
        lookups.now = SystemTime::now();
        Self { folder, cache: FileCache::default(), lookups }
    }

    fn path(&self, path: &str) -> Vec<u8> {
        format!("{}{path}", self.folder.path().display()).into_bytes()
    }

    fn files(&mut self) -> Files<'_> {
        self.lookups.begin_blocking();
        self.cache.with(&mut self.lookups)
    }

    fn kind(&mut self, path: &str) -> Kind {
        let path = self.path(path);
        self.files().kind(&path)
    }

    /// Tests a path as a worker that serves files would. Also returns the number of lookups.
    fn deferred_kind(&mut self, path: &str) -> (Kind, usize) {
        let path = self.path(path);
        let mut attempts = Attempts::default();
        let mut count = 0;
        loop {
            self.lookups.begin_deferring(&mut attempts, true);
            let kind = self.cache.with(&mut self.lookups).kind(&path);
            if self.lookups.wanted.is_empty() {
                return (kind, count);
            }
            for finding in self.lookups.wanted.drain(..).map(lookup::Lookup::run) {
                let lookup::Answer::Files(answer) = finding.answer else { panic!("no login was checked") };
                self.cache.learn(answer, finding.stamp);
                count += 1;
            }
        }
    }
}

#[test]
fn the_last_answer_serves_only_its_own_decision() {
    let mut site = Site::new();
    assert_eq!(site.deferred_kind("/new").0, Kind::Missing);
    fs::write(site.folder.path().join("new"), "").unwrap();
    assert_eq!(site.deferred_kind("/new").0, Kind::File);
}

#[test]
fn a_path_cannot_climb_or_treat_a_file_as_a_folder() {
    let mut site = Site::new();
    assert_eq!([site.kind("/Docs/"), site.kind("//Docs/./Été.txt")], [Kind::Folder, Kind::File]);
    for missing in ["/Docs/../Docs", "/Docs/..", "/Docs/Été.txt/", "/docs", "/loop", "/loop/x", "/Docs\0"] {
        assert_eq!(site.kind(missing), Kind::Missing, "{missing}");
    }
}

#[test]
fn a_change_is_seen_after_a_second_and_not_looked_for_before() {
    let mut site = Site::new();
    assert_eq!(site.kind("/other"), Kind::Missing);
    fs::write(site.folder.path().join("new"), "").unwrap();
    site.lookups.now += FRESH_FOR / 2;
    assert_eq!(site.kind("/new"), Kind::Missing);
    site.lookups.now += FRESH_FOR / 2;
    let path = site.path("/new");
    assert!(site.files().details(&path).is_empty);
}

#[test]
fn where_files_are_served_a_new_one_is_found_at_once_and_a_miss_needs_no_lookup() {
    let mut site = Site::new();
    assert_eq!(site.deferred_kind("/Docs/new/file").0, Kind::Missing);
    assert_eq!(site.deferred_kind("/Docs/new/file"), (Kind::Missing, 0));
    fs::create_dir(site.folder.path().join("Docs/new")).unwrap();
    fs::write(site.folder.path().join("Docs/new/file"), "").unwrap();
    assert_eq!(site.deferred_kind("/Docs/new/file"), (Kind::File, 2));
}

#[test]
fn names_can_be_found_in_any_case() {
    let mut site = Site::new();
    let mut found = site.path("");
    assert_eq!(site.files().descend_ignoring_case(&mut found, b"DOCS"), Kind::Folder);
    assert_eq!(site.files().descend_ignoring_case(&mut found, "éTÉ.TXT".as_bytes()), Kind::File);
    assert_eq!(found, site.path("/Docs/Été.txt"));
}

#[test]
fn a_large_folder_is_tested_singly_and_still_has_names() {
    let mut site = Site::new();
    for number in 0..4100 {
        fs::hard_link(site.folder.path().join("Docs/Été.txt"), site.folder.path().join(format!("n{number}"))).unwrap();
    }
    std::os::unix::fs::symlink("Docs", site.folder.path().join("link")).unwrap();
    assert_eq!(site.deferred_kind("/new").0, Kind::Missing);
    fs::write(site.folder.path().join("new"), "").unwrap();
    assert_eq!(site.deferred_kind("/new").0, Kind::File);

    let root = site.path("/");
    let mut files = site.files();
    let names: Vec<_> = files.names(&root).unwrap().collect();
    assert_eq!(names.len(), 4104);
    assert_eq!(names[..3], [(&b"Docs"[..], Kind::Folder), (b"link", Kind::Folder), (b"loop", Kind::Missing)]);
}
