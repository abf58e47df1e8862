//! The origins that are not HTTP servers: the site's files and its scripts. `content` supplies them, and this sends them.

mod disk;
mod file;
mod script;
mod waiting;

use super::Site;
use super::client::Client;
use super::exchange::Exchange;
use super::failure::{Failure, Side};
use super::workspace::Workspace;
use crate::content;
use crate::content::compression::{self, Effort, Encoder};
use crate::engine::{Outcome, Responded};
use crate::http::{Framing, Headers, Request, Response};

const OVER_THE_RULES_LIMIT: &str = "the request body is larger than the rules allow";
const TOO_LARGE_TO_EDIT: &str = "a rule must read a response that is over --max-response-body";

impl From<content::Error> for Failure {
    fn from(error: content::Error) -> Self {
        // A missing file is no news for the log.
        let side = if error.status == 404 { Side::Client } else { Side::Upstream };
        Self { side, error: error.source, ..Self::client(error.status, error.cause) }
    }
}

impl<'a, C: Client> Exchange<'a, C> {
    /// Carries out `Outcome::File` or `Outcome::Script`, up to the end of the response but not its last flush.
    /// A failure before the head is sent brings the rules' error page for its status, which may call this once more.
    pub async fn serve_locally(&mut self, site: &'a Site, workspace: &mut Workspace) -> Result<(), Failure> {
        if workspace.decision.outcome == Outcome::File {
            self.serve_file(site, workspace).await
        } else {
            Box::pin(self.run_script(site, workspace)).await
        }
    }

    /// Lets the rules edit `Workspace::response`. Returns whether they want its body first.
    #[inline]
    fn rules_need_body(&self, site: &Site, workspace: &mut Workspace) -> Result<bool, Failure> {
        let Workspace { request, decision, response, .. } = workspace;
        match site.rules.respond(request, decision, response, &mut self.worker.scratch.borrow_mut(), None) {
            Responded::Done => Ok(false),
            Responded::NeedsBody => Ok(true),
            Responded::Failed(status) => Err(Failure::replaced(status)),
        }
    }

    /// Sends a response whose body the rules have made, edited or replaced.
    pub fn send_edited(&mut self, request: &Headers, response: &mut Response) {
        if response.content.len() as u64 >= compression::MIN_FILE
            && let Some(coding) = compression::negotiate(request, response)
        {
            coding.label(&mut response.headers);
            response.content = Encoder::new(coding, Effort::Quick).finish(&response.content);
        }
        self.send_held(response);
    }
}

/// Refuses a body by its declared length, before any of it is asked for.
#[inline]
fn check_declared_length(request: &Request, limit: u64, cause: &'static str) -> Result<(), Failure> {
    match request.framing {
        Framing::Length(length) if length > limit => Err(Failure::client(413, cause)),
        _ => Ok(()),
    }
}
