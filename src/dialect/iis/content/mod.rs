//! What IIS does with a request that the rules let through: handlers, default documents, static files and error pages.
//!
//! With `--upstream files` this finds the file or script. In the other deployments a server behind does that, and only
//! two things matter here: iisnode's way of passing the URL, and the guards of a folder's default document, which that
//! server may no longer have. Whatever IIS would give to code other than PHP cannot be run, and is never served as a file.

mod errors;
mod handlers;
mod mime;
mod read;
mod script;

use std::sync::Arc;

use self::errors::ErrorPages;
pub use self::errors::show_error_page;
use self::handlers::{Handlers, Program};
use self::mime::StaticContent;
pub use self::read::is_read;
use super::driver::Stop;
use super::functions::fold;
use super::guards::{Denial, extension};
use super::scope::RequestScope;
use super::url;
use crate::engine::files::Kind;
use crate::engine::index::ByteMap;
use crate::engine::{Decision, Evaluator, Fault, Outcome, Responded, Span, Step, Tracer};
use crate::http::{Response, assign};

const NOT_FOUND: Denial = Denial::new(404, 0, "there is no such file");
const NOT_PHP: Fault = Fault::cannot_run("the path belongs to a handler other than PHP");
const IS_CODE: Fault = Fault::cannot_run("the file is a script that has no handler here");
const MAY_BE_ROUTED: Fault = Fault::cannot_run("the path names no file, and the ASP.NET application may route it");
const HAS_MODULE: Fault = Fault::cannot_run("a module that rerail does not run may route or guard the request");
const LISTING: Fault = Fault::cannot_run("rerail does not list folders");

const USUAL_DOCUMENTS: [&str; 7] =
    ["Default.htm", "Default.asp", "index.htm", "index.html", "iisstart.htm", "default.aspx", "index.php"];

/// The site's folder.
pub struct SiteFiles {
    /// Empty if there is none.
    pub root: Vec<u8>,
    /// The folded paths of the files that a `configSource` names.
    pub private: ByteMap<()>,
    /// The folded paths of the folders whose web.config was read. `None` unless the rules are this very folder.
    pub configured: Option<ByteMap<()>>,
}

impl SiteFiles {
    /// Follows `path` down from the root in any letter case, as far as there are folders. Leaves the name on disk in
    /// `on_disk`, and returns what that is and the rest of the path.
    pub fn find<'p, T: Tracer>(
        &self,
        path: &'p [u8],
        on_disk: &mut Vec<u8>,
        evaluator: &mut Evaluator<T>,
    ) -> (Kind, &'p [u8]) {
        let mut files = evaluator.files();
        let mut kind = Kind::Folder;
        let mut rest = path;
        assign(on_disk, &self.root);
        while let (Kind::Folder, [b'/', below @ ..]) = (kind, rest) {
            let name;
            (name, rest) = below.split_at(memchr::memchr(b'/', below).unwrap_or(below.len()));
            kind = files.descend_ignoring_case(on_disk, name);
        }
        (kind, rest)
    }

    /// Applications write web.config files as they run, and a new one may guard what is asked for.
    fn check_all_are_read<T: Tracer>(&self, state: &mut State, evaluator: &mut Evaluator<T>) -> Result<(), Fault> {
        let Some(configured) = &self.configured else { return Ok(()) };
        let path = &state.on_disk[self.root.len()..];
        let path = path.strip_suffix(b"/").unwrap_or(path);
        for end in memchr::memchr_iter(b'/', path).chain([path.len()]) {
            assign(&mut state.buffer, &state.on_disk[..self.root.len() + end]);
            if evaluator.files().descend_ignoring_case(&mut state.buffer, b"web.config") == Kind::File {
                state.buffer.clear();
                fold(&path[..end], &mut state.buffer);
                configured.get(&state.buffer).ok_or(Fault::STALE_RULES)?;
            }
        }
        Ok(())
    }
}

/// How one level serves content.
#[derive(Clone)]
pub struct Content {
    handlers: Handlers,
    default_documents: Arc<[String]>,
    uses_default_documents: bool,
    /// `<directoryBrowse enabled="true">`.
    lists_folders: Option<Span>,
    static_content: StaticContent,
    errors: ErrorPages,
    /// Whether the level lies in an ASP.NET application.
    is_application: bool,
    /// The names of the modules and other sections that act on requests, and that rerail does not run.
    modules: Vec<(String, Span)>,
}

impl Default for Content {
    fn default() -> Self {
        Self {
            handlers: Handlers::default(),
            default_documents: USUAL_DOCUMENTS.map(String::from).into(),
            uses_default_documents: true,
            lists_folders: None,
            static_content: StaticContent::default(),
            errors: ErrorPages::default(),
            is_application: false,
            modules: Vec::new(),
        }
    }
}

#[derive(Default)]
pub struct State {
    on_disk: Vec<u8>,
    /// The folded path of the file, without any path info.
    folded: Vec<u8>,
    buffer: Vec<u8>,
    /// Whether an error page has been chosen. An error on the way to it is final.
    shows_error: bool,
}

impl State {
    pub fn clear(&mut self) {
        self.shows_error = false;
    }
}

/// Takes the last local path to its handler.
#[inline]
pub fn handle<T: Tracer>(
    scope: &mut RequestScope,
    state: &mut State,
    decision: &mut Decision,
    evaluator: &mut Evaluator<T>,
) -> Result<(), Stop> {
    let server = scope.server;
    if server.deployment.serves_files() {
        return serve(scope, state, decision, evaluator);
    }
    let content = &scope.level.content;
    let handler = content.handlers.find(scope.url.folded_path(), scope.request.method());
    match handler.map(|handler| handler.program) {
        Some(Program::Node) if scope.url.is_rewritten() => {
            let original = scope.variables.set.get(b"http_x_original_url").unwrap_or(&scope.url.original);
            decision.new_target().extend_from_slice(original);
            evaluator.record(|| Step::note(handler.map(|it| it.span), "iisnode gives node the original URL"));
        }
        Some(Program::Static) | None if !server.files.root.is_empty() => {
            let ends_in_slash = scope.url.path.ends_with(b"/");
            // Only a deeper level could guard the document more than its folder.
            let may_be_guarded = ends_in_slash && server.levels.len() > 1;
            // IIS would build this redirect from rerail's scheme.
            let may_be_redirected = !ends_in_slash && server.deployment.is_in_front() && content.is_plain();
            if content.uses_default_documents
                && (may_be_guarded || may_be_redirected)
                && server.files.find(&scope.url.path, &mut state.on_disk, evaluator).0 == Kind::Folder
            {
                let folder_length = scope.url.path.len();
                enter_folder(scope, state, decision, evaluator)?;
                scope.url.truncate(folder_length);
                scope.find_level();
            }
        }
        _ => {}
    }
    Ok(())
}

impl Content {
    /// Whether it wants to see the response to a file or script, or to hear of its failure.
    pub fn has_work(&self, decision: &Decision) -> bool {
        decision.outcome != Outcome::Forward && !(self.errors.pages.is_empty() && self.static_content.cache.sets_etag)
    }

    pub fn respond(&self, state: &State, decision: &Decision, response: &mut Response) -> Responded {
        match decision.outcome {
            Outcome::Script if !state.shows_error && self.errors.replace_script_error(response.status) => {
                return Responded::Failed(response.status);
            }
            Outcome::File if !self.static_content.cache.sets_etag => response.headers.remove(b"ETag"),
            _ => {}
        }
        Responded::Done
    }

    /// Whether no code of the site's own could take a folder's request.
    fn is_plain(&self) -> bool {
        !self.is_application && self.modules.is_empty()
    }
}

/// Redirects to the folder's name with a slash, or goes on to its default document and meets that one's guards.
/// Returns false if there is no such document.
fn enter_folder<T: Tracer>(
    scope: &mut RequestScope,
    state: &mut State,
    decision: &mut Decision,
    evaluator: &mut Evaluator<T>,
) -> Result<bool, Stop> {
    if !scope.url.path.ends_with(b"/") {
        let location = &mut state.buffer;
        location.clear();
        url::push_origin(scope.request, location);
        url::DECODED.escape(&scope.url.path, location);
        location.push(b'/');
        url::push_query(&scope.url.query, b"", location);
        evaluator.record(|| Step::note(None, "the path names a folder, and lacks its final slash"));
        decision.redirect(301, location);
        return Err(Stop::Answered { substatus: 0 });
    }
    let folder_level = scope.level;
    for name in folder_level.content.default_documents.iter() {
        assign(&mut state.buffer, &scope.url.path);
        state.buffer.extend_from_slice(name.as_bytes());
        if let (Kind::File, []) = scope.server.files.find(&state.buffer, &mut state.on_disk, evaluator) {
            evaluator.record(|| Step::note(None, format!("the default document is {name}")));
            scope.url.descend(name.as_bytes());
            enter_path(scope, decision)?;
            return Ok(true);
        }
    }
    Ok(false)
}

/// Meets the guards of a path that the request is led to after the rules.
fn enter_path(scope: &mut RequestScope, decision: &mut Decision) -> Result<(), Stop> {
    scope.find_level();
    scope.level.admit(scope, decision)?;
    scope.level.guards.authorization.check(scope, decision)
}

fn serve<T: Tracer>(
    scope: &mut RequestScope,
    state: &mut State,
    decision: &mut Decision,
    evaluator: &mut Evaluator<T>,
) -> Result<(), Stop> {
    let content = &scope.level.content;
    if let Some((_, span)) = content.modules.first() {
        return Err(HAS_MODULE.at(*span).into());
    }
    let (kind, rest) = scope.server.files.find(&scope.url.path, &mut state.on_disk, evaluator);
    scope.server.files.check_all_are_read(state, evaluator)?;
    // What follows a file's name is path info, and has no say in the handler.
    let name_length = scope.url.path.len() - if kind == Kind::File { rest.len() } else { 0 };
    state.folded.clear();
    fold(&scope.url.path[..name_length], &mut state.folded);
    scope.level.guards.check_path(&state.folded)?;

    let handler = content.handlers.find(&state.folded, scope.request.method());
    let program = match handler {
        Some(handler) => handler.program,
        None => content.handlers.implied_program(&state.folded)?,
    };
    match (program, kind) {
        (Program::Node | Program::Other, _) => Err(Fault { span: handler.map(|it| it.span), ..NOT_PHP }.into()),
        (Program::Php, Kind::File) => {
            content.handlers.check_scripts_may_run()?;
            Ok(script::run(name_length, scope, state, decision)?)
        }
        (Program::Static, Kind::File) if name_length == scope.url.path.len() => send_file(scope, state, decision),
        _ if content.is_application => Err(MAY_BE_ROUTED.into()),
        (_, Kind::Folder) => {
            if content.uses_default_documents && enter_folder(scope, state, decision, evaluator)? {
                return serve(scope, state, decision, evaluator);
            }
            Err(match content.lists_folders {
                Some(span) => LISTING.at(span).into(),
                None => Denial::new(403, 14, "the folder has no default document").into(),
            })
        }
        _ => Err(NOT_FOUND.into()),
    }
}

fn send_file(scope: &RequestScope, state: &State, decision: &mut Decision) -> Result<(), Stop> {
    let content = &scope.level.content;
    check_may_be_sent(&state.folded, scope)?;
    content.handlers.check_files_may_be_read()?;
    let media_type = content.static_content.type_of(extension(&state.folded));
    let media_type = media_type.ok_or(Denial::new(404, 3, "no mimeMap lists the extension"))?;
    if !matches!(scope.request.method(), b"GET" | b"HEAD") {
        decision.refuse(405).headers.append(b"Allow", b"GET, HEAD");
        return Err(Stop::Answered { substatus: 0 });
    }
    decision.file.set(&state.on_disk, scope.server.files.root.len());
    content.static_content.describe(media_type, decision.serve_file(200));
    Ok(())
}

/// Configuration and source code stay private, whatever the site's lists say.
fn check_may_be_sent(folded: &[u8], scope: &RequestScope) -> Result<(), Stop> {
    let name = folded.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
    if name == b"web.config" || name.starts_with(b".ht") || scope.server.files.private.get(folded).is_some() {
        return Err(Denial::new(404, 8, "the file holds configuration").into());
    }
    if scope.level.content.handlers.is_source(folded) { Err(IS_CODE.into()) } else { Ok(()) }
}
