//! PingGateway (ForgeRock IG) routes, and `--map`, which is its UriPathRewriteFilter with no file.
//!
//! A configuration is a graph of handlers and filters, which `read` turns into numbered [`Object`]s. `driver` walks that
//! graph. Each kind of filter is a module that has its settings, and works on the request through a `RequestScope`.
//!
//! Most real routes hold a script or a login. Such an object stays in the graph as a [`Gap`], so a request falls back
//! only if the conditions on its way really lead it there.

mod driver;
mod expression;
mod forwarded;
mod headers;
mod location;
mod mappings;
mod read;
mod scope;

use self::expression::{Arena, Expr};
use self::forwarded::OriginalUri;
use self::headers::{HeaderEdits, StaticResponse};
use self::mappings::Mappings;
pub use self::mappings::{PathMap, load_maps};
pub use self::read::load;
use crate::engine::{Choices, Gap, Span};

pub struct Gateway {
    entry: Target,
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
    gap: Gap,
    base: Option<BaseUri>,
    behaviour: Behaviour,
}

struct BaseUri {
    span: Span,
    url: Expr,
}

/// A handler, and the `baseURI` of the route or binding that leads to it.
struct Target {
    base: Option<BaseUri>,
    handler: usize,
}

/// A route, a binding, or a case of a SwitchFilter.
struct Branch {
    condition: Option<Expr>,
    target: Target,
}

enum Behaviour {
    Handler(Handler),
    Filter(Filter),
    /// Something that rerail does not run. Its gap says what becomes of the request.
    Missing,
}

enum Handler {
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
}

enum Filter {
    Chain(Vec<usize>),
    Conditional { condition: Expr, delegate: usize },
    Enforcement { condition: Expr, on_failure: Option<usize> },
    Switch { on_request: Choices<Branch>, on_response: Choices<Branch> },
    Forwarded(OriginalUri),
    RequestHeaders(HeaderEdits),
    ResponseHeaders(HeaderEdits),
    PathRewrite { mappings: Mappings, on_failure: Option<usize> },
    Location(Option<Expr>),
}

impl Object {
    fn plain(span: Span, behaviour: Behaviour) -> Self {
        Self { span, gap: Gap::None, base: None, behaviour }
    }
}
