//! What the rules decide, in front of an upstream. A Lua handler stands in for that upstream inside Apache.

use std::path::Path;

use rerail::internals::{Dialect, Given, Response, RuleOptions, Rules, Simulator};

use crate::generate::Generator;
use crate::httpd::{self, Httpd};
use crate::{Tally, seeds, text};

const SITES: usize = 25;
const REQUESTS: usize = 24;
const MODULES: &str = "proxy_http remoteip lua";

/// It reports the file that Apache would have served.
const REPORTER: &str = r#"
function handle(r)
  if r.handler == "redirect-handler" or r.handler == "proxy-server" then return apache2.DECLINED end
  if r.content_type == nil or r.content_type == "httpd/unix-directory" then r.content_type = "text/plain" end
  local query = r.args and "?" .. r.args or ""
  r:puts("file\n", r.method, "\n", r.filename, r.path_info or "", "\n", query, "\n", r.headers_in["X-In"] or "")
  return apache2.OK
end
"#;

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
    let bytes = httpd::ask(httpd.address, given);
    let mut response = Response::default();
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
        let method = text(request.method());
        let mut header = Vec::new();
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

fn compare(seed: u64, echo: &str, tally: &mut Tally) {
    let mut generator = Generator::new(seed);
    let temporary = tempfile::tempdir().unwrap();
    let folder = temporary.path().canonicalize().unwrap();
    let sites = generator.sites(SITES, &folder, echo);
    let options = RuleOptions {
        rules: Some(folder.join("sites.conf")),
        dialect: Some(Dialect::Apache),
        ..RuleOptions::default()
    };
    let loaded = options.load();
    let rules = loaded.rules.as_ref().unwrap_or_else(|| panic!("seed {seed}: {}", loaded.diagnostics(false)));
    std::fs::write(folder.join("reporter.lua"), REPORTER).unwrap();
    let settings = format!(
        "RemoteIPHeader X-Forwarded-For\nRemoteIPInternalProxy 127.0.0.1\nLuaMapHandler ^ {}/reporter.lua",
        folder.display()
    );
    let httpd = Httpd::start(&folder, MODULES, &settings);
    let mut simulator = Simulator::default();
    for (number, (host, shown)) in sites.hosts.iter().enumerate() {
        let requests: Vec<Given> = (0..REQUESTS).map(|_| generator.request(host)).collect();
        for given in requests {
            let theirs = by_apache(&httpd, &given, &folder.join(format!("{number}/www")));
            let ours = by_rerail(rules, &mut simulator, &given);
            if !tally.agree(theirs, ours, || {
                format!("seed {seed}: {} {:?}\n{}\n# host\n{shown}", given.request, given.headers, sites.main.trim())
            }) {
                break;
            }
        }
    }
}

#[test]
fn rules_decide_as_in_apache() {
    if !httpd::is_installed() {
        return;
    }
    let echo = httpd::start_echo().to_string();
    let mut tally = Tally::default();
    for seed in seeds(0..12) {
        compare(seed, &echo, &mut tally);
    }
    tally.conclude();
}
