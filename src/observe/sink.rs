//! A log's writer thread. Others offer it batches of lines, and drop them if it has fallen too far behind.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use super::log;

/// How much may wait to be written, in however many batches.
const MAX_WAITING_BYTES: usize = 8 * 1024 * 1024;

#[derive(Default)]
struct Counts {
    waiting_bytes: AtomicUsize,
    unwritten_lines: AtomicU64,
}

enum Message {
    Lines(Vec<u8>),
    Reopen,
    /// Answered once all before it has been written.
    Mark(Sender<()>),
}

#[derive(Clone)]
pub struct LogSink {
    sender: Sender<Message>,
    counts: Arc<Counts>,
}

type Output = Box<dyn Write + Send>;

fn open(path: &Path) -> io::Result<Output> {
    Ok(Box::new(File::options().create(true).append(true).open(path)?))
}

fn count_lines(text: &[u8]) -> u64 {
    memchr::memchr_iter(b'\n', text).count() as u64
}

impl LogSink {
    pub(super) fn stderr() -> io::Result<Self> {
        Self::start(Box::new(io::stderr()), None)
    }

    /// `-` is stdout.
    pub fn file(path: &Path) -> io::Result<Self> {
        if path == "-" {
            Self::start(Box::new(io::stdout()), None)
        } else {
            Self::start(open(path)?, Some(path.into()))
        }
    }

    fn start(out: Output, path: Option<PathBuf>) -> io::Result<Self> {
        let (sender, messages) = mpsc::channel();
        let counts = Arc::<Counts>::default();
        let sink = Self { sender, counts: Arc::clone(&counts) };
        std::thread::Builder::new()
            .name("log".into())
            .spawn(move || write(&messages, out, path.as_deref(), &counts))?;
        Ok(sink)
    }

    /// Empties `text` without waiting. Returns the number of lines that had to be dropped.
    pub(super) fn offer(&self, text: &mut Vec<u8>) -> u64 {
        let mut dropped = 0;
        if self.counts.waiting_bytes.load(Ordering::Relaxed) >= MAX_WAITING_BYTES {
            dropped = count_lines(text);
        } else if !text.is_empty() {
            self.counts.waiting_bytes.fetch_add(text.len(), Ordering::Relaxed);
            _ = self.sender.send(Message::Lines(text.clone()));
        }
        text.clear();
        dropped
    }

    /// The lines lost to write errors.
    pub fn unwritten_lines(&self) -> u64 {
        self.counts.unwritten_lines.load(Ordering::Relaxed)
    }

    pub fn reopen(&self) {
        _ = self.sender.send(Message::Reopen);
    }

    /// Waits, for no longer than `limit`, until what was offered has been written.
    pub fn finish(&self, limit: Duration) {
        let (mark, reached) = mpsc::channel();
        _ = self.sender.send(Message::Mark(mark));
        _ = reached.recv_timeout(limit);
    }
}

fn write(messages: &Receiver<Message>, mut out: Output, path: Option<&Path>, counts: &Counts) {
    for message in messages {
        match (message, path) {
            (Message::Lines(text), _) => {
                if out.write_all(&text).is_err() {
                    counts.unwritten_lines.fetch_add(count_lines(&text), Ordering::Relaxed);
                }
                counts.waiting_bytes.fetch_sub(text.len(), Ordering::Relaxed);
            }
            (Message::Reopen, Some(path)) => match open(path) {
                Ok(reopened) => out = reopened,
                Err(error) => {
                    log(format_args!("cannot reopen {}, so the old file stays in use: {error}", path.display()))
                }
            },
            (Message::Reopen, None) => {}
            (Message::Mark(reached), _) => _ = reached.send(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stalled_writer_costs_lines_and_not_time_once_the_limit_waits() {
        const LINE: &[u8] = &[b'\n'; 128];
        let (_never_read, full_pipe) = io::pipe().unwrap();
        let sink = LogSink::start(Box::new(full_pipe), None).unwrap();
        let offer_the_limit =
            || (0..MAX_WAITING_BYTES / LINE.len()).map(|_| sink.offer(&mut LINE.to_vec())).sum::<u64>();
        assert_eq!(offer_the_limit(), 0);
        // The pipe itself has taken some.
        assert!(offer_the_limit() >= (MAX_WAITING_BYTES - 1024 * 1024) as u64);
    }
}
