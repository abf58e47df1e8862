//! From settings to the proxy's plan: every file is read and every fault reported, off the workers.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;

use super::server::seconds_unless;
use super::settings::{HealthSettings, PoolSettings, SiteSettings};
use super::{Loaded, Recipe, RuleOptions, Settings};
use crate::content::files::PrivateFiles;
use crate::dialect::Surroundings;
use crate::engine::load::{Report, Severity};
use crate::engine::{DefaultUpstream, Deployment, Loader, Source, Span, UpstreamPolicy};
use crate::http::escape::ByteSet;
use crate::http::url::Authority;
use crate::proxy::tls::{self, Identity, Trust};
use crate::proxy::upstream::{Endpoint, HealthCheck, Member, Pool, UpstreamUrl};
use crate::proxy::{FallbackPools, Plan, Site, SiteTable};

pub struct Built {
    /// `None` if any report has an error.
    pub result: Option<(Settings, Plan)>,
    /// That of the settings, and then one for each site.
    pub reports: Vec<Report>,
    /// The files and folders that were named or read, whether or not that worked.
    pub files: Vec<PathBuf>,
    /// One for each site.
    pub recipes: Vec<Recipe>,
}

impl Built {
    /// Unless `serves`, certificates are left unread.
    pub(super) fn new(settings: Option<Settings>, serves: bool, loader: Loader) -> Self {
        let mut builder = Builder {
            loader,
            serves,
            trust: Trust::default(),
            pools: Vec::new(),
            site_reports: Vec::new(),
            recipes: Vec::new(),
            files: Vec::new(),
        };
        let mut result = settings.and_then(|settings| builder.plan(&settings).map(|plan| (settings, plan)));
        let reports: Vec<Report> = std::iter::once(builder.loader.report).chain(builder.site_reports).collect();
        let mut files = builder.files;
        files.extend(reports.iter().flat_map(|report| &report.files).cloned());
        if let Some((_, plan)) = &mut result
            && plan.serves_files()
        {
            plan.private_files = Arc::new(PrivateFiles::new(&files));
        }
        let is_whole = reports.iter().all(|report| report.count(Severity::Error) == 0);
        let result = if is_whole { result } else { None };
        Self { result, reports, files, recipes: builder.recipes }
    }

    /// Whether the settings name this rule file themselves, so that every request to its site passes it.
    pub fn is_main_file(&self, file: &Source) -> bool {
        let options = self.recipes.iter().flat_map(|recipe| &recipe.options);
        let named = options.filter_map(|it| Some(it.base.join(it.rules.as_ref()?)));
        named.flat_map(std::path::absolute).any(|path| std::path::absolute(file.path()).is_ok_and(|own| own == path))
    }

    /// Every error and warning, ready to print.
    pub fn diagnostics(&self, colour: bool) -> String {
        self.reports.iter().map(|report| report.render(colour)).collect()
    }
}

struct Builder<'a> {
    loader: Loader<'a>,
    serves: bool,
    /// For the pools that name no `ca` of their own.
    trust: Trust,
    /// The named pools, and then those that sites bring.
    pools: Vec<Pool>,
    site_reports: Vec<Report>,
    recipes: Vec<Recipe>,
    files: Vec<PathBuf>,
}

impl Builder<'_> {
    fn reported<T>(&mut self, span: Option<Span>, result: Result<T, String>) -> Option<T> {
        result.map_err(|message| self.loader.error(span, message)).ok()
    }

    fn plan(&mut self, settings: &Settings) -> Option<Plan> {
        let mut identities = Vec::new();
        for (span, pair) in settings.certificates.iter().take(if self.serves { usize::MAX } else { 0 }) {
            self.files.extend([pair.cert.clone(), pair.key.clone()]);
            identities.extend(self.reported(*span, Identity::load(&pair.cert, &pair.key)));
        }
        if settings.certificates.is_empty() && settings.listeners.iter().any(|listener| listener.tls) {
            self.loader.error(None, "a listener has `tls = true`, but there is no [[certificate]]");
        }
        if settings.server.trusted_proxy.is_empty() && settings.listeners.iter().any(|listener| listener.proxy_protocol)
        {
            self.loader
                .error(None, "a listener has `proxy_protocol = true`, but there is no `trusted_proxy` to take it from");
        }
        self.trust = self.trust(None, settings.upstream_ca.as_ref()).unwrap_or_default();
        for (name, span, pool) in &settings.pools {
            self.add_pool(name, *span, pool);
        }
        let sites: Vec<_> = settings.sites.iter().map(|(span, site)| self.site(*span, site, settings)).collect();
        Some(Plan {
            routes: self.routes(settings),
            sites: sites.into_iter().collect::<Option<_>>()?,
            pools: std::mem::take(&mut self.pools),
            limits: settings.server.limits(),
            trusted: settings.server.trusted(),
            tls: tls::server_config(&identities),
            trust: self.trust.clone(),
            private_files: Arc::default(),
            wants_reload: false.into(),
        })
    }

    fn trust(&mut self, span: Option<Span>, file: Option<&PathBuf>) -> Option<Trust> {
        if !self.serves {
            return None;
        }
        let file = file?;
        self.files.push(file.clone());
        self.reported(span, Trust::from_file(file))
    }

    /// Returns its place.
    fn add_pool(&mut self, name: &str, span: Option<Span>, pool: &PoolSettings) -> usize {
        let trust = self.trust(span, pool.ca.as_ref()).unwrap_or_else(|| self.trust.clone());
        let policy = UpstreamPolicy { allowed: Vec::new(), connect_to: pool.connect_to.clone() };
        let mut members = Vec::new();
        for member in &pool.members.0 {
            let endpoint = match &member.url {
                UpstreamUrl::Echo | UpstreamUrl::Files if pool.members.0.len() == 1 => continue,
                UpstreamUrl::Echo | UpstreamUrl::Files => {
                    Err(format!("`{}` cannot share a pool with other upstreams", member.url))
                }
                UpstreamUrl::Unix(path) => Ok(Endpoint::unix(path.clone())),
                UpstreamUrl::Tcp { tls, authority } => {
                    Endpoint::tcp(authority, tls.then_some(&trust), pool.server_name.as_deref(), &policy)
                }
            };
            let url = member.url.to_string();
            let weight = member.weight.map_or(1, |weight| weight.get().into());
            if members.iter().any(|earlier: &Member| earlier.url == url) {
                self.loader
                    .error(span, format!("the upstream {url} is listed twice"))
                    .help("to favour it, give it a `weight` in a config file");
            }
            members.extend(self.reported(span, endpoint).map(|endpoint| Member {
                url,
                endpoint,
                weight,
                is_healthy: true.into(),
            }));
        }
        if pool.members.0.is_empty() {
            self.loader.error(span, format!("the pool `{name}` has no `members`"));
        }
        let pool = Pool {
            name: name.to_owned(),
            members,
            balance: pool.balance,
            max_failures: pool.max_failures.map_or(3, Into::into),
            eject_for: seconds_unless(pool.eject_for, 10),
            health_check: pool.health.as_ref().and_then(|health| self.reported(span, health_check(health))),
        };
        self.pools.push(pool);
        self.pools.len() - 1
    }

    fn site(&mut self, span: Option<Span>, site: &SiteSettings, settings: &Settings) -> Option<Site> {
        let host = site.hosts.first().map_or("*", String::as_str);
        let prefix = site.prefix.as_deref().unwrap_or_default();
        let name = site.name.clone().unwrap_or_else(|| format!("{host}{prefix}"));
        let (pool, upstreams) = self.default_upstream(&name, span, site, settings).unzip();
        let upstreams = upstreams.unwrap_or_default();
        let fallback = self.fallback(&name, span, site);
        let deployment = Deployment {
            upstream: match upstreams.first() {
                None => DefaultUpstream::None,
                Some(UpstreamUrl::Files) => DefaultUpstream::Files,
                Some(_) => DefaultUpstream::Server,
            },
            has_fastcgi: !site.fastcgi.0.is_empty(),
            has_http_fallback: fallback.http.is_some(),
            has_https_fallback: fallback.https.is_some(),
        };
        if deployment.has_fastcgi && !deployment.serves_files() {
            self.loader
                .error(span, "FastCGI runs the scripts of a site that rerail serves")
                .help("add `--upstream files`");
        }
        let surroundings = Surroundings {
            listeners: settings.listeners.iter().map(|listener| (listener.tls, listener.address.0.port())).collect(),
            upstreams: upstreams.iter().map(UpstreamUrl::to_string).collect(),
        };
        let policy = RuleOptions {
            allow_upstream: site.allow_upstream.clone(),
            connect_to: site.connect_to.clone(),
            ..RuleOptions::default()
        };
        let with_outlines = self.loader.options.with_outlines;
        let overlay = &self.loader.options.overlay;
        let keeps_going = self.loader.options.keep_going && deployment.serves_files();
        let complete = |options: RuleOptions| RuleOptions {
            surroundings: surroundings.clone(),
            deployment,
            with_outlines,
            overlay: Arc::clone(overlay),
            keep_going: options.keep_going || keeps_going,
            ..options
        };
        let each: Vec<_> = site.rules.0.iter().cloned().chain([policy]).map(complete).collect();
        self.files.extend(each.iter().filter_map(|options| Some(options.base.join(options.rules.as_ref()?))));
        let Loaded { rules, report } = Loaded::in_order(&each);
        self.recipes.push(Recipe { options: each, inputs: report.inputs.clone() });
        self.site_reports.push(report);
        Some(Site { name, rules: rules?, pool, fastcgi: site.fastcgi.0.clone(), fallback })
    }

    /// The place of a site's pool, and its members.
    fn default_upstream(
        &mut self,
        name: &str,
        span: Option<Span>,
        site: &SiteSettings,
        settings: &Settings,
    ) -> Option<(usize, Vec<UpstreamUrl>)> {
        if !site.upstream.0.is_empty() {
            if site.pool.is_some() {
                self.loader.error(span, "a site has both `upstream` and `pool`").help("keep one of them");
            }
            let place = self.add_pool(name, span, &PoolSettings::of(&site.upstream.0, &site.connect_to));
            return Some((place, site.upstream.0.clone()));
        }
        let wanted = site.pool.as_ref()?;
        let names = || settings.pools.iter().map(|(name, ..)| name.as_str());
        let Some(place) = names().position(|name| name == wanted) else {
            self.loader.error(span, format!("there is no [pool.{wanted}]")).suggest(wanted, names());
            return None;
        };
        let (.., pool) = &settings.pools[place];
        Some((place, pool.members.0.iter().map(|member| member.url.clone()).collect()))
    }

    fn fallback(&mut self, name: &str, span: Option<Span>, site: &SiteSettings) -> FallbackPools {
        let mut pools = FallbackPools::default();
        for url in &site.fallback.0 {
            let (scheme, slot) = match url {
                UpstreamUrl::Files => {
                    self.loader.error(span, "the fallback is the old server, and cannot be `files`");
                    continue;
                }
                UpstreamUrl::Tcp { tls: true, .. } => ("https", &mut pools.https),
                _ => ("http", &mut pools.http),
            };
            let settings = PoolSettings::of(std::slice::from_ref(url), &site.connect_to);
            if slot.replace(self.add_pool(&format!("{name} {scheme} fallback"), span, &settings)).is_some() {
                self.loader
                    .error(span, format!("there is more than one fallback for {scheme}"))
                    .help("give one for http and one for https");
            }
        }
        pools
    }

    fn routes(&mut self, settings: &Settings) -> SiteTable {
        let mut routes = Vec::new();
        let mut taken = HashSet::new();
        for (number, (span, site)) in settings.sites.iter().enumerate() {
            let prefix = site.prefix.as_deref().unwrap_or("/");
            let is_plain = |segment: &str| {
                !matches!(segment, "" | "." | "..") && !segment.contains(['%', '?', '#', ';', '\\', '*'])
            };
            if !prefix.strip_prefix('/').is_some_and(|rest| rest.split_terminator('/').all(is_plain)) {
                self.loader
                    .error(*span, format!("the prefix `{prefix}` is not a plain path"))
                    .help("write it decoded and from the root, such as /shop");
            }
            for host in site.hosts.iter().map(String::as_str).chain(site.hosts.is_empty().then_some("*")) {
                let name = host.strip_prefix("*.").unwrap_or(host).as_bytes();
                if host != "*"
                    && Authority::parse(name).is_none_or(|authority| authority.host != name || name.is_empty())
                {
                    self.loader
                        .error(*span, format!("`{host}` is not a host name"))
                        .help("write NAME or *.DOMAIN in ASCII, with no scheme or port");
                }
                let host = host.trim_end_matches('.');
                if !taken.insert((host.to_ascii_lowercase(), prefix.trim_end_matches('/'))) {
                    self.loader.error(
                        *span,
                        format!("an earlier site already has the host `{host}` and the prefix `{prefix}`"),
                    );
                }
                routes.push((host, prefix, number));
            }
        }
        SiteTable::new(routes)
    }
}

fn health_check(health: &HealthSettings) -> Result<HealthCheck, String> {
    if !health.path.starts_with('/') || !ByteSet::VISIBLE.contains_all(health.path.as_bytes()) {
        return Err(format!("the health check's path `{}` must start with / and be percent-encoded", health.path));
    }
    if health.host.as_ref().is_some_and(|host| Authority::parse(host.as_bytes()).is_none()) {
        return Err("the health check's host is not valid".into());
    }
    let interval = seconds_unless(health.interval, 2);
    let timeout = seconds_unless(health.timeout, 2);
    Ok(HealthCheck { path: health.path.clone(), host: health.host.clone(), interval, timeout })
}
