//! Header transforms. The response's are worked out on the way in, while the variables are at hand.

use super::Api;
use super::endpoints::Endpoints;
use super::scope::RequestScope;
use super::variables::Var;
use super::versions::Version;
use crate::dialect::common::vary::Vary;
use crate::engine::{Evaluator, Fault, Span, Step, Template, Tracer};
use crate::http::{Headers, MAX_HEAD};

#[derive(Default)]
pub struct Transforms {
    pub global: HeaderEdits,
    pub by_endpoint: Endpoints<HeaderEdits>,
}

#[derive(Default)]
pub struct HeaderEdits {
    /// Where global edits are written, if there are any. An endpoint's list accounts for its own.
    pub span: Option<Span>,
    pub remove: Vec<String>,
    pub add: Vec<(String, Template<Var>)>,
}

/// What is to be done to the response.
#[derive(Default)]
pub struct ResponsePlan {
    /// As lines without a value.
    removals: Headers,
    additions: Headers,
    /// The gateway's own, which no transform touches and which errors get too.
    pub own: Headers,
    pub vary: Vary,
}

impl Transforms {
    pub fn edit_request<T: Tracer>(&self, scope: &mut RequestScope, evaluator: &mut Evaluator<T>) -> Result<(), Fault> {
        let mut edit = |scope: &mut RequestScope, name: &[u8], value: Option<&[u8]>| match value {
            Some(value) => scope.decision.edit_headers(scope.request).set(name, value),
            None => scope.remove_header(name),
        };
        self.global.for_each("request", scope, evaluator, &mut edit)?;
        match self.by_endpoint.first_taking(scope, evaluator)? {
            Some(edits) => edits.for_each("request", scope, evaluator, &mut edit),
            None => Ok(()),
        }
    }
}

impl HeaderEdits {
    /// Calls `edit` with each header's name, and with its new value unless it is to be removed.
    #[inline]
    fn for_each<T: Tracer>(
        &self,
        message: &str,
        scope: &mut RequestScope,
        evaluator: &mut Evaluator<T>,
        mut edit: impl FnMut(&mut RequestScope, &[u8], Option<&[u8]>),
    ) -> Result<(), Fault> {
        if let Some(span) = self.span {
            evaluator.applied(span);
            evaluator.record(|| Step::Applied { span });
        }
        for name in &self.remove {
            evaluator.record(|| Step::note(None, format!("the {message} header {name} is removed")));
            edit(scope, name.as_bytes(), None);
        }
        for (name, template) in &self.add {
            // The value is left out, since it is often a credential for the upstream.
            evaluator.record(|| Step::note(None, format!("the {message} header {name} is set")));
            evaluator.with_captures(|evaluator, buffer| {
                evaluator.expand(template, scope, &mut buffer.subject)?;
                if buffer.subject.len() > MAX_HEAD {
                    return Err(Fault::new(500, "a header's value grew to over 64 KiB"));
                }
                edit(scope, name.as_bytes(), Some(buffer.subject.bytes()));
                Ok(())
            })?;
        }
        Ok(())
    }
}

impl ResponsePlan {
    pub fn clear(&mut self) {
        self.removals.clear();
        self.additions.clear();
        self.own.clear();
        self.vary.clear();
    }

    pub fn is_empty(&self) -> bool {
        [&self.removals, &self.additions, &self.own].iter().all(|headers| headers.iter().len() == 0)
            && self.vary.is_empty()
    }

    pub(super) fn add_transforms<T: Tracer>(
        &mut self,
        api: &Api,
        version: &Version,
        scope: &mut RequestScope,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        let transforms = &version.response_headers;
        let of_endpoint = transforms.by_endpoint.first_taking(scope, evaluator)?;
        for edits in of_endpoint.into_iter().chain([&transforms.global, &api.injected_headers]) {
            edits.for_each("response", scope, evaluator, |_, name, value| match value {
                Some(value) => self.additions.set(name, value),
                None => {
                    self.additions.remove(name);
                    self.removals.append(name, b"");
                }
            })?;
        }
        Ok(())
    }

    pub fn apply(&mut self, headers: &mut Headers) {
        for field in self.removals.iter() {
            headers.remove(field.name);
        }
        for field in self.additions.iter().chain(self.own.iter()) {
            headers.set(field.name, field.value);
        }
        self.vary.add_to(headers);
    }
}
