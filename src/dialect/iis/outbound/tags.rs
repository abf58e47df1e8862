//! Finds the attribute values in HTML, in one pass and without changing a byte.

use std::ops::Range;

use crate::http::strip_prefix_ignoring_case;

/// Elements whose content is text, however much it looks like tags.
const RAW_TEXT: [&str; 4] = ["script", "style", "textarea", "title"];

/// Pairs of a tag's name and an attribute's.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TagFilter(pub Vec<(String, String)>);

impl TagFilter {
    /// The names in `filterByTags`, and the attributes that each stands for.
    pub const KNOWN: [(&str, &[&str]); 13] = [
        ("None", &[]),
        ("A", &["href"]),
        ("Area", &["href"]),
        ("Base", &["href"]),
        ("Form", &["action"]),
        ("Frame", &["src", "longdesc"]),
        ("Head", &["profile"]),
        ("IFrame", &["src", "longdesc"]),
        ("Img", &["src", "longdesc", "usemap"]),
        ("Input", &["src", "usemap"]),
        ("Link", &["href"]),
        ("Script", &["src"]),
        ("CustomTags", &[]),
    ];

    pub(super) fn admits(&self, attribute: &Attribute) -> bool {
        self.0.iter().any(|(tag, name)| {
            attribute.tag.eq_ignore_ascii_case(tag.as_bytes()) && attribute.name.eq_ignore_ascii_case(name.as_bytes())
        })
    }
}

pub(super) struct Attribute<'a> {
    tag: &'a [u8],
    name: &'a [u8],
    /// Without its quotes.
    pub value: Range<usize>,
    is_quoted: bool,
}

impl Attribute<'_> {
    /// Appends a new value, with quotes if it had none and now needs them.
    pub fn write(&self, value: &[u8], out: &mut Vec<u8>) {
        let needs_quotes = !self.is_quoted && (value.is_empty() || value.iter().any(|&byte| ends_bare_value(byte)));
        out.extend(needs_quotes.then_some(b'"'));
        out.extend_from_slice(value);
        out.extend(needs_quotes.then_some(b'"'));
    }
}

fn ends_bare_value(byte: u8) -> bool {
    byte.is_ascii_whitespace() || byte == b'>'
}

pub(super) struct Attributes<'a> {
    html: &'a [u8],
    at: usize,
    /// The start tag that `at` lies in.
    tag: Option<&'a [u8]>,
}

impl<'a> Attributes<'a> {
    pub fn new(html: &'a [u8]) -> Self {
        Self { html, at: 0, tag: None }
    }

    fn advance_until(&mut self, stop: impl Fn(u8) -> bool) -> Range<usize> {
        let start = self.at;
        self.at += self.html[start..].iter().position(|&byte| stop(byte)).unwrap_or(self.html.len() - start);
        start..self.at
    }

    fn next_tag(&mut self) -> Option<&'a [u8]> {
        loop {
            self.at += memchr::memchr(b'<', &self.html[self.at..])? + 1;
            let rest = &self.html[self.at..];
            // Internet Explorer's conditional comments hold real tags.
            if rest.starts_with(b"!--") && !rest.starts_with(b"!--[if") {
                self.at += memchr::memmem::find(rest, b"-->")?;
            } else if rest.first()?.is_ascii_alphabetic() {
                return Some(&self.html[self.advance_until(|byte| ends_bare_value(byte) || byte == b'/')]);
            }
        }
    }

    fn leave(&mut self, tag: &[u8]) -> Option<()> {
        self.tag = None;
        let is_closed = self.html[..self.at].ends_with(b"/");
        if !is_closed && RAW_TEXT.iter().any(|raw| tag.eq_ignore_ascii_case(raw.as_bytes())) {
            let rest = &self.html[self.at..];
            let closes = |&at: &usize| strip_prefix_ignoring_case(&rest[at + 2..], tag).is_some();
            self.at += memchr::memmem::find_iter(rest, b"</").find(closes)?;
        }
        Some(())
    }
}

impl<'a> Iterator for Attributes<'a> {
    type Item = Attribute<'a>;

    fn next(&mut self) -> Option<Attribute<'a>> {
        loop {
            let tag = self.tag.or_else(|| self.next_tag())?;
            self.tag = Some(tag);
            self.advance_until(|byte| !byte.is_ascii_whitespace() && byte != b'/');
            if *self.html.get(self.at)? == b'>' {
                self.leave(tag)?;
                continue;
            }
            let name = &self.html[self.advance_until(|byte| ends_bare_value(byte) || byte == b'=' || byte == b'/')];
            self.advance_until(|byte| !byte.is_ascii_whitespace());
            if *self.html.get(self.at)? != b'=' {
                continue;
            }
            self.at += 1;
            self.advance_until(|byte| !byte.is_ascii_whitespace());
            return Some(match *self.html.get(self.at)? {
                quote @ (b'"' | b'\'') => {
                    let start = self.at + 1;
                    self.at = start + memchr::memchr(quote, &self.html[start..])? + 1;
                    Attribute { tag, name, value: start..self.at - 1, is_quoted: true }
                }
                _ => Attribute { tag, name, value: self.advance_until(ends_bare_value), is_quoted: false },
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn found(html: &str) -> Vec<String> {
        let show = |it: Attribute| format!("{}.{}={}", it.tag.escape_ascii(), it.name.escape_ascii(), &html[it.value]);
        Attributes::new(html.as_bytes()).map(show).collect()
    }

    #[test]
    fn values_are_found_in_any_quoting_and_only_in_tags() {
        let html = "1 < 2 <a hidden href = '>' b=/c><!-- <a href=x> --><script src=\"s\">'<a href=y>'</SCRIPT><i/k=v>";
        assert_eq!(found(html), ["a.href=>", "a.b=/c", "script.src=s", "i.k=v"]);
    }

    #[test]
    fn a_body_may_end_anywhere() {
        let html = "<!--[if IE]><a = href=\"x\" b=c/><![endif]--><style></style><!-- -->";
        for end in 0..=html.len() {
            assert!(found(&html[..end]).len() <= 2);
        }
        assert_eq!(found(html).len(), 2);
    }
}
