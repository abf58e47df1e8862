//! Password files and group files. Both are lines of `name:rest`.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use crate::http::split_once;

const MAX_FILE: u64 = 16 * 1024 * 1024;

struct Line {
    name: Box<[u8]>,
    rest: Box<[u8]>,
}

pub struct Table {
    /// By name, and lines of one name in the file's order.
    lines: Vec<Line>,
}

impl Table {
    pub(super) fn read(path: &Path) -> Option<Self> {
        // Opening a pipe would otherwise wait for its writer.
        let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path).ok()?;
        let mut text = Vec::new();
        file.take(MAX_FILE + 1).read_to_end(&mut text).ok()?;
        (text.len() as u64 <= MAX_FILE).then(|| Self::parse(&text))
    }

    pub fn parse(text: &[u8]) -> Self {
        let mut lines: Vec<Line> = text
            .split(|&byte| byte == b'\n')
            .map(<[u8]>::trim_ascii)
            .filter(|line| !line.starts_with(b"#"))
            .filter_map(|line| split_once(line, b':'))
            .map(|(name, rest)| Line { name: name.into(), rest: rest.into() })
            .collect();
        lines.sort_by(|a, b| a.name.cmp(&b.name));
        Self { lines }
    }

    /// From the user's first line. A further colon starts a comment.
    pub fn hash_of(&self, user: &[u8]) -> Option<&[u8]> {
        let line = self.lines.get(self.lines.partition_point(|line| *line.name < *user))?;
        (*line.name == *user).then(|| split_once(&line.rest, b':').map_or(&*line.rest, |(hash, _)| hash))
    }

    pub(super) fn first_hash(&self) -> Option<&[u8]> {
        self.hash_of(&self.lines.first()?.name)
    }

    /// A group may have several lines, and its name is matched in any letter case.
    pub fn has_member(&self, group: &[u8], user: &[u8]) -> bool {
        let mut lines = self.lines.iter().filter(|line| line.name.trim_ascii().eq_ignore_ascii_case(group));
        lines.any(|line| members(&line.rest).any(|member| member == user))
    }
}

/// Names are set apart by blanks, or stand in quotes.
fn members(mut rest: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let member;
        (member, rest) = match rest.trim_ascii_start() {
            [] => return None,
            [quote @ (b'"' | b'\''), inside @ ..] => split_once(inside, *quote).unwrap_or((inside, b"")),
            text => text.split_at(text.iter().position(u8::is_ascii_whitespace).unwrap_or(text.len())),
        };
        Some(member)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_line_of_a_user_counts() {
        let table = Table::parse(b"#bob:x\r\nzoe:z\n ann:one:Ann Smith \r\nann:two\nbroken\n");
        assert_eq!(table.hash_of(b"ann"), Some(&b"one"[..]));
        for unknown in ["Ann", "#bob", "bob", "broken", "", "zz"] {
            assert_eq!(table.hash_of(unknown.as_bytes()), None);
        }
    }

    #[test]
    fn groups_span_lines_and_quote_names() {
        let table = Table::parse(b"staff: ann \"bob b\"\nother: eve\nStaff :cy\n");
        let is_staff = |user: &str| table.has_member(b"staff", user.as_bytes());
        assert_eq!(["ann", "bob b", "cy", "bob", "eve"].map(is_staff), [true, true, true, false, false]);
    }
}
