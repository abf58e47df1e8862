//! An exchange that could not be completed: whose fault it was decides the status, the log line and any retry.

use std::{fmt, io};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Client,
    Upstream,
}

#[derive(Debug)]
pub struct Failure {
    pub side: Side,
    /// The answer, if the client can still be given one.
    pub status: u16,
    pub cause: &'static str,
    pub error: Option<io::Error>,
    /// The connection ended or never began, as opposed to carrying something unusable or nothing in time.
    pub is_disconnect: bool,
}

/// As in nginx's logs. It is never sent.
pub const CLIENT_GONE: u16 = 499;

impl Failure {
    pub fn client(status: u16, cause: &'static str) -> Self {
        Self { side: Side::Client, status, cause, error: None, is_disconnect: false }
    }

    pub fn upstream(status: u16, cause: &'static str) -> Self {
        Self { side: Side::Upstream, ..Self::client(status, cause) }
    }

    /// One side's connection failed, or with no error, ended too soon.
    pub fn disconnect(side: Side, error: Option<io::Error>) -> Self {
        let (status, cause) = match side {
            Side::Client => (CLIENT_GONE, "the client went away"),
            Side::Upstream => (502, "the upstream's connection ended"),
        };
        Self { side, status, cause, error, is_disconnect: true }
    }

    pub fn malformed(side: Side, cause: &'static str) -> Self {
        if side == Side::Client { Self::client(400, cause) } else { Self::upstream(502, cause) }
    }

    pub fn silence(side: Side) -> Self {
        match side {
            Side::Client => Self::client(408, "the client was silent for too long"),
            Side::Upstream => Self::upstream(504, "the upstream was silent for longer than --upstream-timeout"),
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(self.cause)?;
        self.error.iter().try_for_each(|error| write!(formatter, ": {error}"))
    }
}
