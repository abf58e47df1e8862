//! The site that `--upstream files` serves where no dialect has a say in it: with no rules, or behind rules that only
//! forward. It has index files, common types and PHP, and neither listings nor names that start with a dot.

use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use super::files::{Files, Kind};
use super::{Decision, Fault, Links, media_types};
use crate::http::escape::{Escaper, unescape};
use crate::http::url::{DotRules, resolve_dots, split_query};
use crate::http::{Codings, Request, assign};

const INDEX_FILES: [&[u8]; 2] = [b"index.html", b"index.php"];
/// Programs that some server would run, and whose source is therefore not for the public.
const OTHER_SCRIPTS: [&[u8]; 19] = [
    b"php3", b"php4", b"php5", b"php7", b"php8", b"phtml", b"pht", b"phar", b"phps", b"inc", b"cgi", b"fcgi", b"asp",
    b"aspx", b"ashx", b"asmx", b"cshtml", b"jsp", b"jspx",
];

pub struct PlainSite {
    /// With no final `/`.
    root: Vec<u8>,
    has_fastcgi: bool,
    /// Rules that only forward may judge a path by its spelling, so behind them no other spelling may reach a file.
    is_behind_rules: bool,
}

/// Working buffers.
#[derive(Default)]
pub(super) struct Paths {
    url: Vec<u8>,
    disk: Vec<u8>,
    query: Vec<u8>,
}

impl PlainSite {
    pub fn new(root: PathBuf, has_fastcgi: bool, is_behind_rules: bool) -> Self {
        let mut root = root.into_os_string().into_vec();
        root.pop_if(|last| *last == b'/');
        Self { root, has_fastcgi, is_behind_rules }
    }

    /// Settles a decision to forward.
    pub(super) fn decide(
        &self,
        request: &Request,
        decision: &mut Decision,
        files: &mut Files,
        paths: &mut Paths,
    ) -> Result<(), Fault> {
        let (path, query) = decision.changed_target().map_or((request.path(), request.query()), split_query);
        assign(&mut paths.query, query.unwrap_or_default());
        if let Err(status) = self.decode(path, &mut paths.url) {
            decision.refuse(status);
            return Ok(());
        }
        assign(&mut paths.disk, &self.root);
        paths.disk.extend_from_slice(&paths.url);
        let is_found = match files.kind(&paths.disk) {
            Kind::File => true,
            Kind::Folder if !paths.url.ends_with(b"/") => {
                redirect_to_folder(request, decision);
                return Ok(());
            }
            Kind::Folder => find_index(files, &mut paths.disk),
            Kind::Missing => self.find_script(files, &mut paths.disk),
            Kind::Other => false,
        };
        if !is_found {
            decision.refuse(404);
            return Ok(());
        }
        decision.file.set(&paths.disk, self.root.len()).set_links_from(self.root.len(), Links::WithinRoot);
        let extension = extension_of(&paths.disk);
        match &*extension {
            b"php" if self.has_fastcgi => self.run_script(request, decision, paths),
            b"php" => return Err(Fault::cannot_run("the file is a PHP script, and there is no --fastcgi")),
            other if OTHER_SCRIPTS.contains(&other) => {
                return Err(Fault::cannot_run("the file is a script that has no handler here"));
            }
            other => serve_file(request, decision, other),
        }
        Ok(())
    }

    fn decode(&self, path: &[u8], url: &mut Vec<u8>) -> Result<(), u16> {
        url.clear();
        let unescaped = unescape(path, url);
        let length = url.len();
        if unescaped.malformed || unescaped.nul || !url.starts_with(b"/") || !resolve_dots(url, DotRules::USUAL) {
            return Err(400);
        }
        if self.is_behind_rules && url.len() != length {
            return Err(400);
        }
        let is_hidden = |name: &[u8]| name.starts_with(b".") && name != b".well-known";
        if unescaped.slash || url.split(|&byte| byte == b'/').any(is_hidden) { Err(404) } else { Ok(()) }
    }

    /// Cuts `path` after a script that has more path behind it, if there is one.
    fn find_script(&self, files: &mut Files, path: &mut Vec<u8>) -> bool {
        let mut ends = memchr::memmem::find_iter(&path[self.root.len()..], b".php/").map(|at| self.root.len() + at + 4);
        let end = ends.find(|&end| files.kind(&path[..end]) == Kind::File);
        end.map(|end| path.truncate(end)).is_some()
    }

    fn run_script(&self, request: &Request, decision: &mut Decision, paths: &Paths) {
        let name = &paths.disk[self.root.len()..];
        let authorization = decision.headers(request).first(b"Authorization").map(<[u8]>::to_vec);
        let variables = &mut decision.run_script(request).variables;
        variables.set(b"SCRIPT_NAME", name);
        variables.set(b"QUERY_STRING", &paths.query);
        if let Some(rest @ [_, ..]) = paths.url.strip_prefix(name) {
            variables.set(b"PATH_INFO", rest);
        }
        // No login is checked here, so the header is for the application.
        if let Some(authorization) = authorization {
            variables.set(b"HTTP_AUTHORIZATION", &authorization);
        }
    }
}

/// The client's own path is used, since rules may have mapped it to a folder whose name it does not know.
fn redirect_to_folder(request: &Request, decision: &mut Decision) {
    if request.path().ends_with(b"/") {
        decision.refuse(404);
        return;
    }
    // A browser would take a second slash, or a backslash, for the start of a host.
    const ESCAPER: Escaper = Escaper::keeping(crate::http::escape::ByteSet::PATH.with(b"%"));
    let path = request.path();
    let mut location = vec![b'/'];
    ESCAPER.escape(&path[path.iter().take_while(|&&byte| byte == b'/').count()..], &mut location);
    location.push(b'/');
    if let Some(query) = request.query() {
        location.push(b'?');
        location.extend_from_slice(query);
    }
    decision.redirect(301, &location);
}

fn find_index(files: &mut Files, path: &mut Vec<u8>) -> bool {
    let folder_length = path.len();
    INDEX_FILES.iter().any(|name| {
        path.truncate(folder_length);
        path.extend_from_slice(name);
        files.kind(path) == Kind::File
    })
}

fn extension_of(path: &[u8]) -> tinyvec::TinyVec<[u8; 16]> {
    let start = memchr::memrchr2(b'.', b'/', path).filter(|&at| path[at] == b'.').map_or(path.len(), |dot| dot + 1);
    path[start..].iter().map(u8::to_ascii_lowercase).collect()
}

fn serve_file(request: &Request, decision: &mut Decision, extension: &[u8]) {
    if !matches!(decision.method(request), b"GET" | b"HEAD") {
        decision.refuse(405).headers.append(b"Allow", b"GET, HEAD");
        return;
    }
    let media_type = media_types::by_extension(extension).unwrap_or("application/octet-stream");
    let response = decision.serve_file(200);
    response.headers.append(b"Content-Type", media_type.as_bytes());
    if extension == b"svgz" {
        response.headers.append(b"Content-Encoding", b"gzip");
    }
    response.codings = Codings { gzip: media_types::is_compressible(media_type), brotli: false };
}
