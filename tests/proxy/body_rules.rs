//! Responses that rules must read, and those that they need not.

use crate::support::{Folder, Origin};

const RULES: &str = r#"<rewrite><outboundRules>
    <rule name="Greet" preCondition="HTML"><match pattern="GET /hello"/><action type="Rewrite" value="Hello there"/></rule>
    <preConditions><preCondition name="HTML"><add input="{RESPONSE_CONTENT_TYPE}" pattern="html"/></preCondition></preConditions>
    </outboundRules></rewrite>"#;

#[test]
fn only_a_body_that_a_rule_reads_is_held_and_bounded() {
    let (folder, origin) = (Folder::with(&[("web.config", RULES)]), Origin::start("a"));
    let proxy =
        folder.serve(&format!("--rules web.config --dialect iis --upstream {} --max-response-body 4096", origin.url));
    assert!(proxy.client().get("/hello").text().starts_with("Hello there HTTP/1.1"));
    assert_eq!(proxy.client().get("/bytes/4096").body.len(), 4096);
    assert_eq!(proxy.client().get("/chunks/500000").body.len(), 500_000);
    assert_eq!(proxy.client().get("/bytes/4097").status(), 502);
    proxy.await_log("max-response-body", 1);

    let mut client = proxy.client();
    let head = client.send("HEAD /hello HTTP/1.1\r\nHost: a\r\n\r\n").read_head().unwrap();
    assert_eq!((head.status(), head.header("Content-Length")), (200, None));
}
