//! HeaderFilter and StaticResponseHandler, which both make headers of expressions.

use super::expression::Expr;
use super::scope::RequestScope;
use crate::engine::{Evaluator, Fault, Step, Tracer};
use crate::http::{MAX_HEAD, Response};

pub struct HeaderEdits {
    pub remove: Vec<String>,
    pub add: Vec<(String, Expr)>,
}

pub struct StaticResponse {
    pub status: u16,
    pub reason: String,
    pub headers: Vec<(String, Expr)>,
    pub entity: Vec<Expr>,
}

impl HeaderEdits {
    pub fn edit_request<T: Tracer>(&self, scope: &mut RequestScope, evaluator: &mut Evaluator<T>) -> Result<(), Fault> {
        scope.copy_headers();
        for name in &self.remove {
            scope.headers_mut().remove(name.as_bytes());
        }
        add_headers(&self.add, scope, None, evaluator)
    }

    pub fn edit_response<T: Tracer>(
        &self,
        scope: &mut RequestScope,
        response: &mut Response,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        for name in &self.remove {
            response.headers.remove(name.as_bytes());
        }
        add_headers(&self.add, scope, Some(response), evaluator)
    }
}

impl StaticResponse {
    pub fn write<T: Tracer>(
        &self,
        scope: &mut RequestScope,
        response: &mut Response,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        response.reset(self.status).reason.extend_from_slice(self.reason.as_bytes());
        add_headers(&self.headers, scope, Some(response), evaluator)?;
        for part in &self.entity {
            scope.context(None).write(part, evaluator, &mut response.content)?;
        }
        Ok(())
    }
}

/// Adds each header whose value is not null to `response`, or else to the request.
fn add_headers<T: Tracer>(
    headers: &[(String, Expr)],
    scope: &mut RequestScope,
    mut response: Option<&mut Response>,
    evaluator: &mut Evaluator<T>,
) -> Result<(), Fault> {
    evaluator.with_buffer(|evaluator, value| {
        for (name, expr) in headers {
            value.clear();
            if !scope.context(response.as_deref()).write(expr, evaluator, value)? {
                continue;
            }
            if value.len() > MAX_HEAD {
                return Err(Fault::new(500, "a header's value grew to over 64 KiB"));
            }
            // The value is left out, since it often comes from the environment and is a secret.
            evaluator.record(|| Step::note(None, format!("the header {name} is added")));
            match response.as_deref_mut() {
                Some(response) => response.headers.append(name.as_bytes(), value),
                None => scope.headers_mut().append(name.as_bytes(), value),
            }
        }
        Ok(())
    })
}
