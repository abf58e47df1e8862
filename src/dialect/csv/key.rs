//! The form in which sources and requests are compared: a host's number, the decoded path,
//! and, if there is a query, a NUL and the decoded query.

use super::Url;
use crate::http::escape::{leading_escape, unescape};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HostNumber(pub u32);

impl HostNumber {
    /// Of a source that is a path, and of a host that no source names.
    pub const ANY: Self = Self(0);
    pub const LENGTH: usize = size_of::<u32>();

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
    key.resize(HostNumber::LENGTH, 0);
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

/// What is left of `written` after the part that decodes to `count` bytes.
pub fn after(written: &[u8], count: usize) -> &[u8] {
    if memchr::memchr(b'%', written).is_none() {
        return &written[count..];
    }
    (0..count).fold(written, |rest, _| &rest[if leading_escape(rest).is_some() { 3 } else { 1 }..])
}
