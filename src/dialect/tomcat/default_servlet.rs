//! Tomcat's default servlet, which serves files. Whatever Tomcat would give to Java code cannot be run.

use super::application::{Application, Mapping, Servlet, extension_of};
use super::media_types;
use crate::engine::files::Kind;
use crate::engine::{Decision, Evaluator, Fault, Links, Step, Tracer};
use crate::http::url::split_query;
use crate::http::{Request, assign, split_once};

const IS_JSP: Fault = Fault::cannot_run("the path names JSP source");
const HAS_SERVLET: Fault = Fault::cannot_run("a servlet takes the path");
const IS_GUARDED: Fault = Fault::cannot_run("a filter or a security constraint covers the path");
const MAY_BE_MAPPED: Fault = Fault::cannot_run("the path names no file, and the application's code may map it");
const LISTS_FOLDERS: Fault = Fault::cannot_run("Tomcat lists this folder");
const IS_WRITABLE: Fault = Fault::cannot_run("Tomcat lets clients change the files");

const ALLOWED: &[u8] = b"OPTIONS, GET, HEAD, POST";

/// Tomcat on Linux would send some of these as files.
const JSP_SOURCES: [&[u8]; 5] = [b"jsp", b"jspx", b"jspf", b"tag", b"tagx"];

fn is_private(path: &[u8]) -> bool {
    let first = path.split(|&byte| byte == b'/').nth(1).unwrap_or_default();
    first.eq_ignore_ascii_case(b"WEB-INF") || first.eq_ignore_ascii_case(b"META-INF")
}

impl Mapping {
    fn check_is_plain(&self) -> Result<(), Fault> {
        let extension = extension_of(&self.path).unwrap_or_default();
        match self.servlet {
            Servlet::Declared(span) => Err(HAS_SERVLET.at(span)),
            Servlet::None => Err(MAY_BE_MAPPED),
            Servlet::Jsp => Err(IS_JSP),
            Servlet::Default if JSP_SOURCES.iter().any(|it| extension.eq_ignore_ascii_case(it)) => Err(IS_JSP),
            Servlet::Default => Ok(()),
        }
    }
}

impl Application {
    /// `path` is what the rules have left, decoded and below the context path.
    pub fn serve<T: Tracer>(
        &self,
        path: &[u8],
        request: &Request,
        mapping: &mut Mapping,
        decision: &mut Decision,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        self.map(path, mapping, evaluator);
        if is_private(&mapping.path) {
            evaluator.record(|| Step::note(None, "WEB-INF and META-INF are never served"));
            decision.refuse(404);
            return Ok(());
        }
        if let Some(span) = self.guarded.find(&mapping.path).or_else(|| self.guarded.find(path)) {
            return Err(IS_GUARDED.at(span));
        }
        if mapping.servlet == Servlet::None {
            if self.has_code {
                return Err(MAY_BE_MAPPED);
            }
            evaluator.record(|| Step::note(None, "web.xml maps the default servlet to other paths only"));
            decision.refuse(404);
            return Ok(());
        }
        mapping.check_is_plain()?;
        let kind = self.look_for(mapping, evaluator);
        let lacks_slash = kind == Kind::Folder && !path.ends_with(b"/");
        let is_found = kind == Kind::File || lacks_slash;
        self.check_mounts(&mapping.path, if is_found { kind } else { Kind::Missing })?;
        if !is_found && self.has_code {
            return Err(MAY_BE_MAPPED);
        }
        if !matches!(request.method(), b"GET" | b"HEAD" | b"POST") {
            return self.answer_other_method(request.method(), decision);
        }
        match (kind, self.default_servlet.listings) {
            (Kind::File, _) => self.send(200, mapping, decision),
            _ if lacks_slash => self.add_slash(request, &mut mapping.on_disk, decision),
            (Kind::Folder, Some(span)) => return Err(LISTS_FOLDERS.at(span)),
            _ => _ = decision.refuse(404),
        }
        Ok(())
    }

    /// Redirects to the path as it was sent or rewritten, so its escapes and the client's `;parameters` stay.
    /// `location` is a buffer.
    fn add_slash(&self, request: &Request, location: &mut Vec<u8>, decision: &mut Decision) {
        let (path, query) = match decision.changed_target().map(split_query) {
            // The session id is no part of a rewritten path, and goes after the new slash.
            Some((path, query)) => (split_once(path, b';').map_or(path, |(path, _)| path), query),
            None => (request.path(), request.query()),
        };
        // A browser would take what follows two slashes for a host.
        assign(location, b"/");
        location.extend(path.iter().skip_while(|&&byte| byte == b'/'));
        location.push(b'/');
        if let Some(query) = query {
            location.push(b'?');
            location.extend_from_slice(query);
        }
        self.add_session(location, request, request.path());
        decision.redirect(302, location);
    }

    /// The answer is the same whether or not the path names a file.
    fn answer_other_method(&self, method: &[u8], decision: &mut Decision) -> Result<(), Fault> {
        match (method, self.default_servlet.writable) {
            (b"OPTIONS" | b"PUT" | b"DELETE", Some(span)) => return Err(IS_WRITABLE.at(span)),
            (b"OPTIONS", _) => decision.answer(200).headers.append(b"Allow", ALLOWED),
            (b"PUT" | b"DELETE" | b"TRACE", _) => decision.refuse(405).headers.append(b"Allow", ALLOWED),
            _ => _ = decision.refuse(501),
        }
        Ok(())
    }

    fn send(&self, status: u16, mapping: &mut Mapping, decision: &mut Decision) {
        let links = if self.follows_links { Links::Followed } else { Links::Refused };
        decision.file.set(&mapping.on_disk, self.root.len()).set_links_from(self.root.len(), links);
        let extension = &mut mapping.on_disk;
        assign(extension, extension_of(&mapping.path).unwrap_or_default());
        extension.make_ascii_lowercase();
        let media_type =
            self.media_types.get(extension).map(String::as_str).or_else(|| media_types::by_extension(extension));
        let response = decision.serve_file(status);
        if let Some(media_type) = media_type {
            response.headers.append(b"Content-Type", media_type.as_bytes());
        }
    }

    /// Puts the application's page in place of the error that the decision holds. The fault is for a page that only
    /// Tomcat can make, or any page if `serves_files` is false.
    pub fn show_error_page<T: Tracer>(
        &self,
        serves_files: bool,
        mapping: &mut Mapping,
        decision: &mut Decision,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        let status = decision.response.status;
        let page_for = |status| self.error_pages.iter().find(|page| page.status == status);
        let Some(page) = page_for(Some(status)).or_else(|| page_for(None)) else { return Ok(()) };
        self.map(&page.location, mapping, evaluator);
        let is_file = mapping.check_is_plain().is_ok() && self.look_for(mapping, evaluator) == Kind::File;
        if !serves_files || !is_file || self.check_mounts(&mapping.path, Kind::File).is_err() {
            return Err(Fault::cannot_run("Tomcat makes the page for this error").at(page.span));
        }
        evaluator.record(|| Step::note(page.span, format!("this is the page for {status}")));
        self.send(status, mapping, decision);
        if status == 405 {
            decision.response.headers.append(b"Allow", ALLOWED);
        }
        Ok(())
    }
}
