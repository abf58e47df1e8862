//! Just enough of an HTTP server for the admin port: one request for each connection, on a thread of its own.

use std::io::{self, Read, Write};
use std::net::{IpAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Running, route, text};
use crate::http::{Framing, Request, Response};

const MAX_CONNECTIONS: usize = 32;
const PATIENCE: Duration = Duration::from_secs(5);
/// Nothing but the page's own files, and no way from a string to markup or script.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'";

/// `names` are those by which the port may be reached, beside `localhost` and IP addresses.
pub fn start(listener: TcpListener, names: Vec<String>, running: Arc<Running>) -> io::Result<()> {
    listener.set_nonblocking(false)?;
    // Each connection's thread holds a clone.
    let shared = Arc::new((names, running));
    let accept = move || {
        for connection in listener.incoming() {
            let shared = Arc::clone(&shared);
            match connection {
                Ok(connection) if Arc::strong_count(&shared) <= MAX_CONNECTIONS + 1 => {
                    _ = std::thread::Builder::new()
                        .stack_size(8 << 20)
                        .spawn(move || serve(connection, &shared.0, &shared.1));
                }
                Ok(_) => {}
                Err(_) => std::thread::sleep(Duration::from_millis(100)),
            }
        }
    };
    std::thread::Builder::new().name("admin".into()).spawn(accept).map(drop)
}

fn serve(mut connection: TcpStream, names: &[String], running: &Running) -> io::Result<()> {
    let mut request = Request::default();
    let mut input = Vec::new();
    let deadline = Instant::now() + PATIENCE;
    let mut response = loop {
        let mut piece = [0; 4096];
        connection.set_read_timeout(Some(deadline.saturating_duration_since(Instant::now())))?;
        match connection.read(&mut piece)? {
            0 => return Ok(()),
            count => input.extend_from_slice(&piece[..count]),
        }
        match request.parse(&input) {
            Ok(None) => {}
            Ok(Some(_)) => break answer(&request, names, running),
            Err(refusal) => break text(refusal.status, refusal.cause),
        }
    };
    response.headers.append(b"Cache-Control", b"no-store");
    response.headers.append(b"X-Content-Type-Options", b"nosniff");
    response.headers.append(b"Content-Security-Policy", POLICY.as_bytes());
    response.headers.append(b"Cross-Origin-Resource-Policy", b"same-origin");
    let mut out = Vec::new();
    response.write_head(&mut out);
    Framing::Length(response.content.len() as u64).write(&mut out);
    out.extend_from_slice(b"Connection: close\r\n\r\n");
    if request.method() != b"HEAD" {
        out.append(&mut response.content);
    }
    connection.set_write_timeout(Some(PATIENCE))?;
    connection.write_all(&out)
}

fn answer(request: &Request, names: &[String], running: &Running) -> Response {
    // A web page could otherwise read this port by pointing a name of its own at it.
    let host = String::from_utf8_lossy(request.authority().host);
    let is_named =
        names.iter().map(String::as_str).chain(["localhost", ""]).any(|name| name.eq_ignore_ascii_case(&host));
    if !is_named && host.trim_matches(['[', ']']).parse::<IpAddr>().is_err() {
        return text(403, "this Host is not the admin port's; allow it with --admin-host");
    }
    if !matches!(request.method(), b"GET" | b"HEAD") {
        let mut response = text(405, "the admin port is read-only");
        response.headers.append(b"Allow", b"GET, HEAD");
        return response;
    }
    route(request, running)
}
