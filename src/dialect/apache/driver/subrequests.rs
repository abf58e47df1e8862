//! Asks what would become of another URL, as Apache does to find an index file or to list a folder.

use std::mem::swap;

use super::{Lent, Pass, Run};
use crate::dialect::apache::record::{Lookup, Record, Resource, Stop, Subrequests};
use crate::dialect::apache::section::Chain;
use crate::dialect::apache::url::{folder_and_name, path_info_start};
use crate::engine::{Evaluator, Origin, Step, Tracer};
use crate::http::assign;
use crate::http::url::split_query;

impl Subrequests for Run<'_> {
    fn current(&mut self) -> (&Chain, Record<'_>) {
        let Lent { chain, record, .. } = self.lend();
        (chain, record)
    }

    fn look_up<T: Tracer>(&mut self, lookup: Lookup, evaluator: &mut Evaluator<T>) -> Result<Option<Stop>, Stop> {
        evaluator.check_budget()?;
        let Pass { resource: parent, subrequest, .. } = &mut *self.pass;
        let (pass, applied) = &mut **subrequest.get_or_insert_default();
        pass.rewrite.reset();
        pass.resource.reset();
        pass.resource.nesting = parent.nesting + 1;
        if pass.resource.nesting > self.host.internal_redirects {
            applied.clear();
            return Ok(Some(Stop::Refuse(500, "subrequests nest too deeply")));
        }
        pass.resource.env.copy_from(&parent.env);
        pass.resource.vary.clear();

        let mut run = Run { pass, shared: self.shared, history: self.history, ..*self };
        let ended = evaluator.set_applied_aside(applied, |evaluator| run.run_subrequest(lookup, parent, evaluator));
        match ended {
            Ok(()) => Ok(None),
            // What closes one folder does not spoil the listing of its parent.
            Err(Stop::Fault(fault)) if matches!(lookup, Lookup::Entry(_)) && !fault.is_stale_rules() => {
                Ok(Some(Stop::Refuse(fault.status, fault.cause)))
            }
            Err(fault @ Stop::Fault(_)) => Err(fault),
            Err(stop) => Ok(Some(stop)),
        }
    }

    fn found(&mut self) -> (&Chain, &Resource) {
        let (pass, _) = &**self.pass.subrequest.get_or_insert_default();
        (&pass.chain, &pass.resource)
    }

    fn adopt<T: Tracer>(&mut self, evaluator: &mut Evaluator<T>) {
        self.note_applied(evaluator);
        let Pass { resource, chain, subrequest, .. } = &mut *self.pass;
        let (found, _) = &mut **subrequest.get_or_insert_default();
        swap(chain, &mut found.chain);
        swap(resource, &mut found.resource);
        let former = &mut found.resource;
        resource.nesting = former.nesting;
        resource.vary.note_all(former.vary.list());
        // As in Apache, a login that only the subrequest asked for names no user.
        swap(&mut resource.user, &mut former.user);
        evaluator.record(|| Step::note(None, format!("{} stands in", String::from_utf8_lossy(&resource.uri))));
    }

    fn adopt_answer<T: Tracer>(&mut self, evaluator: &mut Evaluator<T>) {
        self.note_applied(evaluator);
        let Pass { resource, subrequest, .. } = &mut *self.pass;
        let (found, _) = &mut **subrequest.get_or_insert_default();
        swap(&mut resource.url, &mut found.resource.url);
        swap(&mut resource.challenge, &mut found.resource.challenge);
    }
}

impl Run<'_> {
    fn note_applied<T: Tracer>(&mut self, evaluator: &mut Evaluator<T>) {
        for span in self.pass.subrequest.iter_mut().flat_map(|subrequest| subrequest.1.drain(..)) {
            evaluator.applied(span);
        }
    }

    fn run_subrequest<T: Tracer>(
        &mut self,
        lookup: Lookup,
        parent: &Resource,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Stop> {
        match lookup {
            Lookup::Url(url) => {
                self.begin_at_url(url, parent)?;
                let uri = &self.pass.resource.uri;
                evaluator
                    .record(|| Step::note(None, format!("a subrequest looks at {}", String::from_utf8_lossy(uri))));
                return self.pass(evaluator);
            }
            Lookup::Variant(name) => {
                self.begin_at_name(name, &parent.info, parent);
                self.pass.resource.query.set(parent.query.get());
            }
            Lookup::Entry(name) => self.begin_at_name(name, b"", parent),
        }
        let walk = &self.server.modules.walk;
        let Lent { locations, mut record, .. } = self.lend();
        walk.find_locations(locations, &mut record, evaluator)?;
        self.pass_from_file(evaluator)
    }

    fn begin_at_url(&mut self, url: &[u8], parent: &Resource) -> Result<(), Stop> {
        let (path, own_query) = split_query(url);
        let mut whole = std::mem::take(&mut self.pass.resource.url);
        let whole_path = whole.clear().piece(Origin::CLIENT);
        if !path.starts_with(b"/") {
            self.host.paths.encode(folder_and_name(&parent.uri).0, whole_path);
        }
        whole_path.extend_from_slice(path);
        let begun = self.begin_pass(whole_path, own_query.or(parent.query.get()));
        self.pass.resource.url = whole;
        begun
    }

    /// The URL is not translated: the file lies beside the parent's.
    fn begin_at_name(&mut self, name: &[u8], info: &[u8], parent: &Resource) {
        let resource = &mut self.pass.resource;
        assign(&mut resource.uri, folder_and_name(&parent.uri[..path_info_start(&parent.uri, &parent.info)]).0);
        resource.uri.extend(name.iter().chain(info));
        resource.file.push(folder_and_name(parent.file.bytes()).0, Origin::INSERTED);
        resource.file.piece(Origin::CLIENT).extend(name.iter().chain(info));
        resource.alias = parent.alias;
        resource.query.set(None);
    }
}
