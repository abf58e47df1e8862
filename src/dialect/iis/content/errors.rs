//! `<httpErrors>`: the page that stands in for an error.

use std::sync::Arc;

use super::{State, check_may_be_sent, enter_path, serve};
use crate::dialect::iis::driver::Stop;
use crate::dialect::iis::functions::fold;
use crate::dialect::iis::guards::extension;
use crate::dialect::iis::scope::RequestScope;
use crate::dialect::iis::url;
use crate::engine::files::Kind;
use crate::engine::{Decision, Evaluator, Fault, Outcome, Span, Step, Tracer};
use crate::http::push_number;
use crate::http::url::{scheme_name, split_query};

const HAS_PAGE: Fault = Fault::cannot_run("the site has its own page for this error");

#[derive(Clone, Default)]
pub struct ErrorPages {
    pub pages: Arc<[ErrorPage]>,
    pub default_mode: Mode,
    /// `errorMode="Detailed"`.
    pub is_off: bool,
    /// `existingResponse="PassThrough"`.
    pub passes_through: bool,
}

#[derive(Clone)]
pub struct ErrorPage {
    pub span: Span,
    pub status: u64,
    /// `None` for any.
    pub substatus: Option<u64>,
    pub mode: Mode,
    /// For a file, its normalised path from the root; otherwise the URL, escaped.
    pub path: Vec<u8>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Mode {
    #[default]
    File,
    ExecuteUrl,
    Redirect,
}

impl ErrorPages {
    fn find(&self, status: u16, substatus: u64) -> Option<&ErrorPage> {
        if self.is_off {
            return None;
        }
        let with =
            |substatus| self.pages.iter().find(|page| page.status == u64::from(status) && page.substatus == substatus);
        with(Some(substatus)).or_else(|| with(None))
    }

    /// Whether a script's response with this status gives way to the site's page.
    pub fn replace_script_error(&self, status: u16) -> bool {
        !self.passes_through && self.find(status, 0).is_some()
    }
}

/// If the decision is an error for which the site has a page, puts that in its place. It leaves the error as it is if
/// the page cannot be had, and returns a fault if only the old server has it.
pub fn show_error_page<T: Tracer>(
    substatus: u64,
    scope: &mut RequestScope,
    state: &mut State,
    decision: &mut Decision,
    evaluator: &mut Evaluator<T>,
) -> Result<(), Fault> {
    let status = decision.response.status;
    if decision.outcome != Outcome::Answer || state.shows_error {
        return Ok(());
    }
    let Some(page) = scope.level.content.errors.find(status, substatus) else { return Ok(()) };
    let deployment = scope.server.deployment;
    if !deployment.serves_files() {
        return Err(HAS_PAGE.at(page.span));
    }
    state.shows_error = true;
    evaluator.record(|| Step::note(page.span, format!("this is the page for {status}")));
    let shown = match page.mode {
        Mode::File => send_page(page, scope, state, decision, evaluator),
        Mode::ExecuteUrl => execute(page, scope, state, decision, evaluator),
        Mode::Redirect => {
            state.buffer.clear();
            if page.path.starts_with(b"/") {
                url::push_origin(scope.request, &mut state.buffer);
            }
            state.buffer.extend_from_slice(&page.path);
            decision.redirect(302, &state.buffer);
            Ok(())
        }
    };
    match shown {
        Err(Stop::Fault(fault)) if fault.falls_back && deployment.has_fallback() => return Err(fault.at(page.span)),
        Err(_) => {
            evaluator.record(|| Step::note(page.span, "the page cannot be served, so the error stands"));
            decision.refuse(status);
        }
        Ok(()) => {}
    }
    Ok(())
}

fn send_page<T: Tracer>(
    page: &ErrorPage,
    scope: &RequestScope,
    state: &mut State,
    decision: &mut Decision,
    evaluator: &mut Evaluator<T>,
) -> Result<(), Stop> {
    let files = &scope.server.files;
    let (Kind::File, []) = files.find(&page.path, &mut state.on_disk, evaluator) else {
        return Err(super::NOT_FOUND.into());
    };
    state.folded.clear();
    fold(&page.path, &mut state.folded);
    check_may_be_sent(&state.folded, scope)?;
    let media_type = scope.level.content.static_content.type_of(extension(&state.folded)).unwrap_or("text/html");
    decision.file.set(&state.on_disk, files.root.len());
    decision.serve_file(decision.response.status).headers.append(b"Content-Type", media_type.as_bytes());
    Ok(())
}

/// Serves the page's URL, with the error and the client's URL as its query.
fn execute<T: Tracer>(
    page: &ErrorPage,
    scope: &mut RequestScope,
    state: &mut State,
    decision: &mut Decision,
    evaluator: &mut Evaluator<T>,
) -> Result<(), Stop> {
    let (path, own_query) = split_query(&page.path);
    let query = &mut state.buffer;
    query.clear();
    if let Some(own_query) = own_query {
        query.extend_from_slice(own_query);
        query.push(b'&');
    }
    push_number(query, decision.response.status);
    query.push(b';');
    query.extend_from_slice(scheme_name(scope.request.arrival.https).as_bytes());
    query.extend_from_slice(b"://");
    url::push_host_port_and_target(scope.request, query);
    scope.url.set(path, query)?;
    enter_path(scope, decision)?;
    serve(scope, state, decision, evaluator)
}
