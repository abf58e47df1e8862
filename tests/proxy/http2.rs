//! Frames are written by hand, because a proper client would refuse to send half of these requests.

use std::io::{Read, Write};
use std::sync::atomic::Ordering::Relaxed;

use rustix::process::Signal;

use crate::support::{Client, DRIVERS, Folder, Message, Origin, eventually, pattern};

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const GOAWAY: u8 = 7;
const WINDOW_UPDATE: u8 = 8;
const END_STREAM: u8 = 1;
const END_HEADERS: u8 = 4;

pub struct Session<S> {
    client: Client<S>,
    stream: u32,
    /// The error code of the last RST_STREAM.
    pub last_reset: Option<u32>,
}

impl<S: Read + Write> Session<S> {
    pub fn start(mut client: Client<S>) -> Self {
        client.send("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").send(frame(SETTINGS, 0, 0, &[]));
        Self { client, stream: 1, last_reset: None }
    }

    fn headers(&mut self, request: &str, fields: &[(&str, &str)], flags: u8) -> Vec<u8> {
        let (method, path) = request.split_once(' ').unwrap();
        let pseudo = [(":method", method), (":scheme", "http"), (":authority", "localhost"), (":path", path)];
        let literal = |(name, value): &(&str, &str)| {
            [&[0, name.len() as u8], name.as_bytes(), &[value.len() as u8], value.as_bytes()].concat()
        };
        self.stream += 2;
        frame(
            HEADERS,
            END_HEADERS | flags,
            self.stream,
            &pseudo.iter().chain(fields).flat_map(literal).collect::<Vec<_>>(),
        )
    }

    /// The body of a 200. `None` for another status, or a reset.
    pub fn ask(&mut self, request: &str, fields: &[(&str, &str)], body: Option<&str>) -> Option<Message> {
        let headers = self.headers(request, fields, if body.is_none() { END_STREAM } else { 0 });
        self.client.send(
            [headers, body.map(|body| frame(DATA, END_STREAM, self.stream, body.as_bytes())).unwrap_or_default()]
                .concat(),
        );
        self.response()
    }

    /// As `ask`, for the stream that was opened last.
    fn response(&mut self) -> Option<Message> {
        let mut response = Message { head: "HTTP/2 200 OK".into(), body: Vec::new() };
        loop {
            let (kind, flags, stream, payload) = self.read_frame()?;
            match kind {
                _ if stream != self.stream => continue,
                // `:status: 200` is entry 8 of HPACK's static table.
                HEADERS if payload[0] == 0x88 => {}
                DATA if !payload.is_empty() => {
                    let credit = (payload.len() as u32).to_be_bytes();
                    let updates = [frame(WINDOW_UPDATE, 0, 0, &credit), frame(WINDOW_UPDATE, 0, stream, &credit)];
                    // A proxy that has seen all of its response acknowledged may have closed.
                    _ = self.client.0.get_mut().write_all(&updates.concat());
                    response.body.extend(payload);
                }
                DATA | WINDOW_UPDATE => {}
                _ => return None,
            }
            if flags & END_STREAM != 0 {
                return Some(response);
            }
        }
    }

    fn read_frame(&mut self) -> Option<(u8, u8, u32, Vec<u8>)> {
        let head = self.client.take(9)?;
        let payload = self.client.take(u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize)?;
        if head[3] == RST_STREAM {
            self.last_reset = Some(u32::from_be_bytes(payload[..].try_into().unwrap()));
        }
        Some((head[3], head[4], u32::from_be_bytes(head[5..].try_into().unwrap()), payload))
    }
}

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

#[test]
fn rules_decide_as_over_http1_and_bodies_follow_the_window() {
    for driver in DRIVERS {
        let (folder, origin) =
            (Folder::with(&[("rewrite.config", "RewriteRule ^/old/(.*)$ /new/$1/%{HTTP_HOST}")]), Origin::start("a"));
        let proxy = folder.serve(&format!("--driver {driver} --rules rewrite.config --upstream {}", origin.url));
        let mut session = Session::start(proxy.client());
        let sent = session.ask("GET /old/x?q", &[("cookie", "a=1"), ("cookie", "b=2")], None).unwrap().echoed();
        assert_eq!((sent.second_word(), sent.header("Cookie")), ("/new/x/localhost?q", Some("a=1; b=2")));
        assert_eq!(sent.second_word(), proxy.client().get("/old/x?q").echoed().second_word());
        for target in ["GET /bytes/1000003", "GET /chunks/1000003"] {
            assert!(session.ask(target, &[], None).unwrap().body == pattern(1_000_003));
        }
        assert!(session.ask("GET /cut", &[], None).is_none());
    }
}

#[test]
fn nothing_in_a_request_changes_the_framing_that_the_upstream_gets() {
    const HIDDEN: &str = "GET /hidden HTTP/1.1\r\nHost: a\r\n\r\n";
    let origin = Origin::start("a");
    let proxy = Folder::with(&[]).serve(&format!("--upstream {}", origin.url));
    let sent = Session::start(proxy.client()).ask("POST /x", &[], Some(HIDDEN)).unwrap().echoed();
    assert_eq!((sent.header("Transfer-Encoding"), sent.text()), (Some("chunked"), HIDDEN.into()));
    for (request, field, body) in [
        ("POST /x", ("content-length", "0"), Some(HIDDEN)),
        ("POST /x", ("content-length", "1"), Some(HIDDEN)),
        ("POST /x", ("content-length", "99"), Some(HIDDEN)),
        ("POST /x", ("content-length", "5"), None),
        ("POST /x", ("transfer-encoding", "chunked"), Some("0\r\n\r\n")),
        ("POST /x", ("x", "1\r\ncontent-length: 0"), Some(HIDDEN)),
        ("POST /x", ("x: 1\r\ncontent-length", "0"), Some(HIDDEN)),
        ("GET /x HTTP/1.1\r\nx:", ("x", "1"), None),
        ("GET /x", ("host", "other"), None),
    ] {
        assert!(Session::start(proxy.client()).ask(request, &[field], body).is_none(), "{request} {field:?}");
        assert_eq!(proxy.client().get("/next").echoed().second_word(), "/next");
    }
}

#[test]
fn a_flood_of_resets_is_sent_away() {
    let proxy = Folder::with(&[]).serve("--upstream echo");
    let mut session = Session::start(proxy.client());
    let cancelled = |_| {
        [session.headers("GET /", &[], END_STREAM), frame(RST_STREAM, 0, session.stream, &8u32.to_be_bytes())].concat()
    };
    let flood: Vec<u8> = (0..120).flat_map(cancelled).collect();
    session.client.send(flood);
    const ENHANCE_YOUR_CALM: [u8; 4] = [0, 0, 0, 11];
    let goodbye = std::iter::from_fn(|| session.read_frame()).find(|frame| frame.0 == GOAWAY).unwrap();
    assert_eq!(goodbye.3[4..8], ENHANCE_YOUR_CALM);
}

#[test]
fn an_upload_in_small_frames_is_no_flood() {
    for driver in DRIVERS {
        let origin = Origin::start("a");
        let proxy = Folder::with(&[]).serve(&format!("--driver {driver} --upstream {}", origin.url));
        let mut session = Session::start(proxy.client());
        let body = pattern(60_000);
        let mut frames = session.headers("POST /mirror", &[], 0);
        frames.extend(body.chunks(1).flat_map(|byte| frame(DATA, 0, session.stream, byte)));
        session.client.send(frames).send(frame(DATA, END_STREAM, session.stream, &[]));
        assert!(session.response().unwrap().body == body, "{driver}");
    }
}

#[test]
fn the_rest_of_an_upload_is_taken_after_an_early_response() {
    let folder = Folder::with(&[("rewrite.config", "RewriteRule ^/early$ - [F]")]);
    let proxy = folder.serve("--rules rewrite.config --upstream echo");
    let mut session = Session::start(proxy.client());
    let headers = session.headers("POST /early", &[], 0);
    session.client.send(headers);
    while !matches!(session.read_frame().unwrap(), (DATA, END_STREAM, ..)) {}
    session.client.send(frame(DATA, END_STREAM, session.stream, b"late"));
    assert!(session.ask("GET /next", &[], None).is_some());
    assert_eq!(session.last_reset, None);
}

#[test]
fn a_drain_delivers_the_last_response_and_does_not_wait_for_an_idle_client() {
    const LENGTH: usize = 60_000;
    for driver in DRIVERS {
        let origin = Origin::start("a");
        let flags = format!("--driver {driver} --upstream {} --drain-timeout 1h --idle-timeout 1h", origin.url);
        let mut proxy = Folder::with(&[]).serve(&flags);
        let mut idle = Session::start(proxy.client());
        idle.ask("GET /", &[], None).unwrap();
        let mut slow = Session::start(Client::narrow(proxy.addresses[0]));
        let headers = slow.headers(&format!("GET /bytes/{LENGTH}"), &[], END_STREAM);
        slow.client.send(headers);
        eventually("the response is on its way", || slow.client.proxy_socket().is_some_and(|it| it.queued > 1000));
        proxy.signal(Signal::TERM);
        slow.client.await_proxy_closing();
        assert!(slow.response().unwrap().body == pattern(LENGTH), "{driver}");
        proxy.await_success();
    }
}

#[test]
fn a_busy_connection_gives_way_at_the_connection_limit() {
    let origin = Origin::start("a");
    let proxy = Folder::with(&[]).serve(&format!("--upstream {} --max-connections 1", origin.url));
    let mut busy = Session::start(proxy.client());
    let headers = busy.headers("GET /held", &[], END_STREAM);
    busy.client.send(headers);
    eventually("the stream is open", || origin.state.connections.load(Relaxed) == 1);
    let mut waiting = proxy.client();
    waiting.send("GET / HTTP/1.1\r\nHost: a\r\n\r\n");
    while busy.read_frame().unwrap().0 != GOAWAY {}
    origin.state.is_released.store(true, Relaxed);
    assert!(busy.response().is_some());
    assert_eq!(waiting.read().status(), 200);
}
