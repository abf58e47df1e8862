mod content;
mod fallback;
mod loading;
mod responses;

use std::fmt::Write;

use rerail::internals::Dialect;

use crate::support::{Dice, Site};

fn web_config(sections: &str) -> String {
    format!("<configuration><system.webServer>\n{sections}\n</system.webServer></configuration>")
}

fn rules(rules: &str) -> String {
    web_config(&format!("<rewrite><rules>{rules}</rules></rewrite>"))
}

fn rule(pattern: &str, kind: &str, url: &str) -> String {
    format!(r#"<rule name="{pattern}"><match url="{pattern}"/><action type="{kind}" url="{url}"/></rule>"#)
}

fn site(text: impl AsRef<[u8]>) -> Site {
    Site::new(Dialect::Iis, "web.config", &[("web.config", text)])
}

#[test]
fn conformance() {
    crate::conformance::run_cases("iis", 340);
}

fn generated_conditions(dice: &mut Dice) -> String {
    let mut text = format!(r#"<conditions logicalGrouping="{}">"#, dice.pick(&["MatchAll", "MatchAny"]));
    for _ in 0..dice.0.usize(..5).saturating_sub(2) {
        let (input, pattern) = match dice.0.u8(..5) {
            0 => ("{HTTP_HOST}", format!("^{}$", dice.host())),
            1 => ("{QUERY_STRING}", dice.pick(&["id=1", "id=(.*)", "a$", "^$"]).into()),
            2 => ("{SEEN}", dice.word().into()),
            3 => (dice.pick(&["{HTTP_ACCEPT}", "{HTTP_X_SEEN}"]), dice.pick(&["^$", "a"]).into()),
            _ => ("{URL}", dice.word().into()),
        };
        write!(text, r#"<add input="{input}" pattern="{pattern}" negate="{}"/>"#, dice.0.u8(..4) == 0).unwrap();
    }
    text + "</conditions>"
}

fn generated_level(dice: &mut Dice, name: &str) -> String {
    let mut text = format!(r#"<rewrite><rules><remove name="root{}"/>"#, dice.0.u8(..8));
    for number in 0..dice.0.usize(1..10) {
        let (syntax, pattern) = match dice.0.u8(..6) {
            0 => ("Wildcard", format!("{}/*", dice.word())),
            _ => ("ECMAScript", dice.pattern("")),
        };
        let url = [dice.path(), format!("{}/{{R:1}}", dice.word()), "{URL}?id=1".into()];
        let (url, kind) = (&url[dice.0.usize(..3)], dice.pick(&["Rewrite", "Rewrite", "Rewrite", "None", "Redirect"]));
        let (stops, any_case, variable) = (dice.0.u8(..4) == 0, dice.0.bool(), dice.pick(&["SEEN", "HTTP_X_SEEN"]));
        write!(
            text,
            r#"<rule name="{name}{number}" patternSyntax="{syntax}" stopProcessing="{stops}">
                <match url="{pattern}" ignoreCase="{any_case}"/>{}
                <serverVariables><set name="{variable}" value="{{R:1}}"/></serverVariables>
                <action type="{kind}" url="{url}"/></rule>"#,
            generated_conditions(dice)
        )
        .unwrap();
    }
    text += "</rules><outboundRules>";
    for number in 0..dice.0.usize(..4) {
        write!(
            text,
            r#"<rule name="{name}{number}"><match serverVariable="RESPONSE_Location" pattern="/{}(.*)"/>{}
                <action type="Rewrite" value="/{}{{R:1}}"/></rule>"#,
            dice.word(),
            generated_conditions(dice),
            dice.word()
        )
        .unwrap();
    }
    web_config(&(text + "</outboundRules></rewrite>"))
}

#[test]
fn the_index_changes_no_decision() {
    let (mut dice, mut applied) = (Dice(fastrand::Rng::with_seed(4)), 0);
    for _ in 0..120 {
        let files = [("s/web.config", "root"), ("s/shop/web.config", "shop"), ("s/a/web.config", "a")]
            .map(|(path, name)| (path, generated_level(&mut dice, name)));
        let requests: Vec<_> = (0..30).map(|_| dice.request()).collect();
        applied += Site::new(Dialect::Iis, "s", &files).assert_index_changes_nothing(&requests, &format!("{files:#?}"));
    }
    assert!(applied > 1500, "{applied}");
}

#[test]
fn request_text_is_neither_expanded_nor_decoded_again() {
    let keep = r#"<rule name="keep"><match url="^v/(.*)"/>
        <serverVariables><set name="KEPT" value="{R:1}?{QUERY_STRING}"/></serverVariables>
        <action type="Rewrite" url="/kept/{KEPT}" appendQueryString="false"/></rule>"#;
    let site = site(rules(&(rule("^a/(.*)", "Rewrite", "b/{R:1}") + &rule("^b/(.*)", "Rewrite", "c/{R:1}") + keep)));
    assert_eq!(site.outcome("GET /a/%7BHTTP_HOST%7D%252e%3F%23", &[]), "forward /c/{HTTP_HOST}%252e%3F%23");
    assert_eq!(site.outcome("GET /v/%2541?q=%26", &[]), "forward /kept/%2541?q=%26");
}

#[test]
fn request_text_cannot_break_a_line_or_leave_the_site() {
    let site =
        site(rules(&(rule("^q$", "Redirect", "/{UrlDecode:{QUERY_STRING}}") + &rule("^r/(.*)", "Redirect", "{R:1}"))));
    assert_eq!(site.outcome("GET /q?%0D%0AX:1", &[]), "301 http://www.example.com/%0D%0AX:1?%0D%0AX:1");
    for path in ["http://other.example", "/other.example", "javascript:1"] {
        assert!(site.outcome(&format!("GET /r/{path}"), &[]).starts_with("301 http://www.example.com/"), "{path}");
    }
    assert_eq!([site.outcome("GET /%zz", &[]), site.outcome("GET /%00", &[])], ["400", "400"]);
}

#[test]
fn a_client_cannot_choose_the_upstream() {
    let mut chosen = site(rules(&rule("^to/([^/]+)", "Rewrite", "http://{R:1}/x")));
    assert!(chosen.diagnostics().contains("client-chooses-upstream"));
    assert_eq!(chosen.outcome("GET /to/a.example", &[]), "403");
    chosen.options.allow_upstream = vec!["a.example".parse().unwrap()];
    assert_eq!(chosen.outcome("GET /to/a.example", &[]), "forward /x");

    let same_scheme = site(rules(
        r#"<rule name="a"><match url="(.*)"/><conditions><add input="{CACHE_URL}" pattern="^(https?)://"/></conditions>
        <action type="Rewrite" url="{C:1}://app.internal/{R:1}"/></rule>"#,
    ));
    assert_eq!((same_scheme.diagnostics(), same_scheme.outcome("GET /a", &[])), ("".into(), "forward /a".into()));
}

#[test]
fn a_file_test_cannot_leave_the_document_root() {
    let gone = rules(
        r#"<rule name="a"><conditions><add input="{DOCUMENT_ROOT}{UrlDecode:{QUERY_STRING}}" matchType="IsFile"/></conditions>
        <action type="CustomResponse" statusCode="410"/></rule>"#,
    );
    let files = [("www/web.config", &*gone), ("www/Page", ""), ("secret", ""), ("www2/page", "")];
    let site = Site::new(Dialect::Iis, "www", &files);
    assert_eq!(site.outcome(r"GET /?\x\..\page", &[]), "410");
    for query in ["/../secret", r"\%2e%2e\secret", "2/page", "/page%00", "/page/"] {
        assert_eq!(site.outcome(&format!("GET /?{query}"), &[]), format!("forward /?{query}"));
    }
}

#[test]
fn a_catastrophic_pattern_ends_in_500() {
    let site = site(rules(&rule("^(?=a)(a|aa)+c", "Rewrite", "b")));
    assert_eq!(site.outcome(&format!("GET /{}!c", "a".repeat(80)), &[]), "500");
}

#[test]
fn the_example_does_what_its_comments_say() {
    let example = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/iis");
    let site = Site::new(Dialect::Iis, example, &[] as &[(&str, &str)]);
    assert_eq!(site.diagnostics(), "");
    for (target, outcome) in [
        ("/About.aspx", "301 http://www.example.com/about"),
        ("/products/42/kettle", "forward /product.aspx?id=42"),
        ("/app/orders/7", "forward /app/index.html"),
        ("/app/index.html", "forward /app/index.html"),
        ("/web.config", "404"),
    ] {
        assert_eq!(site.outcome(&format!("GET {target}"), &[]), outcome);
    }
}
