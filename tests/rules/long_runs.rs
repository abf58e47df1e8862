//! Long runs of tests on a few inputs, in each spelling. The index must skip most of a run, and change nothing:
//! neither the verdict, nor the groups, nor the `Vary` that the skipped tests would have added to.

use rerail::internals::{Dialect, Given, Simulator, Trace};
use serde_json::json;

use crate::support::{Dice, Site, given};

/// So many names that most tests of a run fail.
fn name(dice: &mut Dice) -> String {
    format!("n{}x", dice.0.u8(..48))
}

fn requests(dice: &mut Dice) -> Vec<Given> {
    let request = |_| {
        let mut headers = vec![format!("Host: {}", name(dice))];
        for header in ["User-Agent", "Referer", "Cookie"] {
            match dice.0.u8(..4) {
                0 => {}
                1 => headers.push(format!("{header}: {}", name(dice))),
                _ => headers.push(format!("{header}: {} {}", name(dice), name(dice).to_uppercase())),
            }
        }
        let line = format!("GET /{}/{}?{}", dice.word(), name(dice), name(dice));
        given(&line, &Vec::from_iter(headers.iter().map(String::as_str)))
    };
    (0..40).map(request).collect()
}

fn regex(dice: &mut Dice) -> String {
    let name = name(dice);
    match dice.0.u8(..30) {
        0 => "^.{3}$".into(),
        1..5 => format!("^{name}$"),
        5..9 => format!("({name})(.?)"),
        _ => name,
    }
}

/// Calls `line` for each test of a few runs, with its input, whether it is negated, and whether "or" follows it.
fn runs(dice: &mut Dice, inputs: &[&str], mut line: impl FnMut(&mut Dice, &str, bool, bool) -> String) -> String {
    let mut text = String::new();
    for _ in 0..dice.0.usize(1..3) {
        let is_choice = dice.0.bool();
        let inputs = [dice.pick(inputs), dice.pick(inputs)];
        for left in (0..[1, 1, 2, 14, 14, 20][dice.0.usize(..6)]).rev() {
            let input = dice.pick(&inputs);
            let is_usual = dice.0.u8(..30) > 0;
            text += &line(dice, input, is_usual != is_choice, is_choice && left > 0);
        }
    }
    text
}

fn assert_same_decisions(dialect: Dialect, file: &str, generate: impl Fn(&mut Dice) -> String) {
    let mut dice = Dice(fastrand::Rng::with_seed(17));
    let mut applied = 0;
    for _ in 0..60 {
        let text = generate(&mut dice);
        applied += Site::new(dialect, file, &[(file, &text)]).assert_index_changes_nothing(&requests(&mut dice), &text);
    }
    assert!(applied > 500, "{applied}");
}

const VARIABLES: &[&str] = &["%{HTTP_USER_AGENT}", "%{HTTP_REFERER}", "%{HTTP_HOST}", "%{QUERY_STRING}"];

fn rewrite_condition(dice: &mut Dice, input: &str, negated: bool, or_next: bool) -> String {
    let test = if dice.0.u8(..5) == 0 { format!("={}", name(dice)) } else { regex(dice) };
    let flags = if or_next { dice.pick(&["[OR]", "[NC,OR]"]) } else { dice.pick(&["", "[NC]"]) };
    format!("RewriteCond {input} {}{test} {flags}\n", if negated { "!" } else { "" })
}

fn rewrite_rules(dice: &mut Dice, conditions: impl Fn(&mut Dice) -> String) -> String {
    let rule = |number| {
        let pattern = dice.pick(&["^/(.*)$", "^/(.*)$", "^/a/(.*)$", "^/[^/]/(.*)$"]);
        format!("{}RewriteRule {pattern} /{number}/$1/%1 {}\n", conditions(dice), dice.pick(&["", "[L]", "[S=1]"]))
    };
    (0..12).map(rule).collect()
}

#[test]
fn apache_conditions() {
    let inputs = [VARIABLES, &["$1", "%1", "${lower:%{HTTP_COOKIE}}"]].concat();
    assert_same_decisions(Dialect::Apache, "site.conf", |dice| {
        let rules = rewrite_rules(dice, |dice| runs(dice, &inputs, rewrite_condition));
        format!("RewriteEngine On\nRewriteMap lower int:tolower\n{rules}")
    });
}

#[test]
fn tomcat_conditions() {
    let inputs = [VARIABLES, &["$1"]].concat();
    assert_same_decisions(Dialect::Tomcat, "rewrite.config", |dice| {
        rewrite_rules(dice, |dice| runs(dice, &inputs, rewrite_condition)).replace("/%1", "")
    });
}

fn operand(dice: &mut Dice, input: &str, negated: bool) -> String {
    let test = match dice.0.u8(..12) {
        0 => format!("{input} in {{'{}', '{}'}}", name(dice), name(dice)),
        1 => format!("{input} -strcmatch '*{}*'", name(dice)),
        2 => format!("-R '127.0.{}.{}/{}'", dice.0.u8(..6), dice.0.u8(..4), dice.pick(&["32", "32", "31", "24", "23"])),
        3 => format!("({input} =~ /{}/ && %{{HTTP_COOKIE}} =~ /{}/)", regex(dice), regex(dice)),
        4..7 => format!("{input} == '{}'", name(dice)),
        _ => format!("{input} =~ /{}/{}", regex(dice), dice.pick(&["", "i"])),
    };
    if negated { format!("!({test})") } else { test }
}

fn expression(dice: &mut Dice) -> String {
    let inputs = [VARIABLES, &["tolower(%{HTTP_COOKIE})"]].concat();
    if dice.0.u8(..4) > 0 {
        let input = dice.pick(&inputs[..3]);
        return operand(dice, input, false);
    }
    let joined = |dice: &mut Dice, input: &str, negated, or_next| {
        operand(dice, input, negated) + if or_next { " || " } else { " && " }
    };
    runs(dice, &inputs, joined) + "true"
}

#[test]
fn apache_expressions_in_rules() {
    let condition = |dice: &mut Dice, input: &str, negated, or_next| {
        let is_negated_outside = negated && dice.0.bool();
        let test = operand(dice, input, negated && !is_negated_outside);
        let flags = if or_next { "[OR]" } else { "" };
        format!("RewriteCond expr \"{}{test}\" {flags}\n", if is_negated_outside { "!" } else { "" })
    };
    assert_same_decisions(Dialect::Apache, "site.conf", |dice| {
        let rules = rewrite_rules(dice, |dice| match dice.0.u8(..4) {
            0 => runs(dice, VARIABLES, condition),
            _ => format!("RewriteCond expr \"{}\"\n", expression(dice)),
        });
        format!("RewriteEngine On\n{rules}")
    });
}

#[test]
fn apache_sections_and_variables() {
    assert_same_decisions(Dialect::Apache, "site.conf", |dice| {
        let mut text = String::from("RequestHeader set X-Seen %{seen}e\n");
        for number in 0..30 {
            text += &format!("SetEnvIfExpr \"{}\" seen={number}$1\n", expression(dice));
            let body = format!("RequestHeader append X-Taken {number}");
            text += &format!("<If \"{}\">\n{body}\n</If>\n", expression(dice));
            match dice.0.u8(..8) {
                0 => text += &format!("<ElseIf \"{}\">\n{body}b\n</ElseIf>\n", expression(dice)),
                1 => text += &format!("<Else>\n{body}c\n</Else>\n"),
                _ => {}
            }
        }
        text
    });
}

#[test]
fn apache_header_lines() {
    assert_same_decisions(Dialect::Apache, "site.conf", |dice| {
        let line = |number| {
            let condition = match dice.0.u8(..8) {
                0 => format!("resp('X-Last') == '{}'", dice.0.u8(..40)),
                1 => format!("resp('Vary') =~ /{}/", dice.pick(&["Referer", "Cookie", "Agent"])),
                _ => expression(dice),
            };
            let table = dice.pick(&["always", "always", "always", "onsuccess"]);
            match dice.0.u8(..20) {
                0 => format!("Header {table} unset Vary\n"),
                1 => format!("Header {table} edit Vary ^ X{number},\n"),
                2..10 => format!("Header {table} set X-Last {number} \"expr={condition}\"\n"),
                _ => format!("Header {table} append X-Taken {number} \"expr={condition}\"\n"),
            }
        };
        "RewriteEngine On\nRewriteRule ^ -\n".to_owned() + &(0..60).map(line).collect::<String>()
    });
}

/// A rule that keeps the URL spares the next look-up, unless conditions read what it may have set.
#[test]
fn apache_rules_that_keep_the_url() {
    assert_same_decisions(Dialect::Apache, "site.conf", |dice| {
        let inputs = [VARIABLES, &[dice.pick(&["%{REQUEST_FILENAME}", "%{ENV:seen}"])]].concat();
        let rule = |_| {
            let pattern = dice.pick(&["^", "^", "^/a", "1x$", "!^/b"]);
            let action = match dice.0.u8(..6) {
                0 => format!("/a/{0}?{0}", name(dice)),
                1 => "- [S=1]".into(),
                _ => format!("- [E=seen:{}]", name(dice)),
            };
            format!("RewriteCond {} n{}\nRewriteRule {pattern} {action}\n", dice.pick(&inputs), dice.0.u8(1..5))
        };
        "RewriteEngine On\n".to_owned() + &(0..30).map(rule).collect::<String>()
    });
}

#[test]
fn apache_access_lines() {
    assert_same_decisions(Dialect::Apache, "site.conf", |dice| {
        let group = dice.pick(&["RequireAll", "RequireAny"]);
        let line = |_| {
            let input = dice.pick(&VARIABLES[..2]);
            let is_negated_outside = group == "RequireAll" && dice.0.bool();
            let test = operand(dice, input, group == "RequireAll" && !is_negated_outside);
            format!("Require {}expr \"{test}\"\n", if is_negated_outside { "not " } else { "" })
        };
        let lines: String = (0..30).map(line).collect();
        format!("<Location />\n<{group}>\n{lines}Require expr \"%{{HTTP_HOST}} =~ /1/\"\n</{group}>\n</Location>\n")
    });
}

fn iis_rule(number: usize, pattern: &str, grouping: &str, conditions: &str) -> String {
    format!(
        r#"<rule name="{number}"><match url="{pattern}"/><conditions logicalGrouping="{grouping}">{conditions}</conditions>
        <action type="Rewrite" url="a/{number}/{{R:0}}"/></rule>"#
    )
}

fn web_config(rules: &str) -> String {
    format!(
        "<configuration><system.webServer><rewrite><rules>{rules}</rules></rewrite></system.webServer></configuration>"
    )
}

#[test]
fn iis_conditions() {
    let inputs = ["{HTTP_USER_AGENT}", "{HTTP_USER_AGENT}", "{HTTP_REFERER}", "{ToLower:{HTTP_COOKIE}}", "{HTTP_HOST}"];
    assert_same_decisions(Dialect::Iis, "web.config", |dice| {
        let rule = |number| {
            let grouping = dice.pick(&["MatchAll", "MatchAny"]);
            let count = [1, 1, 1, 2, 2, 16][dice.0.usize(..6)];
            let condition = |_| {
                let negated = if count > 2 { grouping == "MatchAll" } else { dice.0.u8(..20) == 0 };
                format!("<add input=\"{}\" pattern=\"{}\" negate=\"{negated}\"/>\n", dice.pick(&inputs), regex(dice))
            };
            let conditions: String = (0..count).map(condition).collect();
            iis_rule(number, dice.pick(&[".*", ".*", "^a", "^[^/]{2}/"]), grouping, &conditions)
        };
        web_config(&(0..40).map(rule).collect::<String>())
    });
}

#[test]
fn sap_conditions() {
    let condition = |dice: &mut Dice, input: &str, negated, or_next| {
        let test = if dice.0.bool() { format!("stricmp {}", name(dice)) } else { format!("regimatch {}", regex(dice)) };
        format!("if {input} {}{test} {}\n", if negated { "!" } else { "" }, if or_next { "[OR]" } else { "[AND]" })
    };
    assert_same_decisions(Dialect::Sap, "actions.txt", |dice| {
        let statement = |number| {
            let conditions = runs(dice, &["%{HEADER:user-agent}", "%{HTTP_HOST}", "%{QUERY_STRING}"], condition);
            format!("{conditions}SetHeader X-{number} a%1\n{}", dice.pick(&["", "else\nSetHeader X-Else 1\n"]))
        };
        (0..6).map(statement).collect()
    });
}

#[test]
fn sap_networks() {
    let condition = |dice: &mut Dice, input: &str, negated, or_next| {
        let network =
            format!("127.0.{}.{}/{}", dice.0.u8(..6), dice.0.u8(..4), dice.pick(&["32", "32", "31", "24", "23"]));
        format!(
            "if {input} {}ipmatch {network} {}\n",
            if negated { "!" } else { "" },
            if or_next { "[OR]" } else { "[AND]" }
        )
    };
    assert_same_decisions(Dialect::Sap, "actions.txt", |dice| {
        (0..6).map(|number| format!("{}SetHeader X-{number} 1\n", runs(dice, &["%{REMOTE_ADDR}"], condition))).collect()
    });
}

#[test]
fn ping_operands() {
    let inputs = ["request.headers['User-Agent'][0]", "toLowerCase(request.headers['Referer'][0])", "request.uri.host"];
    let operand = |dice: &mut Dice, input: &str, negated, or_next| {
        let not = if negated { "not" } else { "" };
        let test = match dice.0.u8(..12) {
            0 => format!("{not} {input}.startsWith('{}')", name(dice)),
            1..5 => format!("{input} {} '{}'", if negated { "!=" } else { "==" }, name(dice)),
            _ => format!("{not} find({input}, '{}')", regex(dice).replace("{3}", "..")),
        };
        test + if or_next { " or " } else { " and " }
    };
    assert_same_decisions(Dialect::Ping, "route.json", |dice| {
        let binding = |number| {
            let condition = format!("${{{} ({} true)}}", dice.pick(&["", "not"]), runs(dice, &inputs, operand));
            let handler = json!({"type": "StaticResponseHandler", "config": {"status": 200 + number}});
            json!({"condition": condition, "handler": handler})
        };
        let bindings: Vec<_> = (0..3).map(binding).collect();
        json!({"handler": {"type": "DispatchHandler", "config": {"bindings": bindings}}}).to_string()
    });
}

#[test]
fn a_request_that_matches_nothing_tries_only_a_few_of_a_thousand_tests() {
    let thousand = |line: &dyn Fn(usize) -> String| (0..1000).map(line).collect::<String>();
    let with_rule = |conditions: String| format!("RewriteEngine On\n{conditions}RewriteRule ^ - [F]\n");
    let agent = |number| format!(r#"<add input="{{HTTP_USER_AGENT}}" pattern="bot{number}x"/>"#);
    let sections =
        thousand(&|number| format!("<If \"%{{HTTP_REFERER}} == 'a{number}'\">\nRequire all denied\n</If>\n"));
    let lines = thousand(&|number| format!("Require not expr \"%{{HTTP_REFERER}} =~ /a{number}/\"\n"));
    for (dialect, text) in [
        (
            Dialect::Apache,
            with_rule(thousand(&|n| format!("RewriteCond %{{HTTP_REFERER}} a{n} [OR]\n")) + "RewriteCond $0 .\n"),
        ),
        (Dialect::Apache, with_rule(thousand(&|number| format!("RewriteCond %{{REMOTE_ADDR}} !^10.{number}$\n")))),
        (Dialect::Apache, thousand(&|number| format!("SetEnvIfExpr \"%{{HTTP_REFERER}} == 'a{number}'\" bad\n"))),
        (Dialect::Apache, sections),
        (
            Dialect::Apache,
            thousand(&|n| format!("<If \"-R '10.{}.{}'\">\nRequire all denied\n</If>\n", n / 100, n % 100)),
        ),
        (
            Dialect::Apache,
            format!("<Location />\n<RequireAll>\n{lines}Require all granted\n</RequireAll>\n</Location>"),
        ),
        (
            Dialect::Apache,
            thousand(&|n| format!("Header always set Link a{n} \"expr=%{{REQUEST_URI}} == '/a{n}'\"\n"))
                + "Redirect / /a\n",
        ),
        (
            Dialect::Sap,
            thousand(&|n| {
                format!("if %{{REMOTE_ADDR}} ipmatch 10.{}.{}.0/24\nRegForbiddenUrl . -\n", n / 100, n % 100)
            }) + "if %{PATH} regmatch ^\nSetHeader A b\n",
        ),
        (Dialect::Iis, web_config(&iis_rule(0, ".*", "MatchAny", &thousand(&agent)))),
        (Dialect::Iis, web_config(&thousand(&|number| iis_rule(number, ".*", "MatchAll", &agent(number))))),
    ] {
        let file = match dialect {
            Dialect::Iis => "web.config",
            Dialect::Sap => "actions.txt",
            _ => "site.conf",
        };
        let rules = Site::new(dialect, file, &[(file, &text)]).rules();
        let mut trace = Trace::default();
        given("GET /", &["User-Agent: curl", "Referer: b"]).run(&rules, &mut Simulator::default(), Some(&mut trace));
        assert!((1..12).contains(&trace.steps.len()), "{} steps for {}", trace.steps.len(), &text[..200]);
    }
}
