//! The settings of the process as a whole: flags of `serve`, and the `[server]` table of the config file.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use super::values::{ByteCount, ListenAddress, Network, Period};
use crate::http::TrustedProxies;
use crate::observe::LogFormat;
use crate::proxy::Limits;
use crate::runtime::DriverChoice;
use crate::runtime::cores::CoreList;

#[derive(Clone, Debug, Default, PartialEq, clap::Args, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ServerOptions {
    /// How many workers to run [default: one for each core that the affinity mask and the cgroup quota allow]
    #[arg(long, value_name = "N", help_heading = "Workers")]
    pub workers: Option<NonZeroUsize>,

    /// Pin the workers to these cores, such as 0,2-5
    #[arg(long, value_name = "LIST", conflicts_with = "no_pin", help_heading = "Workers")]
    pub cores: Option<CoreList>,

    /// Leave the workers' placement to the kernel
    #[arg(long, help_heading = "Workers")]
    pub no_pin: bool,

    /// How workers do I/O [default: auto]
    #[arg(long, help_heading = "Workers")]
    pub driver: Option<DriverChoice>,

    /// For the whole of a request head, and for a TLS handshake [default: 10s]
    #[arg(long, value_name = "TIME", help_heading = "Limits")]
    pub header_timeout: Option<Period>,

    /// For each silence of the upstream [default: 60s]
    #[arg(long, value_name = "TIME", help_heading = "Limits")]
    pub upstream_timeout: Option<Period>,

    /// For each silence of a client or a tunnel [default: 75s]
    #[arg(long, value_name = "TIME", help_heading = "Limits")]
    pub idle_timeout: Option<Period>,

    /// How long SIGTERM waits for open connections [default: 25s]
    #[arg(long, value_name = "TIME", help_heading = "Limits")]
    pub drain_timeout: Option<Period>,

    /// The most client connections, shared out among the workers [default: a little under half of the open-file limit]
    #[arg(long, value_name = "N", help_heading = "Limits")]
    pub max_connections: Option<NonZeroUsize>,

    /// The largest request body that a rule may read; 413 past it [default: 1MiB]
    #[arg(long, value_name = "SIZE", help_heading = "Limits")]
    pub max_request_body: Option<ByteCount>,

    /// The largest response body that a rule may edit; 502 past it [default: 8MiB]
    #[arg(long, value_name = "SIZE", help_heading = "Limits")]
    pub max_response_body: Option<ByteCount>,

    /// The most disk space for one body on its way to or from a script; 413 for a larger request [default: 1GiB]
    #[arg(long, value_name = "SIZE", help_heading = "Limits")]
    pub max_spool: Option<ByteCount>,

    /// Believe forwarding headers and the PROXY protocol from this network. Repeatable
    #[arg(long, value_name = "CIDR", help_heading = "Listeners")]
    pub trusted_proxy: Vec<Network>,

    /// Serve health, metrics and the workbench page here. It has no login: keep it private
    #[arg(long, value_name = "ADDR", help_heading = "Operation")]
    pub admin: Option<ListenAddress>,

    /// A name by which the admin port may be reached, beside localhost and IP addresses. Repeatable
    #[arg(long, value_name = "NAME", help_heading = "Operation")]
    pub admin_host: Vec<String>,

    /// Log each request to this file, or to stdout for -
    #[arg(long, value_name = "FILE", help_heading = "Operation")]
    pub access_log: Option<PathBuf>,

    /// [default: combined]
    #[arg(long, value_name = "FORMAT", help_heading = "Operation")]
    pub access_log_format: Option<LogFormat>,

    /// Reload when a file changes, as on SIGHUP
    #[arg(long, help_heading = "Operation")]
    pub watch: bool,
}

impl ServerOptions {
    /// These, with `file`'s value for each that is not given.
    pub(super) fn over(self, file: Self) -> Self {
        fn list<T>(own: Vec<T>, file: Vec<T>) -> Vec<T> {
            if own.is_empty() { file } else { own }
        }
        Self {
            workers: self.workers.or(file.workers),
            no_pin: self.no_pin || (file.no_pin && self.cores.is_none()),
            cores: self.cores.or(file.cores),
            driver: self.driver.or(file.driver),
            header_timeout: self.header_timeout.or(file.header_timeout),
            upstream_timeout: self.upstream_timeout.or(file.upstream_timeout),
            idle_timeout: self.idle_timeout.or(file.idle_timeout),
            drain_timeout: self.drain_timeout.or(file.drain_timeout),
            max_connections: self.max_connections.or(file.max_connections),
            max_request_body: self.max_request_body.or(file.max_request_body),
            max_response_body: self.max_response_body.or(file.max_response_body),
            max_spool: self.max_spool.or(file.max_spool),
            trusted_proxy: list(self.trusted_proxy, file.trusted_proxy),
            admin: self.admin.or(file.admin),
            admin_host: list(self.admin_host, file.admin_host),
            access_log: self.access_log.or(file.access_log),
            access_log_format: self.access_log_format.or(file.access_log_format),
            watch: self.watch || file.watch,
        }
    }

    /// Only the settings that take a restart to change.
    pub fn fixed_at_start(&self) -> Self {
        Self {
            header_timeout: None,
            upstream_timeout: None,
            idle_timeout: None,
            drain_timeout: None,
            max_request_body: None,
            max_response_body: None,
            max_spool: None,
            trusted_proxy: Vec::new(),
            ..self.clone()
        }
    }

    pub(super) fn limits(&self) -> Limits {
        Limits {
            header_timeout: seconds_unless(self.header_timeout, 10),
            upstream_timeout: seconds_unless(self.upstream_timeout, 60),
            idle_timeout: seconds_unless(self.idle_timeout, 75),
            max_request_body: self.max_request_body.map_or(1 << 20, |count| count.0),
            max_response_body: self.max_response_body.map_or(8 << 20, |count| count.0),
            max_spool: self.max_spool.map_or(1 << 30, |count| count.0 as u64),
        }
    }

    pub fn drain_limit(&self) -> Duration {
        seconds_unless(self.drain_timeout, 25)
    }

    pub(super) fn trusted(&self) -> TrustedProxies {
        TrustedProxies(self.trusted_proxy.iter().map(|network| network.0).collect())
    }
}

pub(super) fn seconds_unless(given: Option<Period>, seconds: u64) -> Duration {
    given.map_or(Duration::from_secs(seconds), |period| period.0)
}
