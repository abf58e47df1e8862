//! An exchange that could not be completed: whose fault it was decides the status, the log line and any retry.

use std::{fmt, io};

use crate::http::request::Refusal;

/// As in nginx's logs: closed on purpose, with no response.
pub const ABORTED: u16 = 444;
/// As in nginx's logs. It is never sent.
pub const CLIENT_GONE: u16 = 499;
/// What is logged for an HTTP/2 stream that was reset with `HTTP_1_1_REQUIRED`.
pub const HTTP1_REQUIRED: u16 = 505;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Client,
    Upstream,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The connection ended, or never began.
    Disconnect,
    /// Nothing came in time.
    Timeout,
    /// rerail itself lacked descriptors or memory, which says nothing about the upstream.
    Shortage,
    /// What came was unusable, or was refused.
    Other,
}

#[derive(Debug)]
pub struct Failure {
    /// A failure on the upstream's side is also a warning in the log.
    pub side: Side,
    pub kind: Kind,
    /// The answer, if the client can still be given one.
    pub status: u16,
    pub cause: &'static str,
    pub error: Option<io::Error>,
}

impl Failure {
    pub fn client(status: u16, cause: &'static str) -> Self {
        Self { side: Side::Client, kind: Kind::Other, status, cause, error: None }
    }

    pub fn upstream(status: u16, cause: &'static str) -> Self {
        Self { side: Side::Upstream, ..Self::client(status, cause) }
    }

    /// For `Responded::Failed`. The origin did its work, so it is not blamed.
    pub fn replaced(status: u16) -> Self {
        Self::client(status, "the rules replaced the response with an error page")
    }

    /// One side's connection failed, or with no error, ended too soon.
    pub fn disconnect(side: Side, error: Option<io::Error>) -> Self {
        let (status, cause) = match side {
            Side::Client => (CLIENT_GONE, "the client went away"),
            Side::Upstream => (502, "the upstream's connection ended"),
        };
        Self { side, kind: Kind::Disconnect, status, cause, error }
    }

    pub fn cannot_connect(error: io::Error) -> Self {
        let (kind, status) =
            if crate::runtime::is_shortage(&error) { (Kind::Shortage, 503) } else { (Kind::Disconnect, 502) };
        Self { side: Side::Upstream, kind, status, cause: "cannot connect to the upstream", error: Some(error) }
    }

    pub fn malformed(side: Side, cause: &'static str) -> Self {
        if side == Side::Client { Self::client(400, cause) } else { Self::upstream(502, cause) }
    }

    pub fn silence(side: Side) -> Self {
        let (status, cause) = match side {
            Side::Client => (408, "the client was silent for too long"),
            Side::Upstream => (504, "the upstream was silent for longer than --upstream-timeout"),
        };
        Self { side, kind: Kind::Timeout, status, cause, error: None }
    }

    /// Whether the status is one to send, and not only one to log.
    pub fn has_response(&self) -> bool {
        !matches!(self.status, ABORTED | CLIENT_GONE | HTTP1_REQUIRED)
    }

    pub fn has_lost_client(&self) -> bool {
        self.side == Side::Client && matches!(self.kind, Kind::Disconnect | Kind::Timeout)
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self::client(refusal.status, refusal.cause)
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(self.cause)?;
        self.error.iter().try_for_each(|error| write!(formatter, ": {error}"))
    }
}
