//! Choosing a FastCGI server, and connecting to it.

use std::cell::{Cell, RefCell};
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use foldhash::HashMap;

use crate::content::Error;
use crate::engine::FastCgiAddress;
use crate::http::url::Authority;
use crate::runtime::{Address, Moment, Resolver, Socket, timeout};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a server that could not be reached is tried last.
const AVOID_FOR: Duration = Duration::from_secs(5);

/// What one worker knows of the servers.
#[derive(Default)]
pub struct Pool {
    turn: Cell<usize>,
    avoided_until: RefCell<HashMap<FastCgiAddress, Moment>>,
    resolver: Resolver,
}

impl Pool {
    /// Connects to each of `servers` in turn. Nothing has been sent yet, so after a failure any other will do.
    pub async fn connect(&self, servers: &[FastCgiAddress]) -> Result<Socket, Error> {
        let mut failure = Error::new(503, "the site has no --fastcgi");
        if servers.is_empty() {
            return Err(failure);
        }
        self.turn.update(|turn| turn.wrapping_add(1));
        let (later, sooner) = servers.split_at(self.turn.get() % servers.len());
        let mut order: tinyvec::TinyVec<[_; 4]> = sooner.iter().chain(later).map(Some).collect();
        if servers.len() > 1 {
            let avoided_until = self.avoided_until.borrow();
            let now = Moment::now();
            order.sort_by_key(|server| server.and_then(|it| avoided_until.get(it)).is_some_and(|&until| now < until));
        }
        for server in order.into_iter().flatten() {
            let connected = match server {
                FastCgiAddress::Unix(path) => Socket::connect(Address::Unix(path)).await,
                FastCgiAddress::Tcp(authority) => Box::pin(self.connect_by_name(authority)).await,
            };
            failure = match connected {
                Ok(socket) => return Ok(socket),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    Error::new(503, "the FastCGI server's queue is full")
                }
                Err(error) => Error::from_io(503, "the FastCGI server cannot be reached")(error),
            };
            if servers.len() > 1 {
                self.avoided_until.borrow_mut().insert(server.clone(), Moment::now() + AVOID_FOR);
            }
        }
        Err(failure)
    }

    async fn connect_by_name(&self, authority: &str) -> io::Result<Socket> {
        let Authority { host, port } = Authority::parse(authority.as_bytes()).unwrap_or_default();
        let host = authority[..host.len()].trim_matches(['[', ']']);
        let port = port.unwrap_or_default();
        let mut failure = io::Error::other("the name has no address");
        for &address in self.resolver.resolve(host).await?.iter() {
            match timeout(CONNECT_TIMEOUT, Socket::connect(Address::Tcp(SocketAddr::new(address, port)))).await {
                Some(Ok(socket)) => return Ok(socket),
                Some(Err(error)) => failure = error,
                None => failure = io::ErrorKind::TimedOut.into(),
            }
        }
        Err(failure)
    }
}
