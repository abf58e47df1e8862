//! The one reader of text files, however they were saved.

use std::io::Read;
use std::path::Path;

use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// The largest file that is read whole.
const MAX_FILE: u64 = 512 * 1024 * 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    /// UTF-8 or UTF-16, or a code page that the file declares.
    Known,
    /// None of those. The text is the bytes read as Windows-1252, which loses none of them.
    Legacy,
}

#[derive(Debug)]
pub struct Decoded {
    pub text: String,
    pub encoding: Encoding,
}

pub fn read_file(path: &Path) -> Result<Vec<u8>, String> {
    let metadata = std::fs::metadata(path).map_err(|error| error.to_string())?;
    // Opening a pipe could wait for ever.
    if !metadata.is_file() {
        return Err(if metadata.is_dir() { "it is a folder" } else { "it is not a regular file" }.into());
    }
    if metadata.len() > MAX_FILE {
        return Err("it is larger than 512 MiB".into());
    }
    let mut bytes = Vec::with_capacity(metadata.len() as usize);
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_FILE).read_to_end(&mut bytes))
        .map_err(|error| error.to_string())?;
    Ok(bytes)
}

/// The encoding that the first four bytes show, and the length of its byte-order mark.
pub fn evident_encoding(bytes: &[u8]) -> Option<(&'static encoding_rs::Encoding, usize)> {
    encoding_rs::Encoding::for_bom(bytes).or(match bytes[..] {
        [1..=255, 0, 1..=255, 0, ..] => Some((UTF_16LE, 0)),
        [0, 1..=255, 0, 1..=255, ..] => Some((UTF_16BE, 0)),
        _ => None,
    })
}

/// Decodes by the byte-order mark, else the shape of UTF-16, else as UTF-8, else by an XML declaration.
pub fn decode(mut bytes: Vec<u8>) -> Result<Decoded, String> {
    let marked = evident_encoding(&bytes);
    bytes.drain(..marked.map_or(0, |(_, length)| length));
    let (text, encoding) = match marked.filter(|&(encoding, _)| encoding != UTF_8).or_else(|| declared(&bytes)) {
        Some((encoding, _)) => {
            let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes);
            (text.ok_or_else(|| format!("it is not valid {}", encoding.name()))?.into_owned(), Encoding::Known)
        }
        None => match String::from_utf8(bytes) {
            Ok(text) => (text, Encoding::Known),
            Err(error) => (WINDOWS_1252.decode_without_bom_handling(error.as_bytes()).0.into_owned(), Encoding::Legacy),
        },
    };
    if let Some(at) = memchr::memchr(0, text.as_bytes()) {
        let line = memchr::memchr_iter(b'\n', &text.as_bytes()[..at]).count() + 1;
        return Err(format!("line {line} holds a NUL byte, so it is not text; save it as UTF-8"));
    }
    // A file with no line feed at all ends its lines as the classic Mac OS did.
    let text = if text.contains('\n') { text } else { text.replace('\r', "\n") };
    Ok(Decoded { text, encoding })
}

/// Whether text that was read as Windows-1252 makes sense that way. Other code pages give long runs of odd signs.
pub fn looks_western(text: &str) -> bool {
    const USUAL_SIGNS: &str = "€£°§®©™’‘“”«»–—…´¿¡\u{a0}";
    let is_western =
        |run: &str| run.chars().count() <= 3 && run.chars().all(|it| it.is_alphabetic() || USUAL_SIGNS.contains(it));
    text.split(|letter: char| letter.is_ascii()).all(is_western)
}

/// The code page that an XML declaration names. Editors that save as UTF-8 leave the declaration
/// alone, so it counts only if the bytes are not UTF-8.
fn declared(bytes: &[u8]) -> Option<(&'static encoding_rs::Encoding, usize)> {
    let declaration = bytes.strip_prefix(b"<?xml")?.split(|&byte| byte == b'>').next()?;
    let after_name = &declaration[memchr::memmem::find(declaration, b"encoding")?..];
    let label = after_name.split(|byte| b"\"'".contains(byte)).nth(1)?;
    let encoding = encoding_rs::Encoding::for_label_no_replacement(label)?;
    (encoding.output_encoding() != UTF_8 && std::str::from_utf8(bytes).is_err()).then_some((encoding, 0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_gives_the_same_text() {
        let text = "a é\n";
        let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
        for bytes in [
            text.into(),
            format!("\u{feff}{text}").into(),
            utf16(&format!("\u{feff}{text}"), u16::to_le_bytes),
            utf16(&format!("\u{feff}{text}"), u16::to_be_bytes),
            utf16(text, u16::to_le_bytes),
            b"a \xe9\n".to_vec(),
            "a é\r".into(),
        ] {
            assert_eq!(decode(bytes).unwrap().text, text);
        }
    }

    #[test]
    fn a_declared_code_page_is_known_and_an_undeclared_one_is_not() {
        let declared = decode(b"<?xml version='1.0' encoding='windows-1251'?>\xe6".to_vec()).unwrap();
        assert_eq!((declared.text.chars().last(), declared.encoding), (Some('ж'), Encoding::Known));
        assert_eq!(decode(b"\xe6".to_vec()).unwrap().encoding, Encoding::Legacy);
    }

    #[test]
    fn a_binary_file_is_refused_with_its_line() {
        assert!(decode(b"one\ntwo\0".to_vec()).unwrap_err().starts_with("line 2 "));
    }
}
