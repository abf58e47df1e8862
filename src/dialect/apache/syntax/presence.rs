//! Which modules count as loaded, for `<IfModule>`.
//!
//! A module is present if rerail does its work, or if the server's file loads it. Every `auth*` module is present too, so
//! that a login is run or refused by name, and never skipped.

use foldhash::HashSet;

use crate::engine::Deployment;

const ALWAYS: &str = "core rewrite alias dir headers setenvif env proxy proxy_http access_compat ssl version";
/// These serve the site's files. An old server behind rerail has them too, or rerail does no harm in assuming so.
const SERVING: &str = "mime autoindex negotiation expires filter deflate brotli proxy_fcgi";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Presence {
    Present,
    Absent,
    /// Absent from rerail, but the old server may have it.
    Uncertain,
}

pub struct LoadedModules {
    deployment: Deployment,
    loaded: HashSet<String>,
}

impl LoadedModules {
    pub fn new(deployment: Deployment) -> Self {
        Self { deployment, loaded: HashSet::default() }
    }

    /// For a `LoadModule` line.
    pub fn load(&mut self, identifier: &str) {
        self.loaded.extend(bare_name(identifier).map(str::to_owned));
    }

    pub fn presence(&self, module: &str) -> Presence {
        // A name of another form, such as `LiteSpeed`, is no module of Apache's.
        let Some(name) = bare_name(module) else { return Presence::Absent };
        let is_in = |list: &str| list.split(' ').any(|listed| listed == name);
        let has_serving_modules = self.deployment.serves_files() || self.deployment.has_fallback();
        let is_built_in = name.starts_with("auth") || is_in(ALWAYS) || (has_serving_modules && is_in(SERVING));
        if is_built_in || self.loaded.contains(name) {
            Presence::Present
        } else if self.deployment.has_fallback() && self.loaded.is_empty() {
            Presence::Uncertain
        } else {
            Presence::Absent
        }
    }
}

/// `rewrite`, from the identifier `rewrite_module` or the source file `mod_rewrite.c`.
fn bare_name(module: &str) -> Option<&str> {
    match module {
        "core.c" => Some("core"),
        "event.c" => Some("mpm_event"),
        "worker.c" => Some("mpm_worker"),
        "prefork.c" => Some("mpm_prefork"),
        "util_ldap.c" => Some("ldap"),
        _ => module.strip_suffix("_module").or_else(|| module.strip_prefix("mod_")?.strip_suffix(".c")),
    }
}
