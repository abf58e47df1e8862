//! `rerail explain`.

use serde_json::{Value, json};

use crate::support::Folder;

const EXAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/examples");

fn tomcat(rules: &str) -> Folder {
    Folder::with(&[("rewrite.config", rules)])
}

fn explained(folder: &Folder, arguments: &str) -> Value {
    let output = folder.command("", &format!("explain --json {arguments}")).output().unwrap();
    serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"))
}

/// Each request's method and URL, and the ending.
fn chain(folder: &Folder, arguments: &str) -> (Vec<String>, Value) {
    let explanation = explained(folder, &format!("--rules rewrite.config --follow {arguments}"));
    let line = |hop: &Value| format!("{} {}", hop["method"].as_str().unwrap(), hop["url"].as_str().unwrap());
    (explanation["hops"].as_array().unwrap().iter().map(line).collect(), explanation["ending"].clone())
}

#[test]
fn a_trace_shows_each_rule_its_captures_its_conditions_and_the_outcome() {
    let folder = tomcat("RewriteRule ^/no$ /x\nRewriteCond %{HTTP:X-Tier} ^g(.+)\nRewriteRule ^/p/(\\d+)$ /%1?id=$1\n");
    let expected = r#"GET http://www.example.com/p/7

  rewrite.config:3  RewriteRule ^/p/(\d+)$ /%1?id=$1
    ✓ matches "/p/7"  1="7"
    rewrite.config:2  RewriteCond %{HTTP:X-Tier} ^g(.+)
      ✓ holds for "gold"  1="old"
    ✓ applies
    → /old?id=7

  Outcome: forward GET /old?id=7
    last rule  rewrite.config:3
    upstream   the default one
    adds       X-Forwarded-For: 192.0.2.1
    adds       X-Forwarded-Proto: http
    adds       X-Original-URL: /p/7
"#;
    let command = "explain --rules rewrite.config /p/7 -H 'X-Tier: gold' --client 192.0.2.1";
    assert_eq!(folder.run(command), (0, expected.into()));
    let with_all = folder.run(&format!("{command} --all")).1;
    assert!(with_all.contains("rewrite.config:1  RewriteRule ^/no$ /x\n    ✗ does not match \"/p/7\""), "{with_all}");
}

#[test]
fn every_dialect_names_the_rule_and_the_outcome() {
    for (rules, url, file, key, value) in [
        ("apache/site.conf", "/api/x", "site.conf", "target", "/v2/x"),
        ("tomcat/rewrite.config", "/product/7", "rewrite.config", "target", "/catalogue/show?id=7"),
        ("iis", "/About.aspx", "web.config", "location", "http://www.example.com/about"),
        ("tyk/apis", "/library/books/3", "library.yaml", "reason", "Unauthorized"),
        ("ping", "/shop/a", "20-shop.json", "target", "/store/v2/a"),
        ("sap/actions.txt", "/odata/a", "actions.txt", "target", "/sap/opu/odata/sap/a"),
        ("csv/redirects.csv", "/menü", "redirects.csv", "location", "/speisekarte"),
    ] {
        let hop = &explained(&Folder::with(&[]), &format!("--rules '{EXAMPLES}/{rules}' {url}"))["hops"][0];
        assert_eq!(hop["outcome"][key], value, "{hop}");
        assert!(hop["decided_by"]["file"].as_str().unwrap().ends_with(file), "{hop}");
    }
}

#[test]
fn response_edits_are_shown_on_a_supposed_reply() {
    let arguments = format!("--rules '{EXAMPLES}/iis' / --reply-body '<a href=\"/product.aspx?id=3\">'");
    let response = &explained(&Folder::with(&[]), &arguments)["hops"][0]["outcome"]["response"];
    assert_eq!(response["body"], "<a href=\"/products/3\">");
    assert_eq!(response["headers"][0], json!({ "name": "Server", "before": "upstream", "after": null }));
}

#[test]
fn a_config_file_chooses_the_site_and_its_pool() {
    let config = "[pool.a]\nmembers = 'http://127.0.0.1:1'\n[[site]]\nhosts = ['a.example']\npool = 'a'\n\
                  [[site]]\nhosts = ['b.example']\nrules = 'rewrite.config'";
    let folder = Folder::with(&[("c.toml", config), ("rewrite.config", "RewriteRule ^/$ http://a.example/x [R]")]);
    let hops = &explained(&folder, "--config c.toml b.example --follow")["hops"];
    assert_eq!([&hops[0]["site"], &hops[1]["site"]], ["b.example", "a.example"]);
    assert_eq!(hops[1]["outcome"]["upstream"]["urls"], json!(["http://127.0.0.1:1"]));
    assert_eq!(explained(&folder, "--config c.toml c.example")["hops"][0]["fault"], "no site has this host and path");
}

#[test]
fn only_307_and_308_keep_a_post() {
    let folder = tomcat("RewriteRule ^/a$ /b [R=307]\nRewriteRule ^/b$ /c [R=302]\nRewriteRule ^/c$ /d [R=303]");
    assert_eq!(
        chain(&folder, "h/a -d x").0,
        ["POST http://h/a", "POST http://h/b", "GET http://h/c", "GET http://h/d"]
    );
    assert_eq!(chain(&folder, "h/b -X PUT").0, ["PUT http://h/b", "PUT http://h/c", "GET http://h/d"]);
}

#[test]
fn following_stops_at_a_loop_or_at_another_site() {
    let folder = tomcat(
        "RewriteRule ^/in$ /a [R]\nRewriteRule ^/a$ /b [R]\nRewriteRule ^/b$ /a [R]\nRewriteRule ^/(x+)$ /$1x [R]\n\
         RewriteRule ^/out$ https://other/end [R]\n\
         RewriteCond %{HTTP_COOKIE} !seen=1\nRewriteRule ^/once$ - [C,CO=seen:1]\nRewriteRule .* /once [R]",
    );
    assert_eq!(chain(&folder, "/in").1, json!({ "kind": "loop", "back_to": 2 }));
    assert_eq!(chain(&folder, "/x").1["kind"], "too_long");
    assert_eq!(chain(&folder, "/out").1, json!({ "kind": "left_site", "url": "https://other/end", "host": "other" }));
    assert_eq!(chain(&folder, "/out --follow-host other").1["kind"], "arrived");
    assert_eq!(chain(&folder, "h/once"), (vec!["GET http://h/once".to_owned(); 2], json!({ "kind": "arrived" })));
    assert_eq!(["/in", "/out"].map(|url| folder.run(&format!("explain --rules rewrite.config -L {url}")).0), [1, 0]);
}

#[test]
fn a_body_is_made_as_curl_makes_it() {
    let folder = tomcat("RewriteRule ^/$ /%{REQUEST_METHOD}/%{HTTP:Content-Length}");
    folder.write("form", "a=1\r\n");
    assert_eq!(explained(&folder, "--rules rewrite.config / -d @form -d b")["hops"][0]["outcome"]["target"], "/POST/5");
    let (status, said) = folder.run("explain --rules rewrite.config / -d @absent");
    assert!(status == 2 && said.contains("cannot read absent"), "{said}");
}

#[test]
fn forwarding_headers_count_only_from_a_trusted_proxy() {
    let folder = tomcat("RewriteRule ^/$ /%{REMOTE_ADDR}");
    let command = "explain --rules rewrite.config / -H 'X-Forwarded-For: 192.0.2.1'";
    let said = folder.run(command).1;
    assert!(said.contains("X-Forwarded-For is not believed") && said.contains("forward GET /127.0.0.1"), "{said}");
    assert!(folder.run(&format!("{command} --trusted-proxy 127.0.0.0/8")).1.contains("forward GET /192.0.2.1"));
}

#[test]
fn no_control_character_reaches_the_terminal() {
    let folder = Folder::with(&[("a.conf", "RewriteEngine On\nRewriteRule ^/(.*|\x1b\u{9b})$ - [E=a:$1]\n")]);
    for format in ["", "--json"] {
        let (status, said) =
            folder.run(&format!("explain --rules a.conf --dialect apache /%1b[2J%07%7f%c2%9b {format}"));
        assert!(status == 0 && said.contains("[2J"), "{said}");
        assert!(!said.contains(|letter: char| letter.is_control() && letter != '\n'), "{said:?}");
    }
}

#[test]
fn nor_does_one_in_an_error() {
    let folder = Folder::with(&[("a\x1b.conf", "Rewrite\x1b\u{9b} x")]);
    for arguments in ["/", "/ -H 'a\x07\u{9b}'"] {
        let (status, said) = folder.run(&format!("explain --rules a\x1b.conf --dialect apache {arguments}"));
        assert!(status != 0 && !said.contains(|letter: char| letter.is_control() && letter != '\n'), "{said:?}");
    }
}

#[test]
fn what_the_client_sent_is_not_taken_for_a_secret() {
    let folder = tomcat("RewriteRule ^/k/(.+)$ /show?key=$1");
    let said = folder.run("explain --rules rewrite.config /k/kettle -H 'Authorization: kettle'").1;
    assert!(said.contains("forward GET /show?key=kettle") && !said.contains("***"), "{said}");
}

#[test]
fn the_trace_of_a_rule_loop_is_shortened() {
    let (_, said) = tomcat("RewriteRule ^/a$ /b\nRewriteRule ^/b$ /a [N]").run("explain --rules rewrite.config /a");
    assert!(said.lines().count() < 500 && said.contains("steps are left out") && said.contains("answer 500"), "{said}");
}

#[test]
fn session_data_is_shown_only_on_request() {
    let command = format!(
        "explain --rules '{EXAMPLES}/tyk/apis' --sessions '{EXAMPLES}/tyk/sessions.json' /library/books/3 \
         -H 'X-Card: example-card'"
    );
    assert!(!Folder::with(&[]).run(&command).1.contains("north"));
    assert!(Folder::with(&[]).run(&format!("{command} --show-secrets")).1.contains("branch=north"));
}
