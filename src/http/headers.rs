//! The field lines of a head: ranges into one buffer, editable, and reused from message to message.

use super::escape::ByteSet;
use super::scan::any_byte;
use super::split_once;

/// The fields that the proxy itself must understand, recognised once when a line is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Host,
    Connection,
    ContentLength,
    TransferEncoding,
    Upgrade,
    Expect,
    Date,
    KeepAlive,
    /// `Proxy-Connection`, `TE` and `HTTP2-Settings`: never passed on.
    HopByHop,
    ForwardedFor,
    ForwardedProto,
    /// `Forwarded`, `X-Forwarded-Host`, `X-Forwarded-Port` and `X-Real-IP`.
    OtherForwarding,
    /// `X-Original-URL` and `X-Rewrite-URL`.
    OriginalUrl,
    /// `Authorization` and `Proxy-Authorization`.
    Credentials,
    Other,
}

impl Role {
    fn of(name: &[u8]) -> Self {
        // CGI-style upstreams read `_` as `-`, so a forwarding header is recognised in both spellings.
        let like = |known: &[u8]| {
            name.iter().zip(known).all(|(&byte, &known)| byte | 0x20 == known || (byte, known) == (b'_', b'-'))
        };
        let is = |known: &[u8]| name.eq_ignore_ascii_case(known);
        match (name.len(), name[0] | 0x20) {
            (2, b't') if is(b"te") => Self::HopByHop,
            (4, b'h') if is(b"host") => Self::Host,
            (4, b'd') if is(b"date") => Self::Date,
            (6, b'e') if is(b"expect") => Self::Expect,
            (7, b'u') if is(b"upgrade") => Self::Upgrade,
            (9, b'f') if is(b"forwarded") => Self::OtherForwarding,
            (9, b'x') if like(b"x-real-ip") => Self::OtherForwarding,
            (10, b'c') if is(b"connection") => Self::Connection,
            (10, b'k') if is(b"keep-alive") => Self::KeepAlive,
            (13, b'a') if is(b"authorization") => Self::Credentials,
            (13, b'x') if like(b"x-rewrite-url") => Self::OriginalUrl,
            (14, b'c') if is(b"content-length") => Self::ContentLength,
            (14, b'h') if is(b"http2-settings") => Self::HopByHop,
            (14, b'x') if like(b"x-original-url") => Self::OriginalUrl,
            (15, b'x') if like(b"x-forwarded-for") => Self::ForwardedFor,
            (16, b'p') if is(b"proxy-connection") => Self::HopByHop,
            (16, b'x') if like(b"x-forwarded-host") || like(b"x-forwarded-port") => Self::OtherForwarding,
            (17, b't') if is(b"transfer-encoding") => Self::TransferEncoding,
            (17, b'x') if like(b"x-forwarded-proto") => Self::ForwardedProto,
            (19, b'p') if is(b"proxy-authorization") => Self::Credentials,
            _ => Self::Other,
        }
    }

    /// Whether the field describes one connection or its framing, so that each hop writes its own.
    pub fn is_per_hop(self) -> bool {
        matches!(
            self,
            Self::Connection
                | Self::ContentLength
                | Self::TransferEncoding
                | Self::Upgrade
                | Self::KeepAlive
                | Self::HopByHop
        )
    }

    fn bit(self) -> u16 {
        1 << self as u16
    }
}

/// Where one `name: value\r\n` stands in the buffer.
#[derive(Clone, Copy, Debug)]
struct Line {
    start: u32,
    colon: u32,
    end: u32,
    role: Role,
    received: bool,
}

impl Line {
    /// The length alone rules out most lines, and a name is usually spelled as it is asked for.
    #[inline]
    fn is_named(&self, name: &[u8], bytes: &[u8]) -> bool {
        if (self.colon - self.start) as usize != name.len() {
            return false;
        }
        let own = &bytes[self.start as usize..self.colon as usize];
        own == name || own.eq_ignore_ascii_case(name)
    }
}

/// One field line.
#[derive(Clone, Copy, Debug)]
pub struct Field<'a> {
    pub name: &'a [u8],
    pub value: &'a [u8],
    pub role: Role,
    /// True if the peer sent it like this; false if a rule wrote it.
    pub received: bool,
}

/// Field lines in order. Whatever is stored, what `write` gives is a well-formed field section.
#[derive(Debug, Default)]
pub struct Headers {
    bytes: Vec<u8>,
    lines: Vec<Line>,
    /// The roles ever stored, so that asking for an absent one costs no scan.
    roles: u16,
}

impl Clone for Headers {
    fn clone(&self) -> Self {
        Self { bytes: self.bytes.clone(), lines: self.lines.clone(), roles: self.roles }
    }

    fn clone_from(&mut self, other: &Self) {
        self.bytes.clone_from(&other.bytes);
        self.lines.clone_from(&other.lines);
        self.roles = other.roles;
    }
}

/// Whether `name` can be a field name or a method.
pub fn is_token(name: &[u8]) -> bool {
    !name.is_empty() && ByteSet::TOKEN.contains_all(name)
}

/// Whether `byte` may not stand in a field value or a reason phrase.
pub fn is_control(byte: u8) -> bool {
    byte.is_ascii_control() && byte != b'\t'
}

/// Appends `text` with each control character turned into a space.
pub fn push_without_controls(out: &mut Vec<u8>, text: &[u8]) {
    if any_byte(text, is_control) {
        out.extend(text.iter().map(|&byte| if is_control(byte) { b' ' } else { byte }));
    } else {
        out.extend_from_slice(text);
    }
}

/// The trimmed, non-empty members of a comma-separated list.
pub fn members(value: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    value.split(|&byte| byte == b',').map(<[u8]>::trim_ascii).filter(|member| !member.is_empty())
}

impl Headers {
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.lines.clear();
        self.roles = 0;
    }

    /// No less than what `write` gives.
    #[inline]
    pub(super) fn size_hint(&self) -> usize {
        self.bytes.len()
    }

    /// Takes over the fields that httparse found in `head`.
    pub(super) fn load(&mut self, head: &[u8], parsed: &[httparse::Header]) {
        self.clear();
        self.bytes.extend_from_slice(head);
        for header in parsed {
            let name = header.name.as_bytes();
            let value = header.value;
            let start = name.as_ptr().addr() - head.as_ptr().addr();
            let colon = start + name.len();
            let end = colon + value.len() + 4;
            // A line already in the form that `write` gives is used where it lies.
            if value.as_ptr().addr() == head.as_ptr().addr() + colon + 2
                && head[colon + 1] == b' '
                && head.get(end - 2..end) == Some(b"\r\n")
            {
                self.record(start, colon, end, true);
            } else {
                self.store(name, value, true);
            }
        }
    }

    #[inline]
    fn record(&mut self, start: usize, colon: usize, end: usize, received: bool) {
        let role = Role::of(&self.bytes[start..colon]);
        self.roles |= role.bit();
        self.lines.push(Line { start: start as u32, colon: colon as u32, end: end as u32, role, received });
    }

    fn store(&mut self, name: &[u8], value: &[u8], received: bool) {
        if !is_token(name) {
            return;
        }
        let start = self.bytes.len();
        self.bytes.extend_from_slice(name);
        self.bytes.extend_from_slice(b": ");
        push_without_controls(&mut self.bytes, value);
        self.bytes.extend_from_slice(b"\r\n");
        self.record(start, start + name.len(), self.bytes.len(), received);
    }

    #[inline]
    fn field<'a>(bytes: &'a [u8], line: &Line) -> Field<'a> {
        Field {
            name: &bytes[line.start as usize..line.colon as usize],
            value: &bytes[line.colon as usize + 2..line.end as usize - 2],
            role: line.role,
            received: line.received,
        }
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Field<'_>> + ExactSizeIterator {
        self.lines.iter().map(|line| Self::field(&self.bytes, line))
    }

    /// The lines that have a role.
    #[inline]
    pub fn with_role(&self, role: Role) -> impl DoubleEndedIterator<Item = Field<'_>> {
        let lines = if self.roles & role.bit() == 0 { &[] } else { self.lines.as_slice() };
        lines.iter().filter(move |line| line.role == role).map(|line| Self::field(&self.bytes, line))
    }

    /// The value of each line of that name, in any letter case.
    pub fn all<'a>(&'a self, name: &[u8]) -> impl Iterator<Item = &'a [u8]> {
        self.lines
            .iter()
            .filter(move |line| line.is_named(name, &self.bytes))
            .map(|line| Self::field(&self.bytes, line).value)
    }

    pub fn first(&self, name: &[u8]) -> Option<&[u8]> {
        self.all(name).next()
    }

    /// Appends the values of that name, joined by `, `. Returns whether there was any.
    pub fn write_joined(&self, name: &[u8], out: &mut Vec<u8>) -> bool {
        let mut found = false;
        for value in self.all(name) {
            if std::mem::replace(&mut found, true) {
                out.extend_from_slice(b", ");
            }
            out.extend_from_slice(value);
        }
        found
    }

    /// The `name=value` pairs of every `Cookie` line.
    pub fn cookies(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        let pairs = self.all(b"cookie").flat_map(|line| line.split(|&byte| byte == b';'));
        pairs.filter_map(|pair| split_once(pair.trim_ascii(), b'='))
    }

    /// Deletes the cookies of that name. The others are left on one line.
    pub fn remove_cookie(&mut self, name: &[u8], scratch: &mut Vec<u8>) {
        scratch.clear();
        for pair in self.all(b"cookie").flat_map(|line| line.split(|&byte| byte == b';')).map(<[u8]>::trim_ascii) {
            if !pair.is_empty() && split_once(pair, b'=').map_or(pair, |(own, _)| own) != name {
                scratch.extend_from_slice(if scratch.is_empty() { b"" } else { b"; " });
                scratch.extend_from_slice(pair);
            }
        }
        if scratch.is_empty() { self.remove(b"Cookie") } else { self.set(b"Cookie", scratch) }
    }

    /// Whether `Connection` lists the option.
    #[inline]
    pub fn has_connection_option(&self, option: &[u8]) -> bool {
        self.with_role(Role::Connection)
            .flat_map(|field| members(field.value))
            .any(|one| one.eq_ignore_ascii_case(option))
    }

    /// Adds a line. Control characters in the value become spaces; a name that is no token adds nothing.
    pub fn append(&mut self, name: &[u8], value: &[u8]) {
        self.store(name, value, false);
    }

    /// Adds a line that came from the peer by another route than an HTTP/1 head.
    pub fn append_received(&mut self, name: &[u8], value: &[u8]) {
        self.store(name, value, true);
    }

    /// Replaces every line of that name with one.
    pub fn set(&mut self, name: &[u8], value: &[u8]) {
        self.remove(name);
        self.append(name, value);
    }

    pub fn remove(&mut self, name: &[u8]) {
        self.lines.retain(|line| !line.is_named(name, &self.bytes));
    }

    pub fn retain(&mut self, mut keep: impl FnMut(Field) -> bool) {
        self.lines.retain(|line| keep(Self::field(&self.bytes, line)));
    }

    /// The place and value of the first line of that name at or after place `from`.
    /// With `replace_at` and `remove_at`, this edits repeated lines one by one.
    pub fn find_from(&self, from: usize, name: &[u8]) -> Option<(usize, &[u8])> {
        let place = from + self.lines.get(from..)?.iter().position(|line| line.is_named(name, &self.bytes))?;
        Some((place, Self::field(&self.bytes, &self.lines[place]).value))
    }

    pub fn replace_at(&mut self, place: usize, value: &[u8]) {
        let old = self.lines[place];
        let start = self.bytes.len() as u32;
        self.bytes.extend_from_within(old.start as usize..old.colon as usize + 2);
        push_without_controls(&mut self.bytes, value);
        self.bytes.extend_from_slice(b"\r\n");
        let colon = start + (old.colon - old.start);
        let end = self.bytes.len() as u32;
        self.lines[place] = Line { start, colon, end, role: old.role, received: false };
    }

    pub fn remove_at(&mut self, place: usize) {
        self.lines.remove(place);
    }

    /// Drops the ordinary fields that `Connection` names. Done on arrival, so that a peer
    /// cannot use it to remove a field that a rule adds later.
    pub(super) fn drop_connection_named(&mut self) {
        let names_a_field =
            |option: &[u8]| !option.eq_ignore_ascii_case(b"keep-alive") && !option.eq_ignore_ascii_case(b"close");
        if !self.with_role(Role::Connection).flat_map(|field| members(field.value)).any(names_a_field) {
            return;
        }
        let named: std::collections::HashSet<Vec<u8>> = self
            .with_role(Role::Connection)
            .flat_map(|field| members(field.value))
            .map(<[u8]>::to_ascii_lowercase)
            .collect();
        let is_ordinary = |role| matches!(role, Role::Other | Role::Credentials);
        self.retain(|field| !is_ordinary(field.role) || !named.contains(&field.name.to_ascii_lowercase()));
    }

    /// Appends the lines that `keep` accepts, given each one's role and whether it was received.
    #[inline]
    pub fn write(&self, out: &mut Vec<u8>, keep: impl Fn(Role, bool) -> bool) {
        // Neighbouring lines go out in one copy.
        let mut run = 0..0;
        for line in self.lines.iter().filter(|line| keep(line.role, line.received)) {
            if line.start as usize != run.end {
                out.extend_from_slice(&self.bytes[run]);
                run = line.start as usize..0;
            }
            run.end = line.end as usize;
        }
        out.extend_from_slice(&self.bytes[run]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn loaded(section: &str) -> Headers {
        let mut parsed = [httparse::EMPTY_HEADER; 8];
        let (_, parsed) = httparse::parse_headers(section.as_bytes(), &mut parsed).unwrap().unwrap();
        let mut headers = Headers::default();
        headers.load(section.as_bytes(), parsed);
        headers
    }

    fn written(headers: &Headers) -> String {
        let mut out = Vec::new();
        headers.write(&mut out, |_, _| true);
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn odd_spacing_and_bare_line_feeds_are_written_in_one_form() {
        let headers = loaded("A: 1\r\nB:2 \r\nC:\r\nD: 4\nE:\t5\r\n\r\n");
        assert_eq!(written(&headers), "A: 1\r\nB: 2\r\nC: \r\nD: 4\r\nE: 5\r\n");
    }

    #[test]
    fn an_edit_cannot_forge_a_line() {
        let mut headers = loaded("A: 1\r\nB: 2\r\n\r\n");
        headers.replace_at(0, b"x\r\nEvil: 1");
        headers.append(b"C", b"y\n\0z");
        headers.append(b"D\r\nEvil", b"1");
        assert_eq!(written(&headers), "A: x  Evil: 1\r\nB: 2\r\nC: y  z\r\n");
    }

    #[test]
    fn forwarding_headers_are_known_with_underscores_but_framing_is_not() {
        assert_eq!(Role::of(b"X_Original_URL"), Role::OriginalUrl);
        assert_eq!(Role::of(b"Content_Length"), Role::Other);
    }
}
