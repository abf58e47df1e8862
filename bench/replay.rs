//! How many lines of each log format one core replays in a second, through a thousand Apache rules.

use std::io::Write;
use std::time::Instant;

use flate2::write::GzEncoder;
use rerail::internals::{Replayer, RuleOptions, SiteSource};

use crate::support::{table, word};

const RULES: usize = 1_000;
const LINES: usize = 500_000;
const AGENT: &str = "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/156.0.0.0";

/// A log in which every other request meets a rule.
fn log(start: &str, line: impl Fn(&str) -> String) -> Vec<u8> {
    let lines = (0..LINES).map(|turn| line(&format!("/{}/{turn}", word(turn * 7919 % (2 * RULES)))) + "\n");
    std::iter::once(start.to_owned()).chain(lines).collect::<String>().into()
}

fn logs() -> [(&'static str, Vec<u8>); 5] {
    let combined = log("", |path| {
        format!(
            r#"203.0.113.7 - - [20/Dec/2026:06:00:00 +0000] "GET {path} HTTP/1.1" 200 512 "https://a.example/" "{AGENT}""#
        )
    });
    let mut packed = GzEncoder::new(Vec::new(), flate2::Compression::default());
    packed.write_all(&combined).unwrap();
    let fields = "#Fields: date time cs-method cs-uri-stem cs-uri-query s-port c-ip cs(User-Agent) sc-status\n";
    let agent = AGENT.replace(' ', "+");
    let json = log("", |path| {
        format!(
            r#"{{"time":"2026-12-20T06:00:00.000Z","client":"203.0.113.7","method":"GET","scheme":"https","host":"a.example","url":"{path}","protocol":"HTTP/1.1","user_agent":"{AGENT}","status":200,"bytes":512,"total_us":90}}"#
        )
    });
    [
        ("combined", combined),
        ("combined, gzip", packed.finish().unwrap()),
        ("W3C", log(fields, |path| format!("2026-12-20 06:00:00 GET {path} - 443 203.0.113.7 {agent} 200"))),
        ("JSON", json),
        ("URLs", log("", str::to_owned)),
    ]
}

pub fn run() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("site.conf");
    let rule = |number| format!("RewriteRule ^/{}/(\\d+)$ /pages/{number}?id=$1 [R=301,L]\n", word(number));
    std::fs::write(&path, format!("RewriteEngine On\n{}", (0..RULES).map(rule).collect::<String>())).unwrap();
    let source =
        SiteSource { rules: RuleOptions { rules: Some(path), ..RuleOptions::default() }, ..SiteSource::default() };
    let [plan, other] = [(); 2].map(|()| source.build_offline().result.unwrap().1);
    table(&["log", "lines a second", "with --against"]);
    for (name, log) in logs() {
        let rate = |compares: bool| {
            let mut replayer = Replayer::new(&plan, "a.example".parse().unwrap(), 10);
            if compares {
                replayer.compare_with(&other, false);
            }
            let start = Instant::now();
            replayer.play(name, &log[..]).unwrap();
            let seconds = start.elapsed().as_secs_f64();
            assert_eq!(replayer.finish(folder.path()).requests, LINES as u64);
            LINES as f64 / seconds
        };
        let best = |compares| (0..3).map(|_| rate(compares)).fold(0.0, f64::max);
        println!("| {name} | {:.0} | {:.0} |", best(false), best(true));
    }
}
