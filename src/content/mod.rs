//! The origins that are not HTTP servers: a site's files, and its scripts behind FastCGI.
//!
//! Nothing here knows a dialect or a client's connection. A decision names a file or a script; this module turns it
//! into a response head and a body to be pulled, and the proxy sends those over HTTP/1.1 or HTTP/2. Whatever may wait
//! for a disk runs on `runtime::threads`, so a slow disk holds up only the requests that need it.

pub mod compression;
pub mod conditions;
pub mod fastcgi;
pub mod files;
pub mod ranges;
mod spool;

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};

pub use self::spool::Spool;
use crate::runtime::threads::Overloaded;

/// Why a file or a script gave no whole response.
#[derive(Debug)]
pub struct Error {
    /// The answer, if the client can still be given one.
    pub status: u16,
    pub cause: &'static str,
    pub source: Option<io::Error>,
}

impl Error {
    pub const fn new(status: u16, cause: &'static str) -> Self {
        Self { status, cause, source: None }
    }

    /// For `map_err`.
    fn from_io<E: Into<io::Error>>(status: u16, cause: &'static str) -> impl Fn(E) -> Self {
        move |error| Self { status, cause, source: Some(error.into()) }
    }
}

impl From<Overloaded> for Error {
    fn from(_: Overloaded) -> Self {
        Self::new(503, "too many requests are waiting for the disk")
    }
}

static SCRIPT_EPOCH: AtomicU64 = AtomicU64::new(0);

/// Changes whenever a script, on any worker, has begun or ended its response. A script may have written files that the
/// client's very next request depends on, so what was remembered in an earlier epoch is checked before it is used.
#[inline]
pub fn script_epoch() -> u64 {
    SCRIPT_EPOCH.load(Ordering::Acquire)
}

fn advance_script_epoch() {
    SCRIPT_EPOCH.fetch_add(1, Ordering::AcqRel);
}
