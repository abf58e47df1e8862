//! The request headers that rules have read, which the response's `Vary` must name so that caches keep answers apart.

use crate::http::Headers;
use crate::http::headers::{is_token, members};

/// A set of header names in the order in which they were first noted. Letter case makes no difference.
#[derive(Debug, Default)]
pub struct Vary {
    /// Each name is followed by a comma.
    names: Vec<u8>,
    /// How much of `names` is in the response already. A later rule may have taken it out on purpose.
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
        if !lists(&self.names, name) && is_token(name) {
            self.names.extend_from_slice(name);
            self.names.push(b',');
        }
    }

    /// Notes each name of a comma-separated list, such as a `Vary` line or another set's `list`.
    pub fn note_all(&mut self, list: &[u8]) {
        for name in members(list) {
            self.note(name);
        }
    }

    /// The names, with bare commas between them.
    pub fn list(&self) -> &[u8] {
        self.names.strip_suffix(b",").unwrap_or_default()
    }

    /// Adds the names noted since the last call, keeping those that are there, in one line: some caches read only one.
    pub fn add_to(&mut self, headers: &mut Headers) {
        let new = &self.names[self.added..];
        self.added = self.names.len();
        if new.is_empty() {
            return;
        }
        self.line.clear();
        headers.write_joined(b"Vary", &mut self.line);
        for name in members(new) {
            if lists(&self.line, name) || lists(&self.line, b"*") {
                continue;
            }
            if !self.line.is_empty() {
                self.line.extend_from_slice(b", ");
            }
            self.line.extend_from_slice(name);
        }
        headers.set(b"Vary", &self.line);
    }
}

fn lists(list: &[u8], name: &[u8]) -> bool {
    members(list).any(|listed| listed.eq_ignore_ascii_case(name))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_name_is_added_once_beside_those_of_the_response() {
        let mut vary = Vary::default();
        vary.note_all(b"Cookie, accept,cookie");
        assert_eq!(vary.list(), b"Cookie,accept");

        let mut headers = Headers::default();
        headers.append(b"Vary", b"Accept");
        headers.append(b"Vary", b"Origin");
        vary.add_to(&mut headers);
        assert_eq!(headers.all(b"Vary").collect::<Vec<_>>(), [b"Accept, Origin, Cookie"]);
    }
}
