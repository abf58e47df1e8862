//! A response, whether an upstream sent it or the proxy made it.

use std::mem::MaybeUninit;
use std::time::Duration;

use super::headers::{members, push_without_controls};
use super::{Framing, Headers, MAX_FIELDS, MAX_HEAD, Role, assign, parse_digits, split_once};

/// Where a response's body is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Body {
    /// Still with the upstream, to be streamed.
    Unread,
    /// In `Response::content`.
    #[default]
    Held,
}

/// The content codings that the rules allow for a file or a script's output.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Codings {
    pub gzip: bool,
    pub brotli: bool,
}

#[derive(Debug, Default)]
pub struct Response {
    pub status: u16,
    /// Empty for the status's usual phrase.
    pub reason: Vec<u8>,
    pub headers: Headers,
    pub body: Body,
    pub content: Vec<u8>,
    pub codings: Codings,
    /// The most that a held body may be, for rules that decode it. Whoever reads the body in sets it.
    pub max_content: Option<usize>,
}

/// What an upstream's head says of its connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ParsedHead {
    pub length: usize,
    /// As declared, whether or not this status or the request's method allows a body.
    pub framing: Framing,
    pub keeps_alive: bool,
}

/// The phrase that goes with a status, if it is a registered one.
pub fn usual_reason(status: u16) -> Option<&'static str> {
    ::http::StatusCode::from_u16(status).ok()?.canonical_reason()
}

impl Response {
    /// Starts again as the proxy's own response, with no headers and an empty body.
    pub fn reset(&mut self, status: u16) -> &mut Self {
        self.status = status;
        self.reason.clear();
        self.headers.clear();
        self.content.clear();
        self.body = Body::Held;
        self.codings = Codings::default();
        self
    }

    /// Starts again as the proxy's own error: the status and its phrase, as text.
    pub fn reset_to_error(&mut self, status: u16) -> &mut Self {
        self.reset(status).headers.append(b"Content-Type", b"text/plain; charset=utf-8");
        super::push_number(&mut self.content, status);
        self.content.push(b' ');
        self.content.extend_from_slice(usual_reason(status).unwrap_or("Error").as_bytes());
        self.content.push(b'\n');
        self
    }

    /// Reads an upstream's head from the front of `input`; `None` if more is needed.
    pub fn parse(&mut self, input: &[u8]) -> Result<Option<ParsedHead>, &'static str> {
        let mut fields = [const { MaybeUninit::uninit() }; MAX_FIELDS];
        let mut parsed = httparse::Response::new(&mut []);
        let front = &input[..input.len().min(MAX_HEAD)];
        let length =
            match httparse::ParserConfig::default().parse_response_with_uninit_headers(&mut parsed, front, &mut fields)
            {
                Ok(httparse::Status::Complete(length)) => length,
                Ok(httparse::Status::Partial) if input.len() < MAX_HEAD => return Ok(None),
                Ok(httparse::Status::Partial) => return Err("the response head is over 64 KiB"),
                Err(httparse::Error::TooManyHeaders) => return Err("the response has over 256 header fields"),
                Err(_) => return Err("the response head is malformed"),
            };
        self.status = parsed.code.filter(|&status| status >= 100).ok_or("the response status is below 100")?;
        assign(&mut self.reason, parsed.reason.unwrap_or_default().as_bytes());
        self.headers.load(&input[..length], parsed.headers);
        self.headers.drop_connection_named();
        self.content.clear();
        self.body = Body::Unread;
        self.codings = Codings::default();
        let framing =
            Framing::declared(&self.headers).map_err(|_| "the response's framing is malformed or ambiguous")?;
        let persistent = parsed.version == Some(1)
            || (framing != Framing::Chunked && self.headers.has_connection_option(b"keep-alive"));
        Ok(Some(ParsedHead {
            length,
            framing,
            keeps_alive: persistent && !self.headers.has_connection_option(b"close"),
        }))
    }

    /// How long the upstream says that it keeps an idle connection open (RFC 2068 §19.7.1.1).
    #[inline]
    pub fn keep_alive_timeout(&self) -> Option<Duration> {
        let parameters = self.headers.with_role(Role::KeepAlive).flat_map(|field| members(field.value));
        let mut pairs = parameters.filter_map(|parameter| split_once(parameter, b'='));
        let (_, value) = pairs.find(|(name, _)| name.trim_ascii().eq_ignore_ascii_case(b"timeout"))?;
        let value = value.trim_ascii();
        let unquoted = value.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\""));
        parse_digits(unquoted.unwrap_or(value)).map(Duration::from_secs)
    }

    /// Where it sends the client, if it is a redirect.
    pub fn location(&self) -> Option<&[u8]> {
        (300..400).contains(&self.status).then(|| self.headers.first(b"Location")).flatten()
    }

    /// Whether this status can have a body at all.
    pub fn status_allows_body(&self) -> bool {
        !matches!(self.status, ..200 | 204 | 304)
    }

    pub fn reason_phrase(&self) -> &[u8] {
        if self.reason.is_empty() { usual_reason(self.status).unwrap_or_default().as_bytes() } else { &self.reason }
    }

    /// About the length of the whole head, with a hop's own fields.
    #[inline]
    pub fn head_size_hint(&self) -> usize {
        self.headers.size_hint() + self.reason.len() + 160
    }

    /// Appends the status line and the end-to-end fields. The caller adds this hop's fields and the empty line.
    pub fn write_head(&self, out: &mut Vec<u8>) {
        let digit = |unit: u16| b'0' + (self.status / unit % 10) as u8;
        out.extend_from_slice(b"HTTP/1.1 ");
        out.extend([digit(100), digit(10), digit(1), b' ']);
        push_without_controls(out, self.reason_phrase());
        out.extend_from_slice(b"\r\n");
        self.headers.write(out, |role, _| !role.is_per_hop());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_relayed_head_loses_what_concerned_the_last_hop() {
        let head = b"HTTP/1.0 200 Fine\r\nConnection: X-A\r\nX-A: 1\r\nX-B: 2\r\nContent-Length: 2\r\n\r\n";
        let mut response = Response::default();
        let mut out = Vec::new();
        let parsed = response.parse(head).unwrap().unwrap();
        response.write_head(&mut out);
        assert_eq!(parsed, ParsedHead { length: head.len(), framing: Framing::Length(2), keeps_alive: false });
        assert_eq!(out, b"HTTP/1.1 200 Fine\r\nX-B: 2\r\n");
    }

    #[test]
    fn a_keep_alive_timeout_is_found_among_other_parameters() {
        for (value, seconds) in [("timeout=5, max=9", Some(5)), ("max=9,Timeout = \"2\"", Some(2)), ("timeout=x", None)]
        {
            let mut response = Response::default();
            response.headers.append(b"Keep-Alive", value.as_bytes());
            assert_eq!(response.keep_alive_timeout(), seconds.map(Duration::from_secs), "{value}");
        }
    }

    #[test]
    fn a_reason_phrase_cannot_forge_a_line() {
        let mut response = Response::default();
        let mut out = Vec::new();
        response.reset(403).reason.extend(b"no\r\nEvil: 1");
        response.write_head(&mut out);
        assert_eq!(out, b"HTTP/1.1 403 no  Evil: 1\r\n");
    }
}
