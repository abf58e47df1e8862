//! Puts generated rule files and requests to a real Apache and to rerail, which must agree.
//!
//! `DIFFERENTIAL_SEEDS=100..200 cargo test --test differential` tries other seeds.

mod generate;
mod httpd;

use std::io::Write;
use std::ops::Range;
use std::path::Path;

use rerail::internals::{Dialect, Given, Response, RuleOptions, Rules, Simulator};

use self::generate::Generator;
use self::httpd::Httpd;

const SEEDS: Range<u64> = 0..12;
const SITES: usize = 25;
const REQUESTS: usize = 24;

fn seeds() -> Range<u64> {
    let Ok(range) = std::env::var("DIFFERENTIAL_SEEDS") else { return SEEDS };
    let (first, end) = range.split_once("..").expect("DIFFERENTIAL_SEEDS has the form 0..10");
    first.parse().unwrap()..end.parse().unwrap()
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

/// What the client and the upstream saw, as far as the two servers are meant to agree on it.
fn summary(response: &Response, upstream_saw: Option<String>) -> String {
    // Apache gives a proxied error document the upstream's status, and rerail keeps the error's.
    let status =
        if upstream_saw.as_ref().is_some_and(|seen| seen.starts_with("proxied")) { 200 } else { response.status };
    let names: &[&str] = match &upstream_saw {
        // rerail's own failures carry none of the rules' headers.
        None if response.status == 500 => &[],
        Some(seen) if seen.starts_with("file") => &["X-Trail", "Set-Cookie", "Vary", "Content-Type"],
        _ => &["X-Trail", "Set-Cookie", "Location"],
    };
    let line = |name: &&str| {
        let mut values: Vec<String> = response.headers.all(name.as_bytes()).map(|it| text(it.trim_ascii())).collect();
        values.sort();
        (!values.is_empty()).then(|| format!(", {name}: {values:?}"))
    };
    format!("{status} {}{}", upstream_saw.unwrap_or_default(), names.iter().filter_map(line).collect::<String>())
}

/// `None` where rerail differs on purpose.
fn by_apache(httpd: &Httpd, given: &Given, root: &Path) -> Option<String> {
    let (bytes, mut response) = (httpd.ask(given), Response::default());
    let body = text(&bytes[response.parse(&bytes).unwrap().unwrap().length..]);
    // A rule that makes a path of an earlier rule's URL leaves Apache with a redirect's status and no Location.
    if (300..400).contains(&response.status) && response.headers.first(b"Location").is_none() {
        return None;
    }
    // With `nocanon` Apache forwards dot segments and repeated slashes that its own access control never saw.
    if body.contains(" /raw/") && ["/..", "/%2e", "//"].iter().any(|odd| given.request.contains(odd)) {
        return None;
    }
    let upstream_saw = match body.split('\n').collect::<Vec<_>>()[..] {
        // rerail must escape a space that Apache hands to an application of its own.
        ["file", _, _, query, _] if query.contains(' ') => return None,
        ["file", method, file, query, header] => {
            // Apache may take a URL for a path outside the document root.
            let path = file.strip_prefix(root.to_str().unwrap())?;
            Some(format!("file {method} {} {query} {header}", if path.is_empty() { "/" } else { path }))
        }
        _ => body.starts_with("proxied").then_some(body),
    };
    Some(summary(&response, upstream_saw))
}

fn by_rerail(rules: &Rules, simulator: &mut Simulator, given: &Given) -> String {
    let exchange = given.run(rules, simulator, None);
    let upstream_saw = exchange.forwarded.map(|request| {
        let (method, mut header) = (text(request.method()), Vec::new());
        request.headers.write_joined(b"X-In", &mut header);
        if simulator.decision.upstream().is_some() {
            return format!("proxied {method} {} {}", text(request.target_as_sent()), text(&header));
        }
        let query = &request.target_as_sent()[request.path().len()..];
        format!("file {method} {} {} {}", decoded(request.path()), text(query), text(&header))
    });
    summary(&exchange.response.unwrap(), upstream_saw)
}

fn decoded(path: &[u8]) -> String {
    let mut parts = path.split(|&byte| byte == b'%');
    let mut plain = parts.next().unwrap().to_vec();
    for (hex, rest) in parts.map(|part| part.split_at(2)) {
        plain.push(u8::from_str_radix(&text(hex), 16).unwrap());
        plain.extend(rest);
    }
    text(&plain)
}

/// The first disagreement on each site of one seed.
fn disagreements(seed: u64, echo: &str) -> Vec<String> {
    let (mut generator, temporary) = (Generator::new(seed), tempfile::tempdir().unwrap());
    let folder = temporary.path().canonicalize().unwrap();
    let sites = generator.sites(SITES, &folder, echo);
    let options = RuleOptions {
        rules: Some(folder.join("sites.conf")),
        dialect: Some(Dialect::Apache),
        ..RuleOptions::default()
    };
    let loaded = options.load();
    let rules = loaded.rules.as_ref().unwrap_or_else(|| panic!("seed {seed}: {}", loaded.diagnostics(false)));
    let (httpd, mut simulator, mut found) = (Httpd::start(&folder), Simulator::default(), Vec::new());
    for (number, (host, shown)) in sites.hosts.iter().enumerate() {
        let requests: Vec<Given> = (0..REQUESTS).map(|_| generator.request(host)).collect();
        found.extend(requests.iter().find_map(|given| {
            let theirs = by_apache(&httpd, given, &folder.join(format!("{number}/www")))?;
            let ours = by_rerail(rules, &mut simulator, given);
            let (request, headers, main) = (&given.request, &given.headers, sites.main.trim());
            (ours != theirs).then(|| {
                format!(
                    "== seed {seed}: {request} {headers:?}\napache: {theirs}\nrerail: {ours}\n{main}\n# host\n{shown}\n"
                )
            })
        }));
    }
    found
}

#[test]
fn rerail_agrees_with_apache() {
    if !httpd::is_installed() {
        // Written past the harness, which would hide it.
        return writeln!(std::io::stderr(), "SKIPPED: the differential test needs Debian's apache2").unwrap();
    }
    let echo = httpd::start_echo().to_string();
    let mut found: Vec<String> = seeds().flat_map(|seed| disagreements(seed, &echo)).collect();
    found.sort_by_key(String::len);
    assert!(found.is_empty(), "{} sites disagree, the smallest first:\n{}", found.len(), found.join("\n"));
}
