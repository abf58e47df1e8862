//! ForwardedRequestFilter, which tells later filters the address that the client used in front of a load balancer.

use super::expression::Expr;
use super::location::server_of;
use super::scope::RequestScope;
use crate::engine::{Evaluator, Fault, Step, Tracer};
use crate::http::push_number;
use crate::http::url::{Authority, scheme_name};

const INVALID: Fault = Fault::new(500, "a ForwardedRequestFilter made a scheme, host or port that is not valid");

/// The parts of `contexts.router.originalUri` that are replaced.
pub struct OriginalUri {
    pub scheme: Option<Expr>,
    pub host: Option<Expr>,
    pub port: Option<Expr>,
}

impl OriginalUri {
    pub fn apply<T: Tracer>(&self, scope: &mut RequestScope, evaluator: &mut Evaluator<T>) -> Result<(), Fault> {
        evaluator.with_buffer(|evaluator, base| {
            if !write_part(self.scheme.as_ref(), scope, evaluator, base)? {
                let (tls, _) = scope.exchange().original().destination();
                base.extend_from_slice(scheme_name(tls).as_bytes());
            }
            base.make_ascii_lowercase();
            if base != b"http" && base != b"https" {
                return Err(INVALID);
            }
            base.extend_from_slice(b"://");

            let host_start = base.len();
            if !write_part(self.host.as_ref(), scope, evaluator, base)? {
                base.extend_from_slice(original_authority(scope).host);
            }
            let host = &base[host_start..];
            if Authority::parse(host).is_none_or(|parsed| parsed.host != host) {
                return Err(INVALID);
            }

            if let Some(port) = self.port(scope, evaluator)? {
                base.push(b':');
                push_number(base, port);
            }
            server_of(base).ok_or(INVALID)?;
            evaluator.record(|| Step::note(None, format!("the original URI is now at {}", base.escape_ascii())));
            scope.set_original_base(base)
        })
    }

    fn port<T: Tracer>(&self, scope: &mut RequestScope, evaluator: &mut Evaluator<T>) -> Result<Option<u16>, Fault> {
        evaluator.with_buffer(|evaluator, digits| {
            if !write_part(self.port.as_ref(), scope, evaluator, digits)? {
                return Ok(original_authority(scope).port);
            }
            // This is how Java says that a URI has no port.
            if digits == b"-1" {
                return Ok(None);
            }
            let port = std::str::from_utf8(digits).ok().and_then(|digits| digits.parse().ok());
            port.map(Some).ok_or(INVALID)
        })
    }
}

/// Returns false if the part is to stay as it is.
fn write_part<T: Tracer>(
    part: Option<&Expr>,
    scope: &mut RequestScope,
    evaluator: &mut Evaluator<T>,
    out: &mut Vec<u8>,
) -> Result<bool, Fault> {
    part.map_or(Ok(false), |part| scope.context(None).write(part, evaluator, out))
}

fn original_authority<'a>(scope: &'a RequestScope) -> Authority<'a> {
    let (_, authority) = scope.exchange().original().destination();
    Authority::parse(authority).unwrap_or_default()
}
