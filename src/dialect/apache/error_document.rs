//! `ErrorDocument`, for the errors that the rules themselves give.

use super::context::Draft;
use super::driver::{Run, Stop};
use super::expr;
use super::read::Reader;
use super::read::problem::{Parsed, exactly, known_status};
use super::read::syntax::{Directive, keyword};
use super::url::is_url;
use super::variables::Var;
use crate::engine::{Decision, Evaluator, Fault, Origin, Span, Step, Template, Tracer};
use crate::http::assign;

pub struct ErrorDocument {
    span: Span,
    form: Form,
    text: Template<Var>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Form {
    Default,
    Message,
    Path,
    Url,
}

/// An error page is wanted whole, whatever the client has cached of the page that it asked for.
const CONDITIONAL_HEADERS: [&str; 6] =
    ["If-Match", "If-None-Match", "If-Modified-Since", "If-Unmodified-Since", "If-Range", "Range"];

pub fn read(directive: &Directive, draft: &mut Draft, reader: &mut Reader) -> Parsed<()> {
    let [status, text] = exactly(directive, "STATUS /PATH|URL|\"TEXT\"")?;
    let status = known_status(&status)?;
    let form = match text.first() {
        _ if keyword(&text) == "default" => Form::Default,
        _ if text.contains(&b' ') => Form::Message,
        Some(b'/') => Form::Path,
        _ if !is_url(&text) => Form::Message,
        _ if status == 401 => return Ok(()),
        _ => Form::Url,
    };
    let text = expr::parse_string(&text, directive, reader)?;
    draft.edits().error_documents.push((status, ErrorDocument { span: directive.span, form, text }));
    Ok(())
}

impl Run<'_> {
    pub fn refuse<T: Tracer>(
        &mut self,
        status: u16,
        why: &'static str,
        decision: &mut Decision,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        evaluator.record(|| Step::note(None, format!("{status}: {why}")));
        let document =
            self.setting(|context| context.edits.as_ref()?.error_documents.iter().rfind(|it| it.0 == status));
        // The body of a refused request must not reach the upstream.
        let can_fetch = self.request.framing.is_empty() && self.request.upgrade().is_none();
        let document =
            document.map(|it| &it.1).filter(|it| it.form != Form::Default && (can_fetch || it.form != Form::Path));
        let Some(ErrorDocument { span, form, text }) = document else {
            decision.refuse(status);
            return Ok(());
        };
        evaluator.record(|| Step::note(*span, "this is the error document"));
        evaluator.condition_groups().groups.clear();
        self.with_expanded(text, evaluator, |run, text, _| {
            run.state.url.clear().push(text.bytes(), Origin::CLIENT);
            Ok(())
        })?;
        match form {
            Form::Url => _ = decision.redirect(302, self.state.url.bytes()),
            Form::Path => self.fetch_error_document(status, decision, evaluator)?,
            _ => {
                let response = decision.answer(status);
                response.headers.append(b"Content-Type", b"text/html; charset=iso-8859-1");
                assign(&mut response.content, self.state.url.bytes());
            }
        }
        Ok(())
    }

    fn fetch_error_document<T: Tracer>(
        &mut self,
        status: u16,
        decision: &mut Decision,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        self.state.error = Some(status);
        self.state.vary.clear();
        match self.redirect_internally(evaluator).and_then(|()| self.passes(evaluator)) {
            Ok(()) => {}
            Err(Stop::Fault(fault)) => return Err(Fault { status, ..fault }),
            Err(Stop::Redirect { status, by_rule: true }) => {
                decision.redirect(status, self.state.url.bytes());
                return Ok(());
            }
            Err(Stop::Refuse(..) | Stop::Redirect { .. }) => {
                evaluator.record(|| Step::note(None, "the error document cannot be fetched, so the error stands"));
                decision.refuse(status);
                return Ok(());
            }
        }
        self.forward(decision)?;
        decision.set_method(self.method());
        assign(&mut self.state.spare, decision.changed_target().unwrap_or_default());
        let headers = decision.edit_headers(self.request);
        headers
            .retain(|field| !CONDITIONAL_HEADERS.iter().any(|name| name.as_bytes().eq_ignore_ascii_case(field.name)));
        // An application that routes by this header would otherwise serve the very URL that was refused.
        headers.set(b"X-Original-URL", &self.state.spare);
        Ok(())
    }
}
