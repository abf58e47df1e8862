//! `rerail replay`.

use std::io::Write;

use flate2::write::GzEncoder;
use serde_json::{Value, json};

use crate::support::Folder;

const RULES: &str = "RewriteEngine On
RewriteRule ^/old/(.*)$ /new/$1 [R=301,L]
RewriteRule ^/p/(\\d+)$ /show?id=$1 [PT]
RewriteRule ^/unused$ - [G]
RewriteCond %{HTTP_USER_AGENT} \"bad bot\"
RewriteRule ^ - [F]
";

fn combined(target: &str, agent: &str) -> String {
    format!("10.0.0.1 - - [20/Dec/2026:06:00:00 +0000] \"GET {target} HTTP/1.1\" 200 5 \"-\" \"{agent}\"\n")
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut packed = GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packed.write_all(bytes).unwrap();
    packed.finish().unwrap()
}

/// Replays `log` from stdin.
fn replay(folder: &Folder, arguments: &str, log: impl AsRef<[u8]>) -> (i32, Value) {
    std::fs::write(folder.path("log"), log).unwrap();
    let output = folder.command("", &format!("replay --json {arguments} - <log")).output().unwrap();
    let summary = serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
    (output.status.code().unwrap(), summary)
}

fn column(list: &Value, key: &str) -> Value {
    list.as_array().unwrap().iter().map(|entry| entry[key].clone()).collect()
}

#[test]
fn every_format_and_encoding_gives_the_same_account() {
    let folder = Folder::with(&[("site.conf", RULES)]);
    let requests = [("/old/a", "x"), ("/old/b", "x"), ("/p/7", "x"), ("/", "bad bot"), ("/other", "x")];
    let log = |line: &dyn Fn(&str, &str) -> String| requests.map(|(target, agent)| line(target, agent)).concat();
    let plain = log(&combined);
    let w3c = log(&|target, agent| format!("2026-12-20 {target} - {}\r\n", agent.replace(' ', "+")));
    let w3c = format!("\u{feff}#Software: IIS\r\n#Fields: date cs-uri-stem cs-uri-query cs(User-Agent)\r\n{w3c}");
    let logs: [Vec<u8>; 7] = [
        plain.clone().into(),
        log(&|target, agent| format!("a.example:443 {}", combined(target, agent))).into(),
        log(&|target, agent| format!("{}\n", json!({"url": target, "user_agent": agent}))).into(),
        [gzip(&plain.as_bytes()[..100]), gzip(&plain.as_bytes()[100..])].concat(),
        w3c.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        gzip(&Vec::from_iter(plain.encode_utf16().flat_map(u16::to_be_bytes))),
        w3c.into(),
    ];
    for log in logs {
        let (status, summary) = replay(&folder, "--rules site.conf", log);
        assert_eq!((status, &summary["unreadable"]["count"]), (0, &json!(0)), "{summary}");
        assert_eq!(
            column(&summary["outcomes"], "outcome"),
            json!(["unchanged", "rewritten", "redirected", "answered"])
        );
        assert_eq!(column(&summary["busiest"], "line"), json!([2, 3, 6]));
        assert_eq!(column(&summary["busiest"], "requests"), json!([2, 1, 1]));
        assert_eq!(column(&summary["never_hit"]["listed"], "line"), json!([4]));
    }
}

#[test]
fn unreadable_lines_are_counted_and_shown_harmlessly() {
    let log = format!("/a\n\x1b[2Jnoise\n/{}\n/b", "x".repeat(300_000));
    let (status, text) = Folder::with(&[("site.conf", RULES), ("urls", &log)]).run("replay --rules site.conf urls");
    assert_eq!(status, 0);
    for part in ["Requests: 2", "Unreadable lines: 2", "urls:2", r"\u{1b}[2Jnoise", "urls:3  it is longer than 128 KiB"]
    {
        assert!(text.contains(part) && !text.contains('\x1b') && text.len() < 2000, "{part}: {text}");
    }
}

#[test]
fn a_migration_is_compared_by_meaning_and_grouped_by_rule() {
    let apache = "Redirect 301 /a /%7ex\nRedirect 301 /b /y\nRedirect 301 /c /z\n";
    let folder = Folder::with(&[("site.conf", apache), ("list.csv", "/a,/%7Ex,301\n/b,/other,301\n")]);
    let arguments = "--rules site.conf --against list.csv";
    assert_eq!(replay(&folder, arguments, "/a\nhttps://b.example/a\n/d\n").0, 0);
    let (status, summary) = replay(&folder, arguments, "/a\n/c\n/b\n/b\n");
    let groups = &summary["differences"]["listed"];
    assert_eq!((status, column(groups, "requests")), (1, json!([2, 1])));
    let example = json!({
        "request": "GET http://www.example.com/b",
        "outcome": "redirect 301 http://www.example.com/y",
        "against": "redirect 301 http://www.example.com/other",
    });
    assert_eq!((&groups[0]["examples"], &groups[1]["against_rule"]), (&json!([example]), &Value::Null));
}

#[test]
fn a_map_is_compared_with_rules_that_lack_it() {
    assert_eq!(replay(&Folder::with(&[("site.conf", RULES)]), "--map /a=/b --against site.conf", "/a/x").0, 1);
}

#[test]
fn headers_are_compared_on_request() {
    let folder = Folder::with(&[("a.conf", "RequestHeader set X-A 1\n"), ("b.conf", "RequestHeader set X-A 2\n")]);
    let status = |flag| replay(&folder, &format!("--rules a.conf --against b.conf {flag}"), "/").0;
    assert_eq!([status(""), status("--compare-headers")], [0, 1]);
}

#[test]
fn a_config_sends_each_request_to_its_site() {
    let config = "[[site]]\nhosts = [\"a.example\"]\nrules = \"site.conf\"\n";
    let folder = Folder::with(&[("site.conf", RULES), ("rerail.toml", config)]);
    let (_, summary) = replay(&folder, "--config rerail.toml --site a.example", "/old/a\nhttp://b.example/old/a\n");
    assert_eq!(column(&summary["outcomes"], "status"), json!([301, 404]));
}

#[test]
fn a_log_that_is_empty_or_cut_short_proves_nothing() {
    let (folder, packed) = (Folder::with(&[("site.conf", RULES)]), gzip(combined("/", "x").repeat(50).as_bytes()));
    for log in [&b""[..], b"noise\n", &packed[..packed.len() - 9]] {
        assert_eq!(replay(&folder, "--rules site.conf --against site.conf", log).0, 2);
    }
}

#[test]
fn lines_that_end_in_a_bare_carriage_return_are_not_taken_for_one_request() {
    let log = combined("/a", "x") + &combined("/b", "x").replace('\n', "\r").repeat(2);
    let (_, summary) = replay(&Folder::with(&[("site.conf", RULES)]), "--rules site.conf", log);
    assert_eq!(summary["unreadable"]["count"], 1, "{summary}");
}

#[test]
fn a_copy_of_a_folders_file_stands_in_for_its_original() {
    let top = "RewriteEngine On\nRewriteCond %{REQUEST_FILENAME} !-f\nRewriteRule ^old$ /new [R,L]\n";
    let blog = "RewriteEngine On\nRewriteRule ^a$ /blog/b [R,L]\nRewriteRule ^c$ /blog/d [R,L]\n";
    let folder = Folder::with(&[("www/.htaccess", top), ("www/blog/.htaccess", blog), ("unlike/htaccess", "# None\n")]);
    let urls = "/old\n/blog/a\n/blog/c\n";
    let differing = |arguments: &str| replay(&folder, arguments, urls).1["differences"]["count"].clone();
    for copy in ["www/blog/.htaccess.new", "www/blog/htaccess.txt", "backup/.htaccess", "blog.htaccess", ".htaccess~"] {
        folder.write(copy, blog);
        assert_eq!(differing(&format!("--rules www --against {copy}")), 0, "{copy}");
        folder.write(copy, &blog.replace("/d ", "/e "));
        let (_, summary) = replay(&folder, &format!("--rules www/.htaccess --against {copy}"), urls);
        let pair = &summary["differences"]["listed"][0];
        assert_eq!(json!([summary["differences"]["count"], pair["against_rule"]["file"]]), json!([1, copy]));
    }
    folder.write("www/.htaccess.bak", top);
    assert_eq!(differing("--rules www/.htaccess.bak --against www/.htaccess"), 0);

    let (status, text) = folder.run("replay --rules www --against unlike/htaccess log");
    assert!(status == 2 && text.contains("--in-place-of"), "{text}");
    assert_eq!(differing("--rules www --against unlike/htaccess --in-place-of www/blog/.htaccess"), 2);
}

#[test]
fn a_copy_of_a_web_config_keeps_its_neighbours() {
    let config = "<configuration><system.webServer><rewrite><rules configSource='rules.config'/></rewrite></system.webServer></configuration>";
    let rules = "<rules><rule name='a'><match url='^a$'/><action type='Redirect' url='/b'/></rule></rules>";
    let folder =
        Folder::with(&[("www/web.config", config), ("www/rules.config", rules), ("old/Web - Copy.config", config)]);
    for first in ["www", "www/web.config"] {
        assert_eq!(replay(&folder, &format!("--rules {first} --against 'old/Web - Copy.config'"), "/a\n").0, 0);
    }
}

#[test]
fn a_list_in_a_code_page_is_read_as_such_or_refused() {
    let folder = Folder::with(&[("site.conf", "Redirect gone /café\nRedirect gone /новости\n")]);
    let (_, summary) = replay(&folder, "--rules site.conf", b"/caf\xe9\r\n");
    assert_eq!(json!([summary["outcomes"][0]["status"], summary["read_as_windows_1252"]]), json!([410, 1]));
    let cyrillic = b"/\xed\xee\xe2\xee\xf1\xf2\xe8\r\n";
    let (status, summary) = replay(&folder, "--rules site.conf", cyrillic);
    assert!(status == 2 && summary["unreadable"]["listed"][0]["cause"].to_string().contains("--encoding"), "{summary}");
    assert_eq!(replay(&folder, "--rules site.conf --encoding windows-1251", cyrillic).1["outcomes"][0]["status"], 410);
}
