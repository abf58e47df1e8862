//! The origins that are not HTTP servers: the site's files and its scripts.

use super::Site;
use super::client::Client;
use super::exchange::Exchange;
use super::failure::Failure;
use super::workspace::Workspace;

impl<'a, C: Client> Exchange<'a, C> {
    /// Carries out `Outcome::File` or `Outcome::Script`, up to the end of the response but not its last flush.
    ///
    /// The request's body comes from `invite_body` and `read_body_piece`. A response in memory goes to `send_held`.
    /// Any other goes to `Client::send_head`, then `Sink::write` with a `flush` between pieces, then `Client::end_body`;
    /// `progress.status` is set with the head. `Sink::verbatim` gives the stream where the body needs no framing.
    ///
    /// A failure before the head is sent brings the rules' error page for its status, which may call this once more.
    pub async fn serve_locally(&mut self, _site: &'a Site, _workspace: &mut Workspace) -> Result<(), Failure> {
        Err(Failure::upstream(501, "files and scripts are not served"))
    }
}
