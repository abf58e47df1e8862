//! Everything that a reload replaces.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::SiteTable;
use super::tls::Trust;
use super::upstream::{Member, Pool};
use crate::content::files::PrivateFiles;
use crate::engine::{FastCgiAddress, Rules};
use crate::http::TrustedProxies;

/// Immutable, and shared by all workers. A request keeps the plan that it began with.
pub struct Plan {
    pub sites: Vec<Site>,
    pub routes: SiteTable,
    pub pools: Vec<Pool>,
    pub limits: Limits,
    pub trusted: TrustedProxies,
    /// For TLS listeners.
    pub tls: Option<Arc<rustls::ServerConfig>>,
    /// For the HTTPS upstreams that rules name.
    pub trust: Trust,
    pub private_files: Arc<PrivateFiles>,
    /// Set by a request that met a rule file which is not loaded, and cleared if the reload fails.
    pub wants_reload: AtomicBool,
}

impl Plan {
    /// Does what is left of loading, so that no worker has to.
    pub fn prepare(&self) {
        // Whether a rule will name an HTTPS upstream is not known here, so any rule might.
        if self.sites.iter().any(|site| site.rules.set.is_some()) {
            self.trust.prepare();
        }
        self.members().for_each(|(_, member)| member.endpoint.prepare());
    }

    pub fn serves_files(&self) -> bool {
        self.sites.iter().any(|site| site.rules.deployment.serves_files())
    }

    /// Carries over what a reload must not lose: health verdicts, and certificates for listeners that cannot be closed.
    pub fn inherit(&mut self, old: &Self) {
        self.tls = self.tls.take().or_else(|| old.tls.clone());
        for (old_pool, failing) in old.members().filter(|(_, member)| !member.is_healthy.load(Ordering::Relaxed)) {
            let checked = self.members().filter(|(pool, _)| pool.name == old_pool.name && pool.health_check.is_some());
            checked
                .filter(|(_, member)| member.url == failing.url)
                .for_each(|(_, member)| member.is_healthy.store(false, Ordering::Relaxed));
        }
    }

    fn members(&self) -> impl Iterator<Item = (&Pool, &Member)> {
        self.pools.iter().flat_map(|pool| pool.members.iter().map(move |member| (pool, member)))
    }
}

pub struct Site {
    pub name: String,
    pub rules: Rules,
    /// The default upstream, by its place in `Plan::pools`.
    pub pool: Option<usize>,
    pub fastcgi: Vec<FastCgiAddress>,
    pub fallback: FallbackPools,
}

impl Site {
    /// Whether a request that the rules do not answer has anywhere to go.
    pub fn has_default_origin(&self) -> bool {
        let deployment = self.rules.deployment;
        self.pool.is_some() || deployment.has_fallback() || deployment.serves_files()
    }
}

/// The old server, by places in `Plan::pools`.
#[derive(Clone, Copy, Debug, Default)]
pub struct FallbackPools {
    pub http: Option<usize>,
    pub https: Option<usize>,
}

impl FallbackPools {
    /// The one of the request's own scheme, or else the only one.
    pub fn for_scheme(self, https: bool) -> Option<usize> {
        if https { self.https.or(self.http) } else { self.http.or(self.https) }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// For the whole of a request head, and for a TLS handshake.
    pub header_timeout: Duration,
    /// For each silence of the upstream.
    pub upstream_timeout: Duration,
    /// For each silence of the client, between requests or within one, and of a tunnel.
    pub idle_timeout: Duration,
    /// These two bound only the bodies that rules read. All others are streamed.
    pub max_request_body: usize,
    pub max_response_body: usize,
    /// For each body on its way to or from a script.
    pub max_spool: u64,
}
