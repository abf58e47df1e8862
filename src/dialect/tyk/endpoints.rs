//! Lists of endpoints, and those that come before authentication: internal, mock, ignore, block and allow.

use super::driver::Stop;
use super::plain_path::PlainPath;
use super::scope::RequestScope;
use crate::engine::{Choices, Evaluator, Fault, Pattern, Step, Tracer};
use crate::http::Response;

/// The subjects of the index: the decoded path without the listen path, and with it.
pub const STRIPPED: usize = 0;
pub const WHOLE: usize = 1;

const FORBIDDEN: Stop = Stop::Error(403, "Requested endpoint is forbidden");

pub struct Endpoints<A>(pub Choices<Endpoint<A>>);

impl<A> Default for Endpoints<A> {
    fn default() -> Self {
        Self(Choices::default())
    }
}

pub struct Endpoint<A> {
    /// `None` for all.
    pub method: Option<Box<str>>,
    pub path: Pattern,
    /// The same, if it is plain enough. The plain evaluator goes without, so tests hold the two equal.
    pub plain_path: Option<PlainPath>,
    pub subjects: &'static [usize],
    pub action: A,
}

impl<A> Endpoint<A> {
    fn takes<T: Tracer>(&self, path: &[u8], evaluator: &mut Evaluator<T>) -> Result<bool, Fault> {
        self.plain_path.as_ref().map_or_else(|| evaluator.is_match(&self.path, path), |plain| Ok(plain.is_match(path)))
    }
}

pub enum Gate {
    Mock(Box<Mock>),
    Ignore,
    Block,
    Allow,
}

pub struct Mock {
    pub status: u16,
    pub headers: Vec<(String, String)>,
    pub body: String,
}

impl Mock {
    pub fn write(&self, response: &mut Response) {
        response.reset(self.status).content.extend_from_slice(self.body.as_bytes());
        self.headers.iter().for_each(|(name, value)| response.headers.append(name.as_bytes(), value.as_bytes()));
    }
}

fn subject<'s>(scope: &'s RequestScope, number: usize) -> &'s [u8] {
    if number == STRIPPED { &scope.url.stripped_path } else { &scope.url.whole.decoded_path }
}

impl<A> Endpoints<A> {
    /// The action of the first entry that takes this request.
    #[inline]
    pub fn first_taking<T: Tracer>(
        &self,
        scope: &RequestScope,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Option<&A>, Fault> {
        let found = self.0.first(
            &mut (),
            evaluator,
            |(), number, _, out| {
                out.extend_from_slice(subject(scope, number));
                Ok(())
            },
            |(), choice, evaluator| {
                let endpoint = &choice.entry;
                let method = scope.method();
                let mut matched = false;
                if endpoint.method.as_ref().is_none_or(|own| own.as_bytes() == method) {
                    for &number in endpoint.subjects {
                        matched = matched || endpoint.takes(subject(scope, number), evaluator)?;
                    }
                }
                evaluator.record(|| {
                    let subject =
                        String::from_utf8_lossy(&[method, b" ", subject(scope, STRIPPED)].concat()).into_owned();
                    Step::Pattern { span: choice.span, subject, matched, groups: Vec::new() }
                });
                Ok(matched)
            },
        )?;
        Ok(found.map(|endpoint| &endpoint.action))
    }
}

#[derive(Default)]
pub struct Gates {
    pub internal: Endpoints<()>,
    pub others: Endpoints<Gate>,
    pub has_allow_list: bool,
}

impl Gates {
    /// Returns whether the request still needs a credential.
    pub fn pass<T: Tracer>(
        &self,
        has_looped: bool,
        scope: &mut RequestScope,
        evaluator: &mut Evaluator<T>,
    ) -> Result<bool, Stop> {
        let is_internal = self.internal.first_taking(scope, evaluator)?.is_some();
        if is_internal && !has_looped {
            return Err(FORBIDDEN);
        }
        match self.others.first_taking(scope, evaluator)? {
            Some(Gate::Mock(mock)) => {
                mock.write(scope.decision.answer(mock.status));
                Err(Stop::Answered)
            }
            Some(Gate::Ignore) => Ok(false),
            Some(Gate::Block) => Err(FORBIDDEN),
            None if self.has_allow_list && !is_internal => {
                evaluator.record(|| Step::note(None, "the API has an allow list, and this endpoint is not on it"));
                Err(FORBIDDEN)
            }
            Some(Gate::Allow) | None => Ok(true),
        }
    }
}
