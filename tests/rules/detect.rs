use std::path::Path;

use rerail::internals::Dialect::{self, Apache, Csv, Iis, Ping, Sap, Tomcat, Tyk};

use crate::support::Site;

fn undeclared(rules: &str, files: &[(&str, impl AsRef<[u8]>)]) -> Site {
    let mut site = Site::new(Apache, rules, files);
    site.options.dialect = None;
    site
}

fn candidates(rules: &str, files: &[(&str, impl AsRef<[u8]>)]) -> Vec<Dialect> {
    Dialect::candidates(&undeclared(rules, files).options.base.join(rules)).unwrap_or_default()
}

fn suites() -> Vec<toml::Value> {
    let folders = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/cases").read_dir().unwrap();
    let files = folders.flat_map(|folder| folder.unwrap().path().read_dir().unwrap());
    let read = |path| toml::from_str::<toml::Table>(&std::fs::read_to_string(path).unwrap()).unwrap();
    files.flat_map(|file| read(file.unwrap().path())["suite"].as_array().unwrap().clone()).collect()
}

#[test]
fn nearly_every_suite_is_recognised_and_none_is_mistaken_under_any_name() {
    let (suites, mut unclear) = (suites(), Vec::new());
    for suite in &suites {
        let (name, rules) = (suite["name"].as_str().unwrap(), suite["rules"].as_str().unwrap());
        let dialect: Dialect = suite["dialect"].clone().try_into().unwrap();
        let files = suite["files"].as_table().unwrap().iter().filter(|(path, _)| !path.ends_with('/'));
        let files: Vec<_> = files.map(|(path, text)| (path.as_str(), text.as_str().unwrap())).collect();
        let found = candidates(rules, &files);
        assert!(found.len() != 1 || found == [dialect], "{name}: {found:?}");
        unclear.extend((found.len() != 1).then_some((name, found)));

        // A file that its own dialect refuses may well be another's.
        if let (Some(&(_, text)), None) = (files.iter().find(|file| file.0 == rules), suite.get("rejects")) {
            for other_name in ["rules", "site.conf", "rules.txt"] {
                let found = candidates(other_name, &[(other_name, text)]);
                assert!(found.len() != 1 || found == [dialect], "{name} as {other_name}: {found:?}");
            }
        }
    }
    assert!(unclear.len() * 25 < suites.len(), "{} of {}: {unclear:?}", unclear.len(), suites.len());
}

#[test]
fn content_decides_where_a_name_is_shared_or_says_nothing() {
    let (rule, engine) = ("RewriteRule ^/a$ /b\n", "RewriteEngine On\nRewriteRule ^/a$ /b\n");
    for (name, text, expected) in [
        ("rewrite.config", rule, &[Tomcat][..]),
        ("rewrite.config", "<rewrite><rules/></rewrite>", &[Iis]),
        ("rewrite.config", engine, &[Apache, Tomcat]),
        ("rules.conf", rule, &[Apache, Tomcat]),
        ("rules.conf", engine, &[Apache]),
        (".htaccess", rule, &[Apache]),
        ("rules.conf", "# RewriteEngine On\nSetHeader a b", &[Sap]),
        ("export.txt", "Old URL\tNew URL\n/a\t/b", &[Csv]),
        ("export.txt", "/a;/b", &[Csv]),
        ("route", "// lenient\n{'handler': 'ClientHandler'}", &[Ping]),
        ("package.json", r#"{"name": "a"}"#, &[Tyk, Ping]),
        ("logback.xml", "<configuration><root/></configuration>", &[]),
        ("nginx.conf", "server {\n  listen 80;\n  include mime.types;\n  rewrite ^/a$ /b last;\n}", &[]),
    ] {
        assert_eq!(candidates(name, &[(name, text)]), expected, "{name}: {text}");
    }
}

#[test]
fn a_document_is_judged_by_its_top_level_keys() {
    let composer =
        r#"{"autoload": {"classmap": ["ErrorHandler", "InputFilter"]}, "extra": {"handler": "a", "api_id": 1}}"#;
    let resource = "---\napiVersion: tyk.tyk.io/v1alpha1\nkind: ApiDefinition\nspec: {}\n";
    for (name, text, expected) in [
        ("composer.json", composer, &[Apache][..]),
        ("package.json", r#"{"type": "module", "proxy": "http://localhost"}"#, &[Apache]),
        ("filter.json", r#"{"type": "HeaderFilter"}"#, &[Apache, Ping]),
        ("cut.json", r#"{"handler": {"#, &[Apache, Ping]),
        ("apis.json", r#"[{"Proxy": {"Listen_Path": "/"}}]"#, &[Apache, Tyk]),
        ("api.yaml", resource, &[Apache, Tyk]),
    ] {
        assert_eq!(candidates("www", &[("www/.htaccess", ""), (&format!("www/{name}"), text)]), expected, "{name}");
    }
}

#[test]
fn the_top_folder_decides_between_the_web_servers() {
    let files = [("www/web.config", "<configuration/>"), ("www/vendor/.htaccess", "Deny from all")];
    assert_eq!(candidates("www", &files), [Iis]);
    assert!(undeclared("www", &files).load().report.notes.iter().any(|note| note.contains("vendor/.htaccess")));
    assert_eq!(candidates("www", &[("www/.htaccess", ""), ("www/vendor/web.config", "")]), [Apache]);
}

#[test]
fn both_ends_of_a_large_file_are_read_however_it_was_saved() {
    let text =
        format!("{{\"openapi\": \"3.0.3\", \"info\": \"{}\", \"x-tyk-api-gateway\": {{}}}}", "é😀".repeat(200_000));
    for padding in ["", " ", "  "] {
        let text = format!("\u{feff}{padding}{text}");
        for bytes in [text.encode_utf16().flat_map(u16::to_le_bytes).collect(), text.into_bytes()] {
            assert_eq!(candidates("api", &[("api", bytes)]), [Tyk]);
        }
    }
}

#[test]
fn what_is_unclear_gets_a_list_of_the_candidates() {
    let said = |rules, files: &[(&str, &str)]| undeclared(rules, files).diagnostics();
    for both in [["www/.htaccess", "www/Web.config"], ["www/a/.htaccess", "www/b/Web.config"]] {
        let said = said("www", &both.map(|name| (name, "")));
        assert!(said.contains("one of: apache, iis\n") && both.iter().all(|name| said.contains(name)), "{said}");
    }
    assert!(said("www", &[("www/package.json", "{}")]).contains("one of: apache, iis, tyk, ping\n"));
    assert!(said("a", &[("a", "\0\u{1}\0\0")]).contains("csv"));
    assert!(said("absent", &[]).contains("cannot read"));
}
