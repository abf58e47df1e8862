//! Host names, resolved off the worker and remembered by it.

use std::cell::{Cell, RefCell};
use std::io;
use std::net::{IpAddr, ToSocketAddrs};
use std::rc::Rc;
use std::sync::mpsc;
use std::time::Duration;

use foldhash::HashMap;

use super::{Doorbell, Moment, next_ring, spawn};

/// The system's resolver does not tell a record's own lifetime.
const REFRESH_AFTER: Duration = Duration::from_secs(10);
const RETRY_AFTER: Duration = Duration::from_secs(1);
/// Per worker. Only names that clients may choose come near these.
const MAX_NAMES: usize = 4096;
const MAX_THREADS: usize = 16;

type Answer = Result<Rc<[IpAddr]>, String>;

#[derive(Default)]
struct Entry {
    answer: RefCell<Option<Answer>>,
    stale_at: Cell<Moment>,
    resolving: Cell<bool>,
}

#[derive(Default)]
pub struct Resolver {
    entries: RefCell<HashMap<String, Rc<Entry>>>,
    threads: Rc<Cell<usize>>,
}

impl Resolver {
    /// A known name is answered at once and refreshed in the background. If refreshing fails, its addresses are kept.
    pub async fn resolve(&self, host: &str) -> io::Result<Rc<[IpAddr]>> {
        if let Ok(address) = host.trim_matches(['[', ']']).parse() {
            return Ok(Rc::new([address]));
        }
        let entry = self.entry(host);
        if entry.stale_at.get() <= Moment::now() && !entry.resolving.replace(true) {
            entry.answer.borrow_mut().take_if(|answer| answer.is_err());
            spawn(refresh(host.to_owned(), Rc::clone(&entry), Rc::clone(&self.threads)));
        }
        loop {
            if let Some(answer) = entry.answer.borrow().clone() {
                return answer.map_err(io::Error::other);
            }
            next_ring().await;
        }
    }

    fn entry(&self, host: &str) -> Rc<Entry> {
        let mut entries = self.entries.borrow_mut();
        if entries.len() >= MAX_NAMES {
            entries.clear();
        }
        Rc::clone(entries.entry(host.to_owned()).or_default())
    }
}

async fn refresh(host: String, entry: Rc<Entry>, threads: Rc<Cell<usize>>) {
    let answer = if threads.get() < MAX_THREADS {
        threads.set(threads.get() + 1);
        let answer = look_up(host).await;
        threads.set(threads.get() - 1);
        answer
    } else {
        Err("too many names are being resolved".into())
    };
    entry.stale_at.set(Moment::now() + if answer.is_ok() { REFRESH_AFTER } else { RETRY_AFTER });
    entry.resolving.set(false);
    if answer.is_ok() || entry.answer.borrow().is_none() {
        entry.answer.replace(Some(answer));
    }
    Doorbell::own().ring();
}

async fn look_up(host: String) -> Answer {
    let (doorbell, (sender, receiver)) = (Doorbell::own(), mpsc::channel());
    let blocking = move || {
        _ = sender.send((host.as_str(), 0).to_socket_addrs().map(|found| found.map(|it| it.ip()).collect::<Vec<_>>()));
        doorbell.ring();
    };
    std::thread::Builder::new().name("resolver".into()).spawn(blocking).map_err(|error| error.to_string())?;
    loop {
        match receiver.try_recv() {
            Ok(found) => return found.map(Rc::from).map_err(|error| error.to_string()),
            Err(mpsc::TryRecvError::Empty) => next_ring().await,
            Err(error) => return Err(error.to_string()),
        }
    }
}
