mod client;
mod origin;
mod process;

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

pub use self::client::{Client, Message};
pub use self::origin::{Origin, pattern};
pub use self::process::{Folder, Proxy};

/// Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(30);

pub const DRIVERS: [&str; 2] = ["auto", "epoll"];

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Runs `act` while four threads make requests through `client`, which must not fail.
/// `act` is given a way to wait for some more of them.
pub fn under_load<C: FnMut(usize)>(client: impl Fn() -> C + Sync, act: impl FnOnce(&dyn Fn(usize))) {
    const MOST_REQUESTS: usize = 2_000_000;
    let (done, is_over, deadline) = (AtomicUsize::new(0), AtomicBool::new(false), Instant::now() + 2 * PATIENCE);
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                let mut request = client();
                while !is_over.load(Ordering::Relaxed)
                    && done.load(Ordering::Relaxed) < MOST_REQUESTS
                    && Instant::now() < deadline
                {
                    request(done.fetch_add(1, Ordering::Relaxed));
                }
            });
        }
        let wait_for_more = |count| {
            let goal = done.load(Ordering::Relaxed) + count;
            eventually("more requests are done", || done.load(Ordering::Relaxed) >= goal);
        };
        wait_for_more(50);
        act(&wait_for_more);
        wait_for_more(50);
        is_over.store(true, Ordering::Relaxed);
    });
}
