//! `<handlers>`: which program a path belongs to.

use std::sync::Arc;

use crate::dialect::iis::guards::{Denial, extension};
use crate::dialect::iis::url;
use crate::engine::Span;

/// What a server's own file gives to ASP, ASP.NET and server-side includes.
const WINDOWS_SCRIPTS: [&[u8]; 9] =
    [b".asp", b".aspx", b".ashx", b".asmx", b".axd", b".svc", b".cshtml", b".vbhtml", b".shtml"];
const PHP_SOURCES: [&[u8]; 8] = [b".php", b".php3", b".php4", b".php5", b".php7", b".php8", b".phtml", b".phar"];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Program {
    Static,
    Php,
    Node,
    Other,
}

#[derive(Clone)]
pub struct Handler {
    pub span: Span,
    /// Folded, as is `path`.
    pub name: Vec<u8>,
    pub path: Vec<u8>,
    /// How many segments lie above the level that adds it.
    pub depth: usize,
    /// Empty for all.
    pub verbs: Vec<String>,
    pub program: Program,
}

#[derive(Clone, Default)]
pub struct Handlers {
    /// The deepest level's first.
    pub written: Arc<[Handler]>,
    /// Whether `<clear/>` has dropped the handlers of the server's own file, which rerail may not have seen.
    pub is_cleared: bool,
    /// Whether a `<remove>` names PHP.
    pub removes_php: bool,
    /// What `accessPolicy` lacks.
    pub bars_scripts: bool,
    pub bars_reading: bool,
}

impl Handler {
    fn takes(&self, folded: &[u8]) -> bool {
        let name = folded.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
        match &self.path[..] {
            b"*." => !name.contains(&b'.'),
            path if path.contains(&b'/') => {
                let below = url::below(folded, self.depth);
                is_wildcard_match(path, below.get(1..).unwrap_or_default())
            }
            path => is_wildcard_match(path, name),
        }
    }

    fn allows(&self, method: &[u8]) -> bool {
        self.verbs.is_empty() || self.verbs.iter().any(|verb| verb.as_bytes().eq_ignore_ascii_case(method))
    }
}

/// Each `*` stands for any text.
fn is_wildcard_match(pattern: &[u8], text: &[u8]) -> bool {
    let mut pieces = pattern.split(|&byte| byte == b'*');
    let Some(rest) = text.strip_prefix(pieces.next().unwrap_or_default()) else { return false };
    let Some(last) = pieces.next_back() else { return rest.is_empty() };
    let after_middle =
        pieces.try_fold(rest, |rest, piece| Some(&rest[memchr::memmem::find(rest, piece)? + piece.len()..]));
    after_middle.is_some_and(|rest| rest.ends_with(last))
}

impl Handlers {
    #[inline]
    pub fn find(&self, folded: &[u8], method: &[u8]) -> Option<&Handler> {
        self.written.iter().find(|handler| handler.takes(folded) && handler.allows(method))
    }

    /// For a path that no written handler takes.
    pub fn implied_program(&self, folded: &[u8]) -> Result<Program, Denial> {
        if self.is_cleared {
            return Err(Denial::new(404, 4, "no handler takes the path"));
        }
        let mut segments = folded.split(|&byte| byte == b'/');
        Ok(match extension(folded) {
            _ if segments.any(|segment| WINDOWS_SCRIPTS.contains(&extension(segment))) => Program::Other,
            b".php" if !self.removes_php => Program::Php,
            _ => Program::Static,
        })
    }

    /// Whether a file is one that some program runs, for this method or another.
    pub fn is_source(&self, folded: &[u8]) -> bool {
        // A handler for every path, such as the one for OPTIONS, says nothing about what a file is.
        let names_it =
            |handler: &Handler| handler.program != Program::Static && !matches!(&handler.path[..], b"*" | b"*.");
        let extension = extension(folded);
        PHP_SOURCES.contains(&extension)
            || WINDOWS_SCRIPTS.contains(&extension)
            || self.written.iter().any(|handler| names_it(handler) && handler.takes(folded))
    }

    pub fn check_scripts_may_run(&self) -> Result<(), Denial> {
        if self.bars_scripts { Err(Denial::new(403, 1, "accessPolicy does not allow scripts")) } else { Ok(()) }
    }

    pub fn check_files_may_be_read(&self) -> Result<(), Denial> {
        if self.bars_reading { Err(Denial::new(403, 2, "accessPolicy does not allow reading")) } else { Ok(()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_star_stands_for_any_text() {
        let matches = |pattern: &str, text: &str| is_wildcard_match(pattern.as_bytes(), text.as_bytes());
        assert!(matches("*", "") && matches("*.php", "a.b.php") && matches("a*b*c", "abbc") && matches("a.js", "a.js"));
        assert!(!matches("*.php", "a.phps") && !matches("a*a", "a") && !matches("a.js", "a.json"));
    }
}
