use rerail::internals::{Decision, Given, Responded, Response, Scratch, Simulator};

use super::{site, web_config};
use crate::support::{Site, given};

fn on_html(matcher: &str, value: &str) -> Site {
    site(web_config(&format!(
        r#"<rewrite><outboundRules>
        <rule name="a" preCondition="html"><match {matcher}/><action type="Rewrite" value="{value}"/></rule>
        <preConditions><preCondition name="html">
        <add input="{{RESPONSE_CONTENT_TYPE}}" pattern="^text/"/></preCondition></preConditions>
        </outboundRules></rewrite>"#
    )))
}

/// Whether the body is asked for, and the head as it then is.
fn head_only(method: &str, status: u16, fields: &str) -> (bool, String) {
    let (rules, request) =
        (on_html(r#"pattern="a""#, "b").rules(), given(&format!("{method} /"), &[]).parse().unwrap());
    let (mut decision, mut scratch, mut response) = (Decision::default(), Scratch::default(), Response::default());
    response.parse(format!("HTTP/1.1 {status} X\r\n{fields}\r\n\r\n").as_bytes()).unwrap();
    rules.decide(&request, &mut decision, &mut scratch, None);
    let needs_body = rules.respond(&request, &mut decision, &mut response, &mut scratch, None) == Responded::NeedsBody;
    let mut head = format!("{} ", response.status).into_bytes();
    response.headers.write(&mut head, |_, _| true);
    (needs_body, String::from_utf8(head).unwrap())
}

#[test]
fn only_a_body_that_a_rule_can_touch_is_asked_for() {
    for (method, status, fields, is_asked_for) in [
        ("GET", 200, "Content-Type: text/html", true),
        ("GET", 206, "Content-Type: text/html\r\nContent-Range: bytes 0-9/10", true),
        ("GET", 200, "Content-Type: video/mp4\r\nContent-Encoding: gzip", false),
        ("GET", 200, "Content-Type: text/html\r\nContent-Length: 0", false),
        ("GET", 200, "Content-Type: text/event-stream", false),
        ("HEAD", 200, "Content-Type: text/html", false),
        ("GET", 204, "Content-Type: text/html", false),
        ("GET", 304, "Content-Type: text/html", false),
        ("GET", 206, "Content-Type: text/html\r\nContent-Range: bytes 0-8/10", false),
    ] {
        assert_eq!(head_only(method, status, fields).0, is_asked_for, "{method} {status} {fields}");
    }
}

#[test]
fn an_edited_body_loses_the_upstreams_word_for_its_bytes() {
    let fields = "Content-Type: text/html\r\nETag: \"1\"\r\nAccept-Ranges: bytes\r\nContent-Length: 9";
    assert_eq!(head_only("HEAD", 200, fields).1, "200 Content-Type: text/html\r\nETag: W/\"1\"\r\n");
    assert!(
        head_only("GET", 200, &fields.replace("text/html", "image/png")).1.contains("ETag: \"1\"\r\nAccept-Ranges")
    );
    assert!(head_only("GET", 200, "Content-Type: text/html\r\nContent-Encoding: br").1.starts_with("500"));
}

#[test]
fn a_gzip_body_is_decoded_within_the_limit_and_edited() {
    let rules = on_html(r#"pattern="a+""#, "b").rules();
    let request = given("GET /", &[]).parse().unwrap();
    let relayed = |content: &[u8]| {
        let mut decision = Decision::default();
        let mut scratch = Scratch::default();
        let mut response = Response { max_content: Some(1000), ..Response::default() };
        response.reset(200).content.extend_from_slice(content);
        response.headers.append(b"Content-Type", b"text/html");
        response.headers.append(b"Content-Encoding", b"gzip");
        rules.decide(&request, &mut decision, &mut scratch, None);
        rules.respond(&request, &mut decision, &mut response, &mut scratch, None);
        assert_eq!(response.headers.first(b"Content-Encoding"), None);
        (response.status, response.content)
    };
    let gzip = |length: usize| {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        std::io::Write::write_all(&mut encoder, &vec![b'a'; length]).unwrap();
        encoder.finish().unwrap()
    };
    assert_eq!(relayed(&gzip(1000)), (200, b"b".to_vec()));
    assert_eq!(relayed(&gzip(1001)).0, 502);
    assert_eq!(relayed(&gzip(1000)[..15]).0, 502);
}

fn edited(site: &Site, body: &str) -> (u16, String) {
    let request = Given { reply_body: Some(body.into()), ..given("GET /", &[]) };
    let response = request.run(&site.rules(), &mut Simulator::default(), None).response.unwrap();
    (response.status, String::from_utf8(response.content).unwrap())
}

#[test]
fn a_large_body_with_many_matches_or_one_long_capture_is_edited_whole() {
    let body = "é <a href=/x>".repeat(30_000);
    let expected = (200, body.replace("/x", "/y/x"));
    assert!(edited(&on_html(r#"pattern="/(?=x)""#, "/y/"), &body) == expected);
    assert!(edited(&on_html(r#"pattern="\B(?=é)é\B""#, "e"), &body) == (200, body.replace('é', "e")));
    assert!(edited(&on_html(r#"filterByTags="A" pattern="^(?!http)(.*)""#, "/y{R:1}"), &body) == expected);
    assert!(edited(&on_html(r#"pattern="^(.+)$""#, "{R:1}!"), &body) == (200, body + "!"));
}

#[test]
fn empty_matches_step_over_whole_characters_and_growth_is_bounded() {
    assert_eq!(edited(&on_html(r#"pattern="x*""#, "-"), "éa").1, "-é-a-");
    assert_eq!(edited(&on_html(r#"pattern="a""#, &"b".repeat(100_000)), &"a".repeat(400)).0, 500);
}
