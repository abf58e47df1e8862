//! URL Rewrite's string functions. Each works piece by piece, so that text keeps its origin.

use crate::engine::{Fault, Map, Origin, Text};
use crate::http::escape::{ByteSet, Escaper, unescape_form};

pub static FUNCTIONS: [(&str, Map); 5] = [
    ("ToLower", Map::Function(|text, out| each_piece(text, out, Origin::INSERTED, fold))),
    ("UrlEncode", Map::Function(url_encode)),
    ("EscapeDataString", Map::Function(url_encode)),
    ("UrlDecode", Map::Function(url_decode)),
    ("HtmlEncode", Map::Function(|text, out| each_piece(text, out, Origin::INSERTED, html_encode))),
];

fn each_piece(text: &Text, out: &mut Text, facts: Origin, convert: fn(&[u8], &mut Vec<u8>)) -> Result<(), Fault> {
    text.pieces().for_each(|(bytes, origin)| convert(bytes, out.piece(origin | facts)));
    Ok(())
}

fn url_encode(text: &Text, out: &mut Text) -> Result<(), Fault> {
    each_piece(text, out, Origin::ENCODED, |bytes, out| Escaper::keeping(ByteSet::UNRESERVED).escape(bytes, out))
}

fn url_decode(text: &Text, out: &mut Text) -> Result<(), Fault> {
    each_piece(text, out, Origin::INSERTED, |bytes, out| _ = unescape_form(bytes, out))
}

fn html_encode(bytes: &[u8], out: &mut Vec<u8>) {
    for byte in bytes {
        out.extend_from_slice(match byte {
            b'&' => b"&amp;",
            b'<' => b"&lt;",
            b'>' => b"&gt;",
            b'"' => b"&quot;",
            b'\'' => b"&#39;",
            other => std::slice::from_ref(other),
        });
    }
}

/// Appends `bytes` in lower case: the form in which IIS's names and paths are compared.
#[inline]
pub fn fold(bytes: &[u8], out: &mut Vec<u8>) {
    if bytes.is_ascii() {
        return out.extend(bytes.iter().map(u8::to_ascii_lowercase));
    }
    for chunk in bytes.utf8_chunks() {
        for letter in chunk.valid().chars().flat_map(char::to_lowercase) {
            out.extend_from_slice(letter.encode_utf8(&mut [0; 4]).as_bytes());
        }
        out.extend_from_slice(chunk.invalid());
    }
}

pub fn folded(text: &str) -> Vec<u8> {
    let mut out = Vec::with_capacity(text.len());
    fold(text.as_bytes(), &mut out);
    out
}
