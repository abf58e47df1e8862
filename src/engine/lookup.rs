//! Work that a decision needs and that may block: reading a folder or a password file, or hashing a password.
//!
//! Rules are plain functions, and cannot wait. So under `serve`, a cache that lacks an answer notes a [`Lookup`] and
//! guesses. That decision is thrown away: the proxy runs the lookups on other threads, hands the [`Finding`]s back, and
//! decides again. Everywhere else a lookup runs on the spot. Either way the same caches give the final answer.

use std::time::{Duration, SystemTime};

use super::{files, logins};

/// How long a change on disk can go unseen.
pub const FRESH_FOR: Duration = Duration::from_secs(1);

/// When something was asked for. It was read no earlier.
#[derive(Clone, Copy, Debug)]
pub(super) struct Stamp {
    pub time: SystemTime,
    /// Orders the lookups and requests of one worker, which the clock is too coarse for.
    pub serial: u64,
}

pub(super) enum Query {
    Files(files::Query),
    Logins(logins::Query),
}

pub(super) enum Answer {
    Files(files::Answer),
    Logins(logins::Answer),
}

pub struct Lookup {
    query: Query,
    stamp: Stamp,
}

pub struct Finding {
    pub(super) answer: Answer,
    pub(super) stamp: Stamp,
}

impl Lookup {
    /// Equal for lookups that do the same work, of which only one need be under way.
    pub fn key(&self) -> (u8, &[u8]) {
        match &self.query {
            Query::Files(query) => query.key(),
            Query::Logins(query) => query.key(),
        }
    }

    /// Whether it keeps a processor busy, and not a disk.
    pub fn is_hashing(&self) -> bool {
        matches!(self.query, Query::Logins(logins::Query::Password { .. }))
    }

    pub fn run(self) -> Finding {
        let answer = match self.query {
            Query::Files(query) => Answer::Files(query.run(self.stamp.time)),
            Query::Logins(query) => Answer::Logins(query.run(self.stamp.time)),
        };
        Finding { answer, stamp: self.stamp }
    }
}

/// One request's place among its worker's lookups, kept while it is decided again and again.
#[derive(Clone, Copy, Debug, Default)]
pub struct Attempts {
    first_serial: Option<u64>,
}

/// The current decision's dealings with the disk.
pub(super) struct Lookups {
    pub now: SystemTime,
    /// Whether lookups are left to the caller.
    pub defers: bool,
    pub wanted: Vec<Lookup>,
    /// Whether a missing file must be missing now, and not just within the last second.
    pub confirms_misses: bool,
    /// Whether this decision has asked the kernel for news of created files.
    pub has_polled: bool,
    /// Changes when a script has run.
    pub script_epoch: u64,
    pub last_test: files::LastTest,
    request_serial: u64,
    last_serial: u64,
}

impl Default for Lookups {
    fn default() -> Self {
        Self {
            now: SystemTime::UNIX_EPOCH,
            defers: false,
            wanted: Vec::new(),
            confirms_misses: false,
            has_polled: false,
            script_epoch: 0,
            last_test: files::LastTest::default(),
            request_serial: 0,
            last_serial: 0,
        }
    }
}

impl Lookups {
    #[inline]
    pub fn begin_blocking(&mut self) {
        self.last_test.forget();
        self.defers = false;
        self.confirms_misses = false;
        self.request_serial = self.last_serial;
    }

    #[inline]
    pub fn begin_deferring(&mut self, attempts: &mut Attempts, confirms_misses: bool) {
        self.last_test.forget();
        self.defers = true;
        self.confirms_misses = confirms_misses;
        self.has_polled = false;
        self.request_serial = *attempts.first_serial.get_or_insert(self.last_serial);
    }

    pub fn next_serial(&mut self) -> u64 {
        self.last_serial += 1;
        self.last_serial
    }

    /// Whether it was read after this request arrived. Nothing could be fresher, however long the disk took.
    #[inline]
    pub fn is_current(&self, stamp: Stamp) -> bool {
        stamp.serial > self.request_serial
    }

    #[inline]
    pub fn is_fresh(&self, stamp: Stamp) -> bool {
        self.is_current(stamp) || self.now.duration_since(stamp.time).unwrap_or_else(|it| it.duration()) < FRESH_FOR
    }

    /// Runs the query, or leaves it to the caller and returns `None`.
    pub fn ask(&mut self, query: Query) -> Option<Finding> {
        let lookup = Lookup { query, stamp: Stamp { time: self.now, serial: self.next_serial() } };
        if !self.defers {
            return Some(lookup.run());
        }
        if self.wanted.len() < MAX_WANTED && !self.wanted.iter().any(|wanted| wanted.key() == lookup.key()) {
            self.wanted.push(lookup);
        }
        None
    }
}

/// For one attempt at a decision. The next attempt asks for the rest.
const MAX_WANTED: usize = 32;

/// Tells whether a file or folder has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Version {
    device: u64,
    inode: u64,
    changed: (i64, i64),
}

impl Version {
    /// `None` while the last change is so recent that another could share its time.
    pub fn of(metadata: &std::fs::Metadata, now: SystemTime) -> Option<Self> {
        use std::os::unix::fs::MetadataExt;
        let changed = SystemTime::UNIX_EPOCH + Duration::from_secs(u64::try_from(metadata.ctime()).ok()?);
        let version =
            Self { device: metadata.dev(), inode: metadata.ino(), changed: (metadata.ctime(), metadata.ctime_nsec()) };
        (changed + 3 * FRESH_FOR < now).then_some(version)
    }
}
