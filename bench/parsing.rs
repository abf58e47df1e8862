//! Reading heads, and writing the one that is forwarded.

use std::hint::black_box;

use rerail::internals::{Decision, Request, Response};

use crate::support::{BROWSER_HEADERS, race, table};

const RESPONSE: &str = "HTTP/1.1 200 OK\r\nServer: origin\r\nDate: Sun, 20 Dec 2026 06:00:00 GMT\r\n\
    Content-Type: text/html\r\nContent-Length: 128\r\nConnection: keep-alive\r\n\r\n";

pub fn run() {
    let head = format!(
        "GET /blog/2026/a-post?ref=feed HTTP/1.1\r\nHost: www.example.com\r\n{}\r\n\r\n",
        BROWSER_HEADERS.join("\r\n")
    );
    let mut request = Request::default();
    let mut parsed = Request::default();
    let mut response = Response::default();
    let decision = Decision::default();
    let mut out = Vec::new();
    parsed.parse(head.as_bytes()).unwrap();
    let times = race(vec![
        Box::new(|_| _ = black_box(request.parse(black_box(head.as_bytes())).unwrap())),
        Box::new(|_| {
            out.clear();
            decision.write_forwarded_head(black_box(&parsed), b"", &mut out);
        }),
        Box::new(|_| _ = black_box(response.parse(black_box(RESPONSE.as_bytes())).unwrap())),
    ]);
    table(&["step", "ns"]);
    let steps = [
        &format!("parse and vet a browser's head ({} bytes)", head.len()),
        "write the forwarded head",
        "parse a response head",
    ];
    steps.iter().zip(times).for_each(|(step, time)| println!("| {step} | {time:.0} |"));
}
