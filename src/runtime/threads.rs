//! Threads for work that would block a worker: the disk, password hashes and compression.
//!
//! Each kind of work has its own bounded pool, so that a flood of one kind delays no other. Threads start when they are
//! needed. One that finishes a job notes it in its worker's inbox and rings the doorbell, and a task on that worker
//! wakes just the futures whose jobs are done.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::future::poll_fn;
use std::mem::ManuallyDrop;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::task::{Poll, Waker};

use slab::Slab;

use super::{Doorbell, next_ring, spawn};

pub static DISK: Threads = Threads::new("disk", 64, 16 * 1024, Priority::Usual);
pub static HASHING: Threads = Threads::new("hashing", 2, 256, Priority::Low);
pub static COMPRESSING: Threads = Threads::new("compressing", 2, 256, Priority::Usual);

/// The job was not done, since too many others were waiting or it panicked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Overloaded;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Priority {
    Usual,
    /// It gives way to the workers.
    Low,
}

type Job = Box<dyn FnOnce() + Send>;

pub struct Threads {
    name: &'static str,
    max_threads: usize,
    max_waiting: usize,
    priority: Priority,
    queue: Mutex<Queue>,
    has_jobs: Condvar,
}

struct Queue {
    jobs: VecDeque<Job>,
    threads: usize,
    idle: usize,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Threads {
    const fn new(name: &'static str, max_threads: usize, max_waiting: usize, priority: Priority) -> Self {
        let queue = Mutex::new(Queue { jobs: VecDeque::new(), threads: 0, idle: 0 });
        Self { name, max_threads, max_waiting, priority, queue, has_jobs: Condvar::new() }
    }

    /// Only a worker may call this. If the future is dropped, the job still runs.
    pub async fn run<T: Send + 'static>(
        &'static self,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Overloaded> {
        let outcome = Arc::new(Mutex::new(None));
        let ticket = Ticket::new();
        let job = {
            let outcome = Arc::clone(&outcome);
            let key = ticket.key;
            let inbox = Arc::clone(&ticket.inbox);
            move || {
                let result = catch_unwind(AssertUnwindSafe(job)).map_err(|_| Overloaded);
                *lock(&outcome) = Some(result);
                inbox.report(key);
            }
        };
        self.submit(Box::new(job))?;
        poll_fn(|context| {
            ticket.set_waker(context.waker());
            lock(&outcome).take().map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }

    /// For a job that nobody waits for. If too many are waiting, it is dropped.
    pub fn run_detached(&'static self, job: impl FnOnce() + Send + 'static) {
        _ = self.submit(Box::new(job));
    }

    fn submit(&'static self, job: Job) -> Result<(), Overloaded> {
        let mut queue = lock(&self.queue);
        if queue.jobs.len() >= queue.idle && queue.threads < self.max_threads {
            let started = std::thread::Builder::new().name(self.name.into()).spawn(|| self.work());
            queue.threads += usize::from(started.is_ok());
        }
        if queue.threads == 0 || queue.jobs.len() >= self.max_waiting {
            return Err(Overloaded);
        }
        queue.jobs.push_back(job);
        drop(queue);
        self.has_jobs.notify_one();
        Ok(())
    }

    fn work(&self) {
        leave_the_workers_core();
        if self.priority == Priority::Low {
            // On Linux this concerns the calling thread alone.
            _ = rustix::process::nice(10);
        }
        let mut queue = lock(&self.queue);
        loop {
            if let Some(job) = queue.jobs.pop_front() {
                drop(queue);
                job();
                queue = lock(&self.queue);
            } else {
                queue.idle += 1;
                queue = self.has_jobs.wait(queue).unwrap_or_else(PoisonError::into_inner);
                queue.idle -= 1;
            }
        }
    }
}

/// A thread inherits the pinning of the worker that started it. This gives it the main thread's cores instead.
#[allow(unsafe_code)]
fn leave_the_workers_core() {
    let size = size_of::<libc::cpu_set_t>();
    // SAFETY: a zeroed `cpu_set_t` is the empty set, and both calls are given its true size.
    unsafe {
        let mut cores: libc::cpu_set_t = std::mem::zeroed();
        if libc::sched_getaffinity(libc::getpid(), size, &raw mut cores) == 0 {
            libc::sched_setaffinity(0, size, &raw const cores);
        }
    }
}

/// Where threads report a worker's finished jobs.
struct Inbox {
    finished: Mutex<Vec<usize>>,
    doorbell: Doorbell,
}

impl Inbox {
    fn report(&self, key: usize) {
        let mut finished = lock(&self.finished);
        finished.push(key);
        let is_first = finished.len() == 1;
        drop(finished);
        if is_first {
            self.doorbell.ring();
        }
    }
}

thread_local! {
    static INBOX: Arc<Inbox> = open_inbox();
    // Never dropped: a task must not be freed after its runtime has ended.
    static WAKERS: ManuallyDrop<RefCell<Slab<Waker>>> = const { ManuallyDrop::new(RefCell::new(Slab::new())) };
}

fn open_inbox() -> Arc<Inbox> {
    let inbox = Arc::new(Inbox { finished: Mutex::default(), doorbell: Doorbell::own() });
    let own = Arc::clone(&inbox);
    spawn(async move {
        loop {
            let finished = std::mem::take(&mut *lock(&own.finished));
            // The key of a dropped future may be another's by now, which is then polled once in vain.
            WAKERS.with(|wakers| {
                let wakers = wakers.borrow();
                finished.into_iter().filter_map(|key| wakers.get(key)).for_each(Waker::wake_by_ref);
            });
            next_ring().await;
        }
    });
    inbox
}

/// One future's place among its worker's wakers.
struct Ticket {
    key: usize,
    inbox: Arc<Inbox>,
}

impl Ticket {
    fn new() -> Self {
        let inbox = INBOX.with(Arc::clone);
        Self { key: WAKERS.with(|wakers| wakers.borrow_mut().insert(Waker::noop().clone())), inbox }
    }

    fn set_waker(&self, waker: &Waker) {
        WAKERS.with(|wakers| wakers.borrow_mut()[self.key].clone_from(waker));
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        drop(WAKERS.with(|wakers| wakers.borrow_mut().remove(self.key)));
    }
}
