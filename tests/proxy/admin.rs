//! The admin port and the access log.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::{Folder, Origin, eventually};

const RULES: &str = "RewriteRule /never /x\nRewriteRule /old /new [L]\nRewriteRule /moved /there [R=301]";

#[test]
fn metrics_and_hits_add_up_over_the_workers() {
    let (folder, origin) = (Folder::with(&[("rewrite.config", RULES)]), Origin::start("a"));
    let proxy = folder.serve_exactly(&format!(
        "--listen 127.0.0.1:0 --workers 2 --rules rewrite.config --upstream {} --admin 127.0.0.1:0",
        origin.url
    ));
    for target in ["/old"; 12].into_iter().chain(["/moved"; 3]) {
        assert!(proxy.client().ask(&format!("GET {target}"), &["Connection: close"]).status() < 400);
    }
    eventually("all are counted", || proxy.metric("request_duration_seconds_count") == 15.0);
    let samples = [
        "requests_total{status=\"200\"}",
        "requests_total{status=\"301\"}",
        "upstream_duration_seconds_bucket{le=\"60\"}",
    ];
    assert_eq!(samples.map(|sample| proxy.metric(sample)), [12.0, 3.0, 12.0]);
    assert!(proxy.metric("upstream_tries_total{connection=\"reused\"}") >= 10.0);

    let rule = |line: usize, hits| {
        let source = RULES.lines().nth(line - 1);
        json!({ "site": "default", "file": "rewrite.config", "line": line, "source": source, "hits": hits })
    };
    let report: Value = serde_json::from_slice(&proxy.admin().get("/rules").body).unwrap();
    assert_eq!((&report["never_hit"], &report["rules"]), (&json!(1), &json!([rule(2, 12), rule(3, 3), rule(1, 0)])));
}

#[test]
fn the_admin_port_is_read_only_and_refuses_a_foreign_host() {
    let proxy = Folder::with(&[]).serve("--upstream echo --admin 127.0.0.1:0 --admin-host proxy.internal");
    let status = |request, host| proxy.admin().ask(request, &[&format!("Host: {host}")]).status();
    assert_eq!(
        ["localhost:1", "[::1]", "10.0.0.1:9", "proxy.internal", "evil.example"]
            .map(|host| status("GET /healthz", host)),
        [200, 200, 200, 200, 403]
    );
    assert_eq!(status("POST /metrics", "localhost"), 405);
}

#[test]
fn the_access_log_names_both_urls_and_the_rule_and_reopens_on_sigusr1() {
    let folder = Folder::with(&[("rewrite.config", RULES)]);
    let mut proxy = folder.serve("--rules rewrite.config --upstream echo --access-log access.log");
    proxy.client().ask("GET /moved?a", &["User-Agent: test"]);
    eventually("the line is written", || !folder.read("access.log").is_empty());
    assert!(
        folder
            .read("access.log")
            .ends_with("\"GET /moved?a HTTP/1.1\" 301 0 \"-\" \"test\" \"/there?a\" \"rewrite.config:3\"\n")
    );

    std::fs::rename(folder.path("access.log"), folder.path("access.log.1")).unwrap();
    proxy.signal(Signal::USR1);
    eventually("the file is there again", || folder.path("access.log").exists());
    proxy.client().get("/old");
    proxy.signal(Signal::TERM);
    proxy.await_success();
    assert!(
        folder.read("access.log").ends_with("\"/new\" \"rewrite.config:2\"\n")
            && folder.read("access.log.1").lines().count() == 1
    );
}

#[test]
fn the_json_log_says_what_went_wrong() {
    let folder = Folder::with(&[("rewrite.config", RULES)]);
    let proxy = folder.serve("--rules rewrite.config --upstream unix:nobody --access-log log --access-log-format json");
    proxy.client().get("/old");
    eventually("the line is written", || !folder.read("log").is_empty());
    let line: Value = serde_json::from_str(&folder.read("log")).unwrap();
    assert_eq!(
        [&line["url"], &line["final_url"], &line["rule_line"], &line["status"]],
        [&json!("/old"), &json!("/new"), &json!(2), &json!(502)]
    );
    assert!(line["error"].as_str().unwrap().starts_with("cannot connect"));
}

#[test]
fn a_stalled_log_stalls_no_request_and_its_losses_are_counted() {
    let mut command = Folder::with(&[])
        .command("", "serve --listen 127.0.0.1:0 --workers 1 --upstream echo --access-log - --admin 127.0.0.1:0");
    command.current_dir("/").stdout(std::process::Stdio::piped());
    let proxy = crate::support::Proxy::start(command);
    let (mut client, target) = (proxy.client(), format!("/{}", "x".repeat(16_000)));
    (0..1200).for_each(|_| assert_eq!(client.get(&target).status(), 200));
    assert!(proxy.metric("access_log_dropped_lines_total") > 0.0);
}
