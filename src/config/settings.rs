//! What is to be served, however it was said.

use std::num::{NonZeroU16, NonZeroU32};
use std::path::PathBuf;

use serde::Deserialize;

use super::values::{ListenAddress, MainKey, OneOrMore, Period, Several};
use super::{RuleOptions, ServerOptions};
use crate::engine::{ConnectTo, FastCgiAddress, HostPattern, Span};
use crate::proxy::upstream::{Balance, UpstreamUrl};

/// Spans are places in the config file, if there is one.
pub struct Settings {
    pub server: ServerOptions,
    pub listeners: Vec<ListenerSettings>,
    /// For the listeners that are used if `listeners` is empty.
    pub default_takes_proxy_protocol: bool,
    pub(super) certificates: Vec<(Option<Span>, CertificateSettings)>,
    pub(super) upstream_ca: Option<PathBuf>,
    pub(super) pools: Vec<(String, Option<Span>, PoolSettings)>,
    pub(super) sites: Vec<(Option<Span>, SiteSettings)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ListenerSettings {
    pub address: ListenAddress,
    #[serde(default)]
    pub tls: bool,
    #[serde(default)]
    pub proxy_protocol: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct CertificateSettings {
    pub cert: PathBuf,
    pub key: PathBuf,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct PoolSettings {
    pub members: Several<MemberSettings>,
    pub balance: Balance,
    pub max_failures: Option<NonZeroU32>,
    pub eject_for: Option<Period>,
    pub ca: Option<PathBuf>,
    pub server_name: Option<String>,
    pub health: Option<HealthSettings>,
    #[serde(skip)]
    pub connect_to: Vec<ConnectTo>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct MemberSettings {
    pub url: UpstreamUrl,
    pub weight: Option<NonZeroU16>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct HealthSettings {
    pub path: String,
    pub host: Option<String>,
    pub interval: Option<Period>,
    pub timeout: Option<Period>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct SiteSettings {
    pub name: Option<String>,
    pub hosts: Vec<String>,
    pub prefix: Option<String>,
    pub pool: Option<String>,
    /// In place of `pool`, for upstreams that need no settings of their own.
    pub upstream: OneOrMore<UpstreamUrl>,
    pub fastcgi: OneOrMore<FastCgiAddress>,
    pub fallback: OneOrMore<UpstreamUrl>,
    pub rules: Several<RuleOptions>,
    pub allow_upstream: Vec<HostPattern>,
    pub connect_to: Vec<ConnectTo>,
}

impl PoolSettings {
    pub fn of(urls: &[UpstreamUrl], connect_to: &[ConnectTo]) -> Self {
        let members = urls.iter().map(|url| MemberSettings { url: url.clone(), weight: None });
        Self { members: Several(members.collect()), connect_to: connect_to.to_vec(), ..Self::default() }
    }
}

impl Settings {
    /// The hosts and the path prefix that lead to a site.
    pub fn entrance(&self, site: usize) -> (&[String], &str) {
        let (_, site) = &self.sites[site];
        (&site.hosts, site.prefix.as_deref().unwrap_or_default())
    }
}

impl MainKey for MemberSettings {
    const MAIN_KEY: &str = "url";
}

impl MainKey for RuleOptions {
    const MAIN_KEY: &str = "path";
}
