//! `rerail serve`: loads, binds, starts the workers, and then supervises them.

mod listeners;
mod notify;
mod supervisor;

use std::process::ExitCode;
use std::sync::{Arc, RwLock};
use std::time::SystemTime;

use self::listeners::Sockets;
use self::supervisor::{LAST_WORDS, Signals, Supervisor};
use super::output::{brief_for_stderr, counted, load_errors, print_error};
use super::watch::{Reach, Watch};
use crate::admin::{self, Page, Port, Running};
use crate::config::{ServeOptions, Settings};
use crate::observe::{LogSink, Outputs, detach_stderr, finish_stderr, log, log_text};
use crate::proxy::{Capacity, Plan, Site, WorkerOptions, Workers};
use crate::runtime::{cores, raise_descriptor_limit};

const EXAMPLES: &str = "\
Examples:
  rerail serve --rules /var/www/html --fallback http://127.0.0.1:8081
  rerail serve --rules /var/www/html --upstream files --fastcgi unix:/run/php/php-fpm.sock
  rerail serve --rules web.config --upstream echo
  rerail serve --listen-tls [::]:443 --cert chain.pem --key key.pem --map /shop=/ --upstream http://shop:8080
  rerail serve --config rerail.toml --watch";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES, arg_required_else_help = true)]
pub struct Serve {
    #[command(flatten)]
    options: ServeOptions,
}

impl Serve {
    pub fn run(self) -> ExitCode {
        let status = self.serve().unwrap_or_else(|message| {
            log_text(format!("error: {message}\n"));
            ExitCode::FAILURE
        });
        finish_stderr(LAST_WORDS);
        status
    }

    fn serve(self) -> Result<ExitCode, String> {
        let signals = Signals::listen().map_err(|error| format!("cannot handle signals: {error}"))?;
        let began = SystemTime::now();
        let built = self.options.build();
        let diagnostics = brief_for_stderr(&built, &self.options.source, |_| true);
        let errors = load_errors(&built, &self.options.source);
        let Some((settings, plan)) = built.result else {
            print_error(&diagnostics);
            return Ok(ExitCode::FAILURE);
        };
        detach_stderr().map_err(|error| format!("cannot start the log's writer: {error}"))?;
        log_text(diagnostics);
        drop(built.reports);
        let watch = Reach::of(&settings, &plan).map(|reach| Watch::new(reach, built.files, began));
        let plan = Arc::new(plan);
        let page = Arc::new(Page::new(Arc::clone(&plan), built.recipes, errors));
        let running = start(&settings, plan, &page)?;
        Supervisor::new(self.options, settings, running, page, watch)?.run(signals)
    }
}

fn start(settings: &Settings, plan: Arc<Plan>, page: &Arc<Page>) -> Result<Arc<Running>, String> {
    let server = &settings.server;
    let cores = cores::assign(server.workers, server.cores.as_ref(), !server.no_pin)?;
    let descriptors = raise_descriptor_limit();
    let (driver, why_not_ring) = server
        .driver
        .unwrap_or_default()
        .settle(cores.len())
        .map_err(|error| format!("io_uring is not available: {error}"))?;
    let Sockets { for_workers, admin, urls } = Sockets::open(settings, cores.len())?;

    let open_log = |path: &std::path::PathBuf| {
        LogSink::file(path).map_err(|error| format!("cannot open {}: {error}", path.display()))
    };
    let access_log = server.access_log.as_ref().map(open_log).transpose()?;
    let outputs = Outputs {
        access_log: access_log.clone().map(|sink| (sink, server.access_log_format.unwrap_or_default())),
        keeps_metrics: admin.is_some(),
    };
    let capacity = capacity(server.max_connections.map(Into::into), descriptors, cores.len());
    let each = cores.iter().zip(for_workers);
    let each =
        each.map(|(&core, listeners)| WorkerOptions { driver, core, listeners, capacity, outputs: outputs.clone() });
    plan.prepare();
    let workers =
        Workers::start(&plan, each.collect()).map_err(|error| format!("cannot start the workers: {error}"))?;

    let pinned: Vec<String> = cores.iter().flatten().map(ToString::to_string).collect();
    let placement = if pinned.is_empty() { "not pinned".into() } else { format!("pinned to {}", pinned.join(",")) };
    let reason = why_not_ring.map(|error| format!(" (io_uring is not available: {error})")).unwrap_or_default();
    log(format_args!("{}; {}, {placement}, on {driver}{reason}", describe(&plan), counted(cores.len(), "worker")));
    for site @ Site { name, rules, .. } in &plan.sites {
        if !site.has_default_origin() {
            log(format_args!("site {name} has no default upstream: what its rules leave to one gets 502"));
        }
        if !rules.fallbacks.is_empty() {
            let places = counted(rules.fallbacks.len(), "place");
            log(format_args!("site {name} falls back in {places} of its rules, which `rerail check` lists"));
        }
    }
    let running = Arc::new(Running {
        workers,
        plan: RwLock::new(plan),
        access_log,
        reloads: 0.into(),
        failed_reloads: 0.into(),
        last_reload_failed: false.into(),
        is_draining: false.into(),
    });
    if let Some(listener) = admin {
        let address = listener.local_addr().map_err(|error| error.to_string())?;
        let port =
            Port { names: server.admin_host.clone(), page: Arc::clone(page), running: Some(Arc::clone(&running)) };
        admin::start(listener, port).map_err(|error| error.to_string())?;
        log(format_args!("admin on http://{address}"));
    }
    log(format_args!("listening on {}", urls.join(" ")));
    Ok(running)
}

/// Each client needs a second descriptor for its upstream connection, or for its file.
fn capacity(max_connections: Option<usize>, descriptors: usize, workers: usize) -> Capacity {
    /// For listeners, rings, pipes, look-ups and logs.
    const RESERVED_PER_WORKER: usize = 128;
    let reserved = (RESERVED_PER_WORKER * workers).min(descriptors / 4);
    let affordable = (descriptors - reserved) / 2;
    let wanted = max_connections.unwrap_or(affordable);
    if wanted > affordable {
        log(format_args!(
            "the open-file limit of {descriptors} is enough for {affordable} clients and their upstream connections, \
             but --max-connections is {wanted}; raise the one or lower the other"
        ));
    }
    let share = |connections: usize| connections.div_ceil(workers).max(1);
    Capacity { usual: share(wanted), while_draining: share(wanted.max(affordable)) }
}

fn describe(plan: &Plan) -> String {
    let rules = plan.sites.iter().map(|site| site.rules.spans.len()).sum();
    format!("{} for {}", counted(rules, "rule"), counted(plan.sites.len(), "site"))
}
