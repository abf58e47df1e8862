//! What stands behind the rules: where a request goes when they do not answer it themselves.
//!
//! The same rule file means different work in different deployments. `DirectoryIndex` is left to an upstream, but has to
//! be run when rerail serves the files; an unknown directive refuses a site, unless the old server is still there to run it.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum DefaultUpstream {
    /// No `--upstream` was given.
    #[default]
    None,
    /// An HTTP server, or `echo`.
    Server,
    /// rerail serves the document root.
    Files,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Deployment {
    pub upstream: DefaultUpstream,
    /// `--fastcgi` names a pool for the site's scripts.
    pub has_fastcgi: bool,
    /// The old server takes `http` requests.
    pub has_http_fallback: bool,
    /// The old server takes `https` requests.
    pub has_https_fallback: bool,
}

impl Deployment {
    pub fn has_fallback(self) -> bool {
        self.has_http_fallback || self.has_https_fallback
    }

    pub fn serves_files(self) -> bool {
        self.upstream == DefaultUpstream::Files
    }

    /// Whether clients must get the whole web server's answers, and not just those of its rules.
    pub fn stands_for_web_server(self) -> bool {
        self.serves_files() || self.is_in_front()
    }

    /// Whether the old server gets every request that the rules alone do not decide.
    pub fn is_in_front(self) -> bool {
        self.has_fallback() && self.upstream == DefaultUpstream::None
    }
}
