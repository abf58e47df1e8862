//! Active health checks. One thread makes them for all workers, with the proxy's own connecting code.

use std::future::poll_fn;
use std::io;
use std::rc::Rc;
use std::sync::atomic::Ordering;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use super::Endpoint;
use crate::http::Response;
use crate::observe::log;
use crate::proxy::Plan;
use crate::proxy::head::{HeadError, poll_head};
use crate::runtime::{Doorbell, Driver, Resolver, is_shortage, next_ring, sleep, spawn, timeout};

/// How many results in a row it takes to change a verdict.
const CONFIRMATIONS: u32 = 2;

#[derive(Clone, Debug)]
pub struct HealthCheck {
    pub path: String,
    pub host: Option<String>,
    pub interval: Duration,
    pub timeout: Duration,
}

/// Checks the members of each plan that is sent, until the next one is.
pub fn start_health_checks() -> io::Result<mpsc::Sender<Arc<Plan>>> {
    let (sender, plans) = mpsc::channel::<Arc<Plan>>();
    let doorbell = Doorbell::new()?;
    let run = move || {
        // The thread sleeps, with no clock, until some plan has a check.
        let first = plans.iter().find(|plan| plan.pools.iter().any(|pool| pool.health_check.is_some()))?;
        Doorbell::start_clock(std::slice::from_ref(&doorbell)).ok()?;
        Driver::Epoll.run(&doorbell, supervise(first, plans)).ok()
    };
    std::thread::Builder::new().name("health".into()).spawn(run)?;
    Ok(sender)
}

async fn supervise(mut plan: Arc<Plan>, plans: mpsc::Receiver<Arc<Plan>>) {
    let resolver = Rc::new(Resolver::default());
    loop {
        let current = Rc::new(());
        for (pool, members) in plan.pools.iter().map(|pool| pool.members.len()).enumerate() {
            (0..members).for_each(|member| {
                spawn(watch(Arc::clone(&plan), (pool, member), Rc::clone(&resolver), Rc::downgrade(&current)))
            });
        }
        plan = loop {
            match plans.try_recv() {
                Ok(next) => break next,
                Err(mpsc::TryRecvError::Empty) => next_ring().await,
                Err(mpsc::TryRecvError::Disconnected) => return,
            }
        };
    }
}

async fn watch(plan: Arc<Plan>, (pool, member): (usize, usize), resolver: Rc<Resolver>, current: std::rc::Weak<()>) {
    let pool = &plan.pools[pool];
    let member = &pool.members[member];
    let Some(check) = &pool.health_check else { return };
    let mut contrary = 0;
    while current.strong_count() > 0 {
        let probed = timeout(check.timeout, probe(&member.endpoint, check, &resolver)).await;
        let result = probed.unwrap_or_else(|| Err(io::Error::other("it timed out")));
        // rerail's own lack of descriptors says nothing about the member.
        if !result.as_ref().is_err_and(is_shortage) {
            contrary = if result.is_ok() == member.is_healthy.load(Ordering::Relaxed) { 0 } else { contrary + 1 };
        }
        if contrary == CONFIRMATIONS {
            contrary = 0;
            member.is_healthy.store(result.is_ok(), Ordering::Relaxed);
            let verdict =
                result.map_or_else(|cause| format!("fails its health check: {cause}"), |()| "is healthy again".into());
            log(format_args!("{} of pool {} {verdict}", member.url, pool.name));
        }
        sleep(check.interval).await;
    }
}

async fn probe(endpoint: &Endpoint, check: &HealthCheck, resolver: &Resolver) -> io::Result<()> {
    let mut stream = endpoint.connect(resolver).await?;
    let host = check.host.as_ref().unwrap_or(&endpoint.authority);
    let request = format!(
        "GET {} HTTP/1.1\r\nHost: {host}\r\nUser-Agent: rerail-health\r\nConnection: close\r\n\r\n",
        check.path
    );
    stream.output(request.len()).extend_from_slice(request.as_bytes());
    poll_fn(|context| stream.poll_flush(context)).await?;
    let mut response = Response::default();
    let mut pieces = Vec::new();
    while response.status < 200 {
        let mut parse = |input: &[u8]| Ok(response.parse(input)?.map(|head| (head.length, ())));
        poll_fn(|context| poll_head(context, &mut stream, &mut pieces, &mut parse)).await.map_err(
            |error: HeadError<&str>| match error {
                HeadError::Disconnected(_) => io::Error::other("it closed the connection"),
                HeadError::Invalid(cause) => io::Error::other(cause),
            },
        )?;
    }
    if response.status < 400 { Ok(()) } else { Err(io::Error::other(format!("it answered {}", response.status))) }
}
