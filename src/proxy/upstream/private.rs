//! The upstream connections that belong to one client.
//!
//! NTLM and Negotiate log in a connection and not a request (RFC 4559 §6): whatever is sent on it afterwards runs as
//! that user. So from the first step of such a handshake, the upstream connection is kept here, with the client's own
//! connection, and never in the shared pool. It carries that client's later requests to the same upstream, and is
//! closed when the client's connection is.

use std::rc::Rc;

use super::{Connection, Peer};
use crate::runtime::Moment;

/// For one client. Past this the oldest is closed, and its upstream asks for the login again.
const MAX_CONNECTIONS: usize = 8;

#[derive(Default)]
pub struct PrivateConnections(Vec<(Rc<Peer>, Box<Connection>)>);

impl PrivateConnections {
    /// Takes out a usable connection whose peer `accept` makes something of.
    #[inline]
    pub fn take<T>(&mut self, accept: impl Fn(&Rc<Peer>) -> Option<T>) -> Option<(T, Box<Connection>)> {
        if self.0.is_empty() {
            return None;
        }
        let now = Moment::now();
        self.0.retain_mut(|(_, connection)| connection.is_usable(now));
        let (place, accepted) =
            self.0.iter().enumerate().find_map(|(place, (peer, _))| Some((place, accept(peer)?)))?;
        Some((accepted, self.0.remove(place).1))
    }

    pub fn keep(&mut self, peer: &Rc<Peer>, mut connection: Box<Connection>) {
        if !connection.is_usable(Moment::now()) {
            return;
        }
        if self.0.len() == MAX_CONNECTIONS {
            self.0.remove(0);
        }
        self.0.push((Rc::clone(peer), connection));
    }
}
