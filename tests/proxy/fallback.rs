//! What goes to the old server goes as it arrived, and is counted by its cause.

use crate::http2::Session;
use crate::support::{Folder, Origin, eventually};

const RULES: &str = "RewriteRule ^/moved$ /there [R=301,L]\nRewriteRule ^/old/(.*)$ /new/$1 [L]";
const CAUSE: &str = "no rule answers, and there is no --upstream";

fn site() -> Folder {
    Folder::with(&[("rewrite.config", RULES)])
}

#[test]
fn a_request_reaches_the_old_server_as_it_arrived() {
    let old = Origin::start("old");
    let proxy = site().serve(&format!("--rules rewrite.config --fallback {}", old.url));
    assert_eq!(proxy.client().get("/moved").status(), 301);
    assert!(!proxy.log().contains("502"), "{}", proxy.log());
    for target in ["/old/%61//b/./c?x=%zz&", "http://a.example/old/x?", "/plain#fragment"] {
        let fields = "Host: a.example\r\nx-CASE: 1\r\nCookie: a\r\nCookie: b\r\n";
        let request =
            format!("POST {target} HTTP/1.1\r\n{fields}X-Forwarded-For: 10.0.0.1\r\nContent-Length: 2\r\n\r\nhi");
        let sent = proxy.client().send(request).read().echoed();
        assert_eq!(sent.second_word(), target);
        assert!(sent.head.contains("x-CASE: 1\r\nCookie: a\r\nCookie: b\r\n"), "{}", sent.head);
        assert_eq!(sent.header("Host"), Some("a.example"));
        assert_eq!(sent.header("X-Forwarded-For"), Some("127.0.0.1"));
        assert_eq!(sent.header("X-Original-URL"), None);
        assert_eq!(sent.text(), "hi");
    }
    assert_eq!(Session::start(proxy.client()).ask("GET /old/x", &[], None).unwrap().echoed().second_word(), "/old/x");
}

#[test]
fn the_metrics_and_both_log_formats_name_the_cause() {
    let old = Origin::start("old");
    let in_json = format!("\"fallback\":\"{CAUSE}\"");
    let in_combined = format!(" \"fallback: {CAUSE}\"\n");
    for (format, field) in [("json", in_json), ("combined", in_combined)] {
        let folder = site();
        let observed = format!("--admin 127.0.0.1:0 --access-log log --access-log-format {format}");
        let proxy = folder.serve(&format!("--rules rewrite.config --fallback {} {observed}", old.url));
        for target in ["/a", "/moved", "/old/b"] {
            proxy.client().get(target);
        }
        eventually("all three are logged", || folder.read("log").lines().count() == 3);
        assert_eq!(folder.read("log").matches(&field).count(), 2, "{}", folder.read("log"));
        assert_eq!(proxy.metric(&format!("fallbacks_total{{cause=\"{CAUSE}\"}}")), 2.0);
    }
}

#[test]
fn the_403_of_a_waived_guard_offers_the_fallback() {
    let rules = "AuthType Digest\nRequire valid-user\nRewriteEngine On\nRewriteRule ^in$ /out [L]\n";
    let folder = Folder::with(&[("www/.htaccess", rules)]);
    let proxy = folder.serve("--rules www --allow-unsupported AuthType --upstream echo");
    assert_eq!(proxy.client().get("/in").status(), 403);
    proxy.await_log("with --fallback URL the old server would answer", 1);
}
