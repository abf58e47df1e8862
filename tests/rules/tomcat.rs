use std::fmt::Write;

use rerail::internals::Dialect;

use crate::support::{Dice, Site};

fn site(rules: impl AsRef<[u8]>) -> Site {
    Site::new(Dialect::Tomcat, "rewrite.config", &[("rewrite.config", rules)])
}

#[test]
fn conformance() {
    crate::conformance::run_cases("tomcat", 284);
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
