//! One worker's idle upstream connections, by endpoint. They outlive reloads.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use foldhash::HashMap;

use super::endpoint::route;
use super::{Connection, Endpoint};
use crate::engine::{NamedUpstream, UpstreamPolicy};
use crate::proxy::Limits;
use crate::proxy::failure::Failure;
use crate::proxy::tls::Trust;
use crate::runtime::{Moment, Resolver, timeout};

/// For each endpoint on each worker.
const MAX_IDLE: usize = 1024;
const MAX_CONNECT_TIME: Duration = Duration::from_secs(5);

/// How often a worker has run out of descriptors. They belong to the process, so every worker must give some up.
static SHORTAGES: AtomicU64 = AtomicU64::new(0);

/// An endpoint, and the connections to it that any client may use.
pub struct Peer {
    pub endpoint: Endpoint,
    /// The most recently used is last. It is the least likely to have been closed, and lets the rest expire.
    #[expect(clippy::vec_box, reason = "they move in and out for each request")]
    idle: RefCell<Vec<Box<Connection>>>,
}

impl Peer {
    #[inline]
    pub fn take_idle(&self) -> Option<Box<Connection>> {
        let now = Moment::now();
        let mut idle = self.idle.borrow_mut();
        while let Some(mut connection) = idle.pop() {
            if connection.is_usable(now) {
                return Some(connection);
            }
        }
        None
    }

    #[inline]
    pub fn keep(&self, mut connection: Box<Connection>) {
        let mut idle = self.idle.borrow_mut();
        if idle.len() < MAX_IDLE && connection.start_idling(Moment::now()) {
            idle.push(connection);
        }
    }
}

#[derive(Default)]
pub struct Peers {
    known: RefCell<HashMap<Box<[u8]>, Rc<Peer>>>,
    /// Where a key is put together, so that finding a known peer allocates nothing.
    key: RefCell<Vec<u8>>,
    resolver: Resolver,
    shortages_seen: Cell<u64>,
}

impl Peers {
    /// The peer whose key is these parts. If it is new, `endpoint` makes its endpoint.
    fn find(&self, parts: &[&[u8]], endpoint: impl FnOnce() -> Option<Endpoint>) -> Option<Rc<Peer>> {
        let mut key = self.key.borrow_mut();
        key.clear();
        for part in parts {
            key.extend_from_slice(part);
            key.push(0);
        }
        if let Some(peer) = self.known.borrow().get(&key[..]) {
            return Some(Rc::clone(peer));
        }
        let peer = Rc::new(Peer { endpoint: endpoint()?, idle: RefCell::default() });
        self.known.borrow_mut().insert(key[..].into(), Rc::clone(&peer));
        Some(peer)
    }

    pub(super) fn of(&self, endpoint: &Endpoint) -> Rc<Peer> {
        let mut known = self.known.borrow_mut();
        let peer = known.entry(endpoint.identity().as_bytes().into());
        Rc::clone(peer.or_insert_with(|| Rc::new(Peer { endpoint: endpoint.clone(), idle: RefCell::default() })))
    }

    /// The upstream that a rule names.
    pub fn named(&self, named: NamedUpstream, policy: &UpstreamPolicy, trust: &Trust) -> Result<Rc<Peer>, Failure> {
        let authority = std::str::from_utf8(named.authority).unwrap_or_default();
        let (_, (host, port)) = route(authority, named.tls, policy);
        let fingerprint = trust.fingerprint().to_be_bytes();
        let key = [named.authority, host.as_bytes(), &port.to_be_bytes(), &[named.tls.into()], &fingerprint];
        let peer = self.find(&key, || Endpoint::tcp(authority, named.tls.then_some(trust), None, policy).ok());
        peer.ok_or_else(|| Failure::upstream(502, "no certificate can be for the upstream's name"))
    }

    /// A TLS endpoint under another name, which is sent as SNI and which its certificate must be for.
    /// `None` if `name` is no DNS name.
    pub fn by_server_name(&self, endpoint: &Endpoint, name: &[u8]) -> Option<Rc<Peer>> {
        self.find(&[endpoint.identity().as_bytes(), name], || endpoint.with_server_name(name))
    }

    pub async fn connect(&self, endpoint: &Endpoint, limits: &Limits) -> Result<Box<Connection>, Failure> {
        match timeout(limits.upstream_timeout.min(MAX_CONNECT_TIME), endpoint.connect(&self.resolver)).await {
            Some(Ok(stream)) => Ok(Connection::new(stream)),
            Some(Err(error)) => Err(Failure::cannot_connect(error)),
            None => Err(Failure::upstream(504, "connecting to the upstream timed out")),
        }
    }

    /// Closes the connections that have expired or that their upstream closed, and forgets unused endpoints.
    pub fn sweep(&self) {
        let now = Moment::now();
        let shortages = SHORTAGES.load(Ordering::Relaxed);
        let must_close_all = self.shortages_seen.replace(shortages) != shortages;
        self.known.borrow_mut().retain(|_, peer| {
            let mut idle = peer.idle.borrow_mut();
            idle.retain_mut(|connection| !must_close_all && connection.is_usable(now));
            !idle.is_empty() || Rc::strong_count(peer) > 1
        });
    }

    /// Has every worker close its idle connections at its next sweep.
    pub fn close_idle_everywhere(&self) {
        SHORTAGES.fetch_add(1, Ordering::Relaxed);
    }

    pub fn idle_count(&self) -> usize {
        self.known.borrow().values().map(|peer| peer.idle.borrow().len()).sum()
    }
}
