//! Each worker's cache of open files.
//!
//! A small file is kept as bytes and a large one as a descriptor, under the path and link policy that it was opened
//! with. An entry is used as it is for a second, or until a script has run. After that the worker asks the kernel's own
//! caches whether the path still leads to the same unchanged file, which never waits for a disk. Everything else is
//! left to a thread.
//!
//! Entries live in two generations. A used entry moves to the young one, and when that has grown to half the allowance
//! the old one is dropped: nearly least-recently-used, with no work on a hit.

mod file;
mod open;

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use self::file::{Bytes, Loaded, Status};
pub use self::file::{CHANGED, OnDisk, OpenFile, Source};
pub use self::open::{PrivateFiles, Purpose, try_open};
use super::compression::{Coding, Effort, Encoder};
use super::{Error, script_epoch};
use crate::engine::SiteFile;
use crate::engine::lookup::FRESH_FOR;
use crate::runtime::threads::{COMPRESSING, DISK};
use crate::runtime::{Moment, Underway};

const MAX_WEIGHT: usize = 32 * 1024 * 1024;
const ENTRY_WEIGHT: usize = 512;
/// It leaves room for 128 descriptors.
const DESCRIPTOR_WEIGHT: usize = MAX_WEIGHT / 128;
/// A generation ends after this long too, so that a deleted file's descriptor does not keep its disk space.
const MAX_GENERATION: Duration = Duration::from_secs(60);
/// For a small file that keeps changing while it is read.
const MAX_READS: usize = 3;

pub struct FileCache {
    private: Arc<PrivateFiles>,
    /// Both by `Purpose`.
    entries: [RefCell<Generations>; 2],
    opening: [Underway<SiteFile>; 2],
    compressing: Underway<(SiteFile, Coding)>,
}

impl FileCache {
    pub fn new(private: Arc<PrivateFiles>) -> Self {
        Self { private, entries: Default::default(), opening: Default::default(), compressing: Underway::default() }
    }

    /// The file, if it can be had without waiting.
    #[inline]
    pub fn get(&self, path: &SiteFile, purpose: Purpose) -> Option<Rc<OpenFile>> {
        let file = self.entries[purpose as usize].borrow_mut().get(path)?;
        let now = (Moment::now(), script_epoch());
        let (checked_at, epoch) = file.checked.get();
        let is_fresh = now.0 < checked_at + FRESH_FOR
            && match (purpose, &file.bytes) {
                // The FastCGI server opens the script by name, so its links are checked as late as possible.
                (Purpose::Run, _) => !path.restricts_links(),
                (Purpose::Send, Bytes::Memory(_)) => epoch == now.1,
                (Purpose::Send, Bytes::Disk(descriptor)) => {
                    epoch == now.1 && Status::remembered(descriptor).is_ok_and(|status| status == file.status)
                }
            };
        if !is_fresh {
            let can_tell = file.is_settled && file.is_local;
            if !can_tell || Status::remembered(open::find_in_memory(path)?).ok()? != file.status {
                return None;
            }
            file.checked.set(now);
        }
        Some(file)
    }

    /// For when `get` gave nothing.
    pub async fn open(&self, path: &SiteFile, purpose: Purpose) -> Result<Rc<OpenFile>, Error> {
        let opening = &self.opening[purpose as usize];
        let claim = opening.claim(path);
        if claim.is_none() {
            opening.ended(path).await;
            if let Some(file) = self.get(path, purpose) {
                return Ok(file);
            }
        }
        let now = (Moment::now(), script_epoch());
        let job = {
            let path = path.clone();
            let private = Arc::clone(&self.private);
            move || load(&path, purpose, &private)
        };
        let loaded = DISK.run(job).await?;
        let mut entries = self.entries[purpose as usize].borrow_mut();
        let known = entries.remove(path);
        let loaded = loaded?;
        let file = match known {
            // It may have been compressed already.
            Some(known) if known.is_settled && known.status == loaded.status => {
                known.checked.set(now);
                known
            }
            _ => Rc::new(OpenFile::new(loaded, now)),
        };
        entries.insert(path.clone(), Rc::clone(&file));
        Ok(file)
    }

    /// The file's bytes in this coding. `None` if they cannot be had just now.
    pub async fn compress<'a>(&self, path: &SiteFile, file: &'a OpenFile, coding: Coding) -> Option<&'a [u8]> {
        let slot = file.compressed(coding);
        if slot.get().is_none() {
            let key = (path.clone(), coding);
            if let Some(_claim) = self.compressing.claim(&key) {
                let compressed = Box::pin(compress(file, coding)).await?;
                self.entries[Purpose::Send as usize].borrow_mut().charge(compressed.len());
                _ = slot.set(compressed);
            } else {
                self.compressing.ended(&key).await;
            }
        }
        slot.get().map(|bytes| &**bytes)
    }

    /// Called now and then.
    pub fn tidy(&self) {
        for entries in &self.entries {
            let mut entries = entries.borrow_mut();
            if entries.ends_at <= Moment::now() {
                entries.begin_generation();
            }
        }
    }
}

async fn compress(file: &OpenFile, coding: Coding) -> Option<Box<[u8]>> {
    let bytes = file.bytes.clone();
    let status = file.status;
    let encode = move |bytes: &[u8]| Encoder::new(coding, Effort::Thorough).finish(bytes).into();
    let job = move || match bytes {
        Bytes::Memory(bytes) => Some(encode(&bytes)),
        Bytes::Disk(descriptor) => file::read_whole(&descriptor, status).ok().map(|bytes| encode(&bytes)),
    };
    COMPRESSING.run(job).await.ok()?
}

fn load(path: &SiteFile, purpose: Purpose, private: &PrivateFiles) -> Result<Loaded, Error> {
    for _ in 0..MAX_READS {
        match Loaded::read(open::open(path, purpose, private)?, purpose) {
            Err(error) if error.cause == CHANGED.cause => {}
            loaded => return loaded,
        }
    }
    Err(CHANGED)
}

#[derive(Default)]
struct Generations {
    young: HashMap<SiteFile, Rc<OpenFile>>,
    old: HashMap<SiteFile, Rc<OpenFile>>,
    /// Of all that has entered the young generation.
    weight: usize,
    ends_at: Moment,
}

impl Generations {
    #[inline]
    fn get(&mut self, path: &SiteFile) -> Option<Rc<OpenFile>> {
        if let Some(file) = self.young.get(path) {
            return Some(Rc::clone(file));
        }
        let (path, file) = self.old.remove_entry(path)?;
        self.insert(path, Rc::clone(&file));
        Some(file)
    }

    fn remove(&mut self, path: &SiteFile) -> Option<Rc<OpenFile>> {
        self.young.remove(path).or_else(|| self.old.remove(path))
    }

    fn insert(&mut self, path: SiteFile, file: Rc<OpenFile>) {
        let own = match &file.bytes {
            Bytes::Memory(bytes) => bytes.len(),
            Bytes::Disk(_) => DESCRIPTOR_WEIGHT,
        };
        let compressed: usize = file.compressed.iter().filter_map(|slot| slot.get()).map(|bytes| bytes.len()).sum();
        self.charge(ENTRY_WEIGHT + path.path().len() + own + compressed);
        self.young.insert(path, file);
    }

    fn charge(&mut self, weight: usize) {
        if self.weight + weight > MAX_WEIGHT / 2 {
            self.begin_generation();
        }
        self.weight += weight;
    }

    fn begin_generation(&mut self) {
        self.old = std::mem::take(&mut self.young);
        self.weight = 0;
        self.ends_at = Moment::now() + MAX_GENERATION;
    }
}
