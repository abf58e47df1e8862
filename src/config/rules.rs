//! The options that name a rule set, and loading it.

use std::path::PathBuf;

use crate::dialect::{Dialect, Surroundings};
use crate::engine::load::{Report, Severity};
use crate::engine::{ConnectTo, HostPattern, LoadOptions, Loader, Rules, UpstreamPolicy};

#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Rules")]
pub struct RuleOptions {
    /// A rule file or folder. With none, requests pass through
    #[arg(long, value_name = "PATH")]
    pub rules: Option<PathBuf>,

    /// The product that the rules were written for [default: detected from name and content]
    #[arg(long, value_name = "NAME", requires = "rules")]
    pub dialect: Option<Dialect>,

    /// A local copy of the site's files, for rules that test whether a file exists
    #[arg(long, value_name = "DIR")]
    pub document_root: Option<PathBuf>,

    /// Tyk session objects by token, as one JSON object
    #[arg(long, value_name = "FILE")]
    pub sessions: Option<PathBuf>,

    /// Ignore a feature that rerail refuses, because the upstream still enforces it. Repeatable
    #[arg(long, value_name = "NAME")]
    pub allow_unsupported: Vec<String>,

    /// Serve the rest of a tree that has broken .htaccess or web.config files; their folders answer 500
    #[arg(long)]
    pub keep_going: bool,

    /// Let rules proxy to this host although the request supplied it: HOST, HOST:PORT or *.DOMAIN. Repeatable
    #[arg(long, value_name = "HOST")]
    pub allow_upstream: Vec<HostPattern>,

    /// Connect to HOST2:PORT2 for upstreams named HOST:PORT, as in curl. An empty HOST or PORT matches all. Repeatable
    #[arg(long, value_name = "HOST:PORT:HOST2:PORT2")]
    pub connect_to: Vec<ConnectTo>,

    /// Where relative paths start. Empty for the working directory.
    #[arg(skip)]
    pub base: PathBuf,

    #[arg(skip)]
    pub surroundings: Surroundings,

    /// Use the plain evaluator, which tries every rule in order.
    #[arg(skip)]
    pub without_index: bool,
}

pub struct Loaded {
    /// `None` if the report has an error.
    pub rules: Option<Rules>,
    pub report: Report,
}

impl RuleOptions {
    pub fn load(&self) -> Loaded {
        let options = LoadOptions {
            base: self.base.clone(),
            document_root: self.document_root.clone(),
            sessions: self.sessions.clone(),
            allow_unsupported: self.allow_unsupported.clone(),
            keep_going: self.keep_going,
            without_index: self.without_index,
        };
        let mut loader = Loader::new(&options);
        let set = self.rules.as_ref().and_then(|path| {
            let path = loader.resolve(path);
            self.dialect.or_else(|| Dialect::detect(&path, &mut loader))?.load(&path, &self.surroundings, &mut loader)
        });
        let policy = UpstreamPolicy { allowed: self.allow_upstream.clone(), connect_to: self.connect_to.clone() };
        let mut report = loader.report;
        // An inherited rule is in several lists, and an included file may be read more than once.
        report.rules.sort_unstable();
        report.rules.dedup();
        report.diagnostics.sort_by(|a, b| (a.span, &a.message).cmp(&(b.span, &b.message)));
        report.diagnostics.dedup_by(|a, b| (a.span, &a.message) == (b.span, &b.message));
        let is_whole = report.count(Severity::Error) == 0 && set.is_some() == self.rules.is_some();
        let rules =
            is_whole.then(|| Rules { set, policy, sources: report.sources.clone(), spans: report.rules.clone() });
        Loaded { rules, report }
    }
}

impl Loaded {
    /// Every error and warning, ready to print.
    pub fn diagnostics(&self, colour: bool) -> String {
        self.report
            .diagnostics
            .iter()
            .map(|diagnostic| diagnostic.render(&self.report.sources, colour) + "\n\n")
            .collect()
    }
}
