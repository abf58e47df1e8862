//! Past each limit of `docs/limits.md` comes a refusal that names it, within a cap on memory and processor time.

use crate::support::{Folder, Proxy};

const CAPS: &str = "ulimit -v 2000000; ulimit -t 20;";

#[track_caller]
fn assert_refused(folder: &Folder, file: &str, dialect: &str, cause: &str) {
    let output = folder.command(CAPS, &format!("check --dialect {dialect} --rules {file}")).output().unwrap();
    let printed = String::from_utf8_lossy(&output.stdout);
    let excerpt: String = printed.chars().take(600).collect();
    assert!(output.status.code() == Some(1) && printed.contains(cause), "{cause}: {}\n{excerpt}", output.status);
}

#[track_caller]
fn assert_text_refused(rules: &str, dialect: &str, cause: &str) {
    let file = if dialect == "tyk" && !rules.starts_with('{') { "rules.yaml" } else { "rules" };
    assert_refused(&Folder::with(&[(file, rules)]), file, dialect, cause);
}

fn serve(dialect: &str, rules: &str) -> Proxy {
    let flags = format!("serve --listen 127.0.0.1:0 --workers 1 --upstream echo --dialect {dialect} --rules rules");
    let folder = Folder::with(&[("rules", rules)]);
    Proxy::start(folder.command(CAPS, &flags))
}

/// Deep enough to overflow the stack of a parser that did not count.
fn nested(open: &str, core: &str, close: &str) -> String {
    open.repeat(20_000) + core + &close.repeat(20_000)
}

fn iis_rule(url: &str) -> String {
    let rule = format!(r#"<rule name="a"><match url="a"/><action type="Rewrite" url="{url}"/></rule>"#);
    format!("<rewrite><rules>{rule}</rules></rewrite>")
}

#[test]
fn nesting_is_bounded_in_every_dialect() {
    let route = |key: &str, value: String| format!(r#"{{"handler": "ReverseProxyHandler", "{key}": "{value}"}}"#);
    for (dialect, rules, cause) in [
        ("apache", nested("<IfModule mod_rewrite.c>\n", "", "</IfModule>\n"), "more than 64 deep"),
        ("apache", format!("RewriteCond expr {}\nRewriteRule a b", nested("(", "true", ")")), "more than 32 deep"),
        ("apache", format!("RewriteRule a {}", nested("${m:", "a", "}")), "more than 32 deep"),
        ("apache", format!("RewriteRule {} b", nested("(", "a", ")")), "nested"),
        ("tomcat", format!("RewriteRule {} b", nested("(", "a", ")")), "more than 100 deep"),
        ("tomcat", format!("RewriteRule {} b", nested("[", "a", "]")), "more than 100 deep"),
        ("iis", iis_rule(&nested("{ToLower:", "a", "}")), "more than 32 deep"),
        ("iis", format!("<rewrite>{}</rewrite>", nested("<a>", "", "</a>")), "<a>"),
        ("sap", "if %{PATH} = /a\nSetHeader a b\nelse\n".repeat(20_000), "more than 100 deep"),
        ("ping", route("condition", format!("${{{}}}", nested("(", "true", ")"))), "more than 64 deep"),
        ("ping", route("name", nested("&{a|", "b", "}")), "more than 64 deep"),
        ("tyk", nested("{\"a\":", "1", "}"), "nest"),
        ("tyk", nested("- ", "1", ""), "nest"),
    ] {
        assert_text_refused(&rules, dialect, cause);
    }
}

#[test]
fn a_small_file_cannot_expand_without_end() {
    let doubling = |line: fn(usize, usize) -> String| (1..40).map(|n| line(n, n - 1)).collect::<String>();
    let aliases = "a0: &a0 x\n".to_owned() + &doubling(|n, last| format!("a{n}: &a{n} [*a{last}, *a{last}]\n"));
    let defines = "Define a0 x\n".to_owned() + &doubling(|n, last| format!("Define a{n} ${{a{last}}}${{a{last}}}\n"));
    for (dialect, rules, cause) in [
        ("tyk", aliases, "more than 64 MiB"),
        ("apache", defines, "longer than 16 MiB"),
        ("apache", "Include rules\n".into(), "itself"),
        ("tomcat", format!("RewriteRule {} b", "a".repeat(300_000)), "longer than 256 KiB"),
        ("tomcat", "RewriteRule ((a{1000}){1000}){1000} b".into(), "too large"),
    ] {
        assert_text_refused(&rules, dialect, cause);
    }
}

#[test]
fn includes_are_bounded_in_depth() {
    let folder = Folder::with(&[("rules", "Include 0\n")]);
    (0..200).for_each(|number| folder.write(&number.to_string(), &format!("Include {}\n", number + 1)));
    assert_refused(&folder, "rules", "apache", "more than 128 deep");
}

#[test]
fn a_huge_or_endless_file_is_not_read() {
    let (huge, endless) = (Folder::with(&[]), Folder::with(&[]));
    std::fs::File::create(huge.path("rules")).unwrap().set_len(513 << 20).unwrap();
    std::os::unix::fs::symlink("/dev/zero", endless.path("rules")).unwrap();
    for dialect in ["apache", "csv", "iis", "ping", "sap", "tomcat", "tyk"] {
        assert_refused(&huge, "rules", dialect, "larger than 512 MiB");
        assert_refused(&endless, "rules", dialect, "not a regular file");
    }
}

#[test]
fn a_head_is_served_up_to_each_limit_and_refused_past_it() {
    let proxy = serve("tomcat", "RewriteRule ^/a$ /b");
    let with_target = |length: usize| proxy.client().get(&"/x".repeat(length)[..length]).status();
    assert_eq!([with_target(16_384), with_target(16_385)], [200, 414]);
    let with_fields = |field: &str, count| proxy.client().ask("GET /", &vec![field; count]).status();
    assert_eq!([with_fields("X: 1", 255), with_fields("X: 1", 256)], [200, 431]);
    let long = format!("X: {}", "x".repeat(1020));
    assert_eq!([with_fields(&long, 63), with_fields(&long, 64)], [200, 431]);
    let chunk = format!("POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n1;{}", "x".repeat(16_384));
    assert_eq!(proxy.client().send(chunk).read().status(), 400);
}

#[test]
fn runaway_rules_cost_only_their_own_request() {
    for (dialect, rules, cause) in [
        ("apache", "RewriteEngine On\nRewriteRule ^/(?=a)(a|aa)+$ -", "step"),
        ("apache", "RewriteEngine On\nRewriteRule ^/(a.*)$ /$1$1 [N]", "over 16380 bytes"),
        ("apache", "RewriteEngine On\nRewriteRule ^/a - [N=2000000000]", "used up their time"),
        ("tomcat", "RewriteRule ^/(?=a)(a|aa)+$ -", "step"),
        ("tomcat", "RewriteRule ^/(a.*)$ /$1$1 [N]", "(rule rules:1)"),
    ] {
        let proxy = serve(dialect, rules);
        let mut client = proxy.client();
        for length in [60, 16_000] {
            assert_eq!(client.get(&format!("/{}!", "a".repeat(length))).status(), 500, "{rules}");
            assert_eq!(client.get("/fine").status(), 200);
        }
        proxy.await_log("(rule ", 1);
        assert!(proxy.log().contains(cause), "{rules}");
    }
}

#[test]
fn scanning_a_long_url_counts_against_the_step_limit() {
    // The second has a conditional, and so goes to PCRE2 as it was written.
    for pattern in ["a*?(?=a*a*[bc])", "(a)?(?(1)a*a*[bc]|[de])"] {
        let proxy = serve("apache", &format!("RewriteEngine On\nRewriteRule {pattern} - [F]"));
        let mut client = proxy.client();
        // Uncounted, each of these takes seconds, and together they would pass the cap on time.
        (0..10).for_each(|_| assert_eq!(client.get(&format!("/{}", "a".repeat(16_000))).status(), 500));
        assert_eq!([client.get("/x/aab").status(), client.get("/x").status()], [403, 200]);
    }
}
