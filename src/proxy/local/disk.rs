//! Sending a stretch of a large file: by `sendfile` where its bytes go onto the socket as they are, or else by copying.

use std::future::poll_fn;
use std::io::ErrorKind;
use std::ops::Range;
use std::task::Poll;

use super::file::PIECE;
use crate::content::files::{CHANGED, OnDisk};
use crate::proxy::client::Client;
use crate::proxy::exchange::Exchange;
use crate::proxy::failure::{Failure, Side};
use crate::proxy::stream::Stream;
use crate::runtime::{Socket, buffers, yield_now};

/// How many pieces are copied before the worker's other connections get a turn.
const PIECES_IN_A_TURN: usize = 16;

impl<C: Client> Exchange<'_, C> {
    pub(super) async fn send_from_disk(&mut self, file: OnDisk<'_>, mut range: Range<u64>) -> Result<(), Failure> {
        if self.bare_socket().is_some() {
            self.send_without_copying(file, &mut range).await?;
        }
        let mut pieces = 0;
        while !range.is_empty() {
            self.flush().await?;
            pieces += 1;
            if pieces % PIECES_IN_A_TURN == 0 {
                yield_now().await;
            }
            let end = file.prepare(range.start).await?.min(range.end);
            let mut piece = buffers::take(buffers::Size::Large);
            let count = file.read(range.start, PIECE.min((end - range.start) as usize), &mut piece)?;
            if count == 0 {
                return Err(CHANGED.into());
            }
            self.write_body(&piece);
            buffers::give_back(piece);
            range.start += count as u64;
        }
        Ok(())
    }

    /// Leaves in `range` what has to be copied after all.
    async fn send_without_copying(&mut self, file: OnDisk<'_>, range: &mut Range<u64>) -> Result<(), Failure> {
        let gone = |error| Failure::disconnect(Side::Client, Some(error));
        while !range.is_empty() {
            self.watchdog.reset();
            poll_fn(|context| match self.bare_socket().map(|socket| socket.poll_ready_for_file(context)) {
                Some(Poll::Pending) => self.wait(context, Side::Client, 0),
                Some(ready) => ready.map_err(gone),
                None => Poll::Ready(Ok(())),
            })
            .await?;
            let end = file.prepare(range.start).await?.min(range.end);
            let Some(socket) = self.bare_socket() else { break };
            match socket.send_file(file.descriptor(), range.start..end) {
                Ok(0) => return Err(CHANGED.into()),
                Ok(count) => {
                    range.start += count as u64;
                    self.progress.body_bytes += count as u64;
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) if matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset) => {
                    return Err(gone(error));
                }
                // The file system may lack `sendfile`. If it is something worse, copying tells whose fault that is.
                Err(_) => break,
            }
        }
        Ok(())
    }

    fn bare_socket(&mut self) -> Option<&mut Socket> {
        self.client.verbatim().and_then(Stream::plaintext_socket)
    }
}
