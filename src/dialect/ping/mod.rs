//! PingGateway (ForgeRock IG) routes, and `--map`, which is its UriPathRewriteFilter with no file.

mod driver;
mod expression;
mod layout;
mod location;
mod mappings;
mod objects;
mod properties;
mod read;

use self::expression::{Arena, Expr};
pub use self::layout::load;
use self::mappings::Mappings;
pub use self::mappings::{PathMap, load_maps};
use crate::engine::{Choices, Span};

pub struct Gateway {
    entry: Use,
    /// Objects refer to one another by their numbers here, and never in a cycle.
    objects: Vec<Object>,
    constants: Arena,
    /// What the index looks into, for the conditions of all routes and bindings.
    subjects: Vec<Expr>,
    /// The URLs of the default upstreams.
    upstreams: Vec<String>,
}

struct Object {
    span: Span,
    base: Option<BaseUri>,
    behaviour: Behaviour,
}

struct BaseUri {
    span: Span,
    url: Expr,
}

/// A handler, and the `baseURI` of the route or binding that leads to it.
struct Use {
    base: Option<BaseUri>,
    handler: usize,
}

enum Behaviour {
    Chain {
        filters: Vec<usize>,
        handler: usize,
    },
    Forward,
    Static(StaticResponse),
    /// A Router's routes, or a DispatchHandler's bindings.
    Dispatch {
        branches: Choices<Branch>,
        default: Option<usize>,
    },
    RequestHeaders(HeaderEdits),
    ResponseHeaders(HeaderEdits),
    PathRewrite {
        mappings: Mappings,
        on_failure: Option<usize>,
    },
    Location(Option<Expr>),
    /// A filter that `--allow-unsupported` names.
    Nothing,
}

struct Branch {
    condition: Option<Expr>,
    target: Use,
}

struct StaticResponse {
    status: u16,
    reason: String,
    headers: Vec<(String, Expr)>,
    entity: Vec<Expr>,
}

struct HeaderEdits {
    remove: Vec<String>,
    add: Vec<(String, Expr)>,
}
