//! The worker threads as the rest of the process sees them: started, sent messages, and drained.
//!
//! A worker shares nothing that a request writes to. Others reach it by putting a message in its mailbox and ringing
//! its doorbell, and it answers between requests.

use std::io;
use std::rc::Rc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

use foldhash::HashMap;

use super::worker::{Capacity, Worker};
use super::{Listener, Plan, accept};
use crate::engine::Span;
use crate::observe::{Metrics, Observer, Outputs};
use crate::runtime::{Acceptor, Doorbell, Driver, Moment, TICK, cores, next_ring, spawn};

/// How long a worker may take to answer a message before it is taken for stuck.
const PATIENCE: Duration = Duration::from_secs(5);

pub struct WorkerOptions {
    pub driver: Driver,
    pub core: Option<usize>,
    pub listeners: Vec<Listener>,
    pub capacity: Capacity,
    pub outputs: Outputs,
}

enum Message {
    Swap(Arc<Plan>, Sender<()>),
    Report { with_hits: bool, reply: Sender<Snapshot> },
    Drain(Duration),
}

/// One worker's state at a moment.
pub struct Snapshot {
    /// What `hits` and `ejected` refer to.
    pub plan: Arc<Plan>,
    pub open_connections: usize,
    pub idle_upstream_connections: usize,
    /// By site and rule, since the plan was loaded.
    pub hits: HashMap<(usize, Span), u64>,
    /// By pool and member.
    pub ejected: Vec<Vec<bool>>,
}

/// A worker's counts as it last reported them. They stay when it has ended or is stuck, so that no total ever falls.
type ReportedMetrics = Arc<Mutex<Metrics>>;

pub struct Workers {
    mailboxes: Vec<(Sender<Message>, Doorbell)>,
    /// Each gives the number of connections that it had to abandon.
    threads: Mutex<Vec<JoinHandle<usize>>>,
    reported: Vec<ReportedMetrics>,
}

impl Workers {
    /// Returns once all are serving.
    pub fn start(plan: &Arc<Plan>, each: Vec<WorkerOptions>) -> io::Result<Self> {
        let mut mailboxes = Vec::new();
        let mut threads = Vec::new();
        let mut reported = Vec::new();
        let (started, all_started) = mpsc::channel();
        for (number, options) in each.into_iter().enumerate() {
            let (sender, mailbox) = mpsc::channel();
            let doorbell = Doorbell::new()?;
            mailboxes.push((sender, doorbell.clone()));
            let metrics = ReportedMetrics::default();
            reported.push(Arc::clone(&metrics));
            let plan = Arc::clone(plan);
            let started = started.clone();
            let run = move || {
                let result = match options.core {
                    Some(core) if !cores::pin_to(core) => {
                        Err(io::Error::other(format!("cannot pin a worker to core {core}")))
                    }
                    _ => options.driver.run(&doorbell, work(plan, options, mailbox, &metrics, &started)).flatten(),
                };
                result.map_err(|error| started.send(Err(error))).unwrap_or(0)
            };
            threads.push(std::thread::Builder::new().name(format!("worker-{number}")).stack_size(8 << 20).spawn(run)?);
        }
        drop(started);
        all_started.iter().take(threads.len()).collect::<io::Result<()>>()?;
        Doorbell::start_clock(&mailboxes.iter().map(|(_, doorbell)| doorbell.clone()).collect::<Vec<_>>())?;
        Ok(Self { mailboxes, threads: Mutex::new(threads), reported })
    }

    pub fn count(&self) -> usize {
        self.mailboxes.len()
    }

    fn tell(&self, message: impl Fn() -> Message) {
        for (sender, doorbell) in &self.mailboxes {
            _ = sender.send(message());
            doorbell.ring();
        }
    }

    /// The replies of the workers that answer in time.
    fn ask<T>(&self, message: impl Fn(Sender<T>) -> Message) -> Vec<T> {
        let (reply, replies) = mpsc::channel();
        self.tell(|| message(reply.clone()));
        drop(reply);
        std::iter::from_fn(|| replies.recv_timeout(PATIENCE).ok()).collect()
    }

    /// Returns once new requests get the new plan.
    pub fn swap(&self, plan: &Arc<Plan>) {
        self.ask(|done| Message::Swap(Arc::clone(plan), done));
    }

    /// Fewer snapshots than workers means that one is stuck or has ended.
    pub fn snapshots(&self, with_hits: bool) -> Vec<Snapshot> {
        self.ask(|reply| Message::Report { with_hits, reply })
    }

    /// The totals as of the last `snapshots`.
    pub fn metrics(&self) -> Metrics {
        let mut total = Metrics::default();
        for reported in &self.reported {
            total.add(&reported.lock().unwrap_or_else(PoisonError::into_inner));
        }
        total
    }

    pub fn any_has_ended(&self) -> bool {
        self.threads.lock().is_ok_and(|threads| threads.iter().any(JoinHandle::is_finished))
    }

    /// Stops accepting, and waits up to `limit` for the open connections to finish. Returns how many did not.
    pub fn drain(&self, limit: Duration) -> usize {
        self.tell(|| Message::Drain(limit));
        let threads = self.threads.lock().map(|mut threads| std::mem::take(&mut *threads)).unwrap_or_default();
        threads.into_iter().filter_map(|thread| thread.join().ok()).sum()
    }
}

async fn work(
    plan: Arc<Plan>,
    options: WorkerOptions,
    mailbox: Receiver<Message>,
    reported: &ReportedMetrics,
    started: &Sender<io::Result<()>>,
) -> io::Result<usize> {
    let worker = Rc::new(Worker::new(plan, Observer::new(options.outputs), options.capacity));
    for Listener { socket, protocols } in options.listeners {
        spawn(accept::run(Rc::clone(&worker), Acceptor::new(socket)?, protocols));
    }
    _ = started.send(Ok(()));

    let report_metrics = || *reported.lock().unwrap_or_else(PoisonError::into_inner) = worker.observer.metrics();
    let mut tidy_at = Moment::now();
    let mut end_at = None;
    // Each listener's task and each connection's holds the worker.
    while end_at.is_none_or(|end_at| Rc::strong_count(&worker) > 1 && Moment::now() < end_at) {
        next_ring().await;
        for message in mailbox.try_iter() {
            match message {
                Message::Swap(plan, done) => {
                    worker.swap(plan);
                    _ = done.send(());
                }
                Message::Report { with_hits, reply } => {
                    report_metrics();
                    _ = reply.send(snapshot(&worker, with_hits));
                }
                Message::Drain(limit) => {
                    worker.start_draining();
                    end_at = Some(Moment::now() + limit);
                }
            }
        }
        if Moment::now() >= tidy_at {
            tidy_at = Moment::now() + TICK / 2;
            worker.tidy();
        }
    }
    worker.observer.flush();
    report_metrics();
    Ok(worker.open_connections())
}

fn snapshot(worker: &Worker, with_hits: bool) -> Snapshot {
    let generation = worker.generation();
    Snapshot {
        plan: Arc::clone(&generation.plan),
        open_connections: worker.open_connections(),
        idle_upstream_connections: worker.peers.idle_count(),
        hits: if with_hits { generation.hits.borrow().clone() } else { HashMap::default() },
        ejected: generation.balancers.iter().map(|balancer| balancer.ejected().collect()).collect(),
    }
}
