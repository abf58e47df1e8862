//! The head of a script's response (RFC 3875 §6).
//!
//! It is read as Apache reads one from PHP-FPM: `Status` alone sets the status, so a `Location` is just a header, and
//! the script's own word on the body's length is ignored.

use crate::http::headers::is_token;
use crate::http::{Body, MAX_FIELDS, MAX_HEAD, Response, assign, parse_digits, split_once};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Head {
    pub length: usize,
    pub names_status: bool,
}

/// Reads a head from the front of `input`. `None` means that more is needed.
pub fn parse(input: &[u8], default_status: u16, response: &mut Response) -> Result<Option<Head>, &'static str> {
    response.reset(default_status).body = Body::Unread;
    let front = &input[..input.len().min(MAX_HEAD)];
    let mut rest = front;
    let mut names_status = false;
    for _ in 0..=MAX_FIELDS {
        let Some((line, after)) = split_once(rest, b'\n') else {
            return if input.len() < MAX_HEAD { Ok(None) } else { Err("the script's head is over 64 KiB") };
        };
        rest = after;
        if matches!(line, b"" | b"\r") {
            return Ok(Some(Head { length: front.len() - rest.len(), names_status }));
        }
        let field = split_once(line, b':').filter(|(name, _)| is_token(name));
        let (name, value) = field.ok_or("the script's head has a line that is no header")?;
        if name.eq_ignore_ascii_case(b"Status") {
            set_status(value.trim_ascii(), response).ok_or("the script's status is not from 200 to 999")?;
            names_status = true;
        } else if !name.eq_ignore_ascii_case(b"Content-Length") {
            response.headers.append_received(name, value.trim_ascii());
        }
    }
    Err("the script's head has over 256 header fields")
}

fn set_status(value: &[u8], response: &mut Response) -> Option<()> {
    let (code, reason) = split_once(value, b' ').unwrap_or((value, b""));
    response.status = parse_digits(code).filter(|code| (200..1000).contains(code))? as u16;
    assign(&mut response.reason, reason);
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn written(input: &str) -> Result<Option<String>, &'static str> {
        let mut response = Response::default();
        let head = parse(input.as_bytes(), 404, &mut response)?;
        let mut out = Vec::new();
        response.write_head(&mut out);
        Ok(head.map(|head| String::from_utf8(out).unwrap() + &input[head.length..]))
    }

    #[test]
    fn only_status_sets_the_status_and_framing_is_not_the_scripts() {
        let head = "Location: /a\nContent-Length: 1\r\nTransfer-Encoding: chunked\r\n\nbody";
        assert_eq!(written(head).unwrap().unwrap(), "HTTP/1.1 404 Not Found\r\nLocation: /a\r\nbody");
        assert_eq!(written("status: 201 Made\r\n\r\n").unwrap().unwrap(), "HTTP/1.1 201 Made\r\n");
        assert_eq!(written("A: 1\r\n\r"), Ok(None));
    }

    #[test]
    fn what_is_no_head_is_refused() {
        let long = "A: 1".repeat(MAX_HEAD);
        let many = "A: 1\n".repeat(MAX_FIELDS + 1);
        for input in ["<html>\n", "A B: 1\n", "Status: 101\n", "Status: OK\n", "Status: 1000\n", &long, &many] {
            assert!(written(input).is_err(), "{input:.20}");
        }
    }
}
