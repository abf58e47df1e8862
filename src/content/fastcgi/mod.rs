//! The FastCGI client.
//!
//! PHP-FPM has few processes, and each open connection holds one, even an idle connection. So a connection is opened
//! only once the request's whole body is at hand, and closed with the response. In between, a task of its own reads
//! the script's output into a [`Spool`] as fast as it comes, however slowly the client takes it from there.

mod call;
pub mod head;
mod pool;
pub mod records;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use self::call::Call;
use self::head::Head;
pub use self::pool::Pool;
use super::{Error, Spool, advance_script_epoch};
use crate::engine::Variables;
use crate::http::Response;
use crate::runtime::{Socket, buffers, spawn};

/// What the connection's task and the client's share.
struct Shared {
    output: Spool,
    log: RefCell<Vec<u8>>,
    transferred: Cell<u64>,
    /// Set once the connection has closed.
    is_ended: Cell<bool>,
    failure: Cell<Option<Error>>,
    is_abandoned: Cell<bool>,
    reader: Cell<Option<Waker>>,
    writer: Cell<Option<Waker>>,
}

fn wake(task: &Cell<Option<Waker>>) {
    task.take().into_iter().for_each(Waker::wake);
}

/// PHP-FPM takes `REDIRECT_URL` for a sign of mod_fastcgi and drops `PATH_INFO`, unless the script's name has the prefix
/// that mod_proxy_fcgi gives it. Other FastCGI servers do not know that prefix, so it is sent only where it is needed.
fn marked_script_name(variables: &Variables) -> Result<Option<Vec<u8>>, Error> {
    if variables.get(b"PATH_INFO").is_none() || variables.get(b"REDIRECT_URL").is_none() {
        return Ok(None);
    }
    let name = variables.get(b"SCRIPT_FILENAME").unwrap_or_default();
    if name.contains(&b'?') {
        return Err(Error::new(403, "PHP-FPM would cut the script's name at its `?`, and run another file"));
    }
    Ok(Some([b"proxy:fcgi://localhost", name].concat()))
}

/// A running script. Dropping it closes the connection, which tells the script that its client has gone.
pub struct Running {
    shared: Rc<Shared>,
    /// The head as far as it has come.
    head: Vec<u8>,
    /// Output that was taken along with the head.
    early: Vec<u8>,
}

impl Running {
    /// Sends the request. `body` is complete, and `None` for a request that declares none.
    pub fn start(
        mut socket: Socket,
        variables: &Variables,
        body: Option<Spool>,
        max_spool: u64,
    ) -> Result<Self, Error> {
        let mut digits = itoa::Buffer::new();
        let length = body.as_ref().map(|body| (&b"CONTENT_LENGTH"[..], digits.format(body.len()).as_bytes()));
        let marked_name = marked_script_name(variables)?;
        let variables = variables.iter().filter(|(name, _)| *name != b"CONTENT_LENGTH").chain(length);
        let variables = variables.map(|(name, value)| match &marked_name {
            Some(marked) if name == b"SCRIPT_FILENAME" => (name, &marked[..]),
            _ => (name, value),
        });
        records::write_start(socket.output(buffers::Size::Small.bytes()), variables)
            .map_err(|_| Error::new(431, "one of the script's variables is over 64 KiB"))?;
        let shared = Rc::new(Shared {
            output: Spool::new(max_spool),
            log: RefCell::default(),
            transferred: Cell::new(0),
            is_ended: Cell::new(false),
            failure: Cell::new(None),
            is_abandoned: Cell::new(false),
            reader: Cell::new(None),
            writer: Cell::new(None),
        });
        spawn(Call::new(socket, Rc::clone(&shared)).run(body));
        Ok(Self { shared, head: Vec::new(), early: Vec::new() })
    }

    /// Takes in more of the response's head, and returns it once it is whole. Call it when `poll_ready` is.
    pub async fn read_head(&mut self, default_status: u16, response: &mut Response) -> Result<Option<Head>, Error> {
        let piece = self.take().await?.ok_or(Error::new(502, "the script ended without a whole head"))?;
        if self.head.is_empty() {
            self.head = piece;
        } else {
            self.head.extend_from_slice(&piece);
            buffers::give_back(piece);
        }
        let head = head::parse(&self.head, default_status, response).map_err(|cause| Error::new(502, cause))?;
        if let Some(Head { length, .. }) = head {
            self.early = std::mem::take(&mut self.head);
            self.early.drain(..length);
            // If the script has ended, the epoch has advanced since it last wrote.
            if !self.shared.is_ended.get() {
                advance_script_epoch();
            }
        }
        Ok(head)
    }

    /// Changes whenever bytes move in either direction.
    pub fn transferred(&self) -> u64 {
        self.shared.transferred.get()
    }

    /// Ready once `take` has something to give. `log` is given each line that the script has written to stderr.
    pub fn poll_ready(&self, context: &Context, log: impl Fn(&[u8])) -> Poll<()> {
        let shared = &self.shared;
        let is_ended = shared.is_ended.get();
        let mut text = shared.log.borrow_mut();
        let whole = if is_ended { text.len() } else { memchr::memrchr(b'\n', &text).map_or(0, |end| end + 1) };
        text[..whole].split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii).filter(|it| !it.is_empty()).for_each(log);
        text.drain(..whole);
        if is_ended || self.has_output() {
            return Poll::Ready(());
        }
        shared.reader.set(Some(context.waker().clone()));
        Poll::Pending
    }

    pub fn has_output(&self) -> bool {
        !self.early.is_empty() || !self.shared.output.is_empty()
    }

    /// The next piece of the body, or `None` after its end. Call it when `poll_ready` is, and pass the piece to
    /// `buffers::give_back` when done.
    pub async fn take(&mut self) -> Result<Option<Vec<u8>>, Error> {
        if !self.early.is_empty() {
            return Ok(Some(std::mem::take(&mut self.early)));
        }
        if self.shared.output.is_empty() {
            return self.shared.failure.take().map_or(Ok(None), Err);
        }
        let piece = match self.shared.output.pop_from_memory() {
            Some(piece) => piece,
            None => Box::pin(self.shared.output.pop()).await?,
        };
        wake(&self.shared.writer);
        Ok(Some(piece))
    }

    /// If the script has ended and all of its body is in memory, appends that and returns true.
    pub fn take_whole(&mut self, out: &mut Vec<u8>) -> Result<bool, Error> {
        if let Some(failure) = self.shared.failure.take() {
            return Err(failure);
        }
        if !self.shared.is_ended.get() {
            return Ok(false);
        }
        let Some(rest) = self.shared.output.pop_from_memory() else { return Ok(false) };
        for piece in [std::mem::take(&mut self.early), rest] {
            out.extend_from_slice(&piece);
            buffers::give_back(piece);
        }
        Ok(true)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        buffers::give_back(std::mem::take(&mut self.early));
        self.shared.is_abandoned.set(true);
        wake(&self.shared.writer);
    }
}
