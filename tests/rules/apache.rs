#[path = "../differential/generate.rs"]
mod generate;

use std::os::unix::fs::symlink;

use rerail::internals::{Dialect, Request, Simulator};

use self::generate::Generator;
use crate::support::{Site, given};

fn server(rules: impl AsRef<[u8]>) -> Site {
    Site::new(Dialect::Apache, "site.conf", &[("site.conf", rules)])
}

fn tree(files: &[(&str, &str)]) -> Site {
    Site::new(Dialect::Apache, "www", files)
}

fn htaccess(rules: &str) -> Site {
    tree(&[("www/.htaccess", rules)])
}

/// The request as the upstream gets it.
fn forwarded(site: &Site, request: &str, headers: &[&str]) -> Request {
    given(request, headers).run(&site.rules(), &mut Simulator::default(), None).forwarded.unwrap()
}

#[test]
fn conformance() {
    crate::conformance::run_cases("apache", 697);
}

#[test]
fn the_index_changes_no_decision() {
    let mut applied = 0;
    for seed in 100..110 {
        let (mut generator, site) =
            (Generator::new(seed), Site::new(Dialect::Apache, "sites.conf", &[("sites.conf", "")]));
        let sites = generator.sites(20, &site.options.base, "127.0.0.1:9");
        let requests: Vec<_> = sites.hosts.iter().cycle().take(600).map(|(host, _)| generator.request(host)).collect();
        applied += site.assert_index_changes_nothing(&requests, &format!("seed {seed}, after {}", sites.main));
    }
    assert!(applied > 1500, "{applied}");
}

#[test]
fn check_reports_every_error_with_its_line() {
    let said = server("RewriteRule ^/(a /b\nRedirect /ok /fine\nExpiresActiv On\nRewriteRule e \\\n f [L,XYZ]\n")
        .diagnostics();
    for part in ["site.conf:1:13", "site.conf:3:1", "did you mean `ExpiresActive`?", "site.conf:5:7"] {
        assert!(said.contains(part), "{said}");
    }
}

#[test]
fn what_belongs_to_the_upstream_is_counted_and_gives_no_warning() {
    let rules =
        "AddType a/b .c\nphp_value a b\nOptions -Indexes\naddtype d/e .f\n<IfModule mod_expires.c>\nAny x\n</IfModule>";
    let report = htaccess(rules).load().report;
    let counted: Vec<_> = report.no_effect.iter().map(|(name, count)| format!("{name} {count}")).collect();
    assert_eq!(counted, ["<IfModule mod_expires.c> 1", "AddType 2", "Options 1", "php_value 1"]);
    assert!(report.diagnostics.is_empty());
}

#[test]
fn a_guard_that_rerail_lacks_is_refused_until_it_is_left_to_the_upstream() {
    for (rules, name) in [
        ("AuthType Basic\nAuthName x\nAuthUserFile /x\nRequire valid-user", "AuthType"),
        ("AuthType Digest\nRequire user ann", "AuthType"),
        ("AuthType Basic\nAuthBasicProvider ldap\nRequire valid-user", "AuthType"),
        ("Require file-owner", "file-owner"),
        (
            "<RequireAll>\nRequire all granted\n<RequireNone>\nRequire ldap-group a\n</RequireNone>\n</RequireAll>",
            "AuthType",
        ),
        ("Require host example.org", "host"),
        ("Order Allow,Deny\nAllow from .example.org", "host"),
        ("Deny from example.org", "host"),
        ("SSLVerifyClient require", "SSLVerifyClient"),
        ("SSLRequire %{SSL_CIPHER_USEKEYSIZE} >= 128", "SSLRequire"),
        ("SecRuleEngine On", "SecRuleEngine"),
        ("RewriteEngine On\nRewriteCond %{LA-U:REMOTE_USER} .\nRewriteRule ^ - [F]", "subrequest"),
        ("RewriteEngine On\nRewriteCond %{REQUEST_FILENAME} -F\nRewriteRule ^ - [F]", "subrequest"),
    ] {
        let mut site = htaccess(rules);
        assert!(site.load().rules.is_none() && site.diagnostics().contains("--allow-unsupported"), "{rules}");
        site.options.allow_unsupported = vec![name.into()];
        assert_eq!(site.outcome("GET /a", &[]), "forward /a", "{rules}");
        assert!(site.diagnostics().contains("unsupported-allowed"), "{rules}");
    }
}

#[test]
fn a_login_that_is_not_described_lets_nobody_in_until_it_is_left_to_the_upstream() {
    for (rules, name) in [
        ("Require user ann", "user"),
        (
            "<RequireAll>\nRequire all granted\n<RequireNone>\nRequire group a\n</RequireNone>\n</RequireAll>",
            "AuthType",
        ),
    ] {
        let mut site = htaccess(rules);
        assert_eq!(site.outcome("GET /a", &[]), "500", "{rules}");
        site.options.allow_unsupported = vec![name.into()];
        assert_eq!(site.outcome("GET /a", &[]), "forward /a", "{rules}");
    }
}

#[test]
fn traps_are_warnings() {
    let in_server = [
        ("RewriteCond %{REQUEST_FILENAME} !-f\nRewriteRule ^ /a", "file-test-never-true"),
        ("RewriteCond %{DOCUMENT_ROOT}/$1 -f\nRewriteRule (.*) /a", "no-document-root"),
        ("DocumentRoot absent\n<Files a>\nRequire all denied\n</Files>", "no-document-root"),
        ("RewriteRule ^/(.*) http://$1/ [P]", "client-chooses-upstream"),
        ("RewriteRule ^/a(.*) http://b$1 [P]", "client-chooses-upstream"),
        ("RewriteRule ^ /b [P]", "client-chooses-upstream"),
        ("ProxyPass /a/ http://b", "client-chooses-upstream"),
        ("RewriteRule ^ /${absent:a}", "undeclared-map"),
        ("RewriteRule ^ /%{HTTP_X_TENANT}", "unknown-variable"),
        ("RewriteRule ^ /a%20b", "escape-read-as-group"),
        ("RewriteRule ^ - [R]", "flag-needs-substitution"),
        ("RewriteRule ^ /a [R=301;L]", "status-misread"),
        ("RewriteCond a b [OR]\nRewriteRule ^ /a", "last-condition-has-or"),
        ("RewriteCond a b", "condition-without-rule"),
        ("Redirect /a?b /c", "redirect-never-matches"),
        ("Redirect /a http://${UNSET_NAME}/", "undefined-variable"),
        ("<VirtualHost *:8080>\n</VirtualHost>", "virtual-host-unused"),
        ("RemoteIPHeader X-Client", "client-address"),
    ];
    let in_folder = [
        ("RewriteRule ^/a /b", "leading-slash"),
        ("RewriteEngine On\nRewriteRule ^a b [R]", "redirect-shows-folder"),
        ("Require user ann", "login-incomplete"),
        ("RewriteRule ^a /b?%{QUERY_STRING} [QSA]", "query-doubled"),
        ("RewriteCond {HTTP_HOST} a\nRewriteRule ^a /b", "variable-lacks-percent"),
        ("Redirect 301 /a", "redirect-without-path"),
        ("Deny from 192.0.2.*", "address-never-matches"),
        ("<Files a/b>\nRequire all denied\n</Files>", "section-never-applies"),
        ("<IfModule mod_speling.c>\n<Files a>\nDeny from all\n</Files>\n</IfModule>", "guard-skipped"),
        ("<IfModule LiteSpeed>\nRewriteRule a - [NC,F]\n</IfModule>", "guard-skipped"),
    ];
    let sites = in_server.map(|(rules, name)| (server(rules), name)).into_iter();
    for (site, name) in sites.chain(in_folder.map(|(rules, name)| (htaccess(rules), name))) {
        let loaded = site.load();
        let names: Vec<_> = loaded.report.diagnostics.iter().map(|it| it.name).collect();
        assert!(loaded.rules.is_some() && names == [Some(name)], "{name}: {}", loaded.diagnostics(false));
    }
}

#[test]
fn ordinary_proxy_rules_and_fallbacks_give_no_warning() {
    let rules = "RewriteRule ^(.*)$ http://b$1 [P]\nRewriteRule ^ http://b%{REQUEST_URI} [P]\nProxyPass /a http://b\n\
        ProxyPassMatch ^(/.*)$ http://b$1\n<IfModule !mod_authz_core.c>\nDeny from all\n</IfModule>";
    assert_eq!(server(rules).diagnostics(), "");
}

#[test]
fn a_client_cannot_choose_the_upstream() {
    let rules = "RewriteEngine On\nRewriteMap lower int:tolower\nRewriteRule ^/direct/(.*) http://$1/ [P]\n\
        RewriteRule ^/env/(.*) - [E=TO:$1]\nRewriteRule ^/env/ http://%{ENV:TO}/ [P]\n\
        RewriteRule ^/map/(.*) http://${lower:$1}/ [P]\nRewriteRule ^/self$ /x [P]\n\
        RewriteRule ^/fixed/(.*) - [E=TO:http://b.example/$1]\nRewriteRule ^/fixed/ %{ENV:TO} [P]\n\
        ProxyPass /pass/ http://b.example\nProxyPassMatch ^/match(.*) http://b.example$1";
    let mut site = server(rules);
    for path in
        ["/direct/c.example", "/env/c.example", "/map/C.example", "/self", "/pass/.c.example", "/match@c.example"]
    {
        assert_eq!(site.outcome(&format!("GET {path}"), &[]), "403", "{path}");
    }
    assert_eq!([site.outcome("GET /fixed/a", &[]), site.outcome("GET /match/a", &[])], ["forward /a"; 2]);
    site.options.allow_upstream = vec!["c.example".parse().unwrap()];
    assert_eq!(site.outcome("GET /direct/c.example", &[]), "forward /");
}

#[test]
fn request_text_is_never_expanded_again_and_forges_no_line() {
    let site = server(
        "RewriteEngine On\nRewriteRule ^/a/(.*) /b/$1 [E=V:$1]\nRewriteRule ^/b/(.*) /c/$1\nRequestHeader set X-V %{V}e",
    );
    assert_eq!(site.outcome("GET /a/$0%25%7BHTTP_HOST%7D", &[]), "forward /c/$0%25%7BHTTP_HOST%7D");
    let request = forwarded(&site, "GET /a/x%0d%0aEvil:%201", &[]);
    assert_eq!((request.headers.first(b"X-V"), request.headers.first(b"Evil")), (Some(&b"x  Evil: 1"[..]), None));
}

#[test]
fn a_file_test_cannot_be_led_out_of_its_folder() {
    let rules = "DocumentRoot www\nRewriteEngine On\nRewriteCond %{DOCUMENT_ROOT}%{QUERY_STRING} -f [OR]\n\
        RewriteCond %{QUERY_STRING} -f [OR]\nRewriteCond CACHE/%{QUERY_STRING} -f\nRewriteRule ^ - [G]";
    let site = Site::new(Dialect::Apache, "site.conf", &[("www/page", ""), ("cache/kept", ""), ("www-secret", "")]);
    let base = site.options.base.display();
    std::fs::write(site.options.base.join("site.conf"), rules.replace("CACHE", &format!("{base}/cache"))).unwrap();
    assert_eq!([site.outcome("GET /?/x/../page", &[]), site.outcome("GET /?kept", &[])], ["410"; 2]);
    for query in ["/../www-secret", "-secret", "../www-secret", &format!("{base}/www-secret")] {
        assert_eq!(site.outcome(&format!("GET /?{query}"), &[]), format!("forward /?{query}"));
    }
}

#[test]
fn stray_dots_and_slashes_do_not_lead_past_a_location() {
    let site = server(
        "MergeSlashes Off\nRewriteEngine On\nRewriteRule ^/to$ /a/%{QUERY_STRING} [PT]\n\
         ProxyPass /raw/ http://b.example/ nocanon\n<Location /admin>\nRequire all denied\n</Location>",
    );
    assert_eq!([site.outcome("GET /x/..//admin", &[]), site.outcome("GET /to?../admin", &[])], ["403"; 2]);
    assert_eq!(site.outcome("GET /raw/admin/%2e%2e/%41", &[]), "forward /A");
}

#[test]
fn an_error_document_is_fetched_without_what_was_refused() {
    let site = htaccess("ErrorDocument 403 /error\n<Files secret>\nRequire all denied\n</Files>");
    let request = forwarded(&site, "DELETE /secret", &["Range: bytes=0-1"]);
    assert_eq!((request.method(), request.headers.first(b"Range")), (&b"GET"[..], None));
    assert_eq!(request.headers.first(b"X-Original-URL"), Some(&b"/error"[..]));
    assert_eq!(site.outcome("POST /secret", &["Content-Length: 1"]), "403");
}

#[test]
fn with_keep_going_a_broken_file_closes_only_its_own_folder() {
    let mut site = tree(&[
        ("www/good/.htaccess", "# café\r\nRedirect /good /new\r\n"),
        ("www/bad/.htaccess", "RewriteRule ^a$\nhttps://example.org/ [R]\n"),
        ("www/bad/below/.htaccess", "Redirect /bad /new\n"),
    ]);
    assert!(site.load().rules.is_none());
    site.options.keep_going = true;
    assert!(site.diagnostics().contains("bad/.htaccess:2:1"));
    let outcomes = ["/good/x", "/bad", "/bad/below/x", "/badge"].map(|path| site.outcome(&format!("GET {path}"), &[]));
    assert_eq!(outcomes, ["302 http://www.example.com/new/x", "500", "500", "forward /badge"]);
}

#[test]
fn a_loop_of_links_is_followed_once_and_hides_no_guard() {
    let site = tree(&[("www/private/.htaccess", "Require all denied")]);
    for (target, link) in [(".", "www/en"), ("/", "www/disk"), ("self", "www/self")] {
        symlink(target, site.options.base.join(link)).unwrap();
    }
    assert!(site.diagnostics().contains("folder-closed"));
    for path in ["/private/a", "/en/private/a", "/en/en/private/a", "/disk/etc"] {
        assert_eq!(site.outcome(&format!("GET {path}"), &[]), "403", "{path}");
    }
    assert_eq!(
        [site.outcome("GET /en/a", &[]), site.outcome("GET /self/a", &[])],
        ["forward /en/a", "forward /self/a"]
    );
}

#[test]
fn a_refusal_names_the_line_of_a_block_list_that_holds_the_address() {
    for rules in [
        "Deny from 192.0.2.1\n\n\nDeny from 192.0.2.9\nDeny from 10",
        "<RequireAll>\nRequire all granted\nRequire not ip 10\nRequire not ip 192.0.2.9\n</RequireAll>",
    ] {
        let (site, mut simulator) = (htaccess(rules), Simulator::default());
        let rules = site.rules();
        given("GET /", &["X-Forwarded-For: 192.0.2.9"]).run(&rules, &mut simulator, None);
        assert_eq!(
            simulator.decision.applied.iter().map(|&span| rules.sources.locate(span).1).collect::<Vec<_>>(),
            [4]
        );
    }
}

#[test]
fn an_access_file_is_held_to_allow_override() {
    let conf = "DocumentRoot www\n<Directory />\nAllowOverride Limit\n</Directory>";
    let site = Site::new(Dialect::Apache, "site.conf", &[("site.conf", conf), ("www/.htaccess", "Redirect /a /b")]);
    assert!(site.diagnostics().contains("add `FileInfo`"));
}

#[test]
fn endless_files_are_errors_and_endless_rules_are_500() {
    let doubling: String = (0..40).map(|_| "Define A ${A}${A}\n").collect();
    for (rules, said) in [
        ("Include site.conf".to_owned(), "includes itself"),
        ("<If true>\n".repeat(10_000), "nest more than"),
        (format!("<If \"{}true\">\n</If>", "!(".repeat(10_000)), "nests more than"),
        (format!("Define A aaaa\n{doubling}"), "longer than"),
    ] {
        let loaded = server(rules).load();
        assert!(loaded.report.diagnostics.iter().any(|it| it.message.contains(said)), "{said}");
    }
    for rule in ["^ - [N]", "(.*) $1$1 [N]", "(.*) x/$1"] {
        assert_eq!(htaccess(&format!("RewriteEngine On\nRewriteRule {rule}")).outcome("GET /a", &[]), "500", "{rule}");
    }
}

#[test]
fn damaged_files_never_panic() {
    let (mut generator, mut random) = (Generator::new(7), fastrand::Rng::with_seed(7));
    let scratch = server("");
    for (_, text) in generator.sites(50, &scratch.options.base, "127.0.0.1:9").hosts {
        let mut bytes = text.into_bytes();
        for _ in 0..bytes.len() / 25 {
            let place = random.usize(..bytes.len());
            bytes[place] = *random.choice(b" \n\"'\\%${}[]<>!=/\xe9").unwrap();
        }
        let mut site = Site::new(Dialect::Apache, "www", &[("www/.htaccess", &bytes)]);
        site.options.keep_going = true;
        assert!(site.load().rules.is_some() && !site.outcome("GET /a/b", &[]).is_empty());
        server(&bytes).diagnostics();
    }
}

#[test]
fn rules_in_a_legacy_code_page_are_bytes() {
    assert_eq!(server(b"Redirect /caf\xe9 /b").outcome("GET /caf%E9", &[]), "302 http://www.example.com/b");
}

#[test]
fn the_example_loads_without_a_warning() {
    let mut site = server("");
    site.options.rules = Some(concat!(env!("CARGO_MANIFEST_DIR"), "/examples/apache/site.conf").into());
    assert_eq!(site.diagnostics(), "");
    let outcomes = ["/news/2026/7", "/style.css", "/private/notes.txt", "/about.html"];
    assert_eq!(
        outcomes.map(|path| site.outcome(&format!("GET {path}"), &[])),
        ["forward /index.php?route=news%2f2026%2f7", "forward /style.css", "403", "301 http://www.example.com/about"]
    );
}
