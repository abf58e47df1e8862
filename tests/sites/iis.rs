use crate::fixtures::Php;
use crate::support::Folder;

const WEB_CONFIG: &str = r#"<configuration><system.webServer>
  <rewrite><rules>
    <rule name="front controller" stopProcessing="true">
      <match url="^news/(\d+)$"/>
      <conditions><add input="{REQUEST_FILENAME}" matchType="IsFile" negate="true"/></conditions>
      <action type="Rewrite" url="index.php?id={R:1}"/>
    </rule>
  </rules></rewrite>
  <httpProtocol><customHeaders><add name="X-Site" value="shop"/></customHeaders></httpProtocol>
</system.webServer></configuration>"#;

#[test]
fn a_site_is_served_with_its_front_controller() {
    let show = "<?php echo $_SERVER['REQUEST_URI'], ' ', $_SERVER['SCRIPT_NAME'], ' ', $_SERVER['QUERY_STRING'];";
    let folder = Folder::with(&[
        ("www/web.config", WEB_CONFIG),
        ("www/index.php", show),
        ("www/Docs/Default.htm", "welcome"),
        ("www/notes.unlisted", "secret"),
    ]);
    let Some(_php) = Php::start(&folder, 1) else { return };
    let proxy = folder.serve("--rules www --dialect iis --upstream files --fastcgi unix:php.sock");
    let get = |target| proxy.client().get(target);

    let page = get("/news/7?a=1");
    assert_eq!(page.text(), "/news/7?a=1 /index.php id=7&a=1");
    assert_eq!(page.header("X-Site"), Some("shop"));
    assert_eq!(get("/").text(), "/ /index.php ");
    assert_eq!(get("/docs").status(), 301);
    assert_eq!(get("/docs/").text(), "welcome");
    assert_eq!(["/web.config", "/notes.unlisted"].map(|target| get(target).status()), [404, 404]);
}
