//! Making up requests for a rule, and putting them to the engine.
//!
//! A rule's outline gives a sample for each part of the request that it tests, but not the URL of its folder, its host
//! or its scheme. Those are guessed, the likeliest first, and the engine says which guess reaches the rule.

use std::ffi::OsStr;
use std::time::Instant;

use foldhash::{HashMap, HashSet};

use super::Placed;
use crate::engine::load::{Report, Sources};
use crate::engine::outline::{Criterion, Facet, Mount};
use crate::engine::pattern::{PatternCaches, Style};
use crate::engine::{Decision, Span, Step, Trace};
use crate::http::escape::{ByteSet, Escaper};
use crate::http::url::{Authority, scheme_name};
use crate::proxy::Plan;
use crate::workbench::explain::{Address, HeaderLine, LOOPBACK, Question, USUAL_HOST};
use crate::workbench::simulation::Simulator;

/// How many segments of a folder's name may be part of a URL.
const MAX_FOLDER_DEPTH: usize = 8;
/// Up to this many rules in a list, it is quick to try them all with a trace.
const MAX_TRACED_RULES: usize = 2_000;
const FORWARDED_PROTO: &str = "X-Forwarded-Proto";

pub struct Prober<'a> {
    plan: &'a Plan,
    site: usize,
    sources: &'a Sources,
    /// The hosts that are known to lead to the site, and the path below which it is.
    hosts: Vec<String>,
    prefix: &'a str,
    /// The site's own name or a usual one, without `www.`.
    domain: String,
    mounts: Vec<&'a Mount>,
    /// Without `www.`.
    named_hosts: HashSet<String>,
    /// The rules about requests, with whether each depends on more than the URL.
    request_rules: HashMap<Span, bool>,
    /// Whether the rules expect a balancer to tell them the scheme.
    reads_forwarded_proto: bool,
    deadline: Instant,
    simulator: Simulator,
    /// Every rule that has applied to some request.
    pub reached: HashSet<Span>,
    pub caches: PatternCaches,
}

fn bare_host(host: &str) -> String {
    host.to_ascii_lowercase().trim_start_matches("www.").into()
}

/// A sample as a browser would send it.
fn on_the_wire(sample: &[u8]) -> String {
    let mut text = Vec::new();
    Escaper::keeping(ByteSet::VISIBLE.without(b"\\#\"<>")).escape(sample, &mut text);
    String::from_utf8_lossy(&text).into()
}

/// `domain` fills the free part of a host, so that the result is a name that a real server takes.
fn sample_of(criterion: &Criterion, style: Style, domain: &str) -> Option<Vec<u8>> {
    let filling = match criterion.facet {
        Facet::Host => Some(domain),
        // A client can be lured to any URL, but its other headers are its own.
        Facet::Method | Facet::Header(_) => None,
        _ => style.filling,
    };
    criterion.pattern.as_ref()?.sample(Style { filling, ..style })
}

fn without_repeats(mut list: Vec<String>) -> Vec<String> {
    let mut seen = HashSet::default();
    list.retain(|text| seen.insert(text.clone()));
    list
}

impl<'a> Prober<'a> {
    pub fn new(
        plan: &'a Plan,
        site: usize,
        (site_hosts, prefix): (&[String], &'a str),
        report: &'a Report,
        given_hosts: &[String],
        deadline: Instant,
    ) -> Self {
        let domain = bare_host(given_hosts.first().map_or(USUAL_HOST, String::as_str));
        let mut mounts = Vec::from_iter(&report.outlines.mounts);
        mounts.sort_by_key(|mount| mount.span);
        let rules = report.outlines.lists.iter().flat_map(|list| &list.rules);
        let criteria = rules.clone().flat_map(|rule| rule.criteria());
        let tested =
            criteria.clone().filter(|it| it.facet == Facet::Host).filter_map(|it| sample_of(it, Style::PLAIN, &domain));
        let declared = mounts.iter().map(|mount| mount.host.clone()).chain(given_hosts.iter().cloned());
        let named_hosts = tested.map(|host| on_the_wire(&host)).chain(declared).map(|host| bare_host(&host)).collect();
        let request_rules = rules
            .filter(|rule| rule.matcher.as_ref().is_none_or(|matcher| matcher.facet != Facet::Other))
            .map(|rule| {
                (rule.span, rule.criteria().any(|criterion| matches!(criterion.facet, Facet::Header(_) | Facet::Other)))
            });
        let is_proto = |criterion: &Criterion| matches!(&criterion.facet, Facet::Header(it) if it.eq_ignore_ascii_case(FORWARDED_PROTO));
        let routed = site_hosts.first().filter(|host| *host != "*").map(|host| host.replace('*', "www"));
        Self {
            plan,
            site,
            sources: &report.sources,
            hosts: given_hosts.iter().cloned().chain(routed).collect(),
            prefix,
            domain,
            mounts,
            named_hosts,
            request_rules: request_rules.collect(),
            reads_forwarded_proto: criteria.clone().any(is_proto),
            deadline,
            simulator: Simulator::new(plan),
            reached: HashSet::default(),
            caches: PatternCaches::default(),
        }
    }

    pub fn is_out_of_time(&self) -> bool {
        Instant::now() > self.deadline
    }

    /// About the last request.
    pub fn decision(&self) -> &Decision {
        &self.simulator.decision
    }

    /// The rule that settled the last request, whatever then edited its answer.
    pub fn deciding_rule(&self) -> Option<Span> {
        let applied = &self.decision().applied;
        applied.iter().rfind(|span| self.request_rules.contains_key(span)).or(applied.last()).copied()
    }

    /// Whether a rule tests files, headers or the like, which real requests may have otherwise than ours.
    pub fn looks_beyond_url(&self, rule: Span) -> bool {
        self.request_rules.get(&rule) == Some(&true)
    }

    /// Whether a rule is in a folder's own file, which has been copied without the rest of the folder.
    pub fn stands_alone(&self, rule: Span) -> bool {
        let path = self.sources.of(rule).path();
        let is_hidden = |name: &OsStr| name.as_encoded_bytes().starts_with(b".");
        let entries = path.parent().and_then(|folder| folder.read_dir().ok());
        path.file_name().is_some_and(is_hidden)
            && entries.is_some_and(|all| all.flatten().all(|it| is_hidden(&it.file_name())))
    }

    /// Whether a client that is sent from one address to the other comes back to this proxy.
    pub fn comes_back(&self, from: &Address, to: &Address) -> bool {
        let host = bare_host(&to.host());
        let is_own = host == bare_host(&from.host()) || self.named_hosts.contains(&host);
        (is_own || self.plan.routes.names(to.host().as_bytes())) && matches!(to.port(), 80 | 443)
    }

    /// The request that a redirect to `address` leads to.
    pub fn moved(&self, question: &Question, address: Address) -> Question {
        let mut next = Question { address, ..question.clone() };
        if self.reads_forwarded_proto {
            next.headers.retain(|line| !line.is(FORWARDED_PROTO));
            next.headers.push(HeaderLine::new(FORWARDED_PROTO, scheme_name(next.address.https)));
        }
        next
    }

    /// Decides a request. Returns whether the site that took it, if any did, is the one being linted.
    pub fn ask(&mut self, question: &Question, trace: Option<&mut Trace>) -> Option<bool> {
        if self.is_out_of_time() {
            return None;
        }
        let mut request = question.request(&self.plan.trusted).ok()?;
        let site = self.plan.routes.choose(&request, &mut Vec::new()).ok()?;
        self.simulator.decide(&self.plan.sites[site].rules, &mut request, b"", trace);
        if site == self.site {
            self.reached.extend(&self.simulator.decision.applied);
        }
        Some(site == self.site)
    }

    /// The first request in this style that leaves a decision which passes the test.
    pub fn find(&mut self, placed: Placed, style: Style, mut test: impl FnMut(&mut Self) -> bool) -> Option<Question> {
        self.questions(placed, style).find_map(|question| {
            let question = self.moved(&question, question.address.clone());
            (self.ask(&question, None) == Some(true) && test(self)).then_some(question)
        })
    }

    /// A request to which the rule applies.
    pub fn reach(&mut self, placed: Placed, style: Style) -> Option<Question> {
        self.find(placed, style, |prober| prober.decision().applied.contains(&placed.rule.span))
    }

    /// The steps of a request with every rule tried in order, unless the rule's list is too long for that.
    fn steps(&mut self, placed: Placed, question: &Question) -> Option<Vec<Step>> {
        if placed.list.rules.len() > MAX_TRACED_RULES {
            return None;
        }
        let mut trace = Trace { every_rule: true, ..Trace::default() };
        self.ask(question, Some(&mut trace))?.then_some(trace.steps)
    }

    /// Whether it is certain that a request does not get as far as the rule's pattern.
    pub fn is_never_tried(&mut self, placed: Placed, question: &Question) -> bool {
        let is_try = |step: &Step| matches!(*step, Step::Pattern { span, .. } if span == placed.rule.span);
        self.steps(placed, question).is_some_and(|steps| !steps.iter().any(is_try))
    }

    /// A request that looks right for the rule, and on which the pattern or condition at `criterion` is tried in vain.
    pub fn near_miss(&mut self, placed: Placed, criterion: Span) -> Option<Question> {
        let is_miss = |step: &Step| match *step {
            Step::Pattern { span, matched: false, .. } | Step::Condition { span, held: false, .. } => span == criterion,
            _ => false,
        };
        let mut questions = self.questions(placed, Style::PLAIN);
        questions.find(|question| self.steps(placed, question).is_some_and(|steps| steps.iter().any(is_miss)))
    }

    /// Those on either side of a rule in its file, or else the first of all.
    fn mounts_near(&self, span: Span) -> Vec<&'a Mount> {
        let after = self.mounts.partition_point(|mount| mount.span <= span);
        let around = self.mounts.iter().skip(after.saturating_sub(1)).take(2).copied();
        let near = Vec::from_iter(around.filter(|it| std::ptr::eq(self.sources.of(it.span), self.sources.of(span))));
        if near.is_empty() { self.mounts.iter().take(2).copied().collect() } else { near }
    }

    /// Guesses at a request for the rule, the likeliest first.
    fn questions(&self, Placed { list, rule }: Placed, style: Style) -> impl Iterator<Item = Question> + use<> {
        let mut below_folder = None;
        let mut targets = Vec::new();
        let mut hosts = Vec::new();
        let mut query = Vec::new();
        let mut method = None;
        let mut headers = Vec::new();
        for criterion in rule.criteria().filter(|criterion| !criterion.negated && !criterion.is_alternative) {
            let Some(sample) = sample_of(criterion, style, &self.domain) else { continue };
            let text = String::from_utf8_lossy(&sample);
            let wire = on_the_wire(&sample);
            match &criterion.facet {
                Facet::PathInFolder if style.filling.is_some() => below_folder = Some(format!("/{wire}")),
                Facet::Path | Facet::PathInFolder | Facet::PathTail | Facet::Target => {
                    let path = if wire.starts_with('/') { wire } else { format!("/{wire}") };
                    if below_folder.is_none() && rule.matcher.as_ref().is_some_and(|it| std::ptr::eq(it, criterion)) {
                        below_folder = Some(path);
                    } else {
                        targets.push(path);
                    }
                }
                Facet::RequestLine => {
                    targets.extend(text.split(' ').find(|it| it.starts_with('/')).map(|it| on_the_wire(it.as_bytes())));
                }
                Facet::Query => query.push(wire),
                Facet::Host if Authority::parse(&sample).is_some_and(|it| !it.host.is_empty()) => {
                    hosts.push(if wire.ends_with('.') { wire + "example.com" } else { wire });
                }
                Facet::Method => method = Some(wire),
                Facet::Header(name) if !text.contains(char::is_control) => headers.push(HeaderLine::new(name, text)),
                _ => {}
            }
        }
        let mounts = self.mounts_near(rule.span);
        let folder = list.folder.trim_end_matches('/');
        let tails = folder.rmatch_indices('/').take(MAX_FOLDER_DEPTH).map(|(at, _)| &folder[at..]);
        let bases = mounts.iter().map(|it| it.path.as_str()).chain(["", self.prefix]).chain(tails);
        let path = below_folder.unwrap_or_else(|| format!("/{}", on_the_wire(style.filling.unwrap_or("a").as_bytes())));
        targets.extend(bases.map(|base| on_the_wire(base.trim_end_matches('/').as_bytes()) + &path));
        for target in targets.iter_mut().filter(|target| !query.is_empty() && !target.contains('?')) {
            *target = format!("{target}?{}", query.join("&"));
        }
        hosts.extend(self.hosts.iter().chain(mounts.iter().map(|it| &it.host)).filter(|it| !it.is_empty()).cloned());
        hosts.extend([USUAL_HOST.into(), bare_host(USUAL_HOST)]);
        let targets = without_repeats(targets);
        let hosts = without_repeats(hosts);
        (0..2 * hosts.len() * targets.len()).map(move |turn| {
            let target = targets[turn % targets.len()].clone();
            let rest = turn / targets.len();
            let address = Address { https: rest.is_multiple_of(2), authority: hosts[rest / 2].clone(), target };
            Question::new(method.as_deref(), address, headers.clone(), None, LOOPBACK)
        })
    }
}
