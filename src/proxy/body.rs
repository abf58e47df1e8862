//! HTTP/1 bodies: read by one framing, written by another, a piece at a time.

use std::io;
use std::task::{Context, Poll, ready};

use super::failure::{Failure, Side};
use super::stream::Stream;
use crate::http::Framing;
use crate::http::chunked::{self, Decoder};
use crate::runtime::buffers::Size;

/// Below this, splicing's extra system calls cost more than a copy.
const WORTH_SPLICING: u64 = 48 * 1024;

/// Where a body's bytes go. Writing never waits: whoever feeds a sink flushes it between pieces.
pub trait Sink {
    fn write(&mut self, data: &[u8]);

    /// The stream, if the bytes go onto it exactly as they are.
    fn verbatim(&mut self) -> Option<&mut Stream> {
        None
    }
}

impl Sink for Vec<u8> {
    fn write(&mut self, data: &[u8]) {
        self.extend_from_slice(data);
    }
}

pub struct Discard;

impl Sink for Discard {
    fn write(&mut self, _: &[u8]) {}
}

pub struct BodyWriter<'a> {
    pub stream: &'a mut Stream,
    pub chunked: bool,
}

impl BodyWriter<'_> {
    pub fn end(&mut self) {
        if self.chunked {
            self.stream.output(chunked::LAST_CHUNK.len()).extend_from_slice(chunked::LAST_CHUNK);
        }
    }
}

impl Sink for BodyWriter<'_> {
    #[inline]
    fn write(&mut self, data: &[u8]) {
        let out = self.stream.output(data.len());
        if !self.chunked {
            out.extend_from_slice(data);
        } else if !data.is_empty() {
            chunked::write_size(out, data.len());
            out.extend_from_slice(data);
            out.extend_from_slice(b"\r\n");
        }
    }

    fn verbatim(&mut self) -> Option<&mut Stream> {
        (!self.chunked).then_some(self.stream)
    }
}

enum Rest {
    Length(u64),
    Chunks(Decoder),
    UntilClose,
}

pub struct BodyReader {
    rest: Rest,
    side: Side,
    /// Whether the last piece was large. A quiet stream, which may stay open for hours, holds only a small buffer.
    is_busy: bool,
    /// The bytes of content so far.
    pub count: u64,
}

impl BodyReader {
    pub fn new(framing: Framing, side: Side) -> Self {
        let rest = match framing {
            Framing::None => Rest::Length(0),
            Framing::Length(length) => Rest::Length(length),
            Framing::Chunked => Rest::Chunks(Decoder::default()),
            Framing::UntilClose => Rest::UntilClose,
        };
        Self { rest, side, is_busy: false, count: 0 }
    }

    #[inline]
    pub fn is_done(&self) -> bool {
        match &self.rest {
            Rest::Length(rest) => *rest == 0,
            Rest::Chunks(decoder) => decoder.is_done(),
            Rest::UntilClose => false,
        }
    }

    /// Passes on what has arrived already.
    #[inline]
    pub fn take_buffered(&mut self, source: &mut Stream, sink: &mut impl Sink) -> Result<(), Failure> {
        let mut input = source.buffered();
        let available = source.buffered().len();
        if let Rest::Chunks(decoder) = &mut self.rest {
            let malformed = |_| Failure::malformed(self.side, "the chunks of a body are malformed");
            while let data @ [_, ..] = decoder.next(&mut input).map_err(malformed)? {
                sink.write(data);
                self.count += data.len() as u64;
            }
            source.consume(available - input.len());
        } else if let length @ 1.. = self.most().min(available as u64) as usize {
            sink.write(&input[..length]);
            self.advance(length);
            source.consume(length);
        }
        Ok(())
    }

    /// Waits for the next piece, or the end, and passes it on. `sink` must have been flushed.
    pub fn poll_piece(
        &mut self,
        context: &mut Context,
        source: &mut Stream,
        sink: &mut impl Sink,
    ) -> Poll<Result<(), Failure>> {
        let side = self.side;
        let disconnect = move |error: io::Error| Failure::disconnect(side, Some(error));
        let is_large = match self.rest {
            Rest::Length(rest) => rest >= WORTH_SPLICING,
            _ => self.is_busy,
        };
        if is_large
            && !matches!(self.rest, Rest::Chunks(_))
            && let Some(stream) = sink.verbatim()
            && let Some(length) = ready!(stream.poll_splice_from(context, source, self.most())).map_err(disconnect)?
        {
            self.is_busy = length >= Size::Medium.bytes();
            self.advance(length);
            return Poll::Ready(Ok(()));
        }
        ready!(source.poll_fill(context, if is_large { Size::Large } else { Size::Medium })).map_err(disconnect)?;
        self.is_busy = source.buffered().len() >= Size::Medium.bytes() / 2;
        Poll::Ready(match (source.buffered(), &self.rest) {
            ([], Rest::UntilClose) => {
                self.rest = Rest::Length(0);
                Ok(())
            }
            ([], _) => Err(Failure::disconnect(side, None)),
            _ => self.take_buffered(source, sink),
        })
    }

    fn most(&self) -> u64 {
        if let Rest::Length(rest) = self.rest { rest } else { u64::MAX }
    }

    fn advance(&mut self, length: usize) {
        self.count += length as u64;
        if let Rest::Length(rest) = &mut self.rest {
            *rest -= length as u64;
        }
    }
}
