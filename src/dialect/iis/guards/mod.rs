//! The sections under `<security>` that refuse requests.

mod addresses;
mod filtering;

use std::sync::Arc;

pub use self::addresses::{AddressEntry, AddressIndex, IpSecurity};
pub use self::filtering::{Filtering, FilteringRule, Listed, Sequences};
use crate::engine::{Decision, Evaluator, Outcome, Span, Step, Tracer};
use crate::http::Request;

#[derive(Clone, Default)]
pub struct Guards {
    pub addresses: Option<Arc<IpSecurity>>,
    pub filtering: Option<Arc<Filtering>>,
    /// `<access sslFlags="Ssl">`.
    pub needs_tls: Option<Span>,
}

pub struct Denial {
    /// `None` closes the connection.
    status: Option<u16>,
    span: Span,
    /// With IIS's status and substatus, which operators know from its logs.
    cause: &'static str,
}

impl Denial {
    pub fn carry_out<T: Tracer>(self, decision: &mut Decision, evaluator: &mut Evaluator<T>) {
        evaluator.applied(self.span);
        evaluator.record(|| Step::Applied { span: self.span });
        evaluator.record(|| Step::note(self.span, self.cause));
        match self.status {
            Some(status) => _ = decision.refuse(status),
            None => decision.outcome = Outcome::Abort,
        }
    }
}

impl Guards {
    /// `path` is the current one, and `folded` is that in lower case.
    #[inline]
    pub fn check(
        &self,
        request: &Request,
        path: &[u8],
        folded: &[u8],
        is_rewritten: bool,
        spare: &mut Vec<u8>,
    ) -> Result<(), Denial> {
        if let Some(filtering) = &self.filtering {
            if !is_rewritten {
                filtering.check_request(request, path, folded, spare)?;
            }
            filtering.check_path(folded)?;
        }
        if let Some(addresses) = &self.addresses {
            addresses.check(request.arrival.client)?;
        }
        match self.needs_tls {
            Some(span) if !request.arrival.https => {
                Err(Denial { status: Some(403), span, cause: "403.4: TLS is required" })
            }
            _ => Ok(()),
        }
    }

    pub fn removes_server_header(&self) -> bool {
        self.filtering.as_ref().is_some_and(|filtering| filtering.removes_server_header)
    }
}
