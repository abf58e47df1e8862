//! Apache's rules in front of the old server, beside it, and in its place.

use rerail::internals::{Dialect, Given, Simulator};

use crate::support::{Site, given};

fn tree(files: &[(&str, &str)]) -> Site {
    Site::new(Dialect::Apache, "www", files)
}

const FRONT_CONTROLLER: &str = "RewriteEngine On\nRewriteRule ^old$ /new [R=301,L]\nRewriteRule ^in$ /odd/page [L]\n\
                                RewriteCond %{REQUEST_FILENAME} !-f\nRewriteCond %{REQUEST_FILENAME} !-d\n\
                                RewriteRule . /index.php [L]\n";

#[test]
fn in_front_only_what_the_rules_alone_decide_is_answered() {
    let files = [
        ("www/.htaccess", FRONT_CONTROLLER),
        ("www/index.php", ""),
        ("www/docs/index.html", ""),
        ("www/closed/.htaccess", "Require all denied"),
        ("www/closed/a.txt", ""),
    ];
    tree(&files).in_front().assert_verdicts(&[
        ("/old", "301 http://www.example.com/new"),
        ("/docs", "301 http://www.example.com/docs/"),
        ("/closed/a.txt", "403"),
        ("/docs/", "fallback"),
        ("/news/7", "fallback"),
    ]);
}

#[test]
fn in_front_a_redirect_gets_the_lifetime_that_the_old_server_would_give_it() {
    let site = tree(&[("www/.htaccess", "ExpiresActive On\nExpiresDefault A60\nRedirect 302 /old /new")]).in_front();
    let simulated = given("GET /old", &[]).run(&site.rules(), &mut Simulator::default(), None);
    assert_eq!(simulated.response.unwrap().headers.first(b"Cache-Control"), Some(&b"max-age=60"[..]));
}

#[test]
fn what_cannot_run_takes_only_its_own_folder_also_after_a_rewrite() {
    for odd in ["NoSuchDirective On", "<Files", "AuthType Digest\nRequire valid-user", "Require host example.com"] {
        let files = [("www/.htaccess", FRONT_CONTROLLER), ("www/index.php", ""), ("www/odd/.htaccess", odd)];
        tree(&files).beside_old_server().assert_verdicts(&[
            ("/old", "301 http://www.example.com/new"),
            ("/index.php", "forward /index.php"),
            ("/odd/page", "fallback"),
            ("/in", "fallback"),
        ]);
    }
}

#[test]
fn a_section_for_a_module_that_the_old_server_may_have_falls_back_if_it_could_change_the_answer() {
    let redirect = "Redirect 301 /old /new\n";
    let with = |line: &str| {
        let rules = format!("<IfModule mod_other.c>\n{line}\n</IfModule>\n{redirect}");
        tree(&[("www/.htaccess", &rules)]).in_front()
    };
    with("Require all denied").assert_verdicts(&[("/old", "fallback")]);
    with("AddIcon /a.png .a").assert_verdicts(&[("/old", "301 http://www.example.com/new")]);
}

#[test]
fn an_address_guard_is_enforced_before_anything_falls_back() {
    let rules = "NoSuchDirective On\nErrorDocument 403 /closed.html\nRequire ip 127.0.0.1\n";
    let site = tree(&[("www/.htaccess", rules), ("www/closed.html", "")]).in_front();
    let from = |client: &str| site.verdict_on(&Given { client: client.parse().ok(), ..given("GET /", &[]) });
    assert_eq!([from("127.0.0.1"), from("192.0.2.2")], ["fallback", "403"]);
    assert!(site.diagnostics().contains("RemoteIPHeader"), "{}", site.diagnostics());
}

#[test]
fn a_server_that_reads_the_forwarded_address_is_not_told_to() {
    let rules = "<Location />\nRequire ip 192.0.2.1\n</Location>\nRemoteIPHeader X-Forwarded-For\n";
    let shown = Site::new(Dialect::Apache, "site.conf", &[("site.conf", rules)]).in_front().diagnostics();
    assert!(!shown.contains("fallback-client-address"), "{shown}");
}

#[test]
fn server_side_includes_are_named_at_load_and_never_sent_as_they_are() {
    let site =
        tree(&[("www/.htaccess", "Options +Includes\nAddOutputFilter INCLUDES .html"), ("www/a.html", "")]).whole();
    assert!(site.diagnostics().contains("foreign-handler"), "{}", site.diagnostics());
    site.assert_verdicts(&[("/a.html", "403")]);
}

#[test]
fn an_error_document_that_is_a_page_of_the_site_is_left_to_the_old_server() {
    let refusal = "<Files a>\nRequire all denied\n</Files>\n";
    let with = |document: &str| tree(&[("www/.htaccess", &format!("{refusal}ErrorDocument 403 {document}\n"))]);
    with("/closed.html").in_front().assert_verdicts(&[("/a", "fallback")]);
    with("\"not here\"").in_front().assert_verdicts(&[("/a", "403")]);
}

#[test]
fn the_guard_of_an_index_file_holds_for_its_folder_in_every_deployment() {
    let files = [("www/a/.htaccess", "<Files index.php>\nRequire ip 192.0.2.99\n</Files>"), ("www/a/index.php", "")];
    for site in [tree(&files), tree(&files).in_front(), tree(&files).whole()] {
        site.assert_verdicts(&[("/a/", "403"), ("/a/index.php", "403")]);
    }
}

#[test]
fn the_guard_of_a_fallback_resource_holds_for_a_folder_with_no_index_file() {
    let rules = "FallbackResource /app.php\n<Files app.php>\nRequire ip 192.0.2.99\n</Files>";
    let files = [("www/.htaccess", rules), ("www/app.php", ""), ("www/a/b.txt", "")];
    for site in [tree(&files).in_front(), tree(&files).whole()] {
        site.assert_verdicts(&[("/missing", "403"), ("/a/", "403")]);
    }
}

#[test]
fn a_script_that_rerail_cannot_run_falls_back_or_is_refused_and_is_never_sent() {
    let files = [("www/.htaccess", "Options +ExecCGI\nAddHandler cgi-script .pl"), ("www/a.pl", ""), ("www/a.txt", "")];
    tree(&files).whole().assert_verdicts(&[("/a.pl", "403"), ("/a.txt", "file /a.txt")]);
    tree(&files).whole().in_front().assert_verdicts(&[("/a.pl", "fallback"), ("/a.txt", "file /a.txt")]);
}
