//! Connections, exchanges and upstream pools. The proxy sees a `Decision`, never a dialect.
//!
//! "Client" and "upstream" are the two sides throughout. A [`Plan`] says what to serve; it is built
//! off the workers and swapped whole. Everything that a request writes to belongs to its worker.
//!
//! A connection starts in `accept`, is served by `http1` or `http2`, and ends in `closing`. Each protocol makes an
//! `exchange` of each request and appears to it as a `client`. The exchange `dispatch`es the rules' decision to an
//! answer, to a `local` file or script, or to `forward`, which picks an `upstream` and runs a `relay` to it.

mod accept;
mod body;
mod client;
mod closing;
mod dispatch;
mod exchange;
mod failure;
mod forward;
mod head;
mod http1;
mod http2;
mod local;
mod outbound;
mod plan;
mod proxy_protocol;
mod record;
mod relay;
mod sites;
mod stream;
pub mod tls;
mod tunnel;
pub mod upstream;
mod watchdog;
mod worker;
mod workers;
mod workspace;

pub use self::accept::{Listener, Protocols};
pub use self::plan::{FallbackPools, Limits, Plan, Site};
pub use self::proxy_protocol::parse as parse_proxy_header;
pub use self::sites::SiteTable;
pub use self::worker::Capacity;
pub use self::workers::{Snapshot, WorkerOptions, Workers};
