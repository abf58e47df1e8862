//! A log's writer thread. Workers offer it batches of lines, and drop them if it has fallen behind.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::mpsc::{self, SyncSender};
use std::time::{Duration, Instant};

use super::log;

/// About 8 MiB of access log.
const MAX_WAITING_BATCHES: usize = 256;

#[derive(Default)]
struct Shared {
    reopens: AtomicBool,
    unwritten_lines: AtomicU64,
}

enum Message {
    Lines(Vec<u8>),
    /// Answered once all before it has been written.
    Mark(SyncSender<()>),
}

#[derive(Clone)]
pub struct LogSink {
    sender: SyncSender<Message>,
    shared: Arc<Shared>,
}

fn open(path: &Path) -> io::Result<Box<dyn Write + Send>> {
    Ok(Box::new(File::options().create(true).append(true).open(path)?))
}

fn count_lines(text: &[u8]) -> u64 {
    memchr::memchr_iter(b'\n', text).count() as u64
}

impl LogSink {
    pub fn stderr() -> io::Result<Self> {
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

    fn start(mut out: Box<dyn Write + Send>, path: Option<PathBuf>) -> io::Result<Self> {
        let ((sender, messages), shared) = (mpsc::sync_channel(MAX_WAITING_BATCHES), Arc::<Shared>::default());
        let sink = Self { sender, shared: Arc::clone(&shared) };
        let write = move || {
            for message in messages {
                if let Some(path) = path.as_ref().filter(|_| shared.reopens.swap(false, Ordering::Relaxed)) {
                    match open(path) {
                        Ok(reopened) => out = reopened,
                        Err(error) => {
                            log(format_args!("cannot reopen {}, so the old file stays in use: {error}", path.display()))
                        }
                    }
                }
                match message {
                    Message::Lines(text) if out.write_all(&text).is_err() => {
                        shared.unwritten_lines.fetch_add(count_lines(&text), Ordering::Relaxed);
                    }
                    Message::Lines(_) => {}
                    Message::Mark(reached) => _ = reached.send(()),
                }
            }
        };
        std::thread::Builder::new().name("log".into()).spawn(write)?;
        Ok(sink)
    }

    /// Empties `text` without waiting. Returns the number of lines that had to be dropped.
    pub(super) fn offer(&self, text: &mut Vec<u8>) -> u64 {
        let is_taken = text.is_empty() || self.sender.try_send(Message::Lines(text.clone())).is_ok();
        let dropped = if is_taken { 0 } else { count_lines(text) };
        text.clear();
        dropped
    }

    /// The lines lost to write errors.
    pub fn unwritten_lines(&self) -> u64 {
        self.shared.unwritten_lines.load(Ordering::Relaxed)
    }

    pub fn reopen(&self) {
        self.shared.reopens.store(true, Ordering::Relaxed);
        _ = self.sender.try_send(Message::Lines(Vec::new()));
    }

    /// Waits, for no longer than `limit`, until what was offered has been written.
    pub fn finish(&self, limit: Duration) {
        let ((mark, reached), deadline) = (mpsc::sync_channel(1), Instant::now() + limit);
        while self.sender.try_send(Message::Mark(mark.clone())).is_err() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(10));
        }
        _ = reached.recv_timeout(deadline.saturating_duration_since(Instant::now()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stalled_writer_costs_lines_and_not_time() {
        let (_never_read, full_pipe) = io::pipe().unwrap();
        let sink = LogSink::start(Box::new(full_pipe), None).unwrap();
        let dropped: u64 = (0..2 * MAX_WAITING_BATCHES).map(|_| sink.offer(&mut b"line\n".repeat(20_000))).sum();
        assert!(dropped >= 20_000 * (MAX_WAITING_BATCHES as u64 - 2), "{dropped}");
    }
}
