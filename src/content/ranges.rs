//! Byte ranges (RFC 9110 §14).

use std::ops::Range;

use crate::http::headers::members;
use crate::http::{Response, split_once, strip_prefix_ignoring_case};

const MAX_RANGES: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Selection {
    /// The header is to be ignored.
    Whole,
    Unsatisfiable,
    /// At least one, none of them empty, and together no longer than the file.
    Ranges(Vec<Range<u64>>),
}

/// What a `Range` header asks of a file with this length.
pub fn select(header: &[u8], length: u64) -> Selection {
    let Some(list) = strip_prefix_ignoring_case(header, b"bytes=") else { return Selection::Whole };
    if length == 0 || !(1..=MAX_RANGES).contains(&members(list).count()) {
        return Selection::Whole;
    }
    let parsed: Option<Vec<_>> = members(list).map(|member| parse(member, length)).collect();
    let Some(mut ranges) = parsed else { return Selection::Whole };
    ranges.retain(|range| !range.is_empty());
    match ranges.iter().fold(0u64, |sum, range| sum.saturating_add(range.end - range.start)) {
        0 => Selection::Unsatisfiable,
        // Overlapping ranges could make a small request cost many times the file.
        total if total > length => Selection::Whole,
        _ => Selection::Ranges(ranges),
    }
}

/// `None` if it is malformed, and an empty range if it lies past the end.
fn parse(member: &[u8], length: u64) -> Option<Range<u64>> {
    match split_once(member, b'-')? {
        (b"", suffix) => Some(length.saturating_sub(position(suffix)?)..length),
        (first, b"") => Some(position(first)?..length),
        (first, last) => {
            let first = position(first)?;
            let last = position(last)?;
            (first <= last).then(|| first..length.min(last.saturating_add(1)))
        }
    }
}

/// A number that is too large to hold lies past the end of any file.
fn position(digits: &[u8]) -> Option<u64> {
    let is_number = !digits.is_empty() && digits.iter().all(u8::is_ascii_digit);
    is_number.then(|| crate::http::parse_digits(digits).unwrap_or(u64::MAX))
}

/// A stretch of a response's body: some text, and then some bytes of the file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part {
    pub text: Vec<u8>,
    pub range: Range<u64>,
}

impl Part {
    pub fn bare(range: Range<u64>) -> Self {
        Self { text: Vec::new(), range }
    }

    pub fn length(&self) -> u64 {
        self.text.len() as u64 + (self.range.end - self.range.start)
    }
}

/// Turns the head of a whole file into a 206, and returns its body.
pub fn make_partial(response: &mut Response, ranges: &[Range<u64>], length: u64) -> Vec<Part> {
    let describe = |range: &Range<u64>| format!("bytes {}-{}/{length}", range.start, range.end - 1);
    response.status = 206;
    response.reason.clear();
    if let [only] = ranges {
        response.headers.set(b"Content-Range", describe(only).as_bytes());
        return vec![Part::bare(only.clone())];
    }
    let boundary = format!("{:032x}", fastrand::u128(..));
    let part = |range: &Range<u64>| {
        let mut text = format!("\r\n--{boundary}\r\n").into_bytes();
        if let Some(media_type) = response.headers.first(b"Content-Type") {
            text.extend([b"Content-Type: ", media_type, b"\r\n"].concat());
        }
        text.extend(format!("Content-Range: {}\r\n\r\n", describe(range)).bytes());
        Part { text, range: range.clone() }
    };
    let mut parts: Vec<Part> = ranges.iter().map(part).collect();
    parts.push(Part { text: format!("\r\n--{boundary}--\r\n").into_bytes(), range: 0..0 });
    response.headers.set(b"Content-Type", format!("multipart/byteranges; boundary={boundary}").as_bytes());
    parts
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_are_cut_to_the_file_and_those_past_it_are_dropped() {
        let selected = select(b"Bytes=0-0, -3,,24-99999999999999999999999, 26-", 26);
        assert_eq!(selected, Selection::Ranges(vec![0..1, 23..26, 24..26]));
        for header in ["bytes=26-30", "bytes=-0", "bytes=99999999999999999999999-"] {
            assert_eq!(select(header.as_bytes(), 26), Selection::Unsatisfiable, "{header}");
        }
    }

    #[test]
    fn malformed_and_greedy_headers_get_the_whole_file() {
        let many = format!("bytes={}", "0-0,".repeat(MAX_RANGES + 1));
        for header in ["lines=1-2", "bytes=", "bytes=-", "bytes=3-2", "bytes=0-1,x", "bytes=+1-2", "bytes=0-,1-", &many]
        {
            assert_eq!(select(header.as_bytes(), 1000), Selection::Whole, "{header}");
        }
    }
}
