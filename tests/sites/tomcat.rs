//! The expected answers are those of Tomcat 10.1.60, but for the JSP, which it would run.

use crate::support::Folder;

#[test]
fn an_application_is_served_as_by_the_default_servlet() {
    let rules = "RewriteRule ^/news$ /feed.rss [L,CO=seen:1]\nRewriteRule ^/moved$ /new [R=404]";
    let web_xml = "<web-app><welcome-file-list><welcome-file>start.html</welcome-file></welcome-file-list>
        <error-page><location>/WEB-INF/lost.html</location></error-page></web-app>";
    let folder = Folder::with(&[
        ("shop/WEB-INF/rewrite.config", rules),
        ("shop/WEB-INF/web.xml", web_xml),
        ("shop/WEB-INF/lost.html", "lost"),
        ("shop/META-INF/context.xml", r#"<Context><Resources allowLinking="true"/></Context>"#),
        ("shop/docs/start.html", "welcome"),
        ("shop/feed.rss", "feed"),
        ("shop/show.jsp", "source"),
    ]);
    std::os::unix::fs::symlink("docs", folder.path("shop/manual")).unwrap();
    let proxy =
        folder.serve("--rules shop/WEB-INF/rewrite.config --context-path /shop --document-root shop --upstream files");
    let get = |target| proxy.client().get(target);

    assert_eq!(get("/shop/docs?a").header("Location"), Some("/shop/docs/?a"));
    assert_eq!(get("/shop/manual/;jsessionid=1").text(), "welcome");
    let feed = get("/shop/news");
    assert_eq!(feed.text(), "feed");
    assert_eq!(feed.header("Content-Type"), Some("application/rss+xml"));
    assert_eq!(feed.header("Set-Cookie"), Some("seen=1"));
    let private = get("/shop/WEB-INF/web.xml");
    assert_eq!((private.status(), private.text().as_str()), (404, "lost"));
    let moved = get("/shop/moved");
    assert_eq!((moved.status(), moved.header("Location")), (404, Some("/shop/new")));
    let put = proxy.client().ask("PUT /shop/feed.rss", &["Content-Length: 0"]);
    assert_eq!((put.status(), put.header("Allow")), (405, Some("OPTIONS, GET, HEAD, POST")));
    assert_eq!(get("/shop/show.jsp").status(), 403);
}
