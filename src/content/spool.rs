//! A queue of bytes between a script and a client, so that neither has to wait for the other.
//!
//! The newest bytes are in memory. When they grow past `IN_MEMORY` they are moved to the end of a temporary file that
//! has no name, and the reader takes what the file holds first. One task may write while another reads.

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::Error;
use crate::runtime::buffers;
use crate::runtime::threads::DISK;

const IN_MEMORY: usize = 128 * 1024;
/// All spools together may hold this many times the limit of one.
const TOTAL_FACTOR: u64 = 4;
const PIECE: u64 = 128 * 1024;

static TOTAL_ON_DISK: AtomicU64 = AtomicU64::new(0);

pub struct Spool {
    limit: u64,
    memory: RefCell<Vec<u8>>,
    file: RefCell<Option<Arc<File>>>,
    /// The file's unread bytes lie between these two.
    read: Cell<u64>,
    written: Cell<u64>,
    /// This spool's share of `TOTAL_ON_DISK`.
    file_size: Cell<u64>,
}

impl Spool {
    pub fn new(limit: u64) -> Self {
        Self {
            limit,
            memory: RefCell::default(),
            file: RefCell::default(),
            read: Cell::new(0),
            written: Cell::new(0),
            file_size: Cell::new(0),
        }
    }

    /// The bytes that can be read now.
    pub fn len(&self) -> u64 {
        self.written.get() - self.read.get() + self.memory.borrow().len() as u64
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The writer calls `spill` whenever this has made the spool `needs_spilling`.
    pub fn push(&self, bytes: &[u8]) {
        buffers::reserve(&mut self.memory.borrow_mut(), bytes.len()).extend_from_slice(bytes);
    }

    pub fn needs_spilling(&self) -> bool {
        self.memory.borrow().len() > IN_MEMORY
    }

    /// Moves the memory's bytes to the file. Returns false, and keeps them, if a limit leaves no room there.
    pub async fn spill(&self) -> Result<bool, Error> {
        if self.read.get() == self.written.get() {
            self.read.set(0);
            self.written.set(0);
        }
        let start = self.written.get();
        let end = start + self.memory.borrow().len() as u64;
        if !self.reserve(end) {
            return Ok(false);
        }
        let bytes = self.memory.take();
        let file = self.file.borrow().clone();
        let write = move || {
            let file = file.map_or_else(|| tempfile::tempfile().map(Arc::new), Ok)?;
            file.write_all_at(&bytes, start)?;
            io::Result::Ok((file, bytes))
        };
        let (file, bytes) = DISK.run(write).await?.map_err(Error::from_io(507, "a body cannot be spooled to disk"))?;
        buffers::give_back(bytes);
        self.file.replace(Some(file));
        self.written.set(end);
        Ok(true)
    }

    fn reserve(&self, file_size: u64) -> bool {
        let growth = file_size.saturating_sub(self.file_size.get());
        let grow = |total: u64| Some(total + growth).filter(|&total| total <= self.limit.saturating_mul(TOTAL_FACTOR));
        let fits =
            file_size <= self.limit && TOTAL_ON_DISK.try_update(Ordering::Relaxed, Ordering::Relaxed, grow).is_ok();
        if fits {
            self.file_size.update(|size| size + growth);
        }
        fits
    }

    /// Takes the oldest bytes. There are none if the spool `is_empty`.
    pub async fn pop(&self) -> Result<Vec<u8>, Error> {
        let start = self.read.get();
        let length = PIECE.min(self.written.get() - start);
        let file = self.file.borrow().clone();
        let (Some(file), 1..) = (file, length) else { return Ok(self.memory.take()) };
        let mut piece = buffers::take(buffers::Size::Large);
        let read = move || {
            piece.resize(length as usize, 0);
            file.read_exact_at(&mut piece, start).map(|()| piece)
        };
        let piece = DISK.run(read).await?.map_err(Error::from_io(500, "a spooled body cannot be read back"))?;
        self.read.set(start + length);
        Ok(piece)
    }

    /// All that it holds, if none of that is on disk.
    pub fn pop_from_memory(&self) -> Option<Vec<u8>> {
        (self.read.get() == self.written.get()).then(|| self.memory.take())
    }
}

impl Drop for Spool {
    fn drop(&mut self) {
        buffers::give_back(self.memory.take());
        if let Some(file) = self.file.take() {
            // Closing a large file frees its blocks, which takes time.
            DISK.run_detached(move || drop(file));
        }
        if self.file_size.get() > 0 {
            TOTAL_ON_DISK.fetch_sub(self.file_size.get(), Ordering::Relaxed);
        }
    }
}
