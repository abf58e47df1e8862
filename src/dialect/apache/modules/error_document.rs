//! `ErrorDocument`: what stands in for the stock page of an error. The driver fetches one that is a local page.

use crate::dialect::apache::language::{Var, parse_string};
use crate::dialect::apache::reading::{Module, Reading};
use crate::dialect::apache::record::Record;
use crate::dialect::apache::section::{Chain, PerSection, SectionId};
use crate::dialect::apache::syntax::catalog::{Allowed, Directives};
use crate::dialect::apache::syntax::problem::{Parsed, exactly, known_status};
use crate::dialect::apache::syntax::{Directive, keyword};
use crate::dialect::apache::url::is_url;
use crate::engine::{Deployment, Evaluator, Fault, Origin, Span, Step, Template, Tracer};

pub struct ErrorDocument {
    status: u16,
    pub span: Span,
    pub form: Form,
    text: Template<Var>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    Stock,
    Message,
    Path,
    Url,
}

#[derive(Default)]
pub struct ErrorDocuments(PerSection<Vec<ErrorDocument>>);

impl Module for ErrorDocuments {
    fn directives(&self, _: Deployment) -> Directives {
        &[(Allowed::Under("FileInfo"), "ErrorDocument")]
    }

    fn read(&mut self, _: &str, directive: &Directive, reading: &mut Reading) -> Parsed<()> {
        let [status, text] = exactly(directive, "STATUS /PATH|URL|\"TEXT\"")?;
        let status = known_status(&status)?;
        let form = match text.first() {
            _ if keyword(&text) == "default" => Form::Stock,
            _ if text.contains(&b' ') => Form::Message,
            Some(b'/') => Form::Path,
            _ if !is_url(&text) => Form::Message,
            // A redirect would keep the browser from asking for a password, so Apache ignores the line.
            _ if status == 401 => return Ok(()),
            _ => Form::Url,
        };
        let text = parse_string(&text, directive, reading)?;
        self.0.entry(reading.section.id).push(ErrorDocument { status, span: directive.span, form, text });
        Ok(())
    }

    fn has_effect_in(&self, section: SectionId) -> bool {
        self.0.has(section)
    }
}

impl ErrorDocuments {
    #[inline]
    pub fn has_any(&self, chain: &Chain) -> bool {
        self.0.any_along(chain.all())
    }

    /// `None` for the stock page.
    pub fn find(&self, status: u16, chain: &Chain) -> Option<&ErrorDocument> {
        let document = self.0.last(chain.all(), |documents| documents.iter().rfind(|it| it.status == status));
        document.filter(|document| document.form != Form::Stock)
    }
}

impl ErrorDocument {
    /// Puts its message, path or URL in `Resource::url`.
    pub fn expand<T: Tracer>(&self, record: &mut Record, evaluator: &mut Evaluator<T>) -> Result<(), Fault> {
        evaluator.record(|| Step::note(self.span, "this is the error document"));
        evaluator.condition_groups().groups.clear();
        record.with_expanded(&self.text, evaluator, |record, text, _| {
            record.resource.url.clear().push(text.bytes(), Origin::CLIENT);
            Ok(())
        })
    }
}
