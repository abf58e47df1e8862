//! The form in which sources and requests are compared: a host's number, the decoded path,
//! and, if there is a query, a NUL and the decoded query.

use super::Url;
use crate::http::escape::{leading_escape, unescape};

/// The number of a host that some source names, and what Cloudflare's rows can say besides.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Host(u32);

impl Host {
    /// Of a source that is a path, and of a host that no source names.
    pub const ANY: Self = Self(0);
    pub const LENGTH: usize = size_of::<u32>();

    const HTTP: u32 = 1 << 31;
    const HTTPS: u32 = 1 << 30;
    /// A source takes the hosts below this one too. A request is for one of them.
    const SUBDOMAINS: u32 = 1 << 29;
    const NUMBER: u32 = Self::SUBDOMAINS - 1;

    pub fn numbered(number: usize) -> Self {
        Self(number as u32)
    }

    pub fn number(self) -> usize {
        (self.0 & Self::NUMBER) as usize
    }

    /// With the number of `other`.
    pub fn renumbered(self, other: Self) -> Self {
        Self((self.0 & !Self::NUMBER) | (other.0 & Self::NUMBER))
    }

    pub fn with_scheme(self, https: bool) -> Self {
        Self(self.0 | if https { Self::HTTPS } else { Self::HTTP })
    }

    pub fn without_scheme(self) -> Self {
        Self(self.0 & !(Self::HTTP | Self::HTTPS))
    }

    pub fn with_subdomains(self) -> Self {
        Self(self.0 | Self::SUBDOMAINS)
    }

    pub fn has_subdomains(self) -> bool {
        self.0 & Self::SUBDOMAINS != 0
    }

    pub fn write_to(self, key: &mut [u8]) {
        key[..Self::LENGTH].copy_from_slice(&self.0.to_le_bytes());
    }
}

pub fn of_host(name: &[u8], out: &mut Vec<u8>) {
    out.clear();
    out.extend(name.strip_suffix(b".").unwrap_or(name).iter().map(u8::to_ascii_lowercase));
}

/// Replaces `key`, and returns where its path ends. A path that holds `%00` has no key.
pub fn of_url(url: Url, key: &mut Vec<u8>) -> Option<usize> {
    key.clear();
    key.resize(Host::LENGTH, 0);
    url.host.write_to(key);
    let holds_nul = unescape(url.path, key).nul;
    let path_end = key.len();
    if !url.query.is_empty() {
        key.push(0);
        unescape(url.query, key);
        // A spreadsheet does not say whether its `+` is a plus or a space.
        key[path_end..].iter_mut().filter(|byte| **byte == b'+').for_each(|byte| *byte = b' ');
    }
    (!holds_nul).then_some(path_end)
}

/// Keeps the key's length, so that a place in it is still one in the request. The few letters that would change it stay.
pub fn to_lower_case(key: &mut [u8]) {
    let text = &mut key[Host::LENGTH..];
    text.make_ascii_lowercase();
    for start in 0..text.len() {
        let length = text[start].leading_ones() as usize;
        let Some(bytes) = text.get_mut(start..start + length) else { continue };
        let Some(letter) = std::str::from_utf8(bytes).ok().and_then(|it| it.chars().next()) else { continue };
        if let Some(lower) = letter.to_lowercase().next().filter(|lower| lower.len_utf8() == length) {
            lower.encode_utf8(bytes);
        }
    }
}

pub fn trim_slashes(path: &[u8]) -> &[u8] {
    let start = path.iter().take_while(|&&byte| byte == b'/').count();
    let end = path.iter().rposition(|&byte| byte != b'/').map_or(start, |last| last + 1);
    &path[start..end]
}

/// With one slash in front, and none behind.
pub fn trimmed_path(path: &[u8]) -> &[u8] {
    let start = path.iter().take_while(|&&byte| byte == b'/').count();
    &path[start.saturating_sub(1)..start + trim_slashes(path).len()]
}

/// What is left of `written` after the part that decodes to `count` bytes.
pub fn after(written: &[u8], count: usize) -> &[u8] {
    if memchr::memchr(b'%', written).is_none() {
        return &written[count..];
    }
    (0..count).fold(written, |rest, _| &rest[if leading_escape(rest).is_some() { 3 } else { 1 }..])
}
