//! The flags that describe one site, or name a config file in its place.

use std::path::PathBuf;
use std::sync::Arc;

use super::origins::OriginOptions;
use super::settings::{CertificateSettings, HealthSettings, PoolSettings, SiteSettings};
use super::values::{ListenAddress, OneOrMore, Several};
use super::{Built, ListenerSettings, RuleOptions, ServerOptions, Settings, file};
use crate::engine::{LoadOptions, Loader};
use crate::proxy::upstream::Balance;

/// The rules that a command works on.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct SiteSource {
    #[command(flatten)]
    pub rules: RuleOptions,

    /// A TOML file with listeners, pools and any number of sites
    #[arg(long, value_name = "FILE", conflicts_with = "RuleOptions", help_heading = "Rules")]
    pub config: Option<PathBuf>,

    #[command(flatten)]
    pub origins: OriginOptions,
}

#[derive(Clone, Debug, Default, clap::Args)]
pub struct ServeOptions {
    #[command(flatten)]
    pub source: SiteSource,

    #[command(flatten)]
    site: SiteFlags,

    #[command(flatten)]
    server: ServerOptions,
}

#[derive(Clone, Debug, Default, clap::Args)]
#[group(conflicts_with = "config")]
struct SiteFlags {
    /// How to choose among several upstreams
    #[arg(long, value_enum, default_value_t, value_name = "METHOD", help_heading = "Upstreams")]
    balance: Balance,

    /// GET this path from each upstream every 2 seconds, and avoid those that fail
    #[arg(long, value_name = "PATH", help_heading = "Upstreams")]
    health_check: Option<String>,

    /// Verify HTTPS upstreams against these PEM certificates instead of the system's roots
    #[arg(long, value_name = "FILE", help_heading = "Upstreams")]
    upstream_ca: Option<PathBuf>,

    /// Serve HTTP here. Repeatable [default: 127.0.0.1:8080, unless only TLS is asked for]
    #[arg(long, value_name = "ADDR", help_heading = "Listeners")]
    listen: Vec<ListenAddress>,

    /// Serve HTTPS here. Repeatable
    #[arg(long, value_name = "ADDR", requires = "cert", help_heading = "Listeners")]
    listen_tls: Vec<ListenAddress>,

    /// A PEM certificate chain. Repeat it with --key for several; the client's SNI chooses, and the first is the default
    #[arg(long, value_name = "FILE", requires_all = ["key", "listen_tls"], help_heading = "Listeners")]
    cert: Vec<PathBuf>,

    /// The PEM private key of the --cert in the same place
    #[arg(long, value_name = "FILE", requires = "cert", help_heading = "Listeners")]
    key: Vec<PathBuf>,

    /// Expect the PROXY protocol, version 1 or 2, on every listener
    #[arg(long, requires = "trusted_proxy", help_heading = "Listeners")]
    proxy_protocol: bool,
}

impl SiteSource {
    pub fn names_rules(&self) -> bool {
        self.config.is_some()
            || self.rules.rules.is_some()
            || self.rules.document_root.is_some()
            || !self.rules.map.is_empty()
    }

    /// The folder from which messages name files: that of `--rules`, or else the working one. It is absolute.
    pub fn tree(&self) -> PathBuf {
        let folder = self.rules.rules.as_ref().filter(|path| path.is_dir());
        folder.map_or_else(std::env::current_dir, std::path::absolute).unwrap_or_default()
    }

    /// Loads the rules, with no certificates and nothing else that only serving needs.
    pub fn build_offline(&self) -> Built {
        ServeOptions { source: self.clone(), ..ServeOptions::default() }.build_for(Occasion::Offline)
    }

    /// Loads all that `serve` would, and what the linter needs.
    pub fn build_with_outlines(&self) -> Built {
        let rules = RuleOptions { with_outlines: true, ..self.rules.clone() };
        ServeOptions { source: Self { rules, ..self.clone() }, ..ServeOptions::default() }.build()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Occasion {
    Offline,
    Start,
    Reload,
}

impl ServeOptions {
    /// Reads every file afresh.
    pub fn build(&self) -> Built {
        self.build_for(Occasion::Start)
    }

    /// As `build`. Applications write rule files into the sites that rerail serves, so there a broken one closes only
    /// its own folder.
    pub fn rebuild(&self) -> Built {
        self.build_for(Occasion::Reload)
    }

    fn build_for(&self, occasion: Occasion) -> Built {
        let options = LoadOptions {
            with_outlines: self.source.rules.with_outlines,
            overlay: Arc::clone(&self.source.rules.overlay),
            keep_going: occasion == Occasion::Reload,
            ..LoadOptions::default()
        };
        let mut loader = Loader::new(&options);
        let settings = match &self.source.config {
            Some(path) => file::read(path, &mut loader),
            None => self.site.settings(&self.source, &mut loader),
        };
        let settings =
            settings.map(|settings| Settings { server: self.server.clone().over(settings.server), ..settings });
        let mut built = Built::new(settings, occasion != Occasion::Offline, loader);
        built.files.extend(self.source.config.clone());
        built
    }
}

impl SiteFlags {
    fn settings(&self, source: &SiteSource, loader: &mut Loader) -> Option<Settings> {
        let SiteSource { rules, origins, .. } = source;
        if self.cert.len() != self.key.len() {
            loader.error(None, "each --cert needs its own --key");
            return None;
        }
        let listener = |tls| move |&address| ListenerSettings { address, tls, proxy_protocol: self.proxy_protocol };
        let listeners = self.listen.iter().map(listener(false)).chain(self.listen_tls.iter().map(listener(true)));
        let certificate =
            |(cert, key): (&PathBuf, &PathBuf)| CertificateSettings { cert: cert.clone(), key: key.clone() };
        let pool = (!origins.upstream.is_empty()).then(|| PoolSettings {
            balance: self.balance,
            ca: self.upstream_ca.clone(),
            health: self.health_check.clone().map(|path| HealthSettings { path, ..HealthSettings::default() }),
            ..PoolSettings::of(&origins.upstream, &rules.connect_to)
        });
        let site = SiteSettings {
            name: Some("default".into()),
            pool: pool.as_ref().map(|_| "default".into()),
            rules: Several(vec![rules.clone()]),
            fastcgi: OneOrMore(origins.fastcgi.clone()),
            fallback: OneOrMore(origins.fallback.clone()),
            connect_to: rules.connect_to.clone(),
            ..SiteSettings::default()
        };
        Some(Settings {
            server: ServerOptions::default(),
            listeners: listeners.collect(),
            default_takes_proxy_protocol: self.proxy_protocol,
            certificates: self.cert.iter().zip(&self.key).map(|pair| (None, certificate(pair))).collect(),
            upstream_ca: self.upstream_ca.clone(),
            pools: pool.map(|pool| ("default".into(), None, pool)).into_iter().collect(),
            sites: vec![(None, site)],
        })
    }
}
