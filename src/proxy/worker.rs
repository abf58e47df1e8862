//! What one worker owns. No other thread reads or writes any of it.

use std::cell::{Cell, RefCell};
use std::fmt::Arguments;
use std::io::Write;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use foldhash::HashMap;

use super::closing::Departures;
use super::upstream::{Balancer, Peers};
use super::workspace::Workspaces;
use super::{Limits, Plan};
use crate::content::fastcgi;
use crate::content::files::FileCache;
use crate::engine::{Scratch, Span};
use crate::http::Response;
use crate::observe::Observer;
use crate::runtime::{Moment, Underway, close_spare_pipes, wake_all_timers, wall_clock};

/// While draining or short of room, the idle timeout. It is not zero because a client that was
/// answered a moment ago may have its next request on the wire.
const SHED_AFTER: Duration = Duration::from_secs(1);

/// How many client connections one worker may have open.
#[derive(Clone, Copy, Debug)]
pub struct Capacity {
    pub usual: usize,
    /// A drain takes in all who wait, as far as there are descriptors for them and their upstreams.
    pub while_draining: usize,
}

/// A plan, and this worker's state for it.
pub struct Generation {
    pub plan: Arc<Plan>,
    /// One for each pool.
    pub balancers: Vec<Balancer>,
    pub files: FileCache,
    /// By site and rule.
    pub hits: RefCell<HashMap<(usize, Span), u64>>,
}

impl Generation {
    fn new(plan: Arc<Plan>, peers: &Peers) -> Rc<Self> {
        let balancers = plan.pools.iter().map(|pool| Balancer::new(pool, peers)).collect();
        let files = FileCache::new(Arc::clone(&plan.private_files));
        Rc::new(Self { plan, balancers, files, hits: RefCell::default() })
    }

    pub fn count_hits(&self, site: usize, applied: &[Span]) {
        let mut hits = self.hits.borrow_mut();
        applied.iter().for_each(|&rule| *hits.entry((site, rule)).or_default() += 1);
    }
}

pub struct Worker {
    generation: RefCell<Rc<Generation>>,
    pub scratch: RefCell<Scratch>,
    /// Heads are parsed into this and nearly always sent on at once, so its buffers stay in the processor's cache.
    pub warm_response: RefCell<Response>,
    /// By `Lookup::key`.
    pub lookups: Underway<(u8, Vec<u8>)>,
    pub peers: Peers,
    pub fastcgi: fastcgi::Pool,
    pub observer: Observer,
    pub workspaces: Workspaces,
    pub departures: Departures,
    date: Cell<(u64, [u8; 29])>,
    open: Cell<usize>,
    capacity: Capacity,
    is_draining: Cell<bool>,
    /// New clients are waiting to be taken in.
    crowding: Spell,
    /// The process has run out of descriptors or memory.
    shortage: Spell,
}

/// A state that lasts for `SHED_AFTER` after it was last seen. Asking for it reads no clock.
#[derive(Default)]
struct Spell {
    is_on: Cell<bool>,
    until: Cell<Moment>,
}

impl Spell {
    /// Returns whether it has only now begun.
    fn prolong(&self) -> bool {
        self.until.set(Moment::now() + SHED_AFTER);
        !self.is_on.replace(true)
    }

    fn end_if_due(&self) {
        self.is_on.set(Moment::now() < self.until.get());
    }
}

impl Worker {
    pub fn new(plan: Arc<Plan>, observer: Observer, capacity: Capacity) -> Self {
        let peers = Peers::default();
        Self {
            generation: RefCell::new(Generation::new(plan, &peers)),
            scratch: RefCell::default(),
            warm_response: RefCell::default(),
            lookups: Underway::default(),
            peers,
            fastcgi: fastcgi::Pool::default(),
            observer,
            workspaces: Workspaces::default(),
            departures: Departures::default(),
            date: Cell::default(),
            open: Cell::new(0),
            capacity,
            is_draining: Cell::new(false),
            crowding: Spell::default(),
            shortage: Spell::default(),
        }
    }

    #[inline]
    pub fn generation(&self) -> Rc<Generation> {
        Rc::clone(&self.generation.borrow())
    }

    #[inline]
    pub fn limits(&self) -> Limits {
        self.generation.borrow().plan.limits
    }

    pub fn swap(&self, plan: Arc<Plan>) {
        self.generation.replace(Generation::new(plan, &self.peers));
        self.scratch.borrow_mut().forget_rules();
    }

    /// The value of the Date header.
    #[inline]
    pub fn date(&self) -> [u8; 29] {
        let now = wall_clock();
        let second = now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs();
        let (known, mut text) = self.date.get();
        if known != second {
            _ = write!(&mut text[..], "{}", httpdate::HttpDate::from(now));
            self.date.set((second, text));
        }
        text
    }

    pub fn open_connections(&self) -> usize {
        self.open.get()
    }

    pub fn is_full(&self) -> bool {
        let limit = if self.is_draining() { self.capacity.while_draining } else { self.capacity.usual };
        self.open.get() >= limit
    }

    /// Whether a connection that is done may keep its place a moment longer.
    pub fn has_ample_room(&self) -> bool {
        self.open.get() < self.capacity.usual / 4 && !self.is_shedding() && !self.shortage.is_on.get()
    }

    pub fn is_draining(&self) -> bool {
        self.is_draining.get()
    }

    /// Whether connections should close after their present request.
    #[inline]
    pub fn is_shedding(&self) -> bool {
        self.is_draining.get() || self.crowding.is_on.get()
    }

    #[inline]
    pub fn idle_timeout(&self) -> Duration {
        let usual = self.limits().idle_timeout;
        if self.is_shedding() || self.shortage.is_on.get() { usual.min(SHED_AFTER) } else { usual }
    }

    pub fn start_draining(&self) {
        self.is_draining.set(true);
        wake_all_timers();
    }

    /// Clients are waiting that cannot be taken in, so those already served give way for a while.
    pub fn make_room(&self, why: Arguments) {
        if self.crowding.prolong() {
            self.report_overload(format_args!("{why}; new clients wait while idle connections are closed"));
        }
    }

    /// Whatever is idle gives way. Closing a busy client's connection would free nothing, since it would open another.
    pub fn relieve_shortage(&self, why: Arguments) {
        if self.shortage.prolong() && !self.crowding.is_on.get() {
            self.report_overload(format_args!("{why}; requests wait while idle connections are closed"));
        }
        self.peers.close_idle_everywhere();
    }

    fn report_overload(&self, message: Arguments) {
        self.observer.warn(message);
        self.observer.count(|counters| &mut counters.overloads);
        wake_all_timers();
    }

    /// Called once a tick.
    pub fn tidy(&self) {
        self.crowding.end_if_due();
        self.shortage.end_if_due();
        self.generation.borrow().files.tidy();
        self.peers.sweep();
        self.departures.release_all();
        close_spare_pipes();
        self.observer.flush();
    }
}

/// A place among a worker's open connections, given up when dropped.
pub struct Admission(Rc<Worker>);

impl Admission {
    pub fn new(worker: &Rc<Worker>) -> Self {
        worker.open.set(worker.open.get() + 1);
        worker.observer.count(|counters| &mut counters.connections);
        Self(Rc::clone(worker))
    }

    pub fn worker(&self) -> &Rc<Worker> {
        &self.0
    }
}

impl Drop for Admission {
    fn drop(&mut self) {
        self.0.open.set(self.0.open.get() - 1);
    }
}
