//! An open connection to an upstream, and how long it may be used again.

use std::task::{Context, Waker};
use std::time::Duration;

use crate::proxy::stream::Stream;
use crate::runtime::Moment;
use crate::runtime::buffers::Size;

/// For a shared connection whose upstream states no timeout, or a longer one.
const IDLE_FOR: Duration = Duration::from_secs(30);
/// So that traffic follows a name to its new address, however busy the connections to the old one are.
const MAX_AGE: Duration = Duration::from_secs(300);
/// A request must reach the upstream before its timeout ends, whatever the delay and the grain of its clock.
const MARGIN: Duration = Duration::from_secs(1);

pub struct Connection {
    pub stream: Stream,
    pub lifetime: Lifetime,
    /// A client has logged it in, or has been asked to. It never serves another.
    pub is_private: bool,
}

pub struct Lifetime {
    retire_at: Moment,
    /// By the upstream's last word on the matter.
    upstream_timeout: Option<Duration>,
    idle_until: Moment,
}

impl Lifetime {
    /// To be called at each response's head, with its `Keep-Alive` timeout. The upstream's clock may start as early as
    /// that, since the body can wait in socket buffers.
    #[inline]
    pub fn heed(&mut self, timeout: Option<Duration>) {
        self.upstream_timeout = timeout.or(self.upstream_timeout);
        self.idle_until = match self.upstream_timeout {
            Some(timeout) => Moment::now() + (timeout - MARGIN.min(timeout / 2)),
            None => Moment::NEVER,
        };
    }
}

impl Connection {
    pub(super) fn new(stream: Stream) -> Box<Self> {
        let lifetime =
            Lifetime { retire_at: Moment::now() + MAX_AGE, upstream_timeout: None, idle_until: Moment::NEVER };
        Box::new(Self { stream, lifetime, is_private: false })
    }

    /// Starts a wait among the shared connections. Returns whether that is worth it.
    #[inline]
    pub(super) fn start_idling(&mut self, now: Moment) -> bool {
        self.lifetime.idle_until = self.lifetime.idle_until.min(now + IDLE_FOR);
        !self.is_private && now < self.lifetime.retire_at && self.is_usable(now)
    }

    /// An idle connection has a receive pending, which the next response will complete.
    /// If anything completes it sooner, a close or stray bytes, the connection is of no more use.
    #[inline]
    pub(super) fn is_usable(&mut self, now: Moment) -> bool {
        let mut context = Context::from_waker(Waker::noop());
        now < self.lifetime.idle_until && self.stream.poll_fill(&mut context, Size::Medium).is_pending()
    }
}
