//! Tyk API definitions, Classic and OAS, as of Tyk Gateway 5.14.

mod auth;
mod driver;
mod endpoints;
mod jwt;
mod plain_path;
mod read;
mod rewrite;
mod routing;
mod sessions;
mod triggers;
mod upstream;
mod url;
mod variables;

use std::sync::Arc;

use self::auth::Auth;
use self::endpoints::{Endpoints, Gate, HeaderEdits, Mock};
pub use self::read::load;
use self::rewrite::Rewrite;
use self::routing::{Address, Directory};
use self::sessions::Sessions;
use self::variables::Wanted;
use crate::engine::{Choices, Span};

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
}

#[derive(Default)]
struct Api {
    id: String,
    name: String,
    address: Address,
    strip_listen_path: bool,
    /// The scheme and authority of `target_url`, its path, and its query.
    target: [String; 3],
    target_span: Span,
    preserve_host: bool,
    keep_target_slash: bool,
    context_variables: bool,
    auth: Option<Auth>,

    internal_endpoints: Endpoints<()>,
    gates: Endpoints<Gate>,
    has_allow_list: bool,
    request_headers: Transforms,
    /// Each entry once as it is written, and then once more if its `{...}` can be widened.
    rewrites: Endpoints<Arc<Rewrite>>,
    /// Those of OAS, which answer after authentication.
    late_mocks: Endpoints<Mock>,
    response_headers: Transforms,
}

#[derive(Default)]
struct Transforms {
    global: HeaderEdits,
    by_endpoint: Endpoints<HeaderEdits>,
}
