//! A sheet that is not Unicode is taken for Windows-1252, as long as its URLs make sense that way.

use std::borrow::Cow;

use crate::engine::Source;
use crate::engine::load::{Encoding, looks_western};

/// A cell's text, or `None` if it looks like another code page misread.
pub fn reread<'a>(cell: &'a str, source: &Source) -> Option<Cow<'a, str>> {
    if source.encoding() == Encoding::Known || cell.is_ascii() {
        return Some(cell.into());
    }
    // One stray byte elsewhere is enough to make a UTF-8 file look like this.
    if let Ok(text) = String::from_utf8(source.original_bytes(cell).into_owned()) {
        return Some(text.into());
    }
    looks_western(cell).then_some(cell.into())
}
