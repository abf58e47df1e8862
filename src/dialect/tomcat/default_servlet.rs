//! Tomcat's default servlet, which serves files. Whatever Tomcat would give to Java code cannot be run.

use super::application::{Application, Mapping, Servlet, extension_of};
use crate::engine::files::Kind;
use crate::engine::{Decision, Evaluator, Fault, Links, Step, Tracer, media_types};
use crate::http::escape::Escaper;
use crate::http::{Request, assign};

const IS_JSP: Fault = Fault::cannot_run("the path names JSP source");
const HAS_SERVLET: Fault = Fault::cannot_run("a servlet takes the path");
const IS_GUARDED: Fault = Fault::cannot_run("a filter or a security constraint covers the path");
const MAY_BE_MAPPED: Fault = Fault::cannot_run("the path names no file, and the application's code may map it");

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
        mapping.check_is_plain()?;
        match self.look_for(mapping, evaluator) {
            Kind::File if matches!(request.method(), b"GET" | b"HEAD" | b"POST") => self.send(200, mapping, decision),
            Kind::File => decision.refuse(405).headers.append(b"Allow", b"GET, HEAD, POST"),
            Kind::Folder if !path.ends_with(b"/") => {
                let target = decision.changed_target().unwrap_or(request.target_as_sent());
                let location = &mut mapping.on_disk;
                assign(location, &self.context_path.encoded);
                Escaper::PATH.escape(path, location);
                location.push(b'/');
                location.extend_from_slice(&target[memchr::memchr(b'?', target).unwrap_or(target.len())..]);
                decision.redirect(302, location);
            }
            _ if self.has_code => return Err(MAY_BE_MAPPED),
            _ => _ = decision.refuse(404),
        }
        Ok(())
    }

    fn send(&self, status: u16, mapping: &mut Mapping, decision: &mut Decision) {
        decision.file.set(&mapping.on_disk, self.root.len()).set_links_from(self.root.len(), Links::Refused);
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
        if !serves_files || !is_file {
            return Err(Fault::cannot_run("Tomcat makes the page for this error").at(page.span));
        }
        evaluator.record(|| Step::note(page.span, format!("this is the page for {status}")));
        self.send(status, mapping, decision);
        Ok(())
    }
}
