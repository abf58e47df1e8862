//! The process's own log. While it serves, a thread of its own writes stderr, so that a collector that has stopped
//! reading holds up neither requests nor signals, reloads or health checks.

use std::fmt::Arguments;
use std::io::{self, Write};
use std::sync::OnceLock;
use std::time::Duration;

use super::LogSink;

static WRITER: OnceLock<LogSink> = OnceLock::new();

/// From now on, nothing that is logged waits for stderr. That includes the message of a panic.
pub fn detach_stderr() -> io::Result<()> {
    if WRITER.set(LogSink::stderr()?).is_ok() {
        let usual_hook = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| match std::thread::current().name() {
            // A worker outlives a panic, and so does the writer. Anywhere else the process may be about to end.
            Some(name) if name.starts_with("worker") => log(format_args!("{name} {panic}")),
            _ => usual_hook(panic),
        }));
    }
    Ok(())
}

/// Waits, for no longer than `limit`, until what was logged has been written.
pub fn finish_stderr(limit: Duration) {
    WRITER.get().inspect(|writer| writer.finish(limit));
}

/// Writes a line to stderr.
pub fn log(message: Arguments) {
    log_text(format!("rerail: {message}\n"));
}

/// Writes whole lines to stderr as they are.
pub fn log_text(text: String) {
    match WRITER.get() {
        Some(writer) => _ = writer.offer(&mut text.into_bytes()),
        None => _ = io::stderr().write_all(text.as_bytes()),
    }
}
