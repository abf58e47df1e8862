//! HTTP as data: heads, body framing, URLs and escaping. No sockets and no clock.

pub mod arrival;
pub mod chunked;
pub mod escape;
pub mod framing;
pub mod headers;
pub mod login;
pub mod request;
pub mod response;
pub mod scan;
pub mod url;

pub use arrival::{Arrival, TlsFacts, TrustedProxies};
pub use framing::Framing;
pub use headers::{Headers, Role};
pub use request::{Request, Version};
pub use response::{Body, Codings, Response};

/// The longest request target that a client may send.
pub const MAX_TARGET: usize = 16 * 1024;
/// The longest head, in either direction.
pub const MAX_HEAD: usize = 64 * 1024;
/// The most field lines in one head.
pub const MAX_FIELDS: usize = 256;

/// Replaces the contents of `buffer`, keeping its allocation.
#[inline]
pub fn assign(buffer: &mut Vec<u8>, bytes: &[u8]) {
    buffer.clear();
    buffer.extend_from_slice(bytes);
}

/// Appends a number in decimal.
#[inline]
pub fn push_number(out: &mut Vec<u8>, number: impl itoa::Integer) {
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}

/// Reads one or more decimal digits and nothing else: no sign, no blank, no overflow.
pub fn parse_digits(digits: &[u8]) -> Option<u64> {
    if digits.is_empty() {
        return None;
    }
    digits.iter().try_fold(0u64, |sum, &digit| {
        let digit = char::from(digit).to_digit(10)?;
        sum.checked_mul(10)?.checked_add(u64::from(digit))
    })
}

/// The parts before and after the first `separator`.
#[inline]
pub fn split_once(bytes: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    memchr::memchr(separator, bytes).map(|at| (&bytes[..at], &bytes[at + 1..]))
}

/// The rest of `bytes` after `prefix`, compared without regard to ASCII case.
#[inline]
pub fn strip_prefix_ignoring_case<'a>(bytes: &'a [u8], prefix: &[u8]) -> Option<&'a [u8]> {
    let (front, rest) = bytes.split_at_checked(prefix.len())?;
    front.eq_ignore_ascii_case(prefix).then_some(rest)
}
