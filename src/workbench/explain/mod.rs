//! Why a request comes out as it does: the trace with its files and lines, the outcome, and where redirects lead.
//! The terminal, `--json`, a failed test and the admin page all show the same `Account`.

mod address;
mod outcome;
mod question;
mod secrets;
mod steps;
mod text;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use serde::Serialize;

pub use self::address::{Address, USUAL_HOST};
use self::outcome::{Observed, Outcome};
pub use self::question::{HeaderLine, LOOPBACK, Question, direct_arrival};
use self::secrets::Secrets;
use self::steps::PlacedStep;
pub use self::steps::{Place, file_name, working_folder};
use super::simulation::{Exchange, Reply, Simulator, route};
use crate::engine::{Rules, Step, Trace};
use crate::http::request::Refusal;
use crate::http::{Request, Role};
use crate::proxy::Plan;

/// As many as browsers follow.
const MAX_REDIRECTS: usize = 20;
/// Only a loop makes more.
pub const USUAL_MOST_STEPS: usize = 200;

fn shown(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

pub struct Explainer<'a> {
    pub plan: &'a Plan,
    /// Rules to use in place of the plan's, by the numbers of their sites.
    pub edited: &'a [(usize, Rules)],
    /// Show the rules that do not match too.
    pub every_rule: bool,
    pub most_steps: usize,
    /// In the outcome. A trace never has them.
    pub shows_secrets: bool,
    pub follows: bool,
    /// Hosts that are this site too, beside those that the plan names.
    pub own_hosts: &'a [String],
    /// Files below it are named from here.
    pub base: PathBuf,
    pub reply: Reply,
}

/// What happened to one request.
#[derive(Debug, Serialize)]
pub struct Account {
    /// Its name, if there are several.
    site: Option<String>,
    steps: Vec<PlacedStep>,
    /// Those on the upstream's reply, or on the rules' own answer.
    response_steps: Vec<PlacedStep>,
    outcome: Outcome,
    decided_by: Option<Place>,
    /// Why the answer is the proxy's and not a rule's.
    fault: Option<&'static str>,
    /// The rule files that the request passed.
    #[serde(skip)]
    files: BTreeSet<PathBuf>,
}

#[derive(Debug, Serialize)]
pub struct Hop {
    method: String,
    url: String,
    #[serde(flatten)]
    account: Account,
}

#[derive(Debug, Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
enum Ending {
    /// The last hop is no redirect.
    Arrived,
    LeftSite {
        url: String,
        host: Option<String>,
    },
    /// The next request would be that of this hop, counting from 1.
    Loop {
        back_to: usize,
    },
    TooLong,
}

#[derive(Debug, Serialize)]
pub struct Explanation {
    hops: Vec<Hop>,
    /// If redirects were followed.
    ending: Option<Ending>,
}

impl Explanation {
    /// Whether a request passed this rule file.
    pub fn passes(&self, file: &Path) -> bool {
        self.hops.iter().any(|hop| hop.account.files.contains(file))
    }

    pub fn never_ends(&self) -> bool {
        matches!(self.ending, Some(Ending::Loop { .. } | Ending::TooLong))
    }
}

impl<'a> Explainer<'a> {
    pub fn new(plan: &'a Plan) -> Self {
        Self {
            plan,
            edited: &[],
            every_rule: false,
            most_steps: USUAL_MOST_STEPS,
            shows_secrets: false,
            follows: false,
            own_hosts: &[],
            base: working_folder(),
            reply: Reply::page(),
        }
    }

    pub fn explain(&self, mut question: Question) -> Explanation {
        let first_host = question.address.host();
        let mut hops = Vec::new();
        let mut asked = Vec::new();
        let ending = loop {
            let request = question.request(&self.plan.trusted);
            let account = self.account(request, question.body.as_deref().unwrap_or_default());
            let hop = Hop { method: question.method.clone(), url: question.address.to_string(), account };
            let Outcome::Redirect(answer) = &hops.push_mut(hop).account.outcome else {
                break Ending::Arrived;
            };
            let location = answer.location.as_deref().unwrap_or_default();
            let address = match question.address.join(location) {
                Some(next) if self.follows && self.is_own(&next.host(), &first_host) => next,
                next => break Ending::LeftSite { url: location.into(), host: next.map(|next| next.host()) },
            };
            let lines = answer.headers.iter().filter_map(|line| line.parse::<HeaderLine>().ok());
            let cookies: Vec<_> = lines.filter(|line| line.is("Set-Cookie")).map(|line| line.value).collect();
            let next = question.redirected(answer.status, address, &cookies);
            asked.push(std::mem::replace(&mut question, next));
            match asked.iter().position(|earlier| *earlier == question) {
                Some(earlier) => break Ending::Loop { back_to: earlier + 1 },
                None if asked.len() > MAX_REDIRECTS => break Ending::TooLong,
                None => {}
            }
        };
        Explanation { hops, ending: self.follows.then_some(ending) }
    }

    /// Rules answer for any host, so they cannot say which hosts lead here.
    fn is_own(&self, host: &str, first_host: &str) -> bool {
        host.trim_start_matches("www.") == first_host.trim_start_matches("www.")
            || self.own_hosts.iter().any(|own| own.eq_ignore_ascii_case(host))
            || self.plan.routes.names(host.as_bytes())
    }

    pub fn account(&self, mut request: Result<Request, Refusal>, body: &[u8]) -> Account {
        let (number, request) = match route(self.plan, &mut request) {
            Ok(routed) => routed,
            Err(refusal) => return Account::refused(refusal),
        };
        let site = &self.plan.sites[number];
        let rules = self.edited.iter().find(|(own, _)| *own == number).map_or(&site.rules, |(_, rules)| rules);
        let mut simulator = Simulator::new(self.plan);
        let mut trace = Trace { every_rule: self.every_rule, ..Trace::default() };
        let exchange = simulator.exchange(rules, request, body, self.reply.response(), Some(&mut trace));
        let decision = &simulator.decision;
        let secrets = Secrets::gather(rules, &trace, request, &exchange, decision);
        secrets.conceal_in(&mut trace);
        let secrets = if self.shows_secrets { Secrets::default() } else { secrets };

        let spans = trace.steps.iter().filter_map(steps::span_of);
        let files: BTreeSet<&Path> = spans.map(|span| rules.sources.of(span).path()).collect();
        let response_steps = trace.steps.split_off(trace.response_start.unwrap_or(trace.steps.len()));
        trace.steps.splice(..0, disbelief(request));
        let [steps, response_steps] = [trace.steps, response_steps].map(|mut steps| {
            steps.retain(|step| self.every_rule || !steps::is_miss(step, rules));
            steps::shorten(&mut steps, self.most_steps);
            steps.into_iter().map(|step| steps::place(step, &rules.sources, &self.base)).collect()
        });
        let reply = &self.reply.response();
        let observed = Observed { plan: self.plan, site, rules, request, decision, reply, secrets: &secrets };
        Account {
            site: (self.plan.sites.len() > 1).then(|| site.name.clone()),
            steps,
            response_steps,
            outcome: observed.outcome(&exchange),
            decided_by: exchange.deciding_rule.map(|span| Place::new(span, &rules.sources, &self.base)),
            fault: decision.fault.map(|fault| fault.cause),
            files: files.into_iter().map(PathBuf::from).collect(),
        }
    }
}

impl Account {
    /// For a request that reaches no site.
    fn refused(refusal: Refusal) -> Self {
        let response = Exchange::refused(refusal.status).response.unwrap_or_default();
        Self {
            site: None,
            steps: Vec::new(),
            response_steps: Vec::new(),
            outcome: Outcome::of_answer(&response, &Secrets::default()),
            decided_by: None,
            fault: Some(refusal.cause),
            files: BTreeSet::new(),
        }
    }
}

/// Whoever sends a forwarding header expects it to count.
fn disbelief(request: &Request) -> Option<Step> {
    let claim = request.headers.iter().find(|field| matches!(field.role, Role::ForwardedFor | Role::ForwardedProto))?;
    let name = shown(claim.name);
    let peer = request.arrival.peer.ip();
    (!request.arrival.peer_is_trusted)
        .then(|| Step::note(None, format!("{name} is not believed, as {peer} is not a --trusted-proxy")))
}
