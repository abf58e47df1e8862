//! Percent-encoding. Dialects differ only in which bytes they keep, so each is one `Escaper` constant.

use super::scan::any_byte;

/// A set of bytes that can be built at compile time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ByteSet([u64; 4]);

impl ByteSet {
    pub const EMPTY: Self = Self([0; 4]);
    pub const ALPHANUMERIC: Self = Self::EMPTY.with_range(b'0', b'9').with_range(b'A', b'Z').with_range(b'a', b'z');
    /// RFC 3986 `unreserved`.
    pub const UNRESERVED: Self = Self::ALPHANUMERIC.with(b"-._~");
    /// What RFC 3986 allows in a path, less `%`.
    pub const PATH: Self = Self::UNRESERVED.with(b"!$&'()*+,;=:@/");
    /// ASCII without controls and the space.
    pub const VISIBLE: Self = Self::EMPTY.with_range(0x21, 0x7e);
    /// RFC 9110 `tchar`: methods and field names.
    pub const TOKEN: Self = Self::ALPHANUMERIC.with(b"!#$%&'*+-.^_`|~");

    pub const fn with(mut self, bytes: &[u8]) -> Self {
        let mut at = 0;
        while at < bytes.len() {
            self.0[(bytes[at] >> 6) as usize] |= 1 << (bytes[at] & 63);
            at += 1;
        }
        self
    }

    pub const fn with_range(mut self, first: u8, last: u8) -> Self {
        let mut byte = first as u16;
        while byte <= last as u16 {
            self = self.with(&[byte as u8]);
            byte += 1;
        }
        self
    }

    pub const fn without(self, bytes: &[u8]) -> Self {
        self.complement().with(bytes).complement()
    }

    pub const fn complement(self) -> Self {
        Self([!self.0[0], !self.0[1], !self.0[2], !self.0[3]])
    }

    #[inline]
    pub const fn contains(&self, byte: u8) -> bool {
        self.0[(byte >> 6) as usize] >> (byte & 63) & 1 == 1
    }

    #[inline]
    pub fn contains_all(&self, bytes: &[u8]) -> bool {
        bytes.iter().all(|&byte| self.contains(byte))
    }

    const fn includes(&self, other: &Self) -> bool {
        let own = &self.0;
        let other = &other.0;
        (other[0] & !own[0]) | (other[1] & !own[1]) | (other[2] & !own[2]) | (other[3] & !own[3]) == 0
    }
}

/// What most paths are made of.
const PLAIN: ByteSet = ByteSet::ALPHANUMERIC.with(b"-./_");

/// `PLAIN`, as comparisons.
#[inline]
fn is_plain(byte: u8) -> bool {
    (byte.wrapping_sub(b'-') <= b'9' - b'-') | ((byte | 0x20).wrapping_sub(b'a') <= b'z' - b'a') | (byte == b'_')
}

/// Whether `text` holds a space or a control character, and so cannot stand in a request line.
#[inline]
pub fn breaks_line(text: &[u8]) -> bool {
    any_byte(text, |byte| (byte <= b' ') | (byte == 0x7f))
}

/// Writes every byte outside a set as `%XX`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Escaper {
    keep: ByteSet,
    keeps_plain: bool,
    hex: &'static [u8; 16],
    space_as_plus: bool,
}

impl Escaper {
    /// Turns a decoded path into its wire form.
    pub const PATH: Self = Self::keeping(ByteSet::PATH);
    /// Escapes only what would break a request line or a log line.
    pub const LINE_BREAKERS: Self = Self::keeping(ByteSet::VISIBLE.with_range(0x80, 0xff));

    /// Upper-case hex, and a space as `%20`.
    pub const fn keeping(keep: ByteSet) -> Self {
        Self { keep, keeps_plain: keep.includes(&PLAIN), hex: b"0123456789ABCDEF", space_as_plus: false }
    }

    pub const fn lower_case(self) -> Self {
        Self { hex: b"0123456789abcdef", ..self }
    }

    pub const fn space_as_plus(self) -> Self {
        Self { space_as_plus: true, ..self }
    }

    /// Whether escaping would leave `bytes` as they are.
    #[inline]
    pub fn keeps(&self, bytes: &[u8]) -> bool {
        self.surely_keeps(bytes) || self.keep.contains_all(bytes)
    }

    #[inline]
    fn surely_keeps(&self, bytes: &[u8]) -> bool {
        self.keeps_plain && !any_byte(bytes, |byte| !is_plain(byte))
    }

    pub fn escape(&self, mut bytes: &[u8], out: &mut Vec<u8>) {
        if self.surely_keeps(bytes) {
            return out.extend_from_slice(bytes);
        }
        while let Some(at) = bytes.iter().position(|&byte| !self.keep.contains(byte)) {
            out.extend_from_slice(&bytes[..at]);
            match bytes[at] {
                b' ' if self.space_as_plus => out.push(b'+'),
                byte => out.extend([b'%', self.hex[usize::from(byte >> 4)], self.hex[usize::from(byte & 15)]]),
            }
            bytes = &bytes[at + 1..];
        }
        out.extend_from_slice(bytes);
    }
}

/// What `unescape` met, for callers that refuse some of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Unescaped {
    /// A `%` without two hex digits. It was copied as it stood.
    pub malformed: bool,
    /// `%2F`.
    pub slash: bool,
    /// `%00`.
    pub nul: bool,
}

/// The byte that a leading `%XX` stands for.
#[inline]
pub fn leading_escape(bytes: &[u8]) -> Option<u8> {
    let [b'%', high, low, ..] = *bytes else { return None };
    Some((char::from(high).to_digit(16)? << 4 | char::from(low).to_digit(16)?) as u8)
}

/// Appends `bytes`, percent-decoded once. A `+` stays.
pub fn unescape(bytes: &[u8], out: &mut Vec<u8>) -> Unescaped {
    unescape_except(bytes, &ByteSet::EMPTY, out)
}

/// As `unescape`, but the escapes of the bytes in `spared` stay as they are written.
pub fn unescape_except(mut bytes: &[u8], spared: &ByteSet, out: &mut Vec<u8>) -> Unescaped {
    let mut met = Unescaped::default();
    while let Some(at) = memchr::memchr(b'%', bytes) {
        out.extend_from_slice(&bytes[..at]);
        let decoded = leading_escape(&bytes[at..]);
        met.malformed |= decoded.is_none();
        met.slash |= decoded == Some(b'/');
        met.nul |= decoded == Some(0);
        let (byte, length) = decoded.filter(|&byte| !spared.contains(byte)).map_or((b'%', 1), |byte| (byte, 3));
        out.push(byte);
        bytes = &bytes[at + length..];
    }
    out.extend_from_slice(bytes);
    met
}

/// Appends `bytes` decoded as a form field is: `+` is a space.
pub fn unescape_form(bytes: &[u8], out: &mut Vec<u8>) -> Unescaped {
    let mut met = Unescaped::default();
    for (index, word) in bytes.split(|&byte| byte == b'+').enumerate() {
        if index > 0 {
            out.push(b' ');
        }
        let here = unescape(word, out);
        met = Unescaped {
            malformed: met.malformed | here.malformed,
            slash: met.slash | here.slash,
            nul: met.nul | here.nul,
        };
    }
    met
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shortcut_changes_no_result() {
        assert!((0..=255).all(|byte| is_plain(byte) == PLAIN.contains(byte)));
        let mut out = Vec::new();
        Escaper::keeping(ByteSet::UNRESERVED).escape(b"a-path/of-plain-bytes", &mut out);
        assert_eq!(out, b"a-path%2Fof-plain-bytes");
    }

    fn escaped(escaper: Escaper, text: &str) -> String {
        let mut out = Vec::new();
        escaper.escape(text.as_bytes(), &mut out);
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn an_escaper_has_its_own_hex_case_and_space() {
        assert_eq!(escaped(Escaper::PATH, "/a b/é?%"), "/a%20b/%C3%A9%3F%25");
        assert_eq!(escaped(Escaper::PATH.lower_case().space_as_plus(), "a b?"), "a+b%3f");
        assert_eq!(escaped(Escaper::LINE_BREAKERS, "é%\r\n \x7f"), "é%%0D%0A%20%7F");
    }

    #[test]
    fn unescaping_happens_once_and_reports_what_it_met() {
        let mut out = Vec::new();
        let met = unescape(b"%2541+%2f%zz%4", &mut out);
        assert_eq!(out, b"%41+/%zz%4");
        assert_eq!(met, Unescaped { malformed: true, slash: true, nul: false });
    }

    #[test]
    fn spared_escapes_and_form_fields() {
        let mut out = Vec::new();
        unescape_except(b"%2F%41", &ByteSet::EMPTY.with(b"/"), &mut out);
        unescape_form(b"+a%2B", &mut out);
        assert_eq!(out, b"%2FA a+");
    }
}
