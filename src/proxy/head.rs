//! Gathers a head that may arrive in pieces.

use std::io;
use std::task::{Context, Poll, ready};

use memchr::memmem;

use super::stream::Stream;
use crate::runtime::buffers::Size;

pub enum HeadError<E> {
    /// With no error, the stream ended.
    Disconnected(Option<io::Error>),
    Invalid(E),
}

/// Reads until `parse` gives a head's length and value, and consumes that much.
/// `pieces` starts empty, and stays so if the head comes in one piece, as nearly all do.
#[inline]
pub fn poll_head<T, E>(
    context: &mut Context,
    stream: &mut Stream,
    pieces: &mut Vec<u8>,
    mut parse: impl FnMut(&[u8]) -> Result<Option<(usize, T)>, E>,
) -> Poll<Result<T, HeadError<E>>> {
    loop {
        ready!(stream.poll_fill(context, Size::Medium)).map_err(|error| HeadError::Disconnected(Some(error)))?;
        let fresh = stream.buffered();
        let before = pieces.len();
        if fresh.is_empty() {
            return Poll::Ready(Err(HeadError::Disconnected(None)));
        }
        let parsed = if before == 0 {
            parse(fresh)
        } else {
            pieces.extend_from_slice(fresh);
            if is_worth_parsing(pieces, before) { parse(pieces) } else { Ok(None) }
        };
        if let Some((length, head)) = parsed.map_err(HeadError::Invalid)? {
            stream.consume(length - before);
            pieces.clear();
            return Poll::Ready(Ok(head));
        }
        if before == 0 {
            pieces.extend_from_slice(fresh);
        }
        stream.consume(pieces.len() - before);
    }
}

/// Parsing starts from the top each time, so a peer that sends a byte at a time could make it quadratic.
fn is_worth_parsing(pieces: &[u8], before: usize) -> bool {
    const STEP: usize = 1024;
    let tail = &pieces[before.saturating_sub(2)..];
    before < STEP
        || before / STEP != pieces.len() / STEP
        || memmem::find(tail, b"\n\r\n").is_some()
        || memmem::find(tail, b"\n\n").is_some()
}
