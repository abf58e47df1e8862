//! One spelling for URLs that mean the same (RFC 3986 §6.2.2), so that outcomes can be compared as text.

use crate::http::escape::{ByteSet, Escaper, leading_escape};
use crate::http::url::{AbsoluteUrl, Authority, default_port, scheme_name, split_query};
use crate::http::{Request, push_number, split_once};
use crate::workbench::explain::Address;

/// What has one meaning when it is written, and another when it is escaped.
const RESERVED: ByteSet = ByteSet::PATH.with(b"?#\\%");

fn push_normal(mut text: &[u8], out: &mut Vec<u8>) {
    const WRITTEN: Escaper = Escaper::keeping(RESERVED);
    while let Some(at) = memchr::memchr(b'%', text) {
        WRITTEN.escape(&text[..at], out);
        let (byte, length) = leading_escape(&text[at..]).map_or((b'%', 1), |byte| (byte, 3));
        Escaper::keeping(ByteSet::UNRESERVED).escape(&[byte], out);
        text = &text[at + length..];
    }
    WRITTEN.escape(text, out);
}

pub fn push_target(path: &[u8], query: Option<&[u8]>, out: &mut Vec<u8>) {
    push_normal(if path.is_empty() { b"/" } else { path }, out);
    if let Some(query) = query {
        out.push(b'?');
        push_normal(query, out);
    }
}

pub fn push_origin(https: bool, authority: &[u8], out: &mut Vec<u8>) {
    let Authority { host, port } = Authority::parse(authority).unwrap_or(Authority { host: authority, port: None });
    out.extend(scheme_name(https).bytes().chain(*b"://").chain(host.iter().map(u8::to_ascii_lowercase)));
    if let Some(port) = port.filter(|&port| port != default_port(https)) {
        out.push(b':');
        push_number(out, port);
    }
}

/// Appends the whole URL that a client goes to when `request` is redirected to `location`.
pub fn push_url(location: &[u8], request: &Request, out: &mut Vec<u8>) {
    let (url, fragment) = split_once(location, b'#').map_or((location, None), |(url, rest)| (url, Some(rest)));
    let plain = match AbsoluteUrl::parse(url) {
        Some(url) => url.is_tls().map(|https| (https, url.authority, url.rest)),
        None => {
            matches!(url, [b'/'] | [b'/', ..=b'.' | b'0'.., ..]).then(|| (request.arrival.https, request.host(), url))
        }
    };
    let mut push = |https, authority: &[u8], target: &[u8]| {
        let (path, query) = split_query(target);
        push_origin(https, authority, out);
        push_target(path, query, out);
    };
    match plain.filter(|(.., target)| !target.windows(2).any(|pair| pair == b"/.")) {
        Some((https, authority, target)) => push(https, authority, target),
        None => match address_of(request).join(&String::from_utf8_lossy(url)) {
            Some(Address { https, authority, target }) => push(https, authority.as_bytes(), target.as_bytes()),
            None => out.extend_from_slice(url),
        },
    }
    if let Some(fragment) = fragment {
        out.push(b'#');
        push_normal(fragment, out);
    }
}

pub fn address_of(request: &Request) -> Address {
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    let mut target = Vec::new();
    request.write_target(&mut target);
    Address { https: request.arrival.https, authority: text(request.host()), target: text(&target) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spelled(location: &str) -> String {
        let mut request = Request::default();
        let mut out = Vec::new();
        request.parse(b"GET /a/b HTTP/1.1\r\nHost: h\r\n\r\n").unwrap();
        push_url(location.as_bytes(), &request, &mut out);
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn spellings_of_one_url_are_equal_and_others_are_not() {
        for same in ["/a/%7e%c3%a9", "/a/~é", "HTTP://H:80/a/%7E%C3%A9", "//h/a/~é", "~é", "/x/../a/~é"] {
            assert_eq!(spelled(same), "http://h/a/~%C3%A9", "{same}");
        }
        for [one, other] in
            [["/a%2Fb", "/a/b"], ["/?a%26b", "/?a&b"], ["https://h/", "/"], ["/#a", "/#b"], ["/A", "/a"]]
        {
            assert_ne!(spelled(one), spelled(other));
        }
    }
}
