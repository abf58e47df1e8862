//! `rerail test`.

use serde_json::{Value, json};

use crate::support::Folder;

const RULES: &str = "RewriteRule ^/old$ /new [R=301]\nRewriteRule ^/p/(.+)$ /show/$1\nRewriteRule ^/gone$ - [G]";
const PASSING: &str = "[[case]]\nrequest = 'GET /p/7'\nforward = '/show/7'\n";

fn with(name: &str, text: &str) -> Folder {
    Folder::with(&[("site/rewrite.config", RULES), (name, text)])
}

#[track_caller]
fn assert_says((status, said): (i32, String), expected_status: i32, parts: &[&str]) {
    assert!(status == expected_status && parts.iter().all(|part| said.contains(part)), "{status}\n{said}");
}

#[test]
fn the_examples_pass() {
    let examples = concat!(env!("CARGO_MANIFEST_DIR"), "/examples");
    assert_says(Folder::with(&[]).run(&format!("test '{examples}'")), 0, &["6 passed, 0 failed"]);
    let sheet = format!("test --rules '{examples}/tomcat/rewrite.config' '{examples}/tomcat/expected.csv'");
    assert_eq!(Folder::with(&[]).run(&sheet), (0, "4 passed, 0 failed\n".into()));
}

#[test]
fn rules_are_found_beside_the_file_unless_the_command_line_names_others() {
    let folder = with(
        "site/a.toml",
        &format!("rules = 'rewrite.config'\n{PASSING}[[suite]]\n{}", PASSING.replace("[[", "[[suite.")),
    );
    folder.write("other/rewrite.config", "RewriteRule ^/p/7$ /else");
    folder.write("c.toml", "[[site]]\nrules = 'other/rewrite.config'");
    assert_eq!(folder.run("test site/a.toml"), (0, "2 passed, 0 failed\n".into()));
    for rules in ["--rules other/rewrite.config", "--config c.toml"] {
        assert_says(folder.run(&format!("test {rules} site/a.toml")), 1, &["0 passed, 2 failed"]);
    }
}

#[test]
fn a_failure_shows_its_line_expected_actual_and_the_trace() {
    let folder = with("a.toml", &format!("{PASSING}\n[[case]]\nrequest = 'GET /old'\nforward = '/new'\n"));
    let parts = [
        "FAIL a.toml:6  GET /old",
        "expected  forward to /new",
        "actual    301 to /new",
        "site/rewrite.config:1  RewriteRule ^/old$",
        "\n1 passed, 1 failed\n",
    ];
    assert_says(folder.run("test --rules site/rewrite.config a.toml"), 1, &parts);
    let report: Value = serde_json::from_str(&folder.run("test --json --rules site/rewrite.config a.toml").1).unwrap();
    let failure = &report["failures"][0];
    assert_eq!(json!([report["passed"], failure["line"], failure["trace"]["outcome"]["status"]]), json!([1, 6, 301]));
}

#[test]
fn a_file_that_would_test_less_than_it_says_is_an_error() {
    let case = |keys: &str| format!("[[case]]\nrequest = 'GET /'\n{keys}");
    for (text, parts) in [
        (case("foward = '/'"), ["a.toml:3", "did you mean `forward`?"]),
        (case("reply_status = 200"), ["a.toml:2", "expects nothing"]),
        (case("response_headers = []\nabort = false"), ["a.toml:2", "expects nothing"]),
        (case("abort = true\nstatus = 200"), ["a.toml:2", "nothing else to expect"]),
        (case("status = '301'"), ["a.toml:3", "`status`: invalid type"]),
        (case("response_headers = ['!A: b']"), ["a.toml:3", "\"!Name\""]),
        (case("forward_headers = ['A: ~(']"), ["a.toml:3", "pattern is invalid"]),
        (case("status = "), ["a.toml:3", "error"]),
        ("[[case]]\nrequest = '/a'\nstatus = 400".into(), ["a.toml:2", "method and a target"]),
        (PASSING.replace("case", "cases"), ["a.toml:1", "did you mean `case`?"]),
        (PASSING.replace("[[case]]", "[case]"), ["a.toml:1", "double brackets"]),
        (format!("{PASSING}[[suite]]\nname = 'x'"), ["a.toml:4", "has no cases"]),
        (format!("rejects = 'x'\n{PASSING}"), ["a.toml:1", "beside cases"]),
        (format!("version = 2\n{PASSING}"), ["a.toml:1", "upgrade rerail"]),
        (format!("files = {{ '../x' = '' }}\n{PASSING}"), ["a.toml:1", "leaves the suite's folder"]),
        (String::new(), ["a.toml has no cases", "0 passed"]),
    ] {
        assert_says(with("a.toml", &text).run("test --rules site/rewrite.config a.toml"), 1, &parts);
    }
    assert_says(with("a.toml", PASSING).run("test a.toml"), 1, &["a.toml:2", "pass --rules or --config"]);
    let broken = with("a.toml", &format!("rules = 'absent.conf'\n{PASSING}{PASSING}"));
    assert_says(broken.run("test a.toml"), 1, &["absent.conf", "0 passed, 2 failed"]);
}

#[test]
fn a_sheet_is_read_however_it_was_saved() {
    let sheet = "URL;Expected target;Expected status\r\n/old;/new;301,0\r\n/p/ü;/show/ü;\r\n\
                 https://a.example/old;https://a.example/new;\r\n/gone;;410\r\n";
    let utf16 =
        std::iter::once(0xfeff).chain(sheet.replace(';', "\t").encode_utf16()).flat_map(u16::to_le_bytes).collect();
    for bytes in [format!("\u{feff}{sheet}").into_bytes(), utf16, sheet.chars().map(|letter| letter as u8).collect()] {
        let folder = with("a.csv", "");
        std::fs::write(folder.path("a.csv"), bytes).unwrap();
        assert_eq!(folder.run("test --rules site/rewrite.config a.csv"), (0, "4 passed, 0 failed\n".into()));
    }
}

#[test]
fn a_row_fails_on_another_target_status_host_or_scheme() {
    let run = |sheet| with("a.csv", sheet).run("test --rules site/rewrite.config a.csv");
    let rows = "/old,/newer\n/old,/new,302\n/old,http://b.example/new\n/old,https://www.example.com/new\n/p/7,/show/7,301\n/x,,404";
    assert_says(run(rows), 1, &["FAIL a.csv:2", "expected  302 to /new", "0 passed, 6 failed"]);
    assert_says(run("url,target\n/old,\nold,/new"), 1, &["a.csv:2", "expects nothing", "a.csv:3", "not a path"]);
}

#[test]
fn a_folder_is_searched_and_what_is_passed_over_is_named() {
    let folder = Folder::with(&[
        ("list.csv", "/a,/b"),
        ("rerail.toml", "[[site]]\nrules = 'list.csv'"),
        ("tests/more.csv", "/a,/b\n/c,/c"),
        ("tests/deep/a.toml", "[[case]]\nrequest = 'GET /a'\nlocation = '/b'"),
        ("empty/readme", ""),
    ]);
    assert_says(folder.run("test --config rerail.toml ."), 0, &["3 passed", "list.csv is not", "rerail.toml is not"]);
    assert_says(folder.run("test empty"), 1, &["no test files"]);
}

#[test]
fn a_users_own_rules_keep_the_guard_against_client_chosen_upstreams() {
    let folder = Folder::with(&[
        ("a.conf", "RewriteEngine On\nRewriteRule ^/(.+)$ http://$1/ [P]"),
        ("a.toml", "rules = 'a.conf'\ndialect = 'apache'\n[[case]]\nrequest = 'GET /b.example'\nstatus = 403"),
    ]);
    assert_says(folder.run("test a.toml"), 0, &["1 passed"]);
}
