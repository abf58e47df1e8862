//! Answering with a script's output.

use std::future::poll_fn;
use std::task::Poll;

use super::{OVER_THE_RULES_LIMIT, TOO_LARGE_TO_EDIT, check_declared_length};
use crate::content::Spool;
use crate::content::compression::{self, Coding, Effort, Encoder};
use crate::content::conditions::{self, Verdict};
use crate::content::fastcgi::Running;
use crate::content::fastcgi::head::Head;
use crate::content::files::Purpose;
use crate::engine::load::printable;
use crate::engine::{Decision, FastCgiAddress};
use crate::http::{Body, Framing, Request, Response};
use crate::proxy::Site;
use crate::proxy::body::Sink;
use crate::proxy::client::Client;
use crate::proxy::exchange::Exchange;
use crate::proxy::failure::{Failure, Side};
use crate::proxy::workspace::Workspace;
use crate::runtime::buffers;

const OVER_MAX_SPOOL: &str = "the request body is over --max-spool";

impl Sink for Spool {
    fn write(&mut self, data: &[u8]) {
        self.push(data);
    }
}

impl<'a, C: Client> Exchange<'a, C> {
    pub(super) async fn run_script(&mut self, site: &'a Site, workspace: &mut Workspace) -> Result<(), Failure> {
        let Workspace { request, decision, response, .. } = workspace;
        let files = &self.generation.files;
        if files.get(&decision.file, Purpose::Run).is_none() {
            Box::pin(files.open(&decision.file, Purpose::Run)).await?;
        }
        // After a failure this is the error page, and some of the body may be gone.
        let has_body =
            decision.script.takes_body && request.framing != Framing::None && self.progress.failure.is_none();
        let body = if has_body { Some(Box::pin(self.spool_body(request, decision.body_limit)).await?) } else { None };

        let started = self.worker.observer.stopwatch();
        self.progress.pool_member = Some("fastcgi");
        let named = named_server(decision)?;
        let servers = if named.is_some() { named.as_slice() } else { &site.fastcgi };
        let socket = self.worker.fastcgi.connect(servers).await?;
        let mut script = Running::start(socket, &decision.script.variables, body, self.limits().max_spool)?;
        let head = loop {
            self.await_output(&script, decision).await?;
            if let Some(head) = script.read_head(decision.script.default_status, response).await? {
                break head;
            }
        };
        self.progress.upstream_time = Some(started.map(|started| started.elapsed()).unwrap_or_default());

        if self.rules_need_body(site, workspace)? {
            Box::pin(self.hold_output(&mut script, workspace)).await?;
            self.rules_need_body(site, workspace)?;
        }
        self.send_output(&mut script, head, workspace).await
    }

    /// The script gets its body only when all of it is here, so that a slow client holds no PHP process.
    async fn spool_body(&mut self, request: &Request, rules_limit: Option<u64>) -> Result<Spool, Failure> {
        let max_spool = self.limits().max_spool;
        let (limit, cause) = match rules_limit {
            Some(limit) if limit <= max_spool => (limit, OVER_THE_RULES_LIMIT),
            _ => (max_spool, OVER_MAX_SPOOL),
        };
        check_declared_length(request, limit, cause)?;
        if request.expects_continue() {
            self.invite_body();
        }
        let mut body = Spool::new(max_spool);
        body.push(request.body.as_deref().unwrap_or_default());
        while body.len() <= limit {
            if self.client.body_is_read() {
                return Ok(body);
            }
            if body.needs_spilling() && !body.spill().await? {
                return Err(Failure::upstream(503, "all bodies together fill four times --max-spool"));
            }
            self.read_body_piece(&mut body).await?;
        }
        Err(Failure::client(413, cause))
    }

    /// Waits until the script has written something or ended, and logs its stderr meanwhile.
    async fn await_output(&mut self, script: &Running, decision: &Decision) -> Result<(), Failure> {
        let observer = &self.worker.observer;
        let shown = |text: &[u8]| printable(&String::from_utf8_lossy(text));
        let log = |line: &[u8]| observer.warn(format_args!("{}: {}", shown(decision.file.path()), shown(line)));
        self.watchdog.reset();
        poll_fn(|context| match script.poll_ready(context, log) {
            Poll::Ready(()) => Poll::Ready(Ok(())),
            Poll::Pending => self.wait(context, Side::Upstream, script.transferred()),
        })
        .await
    }

    async fn next_piece(&mut self, script: &mut Running, decision: &Decision) -> Result<Option<Vec<u8>>, Failure> {
        self.await_output(script, decision).await?;
        Ok(script.take().await?)
    }

    async fn hold_output(&mut self, script: &mut Running, workspace: &mut Workspace) -> Result<(), Failure> {
        let Workspace { decision, response, .. } = workspace;
        while let Some(piece) = self.next_piece(script, decision).await? {
            response.content.extend_from_slice(&piece);
            buffers::give_back(piece);
            if response.content.len() > self.limits().max_response_body {
                return Err(Failure::upstream(502, TOO_LARGE_TO_EDIT));
            }
        }
        response.body = Body::Held;
        Ok(())
    }

    async fn send_output(
        &mut self,
        script: &mut Running,
        head: Head,
        workspace: &mut Workspace,
    ) -> Result<(), Failure> {
        let Workspace { request, decision, response, .. } = workspace;
        if response.body == Body::Held {
            self.send_edited(decision.headers(request), response);
            return Ok(());
        }
        let is_whole = script.take_whole(&mut response.content)?;
        let is_empty = if is_whole { response.content.is_empty() } else { self.is_head };
        // Unlike a file, output of any length but none is compressed, as by Apache.
        let coding = if is_empty { None } else { compression::negotiate(decision.headers(request), response) };
        if let Some(coding) = coding {
            coding.label(&mut response.headers);
        }
        if !head.names_status {
            apply_conditions(request, decision, response);
        }
        let has_output = response.body == Body::Unread && response.status_allows_body() && !self.is_head;
        if has_output && !is_whole {
            return Box::pin(self.stream_output(script, decision, response, coding)).await;
        }
        if let (Some(coding), Body::Unread) = (coding, response.body) {
            response.content = Encoder::new(coding, Effort::Quick).finish(&response.content);
        }
        self.send_held(response);
        if !is_whole {
            // The script is left to finish its work.
            self.flush().await?;
            while self.next_piece(script, decision).await?.map(buffers::give_back).is_some() {}
        }
        Ok(())
    }

    /// Whatever the script has flushed is passed on at once.
    async fn stream_output(
        &mut self,
        script: &mut Running,
        decision: &Decision,
        response: &Response,
        coding: Option<Coding>,
    ) -> Result<(), Failure> {
        self.client.send_head(response, Framing::Chunked, true);
        self.progress.status = response.status;
        let mut encoder = coding.map(|coding| Encoder::new(coding, Effort::Quick));
        if !script.has_output() {
            self.flush().await?;
        }
        while let Some(piece) = self.next_piece(script, decision).await? {
            match &mut encoder {
                Some(encoder) => self.write_body(&encoder.push(&piece)),
                None => self.write_body(&piece),
            }
            buffers::give_back(piece);
            self.flush().await?;
        }
        if let Some(encoder) = encoder {
            self.write_body(&encoder.finish(&[]));
        }
        self.client.end_body();
        Ok(())
    }
}

/// The server that the rules name in place of the site's `--fastcgi`.
fn named_server(decision: &Decision) -> Result<Option<FastCgiAddress>, Failure> {
    if decision.script.address.is_empty() {
        return Ok(None);
    }
    let parsed = str::from_utf8(&decision.script.address).ok().and_then(|address| address.parse().ok());
    parsed.map(Some).ok_or(Failure::upstream(500, "the FastCGI address that a rule names is not valid"))
}

/// As in Apache, a script that gives a validator and no status has its conditions judged for it.
fn apply_conditions(request: &Request, decision: &Decision, response: &mut Response) {
    let method = decision.method(request);
    let has_validator = || response.headers.first(b"ETag").or(response.headers.first(b"Last-Modified")).is_some();
    if response.status != 200 || !matches!(method, b"GET" | b"HEAD") || !has_validator() {
        return;
    }
    match conditions::judge(method, decision.headers(request), &response.headers) {
        Verdict::Proceed => {}
        Verdict::NotModified => conditions::make_not_modified(response),
        Verdict::Failed => _ = response.reset_to_error(412),
    }
}
