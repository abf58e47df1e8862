//! `<httpRedirect>`.

mod read;

use std::sync::Arc;

use super::driver::Stop;
use super::rewrite::{Buffers, redirect};
use super::scope::RequestScope;
use super::variables::Var;
use super::{Prefix, url};
use crate::engine::{Decision, Evaluator, Fault, Origin, RuleList, Scope, Span, Step, Template, Tracer};

/// Its attributes are inherited one by one.
#[derive(Clone, Default)]
pub struct HttpRedirect {
    is_enabled: bool,
    is_exact: bool,
    child_only: bool,
    status: Option<u16>,
    destination: Option<Arc<(Span, Template<Var>)>>,
    /// Each gives a destination.
    wildcards: Vec<Arc<RuleList<Var, Template<Var>>>>,
    /// Of the deepest level that has the element.
    prefix: Option<Arc<Prefix>>,
}

impl HttpRedirect {
    pub fn apply<T: Tracer>(
        &self,
        scope: &mut RequestScope,
        buffers: &mut Buffers,
        decision: &mut Decision,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Stop> {
        if !self.is_enabled {
            return Ok(());
        }
        let Some(prefix) = &self.prefix else { return Ok(()) };
        scope.depth = prefix.depth;
        let Some(destination) = self.destination(scope, evaluator)? else { return Ok(()) };
        evaluator.with_captures(|evaluator, buffer| {
            let url = &mut buffer.subject;
            evaluator.expand(destination, scope, url)?;
            if !self.is_exact && !url::below(&scope.url.path, scope.depth).is_empty() {
                url.truncate(url.len() - usize::from(url.bytes().ends_with(b"/")));
                scope.write(&Var::Rest, url);
            } else if url.is_empty() {
                url.push(b"/", Origin::WRITTEN);
            }
            redirect(url, prefix, false, self.status.unwrap_or(302), scope, buffers, decision);
            Ok(())
        })?;
        Err(Stop::Answered { substatus: 0 })
    }

    fn destination<T: Tracer>(
        &self,
        scope: &mut RequestScope,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Option<&Template<Var>>, Fault> {
        for list in &self.wildcards {
            if let Some(rule) = list.walk().next(scope, evaluator)? {
                return Ok(Some(&rule.action));
            }
        }
        let is_in_subfolder = !url::below(&scope.url.path, scope.depth + 1).is_empty();
        if self.child_only && is_in_subfolder {
            return Ok(None);
        }
        let Some(&(span, ref destination)) = self.destination.as_deref() else { return Ok(None) };
        evaluator.applied(span);
        evaluator.record(|| Step::Applied { span });
        Ok(Some(destination))
    }
}
