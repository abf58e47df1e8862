//! Tyk API definitions, Classic and OAS, as of Tyk Gateway 5.14.
//!
//! Both formats are read into one [`Api`]. Each step of Tyk's middleware chain is a module that has its settings and its
//! state, and works on the request through a `RequestScope`. `driver` calls them in Tyk's order, and starts again in
//! another API when the request loops.

mod addresses;
mod auth;
mod cors;
mod driver;
mod endpoints;
mod headers;
mod jwt;
mod plain_path;
mod read;
mod rewrite;
mod routing;
mod scope;
mod sessions;
mod triggers;
mod upstream;
mod url;
mod variables;
mod versions;

use self::addresses::AddressLists;
use self::auth::Auth;
use self::cors::Cors;
use self::headers::HeaderEdits;
pub use self::read::{is_export, load};
use self::routing::{Address, Directory};
use self::sessions::Sessions;
use self::upstream::Target;
use self::variables::Wanted;
use self::versions::Versioning;
use crate::engine::{Choices, Gap};

/// The settings of tyk.conf that change what a definition means.
#[derive(Clone, Copy, Debug, Default)]
pub struct TykOptions {
    pub path_prefix_matching: bool,
    pub path_suffix_matching: bool,
    pub strict_routes: bool,
}

pub struct Gateway {
    apis: Vec<Api>,
    /// The numbers of the APIs that clients can reach, in Tyk's order.
    routes: Choices<usize>,
    directory: Directory,
    sessions: Sessions,
    wanted: Wanted,
    options: TykOptions,
    /// For a request that no API takes: a file that did not load may have had one.
    unrouted: Gap,
    /// Whether the old server gets whatever these definitions and sessions do not know.
    is_in_front: bool,
}

#[derive(Default)]
struct Api {
    id: String,
    name: String,
    address: Address,
    /// What rerail cannot run of the API as a whole.
    gap: Gap,
    versioning: Versioning,
    cors: Option<Box<Cors>>,
    address_lists: Option<Box<AddressLists>>,
    context_variables: bool,
    auth: Option<Auth>,
    strip_listen_path: bool,
    target: Target,
    preserve_host: bool,
    keep_target_slash: bool,
    /// Those of the response processor `header_injector`.
    injected_headers: HeaderEdits,
}
