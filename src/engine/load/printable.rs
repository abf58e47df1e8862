//! Text that cannot drive a terminal.

/// Control characters, and those that reorder the text around them.
pub fn is_unprintable(letter: char) -> bool {
    letter.is_control() || matches!(letter, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// `text` on one line, with what cannot be printed written as escapes.
pub fn printable(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    for letter in text.chars() {
        if is_unprintable(letter) { out.extend(letter.escape_default()) } else { out.push(letter) }
    }
    out
}
