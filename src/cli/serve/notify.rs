//! Tells a service manager of the process's state, as sd_notify(3) describes.

use std::ffi::OsStr;
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

use crate::observe::log;

/// A manager that does not read must not hold up a reload or a stop.
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub enum State {
    Ready,
    Reloading,
    Stopping,
}

pub fn notify(state: State) {
    let Some(name) = std::env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty()) else { return };
    let message = match state {
        State::Ready => "READY=1\n".into(),
        State::Reloading => {
            let now = Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap_or_default();
            format!("RELOADING=1\nMONOTONIC_USEC={}\n", now.as_micros())
        }
        State::Stopping => "STOPPING=1\n".into(),
    };
    if let Err(error) = send(&name, &message) {
        log(format_args!("cannot write to NOTIFY_SOCKET {}: {error}", name.display()));
    }
}

fn send(name: &OsStr, message: &str) -> io::Result<()> {
    let address = match name.as_bytes().strip_prefix(b"@") {
        Some(abstract_name) => SocketAddr::from_abstract_name(abstract_name)?,
        None => SocketAddr::from_pathname(name)?,
    };
    let socket = UnixDatagram::unbound()?;
    socket.set_write_timeout(Some(PATIENCE))?;
    socket.send_to_addr(message.as_bytes(), &address).map(drop)
}
