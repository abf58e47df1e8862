//! From the last pass to a decision: the handler, or a redirect, or an error with its document.
//!
//! Whatever rerail could not run on the way was only noted, and counts here. So an address guard further on has been
//! enforced by then, which the old server could not do: it sees rerail's address for every client.

use super::{Lent, Run};
use crate::dialect::apache::modules::error_document::Form;
use crate::dialect::apache::modules::handler::Handling;
use crate::dialect::apache::modules::options::Enabled;
use crate::dialect::apache::record::{Record, Resource, Route, Stop};
use crate::dialect::apache::url::{below, media_type};
use crate::engine::files::Kind;
use crate::engine::{Decision, Evaluator, Fault, Origin, Outcome, Step, Tracer};
use crate::http::{Headers, assign};

const LOCAL_ERROR_DOCUMENT: Fault = Fault::cannot_run("the error document is a page of the site");
const INCLUDES: Fault = Fault::cannot_run("the file is parsed for server-side includes");

/// An error page is wanted whole, whatever the client has cached of the page that it asked for.
const CONDITIONAL_HEADERS: [&str; 6] =
    ["If-Match", "If-None-Match", "If-Modified-Since", "If-Unmodified-Since", "If-Range", "Range"];

impl Run<'_> {
    #[inline]
    pub(super) fn conclude<T: Tracer>(
        &mut self,
        ended: Result<(), Stop>,
        decision: &mut Decision,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        self.history.answer_is_content = false;
        match ended {
            Err(Stop::Refuse(..) | Stop::Redirect { .. }) if self.shared.depends_on_address => {
                self.shared.forget_gaps()
            }
            // An address guard may lie beyond the fault, so the old server must not be asked.
            Err(Stop::Fault(fault)) if self.server.uses.client_address && !fault.falls_back => return Err(fault),
            _ => {
                self.shared.depends_on_address = false;
                self.enter_gaps(decision)?;
            }
        }
        match ended.and_then(|()| self.handle(decision, evaluator)) {
            Ok(()) => {}
            Err(Stop::Redirect { status, .. }) => _ = decision.redirect(status, self.pass.resource.url.bytes()),
            Err(Stop::Refuse(status, why)) => {
                evaluator.record(|| Step::note(None, format!("{status}: {why}")));
                self.refuse(status, decision, evaluator)?;
            }
            Err(Stop::Fault(fault)) => return Err(fault),
        }
        decision.edits_response = self.edits_response(decision.outcome);
        Ok(())
    }

    /// For a file, script or upstream that has failed.
    pub(super) fn recover<T: Tracer>(
        &mut self,
        status: u16,
        decision: &mut Decision,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        self.history.answer_is_content = false;
        match self.shared.error {
            Some(first_status) => self.let_error_stand(first_status, decision),
            None => self.refuse(status, decision, evaluator)?,
        }
        Ok(())
    }

    #[inline]
    fn enter_gaps(&self, decision: &mut Decision) -> Result<(), Fault> {
        decision.enter(self.shared.gap())?;
        self.shared.doubt.map_or(Ok(()), Err)
    }

    #[inline]
    fn handle<T: Tracer>(&mut self, decision: &mut Decision, evaluator: &mut Evaluator<T>) -> Result<(), Stop> {
        let deployment = self.host.deployment;
        if self.pass.resource.route.is_proxy() {
            let proxy = &self.server.modules.proxy;
            let Lent { chain, mut record, .. } = self.lend();
            proxy.forward(chain, &mut record, decision)?;
        } else if deployment.serves_files() {
            return self.serve(decision, evaluator);
        } else if deployment.is_in_front() {
            // The decision stays at "forward", with no upstream, which the engine turns into the fallback.
            return Ok(());
        } else {
            self.write_target(decision.new_target());
        }
        self.pass_headers_on(decision);
        Ok(())
    }

    /// The default upstream has the same document root and aliases, and is asked for the file by its URL.
    #[inline]
    fn write_target(&self, target: &mut Vec<u8>) {
        let Resource { uri, file, info, query, alias, .. } = &self.pass.resource;
        if alias.is_some() {
            self.host.paths.encode(uri, target);
        } else {
            self.host.paths.encode(below(file.bytes(), &self.host.root).unwrap_or(file.bytes()), target);
            self.host.paths.encode(info, target);
        }
        if target.is_empty() {
            target.push(b'/');
        }
        query.write(target);
    }

    #[inline]
    fn pass_headers_on(&self, decision: &mut Decision) {
        if let Some(edited) = self.shared.edited_headers() {
            decision.edit_headers(self.request).clone_from(edited);
        }
    }

    /// Apache's content handlers.
    fn serve<T: Tracer>(&mut self, decision: &mut Decision, evaluator: &mut Evaluator<T>) -> Result<(), Stop> {
        let modules = &self.server.modules;
        let Lent { chain, mut record, .. } = self.lend();
        if let Some(foreign) = modules.handler.foreign(chain, &record) {
            return Err(foreign.into());
        }
        if record.resource.kind == Kind::File {
            return self.serve_file(decision);
        }
        if modules.handler.check_method(&mut record, decision)? {
            match record.resource.kind {
                Kind::Other => return Err(Stop::Refuse(403, "devices and pipes are never served")),
                Kind::Folder if record.method() != b"POST" => self.list_folder(decision, evaluator)?,
                _ => return Err(Stop::Refuse(404, "there is no such file")),
            }
        }
        self.history.answer_is_content = true;
        Ok(())
    }

    fn list_folder<T: Tracer>(&mut self, decision: &mut Decision, evaluator: &mut Evaluator<T>) -> Result<(), Stop> {
        let modules = &self.server.modules;
        if !modules.options.enabled(&self.pass.chain).has(Enabled::INDEXES) {
            return Err(Stop::Refuse(403, "the folder has no index file, and the option Indexes is off"));
        }
        let Lent { chain, record, .. } = self.lend();
        let folder = record.resource.file.bytes();
        decision.file.set(folder, record.root().len());
        modules.options.restrict_links(chain, &record, &mut decision.file);
        if decision.file.crosses_restricted_link(|path| evaluator.files().details(path).is_link) {
            return Err(Stop::Refuse(403, "a symbolic link leads to the folder, and the options restrict those"));
        }
        let resource = &mut self.pass.resource;
        // With `DirectorySlash Off` it may lack its slash.
        if !resource.file.bytes().ends_with(b"/") {
            resource.file.push(b"/", Origin::INSERTED);
            resource.uri.push(b'/');
        }
        modules.autoindex.list(self, decision, evaluator)?;
        decision.response.status = self.shared.error.unwrap_or(200);
        Ok(self.enter_gaps(decision)?)
    }

    #[inline]
    fn serve_file(&mut self, decision: &mut Decision) -> Result<(), Stop> {
        let modules = &self.server.modules;
        self.pass_headers_on(decision);
        let Lent { chain, history, mut record, .. } = self.lend();
        let record = &mut record;
        decision.file.set(record.resource.file.bytes(), record.root().len());
        modules.options.restrict_links(chain, record, &mut decision.file);
        if record.shared.error.is_some() {
            decision.set_method(record.method());
            drop_conditions(decision.edit_headers(record.request));
        } else {
            decision.body_limit = modules.handler.body_limit(chain);
        }
        let head = &mut decision.serve_file(record.shared.error.unwrap_or(200)).headers;
        modules.mime.add_headers(chain, record, head);
        let content_type = media_type(head.first(b"Content-Type").unwrap_or_default());

        match modules.handler.handling(chain, record, content_type) {
            Handling::Refused(fault) => return Err(fault.into()),
            Handling::Php(handler) => {
                modules.handler.check_path_info(true, chain, record)?;
                modules.handler.run_script(handler, &history.previous, chain, record, decision)?;
            }
            Handling::AsItIs => {
                if modules.options.enabled(chain).has(Enabled::INCLUDES)
                    && let Some(span) = modules.filters.includes(record.resource.name(), content_type, chain)
                {
                    return Err(INCLUDES.at(span).into());
                }
                if modules.handler.check_method(record, decision)? {
                    modules.handler.check_path_info(false, chain, record)?;
                } else {
                    history.answer_is_content = true;
                }
            }
        }
        Ok(())
    }

    fn refuse<T: Tracer>(
        &mut self,
        status: u16,
        decision: &mut Decision,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        let error_documents = &self.server.modules.error_document;
        let Lent { chain, mut record, .. } = self.lend();
        add_challenge(status, &mut record);
        decision.refuse(status);
        let Some(document) = error_documents.find(status, chain) else { return Ok(()) };
        let deployment = record.host.deployment;
        let has_body = !record.request.framing.is_empty() || record.request.upgrade().is_some();
        if document.form == Form::Path && deployment.is_in_front() {
            return if record.shared.depends_on_address { Ok(()) } else { Err(LOCAL_ERROR_DOCUMENT.at(document.span)) };
        }
        // The body of a refused request must not reach the upstream.
        if document.form == Form::Path && has_body && !deployment.serves_files() {
            return Ok(());
        }
        document.expand(&mut record, evaluator)?;
        match document.form {
            Form::Url => _ = decision.redirect(302, record.resource.url.bytes()),
            Form::Path => return self.fetch_error_document(status, has_body, decision, evaluator),
            Form::Message | Form::Stock => {
                let response = decision.answer(status);
                response.headers.append(b"Content-Type", b"text/html; charset=iso-8859-1");
                assign(&mut response.content, record.resource.url.bytes());
            }
        }
        Ok(())
    }

    fn fetch_error_document<T: Tracer>(
        &mut self,
        status: u16,
        has_body: bool,
        decision: &mut Decision,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        let must_not_fall_back = self.shared.depends_on_address;
        self.shared.error = Some(status);
        self.history.refused_chain.copy_from(&self.pass.chain);
        self.history.refused_env.copy_from(&self.pass.resource.env);
        self.pass.resource.vary.clear();
        self.pass.resource.env.set(b"REQUEST_METHOD", self.request.method(), Origin::CLIENT)?;
        let fetched = self.redirect_internally(evaluator).and_then(|()| self.passes(evaluator)).and_then(|()| {
            self.enter_gaps(decision)?;
            if has_body && self.pass.resource.route != Route::File {
                return Err(Stop::Refuse(status, "the request's body must not reach an upstream"));
            }
            decision.outcome = Outcome::Forward;
            self.handle(decision, evaluator)
        });
        match fetched {
            Ok(()) if decision.outcome == Outcome::Forward => self.ask_upstream_for_error_document(decision),
            Ok(()) => {}
            Err(Stop::Fault(fault)) if !(fault.falls_back && must_not_fall_back) => {
                return Err(Fault { status, ..fault });
            }
            Err(Stop::Redirect { status, by_rule: true }) => {
                _ = decision.redirect(status, self.pass.resource.url.bytes())
            }
            Err(stop) => {
                if let Stop::Refuse(its_status, _) = stop {
                    add_challenge(its_status, &mut self.lend().record);
                }
                evaluator.record(|| Step::note(None, "the error document cannot be fetched, so the error stands"));
                self.let_error_stand(status, decision);
            }
        }
        Ok(())
    }

    fn let_error_stand(&mut self, status: u16, decision: &mut Decision) {
        self.pass.chain.copy_from(&self.history.refused_chain);
        self.pass.resource.env.copy_from(&self.history.refused_env);
        decision.refuse(status);
    }

    fn ask_upstream_for_error_document(&mut self, decision: &mut Decision) {
        decision.set_method(self.lend().record.method());
        let target = &mut self.shared.buffer;
        assign(target, decision.changed_target().unwrap_or_default());
        let headers = decision.edit_headers(self.request);
        drop_conditions(headers);
        // An application that routes by this header would otherwise serve the very URL that was refused.
        headers.set(b"X-Original-URL", target);
    }
}

fn add_challenge(status: u16, record: &mut Record) {
    if status == 401 && !record.resource.challenge.is_empty() {
        record.shared.always_headers.set(b"WWW-Authenticate", &record.resource.challenge);
    }
}

fn drop_conditions(headers: &mut Headers) {
    headers.retain(|field| !CONDITIONAL_HEADERS.iter().any(|name| name.as_bytes().eq_ignore_ascii_case(field.name)));
}
