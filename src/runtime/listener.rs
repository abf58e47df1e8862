//! Listening sockets: one for each worker on the same port, or one inherited from a service manager.

use std::cell::Cell;
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use socket2::{Domain, SockRef, Type};

use super::Socket;
use super::socket::UNSENT_LIMIT;

/// The kernel lowers it to `net.core.somaxconn`.
const BACKLOG: i32 = 65_535;

fn bound_socket(address: SocketAddr, shared: bool, only_v6: bool) -> io::Result<socket2::Socket> {
    let socket = socket2::Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.set_reuse_port(shared)?;
    if address.is_ipv6() {
        socket.set_only_v6(only_v6)?;
    }
    socket.bind(&address.into())?;
    Ok(socket)
}

/// `count` listeners on one port, among which the kernel spreads connections.
/// Unless `only_v6`, `[::]` takes IPv4 clients too.
pub fn bind(address: SocketAddr, count: usize, only_v6: bool) -> io::Result<Vec<TcpListener>> {
    // With SO_REUSEPORT alone, a second instance would silently take half of the first one's clients.
    // This also settles port 0.
    let probe = TcpListener::from(bound_socket(address, false, only_v6)?);
    let listen = |_| {
        let socket = bound_socket(probe.local_addr()?, true, only_v6)?;
        socket.listen(BACKLOG)?;
        Ok(socket.into())
    };
    (0..count).map(listen).collect()
}

/// The listeners passed by socket activation (`LISTEN_FDS`).
pub fn inherited_listeners() -> io::Result<Vec<TcpListener>> {
    let mut passed = listenfd::ListenFd::from_env();
    (0..passed.len()).filter_map(|place| passed.take_tcp_listener(place).transpose()).collect()
}

/// Raises the soft limit on open files to the hard one, and returns it.
pub fn raise_descriptor_limit() -> usize {
    let maximum = getrlimit(Resource::Nofile).maximum;
    _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    getrlimit(Resource::Nofile).current.map_or(usize::MAX, |limit| limit as usize)
}

/// A worker's end of a listener. It waits for readiness and then calls `accept4` itself:
/// monoio's accept takes one connection a turn, and leaks it if cancelled.
pub struct Acceptor {
    listener: TcpListener,
    watched: monoio::net::TcpListener,
    address: SocketAddr,
    /// A connection inherits the listener's options when it is made. Those that were already waiting have none.
    has_early_clients: Cell<bool>,
}

fn set_client_options(socket: &socket2::Socket) -> io::Result<()> {
    // Some sandboxes lack this one, and work without it.
    _ = socket.set_tcp_notsent_lowat(UNSENT_LIMIT);
    socket.set_tcp_nodelay(true)
}

impl Acceptor {
    pub fn new(listener: TcpListener) -> io::Result<Self> {
        listener.set_nonblocking(true)?;
        set_client_options(&SockRef::from(&listener))?;
        let watched = monoio::net::TcpListener::from_std(listener.try_clone()?)?;
        Ok(Self { address: listener.local_addr()?, listener, watched, has_early_clients: Cell::new(true) })
    }

    pub async fn ready(&self) -> io::Result<()> {
        self.watched.readable(false).await
    }

    /// A waiting connection with its peer's address and its own; `None` if none waits.
    pub fn accept(&self) -> io::Result<Option<(Socket, SocketAddr, SocketAddr)>> {
        loop {
            match SockRef::from(&self.listener).accept4(libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC) {
                Ok((socket, peer)) => {
                    if self.has_early_clients.get() {
                        _ = set_client_options(&socket);
                    }
                    let local = if self.address.ip().is_unspecified() {
                        socket.local_addr()?.as_socket()
                    } else {
                        Some(self.address)
                    };
                    let (peer, local) = peer.as_socket().zip(local).ok_or(ErrorKind::Unsupported)?;
                    return Ok(Some((Socket::new(socket.into())?, peer, local)));
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    self.has_early_clients.set(false);
                    return Ok(None);
                }
                Err(error) if matches!(error.kind(), ErrorKind::ConnectionAborted | ErrorKind::Interrupted) => {}
                Err(error) => return Err(error),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::TcpStream;

    use super::*;
    use crate::runtime::tests::on_each_driver;

    #[test]
    fn a_client_that_came_before_the_worker_gets_the_same_options_as_a_later_one() {
        on_each_driver(|| async {
            let listener = TcpListener::bind("127.0.0.1:0").unwrap();
            let connect = |address| TcpStream::connect_timeout(&address, std::time::Duration::from_secs(30)).unwrap();
            let _early = connect(listener.local_addr().unwrap());
            let acceptor = Acceptor::new(listener).unwrap();
            let mut later = Vec::new();
            for _ in 0..2 {
                acceptor.ready().await.unwrap();
                let (socket, ..) = acceptor.accept().unwrap().unwrap();
                assert_eq!(SockRef::from(&socket.descriptor()).tcp_notsent_lowat().unwrap(), UNSENT_LIMIT);
                assert!(acceptor.accept().unwrap().is_none());
                later.push(connect(acceptor.address));
            }
        });
    }
}
