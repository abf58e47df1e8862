//! `--fallback`.

use rerail::internals::{DefaultUpstream, Dialect, Given};

use super::{rule, rules, site, web_config};
use crate::support::{Site, given};

#[test]
fn what_does_not_load_takes_only_its_own_rule_or_folder() {
    let root = rules(
        &[
            rule("^old$", "Redirect", "/new"),
            rule("^db/", "Rewrite", "{Database:{R:0}}"),
            rule("^go$", "Rewrite", "cut/a"),
        ]
        .concat(),
    );
    let files = [("s/web.config", &*root), ("s/cut/web.config", "<configuration>")];
    Site::new(Dialect::Iis, "s", &files).beside_old_server().assert_verdicts(&[
        ("/old", "301 http://www.example.com/new"),
        ("/other", "forward /other"),
        ("/db/1", "fallback"),
        ("/cut/a", "fallback"),
        ("/go", "fallback"),
    ]);
}

#[test]
fn a_login_covers_only_the_paths_and_methods_that_need_it() {
    let text = r#"<configuration><system.web><authorization><deny users="?" verbs="POST"/></authorization></system.web>
        <location path="open"><system.web><authorization><allow users="*"/></authorization></system.web></location>
        </configuration>"#;
    site(text).beside_old_server().assert_verdicts(&[
        ("/a", "forward /a"),
        ("POST /a", "fallback"),
        ("POST /open", "forward /open"),
    ]);
}

#[test]
fn addresses_are_checked_before_anything_falls_back() {
    let site = site(web_config(
        r#"<security><ipSecurity allowUnlisted="false"><add ipAddress="192.0.2.1" allowed="true"/></ipSecurity>
        <dynamicIpSecurity><denyByRequestRate enabled="true"/></dynamicIpSecurity></security>
        <httpErrors><error statusCode="403" path="no.html"/></httpErrors>"#,
    ))
    .in_front();
    let from = |client: &str| site.verdict_on(&Given { client: client.parse().ok(), ..given("GET /", &[]) });
    assert_eq!([from("192.0.2.1"), from("192.0.2.2")], ["fallback", "403"]);
    assert!(site.diagnostics().contains("enableProxyMode"));
}

#[test]
fn an_answer_that_iis_might_give_differently_falls_back() {
    let page = web_config(r#"<httpErrors><error statusCode="404" path="lost.html"/></httpErrors>"#);
    site(page).in_front().assert_verdicts(&[("/web.config", "fallback")]);
    site(web_config("")).in_front().assert_verdicts(&[("/web.config", "404")]);
    let if_no_file = r#"<rule name="a"><match url="^a"/><conditions><add matchType="IsFile" negate="true"/></conditions>
        <action type="Redirect" url="/"/></rule>"#;
    site(rules(if_no_file)).in_front().assert_verdicts(&[("/a", "fallback")]);
}

#[test]
fn a_folder_gets_its_slash_and_its_default_document_keeps_its_guards() {
    let text = r#"<configuration><location path="admin/index.php"><system.webServer><security>
        <ipSecurity allowUnlisted="false"/></security></system.webServer></location></configuration>"#;
    let files = [("s/web.config", text), ("s/admin/index.php", ""), ("s/open/index.php", "")];
    let site = Site::new(Dialect::Iis, "s", &files);
    site.assert_verdicts(&[("/admin/", "403"), ("/open/", "forward /open/"), ("/open", "forward /open")]);
    site.in_front().assert_verdicts(&[("/admin/", "403"), ("/open", "301 http://www.example.com/open/")]);
}

#[test]
fn check_warns_of_the_scheme_and_of_a_front_controller() {
    let text = rules(
        r#"<rule name="a"><conditions><add input="{HTTPS}" pattern="on"/><add matchType="IsFile" negate="true"/>
        </conditions><action type="Rewrite" url="index.php"/></rule>"#,
    );
    assert!(site(&text).in_front().diagnostics().contains("{HTTP_X_FORWARDED_PROTO}"));
    let mut moved = site(&text);
    moved.options.deployment.upstream = DefaultUpstream::Server;
    assert!(moved.diagnostics().contains("front controller"));
}

#[test]
fn a_build_transform_is_refused_and_azures_is_applied() {
    let text = r#"<configuration xmlns:x="http://schemas.microsoft.com/XML-Document-Transform"><system.webServer>
        <rewrite><rules><rule name="off" x:Transform="Remove"/><rule name="shell"><action type="AbortRequest"/></rule>
        <rule name="on" x:Transform="Insert"><match url="^a"/><action type="Rewrite" url="b"/></rule>
        </rules></rewrite></system.webServer></configuration>"#;
    assert!(site(text).diagnostics().contains("the published web.config"));
    let azure = Site::new(Dialect::Iis, "applicationHost.xdt", &[("applicationHost.xdt", text)]);
    azure.assert_verdicts(&[("/a", "forward /b"), ("/c", "forward /c"), ("/bin/a", "404")]);
}
