use std::fmt::Write;

use rerail::internals::{Dialect, Simulator};

use crate::support::{Dice, Site, given};

fn site(actions: impl AsRef<[u8]>) -> Site {
    Site::new(Dialect::Sap, "actions.txt", &[("actions.txt", actions)])
}

#[test]
fn conformance() {
    crate::conformance::run_cases("sap", 110);
}

#[test]
fn a_statement_that_does_not_load_takes_only_the_requests_that_would_run_it() {
    let actions = "RegRedirectUrl ^/old /new\n\
                   RegRewriteUrl ^/odd /%{NOT_KNOWN}\n\
                   if %{PATH} regmatch ^/new-op\nNotKnown x\n\
                   if %{PATH} regmatch ^/bw\nSetHeader x-sap-webdisp-target-sid BWP\n\
                   if %{PATH} regmatch ^/keys\nbegin\nif %{SSL_CIPHER_USEKEYSIZE} < 128\nRegForbiddenUrl .* -\nend\n\
                   if %{PATH} regmatch ^/late\nbegin\nif %{RESPONSE_HEADER:a} = b\nSetResponseHeader c %{NOT_KNOWN}\nend\n";
    assert!(site(actions).diagnostics().contains("variable-is-empty"));
    let site = site(actions).beside_old_server();
    site.assert_verdicts(&[("/old", "302 /new"), ("/other", "forward /other")]);
    for path in ["/odd", "/new-op", "/bw", "/keys", "/late"] {
        site.assert_verdicts(&[(path, "fallback")]);
    }
}

#[test]
fn an_action_that_does_not_load_and_governs_the_next_takes_every_request() {
    let actions = "if %{REMOTE_ADDR} ipmatch 10.0.0.0/8\nNotKnown x [compound]\nRegRedirectUrl ^/ /new\n";
    let site = site(actions).beside_old_server();
    site.assert_verdicts(&[("/a", "fallback")]);
    assert!(site.diagnostics().contains("fallback-client-address"));
}

fn generated_action(dice: &mut Dice) -> String {
    let (case, not) = (dice.pick(&["", "I"]), dice.pick(&["", "", "", "!"]));
    let action = match dice.0.u8(..10) {
        0..4 => format!("Reg{case}RewriteUrl {not}{} /{}/$1", dice.pattern("/"), dice.word()),
        4 => format!("Reg{case}RewriteRawUrl {} {}?id=%1", dice.pattern("/"), dice.path()),
        5 => format!("Reg{case}RedirectUrl {} {}", dice.pattern("/"), dice.path()),
        6 => format!("SetHeader Host {}", dice.host()),
        7 => format!("SetEnv seen {}", dice.word()),
        8 => "AppendResponseHeader X-Seen %{PATH}%1".into(),
        _ => "Nop".into(),
    };
    let options =
        ["", "", "", "", "[break]", "[compound]", "[compound]", "[skip=1]", "[skip=2,compound]", "[qsappend]"];
    format!("{action} {}\n", dice.pick(&options))
}

fn generated_statements(dice: &mut Dice, depth: u8) -> String {
    let mut text = String::new();
    for _ in 0..dice.0.usize(1..8) {
        let conditions = dice.0.usize(..5).saturating_sub(1);
        for _ in 0..conditions {
            let (not, join) = (dice.pick(&["", "", "", "!"]), dice.pick(&["", "[AND]", "[OR]"]));
            let (input, test) = match dice.0.u8(..5) {
                0 => ("HTTP_HOST", format!("{} {}", dice.pick(&["strcmp", "stricmp", "="]), dice.host())),
                1 => ("PATH", format!("regimatch {}", dice.pattern("/"))),
                2 => ("FORMFIELD:id", format!("{} {}", dice.pick(&["=", "=", "<"]), dice.pick(&["1", "02"]))),
                3 => ("ENV:seen", format!("strcmp {}", dice.word())),
                _ => ("HTTP_HOST_SHORT", "regmatch ^(a|b)".into()),
            };
            writeln!(text, "if %{{{input}}} {not}{test} {join}").unwrap();
        }
        text += &match dice.0.u8(..6) {
            0 if depth < 2 => format!("begin\n{}end\n", generated_statements(dice, depth + 1)),
            1 if conditions > 0 => format!("{}else\n{}", generated_action(dice), generated_action(dice)),
            _ => generated_action(dice),
        };
    }
    text
}

#[test]
fn the_index_changes_no_decision() {
    let (mut dice, mut applied) = (Dice(fastrand::Rng::with_seed(5)), 0);
    for _ in 0..150 {
        let actions = generated_statements(&mut dice, 0) + "RegRewriteUrl ^/shop(/.*)$ $1 [restart]\n";
        let requests: Vec<_> = (0..30).map(|_| dice.request()).collect();
        applied += site(&actions).assert_index_changes_nothing(&requests, &actions);
    }
    assert!(applied > 1500, "{applied}");
}

#[test]
fn check_reports_every_error_with_its_line() {
    let said = site("RegRewritUrl ^/a /b\nNop\nRegRewriteUrl ^/a [break]\nif %{PAHT} = 1\nNop\nend\nSetHeader A \"b\n")
        .diagnostics();
    let parts =
        ["did you mean `RegRewriteUrl`?", "lacks an argument", "`PATH`?", "actions.txt:6:1", "actions.txt:7:13"];
    for part in parts {
        assert!(said.contains(part), "{part}: {said}");
    }
}

#[test]
fn nesting_is_bounded() {
    let said = site("begin\n".repeat(10_000)).diagnostics();
    assert!(said.contains("nest more than 100 deep") && said.matches("error").count() == 1, "{said}");
}

#[test]
fn request_text_is_never_expanded_again_and_cannot_end_its_part_of_the_url() {
    let site = site("RegRewriteUrl ^/a/(.*) /b/$1 [noescape]\nRegRedirectUrl ^/r/(.*) /to/$1?x=$1 [noescape]");
    assert_eq!(site.outcome("GET /a/$0%25%7BPATH%7D", &[]), "forward /b/$0%{PATH}");
    assert_eq!(site.outcome("GET /r/%3F%23%0D%0A", &[]), "302 /to/%3F%23%0D%0A?x=?%23%0D%0A");
}

#[test]
fn no_spelling_of_a_path_slips_past_a_filter() {
    let site = site("if %{PATH_TRANSLATED} regmatch ^/sap/admin/.*$\nRegForbiddenUrl ^/ -");
    for path in ["/sap/admin/%0a", "//sap/./x/%2e%2e/admin/", "/../sap%2fadmin/", "/sap(a/b==)/admin/"] {
        assert_eq!(site.outcome(&format!("GET {path}"), &[]), "403", "{path}");
    }
}

#[test]
fn loops_and_catastrophic_patterns_end_in_500() {
    for actions in [
        "Nop [restart]",
        "RegRewriteUrl (.*) $1$1 [restart]",
        "AppendHeader A %{HEADER:A}x [restart]",
        "RegRewriteUrl /(?=a)(a|aa)+c /b",
    ] {
        assert_eq!(site(actions).outcome(&format!("GET /{}!c", "a".repeat(80)), &[]), "500", "{actions}");
    }
}

#[test]
fn a_queued_operation_keeps_the_request_as_it_was() {
    let actions = "if %{PATH} regmatch ^/(\\w+)\nbegin\nif %{FORMFIELD:n} = 7\nif %{RESPONSE_HEADER:X-A} strcmp \"\"\n\
                   SetResponseHeader X-A %1%2%{PATH}\nend\nRegRewriteUrl ^/ /late?";
    let exchange = given("GET /early?n=07", &[]).run(&site(actions).rules(), &mut Simulator::default(), None);
    assert_eq!(exchange.response.unwrap().headers.first(b"X-A"), Some(&b"early%2/early"[..]));
}

#[test]
fn skip_and_compound_leave_a_bare_branch_but_not_a_block() {
    let tail = "RegRewriteUrl (.*) $1/1 [compound]\nRegRewriteUrl (.*) $1/2\nRegRewriteUrl (.*) $1/3";
    for (head, expected) in [
        ("if a = b\nNop\nelse\nNop [skip=1]", "/a/2/3"),
        ("if a = a\nRegRewriteUrl ^/x - [compound]\nelse\nNop", "/a/3"),
        ("RegRewriteHeader Absent . x [compound]", "/a/3"),
        ("begin\nNop [skip=5]\nend", "/a/1/2/3"),
        ("begin\nRegRewriteUrl ^/x - [compound]\nend", "/a/1/2/3"),
        ("begin\nbegin\nNop [break]\nend\nend", "/a"),
    ] {
        assert_eq!(site(format!("{head}\n{tail}")).outcome("GET /a", &[]), format!("forward {expected}"), "{head}");
    }
}

#[test]
fn the_example_does_what_it_says() {
    let site = site(include_str!("../../examples/sap/actions.txt"));
    assert_eq!(site.diagnostics(), "");
    assert_eq!(site.outcome("GET /?sap-language=DE", &[]), "302 /sap/bc/ui2/flp?sap-language=DE#Shell-home");
    assert_eq!(site.outcome("GET /gui?a=1", &[]), "forward /sap/bc/gui/sap/its/webgui?a=1&sap-client=100");
    assert_eq!(site.outcome("GET /sap/admin", &["X-Forwarded-For: 192.0.2.1"]), "403");
}

#[test]
fn what_is_probably_not_meant_is_a_warning() {
    for (actions, name) in [
        ("SetHeader A b [break] # why", "comment-in-value"),
        ("RegRewriteUrl ^/a https://b.example/", "url-as-path"),
        ("RegRewriteUrl ^/a /b [code=301]", "code-without-redirect"),
    ] {
        let loaded = site(actions).load();
        assert!(loaded.rules.is_some() && loaded.diagnostics(false).contains(name), "{actions}");
    }
}
