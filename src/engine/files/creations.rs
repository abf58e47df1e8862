//! The kernel's news of files that were created in remembered folders.
//!
//! An application may write a file and redirect to it at once. The kernel queues its inotify event before the write
//! returns, so one read of that queue, which never blocks, tells exactly whether a remembered miss still holds.

use std::ffi::OsStr;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use foldhash::HashMap;
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

/// For each worker. Watches are charged to the user, who may have as few as 8,192.
const MAX_WATCHES: usize = 2048;
/// A flood of events is not read to its end: every folder is then taken as changed.
const MAX_EVENTS: usize = 1024;

#[derive(Clone)]
pub(in crate::engine) struct Watcher(Arc<OwnedFd>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(in crate::engine) struct Watch(i32);

impl Watcher {
    pub fn watch(&self, folder: &OsStr) -> Option<Watch> {
        let events = WatchFlags::CREATE | WatchFlags::MOVED_TO | WatchFlags::MOVE_SELF | WatchFlags::ONLYDIR;
        inotify::add_watch(&self.0, folder, events).ok().map(Watch)
    }
}

#[derive(Default)]
pub(super) struct Creations {
    watcher: Option<Watcher>,
    /// The serial at which each watch last had news.
    news: HashMap<Watch, u64>,
    /// The serial at which news was last lost.
    overflow: u64,
}

impl Creations {
    /// `None` if the kernel allows no more, or if there is no room for a watch that would be new.
    pub fn watcher(&mut self, is_watched: bool) -> Option<Watcher> {
        if !is_watched && self.news.len() >= MAX_WATCHES {
            return None;
        }
        if self.watcher.is_none() {
            let opened = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC);
            self.watcher = opened.ok().map(|descriptor| Watcher(Arc::new(descriptor)));
        }
        self.watcher.clone()
    }

    pub fn add(&mut self, watch: Watch) {
        self.news.entry(watch).or_default();
    }

    /// Reads the queue, and dates what is in it with `serial`.
    pub fn poll(&mut self, serial: u64) {
        let Some(watcher) = &self.watcher else { return };
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut reader = inotify::Reader::new(&watcher.0, &mut buffer);
        for _ in 0..MAX_EVENTS {
            let Ok(event) = reader.next() else { return };
            // Forgetting the watch of a deleted folder makes room for another.
            if event.events().contains(ReadFlags::IGNORED) {
                self.news.remove(&Watch(event.wd()));
            } else if event.events().contains(ReadFlags::QUEUE_OVERFLOW) {
                self.overflow = serial;
            } else {
                self.news.insert(Watch(event.wd()), serial);
            }
        }
        self.overflow = serial;
    }

    /// Whether nothing was created in the folder since the lookup with this serial.
    pub fn is_quiet_since(&self, watch: Watch, serial: u64) -> bool {
        self.overflow < serial && self.news.get(&watch).is_some_and(|&latest| latest < serial)
    }
}
