//! Upstreams: where they are, which to use next, and the connections kept open to them.

mod balancer;
mod connection;
mod endpoint;
mod health;
mod peers;
mod private;

use std::rc::Rc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

pub(super) use self::balancer::{Balancer, Lease, Tried};
pub(super) use self::connection::Connection;
pub use self::endpoint::{Endpoint, UpstreamUrl};
pub use self::health::{HealthCheck, start_health_checks};
pub(super) use self::peers::{Peer, Peers};
pub(super) use self::private::PrivateConnections;

/// Interchangeable upstreams. With no members, it is the built-in `echo`.
pub struct Pool {
    pub name: String,
    pub members: Vec<Member>,
    pub balance: Balance,
    /// After this many failures in a row, a worker leaves a member alone for `eject_for`.
    pub max_failures: u32,
    pub eject_for: Duration,
    pub health_check: Option<HealthCheck>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
#[value(rename_all = "snake_case")]
pub enum Balance {
    #[default]
    RoundRobin,
    LeastConnections,
}

pub struct Member {
    pub url: String,
    pub endpoint: Endpoint,
    pub weight: u32,
    /// The verdict of the active check, written only when it changes.
    pub is_healthy: AtomicBool,
}

/// Where one try goes.
pub(super) enum Destination<'a> {
    Member(Lease<'a>),
    /// In no pool: named by a rule, or the old server under the client's name for it.
    Named(Rc<Peer>),
}

impl<'a> Destination<'a> {
    pub fn member(&self) -> Option<&'a Member> {
        if let Self::Member(lease) = self { Some(lease.member()) } else { None }
    }

    pub fn peer(&self) -> &Rc<Peer> {
        match self {
            Self::Member(lease) => lease.peer(),
            Self::Named(peer) => peer,
        }
    }

    pub fn endpoint(&self) -> &Endpoint {
        self.member().map_or(&self.peer().endpoint, |member| &member.endpoint)
    }

    pub fn succeeded(&self) {
        if let Self::Member(lease) = self {
            lease.succeeded();
        }
    }

    /// Returns whether there is another member to try.
    pub fn failed(&self, tried: &mut Tried) -> bool {
        matches!(self, Self::Member(lease) if lease.failed(tried))
    }
}
