//! Conditional headers. Each line of the input is the value of the next of `NAMES`, and an empty one leaves it out.

use rerail::internals::Headers;
use rerail::internals::conditions::{Verdict, allows_range, has_any, judge};

const NAMES: [&str; 7] =
    ["ETag", "Last-Modified", "If-Match", "If-None-Match", "If-Modified-Since", "If-Unmodified-Since", "If-Range"];

pub fn check(input: &[u8]) {
    let mut request = Headers::default();
    let mut response = Headers::default();
    for (name, value) in NAMES.iter().zip(input.split(|&byte| byte == b'\n')).filter(|(_, value)| !value.is_empty()) {
        if name.starts_with("If-") { &mut request } else { &mut response }.append(name.as_bytes(), value);
    }
    let read = judge(b"GET", &request, &response);
    let write = judge(b"PUT", &request, &response);
    assert_ne!(write, Verdict::NotModified);
    assert!(read != Verdict::Failed || write == Verdict::Failed);
    let is_unconditional = allows_range(&request, &response) && read == Verdict::Proceed;
    assert!(has_any(&request) || is_unconditional);
}
