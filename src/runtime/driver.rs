//! Choosing between io_uring and epoll, and running a worker on the choice.

use std::{fmt, io};

use monoio::{IoUringDriver, LegacyDriver, Runtime, RuntimeBuilder};

use super::doorbell::{self, Doorbell};

/// The least that monoio allows. A full queue is only submitted early, and a short one stays in the cache.
const SUBMISSION_ENTRIES: u32 = 256;
/// Every idle connection has a receive pending, and many may complete at once.
const COMPLETION_ENTRIES: u32 = 8192;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
#[value(rename_all = "snake_case")]
pub enum DriverChoice {
    /// A tuned ring, else a plain ring, else epoll
    #[default]
    Auto,
    IoUring,
    Epoll,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Driver {
    /// Linux 6.1: completions are processed only when the worker asks, and never interrupt it.
    TunedRing,
    PlainRing,
    Epoll,
}

impl fmt::Display for Driver {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(match self {
            Self::TunedRing => "io_uring (tuned ring)",
            Self::PlainRing => "io_uring (plain ring)",
            Self::Epoll => "epoll",
        })
    }
}

impl DriverChoice {
    /// The best driver that this machine allows, and if that is epoll by necessity, why.
    pub fn settle(self, workers: usize) -> io::Result<(Driver, Option<io::Error>)> {
        if self == Self::Epoll {
            return Ok((Driver::Epoll, None));
        }
        match Driver::TunedRing.probe(workers).or_else(|_| Driver::PlainRing.probe(workers)) {
            Ok(driver) => Ok((driver, None)),
            Err(error) if self == Self::Auto => Ok((Driver::Epoll, Some(error))),
            Err(error) => Err(error),
        }
    }
}

impl Driver {
    fn ring_builder(self) -> io_uring::Builder {
        let mut builder = io_uring::IoUring::builder();
        builder.setup_cqsize(COMPLETION_ENTRIES);
        if self == Self::TunedRing {
            builder.setup_single_issuer().setup_coop_taskrun().setup_defer_taskrun();
        }
        builder
    }

    /// Rings count against the limit on locked memory, so one for each worker is tried.
    fn probe(self, workers: usize) -> io::Result<Self> {
        let rings =
            (0..workers).map(|_| self.ring_builder().build(SUBMISSION_ENTRIES)).collect::<io::Result<Vec<_>>>()?;
        // Before Linux 5.7, each pending receive would hold a kernel thread.
        let polls = rings.iter().all(|ring| ring.params().is_feature_fast_poll());
        if polls { Ok(self) } else { Err(io::Error::other("this kernel's io_uring is too old for sockets")) }
    }

    /// The kernel frees the probe's rings in the background, so their memory may be charged a moment longer.
    fn ring(self) -> io::Result<Runtime<IoUringDriver>> {
        let build = || {
            RuntimeBuilder::<IoUringDriver>::new()
                .with_entries(SUBMISSION_ENTRIES)
                .uring_builder(self.ring_builder())
                .build()
        };
        for _ in 0..20 {
            match build() {
                Err(error) if error.kind() == io::ErrorKind::OutOfMemory => std::thread::sleep(super::TICK),
                built => return built,
            }
        }
        build()
    }

    /// Makes this thread a worker until `main` ends. Tasks still running then are abandoned.
    pub fn run<T>(self, doorbell: &Doorbell, main: impl Future<Output = T>) -> io::Result<T> {
        let main = async {
            if self == Self::Epoll {
                super::epoll::install()?;
            }
            doorbell::install(doorbell)?;
            Ok(main.await)
        };
        fn finish<D: monoio::Driver, T>(mut runtime: Runtime<D>, main: impl Future<Output = T>) -> T {
            let result = runtime.block_on(main);
            // Dropping it would drop sockets outside it, with the kernel still holding their buffers.
            std::mem::forget(runtime);
            result
        }
        match self {
            Self::Epoll => finish(RuntimeBuilder::<LegacyDriver>::new().build()?, main),
            ring => finish(ring.ring()?, main),
        }
    }
}
