//! What a rule leads to: loops, chains, failures, and places of the client's choosing.

use super::findings::Findings;
use super::probe::Prober;
use super::{Placed, STYLES};
use crate::engine::outline::Outline;
use crate::engine::pattern::Style;
use crate::engine::{Outcome, Span};
use crate::http::url::split_query;
use crate::workbench::explain::{Address, Question};

/// Browsers give up here.
const MAX_HOPS: usize = 20;
/// A rule that applies this often to a request that fails is going round in circles.
const LOOPING: usize = 3;
const FOREIGN_HOST: &str = "evil.invalid";
/// The ways in which a capture can come to name a host.
const LURES: [&str; 8] = [
    "evil.invalid",
    "https://evil.invalid/",
    "http://evil.invalid/",
    "/evil.invalid",
    "//evil.invalid",
    "\\evil.invalid",
    ".evil.invalid",
    "evil.invalid/",
];

/// One redirect.
pub struct Hop {
    pub rule: Option<Span>,
    pub from: Address,
    to: Address,
}

impl Hop {
    /// Whether it changes at most the scheme and host.
    fn keeps_target(&self) -> bool {
        self.from.target == self.to.target
    }
}

pub fn check(placed: Placed, prober: &mut Prober, findings: &mut Findings) {
    let span = placed.rule.span;
    let mut tried = Vec::new();
    let mut failures = Vec::new();
    let mut chains = Vec::new();
    let mut leaves_site = false;
    for style in STYLES {
        let Some(question) = prober.reach(placed, style).filter(|question| !tried.contains(question)) else { continue };
        let decision = prober.decision();
        leaves_site |= location(prober).is_some() || decision.upstream().is_some();
        if decision.outcome == Outcome::Answer && decision.response.status == 500 {
            let fault = decision.fault.filter(|fault| fault.span == Some(span));
            if !report_internal_loop(&question, prober, findings) {
                failures.extend(fault.map(|fault| fault.cause));
            }
        } else if prober.deciding_rule() == Some(span) {
            match follow(&question, prober) {
                (hops, Some(start)) => report_loop(&question, &hops, start, prober, findings),
                (hops, None) => chains.extend(needless_hop(hops, prober)),
            }
        }
        tried.push(question);
    }
    // What holds for only some of a rule's requests may well be meant.
    let example = || tried.first().cloned();
    if failures.len() == tried.len()
        && let Some(cause) = failures.first()
    {
        let help = "the requests that it takes get 500; `rerail explain` shows the step that fails";
        findings.add("rule-fails", span, format!("this rule fails: {cause}"), help, example);
    }
    if chains.len() == tried.len()
        && let Some((rule, end)) = chains.first()
    {
        let message = format!("this leads to {}, which redirects again", findings.place(*rule));
        let help = format!("point it at the final target, to save a round trip; the example ends at {end}");
        findings.add("redirect-chain", span, message, &help, example);
    }
    if let Some(question) = tried.first() {
        check_query(span, question, prober, findings);
    }
    if leaves_site && takes_free_text(placed.rule) {
        lure(placed, prober, findings);
    }
}

fn location(prober: &Prober) -> Option<String> {
    let decision = prober.decision();
    if decision.outcome != Outcome::Answer {
        return None;
    }
    decision.response.location().map(|location| String::from_utf8_lossy(location).into())
}

/// Adds a parameter to a request that the rule takes, and counts it in the result.
fn check_query(span: Span, question: &Question, prober: &mut Prober, findings: &mut Findings) {
    const PARAMETER: &str = "example=1";
    let mut question = question.clone();
    let target = &mut question.address.target;
    *target += if target.contains('?') { "&" } else { "?" };
    *target += PARAMETER;
    let count_in = |url: &[u8]| {
        let query = split_query(url).1.unwrap_or_default();
        query.split(|byte| b"&?".contains(byte)).filter(|parameter| *parameter == PARAMETER.as_bytes()).count()
    };
    if prober.ask(&question, None) != Some(true) || prober.decision().applied != [span] {
        return;
    }
    let result = location(prober).map(Vec::from).or_else(|| prober.decision().changed_target().map(Vec::from));
    if result.is_some_and(|url| count_in(&url) > 1) && !findings.dialect_gave("query-doubled") {
        let message = "the target holds the query, which is then appended too, so each parameter comes twice";
        let help = "take the query out of the target, or switch off its appending (QSA, appendQueryString)";
        findings.add("query-doubled", span, message, help, || Some(question));
    }
}

/// Follows redirects from the request just decided. Returns them, and where they begin to repeat if they never end.
pub fn follow(first: &Question, prober: &mut Prober) -> (Vec<Hop>, Option<usize>) {
    let mut hops = Vec::<Hop>::new();
    let mut question = first.clone();
    let mut is_here = true;
    while let Some(to) = location(prober).and_then(|location| question.address.join(&location)) {
        let rule = if is_here { prober.deciding_rule() } else { None };
        hops.push(Hop { rule, from: question.address.clone(), to: to.clone() });
        // With a cookie, the next request may well fare otherwise.
        let sets_cookie = prober.decision().response.headers.first(b"Set-Cookie").is_some();
        if sets_cookie || question.method != "GET" || !prober.comes_back(&question.address, &to) {
            break;
        }
        let start = hops.iter().position(|hop| hop.from == to).or((hops.len() == MAX_HOPS).then_some(MAX_HOPS / 2));
        if start.is_some() {
            return (hops, start);
        }
        question = prober.moved(&question, to);
        let Some(is_same_site) = prober.ask(&question, None) else { break };
        is_here = is_same_site;
    }
    (hops, None)
}

/// The second rule of a chain that the first could have spared the client, and where the chain ends.
fn needless_hop(hops: Vec<Hop>, prober: &Prober) -> Option<(Span, Address)> {
    let [first, second, ..] = &hops[..] else { return None };
    let keeps_origin = (first.from.https, &first.from.authority) == (first.to.https, &first.to.authority);
    // A redirect to the site's proper scheme or host is one that few clients need.
    let is_canonical = first.keeps_target() || (second.keeps_target() && keeps_origin);
    Some((second.rule.filter(|&rule| !is_canonical && !prober.looks_beyond_url(rule))?, hops.last()?.to.clone()))
}

/// Names the rules of a loop after the first, which the finding points at.
fn accomplices(rules: &[Span], findings: &Findings) -> String {
    let places: Vec<_> = rules.iter().skip(1).take(4).map(|&rule| findings.place(rule)).collect();
    if places.is_empty() { String::new() } else { format!(", with {}", places.join(" and ")) }
}

/// Without the site's files, rules that test for them go where they otherwise would not.
fn misses_files(rules: &[Span], prober: &Prober, findings: &Findings) -> bool {
    let has_no_files = |rule| findings.dialect_gave("no-document-root") || prober.stands_alone(rule);
    rules.iter().any(|&rule| prober.looks_beyond_url(rule) && has_no_files(rule))
}

fn report_loop(question: &Question, hops: &[Hop], start: usize, prober: &Prober, findings: &mut Findings) {
    let mut rules: Vec<_> = hops[start..].iter().filter_map(|hop| hop.rule).collect();
    rules.sort_unstable();
    rules.dedup();
    // Such a rule waits for a header from a balancer that has ended TLS.
    let awaits_header = hops.iter().all(Hop::keeps_target) && rules.iter().any(|&rule| prober.looks_beyond_url(rule));
    if let Some(&first) = rules.first()
        && !awaits_header
        && !misses_files(&rules, prober, findings)
    {
        let message = format!("this redirects in a loop{}", accomplices(&rules, findings));
        let help = "narrow the pattern, or add a condition, so that the target is not redirected again";
        findings.add("redirect-loop", first, message, help, || Some(question.clone()));
    }
}

/// Returns whether the failure of the request just decided came of a loop.
fn report_internal_loop(question: &Question, prober: &Prober, findings: &mut Findings) -> bool {
    let mut applied = prober.decision().applied.clone();
    applied.sort_unstable();
    let runs = applied.chunk_by(Span::eq).filter(|run| run.len() >= LOOPING);
    let mut rules: Vec<_> = runs.map(|run| run[0]).collect();
    // Rules that only set a variable come round with the others, so the one that decided is blamed.
    if let Some(place) = rules.iter().position(|&rule| Some(rule) == prober.deciding_rule()) {
        rules[..=place].rotate_right(1);
    }
    if let Some(&first) = rules.first()
        && !misses_files(&rules, prober, findings)
    {
        let message = format!("this rewrites in a loop{}, which ends in 500", accomplices(&rules, findings));
        let help = match prober.looks_beyond_url(first) {
            true => "see that the result is not rewritten again; if a file test should stop it, rerail lacks that file",
            false => "narrow the pattern, or add a condition, so that the result is not rewritten again",
        };
        findings.add("rewrite-loop", first, message, help, || Some(question.clone()));
        for &rule in &rules {
            findings.dismiss("rewrite-loop", rule);
        }
    }
    !rules.is_empty()
}

/// Whether a browser would take `location` to the foreign host. It reads `\` as `/`.
fn leads_astray(location: &str, from: &Address) -> bool {
    let location = location.replace('\\', "/").to_ascii_lowercase();
    let [own, other] = if from.https { ["https:", "http:"] } else { ["http:", "https:"] };
    // After another scheme than its own, it needs no slashes to see a host.
    let rest =
        location.strip_prefix(other).or_else(|| location.strip_prefix(own).unwrap_or(&location).strip_prefix("//"));
    let authority = rest.and_then(|rest| rest.trim_start_matches('/').split(['/', '?', '#']).next());
    authority.is_some_and(|authority| authority.ends_with(FOREIGN_HOST))
}

fn takes_free_text(rule: &Outline) -> bool {
    let style = Style { filling: Some(FOREIGN_HOST), takes_optional: true, ..Style::PLAIN };
    let mut samples = rule
        .criteria()
        .filter(|criterion| !criterion.negated)
        .filter_map(|criterion| criterion.pattern.as_ref()?.sample(style));
    rule.matcher.as_ref().is_none_or(|matcher| matcher.negated)
        || samples.any(|sample| memchr::memmem::find(&sample, FOREIGN_HOST.as_bytes()).is_some())
}

/// Tries to make the rule send a client, or the proxy, to a host that the URL names.
fn lure(placed: Placed, prober: &mut Prober, findings: &mut Findings) {
    let span = placed.rule.span;
    for filling in LURES.map(Some) {
        let Some(question) = prober.reach(placed, Style { filling, takes_optional: true, ..Style::PLAIN }) else {
            continue;
        };
        if prober.deciding_rule() != Some(span) {
            continue;
        }
        if let Some(location) = location(prober).filter(|location| leads_astray(location, &question.address)) {
            let message = format!("a link to this site can send its visitor anywhere, such as to {location}");
            let help = "start the target with a fixed host and a `/`, or let the pattern take only known values";
            return findings.add("open-redirect", span, message, help, || Some(question));
        }
        let decision = prober.decision();
        let is_chosen = decision.upstream().is_some_and(|it| it.authority.ends_with(FOREIGN_HOST.as_bytes()));
        if is_chosen && !findings.dialect_gave("client-chooses-upstream") {
            let help = "write the host in the rule, with a `/` after it";
            let message = "the upstream's host can come from the request";
            return findings.add("client-chooses-upstream", span, message, help, || Some(question));
        }
    }
}
