//! The types of object that rerail runs, and the settings that it knows of each.

/// What an object does. Several names may stand for one of these.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Type {
    Chain,
    Client,
    Static,
    Dispatch,
    Router,
    ChainOfFilters,
    Conditional,
    Enforcement,
    Switch,
    Forwarded,
    Headers,
    PathRewrite,
    Location,
}

/// The decorators that only watch, and the one that is run.
pub const KNOWN_DECORATORS: [&str; 5] =
    ["BaseUriDecorator", "CaptureDecorator", "TimerDecorator", "TracingDecorator", "AuditDecorator"];

/// The settings of a client handler without which its upstream may be out of reach, or trust it less.
pub const CONNECTION_SETTINGS: [&str; 6] =
    ["tls", "keyManager", "trustManager", "hostnameVerifier", "proxy", "proxyOptions"];

/// The name of one of the product's own classes, as a route would write it. Any other name stays as it is.
pub fn short_name(written: &str) -> &str {
    let Some(class) = written.strip_prefix("org.forgerock.openig.") else { return written };
    match class.rsplit('.').next().unwrap_or(class) {
        "ChainHandlerHeaplet" => "Chain",
        "ChainFilterHeaplet" => "ChainOfFilters",
        "ConditionalFilterHeaplet" => "ConditionalFilter",
        name => name,
    }
}

impl Type {
    pub fn named(written: &str) -> Option<Self> {
        Some(match short_name(written) {
            "Chain" => Self::Chain,
            "ReverseProxyHandler" | "ClientHandler" => Self::Client,
            "StaticResponseHandler" => Self::Static,
            "DispatchHandler" => Self::Dispatch,
            "Router" | "RouterHandler" => Self::Router,
            "ChainOfFilters" => Self::ChainOfFilters,
            "ConditionalFilter" => Self::Conditional,
            "ConditionEnforcementFilter" => Self::Enforcement,
            "SwitchFilter" => Self::Switch,
            "ForwardedRequestFilter" => Self::Forwarded,
            "HeaderFilter" => Self::Headers,
            "UriPathRewriteFilter" => Self::PathRewrite,
            "LocationHeaderFilter" | "RedirectFilter" => Self::Location,
            _ => return None,
        })
    }

    /// The keys of its `config` that are run or known to be harmless. `None` if the `config` is not examined.
    pub fn settings(self) -> Option<&'static [&'static str]> {
        Some(match self {
            Self::Client => return None,
            Self::Chain => &["filters", "handler"],
            Self::Static => &["status", "reason", "headers", "entity", "version"],
            Self::Dispatch => &["bindings"],
            Self::Router => &["directory", "defaultHandler", "scanInterval", "delayRouteMetrics"],
            Self::ChainOfFilters => &["filters"],
            Self::Conditional => &["condition", "delegate"],
            Self::Enforcement => &["condition", "failureHandler"],
            Self::Switch => &["onRequest", "onResponse"],
            Self::Forwarded => &["scheme", "host", "port"],
            Self::Headers => &["messageType", "remove", "replace", "add"],
            Self::PathRewrite => &["mappings", "failureHandler"],
            Self::Location => &["baseURI"],
        })
    }
}

/// Keys that people add to explain a file, and decorators that only watch, which are often put in the wrong place.
pub fn is_harmless_anywhere(key: &str) -> bool {
    let is_remark = key.starts_with(['_', '#', '/']) || key.to_ascii_lowercase().starts_with("comment");
    is_remark || ["description", "name", "capture", "timer", "audit"].contains(&key)
}
