//! `<httpRedirect>`.

use std::sync::Arc;

use super::driver::Run;
use super::variables::Var;
use super::{Prefix, url};
use crate::engine::{Decision, Evaluator, Fault, Origin, RuleList, Scope, Span, Step, Template, Tracer};

/// Its attributes are inherited one by one.
#[derive(Clone, Default)]
pub struct HttpRedirect {
    pub is_enabled: bool,
    pub is_exact: bool,
    pub child_only: bool,
    pub status: Option<u16>,
    pub destination: Option<Arc<(Span, Template<Var>)>>,
    /// Each gives a destination.
    pub wildcards: Vec<Arc<RuleList<Var, Template<Var>>>>,
    /// Of the deepest level that has the element.
    pub prefix: Option<Arc<Prefix>>,
}

impl<'a> Run<'a> {
    pub fn http_redirect<T: Tracer>(
        &mut self,
        decision: &mut Decision,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        let redirect = &self.level.redirect;
        let Some(prefix) = redirect.prefix.as_ref().filter(|_| redirect.is_enabled) else { return Ok(()) };
        self.depth = prefix.depth;
        let Some(destination) = self.destination(redirect, evaluator)? else { return Ok(()) };
        evaluator.with_captures(|evaluator, spare| {
            let url = &mut spare.subject;
            evaluator.expand(destination, self, url)?;
            if !redirect.is_exact && !url::below(&self.state.path, self.depth).is_empty() {
                url.truncate(url.len() - usize::from(url.bytes().ends_with(b"/")));
                self.write(&Var::Rest, url);
            } else if url.is_empty() {
                url.push(b"/", Origin::WRITTEN);
            }
            self.redirect(url, prefix, false, redirect.status.unwrap_or(302), decision);
            Ok(())
        })
    }

    fn destination<T: Tracer>(
        &mut self,
        redirect: &'a HttpRedirect,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Option<&'a Template<Var>>, Fault> {
        for list in &redirect.wildcards {
            if let Some(rule) = list.walk().next(self, evaluator)? {
                return Ok(Some(&rule.action));
            }
        }
        let is_in_subfolder = !url::below(&self.state.path, self.depth + 1).is_empty();
        let usual = redirect.destination.as_deref().filter(|_| !(redirect.child_only && is_in_subfolder));
        Ok(usual.map(|&(span, ref destination)| {
            evaluator.applied(span);
            evaluator.record(|| Step::Applied { span });
            destination
        }))
    }
}
