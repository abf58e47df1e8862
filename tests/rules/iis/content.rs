//! `--upstream files`.

use rerail::internals::{Decision, Dialect, Responded, Response, Scratch};

use super::{rule, web_config};
use crate::support::{Site, given};

/// A site with these sections in its root and these files, which are empty.
fn site(sections: &str, names: &[&str]) -> Site {
    with_folders(sections, names, &[])
}

fn with_folders(sections: &str, names: &[&str], folders: &[(&str, &str)]) -> Site {
    let mut files = vec![("s/web.config".to_owned(), web_config(sections))];
    files.extend(names.iter().map(|name| (format!("s/{name}"), String::new())));
    files.extend(folders.iter().map(|(folder, sections)| (format!("s/{folder}/web.config"), web_config(sections))));
    let files: Vec<_> = files.iter().map(|(name, text)| (name.as_str(), text)).collect();
    Site::new(Dialect::Iis, "s", &files).whole()
}

#[test]
fn files_and_folders_are_found_in_any_letter_case() {
    let documents = r#"<defaultDocument><files><add value="start.html"/></files></defaultDocument>"#;
    let names = ["Docs/Index.html", "both/index.html", "both/start.html", "app/index.php", "bare/a.css"];
    site(documents, &names).assert_verdicts(&[
        ("/docs/INDEX.HTML", "file /Docs/Index.html"),
        ("/docs/", "file /Docs/Index.html"),
        ("/docs?a=1", "301 http://www.example.com/docs/?a=1"),
        ("/both/", "file /both/start.html"),
        ("/app/", "script /app/index.php"),
        ("/bare/", "403"),
        ("/bare/a.css/more", "404"),
        ("/bare/b.css", "404"),
        ("POST /bare/a.css", "405"),
    ]);
}

#[test]
fn only_listed_extensions_are_served() {
    let names = [".env", "a.log", ".git/HEAD", "a.yml", "a.json", "a.css"];
    let sections = r#"<staticContent><remove fileExtension=".css"/><mimeMap fileExtension="yml" mimeType="text/yaml"/>
        <clientCache cacheControlMode="UseMaxAge" cacheControlMaxAge="1.01:00:00" cacheControlCustom="public"/>
        </staticContent>"#;
    let site = site(sections, &names);
    site.assert_verdicts(&[("/.env", "404"), ("/a.log", "404"), ("/.git/HEAD", "404"), ("/a.css", "404")]);
    let head = site.decide(&given("GET /a.yml", &[])).response.headers;
    assert_eq!(head.first(b"Content-Type").unwrap(), b"text/yaml");
    assert_eq!(head.first(b"Cache-Control").unwrap(), b"public,max-age=90000");
}

#[test]
fn code_and_configuration_are_never_served_even_where_every_extension_is() {
    let sections = r#"<staticContent><mimeMap fileExtension=".*" mimeType="text/plain"/></staticContent>
        <handlers><add name="n" path="server.js" verb="POST" modules="iisnode"/></handlers>
        <httpLogging configSource="private\Log.xml"/>"#;
    let names = ["server.js", "a.aspx", "a.phtml", ".htaccess", "private/log.xml", "a.log"];
    site(sections, &names).assert_verdicts(&[
        ("/server.js", "403"),
        ("/a.aspx", "403"),
        ("/a.aspx/more", "403"),
        ("/a.phtml", "403"),
        ("/.htaccess", "404"),
        ("/private/LOG.xml", "404"),
        ("/a.log", "file /a.log"),
    ]);
}

#[test]
fn only_a_script_that_exists_runs_and_only_where_scripts_may() {
    let folders = [
        ("read", r#"<handlers accessPolicy="Read"/>"#),
        ("removed", r#"<handlers><remove name="PHP_via_FastCGI"/></handlers>"#),
        ("cleared", r#"<handlers><clear/><add name="s" path="*" verb="*" modules="StaticFileModule"/></handlers>"#),
        (
            "denied",
            r#"<security><requestFiltering><fileExtensions><add fileExtension=".php" allowed="false"/>
            </fileExtensions></requestFiltering></security>"#,
        ),
    ];
    let names = ["a.jpg", "read/a.php", "removed/a.php", "cleared/a.php", "cleared/a.jpg", "denied/a.php"];
    with_folders("", &names, &folders).assert_verdicts(&[
        ("/a.jpg/x.php", "404"),
        ("/none.php", "404"),
        ("/read/a.php", "403"),
        ("/removed/a.php", "403"),
        ("/cleared/a.php", "403"),
        ("/cleared/a.jpg", "file /cleared/a.jpg"),
        ("/denied/a.php/b.jpg", "404"),
    ]);
}

#[test]
fn a_script_is_told_what_iis_would_tell_it() {
    let rewrite = format!("<rewrite><rules>{}</rules></rewrite>", rule("^news/", "Rewrite", "/index.php/news?r=1"));
    let site = site(&rewrite, &["index.php"]);
    let told = |request, names: &[&str]| {
        let script = site.decide(&given(request, &["X-Original-URL: /forged"])).script;
        let value = |name: &&str| String::from_utf8_lossy(script.variables.get(name.as_bytes()).unwrap_or(b"-")).into();
        names.iter().map(value).collect::<Vec<String>>().join(" ")
    };
    let names =
        ["REQUEST_URI", "HTTP_X_ORIGINAL_URL", "IIS_WasUrlRewritten", "SCRIPT_NAME", "PATH_INFO", "QUERY_STRING"];
    assert_eq!(told("GET /news/a%20b?p=2", &names), "/news/a%20b?p=2 /news/a%20b?p=2 1 /index.php /news r=1&p=2");
    assert_eq!(told("GET /", &["HTTP_X_ORIGINAL_URL", "IIS_WasUrlRewritten", "HTTPS"]), "- - off");
}

#[test]
fn what_dot_net_might_route_or_guard_falls_back() {
    let module = r#"<modules><add name="Gate" type="Site.Gate"/></modules>"#;
    let site = with_folders("", &["bin/Site.dll", "a.css", "kept/a.css"], &[("kept", module)]).in_front();
    site.assert_verdicts(&[
        ("/a.css", "file /a.css"),
        ("/", "fallback"),
        ("/users/7", "fallback"),
        ("/kept/a.css", "fallback"),
    ]);
}

#[test]
fn nothing_is_served_from_under_a_web_config_that_is_not_loaded_yet() {
    let site = site("", &["up/a.css", "a.css"]);
    let rules = site.rules();
    std::fs::write(site.options.base.join("s/up/Web.config"), "").unwrap();
    let is_stale = |request| {
        let mut decision = Decision::default();
        rules.decide(&given(request, &[]).parse().unwrap(), &mut decision, &mut Scratch::default(), None);
        decision.fault.is_some_and(|fault| fault.is_stale_rules())
    };
    assert!(is_stale("GET /up/a.css") && !is_stale("GET /a.css"));
}

#[test]
fn errors_get_the_sites_pages() {
    let sections = r#"<httpErrors><error statusCode="404" path="/lost.php" responseMode="ExecuteURL"/>
        <error statusCode="404" subStatusCode="8" path="pages\hidden.html"/>
        <error statusCode="403" path="/in" responseMode="Redirect"/>
        <error statusCode="405" path="/missing.html" responseMode="ExecuteURL"/>
        <error statusCode="500" path="pages/broken.html"/></httpErrors>"#;
    let site = site(sections, &["lost.php", "pages/hidden.html", "pages/broken.html"]);
    site.assert_verdicts(&[
        ("/bin/a", "404 file /pages/hidden.html"),
        ("/pages/", "302 http://www.example.com/in"),
        ("PUT /pages/hidden.html", "405"),
    ]);
    let script = site.decide(&given("GET /gone?a", &[])).script;
    assert_eq!(script.variables.get(b"QUERY_STRING").unwrap(), b"404;http://www.example.com:80/gone?a");

    let rules = site.rules();
    let request = given("GET /lost.php", &[]);
    let mut decision = site.decide(&request);
    let request = request.parse().unwrap();
    let mut response = Response::default();
    let responded = rules.respond(&request, &mut decision, response.reset(500), &mut Scratch::default(), None);
    assert_eq!(responded, Responded::Failed(500));
    rules.recover(&request, 500, &mut decision, &mut Scratch::default(), None);
    assert!(decision.response.status == 500 && decision.file.path().ends_with(b"/pages/broken.html"));
}
