//! Compression, where rules edit bodies.
//!
//! IIS edits its own pages before it compresses them, but an upstream compresses first. So the upstream is offered only
//! gzip, which is undone here.

use std::io::Read;

use flate2::read::MultiGzDecoder;

use super::Outbound;
use crate::dialect::iis::scope::RequestScope;
use crate::engine::{Decision, Fault};
use crate::http::headers::members;
use crate::http::{Headers, split_once};

/// For a response that no proxy's limit comes with, as in `explain`.
const USUAL_LIMIT: usize = 8 * 1024 * 1024;

impl Outbound {
    pub fn limit_encodings(&self, scope: &RequestScope, decision: &mut Decision) {
        if !self.has_body_rules || scope.variables.set.get(b"http_accept_encoding").is_some() {
            return;
        }
        let headers = decision.edit_headers(scope.request);
        headers.remove(b"Accept-Encoding");
        if accepts_gzip(&scope.request.headers) {
            headers.append(b"Accept-Encoding", b"gzip");
        }
    }
}

fn accepts_gzip(headers: &Headers) -> bool {
    let verdict_on = |coding: &[u8]| {
        headers.all(b"Accept-Encoding").flat_map(members).find_map(|member| {
            let (name, weight) = split_once(member, b';').unwrap_or((member, b"q=1"));
            let is_above_zero = weight.iter().any(|byte| (b'1'..=b'9').contains(byte));
            name.trim_ascii().eq_ignore_ascii_case(coding).then_some(is_above_zero)
        })
    };
    verdict_on(b"gzip").or_else(|| verdict_on(b"*")).unwrap_or(false)
}

/// The codings that a body is in.
pub fn codings(headers: &Headers) -> impl Iterator<Item = &[u8]> {
    headers.all(b"Content-Encoding").flat_map(members).filter(|coding| !coding.eq_ignore_ascii_case(b"identity"))
}

/// Removes `Content-Encoding` if it says gzip alone. Returns whether it did.
pub fn take_gzip(headers: &mut Headers) -> bool {
    let is_gzip = codings(headers).count() == 1
        && codings(headers)
            .all(|coding| coding.eq_ignore_ascii_case(b"gzip") || coding.eq_ignore_ascii_case(b"x-gzip"));
    if is_gzip {
        headers.remove(b"Content-Encoding");
    }
    is_gzip
}

pub fn gunzip(body: &[u8], limit: Option<usize>) -> Result<Vec<u8>, Fault> {
    let limit = limit.unwrap_or(USUAL_LIMIT);
    let mut decoded = Vec::new();
    match MultiGzDecoder::new(body).take((limit as u64).saturating_add(1)).read_to_end(&mut decoded) {
        Ok(length) if length <= limit => Ok(decoded),
        Ok(_) => Err(Fault::new(502, "the decoded body is longer than --max-response-body")),
        Err(_) => Err(Fault::new(502, "the upstream's gzip stream is broken")),
    }
}
