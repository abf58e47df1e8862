//! The linter in `rerail check`.

use std::path::Path;

use serde_json::Value;

use crate::support::Folder;

fn check(folder: &Folder, arguments: &str) -> (i32, Vec<Value>) {
    let (status, text) = folder.run(&format!("check --json {arguments}"));
    let summary: Value = serde_json::from_str(&text).unwrap_or_else(|_| panic!("{text}"));
    (status, summary["findings"].as_array().unwrap().clone())
}

fn names_and_lines(findings: &[Value]) -> Vec<String> {
    findings.iter().map(|it| format!("{} {}", it["name"].as_str().unwrap_or("error"), it["line"])).collect()
}

/// The first file, or its top folder, holds the rules. Returns the findings' examples.
#[track_caller]
fn finds(files: &[(&str, &str)], expected: &[&str]) -> Vec<String> {
    let (status, findings) = check(&Folder::with(files), &format!("--rules {}", files[0].0.split('/').next().unwrap()));
    assert_eq!(names_and_lines(&findings), expected, "{findings:#?}");
    assert_eq!(status, 0);
    findings.iter().map(|it| it["example"].as_str().unwrap_or_default().to_owned()).collect()
}

/// The rules start in line 2.
#[track_caller]
fn apache(file: &str, rules: &str, expected: &[&str]) -> Vec<String> {
    finds(&[(file, &format!("RewriteEngine On\n{rules}\n"))], expected)
}

/// Each is a pattern and a redirect's target. They start in line 2.
fn web_config(rules: &[(&str, &str)]) -> String {
    let rule = |(url, to): &(&str, &str)| {
        format!(
            "<rule name='{url}' stopProcessing='true'><match url='{url}'/><action type='Redirect' url='{to}'/></rule>\n"
        )
    };
    let rules: String = rules.iter().map(rule).collect();
    format!(
        "<configuration><system.webServer><rewrite><rules>\n{rules}</rules></rewrite></system.webServer></configuration>"
    )
}

#[test]
fn patterns_that_cannot_match_are_found_with_the_url_that_was_meant() {
    let iis = web_config(&[("^/old$", "/new"), ("^/?fine$", "/new"), (r"^p\.aspx\?id=7", "/new")]);
    let examples = finds(&[("site/shop/web.config", &iis)], &["leading-slash 2", "query-in-pattern 4"]);
    assert_eq!(examples, ["https://www.example.com/shop/old", "'https://www.example.com/shop/p.aspx?id=7'"]);
    apache(".htaccess", "RewriteRule ^/old$ /new [R]", &["leading-slash 2"]);
    apache(".htaccess", r"RewriteRule ^page\.php?id=1$ /new [R]", &["query-in-pattern 2"]);
    apache(".htaccess", "RewriteRule ^a%20b$ /new [R]", &["escape-in-pattern 2"]);
    apache(".htaccess", "RewriteRule ^https?://a.example/b /new [R]", &["url-in-pattern 2"]);
    apache(".htaccess", "RewriteCond %{REQUEST_URI} !^admin\nRewriteRule x - [F]", &["missing-slash 2"]);
    apache("site.conf", "RewriteRule ^/a$ /b [R]\nRewriteRule ^http://[^/]+/b$ /c [R]", &[]);
    apache("site.conf", "RewriteRule ^old$ /new [R]", &["missing-slash 2"]);
    finds(&[("rewrite.config", "RewriteRule ^old$ /new [R]")], &["missing-slash 1"]);
    finds(&[("actions.txt", "RegRedirectUrl ^old$ /new")], &["missing-slash 1"]);
}

#[test]
fn a_rule_is_shadowed_only_if_an_earlier_one_takes_all_its_requests() {
    let pair = |first: &str, second: &str| format!("RewriteRule {first} /x [R,L]\nRewriteRule {second} /y [R,L]");
    let examples = apache("site/blog/.htaccess", &pair("^a/", r"^a/(\d+)$"), &["shadowed-rule 3"]);
    assert_eq!(examples, ["https://www.example.com/blog/a/1"]);
    for (first, second) in [("^/(a|b)$", "^/(a|b|c)$"), ("^/p[a-z]+$", "^/p[a-z_]+$"), ("^/p$", "^/p"), ("^/p", "/p")] {
        apache("site.conf", &pair(first, second), &[]);
    }
    apache("site.conf", &format!("RewriteCond %{{HTTP_COOKIE}} !in\n{}", pair("^/a", "^/a/b")), &[]);
    apache("site.conf", "Redirect /a /x\nRedirect /a/b /y\nRedirect /ab /z", &["shadowed-rule 3"]);
    apache("site.conf", "ProxyPass / http://a.example/\nProxyPass /static !", &["shadowed-rule 3"]);
    finds(&[("web.config", &web_config(&[("^a", "/x"), ("^a/b$", "/y")]))], &["shadowed-rule 3"]);
    let route =
        |path| format!(r#"{{"condition": "${{find(request.uri.path, '{path}')}}", "handler": "ReverseProxyHandler"}}"#);
    finds(&[("routes/1.json", &route("^/api")), ("routes/2.json", &route("^/api/v2"))], &["shadowed-rule 1"]);
    let entry = |path| format!(r#"{{"path": "{path}", "method": "GET", "match_pattern": ".*", "rewrite_to": "/x"}}"#);
    let api = format!(
        r#"{{"api_id": "a", "name": "a", "active": true, "use_keyless": true, "proxy": {{"listen_path": "/shop/", "target_url": "http://a.example"}},
        "version_data": {{"not_versioned": true, "versions": {{"Default": {{"use_extended_paths": true, "extended_paths": {{"url_rewrites": [{},
        {}]}}}}}}}}}}"#,
        entry("/users"),
        entry("/users/me"),
    );
    assert_eq!(finds(&[("api.json", &api)], &["shadowed-rule 3"]), ["https://www.example.com/shop/users/me"]);
}

#[test]
fn a_live_rule_is_not_called_shadowed_on_a_freak_sample_or_behind_a_variable() {
    let rules = r"RewriteEngine On
RewriteRule ^ - [E=seen]
RewriteRule (^|/)\. - [F]
RewriteRule ^[^.]+$ - [F]
RewriteRule ^(logs|tmp) - [G]
RewriteRule \.svg\.br$ - [T=image/svg+xml]
RewriteCond %{REQUEST_FILENAME}.br -f
RewriteRule ^(.+)\.svg$ $1.svg.br
";
    let folder = Folder::with(&[("www/.htaccess", rules)]);
    for deployment in ["", "--upstream files", "--fallback http://old.example"] {
        assert_eq!(check(&folder, &format!("--rules www {deployment}")), (0, vec![]), "{deployment}");
    }
    apache("site.conf", "RewriteRule ^/a - [F]\nRewriteRule ^/a/.+$ /b", &["shadowed-rule 3"]);
    finds(&[("rewrite.config", "RewriteRule ^/a.* - [F]\nRewriteRule ^/a/.+$ /b")], &["shadowed-rule 2"]);
}

#[test]
fn taking_the_slash_off_a_real_folder_is_a_loop() {
    let with_folder = |rules: &str, expected: &[&str]| {
        finds(&[("www/.htaccess", &format!("RewriteEngine On\n{rules}\n")), ("www/assets/a.css", "")], expected)
    };
    let examples = with_folder("RewriteRule ^(.*)/$ /$1 [R=301,L]", &["slash-loop 2"]);
    assert_eq!(examples, ["https://www.example.com/assets/"]);
    with_folder("RewriteCond %{REQUEST_URI} ^(.+)/$\nRewriteRule ^ %1 [R=301,L]", &["slash-loop 3"]);
    with_folder("RewriteCond %{REQUEST_FILENAME} !-d\nRewriteRule ^(.*)/$ /$1 [R=301,L]", &[]);
    with_folder("RewriteRule ^(.*)/$ /$1 [R=301,L]\nDirectorySlash Off", &[]);
    let server = "DocumentRoot www\nRewriteEngine On\nRewriteRule ^/(.+)/$ /$1 [R]\n";
    finds(&[("site.conf", server), ("www/assets/a.css", "")], &["slash-loop 3"]);
}

#[test]
fn a_query_that_comes_twice_and_a_variable_without_its_percent_are_found() {
    apache("site.conf", "RewriteRule ^/a$ /b?x=1&%{QUERY_STRING} [QSA,R]", &["query-doubled 2"]);
    apache("site.conf", "RewriteRule ^/a$ /b?x=1&%{QUERY_STRING} [R]", &[]);
    finds(&[("web.config", &web_config(&[("^a$", "/b?{QUERY_STRING}")]))], &["query-doubled 2"]);
    finds(&[("rewrite.config", "RewriteRule ^/a$ /b?%{QUERY_STRING} [QSA,R]")], &["query-doubled 1"]);
    apache("site.conf", "RewriteRule ^/a$ https://b.example{REQUEST_URI} [R]", &["variable-lacks-percent 2"]);
    apache("site.conf", "RewriteCond {HTTP_HOST} ^b\nRewriteRule ^/a$ - [F]", &["variable-lacks-percent 2"]);
}

#[test]
fn the_scheme_is_a_trap_only_where_it_decides_something() {
    let found = |rules: &str| {
        let folder =
            Folder::with(&[("site.conf", &format!("RewriteEngine On\nRewriteCond %{{HTTPS}} off\n{rules}\n"))]);
        names_and_lines(&check(&folder, "--rules site.conf --fallback http://old.example").1)
    };
    assert_eq!(found("RewriteRule ^ https://a.example/ [R]"), ["fallback-scheme 2"]);
    assert_eq!(found("RewriteRule ^ - [E=plain:1]"), [""; 0]);
    assert_eq!(
        found("RewriteRule ^ - [E=plain:1]\nRewriteCond %{ENV:plain} 1\nRewriteRule ^ - [F]"),
        ["fallback-scheme 2"]
    );
}

#[test]
fn loops_and_chains_are_followed() {
    apache("site.conf", "Redirect /a /b\nRedirect /b /a", &["redirect-loop 2"]);
    apache("site.conf", "Redirect /docs /docs/v2", &["redirect-loop 2"]);
    apache("site.conf", "Redirect /a /b\nRedirect /b /c", &["redirect-chain 2"]);
    apache(".htaccess", "RewriteRule ^(.*)$ /app/$1 [L]", &["rewrite-loop 2"]);
    finds(&[("web.config", &web_config(&[("(.*)", "https://{HTTP_HOST}/{R:1}")]))], &["redirect-loop 2"]);
    finds(&[("web.config", &web_config(&[("^a$", "/{R:3}")]))], &["rule-fails 2"]);
    finds(&[("list.csv", "/a,/b\n/b,/c\n")], &["redirect-chain 1"]);
    let moved = Folder::with(&[("site.conf", "Redirect / https://shop.example/\n")]);
    assert_eq!(check(&moved, "--rules site.conf").1.len(), 0);
    assert_eq!(names_and_lines(&check(&moved, "--rules site.conf --host shop.example").1), ["redirect-loop 1"]);
}

#[test]
fn an_example_shows_its_finding_to_explain() {
    let rules = "RewriteEngine On\nRewriteCond %{QUERY_STRING} ^to=(.*)$\nRewriteRule ^/go$ %1? [R]\n";
    let example = &finds(&[("site.conf", rules)], &["open-redirect 3"])[0];
    let (_, text) = Folder::with(&[("site.conf", rules)]).run(&format!("explain --json --rules site.conf {example}"));
    assert!(text.contains(r#""location": "https://evil.invalid/""#), "{text}");
    apache("site.conf", "Redirect /old/ https://new.example", &["open-redirect 2"]);
    finds(&[("rewrite.config", "RewriteRule ^/go/(.*)$ $1 [R]")], &["redirect-loop 1", "open-redirect 1"]);
    apache("site.conf", "Redirect /old/ https://new.example/", &[]);
    apache("site.conf", "RewriteRule ^/via/(.*) http://$1 [P]", &["client-chooses-upstream 2"]);
}

#[test]
fn cost_is_reported_where_it_matters() {
    let examples = apache("site.conf", r"RewriteRule ^/(?!x)(\w+-?)+$ - [F]", &["runaway-backtracking 2"]);
    assert!(examples[0].contains("aaaaaaaa"), "{examples:?}");
    let negated: String = (0..60).map(|number| format!("RewriteRule !^/{number} - [E=a:1]\n")).collect();
    apache("site.conf", &negated, &["unindexed-rule 2"]);
    let choice = |test: &str| {
        let conditions: String = (0..60).map(|n| format!("RewriteCond %{{QUERY_STRING}} {test}{n} [OR]\n")).collect();
        conditions + "RewriteCond %{QUERY_STRING} =a\nRewriteRule ^ - [F]\n"
    };
    apache("site.conf", &choice("-eq"), &["unindexed-run 2"]);
    apache("site.conf", &choice("="), &[]);
    let alike: String = (1..60).map(|length| format!("RewriteRule ^/shop/[a-z]{{{length}}}$ - [F]\n")).collect();
    apache("site.conf", &alike, &["unindexed-run 2"]);
    let folder = Folder::with(&[("site.conf", "RewriteEngine On\nRewriteRule (?!x). - [F]\n")]);
    assert_eq!(check(&folder, "--rules site.conf").1.len(), 0);
    let findings = check(&folder, "--rules site.conf --pedantic").1;
    assert_eq!(names_and_lines(&findings), ["unindexed-rule 2", "needs-backtracking 2"]);
}

#[test]
fn ordinary_files_give_no_warning() {
    let rules = r"RewriteEngine On
RewriteRule ^about$ /company/ [R=301,L]
RewriteCond %{HTTP:X-Forwarded-Proto} !https
RewriteRule ^ https://%{HTTP_HOST}%{REQUEST_URI} [R=301,L]
RewriteCond %{HTTP_HOST} !^www\. [NC]
RewriteRule ^(.*)$ https://www.%{HTTP_HOST}/$1 [R=301,L]
RewriteRule ^index\.php$ - [L]
RewriteCond %{REQUEST_FILENAME} !-f
RewriteCond %{REQUEST_FILENAME} !-d
RewriteRule . /index.php [L]";
    finds(&[("site/.htaccess", rules), ("site/index.php", "")], &[]);
    apache(".htaccess", "RewriteCond %{REQUEST_FILENAME} !-f\nRewriteRule ^(.*)$ index.php/$1 [L]", &[]);
    let examples = Path::new(env!("CARGO_MANIFEST_DIR")).join("examples");
    let folder = Folder::with(&[]);
    for rules in ["apache/site.conf", "csv/redirects.csv", "iis", "ping", "sap/actions.txt", "tomcat/rewrite.config"] {
        assert_eq!(check(&folder, &format!("--strict --rules '{}'", examples.join(rules).display())), (0, vec![]));
    }
}

#[test]
fn warnings_fail_only_a_strict_check_and_can_be_allowed() {
    let config = "[[site]]\nhosts = [\"a.example\"]\nrules = \"site.conf\"\n";
    let folder = Folder::with(&[("site.conf", "Redirect /a /b\nRedirect /b /c\n"), ("rerail.toml", config)]);
    let run = |flags| folder.run(&format!("check --config rerail.toml {flags}"));
    assert_eq!(["", "--strict", "--strict --allow redirect-chain"].map(|flags| run(flags).0), [0, 1, 0]);
    let (_, text) = run("");
    for part in ["warning[redirect-chain]", "1 | Redirect /a /b", "help: ", "https://a.example/a", "1 warning"] {
        assert!(text.contains(part), "{part}: {text}");
    }
}

#[test]
fn a_file_cannot_drive_the_terminal() {
    let rules = "RewriteEngine On\nRewriteRule ^/a %{HTTP_\x1b[2J\u{9b}}\n";
    let (_, text) = Folder::with(&[("site/\x1b[1m/.htaccess", rules)]).run("check --rules site");
    assert!(text.contains("unknown-variable") && !text.contains(['\x1b', '\u{9b}']), "{text:?}");
}

#[test]
fn the_manual_lists_every_name_that_the_source_gives() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let manual = std::fs::read_to_string(root.join("docs/lint.md")).unwrap();
    let (mut paths, mut names) = (vec![root.join("src")], Vec::new());
    while let Some(path) = paths.pop() {
        paths.extend(path.read_dir().into_iter().flatten().map(|entry| entry.unwrap().path()));
        let text = std::fs::read_to_string(path).unwrap_or_default().split_whitespace().collect::<String>();
        let calls = [".warn(\"", "findings.add(\"", ":Trap=(\"", "constNAME:&str=\""];
        let rests = calls.iter().flat_map(|call| text.split(call).skip(1));
        names.extend(rests.map(|rest| rest.split('"').next().unwrap().to_owned()));
    }
    assert!(names.len() > 50);
    let flags: String = names.iter().map(|name| format!(" --allow {name}")).collect();
    let (_, text) = Folder::with(&[]).run(&format!("check --map /a=/b {flags}"));
    assert!(!text.contains("no finding is called"), "add these to src/workbench/lint/names.rs: {text}");
    names.retain(|name| !manual.contains(&format!("`{name}`")));
    assert_eq!(names, [""; 0], "add these to docs/lint.md");
}
