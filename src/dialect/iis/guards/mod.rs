//! The sections that refuse requests: addresses, request filtering, TLS and authorization.

mod addresses;
mod authorization;
mod filtering;
mod read;

use std::sync::Arc;

use self::addresses::IpSecurity;
pub use self::addresses::{AddressEntry, AddressIndex};
use self::authorization::Authorization;
use self::filtering::Filtering;
pub use self::filtering::extension;
use super::driver::Stop;
use super::scope::RequestScope;
use crate::engine::{Decision, Evaluator, Gap, Outcome, Span, Step, Tracer};
use crate::http::Request;

#[derive(Clone, Default)]
pub struct Guards {
    addresses: Option<Arc<IpSecurity>>,
    filtering: Arc<Filtering>,
    /// `<access sslFlags="Ssl">`.
    needs_tls: Option<Span>,
    /// `<access sslFlags="SslRequireCert">`.
    client_certificate: Gap,
    pub authorization: Authorization,
}

/// One of IIS's own errors.
#[derive(Clone, Copy)]
pub struct Denial {
    /// `None` closes the connection.
    status: Option<u16>,
    /// Operators know it from IIS's logs, and error pages are chosen by it.
    pub substatus: u64,
    /// `None` for one of IIS's defaults.
    span: Option<Span>,
    cause: &'static str,
}

impl Denial {
    pub const fn new(status: u16, substatus: u64, cause: &'static str) -> Self {
        Self { status: Some(status), substatus, span: None, cause }
    }

    fn at(self, span: impl Into<Option<Span>>) -> Self {
        Self { span: span.into(), ..self }
    }

    pub fn is_by_address(self) -> bool {
        self.substatus == addresses::SUBSTATUS
    }

    pub fn carry_out<T: Tracer>(self, decision: &mut Decision, evaluator: &mut Evaluator<T>) {
        if let Some(span) = self.span {
            evaluator.applied(span);
            evaluator.record(|| Step::Applied { span });
        }
        let Some(status) = self.status else {
            evaluator.record(|| Step::note(self.span, self.cause));
            decision.outcome = Outcome::Abort;
            return;
        };
        evaluator.record(|| Step::note(self.span, format!("{status}.{}: {}", self.substatus, self.cause)));
        decision.refuse(status);
    }
}

impl Guards {
    #[inline]
    pub fn check_address(&self, request: &Request) -> Result<(), Denial> {
        self.addresses.as_ref().map_or(Ok(()), |addresses| addresses.check(request.arrival.client))
    }

    /// Request filtering and TLS.
    #[inline]
    pub fn check(&self, scope: &mut RequestScope, decision: &mut Decision) -> Result<(), Stop> {
        let url = &*scope.url;
        if url.rewrites == 0 {
            self.filtering.check_request(scope.request, &url.path, url.folded_path(), &mut scope.variables.buffer)?;
        }
        self.check_path(url.folded_path())?;
        if self.needs_tls.is_some() && !scope.request.arrival.https {
            return Err(Denial::new(403, 4, "TLS is required").at(self.needs_tls).into());
        }
        Ok(decision.enter(self.client_certificate)?)
    }

    pub fn check_path(&self, folded: &[u8]) -> Result<(), Denial> {
        self.filtering.check_path(folded)
    }

    /// `maxAllowedContentLength`, where a `<requestFiltering>` covers the level.
    pub fn body_limit(&self) -> Option<u64> {
        self.filtering.span.map(|_| self.filtering.max_content_length)
    }

    pub fn removes_server_header(&self) -> bool {
        self.filtering.removes_server_header
    }
}
