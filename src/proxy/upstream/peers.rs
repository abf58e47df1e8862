//! One worker's idle upstream connections, by endpoint. They outlive reloads.

use std::cell::RefCell;
use std::rc::Rc;
use std::task::{Context, Waker};
use std::time::Duration;

use foldhash::HashMap;

use super::endpoint::route;
use super::{Destination, Endpoint};
use crate::engine::{NamedUpstream, UpstreamPolicy};
use crate::proxy::Limits;
use crate::proxy::failure::{Failure, Side};
use crate::proxy::stream::Stream;
use crate::proxy::tls::Trust;
use crate::runtime::buffers::Size;
use crate::runtime::{Moment, Resolver, timeout};

/// For each endpoint on each worker.
const MAX_IDLE: usize = 1024;
const IDLE_FOR: Duration = Duration::from_secs(30);
/// So that traffic follows a name to its new address, however busy the connections to the old one are.
const MAX_AGE: Duration = Duration::from_secs(300);
const MAX_CONNECT_TIME: Duration = Duration::from_secs(5);

pub struct Connection {
    pub stream: Stream,
    retire_at: Moment,
    idle_until: Moment,
}

impl Connection {
    /// An idle connection has a receive pending, which the next response will complete.
    /// If anything completes it sooner, a close or stray bytes, the connection is of no more use.
    #[inline]
    fn is_quiet(&mut self) -> bool {
        self.stream.poll_fill(&mut Context::from_waker(Waker::noop()), Size::Medium).is_pending()
    }
}

pub struct Peer {
    pub endpoint: Endpoint,
    /// The most recently used is last. It is the least likely to have been closed, and lets the rest expire.
    #[expect(clippy::vec_box, reason = "they move in and out for each request")]
    idle: RefCell<Vec<Box<Connection>>>,
}

impl Peer {
    fn new(endpoint: Endpoint) -> Rc<Self> {
        Rc::new(Self { endpoint, idle: RefCell::default() })
    }

    #[inline]
    pub fn take_idle(&self) -> Option<Box<Connection>> {
        let mut idle = self.idle.borrow_mut();
        std::iter::from_fn(|| idle.pop()).find_map(|mut connection| connection.is_quiet().then_some(connection))
    }

    #[inline]
    pub fn keep(&self, mut connection: Box<Connection>) {
        let (mut idle, now) = (self.idle.borrow_mut(), Moment::now());
        if idle.len() < MAX_IDLE && now < connection.retire_at && connection.is_quiet() {
            connection.idle_until = now + IDLE_FOR;
            idle.push(connection);
        }
    }
}

#[derive(Default)]
pub struct Peers {
    known: RefCell<HashMap<Box<[u8]>, Rc<Peer>>>,
    key: RefCell<Vec<u8>>,
    resolver: Resolver,
}

impl Peers {
    pub(super) fn of(&self, endpoint: &Endpoint) -> Rc<Peer> {
        let key = endpoint.identity().into_bytes().into();
        Rc::clone(self.known.borrow_mut().entry(key).or_insert_with(|| Peer::new(endpoint.clone())))
    }

    /// The upstream that a rule names. Finding a known one allocates nothing.
    pub(in crate::proxy) fn named<'a>(
        &self,
        named: NamedUpstream,
        policy: &UpstreamPolicy,
        trust: &Trust,
    ) -> Result<Destination<'a>, Failure> {
        let (authority, mut key) = (std::str::from_utf8(named.authority).unwrap_or_default(), self.key.borrow_mut());
        let (_, (host, port)) = route(authority, named.tls, policy);
        key.clear();
        let parts = [
            named.authority,
            b" ",
            host.as_bytes(),
            &port.to_be_bytes(),
            &[named.tls.into()],
            &trust.fingerprint().to_be_bytes(),
        ];
        parts.into_iter().for_each(|part| key.extend_from_slice(part));
        if let Some(peer) = self.known.borrow().get(&key[..]) {
            return Ok(Destination::Named(Rc::clone(peer)));
        }
        let endpoint = Endpoint::tcp(authority, named.tls.then_some(trust), None, policy);
        let peer =
            Peer::new(endpoint.map_err(|_| Failure::upstream(502, "no certificate can be for the upstream's name"))?);
        self.known.borrow_mut().insert(key[..].into(), Rc::clone(&peer));
        Ok(Destination::Named(peer))
    }

    pub async fn connect(&self, endpoint: &Endpoint, limits: &Limits) -> Result<Box<Connection>, Failure> {
        match timeout(limits.upstream_timeout.min(MAX_CONNECT_TIME), endpoint.connect(&self.resolver)).await {
            Some(Ok(stream)) => {
                Ok(Box::new(Connection { stream, retire_at: Moment::now() + MAX_AGE, idle_until: Moment::now() }))
            }
            Some(Err(error)) => Err(Failure {
                cause: "cannot connect to the upstream",
                ..Failure::disconnect(Side::Upstream, Some(error))
            }),
            None => Err(Failure::upstream(504, "connecting to the upstream timed out")),
        }
    }

    /// Closes the connections that have expired or that their upstream closed, and forgets unused endpoints.
    pub fn sweep(&self) {
        let now = Moment::now();
        self.known.borrow_mut().retain(|_, peer| {
            let mut idle = peer.idle.borrow_mut();
            idle.retain_mut(|connection| now < connection.idle_until && connection.is_quiet());
            !idle.is_empty() || Rc::strong_count(peer) > 1
        });
    }

    pub fn close_idle(&self) {
        self.known.borrow().values().for_each(|peer| peer.idle.borrow_mut().clear());
    }

    pub fn idle_count(&self) -> usize {
        self.known.borrow().values().map(|peer| peer.idle.borrow().len()).sum()
    }
}
