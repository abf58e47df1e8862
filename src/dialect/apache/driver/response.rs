//! What modules do to a response's head, in the order of Apache's output filters.
//!
//! Each edit stands here twice. `edit_head` makes it, but runs only if `edits_response` said that there might be one.

use std::mem::swap;

use super::{Lent, Run};
use crate::dialect::apache::modules::handler::is_script_extension;
use crate::dialect::apache::record::Route;
use crate::dialect::apache::url::extensions;
use crate::dialect::common::vary::Vary;
use crate::engine::files::Kind;
use crate::engine::{Evaluator, Fault, Outcome, Tracer};
use crate::http::{Codings, Headers, Response};

impl Run<'_> {
    /// Whether anything below could apply, or an error document could be needed.
    #[inline]
    pub(super) fn edits_response(&mut self, outcome: Outcome) -> bool {
        let modules = &self.server.modules;
        let Lent { chain, record, .. } = self.lend();
        let resource = &*record.resource;
        let by_rules =
            record.shared.always_headers.iter().len() > 0 || !resource.vary.is_empty() || record.shared.error.is_some();
        let by_outcome = || match outcome {
            Outcome::Forward => !resource.forced_type.is_empty() || modules.proxy.maps_in_reverse(chain, &record),
            _ => modules.handler.withholds_etag(chain) || modules.filters.has_any(chain),
        };
        let may_recover = || record.host.deployment.serves_files() && modules.error_document.has_any(chain);
        by_rules
            || modules.headers.edits_response(chain)
            || modules.expires.is_active(chain)
            || by_outcome()
            || may_recover()
    }

    pub(super) fn edit_response<T: Tracer>(
        &mut self,
        outcome: Outcome,
        response: &mut Response,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        if let (Outcome::Forward, Some(status)) = (outcome, self.shared.error) {
            response.status = status;
            response.reason.clear();
        }
        self.shared.response_status = response.status;
        swap(&mut self.shared.response_headers, &mut response.headers);
        let codings = self.edit_head(outcome, evaluator);
        swap(&mut self.shared.response_headers, &mut response.headers);
        for field in self.shared.always_headers.iter() {
            response.headers.append(field.name, field.value);
        }
        join_vary(&mut response.headers, &mut self.pass.resource.vary);
        response.codings = codings?;
        Ok(())
    }

    /// Edits `Shared::response_headers` and `Shared::always_headers`.
    fn edit_head<T: Tracer>(&mut self, outcome: Outcome, evaluator: &mut Evaluator<T>) -> Result<Codings, Fault> {
        let modules = &self.server.modules;
        // It is false for stock errors and redirects, which Apache's output filters never see.
        let is_content = match outcome {
            Outcome::Answer => self.history.answer_is_content,
            Outcome::Forward => !self.is_upstreams_stock_page(),
            _ => true,
        };
        let Lent { chain, mut record, .. } = self.lend();
        let record = &mut record;
        if outcome == Outcome::Forward && modules.proxy.maps_in_reverse(chain, record) {
            modules.proxy.map_in_reverse(chain, record, evaluator)?;
        }
        if outcome == Outcome::Forward && is_content && !record.resource.forced_type.is_empty() {
            record.shared.response_headers.set(b"Content-Type", &record.resource.forced_type);
        }
        if outcome == Outcome::File && modules.handler.withholds_etag(chain) {
            record.shared.response_headers.remove(b"ETag");
        }
        if is_content || outcome == Outcome::Answer {
            modules.expires.add_headers(chain, record);
        }
        modules.headers.edit_response(is_content, chain, record, evaluator)?;
        if is_content && outcome != Outcome::Forward {
            modules.filters.codings(chain, record, evaluator)
        } else {
            Ok(Codings::default())
        }
    }

    /// Whether the default upstream's response is an error or redirect that Apache would have made itself, because the
    /// site's files show that no script stands behind the URL.
    fn is_upstreams_stock_page(&self) -> bool {
        let resource = &self.pass.resource;
        let status = self.shared.response_status;
        let is_stock = match resource.kind {
            Kind::File => status >= 400 && !extensions(resource.name()).any(is_script_extension),
            Kind::Missing => status == 404,
            Kind::Folder | Kind::Other => false,
        };
        is_stock && self.host.has_tree && resource.route == Route::File && self.shared.error.is_none()
    }
}

/// Makes one `Vary` line of all, with no repeats. `names` is working space.
fn join_vary(headers: &mut Headers, names: &mut Vary) {
    names.clear();
    for line in headers.all(b"Vary") {
        names.note_all(line);
    }
    if !names.is_empty() {
        headers.set(b"Vary", names.list());
        names.clear();
    }
}
