//! The main thread while serving: signals, reloads and the drain.

use std::io;
use std::process::ExitCode;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, PoisonError};
use std::time::{Duration, Instant, SystemTime};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR1};

use super::describe;
use super::notify::{State, notify};
use crate::admin::{Page, Running};
use crate::cli::output::{brief_for_stderr, counted, load_errors};
use crate::cli::watch::{Reach, Watch};
use crate::config::{Recipe, ServeOptions, Settings};
use crate::observe::{LogSink, log, log_text};
use crate::proxy::Plan;
use crate::proxy::upstream::start_health_checks;

const POLL_INTERVAL: Duration = Duration::from_millis(100);
const WATCH_INTERVAL: Duration = Duration::from_millis(500);
/// How long the logs may take to be written at exit.
pub const LAST_WORDS: Duration = Duration::from_secs(2);

pub struct Signals(Receiver<i32>);

impl Signals {
    /// A second request to stop ends the process at once.
    pub fn listen() -> io::Result<Self> {
        let mut signals = signal_hook::iterator::Signals::new([SIGHUP, SIGUSR1, SIGTERM, SIGINT])?;
        let (sender, receiver) = mpsc::channel();
        let forward = move || {
            let mut is_stopping = false;
            for signal in &mut signals {
                if matches!(signal, SIGTERM | SIGINT) && std::mem::replace(&mut is_stopping, true) {
                    _ = signal_hook::low_level::emulate_default_handler(signal);
                }
                _ = sender.send(signal);
            }
        };
        std::thread::Builder::new().name("signals".into()).spawn(forward)?;
        Ok(Self(receiver))
    }
}

pub struct Supervisor {
    options: ServeOptions,
    /// As they were at the start.
    settings: Settings,
    drain_limit: Duration,
    running: Arc<Running>,
    page: Arc<Page>,
    watch: Option<Watch>,
    next_look: Instant,
    /// Requests can ask for reloads, so those are paced to take at most half of the time.
    next_wish: Instant,
    health_checks: Sender<Arc<Plan>>,
    /// Replaced plans are held until nobody else does, so that no worker has the work of freeing one.
    retired: Vec<Arc<Plan>>,
}

impl Supervisor {
    pub fn new(
        options: ServeOptions,
        settings: Settings,
        running: Arc<Running>,
        page: Arc<Page>,
        watch: Option<Watch>,
    ) -> Result<Self, String> {
        let health_checks = start_health_checks().map_err(|error| format!("cannot start health checks: {error}"))?;
        _ = health_checks.send(running.plan());
        let drain_limit = settings.server.drain_limit();
        let now = Instant::now();
        Ok(Self {
            options,
            settings,
            drain_limit,
            running,
            page,
            watch,
            next_look: now,
            next_wish: now,
            health_checks,
            retired: Vec::new(),
        })
    }

    pub fn run(mut self, signals: Signals) -> Result<ExitCode, String> {
        notify(State::Ready);
        loop {
            self.retired.retain(|plan| Arc::strong_count(plan) > 1);
            match signals.0.recv_timeout(POLL_INTERVAL) {
                Ok(SIGHUP) => self.reload(),
                Ok(SIGUSR1) => self.running.access_log.iter().for_each(LogSink::reopen),
                Ok(_) => break,
                Err(_) if self.running.workers.any_has_ended() => return Err("a worker has ended".into()),
                Err(_) if self.is_reload_wanted() || self.files_have_changed() => self.reload(),
                Err(_) => {}
            }
        }
        notify(State::Stopping);
        self.running.is_draining.store(true, Relaxed);
        log(format_args!("draining for up to {}", humantime::format_duration(self.drain_limit)));
        let abandoned = self.running.workers.drain(self.drain_limit);
        self.running.access_log.iter().for_each(|sink| sink.finish(LAST_WORDS));
        log(format_args!("stopped, with {} left open", counted(abandoned, "connection")));
        Ok(ExitCode::SUCCESS)
    }

    fn is_reload_wanted(&self) -> bool {
        self.next_wish <= Instant::now() && self.running.plan().wants_reload.load(Acquire)
    }

    fn files_have_changed(&mut self) -> bool {
        if Instant::now() < self.next_look {
            return false;
        }
        self.next_look = Instant::now() + WATCH_INTERVAL;
        self.watch.as_mut().is_some_and(Watch::has_changed)
    }

    fn reload(&mut self) {
        notify(State::Reloading);
        let began = SystemTime::now();
        let built = self.options.rebuild();
        log_text(brief_for_stderr(&built, &self.options.source, |_| true));
        self.page.show_errors(load_errors(&built, &self.options.source));
        let reach = match &built.result {
            Some((_, plan)) => Reach::of(&self.settings, plan),
            None => self.watch.as_ref().map(|watch| watch.reach),
        };
        match &mut self.watch {
            // A load that stopped early did not come to the sites' files, which are still to be watched.
            Some(watch) if built.result.is_none() && watch.reach == Reach::FolderRules => {}
            watch => *watch = reach.map(|reach| Watch::new(reach, built.files, began)),
        }
        self.running.last_reload_failed.store(built.result.is_none(), Relaxed);
        match built.result {
            Some((settings, plan)) => self.adopt(&settings, plan, built.recipes),
            None => {
                self.running.plan().wants_reload.store(false, Release);
                self.running.failed_reloads.fetch_add(1, Relaxed);
                log(format_args!("reload failed; the old settings go on serving"));
            }
        }
        self.next_wish = Instant::now() + began.elapsed().unwrap_or_default().max(WATCH_INTERVAL);
        notify(State::Ready);
    }

    fn adopt(&mut self, settings: &Settings, mut plan: Plan, recipes: Vec<Recipe>) {
        if (&settings.listeners, settings.server.fixed_at_start())
            != (&self.settings.listeners, self.settings.server.fixed_at_start())
        {
            log(format_args!(
                "changes to listeners, workers, the connection limit, the admin port and the access log need a restart"
            ));
        }
        self.drain_limit = settings.server.drain_limit();
        plan.inherit(&self.running.plan());
        plan.prepare();
        let plan = Arc::new(plan);
        self.running.workers.swap(&plan);
        _ = self.health_checks.send(Arc::clone(&plan));
        self.page.show(Arc::clone(&plan), recipes);
        let summary = describe(&plan);
        self.retired
            .push(std::mem::replace(&mut self.running.plan.write().unwrap_or_else(PoisonError::into_inner), plan));
        self.running.reloads.fetch_add(1, Relaxed);
        log(format_args!("reloaded: {summary}"));
    }
}
