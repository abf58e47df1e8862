//! From the request's path to the string that rules see, and from their result back to a URL.

use crate::engine::Fault;
use crate::http::escape::{ByteSet, Escaper, unescape};
use crate::http::url::{DotRules, resolve_dots};

const DOTS: DotRules = DotRules { merge_slashes: true, slash_after_final_dot: false };
/// These stay escaped for the rules, so that a bare one can only have been written by a rule.
pub const FOR_RULES: Escaper = Escaper::keeping(ByteSet::EMPTY.with(b"%;?").complement()).lower_case();
pub const PATH: Escaper = Escaper::keeping(ByteSet::PATH.with(b"%"));
const QUERY: Escaper = Escaper::keeping(ByteSet::ALPHANUMERIC.with(b"*-._=&%")).space_as_plus();
/// After `NE` has decoded a Location. Control characters become spaces when it is stored.
const NON_ASCII: Escaper = Escaper::keeping(ByteSet::EMPTY.with_range(0, 0x7f));

/// The stretches of `path` outside its `;parameters`.
fn without_parameters(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut rest = Some(path);
    std::iter::from_fn(move || {
        let text = rest?;
        let end = memchr::memchr(b';', text).unwrap_or(text.len());
        rest = text[end..].iter().position(|&byte| byte == b'/').map(|slash| &text[end + slash..]);
        Some(&text[..end])
    })
}

/// Replaces `out` with the decoded path.
pub fn decode_path(path: &[u8], out: &mut Vec<u8>) -> Result<(), Fault> {
    out.clear();
    let refused =
        without_parameters(path).map(|part| unescape(part, out)).any(|met| met.malformed || met.slash || met.nul);
    if refused || memchr::memchr(b'\\', out).is_some() || !(out.is_ascii() || std::str::from_utf8(out).is_ok()) {
        return Err(Fault::new(400, "the path holds an escape or a character that Tomcat refuses"));
    }
    if resolve_dots(out, DOTS) { Ok(()) } else { Err(Fault::new(400, "the path climbs above the root")) }
}

/// What becomes of the client's query.
#[derive(Clone, Copy, Default)]
pub struct QueryRules {
    pub append: bool,
    pub discard: bool,
}

impl QueryRules {
    /// Appends the query, with its `?` if there is one.
    pub fn write(self, written: Option<&[u8]>, client: Option<&[u8]>, out: &mut Vec<u8>) {
        let keeps_clients = !self.discard && (written.is_none() || self.append);
        let kept = if keeps_clients { client } else { None };
        let mut separator = b'?';
        if let Some(written) = written.filter(|written| !written.is_empty()) {
            out.push(std::mem::replace(&mut separator, b'&'));
            QUERY.escape(written, out);
        }
        if let Some(kept) = kept.filter(|kept| separator == b'?' || !kept.is_empty()) {
            out.push(separator);
            out.extend_from_slice(kept);
        }
    }
}

/// Appends the path to forward for one that rules have left, and replaces `decoded` with what Tomcat will make of that.
pub fn push_rewritten_path(path: &[u8], out: &mut Vec<u8>, decoded: &mut Vec<u8>) -> Result<(), Fault> {
    let start = out.len();
    if !path.starts_with(b"/") {
        out.push(b'/');
    }
    for part in without_parameters(path) {
        PATH.escape(part, out);
    }
    decoded.clear();
    let met = unescape(&out[start..], decoded);
    if met.malformed {
        return Err(Fault::new(500, "the rewritten path holds a broken escape"));
    }
    if met.nul || !resolve_dots(decoded, DOTS) {
        return Err(Fault::new(400, "the rewritten path climbs above the root or holds a NUL"));
    }
    Ok(())
}

/// `NE`: decodes a finished Location once.
pub fn unescape_location(location: &mut Vec<u8>, buffer: &mut Vec<u8>) {
    buffer.clear();
    unescape(location, buffer);
    location.clear();
    NON_ASCII.escape(buffer, location);
}
