//! One request: its application, the valve, and then the upstream or the default servlet.

use super::application::Mapping;
use super::{Tomcat, url, valve};
use crate::engine::files::Kind;
use crate::engine::{Decision, Driver, Evaluator, Fault, Outcome, Responded, Step, Tracer};
use crate::http::{Request, Response, assign};

const OTHER_APPLICATION: Fault = Fault::cannot_run("the path belongs to another application");
const UNKNOWN_WELCOME_FILE: Fault =
    Fault::cannot_run("the rules would see a folder's welcome file, and rerail lacks some of the application's files");

#[derive(Default)]
pub struct State {
    /// Decoded, with the context path: the request's, and after the valve the rewritten one.
    path: Vec<u8>,
    mapping: Mapping,
    valve: valve::State,
}

impl Driver for Tomcat {
    type State = State;

    fn decide<T: Tracer>(
        &self,
        request: &Request,
        State { path, mapping, valve }: &mut State,
        decision: &mut Decision,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        let Self { application, deployment, .. } = self;
        url::decode_path(request.path(), path)?;
        let Some(inside) = application.context_path.strip(path) else {
            evaluator.record(|| Step::note(None, "the path is outside the context path, so no rule sees it"));
            return if deployment.serves_files() { self.leave_to_other_application(decision) } else { Ok(()) };
        };
        if inside.is_empty() && !application.servlets.takes_all() {
            self.redirect_to_context_root(request, path, decision);
            return Ok(());
        }
        application.map(inside, mapping, evaluator);
        let may_lack_welcome_file = self.valve.is_in_application
            && inside.ends_with(b"/")
            && (self.valve.leaves_file_tests || application.check_mounts(inside, Kind::Missing).is_err());

        let mut run = self.valve.start(application, mapping, request, valve);
        run.apply_rules(path, decision, evaluator)?;
        // The old server would see rerail's address, so an answer that may rest on the client's has to stand.
        let may_fall_back = deployment.has_fallback() && !(run.has_read_address && decision.outcome == Outcome::Answer);
        if may_lack_welcome_file && may_fall_back {
            return Err(UNKNOWN_WELCOME_FILE);
        }

        let serves_files = deployment.serves_files();
        if serves_files && decision.outcome == Outcome::Forward {
            let inside = &path[application.context_path.decoded.len()..];
            application.serve(inside, request, mapping, decision, evaluator)?;
        }
        let is_error = decision.outcome == Outcome::Answer && decision.response.status >= 400;
        // `R=404` sends its Location, and no page.
        if is_error
            && decision.response.headers.first(b"Location").is_none()
            && (serves_files || deployment.is_in_front())
        {
            let shown = application.show_error_page(serves_files, mapping, decision, evaluator);
            if may_fall_back {
                shown?;
            }
        }
        decision.edits_response = valve.edits_response() || (serves_files && !application.error_pages.is_empty());
        Ok(())
    }

    fn recover<T: Tracer>(
        &self,
        _: &Request,
        _: u16,
        state: &mut State,
        decision: &mut Decision,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        self.application.show_error_page(self.deployment.serves_files(), &mut state.mapping, decision, evaluator)
    }

    fn respond<T: Tracer>(
        &self,
        _: &Request,
        state: &mut State,
        decision: &Decision,
        response: &mut Response,
        _: &mut Evaluator<T>,
    ) -> Result<Responded, Fault> {
        let is_error = decision.outcome != Outcome::Forward && response.status != 200;
        state.valve.edit_response(is_error, response);
        Ok(Responded::Done)
    }
}

impl Tomcat {
    fn leave_to_other_application(&self, decision: &mut Decision) -> Result<(), Fault> {
        if self.deployment.has_fallback() {
            return Err(OTHER_APPLICATION);
        }
        decision.refuse(404);
        Ok(())
    }

    /// Adds the slash to `/app`. `location` is a buffer.
    fn redirect_to_context_root(&self, request: &Request, location: &mut Vec<u8>, decision: &mut Decision) {
        assign(location, &self.application.context_path.encoded);
        location.push(b'/');
        for (mark, part) in [(b';', self.application.session_in(request.path())), (b'?', request.query())] {
            if let Some(part) = part {
                location.push(mark);
                location.extend_from_slice(part);
            }
        }
        decision.redirect(302, location);
    }
}
