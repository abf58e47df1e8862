//! Host names, resolved off the worker and remembered by it.
//!
//! The system's resolver blocks, so each look-up has a thread, and only so many run at once. An answer is used for ten
//! seconds. A name that is in use is looked up again halfway through, so that nobody waits. After a quiet spell the
//! request does wait, since the name may have moved; the old answer is only a fallback for a resolver that fails or is
//! slow (RFC 8767).

use std::cell::{Cell, RefCell};
use std::io;
use std::net::{IpAddr, ToSocketAddrs};
use std::rc::Rc;
use std::sync::mpsc;
use std::time::Duration;

use foldhash::HashMap;

use super::{Doorbell, Moment, is_shortage, next_ring, spawn};

/// The system's resolver does not tell a record's own lifetime.
const LIFETIME: Duration = Duration::from_secs(10);
const REFRESH_AFTER: Duration = Duration::from_secs(5);
const RETRY_AFTER: Duration = Duration::from_secs(1);
/// How long a look-up may take before an expired answer is used in its place.
const STALE_AFTER: Duration = Duration::from_secs(1);
/// Per worker. Only names that clients may choose come near these.
const MAX_NAMES: usize = 4096;
const MAX_THREADS: usize = 16;

#[derive(Default)]
struct Entry {
    /// The last that were found. The one that last took a connection is first.
    addresses: Option<Rc<[IpAddr]>>,
    /// Why the last look-up failed, if it did.
    error: Option<io::Error>,
    refresh_at: Moment,
    expires_at: Moment,
    is_resolving: bool,
}

#[derive(Default)]
pub struct Resolver {
    entries: RefCell<HashMap<String, Rc<RefCell<Entry>>>>,
    threads: Rc<Cell<usize>>,
}

impl Resolver {
    pub async fn resolve(&self, host: &str) -> io::Result<Rc<[IpAddr]>> {
        if let Ok(address) = host.trim_matches(['[', ']']).parse() {
            return Ok(Rc::new([address]));
        }
        let entry = self.entry(host);
        if entry.borrow_mut().start_refresh() {
            spawn(refresh(host.to_owned(), Rc::clone(&entry), Rc::clone(&self.threads)));
        }
        loop {
            if let Some(answer) = entry.borrow().answer() {
                return answer;
            }
            next_ring().await;
        }
    }

    /// Puts an address of `host` first, because it answered where the ones before it did not.
    pub fn prefer(&self, host: &str, address: IpAddr) {
        if let Some(entry) = self.entries.borrow().get(host)
            && let Some(addresses) = &mut entry.borrow_mut().addresses
        {
            *addresses = with_first(addresses.to_vec(), Some(address));
        }
    }

    fn entry(&self, host: &str) -> Rc<RefCell<Entry>> {
        let mut entries = self.entries.borrow_mut();
        if entries.len() >= MAX_NAMES {
            entries.clear();
        }
        Rc::clone(entries.entry(host.to_owned()).or_default())
    }
}

impl Entry {
    /// Returns whether a look-up is due, which the caller must then start.
    fn start_refresh(&mut self) -> bool {
        let now = Moment::now();
        if self.is_resolving || now < self.refresh_at {
            return false;
        }
        self.is_resolving = true;
        self.refresh_at = now;
        true
    }

    /// `None` while it is better to wait.
    fn answer(&self) -> Option<io::Result<Rc<[IpAddr]>>> {
        let now = Moment::now();
        if let Some(addresses) = &self.addresses {
            let has_waited_enough = !self.is_resolving || self.refresh_at + STALE_AFTER <= now;
            return (now < self.expires_at || has_waited_enough).then(|| Ok(Rc::clone(addresses)));
        }
        if self.is_resolving {
            return None;
        }
        let error = self.error.as_ref()?;
        Some(Err(error
            .raw_os_error()
            .map_or_else(|| io::Error::other(error.to_string()), io::Error::from_raw_os_error)))
    }

    fn finish_refresh(&mut self, found: io::Result<Vec<IpAddr>>) {
        let now = Moment::now();
        self.is_resolving = false;
        // While the resolver fails, requests do not wait for it again and again.
        self.expires_at = now + LIFETIME;
        match found {
            Ok(found) => {
                let preferred = self.addresses.as_ref().and_then(|old| old.first().copied());
                self.addresses = Some(with_first(found, preferred));
                self.error = None;
                self.refresh_at = now + REFRESH_AFTER;
            }
            Err(error) => {
                self.refresh_at = if is_shortage(&error) { now } else { now + RETRY_AFTER };
                self.error = Some(error);
            }
        }
    }
}

fn with_first(mut addresses: Vec<IpAddr>, first: Option<IpAddr>) -> Rc<[IpAddr]> {
    addresses.sort_by_key(|&address| Some(address) != first);
    addresses.into()
}

async fn refresh(host: String, entry: Rc<RefCell<Entry>>, threads: Rc<Cell<usize>>) {
    while threads.get() >= MAX_THREADS {
        // Only the table and this task hold the entry, so every request that wanted the name has given up.
        if Rc::strong_count(&entry) <= 2 {
            entry.borrow_mut().is_resolving = false;
            return;
        }
        next_ring().await;
    }
    threads.update(|count| count + 1);
    let found = look_up(host).await;
    threads.update(|count| count - 1);
    entry.borrow_mut().finish_refresh(found);
    Doorbell::own().ring();
}

async fn look_up(host: String) -> io::Result<Vec<IpAddr>> {
    let doorbell = Doorbell::own();
    let (sender, receiver) = mpsc::channel();
    std::thread::Builder::new().name("resolver".into()).spawn(move || {
        _ = sender.send(look_up_blocking(&host));
        doorbell.ring();
    })?;
    loop {
        match receiver.try_recv() {
            Ok(found) => return found,
            Err(mpsc::TryRecvError::Empty) => next_ring().await,
            Err(error) => return Err(io::Error::other(error)),
        }
    }
}

#[expect(clippy::disallowed_methods, reason = "this is the resolver's own thread")]
fn look_up_blocking(host: &str) -> io::Result<Vec<IpAddr>> {
    match (host, 0).to_socket_addrs() {
        Ok(found) => Ok(found.map(|address| address.ip()).collect()),
        // A resolver that cannot open a socket may report that the name does not exist.
        Err(error) => Err(std::os::unix::net::UnixDatagram::unbound().err().unwrap_or(error)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OLD: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, 1));
    const NEW: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, 2));

    fn expired() -> Entry {
        let mut entry = Entry { addresses: Some(Rc::new([OLD])), ..Entry::default() };
        assert!(entry.start_refresh() && !entry.start_refresh());
        entry
    }

    fn addresses(entry: &Entry) -> Option<Vec<IpAddr>> {
        entry.answer().map(|answer| answer.unwrap().to_vec())
    }

    #[test]
    fn an_expired_answer_waits_for_the_new_one() {
        let mut entry = expired();
        entry.refresh_at = Moment::NEVER;
        assert_eq!(addresses(&entry), None);
        entry.finish_refresh(Ok(vec![NEW]));
        assert_eq!(addresses(&entry), Some(vec![NEW]));
    }

    #[test]
    fn an_expired_answer_stands_in_for_a_resolver_that_is_slow_or_fails() {
        let mut entry = expired();
        entry.refresh_at = Moment::default();
        assert_eq!(addresses(&entry), Some(vec![OLD]));
        entry.finish_refresh(Err(io::Error::other("no name server")));
        assert_eq!(addresses(&entry), Some(vec![OLD]));
    }

    #[test]
    fn the_address_that_works_stays_first() {
        let mut entry = expired();
        entry.finish_refresh(Ok(vec![NEW, OLD]));
        assert_eq!(addresses(&entry), Some(vec![OLD, NEW]));
    }
}
