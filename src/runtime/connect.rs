//! Making a connection: to an address, or to whichever of a name's addresses answers first.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::OwnedFd;
use std::path::Path;
use std::pin::Pin;
use std::task::Poll;
use std::time::Duration;

use rustix::net::sockopt;
use socket2::{SockAddr, Type};

use super::socket::UNSENT_LIMIT;
use super::{Moment, Resolver, Socket, Timer, next_ring};

/// How long one of a name's addresses is tried alone (RFC 8305 §5).
const HEAD_START: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug)]
pub enum Address<'a> {
    Tcp(SocketAddr),
    Unix(&'a Path),
}

/// Whether the error is this process's own lack of descriptors or memory, and no fault of a peer.
pub fn is_shortage(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE | libc::ENOBUFS | libc::ENOMEM))
}

impl Socket {
    /// A unix socket whose queue is full gives `WouldBlock`. The caller sets a time limit for TCP.
    pub async fn connect(address: Address<'_>) -> io::Result<Self> {
        let mut socket = Self::new(start_connecting(address)?)?;
        // A unix socket connects at once or not at all.
        if matches!(address, Address::Tcp(_)) {
            poll_fn(|context| socket.poll_writable(context)).await?;
            sockopt::socket_error(socket.descriptor())??;
        }
        Ok(socket)
    }

    /// As `connect`, but waits for as long as the queue is full, as TCP does. There is no event for that, so it polls.
    pub async fn connect_when_there_is_room(path: &Path) -> io::Result<Self> {
        loop {
            match Self::connect(Address::Unix(path)).await {
                Err(error) if error.kind() == ErrorKind::WouldBlock => next_ring().await,
                connected => return connected,
            }
        }
    }

    /// As `connect`. An address that is slow to answer is raced against the next, and the winner is tried first next time.
    pub async fn connect_by_name(host: &str, port: u16, resolver: &Resolver) -> io::Result<Self> {
        let addresses = resolver.resolve(host).await?;
        if let [only] = addresses[..] {
            return Self::connect(Address::Tcp(SocketAddr::new(only, port))).await;
        }
        let (winner, socket) = race(&addresses, port).await?;
        if winner != addresses[0] {
            resolver.prefer(host, winner);
        }
        Ok(socket)
    }
}

type Attempt = Pin<Box<dyn Future<Output = io::Result<Socket>>>>;

async fn race(addresses: &[IpAddr], port: u16) -> io::Result<(IpAddr, Socket)> {
    let mut untried = addresses.iter().copied();
    let mut attempts: Vec<(IpAddr, Attempt)> = Vec::new();
    let mut last_error = None;
    let mut timer = Timer::default();
    let mut next_at = Moment::default();
    poll_fn(|context| {
        loop {
            let mut place = 0;
            while let Some((address, attempt)) = attempts.get_mut(place) {
                match attempt.as_mut().poll(context) {
                    Poll::Ready(Ok(socket)) => return Poll::Ready(Ok((*address, socket))),
                    Poll::Ready(Err(error)) => {
                        last_error = Some(error);
                        next_at = Moment::default();
                        drop(attempts.remove(place));
                    }
                    Poll::Pending => place += 1,
                }
            }
            if untried.len() == 0 && attempts.is_empty() {
                return Poll::Ready(Err(last_error
                    .take()
                    .unwrap_or_else(|| io::Error::other("the name has no address"))));
            }
            if timer.poll_until(next_at, context).is_pending() {
                return Poll::Pending;
            }
            next_at = Moment::NEVER;
            if let Some(address) = untried.next() {
                attempts.push((address, Box::pin(Socket::connect(Address::Tcp(SocketAddr::new(address, port))))));
                next_at = Moment::now() + HEAD_START;
            }
        }
    })
    .await
}

fn start_connecting(address: Address) -> io::Result<OwnedFd> {
    let target = match address {
        Address::Tcp(address) => address.into(),
        Address::Unix(path) => SockAddr::unix(path)?,
    };
    let socket = socket2::Socket::new(target.domain(), Type::STREAM.nonblocking(), None)?;
    if matches!(address, Address::Tcp(_)) {
        socket.set_tcp_nodelay(true)?;
        // Some sandboxes lack the option, and work without it.
        _ = socket.set_tcp_notsent_lowat(UNSENT_LIMIT);
    }
    match socket.connect(&target) {
        Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => Err(error),
        _ => Ok(socket.into()),
    }
}

#[cfg(test)]
mod tests {
    use std::net::{Ipv4Addr, TcpListener, TcpStream};

    use super::*;
    use crate::runtime::tests::on_each_driver;

    #[test]
    fn an_address_that_is_silent_or_refuses_gives_way_to_the_next() {
        on_each_driver(|| async {
            let [silent, refusing, alive] = [2, 3, 1].map(|last| IpAddr::from(Ipv4Addr::new(127, 0, 0, last)));
            let listener = TcpListener::bind((alive, 0)).unwrap();
            let port = listener.local_addr().unwrap().port();
            // With its queue full, a listener drops each SYN.
            let full = TcpListener::bind((silent, port)).unwrap();
            rustix::net::listen(&full, 0).unwrap();
            let _queued = TcpStream::connect_timeout(&(silent, port).into(), Duration::from_secs(30)).unwrap();
            assert_eq!(race(&[silent, refusing, alive], port).await.unwrap().0, alive);
            assert_eq!(race(&[refusing], port).await.err().unwrap().kind(), ErrorKind::ConnectionRefused);
        });
    }
}
