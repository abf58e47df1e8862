use std::fmt::Write;

use rerail::internals::Dialect;

use crate::support::{Dice, Site};

fn site(rules: impl AsRef<[u8]>) -> Site {
    Site::new(Dialect::Tomcat, "rewrite.config", &[("rewrite.config", rules)])
}

#[test]
fn conformance() {
    crate::conformance::run_cases("tomcat", 310);
}

/// The application `/shop` with these rules, this content of web.xml, and these empty files.
fn application(rules: &str, web_xml: &str, names: &[&str]) -> Site {
    let web_xml = format!("<web-app>{web_xml}</web-app>");
    let paths: Vec<_> = names.iter().map(|name| format!("app/{name}")).collect();
    let mut files = vec![("app/WEB-INF/rewrite.config", rules), ("app/WEB-INF/web.xml", &web_xml)];
    files.extend(paths.iter().map(|path| (path.as_str(), "")));
    let mut site = Site::new(Dialect::Tomcat, "app/WEB-INF/rewrite.config", &files);
    site.options.document_root = Some("app".into());
    site.options.context_path = Some("/shop/".parse().unwrap());
    site
}

#[test]
fn the_default_servlet_serves_files_and_nothing_private() {
    let rules = "RewriteRule ^/peek$ /WEB-INF/web.xml [L]\nRewriteRule ^/manual$ /docs [L]";
    let names = ["docs/index.html", "a.css", "a.jsp", "b.JSP", "c.jspf", "home/index.jsp", "docs/WEB-INF/a.txt"];
    application(rules, "", &names).whole().assert_verdicts(&[
        ("/shop/docs/", "file /docs/index.html"),
        ("/shop/manual?a", "302 /shop/docs/?a"),
        ("POST /shop/a.css;v=1", "file /a.css"),
        ("PUT /shop/a.css", "405"),
        ("/shop/A.css", "404"),
        ("/shop/a.css/", "404"),
        ("/shop/", "404"),
        ("/shop/peek", "404"),
        ("/shop/x/..;/web-inf/web.xml", "404"),
        ("/shop/docs/WEB-INF/a.txt", "file /docs/WEB-INF/a.txt"),
        ("/shop/a.jsp", "403"),
        ("/shop/b.JSP", "403"),
        ("/shop/c.jspf", "403"),
        ("/shop/home/", "403"),
        ("/a.css", "404"),
    ]);
}

#[test]
fn a_folders_redirect_keeps_the_path_as_it_was_written() {
    let mut site = application("RewriteRule ^/v/(.*)$ /$1 [L]", "", &["docs/a.txt", "a;b/a.txt"]).whole();
    site.assert_verdicts(&[
        ("/shop/a%3bb", "302 /shop/a%3bb/"),
        ("/shop/v/a%3bb?q", "302 /shop/a%3bb/?q"),
        ("/shop/docs;jsessionid=1?q", "302 /shop/docs;jsessionid=1/?q"),
        ("/shop/v/docs;jsessionid=1", "302 /shop/docs/;jsessionid=1"),
        ("//other.example/../shop/docs", "302 /other.example/../shop/docs/"),
    ]);
    site.options.context_path = Some("/".parse().unwrap());
    site.assert_verdicts(&[("//docs", "302 /docs/")]);
}

#[test]
fn other_methods_get_the_same_answer_for_every_path() {
    let site = application("", "", &["docs/a.css"]).whole();
    for path in ["/shop/docs/a.css", "/shop/docs", "/shop/none"] {
        for (method, status) in [("OPTIONS", "200"), ("DELETE", "405"), ("TRACE", "405"), ("PATCH", "501")] {
            site.assert_verdicts(&[(&format!("{method} {path}"), status)]);
        }
    }
}

#[test]
fn a_mapping_of_the_default_servlet_takes_the_other_files_from_it() {
    let with = |patterns: &str| {
        let web_xml = format!("<servlet-mapping><servlet-name>default</servlet-name>{patterns}</servlet-mapping>");
        application("", &web_xml, &["a.css", "a.txt", "index.html"]).whole()
    };
    with("<url-pattern>*.css</url-pattern>").assert_verdicts(&[
        ("/shop/a.css", "file /a.css"),
        ("/shop/a.txt", "404"),
        ("/shop/", "404"),
    ]);
    with("<url-pattern>*.css</url-pattern><url-pattern>/</url-pattern>")
        .assert_verdicts(&[("/shop/a.txt", "file /a.txt")]);
}

#[test]
fn what_a_redeclared_default_servlet_adds_falls_back() {
    let with = |class: &str, name: &str, value: &str| {
        let web_xml = format!(
            "<servlet><servlet-name>default</servlet-name><servlet-class>{class}</servlet-class>
             <init-param><param-name>{name}</param-name><param-value>{value}</param-value></init-param></servlet>"
        );
        application("", &web_xml, &["a.css"]).whole().in_front()
    };
    let own = "org.apache.catalina.servlets.DefaultServlet";
    with(own, "listings", "true").assert_verdicts(&[("/shop/", "fallback"), ("/shop/a.css", "file /a.css")]);
    with(own, "readonly", "false").assert_verdicts(&[("PUT /shop/new", "fallback"), ("/shop/", "404")]);
    with("com.example.Gate", "debug", "0").assert_verdicts(&[("/shop/a.css", "fallback")]);
}

#[test]
fn files_that_tomcat_may_find_elsewhere_are_left_to_it() {
    let context = r#"<Context sessionCookieName="sid"><Resources>
        <PreResources base="/srv/theme" webAppMount="/theme"/><PostResources base="/srv/media" webAppMount="/media/"/>
        </Resources></Context>"#;
    let rules = "RewriteCond %{REQUEST_PATH} !-f\nRewriteRule .*\\.png /none.gif [R]";
    let files = [
        ("a/WEB-INF/rewrite.config", rules),
        ("a/META-INF/context.xml", context),
        ("a/theme/a.css", ""),
        ("a/media/a.png", ""),
    ];
    let mut site = Site::new(Dialect::Tomcat, "a/WEB-INF/rewrite.config", &files).whole().in_front();
    site.options.document_root = Some("a".into());
    site.assert_verdicts(&[
        ("/theme/a.css", "fallback"),
        ("/media/a.png", "file /media/a.png"),
        ("/media/b.png", "fallback"),
        ("/media/b.css", "fallback"),
        ("/media/", "fallback"),
        ("/themes", "404"),
        ("/b.png;sid=1", "302 /none.gif;sid=1"),
    ]);
}

#[test]
fn what_java_code_takes_or_guards_falls_back() {
    let web_xml = "<servlet-mapping><servlet-name>a</servlet-name><url-pattern>/api/*</url-pattern></servlet-mapping>
        <filter-mapping><url-pattern> *.pdf </url-pattern></filter-mapping>
        <security-constraint><web-resource-collection><url-pattern><!-- the front page -->/staff/index.html</url-pattern>
        </web-resource-collection></security-constraint>";
    let names = ["api/a.css", "a.pdf", "staff/index.html", "a.css", "WEB-INF/lib/app.jar"];
    let site = application("", web_xml, &names).whole().in_front();
    for path in ["/shop/api/a.css", "/shop/a.pdf", "/shop/staff/", "/shop/none", "/other"] {
        site.assert_verdicts(&[(path, "fallback")]);
    }
    site.assert_verdicts(&[("/shop/a.css", "file /a.css")]);
    assert!(site.diagnostics().contains("code-may-guard-files"));
}

#[test]
fn a_valve_or_element_that_may_be_a_guard_keeps_the_files_from_being_served() {
    let with_valve = |class: &str| {
        let context = format!(r#"<Context><Valve className="{class}"/></Context>"#);
        let files = [("a/WEB-INF/rewrite.config", ""), ("a/a.css", ""), ("a/META-INF/context.xml", &context)];
        let mut site = Site::new(Dialect::Tomcat, "a/WEB-INF/rewrite.config", &files).whole();
        site.options.document_root = Some("a".into());
        site
    };
    with_valve("org.apache.catalina.valves.rewrite.RewriteValve").assert_verdicts(&[("/a.css", "file /a.css")]);
    with_valve("com.example.AccessLogValve").assert_verdicts(&[("/a.css", "403")]);
    let by_address = with_valve("org.apache.catalina.valves.RemoteAddrValve").in_front();
    by_address.assert_verdicts(&[("/a.css", "fallback")]);
    assert!(by_address.diagnostics().contains("RemoteIpValve"));
    application("", "<gate/>", &["a.css"]).whole().assert_verdicts(&[("/shop/a.css", "403")]);
}

#[test]
fn an_error_gets_the_applications_page_but_an_address_is_never_left_to_tomcat() {
    let page = |code, to| format!("<error-page><error-code>{code}</error-code><location>{to}</location></error-page>");
    let rules = "RewriteRule ^/no$ - [F]\nRewriteCond %{REMOTE_ADDR} !=192.0.2.1\nRewriteRule ^/staff$ - [F]";
    let site = application(rules, &(page(404, "/WEB-INF/lost.html") + &page(403, "/no.jsp")), &["WEB-INF/lost.html"]);
    let site = site.in_front();
    site.assert_verdicts(&[("/shop/no", "fallback"), ("/shop/staff", "403")]);
    assert!(site.diagnostics().contains("RemoteIpValve"));
    site.whole().assert_verdicts(&[("/shop/none", "404 file /WEB-INF/lost.html"), ("/shop/staff", "403")]);
}

#[test]
fn a_java_map_or_a_rule_that_does_not_load_takes_only_its_own_requests() {
    let rules = "RewriteMap users com.example.Users\nRewriteRule ^/u/(.*) /${users:$1}\n\
        RewriteCond %{HTTP_HOST} (\nRewriteRule ^/b$ /c\nRewriteRule ^/old$ /new [R]";
    site(rules).beside_old_server().assert_verdicts(&[
        ("/u/ann", "fallback"),
        ("/b", "fallback"),
        ("/old", "302 /new"),
        ("/a", "forward /a"),
    ]);
}

#[test]
fn a_session_id_follows_only_redirects_that_stay_in_the_application() {
    let web_xml = "<session-config><cookie-config><name>sid</name></cookie-config></session-config>";
    let rules = "RewriteRule ^/near$ next [R]\nRewriteRule ^/up$ ../other [R]\nRewriteRule ^/in$ /b [L]\n\
        RewriteRule ^/full$ http://www.example.com/shop/a [R]\nRewriteRule ^/tls$ https://www.example.com/shop/a [R]";
    application(rules, web_xml, &[]).assert_verdicts(&[
        ("/shop/near;sid=1", "302 next;sid=1"),
        ("/shop/up;sid=1", "302 ../other"),
        ("/shop/full;sid=1", "302 http://www.example.com/shop/a;sid=1"),
        ("/shop/tls;sid=1", "302 https://www.example.com/shop/a"),
        ("/shop/in;sid=1;jsessionid=2", "forward /shop/b;sid=1"),
        ("/shop;sid=1?a", "302 /shop/;sid=1?a"),
    ]);
    site("RewriteRule ^/a$ //other.example/ [R]").assert_verdicts(&[("/a;jsessionid=1", "302 //other.example/")]);
}

fn generated_rules(dice: &mut Dice) -> String {
    let mut text = String::new();
    for _ in 0..dice.0.usize(1..14) {
        for _ in 0..dice.0.usize(..5).saturating_sub(2) {
            let (not, flags) = (dice.pick(&["", "", "", "!"]), dice.pick(&["", "", "[OR]", "[NC]"]));
            let (input, pattern) = match dice.0.u8(..5) {
                0 => ("%{HTTP_HOST}", format!("={}", dice.host())),
                1 => ("%{HTTP_HOST}", format!(r"(www\.)?{}", dice.host())),
                2 => ("%{QUERY_STRING}", dice.pick(&["id=1", "id=(.*)", ".*a", "="]).into()),
                3 => ("%{ENV:seen}", dice.word().into()),
                _ => ("$1", dice.word().into()),
            };
            writeln!(text, "RewriteCond {input} {not}{pattern} {flags}").unwrap();
        }
        let target = [dice.path(), format!("/{}/$1", dice.word()), "/%1".into(), "-".into()];
        let flags = ["L", "C", "C", "S=1", "S=2", "NC", "NC", "VS", "VS", "R", "F", "E=seen:$1", "H", "QSA"];
        let flags = format!("{},{}", dice.pick(&flags), dice.pick(&flags));
        let (not, target) = (dice.pick(&["", "", "", "", "!"]), &target[dice.0.usize(..4)]);
        writeln!(text, "RewriteRule {not}{} {target} [{flags}]", dice.pattern("/")).unwrap();
    }
    text + "RewriteRule ^/shop/(.*)$ /$1 [N]\n"
}

#[test]
fn the_index_changes_no_decision() {
    let (mut dice, mut applied) = (Dice(fastrand::Rng::with_seed(2)), 0);
    for _ in 0..150 {
        let rules = generated_rules(&mut dice);
        let requests: Vec<_> = (0..30).map(|_| dice.request()).collect();
        applied += site(&rules).assert_index_changes_nothing(&requests, &rules);
    }
    assert!(applied > 1500, "{applied}");
}

#[test]
fn check_reports_every_error_with_its_line() {
    let said =
        site("RewriteRule ^/(a /b\nRewriteRule ^/ok /fine\nRewriteRul ^/c /d\nRewriteRule ^/e /f [P]\n").diagnostics();
    for part in ["rewrite.config:1:13", "rewrite.config:3:1", "did you mean `RewriteRule`?", "rewrite.config:4:20"] {
        assert!(said.contains(part), "{said}");
    }
}

#[test]
fn what_tomcat_does_against_its_manual_is_a_warning() {
    for (rules, name) in [
        ("RewriteCond %{REQUEST_FILENAME} !-f\nRewriteRule .* /a", "file-test-never-true"),
        ("RewriteCond %{QUERY_STRING} =\"\"\nRewriteRule .* /a", "quotes-are-literal"),
        ("RewriteCond %{HTTP_HOST} =a [NC]\nRewriteRule .* /a", "case-flag-ignored"),
        ("RewriteRule .* /a [R,CO=a:b]", "dropped-flags"),
        ("RewriteRule .* - [QSD]", "query-not-discarded"),
        ("RewriteCond {HTTP_HOST} =a\nRewriteRule .* /a", "variable-lacks-percent"),
    ] {
        let loaded = site(rules).load();
        assert!(loaded.rules.is_some() && loaded.diagnostics(false).contains(name), "{rules}");
    }
}

#[test]
fn request_text_is_never_expanded_again() {
    let site = site("RewriteRule ^/a/(.*)$ /b/$1\nRewriteRule ^/b/(.*)$ /c/$1");
    assert_eq!(site.outcome("GET /a/$0%25%7BHTTP_HOST%7D", &[]), "forward /c/$0%25%7BHTTP_HOST%7D");
}

#[test]
fn loops_and_catastrophic_patterns_end_in_500() {
    for rules in [
        "RewriteRule .* - [N]",
        "RewriteRule (.*) $1$1 [N]",
        "RewriteRule (.*) $1/x [N]",
        "RewriteRule /(?=a)(a|aa)+c.* /b",
    ] {
        assert_eq!(site(rules).outcome(&format!("GET /{}!c", "a".repeat(80)), &[]), "500", "{rules}");
    }
}

#[test]
fn a_file_test_cannot_leave_the_document_root() {
    let rules = "RewriteMap raw int:unescape\nRewriteCond /${raw:%{QUERY_STRING}} -f\nRewriteRule .* - [G]";
    let mut site =
        Site::new(Dialect::Tomcat, "rewrite.config", &[("rewrite.config", rules), ("www/page", ""), ("secret", "")]);
    site.options.document_root = Some("www".into());
    assert_eq!(site.outcome("GET /?x/../page", &[]), "410");
    for query in ["../secret", "%2e%2e/secret", "x/..%2f../secret", "page%00"] {
        assert_eq!(site.outcome(&format!("GET /?{query}"), &[]), format!("forward /?{query}"));
    }
}

#[test]
fn a_legacy_code_page_is_fine_in_a_comment_and_refused_in_a_rule() {
    assert_eq!(site(b"# caf\xe9\nRewriteRule /a /b # th\xe9").outcome("GET /a", &[]), "forward /b");
    assert!(site(b"RewriteRule /caf\xe9 /b").diagnostics().contains("not UTF-8"));
}
