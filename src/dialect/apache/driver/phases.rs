//! The phases of one pass, in Apache's order, and the internal redirects that lead from one pass to the next.

use std::mem::take;

use super::{Lent, Run};
use crate::dialect::apache::modules::options::Enabled;
use crate::dialect::apache::modules::rewrite::Translation;
use crate::dialect::apache::modules::{env, proxy};
use crate::dialect::apache::record::{Record, Resource, Route, Stop};
use crate::dialect::apache::section::{self, Chain};
use crate::dialect::apache::url::below;
use crate::engine::files::Kind;
use crate::engine::{Evaluator, Fault, Origin, Step, Tracer};
use crate::http::url::{DotRules, resolve_dots, split_query};
use crate::http::{assign, split_once};

const NO_TREE: Fault = Fault::cannot_run("the rules go by the site's folders, and there is no copy of them here");
const PRIVATE: Fault = Fault::cannot_run("the URL names a rule or password file");

impl Run<'_> {
    /// What Apache does from reading a request up to its handler.
    #[inline]
    pub(super) fn pass<T: Tracer>(&mut self, evaluator: &mut Evaluator<T>) -> Result<(), Stop> {
        self.after_reading(evaluator)?;
        self.translate(evaluator)?;
        self.pass_from_file(evaluator)
    }

    /// The phases after the URL has been translated.
    #[inline]
    pub(super) fn pass_from_file<T: Tracer>(&mut self, evaluator: &mut Evaluator<T>) -> Result<(), Stop> {
        self.merge_sections(evaluator)?;
        self.check_access(evaluator)?;
        self.negotiate(evaluator)?;
        self.fix_up(evaluator)
    }

    /// Only the server's own lines have a say yet.
    #[inline]
    fn after_reading<T: Tracer>(&mut self, evaluator: &mut Evaluator<T>) -> Result<(), Stop> {
        let modules = &self.server.modules;
        let Lent { chain, mut record, .. } = self.lend();
        if !record.resource.is_subrequest() {
            modules.env.set_if(chain.servers(), &mut record, evaluator)?;
            modules.headers.edit_request_early(chain, &mut record, evaluator)?;
        }
        Ok(())
    }

    /// Decides whether the URL is answered, is proxied, or names a file. The first module that wants it has it.
    #[inline]
    fn translate<T: Tracer>(&mut self, evaluator: &mut Evaluator<T>) -> Result<(), Stop> {
        let modules = &self.server.modules;
        let Lent { chain, locations, rewrite, mut record, .. } = self.lend();
        let record = &mut record;
        modules.walk.find_locations(locations, record, evaluator)?;
        modules.walk.merge_locations_and_branches(locations, chain, record, evaluator)?;

        let translation = modules.rewrite.run_server_rules(rewrite, chain, record, evaluator)?;
        if translation == Translation::NewUri {
            modules.walk.find_locations(locations, record, evaluator)?;
        }
        if translation != Translation::Settled {
            modules.proxy.pass(chain, record, evaluator)?;
        }
        if record.resource.route.is_proxy() {
            proxy::route_fastcgi_to_file(record)?;
            return if record.resource.route.is_proxy() { Ok(()) } else { place_below_root(true, record) };
        }
        if translation != Translation::Settled {
            modules.redirect.redirect(chain.servers(), chain, record, evaluator)?;
            if modules.alias.translate(chain, record, evaluator)? {
                return Ok(());
            }
        }
        place_below_root(translation == Translation::Settled, record)
    }

    /// Lists every section and `.htaccess` file that governs the resource.
    #[inline]
    fn merge_sections<T: Tracer>(&mut self, evaluator: &mut Evaluator<T>) -> Result<(), Stop> {
        let server = self.server;
        let walk = &server.modules.walk;
        let Lent { chain, locations, mut record, .. } = self.lend();
        let record = &mut record;
        chain.reset(&record.host.servers);
        if record.resource.route.is_proxy() {
            walk.merge_proxies(chain, record, evaluator)?;
        } else if record.host.has_tree || server.uses.folders {
            walk.merge_folders_and_files(chain, record, evaluator)?;
            if let Some(span) = record.host.needs_tree
                && !record.host.has_tree
            {
                record.doubt(NO_TREE.at(span));
            }
        }
        walk.merge_locations_and_branches(locations, chain, record, evaluator)?;
        if server.has_gaps {
            for &id in chain.sections() {
                record.shared.note_gap(server.sections[id].gap);
            }
        }
        trace_sections(chain, record, evaluator);
        Ok(())
    }

    #[inline]
    fn check_access<T: Tracer>(&mut self, evaluator: &mut Evaluator<T>) -> Result<(), Stop> {
        let modules = &self.server.modules;
        let Lent { chain, mut record, .. } = self.lend();
        if !record.resource.is_subrequest() {
            modules.env.set_if(chain.sections(), &mut record, evaluator)?;
        }
        let deployment = record.host.deployment;
        let is_private =
            || record.resource.route == Route::File && modules.walk.access_files.is_private(record.resource.name());
        if deployment.serves_files() && is_private() {
            return Err(Stop::Refuse(403, "rule and password files are never served"));
        }
        if deployment.is_in_front() && is_private() {
            record.doubt(PRIVATE);
        }
        modules.access.check(chain, &mut record, evaluator)
    }

    /// `MultiViews`.
    #[inline]
    fn negotiate<T: Tracer>(&mut self, evaluator: &mut Evaluator<T>) -> Result<(), Stop> {
        let modules = &self.server.modules;
        let Resource { kind, route, .. } = self.pass.resource;
        let deployment = self.host.deployment;
        let is_wanted = kind == Kind::Missing && route == Route::File && deployment.stands_for_web_server();
        if is_wanted && modules.options.enabled(&self.pass.chain).has(Enabled::MULTI_VIEWS) {
            modules.negotiation.choose(&modules.mime, self, evaluator)?;
        }
        Ok(())
    }

    /// The last word on where the request goes, and with what.
    #[inline]
    fn fix_up<T: Tracer>(&mut self, evaluator: &mut Evaluator<T>) -> Result<(), Stop> {
        let server = self.server;
        let modules = &server.modules;
        let Lent { chain, rewrite, mut record, .. } = self.lend();
        let record = &mut record;
        // A file that `MultiViews` has chosen may have been rewritten already.
        if !chain.sections().is_empty() && record.resource.route != Route::InternalRedirect {
            let links = || modules.options.enabled(chain).links();
            modules.rewrite.run_directory_rules(links, rewrite, chain, record, evaluator)?;
            modules.redirect.redirect(chain.sections(), chain, record, evaluator)?;
        }
        modules.env.set(chain, record, evaluator)?;
        modules.dir.add_slash(chain, record, evaluator)?;

        // An old server finds index files itself, and can enforce all of their guards but those that go by address.
        let is_left_to_old_server = record.host.deployment.is_in_front() && !server.uses.client_address;
        if record.resource.kind != Kind::File && record.resource.route == Route::File && !is_left_to_old_server {
            let has_handler = modules.handler.claims(chain, record);
            modules.dir.find_stand_in(has_handler, self, evaluator)?;
        }
        let Lent { chain, mut record, .. } = self.lend();
        if !record.resource.is_subrequest() {
            modules.headers.edit_request(chain, &mut record, evaluator)?;
        }
        Ok(())
    }

    #[inline]
    pub(super) fn begin_request<T: Tracer>(&mut self, evaluator: &mut Evaluator<T>) -> Result<(), Stop> {
        let sections = &self.server.sections;
        self.shared.reset();
        self.history.previous.clear();
        self.pass.rewrite.reset();
        self.pass.resource.env.clear();
        self.pass.resource.vary.clear();
        if let [_, own] = self.host.servers[..] {
            evaluator.record(|| Step::note(sections[own].span, "this virtual host serves the request"));
        }
        if self.server.has_gaps {
            for &id in &self.host.servers {
                self.shared.note_gap(sections[id].gap);
            }
        }
        self.begin_pass(self.request.path(), self.request.query())?;
        if self.request.has_fragment() {
            return Err(Stop::Refuse(400, "the request target holds a `#`"));
        }
        if !self.host.allows_trace && self.request.method() == b"TRACE" {
            return Err(Stop::Refuse(405, "TraceEnable is off"));
        }
        Ok(())
    }

    #[inline]
    pub(super) fn begin_pass(&mut self, path: &[u8], query: Option<&[u8]>) -> Result<(), Stop> {
        self.pass.chain.reset(&self.host.servers);
        let resource = &mut self.pass.resource;
        resource.reset();
        resource.query.set(query);
        Ok(self.host.paths.decode(path, &mut resource.uri, &mut self.shared.buffer)?)
    }

    /// Runs passes until one ends in something other than an internal redirect.
    pub(super) fn passes<T: Tracer>(&mut self, evaluator: &mut Evaluator<T>) -> Result<(), Stop> {
        for redirects in 0..=self.host.internal_redirects {
            if redirects > 2 {
                evaluator.check_budget()?;
            }
            if redirects > 0 {
                self.redirect_internally(evaluator)?;
            }
            self.pass(evaluator)?;
            if self.pass.resource.route != Route::InternalRedirect {
                return Ok(());
            }
        }
        Err(Fault::new(500, "the request was redirected internally too often").into())
    }

    /// Begins a pass on `Resource::url`, read as a new request target.
    pub(super) fn redirect_internally<T: Tracer>(&mut self, evaluator: &mut Evaluator<T>) -> Result<(), Stop> {
        let Lent { history, mut record, .. } = self.lend();
        if record.host.deployment.serves_files() {
            history.previous.remember(record.resource);
        }
        env::rename_for_redirect(&mut record, &mut history.previous_env)?;

        let target = take(&mut self.pass.resource.url);
        evaluator
            .record(|| Step::note(None, format!("internal redirect to {}", String::from_utf8_lossy(target.bytes()))));
        let without_fragment = split_once(target.bytes(), b'#').map_or(target.bytes(), |(before, _)| before);
        let (path, query) = split_query(without_fragment);
        let begun = self.begin_pass(path, query);
        self.pass.resource.url = target;
        begun
    }
}

/// The core's translation: the file is the URL's path below the document root, or the path that rules have made.
#[inline]
fn place_below_root(is_rewritten: bool, record: &mut Record) -> Result<(), Stop> {
    let root = &record.host.root;
    let Resource { file, uri, .. } = &mut *record.resource;
    let path = &mut record.shared.buffer;
    assign(path, if is_rewritten { below(file.bytes(), root).unwrap_or(file.bytes()) } else { uri });
    if !resolve_dots(path, DotRules::USUAL) {
        return Err(Stop::Refuse(403, "the rewritten path climbs above the document root"));
    }
    file.clear().push(root, Origin::INSERTED);
    file.push(path, Origin::CLIENT);
    Ok(())
}

#[inline]
fn trace_sections<T: Tracer>(chain: &Chain, record: &Record, evaluator: &mut Evaluator<T>) {
    if record.resource.is_subrequest() {
        return;
    }
    for section in chain.sections().iter().map(|&id| &record.sections[id]).filter(|section| section.span.is_some()) {
        let kind = if section.kind == section::Kind::AccessFile { "file" } else { "section" };
        evaluator.record(|| Step::note(section.span, format!("this {kind} applies")));
    }
}
