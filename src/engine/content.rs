//! The file or script that a decision names. A dialect fills these in, and `content/` opens and runs them.

use std::path::PathBuf;
use std::str::FromStr;

use crate::http::assign;
use crate::http::url::Authority;

/// Which symbolic links may be followed on the way to a file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Links {
    #[default]
    Followed,
    /// Only a link that has the same owner as its target.
    SameOwner,
    /// Only links by which the path as a whole stays below the root.
    WithinRoot,
    Refused,
}

/// A file below a root that the rules chose: the document root, or an alias.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct SiteFile {
    path: Vec<u8>,
    root_length: usize,
    /// From each offset into `path` on, in ascending order. Links are followed before the first.
    links: Vec<(usize, Links)>,
}

impl SiteFile {
    /// `path` is absolute and decoded, and its first `root_length` bytes are the root, with no final `/`.
    pub fn set(&mut self, path: &[u8], root_length: usize) -> &mut Self {
        assign(&mut self.path, path);
        self.root_length = root_length.min(path.len());
        self.links.clear();
        self
    }

    /// Sets the policy for the names that start at or after `offset`. Calls must come in ascending order.
    pub fn set_links_from(&mut self, offset: usize, links: Links) -> &mut Self {
        if self.links_at(offset) != links {
            self.links.push((offset, links));
        }
        self
    }

    pub fn path(&self) -> &[u8] {
        &self.path
    }

    pub fn root(&self) -> &[u8] {
        &self.path[..self.root_length]
    }

    pub fn restricts_links(&self) -> bool {
        !self.links.is_empty()
    }

    /// Whether a name below the root is a link where links are restricted. For what is not opened, such as a listing.
    pub fn crosses_restricted_link(&self, mut is_link: impl FnMut(&[u8]) -> bool) -> bool {
        let slashes = memchr::memchr_iter(b'/', &self.path).filter(|&slash| slash >= self.root_length);
        slashes.filter(|slash| self.links_at(slash + 1) != Links::Followed).any(|slash| {
            let name = &self.path[slash + 1..];
            let length = memchr::memchr(b'/', name).unwrap_or(name.len());
            length > 0 && is_link(&self.path[..slash + 1 + length])
        })
    }

    /// The policy for the name that starts at this offset into the path.
    pub fn links_at(&self, offset: usize) -> Links {
        self.links.iter().rfind(|(from, _)| *from <= offset).map_or(Links::Followed, |&(_, links)| links)
    }
}

/// Where a FastCGI server listens.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum FastCgiAddress {
    Unix(PathBuf),
    /// `HOST:PORT`.
    Tcp(String),
}

impl FromStr for FastCgiAddress {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if let Some(path) = text.strip_prefix("unix:").filter(|path| !path.is_empty()) {
            return Ok(Self::Unix(path.strip_prefix("//").unwrap_or(path).into()));
        }
        match Authority::parse(text.as_bytes()) {
            Some(Authority { host: [_, ..], port: Some(1..) }) => Ok(Self::Tcp(text.to_owned())),
            _ => Err("expected unix:PATH or HOST:PORT"),
        }
    }
}

/// What a FastCGI script is told, and where it runs.
#[derive(Clone, Debug, Default)]
pub struct Script {
    /// `unix:PATH` or `HOST:PORT`, where the rules name the pool. Empty for the site's `--fastcgi`.
    pub address: Vec<u8>,
    /// The status of a response that names none. It is not 200 for an error document.
    pub default_status: u16,
    /// An error document gets no request body.
    pub takes_body: bool,
    pub variables: Variables,
}

/// A script's variables, stored without an allocation each.
#[derive(Clone, Debug, Default)]
pub struct Variables {
    text: Vec<u8>,
    /// Where each name starts, where its value starts, and where that ends.
    entries: Vec<[usize; 3]>,
}

impl Variables {
    pub fn clear(&mut self) {
        self.text.clear();
        self.entries.clear();
    }

    /// Sets a variable, in place of any earlier value.
    pub fn set(&mut self, name: &[u8], value: &[u8]) {
        self.set_with(name, |text| text.extend_from_slice(value));
    }

    /// As `set`, with the value that `write` appends.
    pub fn set_with(&mut self, name: &[u8], write: impl FnOnce(&mut Vec<u8>)) {
        self.remove(name);
        let start = self.text.len();
        self.text.extend_from_slice(name);
        write(&mut self.text);
        self.entries.push([start, start + name.len(), self.text.len()]);
    }

    pub fn remove(&mut self, name: &[u8]) {
        if let Some(place) = self.place(name) {
            self.entries.remove(place);
        }
    }

    fn place(&self, name: &[u8]) -> Option<usize> {
        self.entries
            .iter()
            .position(|&[start, middle, _]| middle - start == name.len() && self.text[start..middle] == *name)
    }

    pub fn get(&self, name: &[u8]) -> Option<&[u8]> {
        let [_, middle, end] = self.entries[self.place(name)?];
        Some(&self.text[middle..end])
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.entries.iter().map(|&[start, middle, end]| (&self.text[start..middle], &self.text[middle..end]))
    }
}
