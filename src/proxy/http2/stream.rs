//! One HTTP/2 stream as an exchange's client.
//!
//! The request passes the same checks as one that came as HTTP/1.1. The framing that the upstream
//! gets is written by the proxy, and the body is held to it here whatever `h2` lets through.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h2::server::SendResponse;
use h2::{RecvStream, SendStream};
use http::header::{CONTENT_LENGTH, COOKIE, DATE, HOST};
use http::{HeaderName, HeaderValue, StatusCode};

use super::upload::Upload;
use crate::http::request::Refusal;
use crate::http::{Arrival, Framing, MAX_FIELDS, Request, Response, Role, Version};
use crate::proxy::body::Sink;
use crate::proxy::client::Client;
use crate::proxy::closing::LINGER;
use crate::proxy::exchange::{Ending, Exchange};
use crate::proxy::failure::{Failure, Side};
use crate::proxy::watchdog::Watchdog;
use crate::proxy::worker::Worker;
use crate::proxy::workspace::Workspace;
use crate::runtime::{timeout, wall_clock};

/// A last piece up to this size is handed to `h2` without waiting for the client's window.
const SMALL_BODY: usize = 16 * 1024;

pub async fn serve(
    worker: Rc<Worker>,
    arrival: Rc<Arrival>,
    request: http::Request<RecvStream>,
    responder: SendResponse<Bytes>,
) {
    let generation = worker.generation();
    let mut workspace = worker.workspaces.take();
    let (head, body) = request.into_parts();
    let Workspace { request, scratch, .. } = &mut *workspace;
    let admitted = admit(&head, body.is_end_stream(), request, scratch);
    drop(head);
    request.arrival = arrival.of_request(&request.headers, &generation.plan.trusted, wall_clock());
    let body_is_read = body.is_end_stream() || request.framing.is_empty();
    let upload = RefCell::new(Upload::new(body));
    let mut client = Http2 {
        worker: &worker,
        body_is_read,
        expected: if let Framing::Length(length) = request.framing { Some(length) } else { None },
        upload: &upload,
        responder,
        sender: None,
        written: Vec::new(),
        unsent: Bytes::new(),
        ends: false,
        is_broken: false,
        transferred: 0,
    };
    let mut watchdog = Watchdog::default();
    let ending = {
        let mut exchange = Exchange::new(&worker, &generation, &mut client, &mut watchdog);
        let mut running = pin!(exchange.run(workspace, admitted));
        poll_fn(|context| {
            upload.borrow_mut().collect(context);
            running.as_mut().poll(context)
        })
        .await
    };
    match ending {
        Ending::Complete if upload.borrow().has_ended() => {}
        // Dropping an unfinished body resets its stream. RFC 9113 §8.1 allows that after a whole response, but if both
        // come together, some clients report the reset and not the response.
        Ending::Complete => _ = timeout(LINGER, poll_fn(|context| upload.borrow_mut().poll_discard(context))).await,
        Ending::Cut | Ending::Abandoned => client.responder.send_reset(h2::Reason::INTERNAL_ERROR),
        Ending::Http1Required => client.responder.send_reset(h2::Reason::HTTP_1_1_REQUIRED),
    }
}

fn admit(
    head: &http::request::Parts,
    is_bodiless: bool,
    request: &mut Request,
    cookies: &mut Vec<u8>,
) -> Result<(), Refusal> {
    request.clear();
    let authority = head.uri.authority().map(|authority| authority.as_str().as_bytes());
    authority.iter().for_each(|authority| request.headers.append_received(b"host", authority));
    for (name, value) in &head.headers {
        if name == COOKIE {
            // RFC 9113 §8.2.3: the crumbs are one line in HTTP/1.1.
            cookies.extend_from_slice(if cookies.is_empty() { b"" } else { b"; " });
            cookies.extend_from_slice(value.as_bytes());
        } else if name != HOST || !authority.is_some_and(|authority| authority.eq_ignore_ascii_case(value.as_bytes())) {
            request.headers.append_received(name.as_str().as_bytes(), value.as_bytes().trim_ascii());
        }
    }
    if !cookies.is_empty() {
        request.headers.append_received(b"cookie", cookies);
    }
    let target = head.uri.path_and_query().map_or("", |target| target.as_str());
    request.admit(head.method.as_str().as_bytes(), target.as_bytes(), Version::Http2)?;
    match request.framing {
        _ if request.headers.iter().len() > MAX_FIELDS => {
            return Err(Refusal { status: 431, cause: "the request has over 256 header fields" });
        }
        Framing::None if !is_bodiless => request.framing = Framing::Chunked,
        Framing::Length(1..) if is_bodiless => return Err(Refusal { status: 400, cause: WRONG_LENGTH }),
        _ => {}
    }
    Ok(())
}

const WRONG_LENGTH: &str = "the body is not as long as its content-length";

struct Http2<'a> {
    worker: &'a Worker,
    upload: &'a RefCell<Upload>,
    body_is_read: bool,
    /// What is left of the declared length.
    expected: Option<u64>,
    responder: SendResponse<Bytes>,
    /// From the head until the end of the body has been handed over.
    sender: Option<SendStream<Bytes>>,
    written: Vec<u8>,
    /// Waiting for the client's window.
    unsent: Bytes,
    ends: bool,
    is_broken: bool,
    transferred: u64,
}

fn gone(error: h2::Error) -> Failure {
    Failure::disconnect(Side::Client, Some(std::io::Error::other(error)))
}

fn head_of(response: &Response) -> http::Response<()> {
    let mut head = http::Response::new(());
    *head.status_mut() = StatusCode::from_u16(response.status).unwrap_or(StatusCode::BAD_GATEWAY);
    head.headers_mut().reserve(response.headers.iter().len().min(MAX_FIELDS) + 2);
    for field in response.headers.iter().filter(|field| !field.role.is_per_hop()) {
        if let (Ok(name), Ok(value)) =
            (HeaderName::from_bytes(field.name), HeaderValue::from_bytes(field.value.trim_ascii()))
        {
            _ = head.headers_mut().try_append(name, value);
        }
    }
    head
}

impl Http2<'_> {
    /// Also arranges for the task to be woken by a reset.
    fn is_reset(&mut self, context: &mut Context) -> bool {
        match &mut self.sender {
            _ if self.is_broken => true,
            _ if self.ends => false,
            Some(sender) => sender.poll_reset(context).is_ready(),
            None => self.responder.poll_reset(context).is_ready(),
        }
    }
}

impl Sink for Http2<'_> {
    fn write(&mut self, data: &[u8]) {
        self.written.extend_from_slice(data);
    }
}

impl Client for Http2<'_> {
    fn body_is_read(&self) -> bool {
        self.body_is_read
    }

    /// An unread body costs nothing but its own stream, so it is left to `poll_body`.
    fn take_buffered_body(&mut self, _: &mut impl Sink) -> Result<(), Failure> {
        Ok(())
    }

    fn poll_body(&mut self, context: &mut Context, sink: &mut impl Sink) -> Poll<Result<(), Failure>> {
        let data = ready!(self.upload.borrow_mut().poll_take(context)).map_err(gone)?;
        let has_ended = data.is_empty();
        if let Some(expected) = &mut self.expected {
            match expected.checked_sub(data.len() as u64) {
                Some(rest) if rest == 0 || !has_ended => *expected = rest,
                _ => return Poll::Ready(Err(Failure::client(400, WRONG_LENGTH))),
            }
        }
        self.body_is_read = has_ended || self.expected == Some(0);
        self.transferred += data.len() as u64;
        sink.write(&data);
        Poll::Ready(Ok(()))
    }

    fn send_interim(&mut self, response: &Response) {
        self.is_broken |= self.responder.send_informational(head_of(response)).is_err();
    }

    fn send_head(&mut self, response: &Response, framing: Framing, has_body: bool) {
        let mut head = head_of(response);
        if let Framing::Length(length) = framing {
            head.headers_mut().insert(CONTENT_LENGTH, length.into());
        }
        if response.headers.with_role(Role::Date).next().is_none() {
            head.headers_mut().extend(HeaderValue::from_bytes(&self.worker.date()).map(|date| (DATE, date)));
        }
        let sender = self.responder.send_response(head, !has_body);
        self.is_broken = sender.is_err();
        self.ends = !has_body;
        if has_body {
            self.sender = sender.ok();
        }
    }

    fn end_body(&mut self) {
        self.ends = true;
    }

    fn poll_flush(&mut self, context: &mut Context) -> Poll<Result<(), Failure>> {
        if self.is_reset(context) {
            return Poll::Ready(Err(Failure::disconnect(Side::Client, None)));
        }
        while let Some(sender) = &mut self.sender {
            if self.unsent.is_empty() {
                self.unsent = std::mem::take(&mut self.written).into();
            }
            let is_last = self.ends && self.written.is_empty();
            if is_last && self.unsent.len() <= SMALL_BODY {
                sender.send_data(std::mem::take(&mut self.unsent), true).map_err(gone)?;
                self.sender = None;
            } else if self.unsent.is_empty() {
                break;
            } else {
                sender.reserve_capacity(self.unsent.len());
                while sender.capacity() == 0 {
                    ready!(sender.poll_capacity(context))
                        .ok_or_else(|| Failure::disconnect(Side::Client, None))?
                        .map_err(gone)?;
                }
                let piece = self.unsent.split_to(sender.capacity().min(self.unsent.len()));
                self.transferred += piece.len() as u64;
                sender.send_data(piece, false).map_err(gone)?;
            }
        }
        Poll::Ready(Ok(()))
    }

    fn transferred(&self) -> u64 {
        self.transferred
    }

    /// The stream's window shows a slow reader's progress, so the socket is not asked.
    fn probe(&mut self, context: &mut Context) -> Option<u32> {
        if self.is_reset(context) { None } else { Some(0) }
    }
}
