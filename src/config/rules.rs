//! The options that name a rule set, and loading it.

use std::path::PathBuf;
use std::sync::Arc;

use crate::dialect::{ContextPath, Dialect, DialectOptions, PathMap, Surroundings, TykOptions, load_maps};
use crate::engine::load::{Overlay, Report, Severity};
use crate::engine::{
    ConnectTo, Deployment, HostPattern, LoadOptions, Loader, PlainSite, RuleSet, Rules, UpstreamPolicy, behind, chain,
};

/// Flags, and under the same names the keys of a `[[site.rules]]` table.
#[derive(Clone, Debug, Default, clap::Args, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
#[command(next_help_heading = "Rules", about = None, long_about = None)]
pub struct RuleOptions {
    /// A rule file or folder. With none, requests pass through
    #[arg(long, value_name = "PATH")]
    #[serde(rename = "path")]
    pub rules: Option<PathBuf>,

    /// The product that the rules were written for [default: detected from name and content]
    #[arg(long, value_name = "NAME", requires = "rules")]
    pub dialect: Option<Dialect>,

    /// Send paths under /FROM to /TO, and map Location back. It applies after --rules. Repeatable
    #[arg(long, value_name = "/FROM=/TO")]
    pub map: Vec<PathMap>,

    /// A local copy of the site's files, for rules that test whether a file exists
    #[arg(long, value_name = "DIR")]
    pub document_root: Option<PathBuf>,

    /// The Tomcat application that the rules belong to [default: the root one]
    #[arg(long, value_name = "/APP")]
    pub context_path: Option<ContextPath>,

    /// Tyk session objects by token, as one JSON object
    #[arg(long, value_name = "FILE")]
    pub sessions: Option<PathBuf>,

    /// Tyk's enable_path_prefix_matching: an endpoint's path must start the request's
    #[arg(long)]
    pub tyk_path_prefix_matching: bool,

    /// Tyk's enable_path_suffix_matching: an endpoint's path must end the request's
    #[arg(long)]
    pub tyk_path_suffix_matching: bool,

    /// Tyk's enable_strict_routes: the listen path /app does not take /apple
    #[arg(long)]
    pub tyk_strict_routes: bool,

    /// Ignore a feature that rerail refuses, because the upstream still enforces it. Repeatable
    #[arg(long, value_name = "NAME")]
    pub allow_unsupported: Vec<String>,

    /// Serve the rest of a tree that has broken .htaccess or web.config files; their folders answer 500
    #[arg(long)]
    pub keep_going: bool,

    /// Let rules proxy to this host although the request supplied it: HOST, HOST:PORT or *.DOMAIN. Repeatable
    #[arg(long, value_name = "HOST")]
    #[serde(skip)]
    pub allow_upstream: Vec<HostPattern>,

    /// Connect to HOST2:PORT2 for upstreams named HOST:PORT, as in curl. An empty HOST or PORT matches all. Repeatable
    #[arg(long, value_name = "HOST:PORT:HOST2:PORT2")]
    #[serde(skip)]
    pub connect_to: Vec<ConnectTo>,

    /// Where relative paths start. Empty for the working directory.
    #[arg(skip)]
    #[serde(skip)]
    pub base: PathBuf,

    #[arg(skip)]
    #[serde(skip)]
    pub surroundings: Surroundings,

    #[arg(skip)]
    #[serde(skip)]
    pub deployment: Deployment,

    /// Use the plain evaluator, which tries every rule in order.
    #[arg(skip)]
    #[serde(skip)]
    pub without_index: bool,

    /// Leave in the report what the linter needs.
    #[arg(skip)]
    #[serde(skip)]
    pub with_outlines: bool,

    #[arg(skip)]
    #[serde(skip)]
    pub overlay: Arc<Overlay>,
}

pub struct Loaded {
    /// `None` if the report has an error.
    pub rules: Option<Rules>,
    pub report: Report,
}

impl RuleOptions {
    pub fn load(&self) -> Loaded {
        Loaded::in_order(std::slice::from_ref(self))
    }

    /// The rule sets that these options name, in the order in which they apply. `None` stands for one that did not load.
    fn load_sets(&self, report: &mut Report, dialects: &mut Vec<Dialect>) -> Vec<Option<Box<dyn RuleSet>>> {
        let options = LoadOptions {
            base: self.base.clone(),
            document_root: self.document_root.clone(),
            sessions: self.sessions.clone(),
            allow_unsupported: self.allow_unsupported.clone(),
            keep_going: self.keep_going,
            deployment: self.deployment,
            without_index: self.without_index,
            with_outlines: self.with_outlines,
            overlay: Arc::clone(&self.overlay),
        };
        let mut loader = Loader::new(&options);
        std::mem::swap(&mut loader.report, report);
        let tyk = TykOptions {
            path_prefix_matching: self.tyk_path_prefix_matching,
            path_suffix_matching: self.tyk_path_suffix_matching,
            strict_routes: self.tyk_strict_routes,
        };
        let own = DialectOptions { tyk, context_path: self.context_path.as_ref() };
        let mut sets = Vec::from_iter(self.rules.as_ref().map(|path| {
            let path = loader.resolve(path);
            let dialect = self.dialect.or_else(|| Dialect::detect(&path, &mut loader))?;
            dialects.push(dialect);
            let (set, gap) = loader.confine("site", |loader| dialect.load(&path, &self.surroundings, own, loader));
            behind(gap, set)
        }));
        sets.extend(load_maps(&self.map, &self.surroundings, &mut loader).map(|maps| Some(Box::new(maps) as _)));
        *report = loader.report;
        sets
    }
}

/// The document root of a site whose rules, if it has any, only forward.
fn plain_root(each: &[RuleOptions], report: &mut Report) -> Option<PathBuf> {
    let document_root = each.iter().find_map(|options| Some(options.base.join(options.document_root.as_ref()?)));
    let options = LoadOptions { document_root, ..LoadOptions::default() };
    let mut loader = Loader::new(&options);
    std::mem::swap(&mut loader.report, report);
    if options.document_root.is_none() {
        loader.error(None, "`--upstream files` has no folder to serve").help("add `--document-root DIR`");
    }
    let root = loader.document_root();
    for file in root.iter().flat_map(|root| [".htaccess", "web.config"].map(|name| root.join(name))) {
        if file.exists() {
            loader
                .warn("rules-not-loaded", None, format!("{} is not applied, so it guards nothing", file.display()))
                .help("give the folder as `--rules`");
        }
    }
    *report = loader.report;
    root
}

impl Loaded {
    /// One site's rule files, of any dialects, as one rule set.
    pub(super) fn in_order(each: &[RuleOptions]) -> Self {
        let mut report = Report::default();
        let mut dialects = Vec::new();
        let sets: Vec<_> = each.iter().flat_map(|options| options.load_sets(&mut report, &mut dialects)).collect();
        let deployment = each.first().map(|options| options.deployment).unwrap_or_default();
        report.deployment = deployment;
        let is_plain = deployment.serves_files() && !dialects.iter().any(|dialect| dialect.has_files());
        let root = if is_plain && sets.iter().all(Option::is_some) { plain_root(each, &mut report) } else { None };
        let policy = UpstreamPolicy {
            allowed: each.iter().flat_map(|options| options.allow_upstream.clone()).collect(),
            connect_to: each.iter().flat_map(|options| options.connect_to.clone()).collect(),
        };
        // An inherited rule is in several lists, and an included file may be read more than once.
        report.rules.sort_unstable();
        report.rules.dedup();
        report.passive_rules.sort_unstable();
        report.diagnostics.sort_by(|a, b| (a.span, &a.message).cmp(&(b.span, &b.message)));
        report.diagnostics.dedup_by(|a, b| (a.span, &a.message) == (b.span, &b.message));
        report.fallbacks.sort_by_key(|fallback| fallback.span);
        report.fallbacks.dedup_by_key(|fallback| fallback.span);
        if report.count(Severity::Error) > 0 {
            return Self { rules: None, report };
        }
        let rules = sets.into_iter().collect::<Option<_>>().map(|sets: Vec<_>| Rules {
            plain_site: root.map(|root| PlainSite::new(root, deployment.has_fastcgi, !sets.is_empty())),
            set: chain(sets),
            policy,
            sources: report.sources.clone(),
            spans: report.rules.clone(),
            passive_spans: report.passive_rules.clone(),
            deployment,
            fallbacks: report.fallbacks.clone(),
        });
        Self { rules, report }
    }

    /// Every error and warning, ready to print.
    pub fn diagnostics(&self, colour: bool) -> String {
        self.report.render(colour)
    }
}
