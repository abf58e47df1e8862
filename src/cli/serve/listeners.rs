//! Opens the listening sockets, or takes them over from a service manager.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::time::{Duration, Instant};

use crate::config::{ListenAddress, ListenerSettings, Settings};
use crate::http::url::scheme_name;
use crate::proxy::{Listener, Protocols};
use crate::runtime::{bind, inherited_listeners};

pub struct Sockets {
    pub for_workers: Vec<Vec<Listener>>,
    pub admin: Option<TcpListener>,
    pub urls: Vec<String>,
}

impl Sockets {
    /// An inherited socket stands in for the listener, or the admin port, that has its address.
    pub fn open(settings: &Settings, workers: usize) -> Result<Self, String> {
        let mut inherited =
            inherited_listeners().map_err(|error| format!("cannot use the sockets in LISTEN_FDS: {error}"))?;
        let admin = settings.server.admin.map(|ListenAddress(address)| {
            take(&mut inherited, address)
                .map_or_else(|| patiently(|| TcpListener::bind(address)), Ok)
                .map_err(|error| cannot_listen(address, &error))
        });
        let mut sockets = Self {
            for_workers: (0..workers).map(|_| Vec::new()).collect(),
            admin: admin.transpose()?,
            urls: Vec::new(),
        };

        let mut wanted = settings.listeners.clone();
        if wanted.is_empty() {
            let fallback = inherited.is_empty().then_some(SocketAddr::from((Ipv4Addr::LOCALHOST, 8080)));
            let addresses = inherited.iter().flat_map(TcpListener::local_addr).chain(fallback).map(ListenAddress);
            let proxy_protocol = settings.default_takes_proxy_protocol;
            wanted.extend(addresses.map(|address| ListenerSettings { address, tls: false, proxy_protocol }));
        }
        for &ListenerSettings { address: ListenAddress(address), tls, proxy_protocol } in &wanted {
            let has_ipv4_twin =
                wanted.iter().any(|other| other.address.0.is_ipv4() && other.address.0.port() == address.port());
            let each = match take(&mut inherited, address) {
                Some(shared) => (0..workers).map(|_| shared.try_clone()).collect(),
                None => patiently(|| bind(address, workers, has_ipv4_twin)),
            };
            let each = each.map_err(|error| cannot_listen(address, &error))?;
            sockets.urls.push(format!("{}://{}", scheme_name(tls), each[0].local_addr().unwrap_or(address)));
            for (listeners, socket) in sockets.for_workers.iter_mut().zip(each) {
                listeners.push(Listener { socket, protocols: Protocols { proxy_protocol, tls } });
            }
        }
        match inherited.iter().flat_map(TcpListener::local_addr).next() {
            Some(address) => {
                Err(format!("a socket for {address} was passed in LISTEN_FDS, but no listener has that address"))
            }
            None => Ok(sockets),
        }
    }
}

/// The kernel frees a ring's sockets some time after their process has died, so a port in use may be free in a moment.
fn patiently<T>(bind: impl Fn() -> io::Result<T>) -> io::Result<T> {
    let deadline = Instant::now() + Duration::from_secs(2);
    loop {
        match bind() {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse && Instant::now() < deadline => {
                std::thread::sleep(Duration::from_millis(10));
            }
            bound => return bound,
        }
    }
}

fn take(inherited: &mut Vec<TcpListener>, address: SocketAddr) -> Option<TcpListener> {
    let place = inherited.iter().position(|socket| socket.local_addr().is_ok_and(|own| own == address))?;
    Some(inherited.remove(place))
}

fn cannot_listen(address: SocketAddr, error: &io::Error) -> String {
    format!("cannot listen on {address}: {error}")
}
