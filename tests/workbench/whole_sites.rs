//! Files, scripts and the fallback in each command, and trees with too many findings to print.

use serde_json::{Value, json};

use crate::support::Folder;

const WHOLE: &str = "--rules www --upstream files --fastcgi unix:php.sock --fallback http://old.example";
const FRONT_CONTROLLER: &str = "RewriteEngine On
SetEnv DB_PASSWORD hush-hush
ServerSignature Off
Header set X-Edited yes
RewriteCond %{REQUEST_FILENAME} !-f
RewriteRule ^blog/ /index.php [L]
";

fn site() -> Folder {
    Folder::with(&[
        ("www/.htaccess", FRONT_CONTROLLER),
        ("www/index.php", ""),
        ("www/a.css", ""),
        ("www/legacy/.htaccess", "# Another project's module.\nPassengerEnabled on\n"),
        ("www/strict/.htaccess", "Options -FollowSymLinks\nRewriteEngine Off\n"),
    ])
}

fn json_of(folder: &Folder, arguments: &str) -> Value {
    let output = folder.command("", &format!("{arguments} --json")).output().unwrap();
    serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"))
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part}: {text}");
    }
}

#[test]
fn explain_names_the_file_the_script_or_the_cause_of_a_fallback() {
    let folder = site();
    let explain = |url| folder.run(&format!("explain {WHOLE} {url}")).1;
    assert_has(&explain("/a.css"), &["send the file", "www/a.css", "Content-Type: text/css", "X-Edited: yes"]);
    assert!(!explain("/a.css").contains(".htaccess:1"));
    let script = explain("/blog/hello?p=1");
    assert_has(&script, &["run the script", "unix:php.sock", "REQUEST_URI=/blog/hello?p=1", "DB_PASSWORD=***"]);
    assert!(!script.contains("hush"), "{script}");
    assert_has(
        &explain("/legacy/a%41"),
        &["the old server gets GET /legacy/a%41", "caused by  www/legacy/.htaccess:2"],
    );
    let outcome = &json_of(&folder, &format!("explain {WHOLE} /legacy/"))["hops"][0]["outcome"];
    let shown = json!([outcome["kind"], outcome["cause"], outcome["upstream"]["urls"]]);
    assert_eq!(shown, json!(["fallback", "PassengerEnabled", ["http://old.example"]]));
}

#[test]
fn a_rule_that_only_sets_a_variable_is_not_blamed_for_the_outcome() {
    let folder = Folder::with(&[("www/.htaccess", "RewriteEngine On\nRewriteRule ^ - [E=a:1]\n"), ("www/d/a", "")]);
    let hop = &json_of(&folder, "explain --rules www /d")["hops"][0];
    assert_eq!(json!([hop["outcome"]["status"], hop["decided_by"]]), json!([301, null]));
}

#[test]
fn a_file_that_would_be_refused_when_opened_is_not_said_to_be_sent() {
    let folder = site();
    std::os::unix::fs::symlink("../a.css", folder.path("www/strict/link.css")).unwrap();
    assert_has(&folder.run(&format!("explain {WHOLE} /strict/link.css")).1, &["answer 403", "symbolic link"]);
}

#[test]
fn a_test_can_expect_a_file_a_script_or_the_fallback() {
    let folder = site();
    let run = |request: &str, keys: &str| {
        folder.write("t.toml", &format!("[[case]]\nrequest = 'GET {request}'\n{keys}\n"));
        folder.run(&format!("test {WHOLE} t.toml"))
    };
    for (request, keys) in [
        ("/a.css", "file = 'a.css'\nstatus = 200\nresponse_headers = ['X-Edited: yes']\nfallback = false"),
        ("/blog/x", "script = '/index.php'\nscript_variables = ['REDIRECT_URL=/blog/x', 'HTTP_HOST=~^www', '!HTTPS']"),
        ("/blog/x", "script = '{DIR}/www/index.php'\nreply_status = 404\nstatus = 404"),
        ("/legacy/", "fallback = true\nforward_raw = '/legacy/'"),
        ("/legacy/", "fallback = 'PassengerEnabled'"),
    ] {
        assert_eq!(run(request, keys), (0, "1 passed, 0 failed\n".into()), "{keys}");
    }
    for (request, keys, said) in [
        ("/a.css", "file = 'b.css'", "actual    a.css"),
        ("/a.css", "script = 'a.css'", "actual    the file"),
        ("/blog/x", "file = 'index.php'", "actual    the script"),
        ("/blog/x", "script_variables = ['REDIRECT_URL=/y']", "actual    REDIRECT_URL=/blog/x"),
        ("/blog/x", "script_variables = ['REDIRECT_URL']", "expected \"Name=value\""),
        ("/legacy/", "fallback = false", "actual    fall back"),
        ("/legacy/", "fallback = 'AuthType'", "actual    PassengerEnabled"),
        ("/a.css", "fallback = true\nfile = 'a.css'", "only one of"),
    ] {
        let (status, text) = run(request, keys);
        assert!(status == 1 && text.contains(said), "{keys}: {text}");
    }
}

#[test]
fn a_sheet_can_lead_to_a_file_or_a_script() {
    let folder = site();
    folder.write("t.csv", "/blog/x?p=1,/index.php?p=1\n/a.css,/a.css\n/blog/y,/other.php\n");
    let (_, text) = folder.run(&format!("test {WHOLE} t.csv"));
    assert_has(&text, &["t.csv:3", "2 passed, 1 failed"]);
    assert_eq!(folder.run("test --fallback http://old.example t.csv").0, 2);
}

#[test]
fn the_json_of_check_has_every_chain_of_a_list() {
    let rows: String = (0..151).map(|row| format!("/{row},/{}\n", row + 1)).collect();
    assert_eq!(json_of(&Folder::with(&[("list.csv", &rows)]), "check --rules list.csv")["warnings"], 150);
}

#[test]
fn check_and_replay_say_what_keeps_the_old_server_alive() {
    let folder = site();
    let (status, text) = folder.run(&format!("check --strict {WHOLE}"));
    assert_eq!(status, 0, "{text}");
    assert_has(&text, &["PassengerEnabled (1 place)\n    legacy/.htaccess:2  its folder", "accepted and ignored"]);
    assert_eq!(json_of(&folder, &format!("check {WHOLE}"))["fallbacks"][0]["line"], 2);

    folder.write("urls", "/a.css\n/blog/x\n/legacy/a\n/legacy/b\n");
    let (_, text) = folder.run(&format!("replay {WHOLE} urls"));
    assert_has(&text, &["1  25.0%  file 200", "1  25.0%  script", "2  50.0%  fallback: PassengerEnabled"]);
}

#[test]
fn a_front_controller_behind_an_upstream_is_warned_of() {
    let folder = Folder::with(&[("www/.htaccess", FRONT_CONTROLLER), ("www/index.php", "")]);
    let (_, text) = folder.run("check --rules www --upstream http://app.example");
    assert_has(&text, &["warning[front-controller]", "--fallback URL", "--upstream files"]);
}

/// Each of 150 folders has a warning from its reader, and one from the linter.
fn noisy_tree() -> Folder {
    let folder = Folder::with(&[("www/.htaccess", "RewriteEngine On\n")]);
    for number in 0..150 {
        let rules = "RewriteEngine On\nRewriteRule ^/a$ /b [R]\nRewriteRule ^a%20b$ /c [R]\n";
        folder.write(&format!("www/f{number}/.htaccess"), rules);
    }
    folder
}

#[test]
fn check_shows_a_few_of_each_kind_and_how_to_see_the_rest() {
    let folder = noisy_tree();
    let shown = |flags: &str| folder.run(&format!("check --rules www {flags}")).1.matches("warning[").count();
    assert_eq!(["", "--all", "--only leading-slash", "--in f7", "--in www/f7"].map(shown), [6, 300, 150, 2, 2]);
    let (_, text) = folder.run("check --rules www");
    assert_has(
        &text,
        &["--> f0/.htaccess:2", "150      3  warning  leading-slash", "--all, --only KIND or --in FOLDER"],
    );
    assert_eq!(json_of(&folder, "check --rules www")["findings"].as_array().unwrap().len(), 300);

    folder.write("www/z/.htaccess", &format!("RewriteRule {}( /b\n", "a".repeat(5000)));
    let (status, text) = folder.run("check --rules www");
    assert!(status == 1 && text.starts_with("error") && text.lines().all(|line| line.len() < 450), "{text}");
}

#[test]
fn an_unknown_name_gets_the_nearest_one() {
    let folder = Folder::with(&[("site.conf", "Redirect /a /b\n")]);
    for name in ["redirect-chian", "chain"] {
        let (status, text) = folder.run(&format!("check --strict --rules site.conf --allow {name}"));
        assert!(status == 0 && text.contains("the nearest name is `redirect-chain`"), "{text}");
    }
}

#[test]
fn other_commands_show_only_the_warnings_on_their_way() {
    let folder = noisy_tree();
    folder.write("urls", "/f7/a\n");
    folder.write("t.toml", "[[case]]\nrequest = 'GET /'\nforward = '/'\n");
    let (_, text) = folder.run("explain --rules www /f7/a");
    assert_has(&text, &["--> f7/.htaccess:2", "149 warnings not shown here"]);
    assert_eq!(text.matches("warning[").count(), 1);
    for command in ["replay --rules www urls", "test --rules www t.toml"] {
        let (_, text) = folder.run(command);
        assert!(text.contains("150 warnings not shown here") && !text.contains("warning["), "{text}");
    }
    let proxy = folder.serve("--rules www --upstream echo");
    proxy.await_log("147 warnings not shown here", 1);
}
