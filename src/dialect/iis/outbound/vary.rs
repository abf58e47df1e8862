//! The request headers that rules have read, for `Vary`.

use crate::http::Headers;
use crate::http::headers::{is_token, members};

#[derive(Default)]
pub struct Vary {
    /// Comma-separated.
    names: Vec<u8>,
    /// How much of `names` is in the response already. An outbound rule may have taken it out on purpose.
    added: usize,
    line: Vec<u8>,
}

impl Vary {
    pub fn clear(&mut self) {
        self.names.clear();
        self.added = 0;
    }

    pub fn is_empty(&self) -> bool {
        self.names.is_empty()
    }

    pub fn note(&mut self, name: &[u8]) {
        if !members(&self.names).any(|known| known.eq_ignore_ascii_case(name)) && is_token(name) {
            self.names.extend_from_slice(name);
            self.names.push(b',');
        }
    }

    /// Adds the names that are new, keeping the upstream's, in one line: some caches read only one.
    pub fn add_to(&mut self, headers: &mut Headers) {
        let new = &self.names[std::mem::replace(&mut self.added, self.names.len())..];
        if new.is_empty() {
            return;
        }
        self.line.clear();
        headers.write_joined(b"Vary", &mut self.line);
        for name in members(new) {
            if !members(&self.line).any(|known| known == b"*" || known.eq_ignore_ascii_case(name)) {
                self.line.extend_from_slice(if self.line.is_empty() { b"" } else { b", " });
                self.line.extend_from_slice(name);
            }
        }
        headers.set(b"Vary", &self.line);
    }
}
