//! Conditional requests, in the order of RFC 9110 §13.2.2.
//!
//! They are judged against the response's own `ETag` and `Last-Modified`, as the rules left them.

use std::time::SystemTime;

use crate::http::{Headers, Response};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Proceed,
    NotModified,
    Failed,
}

/// Whether any header makes the request conditional or partial. Most requests have none, and need no second look.
pub fn has_any(request: &Headers) -> bool {
    request.iter().any(|field| {
        field.name.get(..3).is_some_and(|start| start.eq_ignore_ascii_case(b"if-"))
            || field.name.eq_ignore_ascii_case(b"range")
    })
}

pub fn judge(method: &[u8], request: &Headers, response: &Headers) -> Verdict {
    let own_tag = response.first(b"ETag").map(Tag::new);
    let modified = || date(response, b"Last-Modified");
    let is_read = matches!(method, b"GET" | b"HEAD");

    let is_as_expected = match lists(request, b"If-Match", |tag| own_tag.is_some_and(|own| own.is_identical(tag))) {
        Some(is_listed) => is_listed,
        None => date(request, b"If-Unmodified-Since").is_none_or(|since| modified().is_none_or(|it| it <= since)),
    };
    if !is_as_expected {
        return Verdict::Failed;
    }
    let is_known = match lists(request, b"If-None-Match", |tag| own_tag.is_some_and(|own| own.opaque == tag.opaque)) {
        Some(is_listed) => is_listed,
        None if is_read => {
            date(request, b"If-Modified-Since").is_some_and(|since| modified().is_some_and(|it| it <= since))
        }
        None => false,
    };
    match (is_known, is_read) {
        (false, _) => Verdict::Proceed,
        (true, true) => Verdict::NotModified,
        (true, false) => Verdict::Failed,
    }
}

/// Whether `If-Range` is absent, or names just this version of the file.
pub fn allows_range(request: &Headers, response: &Headers) -> bool {
    let Some(wanted) = request.first(b"If-Range") else { return true };
    let own_tag = response.first(b"ETag").map(Tag::new);
    if wanted.ends_with(b"\"") {
        return own_tag.is_some_and(|own| own.is_identical(Tag::new(wanted)));
    }
    // A file with a weak tag is so new that its date may fit another version too.
    !own_tag.is_some_and(|own| own.is_weak)
        && date(request, b"If-Range").is_some_and(|wanted| date(response, b"Last-Modified") == Some(wanted))
}

/// Turns a response into a 304, which keeps what a cache needs and nothing that describes a body.
pub fn make_not_modified(response: &mut Response) {
    const DROPPED: [&[u8]; 5] =
        [b"Content-Type", b"Content-Encoding", b"Content-Language", b"Content-Disposition", b"Accept-Ranges"];
    response.status = 304;
    response.reason.clear();
    response.headers.retain(|field| !DROPPED.iter().any(|name| field.name.eq_ignore_ascii_case(name)));
}

#[derive(Clone, Copy)]
struct Tag<'a> {
    is_weak: bool,
    opaque: &'a [u8],
}

impl<'a> Tag<'a> {
    fn new(text: &'a [u8]) -> Self {
        let opaque = text.strip_prefix(b"W/");
        Self { is_weak: opaque.is_some(), opaque: opaque.unwrap_or(text) }
    }

    fn is_identical(self, other: Self) -> bool {
        !self.is_weak && !other.is_weak && self.opaque == other.opaque
    }
}

/// Whether the header holds `*` or a tag that `matches`. `None` if it is absent.
fn lists(request: &Headers, name: &[u8], matches: impl Fn(Tag) -> bool) -> Option<bool> {
    request.first(name)?;
    Some(request.all(name).flat_map(members).any(|member| member == b"*" || matches(Tag::new(member))))
}

/// A comma between quotes is part of its tag.
fn members(list: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut is_quoted = false;
    let ends_member = move |&byte: &u8| {
        is_quoted ^= byte == b'"';
        byte == b',' && !is_quoted
    };
    list.split(ends_member).map(<[u8]>::trim_ascii)
}

fn date(headers: &Headers, name: &[u8]) -> Option<SystemTime> {
    httpdate::parse_http_date(str::from_utf8(headers.first(name)?).ok()?).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    const DATE: &str = "Fri, 01 Mar 2024 12:00:00 GMT";
    const EARLIER: &str = "Fri, 01 Mar 2024 11:59:59 GMT";

    fn headers(fields: &[(&str, &str)]) -> Headers {
        let mut headers = Headers::default();
        fields.iter().for_each(|(name, value)| headers.append(name.as_bytes(), value.as_bytes()));
        headers
    }

    #[test]
    fn tags_come_before_dates_and_only_reads_are_not_modified() {
        let file = headers(&[("ETag", "\"a,b\""), ("Last-Modified", DATE)]);
        type Fields = &'static [(&'static str, &'static str)];
        let cases: [(&str, Fields, Verdict); 10] = [
            ("GET", &[("If-None-Match", "\"x\", W/\"a,b\"")], Verdict::NotModified),
            ("GET", &[("If-None-Match", "\"x\""), ("If-Modified-Since", DATE)], Verdict::Proceed),
            ("HEAD", &[("If-Modified-Since", DATE)], Verdict::NotModified),
            ("GET", &[("If-Modified-Since", EARLIER)], Verdict::Proceed),
            ("GET", &[("If-Modified-Since", "lately")], Verdict::Proceed),
            ("POST", &[("If-Modified-Since", DATE)], Verdict::Proceed),
            ("POST", &[("If-None-Match", "*")], Verdict::Failed),
            ("GET", &[("If-Match", "W/\"a,b\"")], Verdict::Failed),
            ("GET", &[("If-Match", "\"a,b\""), ("If-Unmodified-Since", EARLIER)], Verdict::Proceed),
            ("GET", &[("If-Unmodified-Since", EARLIER)], Verdict::Failed),
        ];
        for (method, fields, verdict) in cases {
            assert_eq!(judge(method.as_bytes(), &headers(fields), &file), verdict, "{method} {fields:?}");
        }
    }

    #[test]
    fn a_range_needs_a_strong_validator() {
        let allows = |tag, wanted| {
            allows_range(&headers(&[("If-Range", wanted)]), &headers(&[("ETag", tag), ("Last-Modified", DATE)]))
        };
        assert!(allows("\"a\"", "\"a\"") && allows("\"a\"", DATE));
        assert!(!allows("W/\"a\"", "W/\"a\"") && !allows("W/\"a\"", DATE) && !allows("\"a\"", EARLIER));
    }
}
