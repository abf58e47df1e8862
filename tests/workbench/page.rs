//! What the admin port serves to its page. `tests/page/` has the page itself, in a browser.

use serde_json::{Value, json};

use crate::support::{Folder, Proxy};

const ADMIN: &str = "--upstream echo --admin 127.0.0.1:0";

fn fetched(proxy: &Proxy, target: &str) -> Value {
    let response = proxy.admin().get(target);
    serde_json::from_slice(&response.body).unwrap_or_else(|_| panic!("{}", response.text()))
}

/// Everything that the page could show of the files, and of one request.
fn all_shown(proxy: &Proxy, question: &str) -> String {
    let files = fetched(proxy, "/page/files");
    let windows = files.as_array().unwrap().iter().map(|file| format!("/page/source?file={}", file.as_str().unwrap()));
    let targets = windows.chain(["/rules".into(), format!("/page/explain?all=on&follow=on&{question}")]);
    targets.map(|target| fetched(proxy, &target).to_string()).collect()
}

#[test]
fn the_page_is_locked_down_and_read_only() {
    let proxy = Folder::with(&[]).serve(ADMIN);
    let page = proxy.admin().get("/");
    let policy = page.header("Content-Security-Policy").unwrap();
    assert!(
        policy.starts_with("default-src 'none'") && !policy.contains("unsafe") && !page.text().contains("src=\"http")
    );
    for target in ["/", "/page/explain?url=/", "/page/files", "/page/live"] {
        let status = |method, host| proxy.admin().ask(&format!("{method} {target}"), &[host]).status();
        let statuses = [("GET", "Host: localhost"), ("GET", "Host: other.example"), ("POST", "Host: localhost")];
        assert_eq!(statuses.map(|(method, host)| status(method, host)), [200, 403, 405]);
    }
    for question in ["", "url=/&headers=x", "url=/&client=x"] {
        assert_eq!(proxy.admin().get(&format!("/page/explain?{question}")).status(), 400);
    }
}

#[test]
fn only_loaded_files_are_served_and_only_in_windows() {
    let rows: String =
        (1..=5000).map(|row| format!("/{row},/{}\n", "x".repeat(if row == 1 { 9000 } else { 1 }))).collect();
    let folder = Folder::with(&[("a.csv", &rows), ("private", "text")]);
    let proxy = folder.serve(&format!("--rules a.csv {ADMIN}"));
    for (line, first) in [(0, 1), (2000, 1851), (usize::MAX, 4701)] {
        let window = fetched(&proxy, &format!("/page/source?file=a.csv&line={line}"));
        let lines = window["lines"].as_array().unwrap();
        assert_eq!(json!([window["first"], window["total"], lines.len()]), json!([first, 5000, 300]));
        assert!(lines[0].as_str().is_some_and(|text| text.starts_with(&format!("/{first},")) && text.len() < 2100));
    }
    assert_eq!(proxy.admin().get("/page/source?file=private").status(), 400);
}

#[test]
fn no_tyk_secret_is_in_a_source_a_trace_or_a_forwarded_header() {
    let added = json!({ "Authorization": "Basic hush-written", "X-Plan": "$tyk_meta.plan", "X-Plain": "visible" });
    let rewrite = json!({ "path": "/x", "method": "GET", "match_pattern": "/x", "rewrite_to": "/y?p=$tyk_meta.plan" });
    let version =
        json!({ "global_headers": added, "use_extended_paths": true, "extended_paths": { "url_rewrites": [rewrite] } });
    let keyed = json!({
        "api_id": "a", "use_standard_auth": true, "auth": { "auth_header_name": "X-Card" }, "enable_context_vars": true,
        "proxy": { "listen_path": "/a/", "target_url": "http://127.0.0.1:1/?api_key=hush-in-url" },
        "version_data": { "not_versioned": true, "versions": { "Default": version } },
    });
    let signed = json!({
        "api_id": "b", "enable_jwt": true, "jwt_signing_method": "hmac", "jwt_source": "hushhushhushhush",
        "proxy": { "listen_path": "/b/", "target_url": "http://127.0.0.1:1/" },
        "version_data": { "not_versioned": true, "versions": { "Default": {} } },
    });
    let sessions = json!({ "hush-token": { "meta_data": { "plan": "hush plan/é" } }, "hush-other": {} });
    let [keyed, signed, sessions] = [keyed, signed, sessions].map(|file| file.to_string());
    let folder = Folder::with(&[("apis/a.json", &keyed), ("apis/b.json", &signed), ("sessions.json", &sessions)]);
    let proxy = folder.serve(&format!("--rules apis --dialect tyk --sessions sessions.json {ADMIN}"));
    let shown = all_shown(&proxy, "url=/a/x&headers=X-Card:hush-token");
    assert!(!shown.contains("hush"), "{shown}");
    for (name, value) in [("X-Plan", "***"), ("Authorization", "***"), ("X-Plain", "visible")] {
        assert!(shown.contains(&json!({ "name": name, "before": null, "after": value }).to_string()), "{shown}");
    }
}

#[test]
fn nothing_from_the_environment_is_in_a_forwarded_header() {
    let added = json!({ "X-Backend": ["at ${env['BACKEND']}"] });
    let filter = json!({ "type": "HeaderFilter", "config": { "messageType": "REQUEST", "add": added } });
    let route =
        json!({ "handler": { "type": "Chain", "config": { "filters": [filter], "handler": "ClientHandler" } } });
    let folder = Folder::with(&[("route.json", &route.to_string())]);
    let arguments = format!("serve --listen 127.0.0.1:0 --workers 1 --rules route.json --dialect ping {ADMIN}");
    let proxy = Proxy::start(folder.command("export BACKEND=hush-from-outside;", &arguments));
    assert_eq!(proxy.client().get("/").echoed().header("X-Backend"), Some("at hush-from-outside"));
    let shown = all_shown(&proxy, "url=/");
    assert!(shown.contains("at ***") && !shown.contains("hush"), "{shown}");
}
