//! A connection to either side, with or without TLS. rustls is driven directly over the socket's buffers.

use std::future::poll_fn;
use std::io::{self, BufRead, ErrorKind, Write};
use std::mem::take;
use std::task::{Context, Poll, ready};

use crate::runtime::buffers::{self, Size};
use crate::runtime::{Socket, Splice};

pub struct Stream {
    socket: Socket,
    tls: Option<Box<Tls>>,
    /// Bytes on their way to this stream, behind its output buffer.
    splice: Splice,
}

struct Tls {
    session: rustls::Connection,
    /// Both are plaintext.
    input: Vec<u8>,
    consumed: usize,
    output: Vec<u8>,
    ended: bool,
    records: RecordCursor,
}

/// Follows the boundaries of the TLS records that arrive. rustls does not tell whether it holds part of one.
#[derive(Default)]
struct RecordCursor {
    /// How much of the five-byte header has passed. Its last two bytes are the payload's length.
    header_seen: u8,
    length: u16,
    payload_left: u16,
}

impl RecordCursor {
    fn advance(&mut self, mut bytes: &[u8]) {
        while let [first, rest @ ..] = bytes {
            if self.payload_left > 0 {
                let skipped = bytes.len().min(self.payload_left.into());
                self.payload_left -= skipped as u16;
                bytes = &bytes[skipped..];
                continue;
            }
            self.length = self.length << 8 | u16::from(*first);
            self.header_seen = (self.header_seen + 1) % 5;
            if self.header_seen == 0 {
                self.payload_left = self.length;
            }
            bytes = rest;
        }
    }

    fn is_between_records(&self) -> bool {
        self.header_seen == 0 && self.payload_left == 0
    }
}

impl Stream {
    pub fn new(socket: Socket) -> Self {
        Self { socket, tls: None, splice: Splice::default() }
    }

    /// Carries out the handshake, after which the stream reads and writes plaintext.
    pub async fn start_tls(&mut self, session: impl Into<rustls::Connection>) -> io::Result<&rustls::Connection> {
        let tls = Tls {
            session: session.into(),
            input: Vec::new(),
            consumed: 0,
            output: Vec::new(),
            ended: false,
            records: RecordCursor::default(),
        };
        let tls = self.tls.insert(Box::new(tls));
        let socket = &mut self.socket;
        tls.session.set_buffer_limit(None);
        let handshake = poll_fn(|context| tls.poll_handshake(context, socket)).await;
        if handshake.is_err() {
            // The alert tells the peer why.
            _ = poll_fn(|context| tls.poll_flush(context, socket)).await;
        }
        handshake.map(|()| &tls.session)
    }

    #[inline]
    pub fn transferred(&self) -> u64 {
        self.socket.transferred()
    }

    #[inline]
    pub fn buffered(&self) -> &[u8] {
        self.tls.as_ref().map_or_else(|| self.socket.buffered(), |tls| &tls.input[tls.consumed..])
    }

    #[inline]
    pub fn consume(&mut self, count: usize) {
        match &mut self.tls {
            None => self.socket.consume(count),
            Some(tls) => tls.consumed += count,
        }
    }

    /// The bytes consumed since the buffer was last filled, which are still in it.
    #[inline]
    pub fn consumed(&self) -> &[u8] {
        self.tls.as_ref().map_or_else(|| self.socket.consumed(), |tls| &tls.input[..tls.consumed])
    }

    /// Ready once something is buffered, or with nothing buffered at the end of the stream.
    #[inline]
    pub fn poll_fill(&mut self, context: &mut Context, size: Size) -> Poll<io::Result<()>> {
        match &mut self.tls {
            None => self.socket.poll_fill(context, size),
            Some(tls) => tls.poll_fill(context, &mut self.socket, size),
        }
    }

    /// The buffer to append to, with room for about `more` bytes.
    #[inline]
    pub fn output(&mut self, more: usize) -> &mut Vec<u8> {
        match &mut self.tls {
            None => self.socket.output(more),
            Some(tls) => buffers::reserve(&mut tls.output, more),
        }
    }

    #[inline]
    pub fn poll_flush(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        match &mut self.tls {
            None => self.splice.poll_drain(context, &mut self.socket),
            Some(tls) => tls.poll_flush(context, &mut self.socket),
        }
    }

    /// Moves up to `most` bytes from `source` towards this stream, which must be flushed, without copying them.
    /// `None` means that they must be read and written in the ordinary way.
    pub fn poll_splice_from(
        &mut self,
        context: &mut Context,
        source: &mut Self,
        most: u64,
    ) -> Poll<io::Result<Option<usize>>> {
        match source.plaintext_socket() {
            Some(source) if self.tls.is_none() => self.splice.poll_take(context, source, most),
            _ => Poll::Ready(Ok(None)),
        }
    }

    /// Sends all that is left, and under TLS the notice that the stream is whole.
    fn poll_finish(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        ready!(self.poll_flush(context))?;
        if let Some(tls) = &mut self.tls {
            tls.session.send_close_notify();
        }
        self.poll_flush(context)
    }

    /// As `poll_finish`, and the peer then reads the end of the stream.
    pub fn poll_shut_down(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        self.poll_finish(context).map_ok(|()| self.socket.shut_down_output())
    }

    /// Ends this direction with nothing more sent, so that under TLS the peer can tell that the stream was cut.
    pub fn shut_down_socket(&self) {
        self.socket.shut_down_output();
    }

    /// The socket underneath. Unless the stream is plaintext, its bytes are TLS records.
    pub fn socket(&mut self) -> &mut Socket {
        &mut self.socket
    }

    /// The socket, if the stream's bytes go onto it as they are. Flush the stream before writing to it.
    pub fn plaintext_socket(&mut self) -> Option<&mut Socket> {
        if self.tls.is_none() { Some(&mut self.socket) } else { None }
    }

    /// As `Socket::probe`.
    pub fn probe(&self) -> Option<u32> {
        self.socket.probe()
    }

    /// `poll_shut_down` must follow.
    pub fn cork(&self) {
        self.socket.cork();
    }

    pub fn reset_on_close(&self) {
        self.socket.reset_on_close();
    }
}

impl Tls {
    fn poll_handshake(&mut self, context: &mut Context, socket: &mut Socket) -> Poll<io::Result<()>> {
        loop {
            ready!(self.poll_flush(context, socket))?;
            if !self.session.is_handshaking() {
                return Poll::Ready(Ok(()));
            }
            ready!(self.poll_decrypt(context, socket, Size::Medium))?;
            if self.ended && self.session.is_handshaking() {
                return Poll::Ready(Err(ErrorKind::UnexpectedEof.into()));
            }
        }
    }

    fn poll_fill(&mut self, context: &mut Context, socket: &mut Socket, size: Size) -> Poll<io::Result<()>> {
        while self.consumed == self.input.len() && !self.ended {
            buffers::give_back(take(&mut self.input));
            self.consumed = 0;
            ready!(self.poll_decrypt(context, socket, size))?;
        }
        Poll::Ready(Ok(()))
    }

    /// Passes all that the socket has through the session.
    fn poll_decrypt(&mut self, context: &mut Context, socket: &mut Socket, size: Size) -> Poll<io::Result<()>> {
        ready!(socket.poll_fill(context, size))?;
        // Many peers close without notice, so that alone is no error. Part of a record is proof of a cut.
        if socket.buffered().is_empty() && !self.records.is_between_records() {
            return Poll::Ready(Err(io::Error::new(
                ErrorKind::UnexpectedEof,
                "the stream was cut inside a TLS record",
            )));
        }
        self.ended = socket.buffered().is_empty();
        while !self.ended && !socket.buffered().is_empty() {
            let offered = socket.buffered().len();
            let taken = self.session.read_tls(&mut socket.buffered())?;
            self.records.advance(&socket.buffered()[..taken]);
            socket.consume(taken);
            self.ended = self.session.process_new_packets().map_err(io::Error::other)?.peer_has_closed();
            let mut reader = self.session.reader();
            while let Ok(plain @ [_, ..]) = reader.fill_buf() {
                let length = plain.len();
                buffers::reserve(&mut self.input, length.max(offered)).extend_from_slice(plain);
                reader.consume(length);
            }
        }
        Poll::Ready(Ok(()))
    }

    fn poll_flush(&mut self, context: &mut Context, socket: &mut Socket) -> Poll<io::Result<()>> {
        const RECORD_OVERHEAD: usize = 512;
        let length = self.output.len();
        if length > 0 {
            self.session.writer().write_all(&self.output)?;
            buffers::give_back(take(&mut self.output));
        }
        if self.session.wants_write() {
            let output = socket.output(length + RECORD_OVERHEAD);
            while self.session.write_tls(output)? > 0 {}
        }
        socket.poll_flush(context)
    }
}
