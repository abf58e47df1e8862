//! `replay`'s readers, from compression and encoding to the request.

use rerail::internals::{Plan, Replayer, SiteSource};

pub fn check(input: &[u8]) {
    thread_local!(static PLAN: Plan = SiteSource::default().build_offline().result.unwrap().1);
    PLAN.with(|plan| {
        let mut replayer = Replayer::new(plan, "a.example".parse().unwrap(), 10);
        replayer.compare_with(plan, true);
        // A broken archive is an error, not a fault.
        _ = replayer.play("log", input);
    });
}
