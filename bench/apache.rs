//! The Apache dialect's cost per request against the size of a site.

use std::fmt::Write;

use rerail::internals::{Decision, Dialect, Outcome, Request, RuleOptions};

use crate::support::{RuleSet, race, request, table, word};

const FILES: usize = 2_800;
/// One file in this many is broken.
const BROKEN: usize = 400;
const TYPES: [(&str, &str); 4] =
    [("text/turtle", "ttl"), (r"application/rdf\+xml", "rdf"), (r"application/ld\+json", "jsonld"), ("text/n3", "n3")];

/// The `.htaccess` of one vocabulary in a redirect service: 6.4 rules and 4.7 conditions on average.
fn access_file(number: usize) -> (String, String) {
    let name = word(number);
    let site = format!("https://{}.example.org", word(number + FILES));
    let mut text = format!("# {name}: vocabulaire géré par l’équipe\nOptions +FollowSymLinks\nRewriteEngine on\n");
    text += "AddType text/turtle .ttl\nHeader set Access-Control-Allow-Origin *\n";
    if number % 3 != 1 {
        text += "RewriteCond %{HTTP_USER_AGENT} ^Lynx/ [OR]\n";
    }
    writeln!(text, "RewriteCond %{{HTTP_ACCEPT}} text/html\nRewriteRule ^$ {site}/index.html [R=303,L]").unwrap();
    for (media_type, extension) in (0..3).map(|turn| TYPES[(number + turn) % 4]) {
        writeln!(text, "RewriteCond %{{HTTP_ACCEPT}} {media_type}\nRewriteRule ^$ {site}/o.{extension} [R=303,L]")
            .unwrap();
    }
    if number % 7 < 3 {
        writeln!(text, "RewriteRule ^{name}-legacy/(.+)$ {site}/old/$1 [R=301,L]").unwrap();
    }
    let wrap = if number % BROKEN == BROKEN - 1 { "\n" } else { " " };
    writeln!(text, "RewriteRule ^(\\d+\\.\\d+)/?${wrap}{site}/release/$1/ [R=302,L]").unwrap();
    writeln!(text, "RewriteRule ^(.*)$ {site}/index.html#$1 [R=303,NE,L]").unwrap();
    (format!("www/{name}/.htaccess"), if number.is_multiple_of(10) { text.replace('\n', "\r\n") } else { text })
}

fn tree(count: usize) -> RuleSet {
    let options = RuleOptions {
        rules: Some("www".into()),
        dialect: Some(Dialect::Apache),
        keep_going: true,
        ..RuleOptions::default()
    };
    RuleSet::load_with(options, (0..count).map(access_file))
}

/// Requests that go round the first `count` folders that are not broken.
fn tree_requests(count: usize) -> Vec<Request> {
    let folders = (0..FILES).map(|turn| turn * 7919 % count).filter(|number| number % BROKEN != BROKEN - 1);
    let ends = ["", "", "1.2/", "Person"].into_iter().cycle();
    folders.zip(ends).map(|(number, end)| request(&format!("/{}/{end}", word(number)), &[])).collect()
}

fn trees() {
    let small = tree(1);
    let large = tree(FILES);
    let one_folder = tree_requests(1);
    let every_folder = tree_requests(FILES);
    let is_redirect = |decision: &Decision| matches!(decision.response.status, 302 | 303);
    let times = race(vec![
        small.deciding(&one_folder, is_redirect),
        large.deciding(&one_folder, is_redirect),
        large.deciding(&every_folder, is_redirect),
    ]);
    table(&[".htaccess files", "requests go to", "ns", "against one file", "load, s", "peak, MB"]);
    let rows = [(1, "one folder", &small), (FILES, "the same folder", &large), (FILES, "every folder in turn", &large)];
    for ((count, spread, set), time) in rows.into_iter().zip(&times) {
        let ratio = time / times[0];
        let load = set.load_time.as_secs_f64();
        let peak = set.peak_megabytes;
        println!("| {count} | {spread} | {time:.0} | {ratio:.2} | {load:.2} | {peak} |");
    }
}

/// Some lines of a server file, and a target and a host that only they match.
type Entry = fn(&str, usize) -> (String, String, String);

const HOST: &str = "www.example.com";
const KINDS: [(&str, usize, Entry); 7] = [
    ("mixed rules", 10_000, |name, number| {
        let (pattern, target) = match number % 3 {
            0 => (format!(r"^/{name}/(\d+)/([a-z-]+)$"), format!("/{name}/7/some-title")),
            1 => (format!("^/(en|de|fr)/{name}/(.*)$"), format!("/de/{name}/guide/intro")),
            _ => (format!(r"/([^/]+)/{name}/(.+)\.html$"), format!("/archive/{name}/page.html")),
        };
        (format!("RewriteRule {pattern} /new/$1/$2 [R=301,L]"), target, HOST.into())
    }),
    ("Redirect lines", 10_000, |name, _| (format!("Redirect 301 /{name} /new"), format!("/{name}/page"), HOST.into())),
    ("catch-alls by host", 5_000, |name, _| {
        let rule =
            format!("RewriteCond %{{HTTP_HOST}} ^(www\\.)?{name}\\.example$ [NC]\nRewriteRule ^(.*)$ /new$1 [R,L]");
        (rule, "/some/page".into(), format!("{name}.example"))
    }),
    ("catch-alls by query", 5_000, |name, _| {
        let rule = format!("RewriteCond %{{QUERY_STRING}} (^|&)id={name}(&|$)\nRewriteRule ^(.*)$ /new? [R,L]");
        (rule, format!("/index.php?id={name}"), HOST.into())
    }),
    ("ProxyPass lines", 10_000, |name, _| {
        (format!("ProxyPass /{name}/ http://{name}.internal/"), format!("/{name}/page"), HOST.into())
    }),
    ("<Location> sections", 10_000, |name, _| {
        (format!("<Location /{name}>\nRequire all denied\n</Location>"), format!("/{name}/page"), HOST.into())
    }),
    ("virtual hosts", 10_000, |name, _| {
        let host = format!("<VirtualHost *:80>\nServerName {name}.example\nRedirect /some /new\n</VirtualHost>");
        (host, "/some/page".into(), format!("{name}.example"))
    }),
];

fn server_files() {
    table(&[
        "server file",
        "miss: 1, ns",
        "all, ns",
        "hit on the last: 1, ns",
        "all, ns",
        "hits on all in turn, ns",
        "load, s",
    ]);
    for (label, count, entry) in KINDS {
        let entries: Vec<_> = (0..count).map(|number| entry(&word(number), number)).collect();
        let load = |entries: &[(String, String, String)]| {
            let lines: String = entries.iter().map(|(lines, ..)| format!("{lines}\n")).collect();
            RuleSet::load(Dialect::Apache, "site.conf", [("site.conf", format!("RewriteEngine On\n{lines}"))])
        };
        let hit = |place: usize| request(&entries[place].1, &[&format!("Host: {}", entries[place].2)]);
        let miss = |turn: usize| request(&format!("/{}/{turn}/index.html?ref=feed", word(500_000 + turn)), &[]);
        let one = load(&entries[count - 1..]);
        let all = load(&entries);
        let (misses, last): (Vec<_>, _) = ((0..512).map(miss).collect(), [hit(count - 1)]);
        let spread: Vec<_> = (0..2_500).map(|turn| hit(turn * 7919 % count)).collect();
        let is_miss = |decision: &Decision| decision.applied.is_empty() && decision.outcome == Outcome::Forward;
        let is_hit = |decision: &Decision| decision.applied.len() == 1 && decision.fault.is_none();
        let times = race(vec![
            one.deciding(&misses, is_miss),
            all.deciding(&misses, is_miss),
            one.deciding(&last, is_hit),
            all.deciding(&last, is_hit),
            all.deciding(&spread, is_hit),
        ]);
        let cells: String = times.iter().map(|time| format!(" {time:.0} |")).collect();
        println!("| {count} {label} |{cells} {:.2} |", all.load_time.as_secs_f64());
    }
}

pub fn run() {
    trees();
    println!();
    server_files();
}
