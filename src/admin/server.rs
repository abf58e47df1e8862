//! Just enough of an HTTP server for the admin port: one request for each connection, on a thread of its own.

use std::io::{self, Read, Write};
use std::net::{IpAddr, Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::page::SCRATCH_ROUTE;
use super::{Port, route, text};
use crate::http::{Framing, Request, Response};

const MAX_CONNECTIONS: usize = 32;
const MAX_BODY: u64 = 1024 * 1024;
const PATIENCE: Duration = Duration::from_secs(5);
/// Nothing but the page's own files, and no way from a string to markup or script.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'";

pub fn start(listener: TcpListener, port: Port) -> io::Result<()> {
    listener.set_nonblocking(false)?;
    // Each connection's thread holds a clone.
    let shared = Arc::new(port);
    let accept = move || {
        for connection in listener.incoming() {
            let shared = Arc::clone(&shared);
            match connection {
                Ok(connection) if Arc::strong_count(&shared) <= MAX_CONNECTIONS + 1 => {
                    _ = std::thread::Builder::new().stack_size(8 << 20).spawn(move || serve(connection, &shared));
                }
                Ok(_) => {}
                Err(_) => std::thread::sleep(Duration::from_millis(100)),
            }
        }
    };
    std::thread::Builder::new().name("admin".into()).spawn(accept).map(drop)
}

/// What a client has sent so far. It has one deadline for all of it.
struct Input {
    connection: TcpStream,
    bytes: Vec<u8>,
    deadline: Instant,
}

impl Input {
    /// The end of the stream is an error.
    fn read_more(&mut self) -> io::Result<()> {
        let mut piece = [0; 16 * 1024];
        self.connection.set_read_timeout(Some(self.deadline.saturating_duration_since(Instant::now())))?;
        let count = self.connection.read(&mut piece)?;
        self.bytes.extend_from_slice(&piece[..count]);
        if count == 0 { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(()) }
    }
}

fn serve(connection: TcpStream, port: &Port) -> io::Result<()> {
    let mut request = Request::default();
    let mut input = Input { connection, bytes: Vec::new(), deadline: Instant::now() + PATIENCE };
    let response = loop {
        input.read_more()?;
        match request.parse(&input.bytes) {
            Ok(None) => {}
            Ok(Some(length)) => {
                input.bytes.drain(..length);
                break answer(&mut request, &mut input, port)?;
            }
            Err(refusal) => break text(refusal.status, refusal.cause),
        }
    };
    send(response, &request, &mut input.connection)?;
    // Closing on a body that is still coming would reset the connection, and the refusal would be lost.
    if request.body.is_none() && !request.framing.is_empty() {
        input.connection.shutdown(Shutdown::Write)?;
        while input.read_more().is_ok() {
            input.bytes.clear();
        }
    }
    Ok(())
}

fn send(mut response: Response, request: &Request, connection: &mut TcpStream) -> io::Result<()> {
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

fn answer(request: &mut Request, input: &mut Input, port: &Port) -> io::Result<Response> {
    if let Some(refusal) = refusal(request, &port.names) {
        return Ok(refusal);
    }
    if request.path() == SCRATCH_ROUTE {
        let Framing::Length(length @ ..=MAX_BODY) = request.framing else {
            return Ok(text(413, "the edits must state their length, which may be 1 MiB at most"));
        };
        while (input.bytes.len() as u64) < length {
            input.read_more()?;
        }
        request.body = Some(input.bytes[..length as usize].to_vec());
    }
    Ok(route(request, port))
}

fn refusal(request: &Request, names: &[String]) -> Option<Response> {
    // A web page could otherwise read this port by pointing a name of its own at it.
    let host = String::from_utf8_lossy(request.authority().host);
    let is_named =
        names.iter().map(String::as_str).chain(["localhost", ""]).any(|name| name.eq_ignore_ascii_case(&host));
    if !is_named && host.trim_matches(['[', ']']).parse::<IpAddr>().is_err() {
        return Some(text(403, "this Host is not the admin port's; allow it with --admin-host"));
    }
    let is_scratch = request.path() == SCRATCH_ROUTE;
    let methods = if is_scratch { "POST" } else { "GET, HEAD" };
    if !methods.split(", ").any(|method| method.as_bytes() == request.method()) {
        let mut response = text(405, "the admin port is read-only");
        response.headers.append(b"Allow", methods.as_bytes());
        return Some(response);
    }
    // A browser asks before it lets another site's page send this type, and is not given leave.
    if is_scratch && request.headers.first(b"Content-Type") != Some(b"application/json") {
        return Some(text(415, "the edits must be application/json"));
    }
    None
}
