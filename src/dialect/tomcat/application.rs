//! A web application: its context path, and which servlet takes a path below it.

use std::str::FromStr;

use super::url;
use crate::engine::files::Kind;
use crate::engine::index::ByteMap;
use crate::engine::{Evaluator, Fault, Span, Tracer};
use crate::http::assign;
use crate::http::escape::Escaper;

const MAY_BE_MOUNTED: Fault = Fault::cannot_run("Tomcat also looks for this file outside the application's folder");

/// `--context-path`. It has no final slash, so ROOT's is empty.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Deserialize)]
#[serde(try_from = "String")]
pub struct ContextPath {
    pub(super) decoded: Vec<u8>,
    pub(super) encoded: Vec<u8>,
}

impl FromStr for ContextPath {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut path = Self::default();
        let is_plain =
            text.starts_with('/') && !text.contains(['?', '#', ';']) && !text.split('/').any(|it| it == "..");
        if !is_plain || url::decode_path(text.as_bytes(), &mut path.decoded).is_err() {
            return Err("expected a path such as /shop, or / for ROOT");
        }
        path.decoded.pop_if(|last| *last == b'/');
        Escaper::PATH.escape(&path.decoded, &mut path.encoded);
        Ok(path)
    }
}

impl TryFrom<String> for ContextPath {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl ContextPath {
    /// The rest of a decoded path, if it lies in the application.
    #[inline]
    pub(super) fn strip<'p>(&self, path: &'p [u8]) -> Option<&'p [u8]> {
        strip_folder(path, &self.decoded)
    }
}

#[inline]
fn strip_folder<'p>(path: &'p [u8], folder: &[u8]) -> Option<&'p [u8]> {
    path.strip_prefix(folder).filter(|rest| matches!(rest, [] | [b'/', ..]))
}

#[derive(Default)]
pub struct Application {
    pub context_path: ContextPath,
    /// Its folder. Empty if there is no copy of it.
    pub root: Vec<u8>,
    pub servlets: UrlPatterns<Servlet>,
    /// The paths that a filter or a security constraint covers.
    pub guarded: UrlPatterns<Span>,
    pub welcome_files: Vec<String>,
    /// The cookie, and the path parameter with its `=`.
    pub session_cookie: String,
    pub session_parameter: String,
    /// By extension, in lower case.
    pub media_types: ByteMap<String>,
    pub error_pages: Vec<ErrorPage>,
    /// Whether it has classes, which may map more servlets than web.xml does.
    pub has_code: bool,
    pub default_servlet: DefaultServlet,
    pub follows_links: bool,
    pub mounts: Vec<Mount>,
}

/// What web.xml changes about the servlet that serves files.
#[derive(Default)]
pub struct DefaultServlet {
    /// It has patterns of its own, which take the place of `/`.
    pub is_remapped: bool,
    /// The parameter that has it list folders.
    pub listings: Option<Span>,
    /// The parameter that has it accept PUT and DELETE.
    pub writable: Option<Span>,
}

/// A path at which Tomcat also finds files outside the application's folder. rerail does not look there.
pub struct Mount {
    pub span: Span,
    /// With no final slash.
    pub path: Vec<u8>,
    /// Its files hide those of the application's folder.
    pub comes_first: bool,
}

pub struct ErrorPage {
    pub span: Span,
    /// `None` for any.
    pub status: Option<u16>,
    /// Decoded.
    pub location: Vec<u8>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Servlet {
    /// No pattern fits, so Tomcat answers 404.
    #[default]
    None,
    /// The one that serves files.
    Default,
    Jsp,
    /// One of web.xml, with the place of its pattern.
    Declared(Span),
}

/// The four kinds of `<url-pattern>`.
pub struct UrlPatterns<T> {
    exact: ByteMap<T>,
    prefixes: ByteMap<T>,
    extensions: ByteMap<T>,
    otherwise: Option<T>,
}

impl<T> Default for UrlPatterns<T> {
    fn default() -> Self {
        Self {
            exact: ByteMap::default(),
            prefixes: ByteMap::default(),
            extensions: ByteMap::default(),
            otherwise: None,
        }
    }
}

/// Without its dot.
pub fn extension_of(path: &[u8]) -> Option<&[u8]> {
    memchr::memrchr2(b'.', b'/', path).filter(|&at| path[at] == b'.').map(|at| &path[at + 1..])
}

impl<T: Copy> UrlPatterns<T> {
    /// The first value for a pattern stays.
    pub fn insert(&mut self, pattern: &str, value: T) {
        match (pattern, pattern.strip_suffix("/*"), pattern.strip_prefix("*.")) {
            ("/", ..) => _ = self.otherwise.get_or_insert(value),
            ("", ..) => _ = self.exact.insert(b"/", value),
            (_, Some(prefix), _) => _ = self.prefixes.insert(prefix.as_bytes(), value),
            (_, _, Some(extension)) => _ = self.extensions.insert(extension.as_bytes(), value),
            _ => _ = self.exact.insert(pattern.as_bytes(), value),
        }
    }

    /// An exact pattern, or else the longest prefix, with the length of what it covers.
    #[inline]
    fn by_path(&self, path: &[u8]) -> Option<(T, usize)> {
        if self.exact.is_empty() && self.prefixes.is_empty() {
            return None;
        }
        let mut ends = [path.len()].into_iter().chain(memchr::memrchr_iter(b'/', path));
        let by_prefix = || ends.find_map(|end| Some((*self.prefixes.get(&path[..end])?, end)));
        self.exact.get(path).map(|&value| (value, path.len())).or_else(by_prefix)
    }

    fn by_extension(&self, path: &[u8]) -> Option<T> {
        self.extensions.get(extension_of(path)?).copied()
    }

    pub fn find(&self, path: &[u8]) -> Option<T> {
        self.by_path(path).map(|(value, _)| value).or_else(|| self.by_extension(path)).or(self.otherwise)
    }

    /// Whether there is a pattern `/*`.
    pub fn takes_all(&self) -> bool {
        self.prefixes.get(b"").is_some()
    }
}

/// A path below the context path, mapped to its servlet.
#[derive(Default)]
pub struct Mapping {
    /// Decoded, and with the name of a welcome file if one was found.
    pub path: Vec<u8>,
    /// Where the path info starts.
    pub servlet_path_length: usize,
    pub servlet: Servlet,
    /// The name on disk that was last looked for.
    pub on_disk: Vec<u8>,
}

impl Mapping {
    pub fn servlet_path(&self) -> &[u8] {
        &self.path[..self.servlet_path_length]
    }

    pub fn path_info(&self) -> &[u8] {
        &self.path[self.servlet_path_length..]
    }
}

impl Application {
    #[inline]
    pub fn map<T: Tracer>(&self, path: &[u8], mapping: &mut Mapping, evaluator: &mut Evaluator<T>) {
        assign(&mut mapping.path, path);
        let mut found = self.servlets.by_path(path);
        if found.is_none() && path.ends_with(b"/") {
            self.add_welcome_file(mapping, evaluator);
            found = self.servlets.by_path(&mapping.path);
        }
        (mapping.servlet, mapping.servlet_path_length) = found.unwrap_or_else(|| {
            let servlet = self.servlets.by_extension(&mapping.path).or(self.servlets.otherwise);
            (servlet.unwrap_or_default(), mapping.path.len())
        });
    }

    /// The first that is mapped by its path or is a file; else the first whose extension has a servlet that needs no file.
    fn add_welcome_file<T: Tracer>(&self, mapping: &mut Mapping, evaluator: &mut Evaluator<T>) {
        let folder_length = mapping.path.len();
        for by_extension in [false, true] {
            for name in &self.welcome_files {
                mapping.path.extend_from_slice(name.as_bytes());
                let fits = if by_extension {
                    matches!(self.servlets.by_extension(&mapping.path), Some(Servlet::Declared(_)))
                } else {
                    self.servlets.by_path(&mapping.path).is_some() || self.look_for(mapping, evaluator) == Kind::File
                };
                if fits {
                    return;
                }
                mapping.path.truncate(folder_length);
            }
        }
    }

    /// Fails if Tomcat may find something else at `path` than `found`, which the application's folder has there.
    pub fn check_mounts(&self, path: &[u8], found: Kind) -> Result<(), Fault> {
        let is_asked = |mount: &&Mount| mount.comes_first || found == Kind::Missing;
        match self.mounts.iter().filter(is_asked).find(|mount| strip_folder(path, &mount.path).is_some()) {
            Some(mount) => Err(MAY_BE_MOUNTED.at(mount.span)),
            None => Ok(()),
        }
    }

    /// What the mapped path names on disk.
    pub fn look_for<T: Tracer>(&self, mapping: &mut Mapping, evaluator: &mut Evaluator<T>) -> Kind {
        if self.root.is_empty() {
            return Kind::Missing;
        }
        assign(&mut mapping.on_disk, &self.root);
        mapping.on_disk.extend_from_slice(&mapping.path);
        evaluator.files().kind(&mapping.on_disk)
    }
}
