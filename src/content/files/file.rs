//! One version of a file: its validators, and its bytes or its descriptor.

use std::cell::{Cell, OnceCell};
use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, SystemTime};

use rustix::fs::{AtFlags, StatxFlags, StatxTimestamp, fstatfs, statx};

use super::open::Purpose;
use crate::content::Error;
use crate::content::compression::Coding;
use crate::http::Headers;
use crate::runtime::threads::DISK;
use crate::runtime::{Moment, Underway};

/// A larger file is sent from its descriptor.
const MAX_IN_MEMORY: u64 = 64 * 1024;
/// How much of a large file is brought into the page cache at a time.
const WINDOW: u64 = 1024 * 1024;
/// How long pages that were just read are trusted to stay there.
const RESIDENT_FOR: Duration = Duration::from_secs(5);
/// Two changes that are closer than this may leave the same times on some file systems.
const TIME_GRAIN: Duration = Duration::from_secs(2);

pub const CHANGED: Error = Error::new(503, "the file changed while it was being sent");
const UNREADABLE: &str = "the file cannot be read";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Status {
    identity: (u32, u32, u64),
    length: u64,
    /// Both since 1970.
    modified: Duration,
    changed: Duration,
}

impl Status {
    /// As the kernel remembers it, with no word to a file server.
    pub fn remembered(file: impl AsFd) -> Result<Self, Error> {
        Self::read(file, AtFlags::STATX_DONT_SYNC)
    }

    fn read(file: impl AsFd, flags: AtFlags) -> Result<Self, Error> {
        let found = statx(file, "", flags | AtFlags::EMPTY_PATH, StatxFlags::BASIC_STATS)
            .map_err(Error::from_io(500, UNREADABLE))?;
        let since_1970 = |time: StatxTimestamp| Duration::new(time.tv_sec.try_into().unwrap_or(0), time.tv_nsec);
        Ok(Self {
            identity: (found.stx_dev_major, found.stx_dev_minor, found.stx_ino),
            length: found.stx_size,
            modified: since_1970(found.stx_mtime),
            changed: since_1970(found.stx_ctime),
        })
    }

    /// A file that was renamed or deleted still has its bytes.
    fn has_bytes_of(self, other: Self) -> bool {
        self.length == other.length && self.modified == other.modified
    }
}

fn since_1970(time: SystemTime) -> Duration {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()
}

#[derive(Clone)]
pub(super) enum Bytes {
    Memory(Arc<[u8]>),
    Disk(Arc<File>),
}

/// What a thread found on the disk.
pub(super) struct Loaded {
    pub status: Status,
    is_settled: bool,
    is_local: bool,
    bytes: Bytes,
}

impl Loaded {
    /// This may block.
    pub fn read(opened: OwnedFd, purpose: Purpose) -> Result<Self, Error> {
        let file = File::from(opened);
        let now = since_1970(SystemTime::now());
        let status = Status::read(&file, AtFlags::empty())?;
        let is_local = is_local(&file);
        let bytes = match purpose {
            Purpose::Run => Bytes::Memory(Arc::default()),
            Purpose::Send if status.length <= MAX_IN_MEMORY => Bytes::Memory(read_whole(&file, status)?.into()),
            Purpose::Send => Bytes::Disk(Arc::new(file)),
        };
        Ok(Self { status, is_settled: status.changed.abs_diff(now) > TIME_GRAIN, is_local, bytes })
    }
}

fn is_local(file: &File) -> bool {
    const EXT4: u32 = 0xef53;
    const XFS: u32 = 0x5846_5342;
    const BTRFS: u32 = 0x9123_683e;
    const ZFS: u32 = 0x2fc1_2fc1;
    const TMPFS: u32 = 0x0102_1994;
    const OVERLAY: u32 = 0x794c_7630;
    fstatfs(file).is_ok_and(|system| matches!(system.f_type as u32, EXT4 | XFS | BTRFS | ZFS | TMPFS | OVERLAY))
}

/// This may block.
pub(super) fn read_whole(file: &File, status: Status) -> Result<Vec<u8>, Error> {
    let mut bytes = vec![0; status.length as usize];
    let read = file.read_exact_at(&mut bytes, 0);
    if !Status::read(file, AtFlags::empty())?.has_bytes_of(status) {
        return Err(CHANGED);
    }
    read.map_err(Error::from_io(500, UNREADABLE))?;
    Ok(bytes)
}

pub struct OpenFile {
    pub(super) status: Status,
    /// Whether any later change must show in the status.
    pub(super) is_settled: bool,
    /// Whether every change passes through this kernel, so that what it remembers of the file is the truth.
    pub(super) is_local: bool,
    pub(super) bytes: Bytes,
    /// When the path was last seen to lead here, and the script epoch then.
    pub(super) checked: Cell<(Moment, u64)>,
    pub(super) compressed: [OnceCell<Box<[u8]>>; 2],
    /// The weak form. The strong one lacks the first two bytes.
    tag: String,
    last_modified: String,
    /// Windows that were lately read, and until when they count as resident. Each has the place of its number modulo
    /// the length.
    resident: Box<[Cell<(u64, Moment)>]>,
    windows_underway: Underway<u64>,
}

impl OpenFile {
    pub(super) fn new(loaded: Loaded, checked: (Moment, u64)) -> Self {
        let Loaded { status, is_settled, is_local, bytes } = loaded;
        // A date may not lie in the future (RFC 9110 §8.8.2.1).
        let date = SystemTime::UNIX_EPOCH + status.modified.min(since_1970(SystemTime::now()));
        let windows = if matches!(bytes, Bytes::Disk(_)) { status.length.div_ceil(WINDOW).min(1024) } else { 0 };
        Self {
            status,
            is_settled,
            is_local,
            bytes,
            checked: Cell::new(checked),
            compressed: Default::default(),
            // Apache's own form, so that what browsers have cached stays valid after a move.
            tag: format!("W/\"{:x}-{:x}\"", status.length, status.modified.as_micros()),
            last_modified: httpdate::fmt_http_date(date),
            resident: (0..windows).map(|_| Cell::default()).collect(),
            windows_underway: Underway::default(),
        }
    }

    pub fn length(&self) -> u64 {
        self.status.length
    }

    /// Adds the validators to a head. A file that is under a second old may change again unseen, so its tag is weak.
    pub fn describe(&self, headers: &mut Headers, now: SystemTime) {
        let is_new = self.status.modified.abs_diff(since_1970(now)) < Duration::from_secs(1);
        headers.append(b"Last-Modified", self.last_modified.as_bytes());
        headers.append(b"ETag", &self.tag.as_bytes()[if is_new { 0 } else { 2 }..]);
        headers.append(b"Accept-Ranges", b"bytes");
    }

    pub fn source(&self) -> Source<'_> {
        match &self.bytes {
            Bytes::Memory(bytes) => Source::Memory(bytes),
            Bytes::Disk(descriptor) => Source::Disk(OnDisk { file: self, descriptor }),
        }
    }

    pub(super) fn compressed(&self, coding: Coding) -> &OnceCell<Box<[u8]>> {
        &self.compressed[coding as usize]
    }

    pub async fn read_whole(&self) -> Result<Vec<u8>, Error> {
        let status = self.status;
        match self.bytes.clone() {
            Bytes::Memory(bytes) => Ok(bytes.to_vec()),
            Bytes::Disk(file) => DISK.run(move || read_whole(&file, status)).await?,
        }
    }
}

#[derive(Clone, Copy)]
pub enum Source<'a> {
    Memory(&'a [u8]),
    Disk(OnDisk<'a>),
}

/// A large file. Its bytes leave on the worker, by `sendfile` or a read, and either would block on a page that is not
/// in memory. So a thread reads each window first, unless that was done a moment ago.
#[derive(Clone, Copy)]
pub struct OnDisk<'a> {
    file: &'a OpenFile,
    descriptor: &'a Arc<File>,
}

impl<'a> OnDisk<'a> {
    /// Waits until the bytes at `offset` can be had without blocking, and returns the offset at which that ends.
    pub async fn prepare(self, offset: u64) -> Result<u64, Error> {
        let number = offset / WINDOW;
        let window = number * WINDOW..self.file.length().min((number + 1) * WINDOW);
        let slot = &self.file.resident[number as usize % self.file.resident.len()];
        let (known, until) = slot.get();
        if known != number || until <= Moment::now() {
            if let Some(_claim) = self.file.windows_underway.claim(&number) {
                let descriptor = Arc::clone(self.descriptor);
                DISK.run(move || bring_in(&descriptor, window.start, window.end)).await?;
                slot.set((number, Moment::now() + RESIDENT_FOR));
            } else {
                self.file.windows_underway.ended(&number).await;
            }
        }
        if Status::remembered(self.descriptor)?.has_bytes_of(self.file.status) { Ok(window.end) } else { Err(CHANGED) }
    }

    pub fn descriptor(self) -> BorrowedFd<'a> {
        self.descriptor.as_fd()
    }

    /// Appends up to `most` bytes that were prepared, and returns their number.
    pub fn read(self, offset: u64, most: usize, out: &mut Vec<u8>) -> Result<usize, Error> {
        let start = out.len();
        out.resize(start + most, 0);
        let read = self.descriptor.read_at(&mut out[start..], offset);
        out.truncate(start + *read.as_ref().unwrap_or(&0));
        read.map_err(Error::from_io(500, UNREADABLE))
    }
}

/// Reads a stretch into the page cache. An error is left for the real read to meet.
fn bring_in(file: &File, mut offset: u64, end: u64) {
    // Sending to it waits for the pages, and copies none of them.
    static NOWHERE: LazyLock<Option<File>> = LazyLock::new(|| File::options().write(true).open("/dev/null").ok());
    while offset < end {
        let rest = (end - offset) as usize;
        let sent = NOWHERE.as_ref().and_then(|sink| rustix::fs::sendfile(sink, file, Some(&mut offset), rest).ok());
        if !matches!(sent, Some(1..)) {
            _ = file.read_exact_at(&mut vec![0; rest], offset);
            return;
        }
    }
}
