//! What the admin port serves to its page. `tests/page/` has the page itself, in a browser.

use serde_json::{Value, json};

use crate::support::{Folder, Proxy, eventually};

const ADMIN: &str = "--upstream echo --admin 127.0.0.1:0";

fn fetched(proxy: &Proxy, target: &str) -> Value {
    let response = proxy.admin().get(target);
    serde_json::from_slice(&response.body).unwrap_or_else(|_| panic!("{}", response.text()))
}

/// Everything that the page could show of the files, and of one request.
fn all_shown(proxy: &Proxy, question: &str) -> String {
    let files = fetched(proxy, "/page/files");
    let windows =
        files["names"].as_array().unwrap().iter().map(|file| format!("/page/source?file={}", file.as_str().unwrap()));
    let targets = windows.chain(["/rules".into(), format!("/page/explain?all=on&follow=on&{question}")]);
    targets.map(|target| fetched(proxy, &target).to_string()).collect()
}

fn post(proxy: &Proxy, content_type: &str, body: &str) -> (u16, String) {
    let head = format!("POST /page/try HTTP/1.1\r\nHost: localhost\r\nContent-Type: {content_type}\r\n");
    let response = proxy.admin().send(format!("{head}Content-Length: {}\r\n\r\n{body}", body.len())).read();
    (response.status(), response.text())
}

/// Explains `url` with `text` in the place of `file`.
fn try_edit(proxy: &Proxy, file: &str, text: &str, url: &str) -> Result<Value, String> {
    let attempt = json!({ "question": { "url": url }, "edits": { file: text } });
    match post(proxy, "application/json", &attempt.to_string()) {
        (200, answer) => Ok(serde_json::from_str(&answer).unwrap()),
        (_, message) => Err(message),
    }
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
    assert!(try_edit(&proxy, "apis/b.json", "{}", "/").unwrap_err().contains("secrets"));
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
    assert!(try_edit(&proxy, "route.json", "{}", "/").unwrap_err().contains("secrets"));
    let shown = all_shown(&proxy, "url=/");
    assert!(shown.contains("at ***") && !shown.contains("hush"), "{shown}");
}

#[test]
fn an_edit_changes_the_explanation_and_neither_the_disk_nor_what_is_served() {
    let rules = "Redirect 301 /blog/a /b\n";
    let folder = Folder::with(&[("www/.htaccess", "Redirect gone /x\n"), ("www/blog/.htaccess", rules)]);
    let proxy = folder.serve(&format!("--rules www {ADMIN}"));
    let edit = |text, url| try_edit(&proxy, "www/blog/.htaccess", text, url).unwrap();
    let answer = edit("Redirect 302 /blog/a /c\n", "/blog/a");
    let statuses = ["edited", "unedited"].map(|side| answer[side]["hops"][0]["outcome"]["status"].clone());
    assert_eq!(statuses, [302, 301]);
    assert_eq!(edit("", "/x")["edited"]["hops"][0]["outcome"]["status"], 410);
    let broken = edit("\nRedirec /a /b\n", "/blog/a");
    assert_eq!(json!([broken["loads"], broken["problems"][0]["line"]]), json!([false, 2]));
    assert_eq!((proxy.client().get("/blog/a").status(), folder.read("www/blog/.htaccess")), (301, rules.into()));
}

#[test]
fn an_edit_reaches_nothing_beyond_the_sites_own_files() {
    let own = "DocumentRoot www\nInclude more.conf\nRewriteEngine On\n";
    let files =
        [("site.conf", own), ("more.conf", "Redirect gone /x\n"), ("www/a", ""), ("private/hush.txt", "a hush\n")];
    let folder = Folder::with(&files);
    let arguments = "serve --listen 127.0.0.1:0 --workers 1 --rules site.conf --upstream files --admin 127.0.0.1:0";
    let proxy = Proxy::start(folder.command("export OUTSIDE=hush;", arguments));
    let edit = |lines: &str, url| try_edit(&proxy, "site.conf", &format!("{own}{lines}\n"), url).unwrap();
    assert_eq!(edit("", "/x")["edited"]["hops"][0]["outcome"]["status"], 410);
    for lines in [
        "Include private",
        "Include private/*",
        "RewriteMap m txt:private/other.txt",
        "DocumentRoot private",
        "Alias /a private",
        "TypesConfig private/other.txt",
        "<IfFile private>\n</IfFile>",
        "<Location />\nAuthUserFile private/other.txt\n</Location>",
    ] {
        let answer = edit(lines, "/a");
        assert!(answer["loads"] == false && answer.to_string().contains("only the files"), "{lines}: {answer}");
        assert!(!answer.to_string().contains("hush"), "{answer}");
    }
    for lines in
        ["Redirect /a /${OUTSIDE}", "PassEnv OUTSIDE\nHeader set A %{OUTSIDE}e", "Header set A expr=%{osenv:OUTSIDE}"]
    {
        let answer = edit(lines, "/a");
        assert!(answer["loads"] == true && !answer.to_string().contains("hush"), "{answer}");
    }
    let test = format!("RewriteCond {} -f\nRewriteRule ^ - [G]", folder.path("private/hush.txt").display());
    assert_eq!(edit(&test, "/a")["edited"]["hops"][0]["outcome"]["kind"], "file");
    assert!(try_edit(&proxy, "private/hush.txt", "", "/").unwrap_err().contains("not a loaded file"));
}

#[test]
fn an_edit_is_bounded_and_comes_only_from_the_page() {
    let folder = Folder::with(&[("site.conf", "Redirect /a /b\n")]);
    let proxy = folder.serve(&format!("--rules site.conf {ADMIN}"));
    assert!(try_edit(&proxy, "site.conf", &"#".repeat(300_000), "/").unwrap_err().contains("256 KiB"));
    let doubling = format!("Define A x\n{}", "Define A ${A}${A}\n".repeat(23));
    assert!(try_edit(&proxy, "site.conf", &doubling, "/").unwrap().to_string().contains("too large"));
    assert_eq!(post(&proxy, "application/json", &" ".repeat(1_100_000)).0, 413);
    assert_eq!(post(&proxy, "text/plain", r#"{"question": {}, "edits": {}}"#).0, 415);
    assert_eq!(post(&proxy, "application/json", "{").0, 400);
    assert_eq!(proxy.admin().get("/page/try").status(), 405);
}

#[test]
fn a_failed_reload_gives_its_error_until_one_succeeds() {
    let folder = Folder::with(&[("site.conf", "Redirect /a /b\n")]);
    let proxy = folder.serve(&format!("--rules site.conf --watch {ADMIN}"));
    let errors = || fetched(&proxy, "/page/live")["errors"]["text"].as_str().unwrap().to_owned();
    folder.write("site.conf", "Redirect /a /b\nRedirec /c /d\n");
    eventually("the error is shown", || errors().contains("site.conf:2"));
    folder.write("site.conf", "Redirect /c /d\n");
    eventually("the error is gone", || errors().is_empty());
}
