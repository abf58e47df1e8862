//! Where a message's body ends (RFC 9112 §6). Anything ambiguous is refused, never repaired.

use super::headers::members;
use super::{Headers, Role, parse_digits, push_number};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Framing {
    /// No body, and no field that declares one.
    #[default]
    None,
    Length(u64),
    Chunked,
    /// Responses only.
    UntilClose,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FramingError {
    Malformed,
    /// A transfer coding other than a single `chunked`.
    UnknownCoding,
}

impl Framing {
    /// What the fields declare.
    pub fn declared(headers: &Headers) -> Result<Self, FramingError> {
        let mut framing = Self::None;
        for field in headers.with_role(Role::ContentLength) {
            let length = Self::Length(parse_digits(field.value).ok_or(FramingError::Malformed)?);
            if framing != Self::None && framing != length {
                return Err(FramingError::Malformed);
            }
            framing = length;
        }
        let mut lines = headers.with_role(Role::TransferEncoding);
        let Some(line) = lines.next() else { return Ok(framing) };
        let mut codings = members(line.value);
        let chunked = codings.next().is_some_and(|coding| coding.eq_ignore_ascii_case(b"chunked"));
        if framing != Self::None {
            Err(FramingError::Malformed)
        } else if chunked && codings.next().is_none() && lines.next().is_none() {
            Ok(Self::Chunked)
        } else {
            Err(FramingError::UnknownCoding)
        }
    }

    pub fn is_empty(self) -> bool {
        matches!(self, Self::None | Self::Length(0))
    }

    /// Appends the field that declares this framing, if it has one.
    #[inline]
    pub fn write(self, out: &mut Vec<u8>) {
        match self {
            Self::Length(length) => {
                out.extend_from_slice(b"Content-Length: ");
                push_number(out, length);
                out.extend_from_slice(b"\r\n");
            }
            Self::Chunked => out.extend_from_slice(b"Transfer-Encoding: chunked\r\n"),
            Self::None | Self::UntilClose => {}
        }
    }
}
