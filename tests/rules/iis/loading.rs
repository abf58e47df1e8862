use rerail::internals::Dialect;

use super::{rule, rules, site, web_config};
use crate::support::Site;

#[test]
fn a_file_means_the_same_however_windows_saved_it() {
    let text = rules(&rule("^café$", "Rewrite", "found")).replace('\n', "\r\n");
    let declared = |name: &str| format!("<?xml version=\"1.0\" encoding=\"{name}\"?>\r\n{text}");
    let utf16 = format!("\u{feff}{}", declared("utf-16")).encode_utf16().flat_map(u16::to_le_bytes).collect();
    let latin = |text: &str| text.chars().map(|letter| letter as u8).collect::<Vec<u8>>();
    for bytes in [format!("\u{feff}{text}").into_bytes(), utf16, latin(&declared("Windows-1252"))] {
        assert_eq!(site(bytes).outcome("GET /CAF%C3%89", &[]), "forward /found");
    }
    assert!(site(latin(&text)).diagnostics().contains("not UTF-8"));
}

#[test]
fn file_names_are_found_in_any_case() {
    let files = [
        ("s/WEB.CONFIG", web_config(r#"<rewrite><rules configSource="config\RULES.config"/></rewrite>"#)),
        ("s/Config/Rules.Config", format!("<rules>{}</rules>", rule("^a$", "Rewrite", "b"))),
    ];
    for named in ["s", "s/web.config"] {
        assert_eq!(Site::new(Dialect::Iis, named, &files).outcome("GET /a", &[]), "forward /b");
    }
}

#[test]
fn declared_entities_are_never_expanded() {
    for declaration in [r#"SYSTEM "secret""#, r#""&e;&e;&e;""#] {
        let text =
            format!("<!DOCTYPE configuration [<!ENTITY e {declaration}>]>{}", rules(&rule("a", "Rewrite", "&e;")));
        let said = Site::new(Dialect::Iis, "web.config", &[("web.config", &*text), ("secret", "hush")]).diagnostics();
        assert!(said.contains("the entity `&e;`") && !said.contains("hush"), "{said}");
    }
}

#[test]
fn deep_nesting_and_loops_are_bounded() {
    let deep = "<a>".repeat(100_000) + &"</a>".repeat(100_000);
    assert_eq!(site(web_config(&deep)).outcome("GET /", &[]), "forward /");
    let braces = "{ToLower:".repeat(10_000) + &"}".repeat(10_000);
    assert!(site(rules(&rule("a", "Rewrite", &braces))).diagnostics().contains("nest more than 32 deep"));

    let own_source = r#"<rules configSource="r.config"/>"#;
    let files =
        [("web.config", web_config(&format!("<rewrite>{own_source}</rewrite>"))), ("r.config", own_source.into())];
    assert!(Site::new(Dialect::Iis, "web.config", &files).diagnostics().contains("cannot name another"));

    let guard = web_config(r#"<security><ipSecurity allowUnlisted="false" denyAction="NotFound"/></security>"#);
    let linked = Site::new(Dialect::Iis, "s", &[("s/admin/web.config", guard)]);
    std::os::unix::fs::symlink(".", linked.options.base.join("s/en")).unwrap();
    let outcomes = ["/en/a", "/en/admin", "/en/en/admin"].map(|path| linked.outcome(&format!("GET {path}"), &[]));
    assert_eq!(outcomes, ["forward /en/a", "404", "403"]);
}

#[test]
fn a_file_cut_off_anywhere_is_an_error() {
    let text = rules(&rule("é&amp;", "Rewrite", "b"));
    for end in (0..text.len()).filter(|&end| text.is_char_boundary(end)) {
        assert!(site(&text[..end]).diagnostics().contains("the XML is malformed"), "{}", &text[..end]);
    }
}

#[test]
fn check_reports_every_error_with_its_line_and_rule() {
    let text = [rule("(", "Rewrite", "b"), rule("ok", "Rewrite", "{ToLowr:a}"), rule("x", "Go", "b")].join("\n");
    let said = site(rules(&text)).diagnostics();
    for part in
        ["web.config:2:", "in rule \"ok\"", "did you mean `ToLower`?", "web.config:4:", "`type` cannot be \"Go\""]
    {
        assert!(said.contains(part), "{said}");
    }
    assert!(site("<configuration><system.webserver/></configuration>").diagnostics().contains("case-sensitive"));
    assert!(site(web_config("<ipSecurity/>")).diagnostics().contains("belongs inside `<security>`"));
}

#[test]
fn with_keep_going_a_broken_folder_answers_500() {
    let late = format!(
        "<configuration><location path=\"x\">{}</location></configuration>",
        "<system.webServer><httpRedirect enabled=\"perhaps\"/></system.webServer>"
    );
    let files = [
        ("s/web.config", rules(&rule("^in$", "Rewrite", "cut/a"))),
        ("s/cut/web.config", "<configuration>".into()),
        ("s/cut/whole/web.config", rules("")),
        ("s/late/web.config", late),
    ];
    let mut site = Site::new(Dialect::Iis, "s", &files);
    assert!(site.load().rules.is_none());
    site.options.keep_going = true;
    let outcomes =
        ["/cut", "/CUT/whole/a", "/in", "/late/y", "/cutlery"].map(|path| site.outcome(&format!("GET {path}"), &[]));
    assert_eq!(outcomes, ["500", "500", "500", "500", "forward /cutlery"]);
}

#[test]
fn check_says_which_variable_makes_the_rules_unsafe_to_cache() {
    let notes = |url| site(rules(&rule("a", "Rewrite", url))).load().report.notes.join("\n");
    assert!(notes("{HTTP_HOST}{URL}").starts_with("cache-safe"));
    let said = notes("{http_cookie}{HTTPS}");
    for part in ["not cache-safe: {HTTP_COOKIE} is read at", "web.config:2; its header is added to Vary", "{HTTPS}"] {
        assert!(said.contains(part), "{said}");
    }
}

#[test]
fn a_map_can_clear_and_remove_its_own_entries() {
    let site = site(web_config(&format!(
        r#"<rewrite><rewriteMaps><rewriteMap name="M" defaultValue="none"><add key="a" value="1"/><clear/>
        <add key="b" value="2"/><remove key="b"/><add key="b" value="3"/><add key="B" value="4"/>
        </rewriteMap></rewriteMaps><rules>{}</rules></rewrite>"#,
        rule(".*", "Rewrite", "{m:{R:0}}")
    )));
    assert_eq!([site.outcome("GET /a", &[]), site.outcome("GET /B", &[])], ["forward /none", "forward /3"]);
}
