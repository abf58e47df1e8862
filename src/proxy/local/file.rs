//! Answering with a file: the rules' edits, then compression, conditions and ranges.

use std::mem::swap;

use super::{OVER_THE_RULES_LIMIT, TOO_LARGE_TO_EDIT, check_declared_length};
use crate::content::compression;
use crate::content::conditions::{self, Verdict};
use crate::content::files::{OpenFile, Purpose, Source};
use crate::content::ranges::{self, Part, Selection};
use crate::http::{Body, Framing, Headers, Request, Response};
use crate::proxy::Site;
use crate::proxy::body::Discard;
use crate::proxy::client::Client;
use crate::proxy::exchange::Exchange;
use crate::proxy::failure::Failure;
use crate::proxy::workspace::Workspace;

/// The most that is handed to a client between two flushes.
pub(super) const PIECE: usize = 64 * 1024;

/// What a request's conditions and ranges leave of a file.
enum Extent {
    Whole,
    Parts(Vec<Part>),
    /// The response is complete as it stands.
    Nothing,
}

impl<'a, C: Client> Exchange<'a, C> {
    pub(super) async fn serve_file(&mut self, site: &'a Site, workspace: &mut Workspace) -> Result<(), Failure> {
        let files = &self.generation.files;
        let file = match files.get(&workspace.decision.file, Purpose::Send) {
            Some(file) => file,
            None => Box::pin(files.open(&workspace.decision.file, Purpose::Send)).await?,
        };
        // After a failure this is the error page, which the body has no part in.
        if let Some(limit) = workspace.decision.body_limit
            && !workspace.request.framing.is_empty()
            && self.progress.failure.is_none()
        {
            Box::pin(self.discard_body(&workspace.request, limit)).await?;
        }
        swap(&mut workspace.response, &mut workspace.decision.response);
        if workspace.response.status == 200 {
            file.describe(&mut workspace.response.headers, workspace.request.arrival.time);
        }
        if self.rules_need_body(site, workspace)? {
            Box::pin(self.edit_file(site, workspace, &file)).await?;
        }

        let Workspace { request, decision, response, .. } = workspace;
        let headers = decision.headers(request);
        if response.body == Body::Held {
            self.send_edited(headers, response);
            return Ok(());
        }
        let is_conditional = response.status == 200 && conditions::has_any(headers);
        let mut source = file.source();
        let mut length = file.length();
        // Ranges are always of the file's own bytes, which are the same on every worker.
        if (compression::MIN_FILE..=compression::MAX_FILE).contains(&length)
            && let Some(coding) = compression::negotiate(headers, response)
            && !(is_conditional && headers.first(b"Range").is_some())
            && let Some(compressed) = files.compress(&decision.file, &file, coding).await
        {
            coding.label(&mut response.headers);
            source = Source::Memory(compressed);
            length = compressed.len() as u64;
        }
        let extent =
            if is_conditional { narrow(decision.method(request), headers, response, length) } else { Extent::Whole };
        match (extent, source) {
            (Extent::Nothing, _) => self.send_held(response),
            (Extent::Whole, Source::Memory(bytes)) if bytes.len() <= PIECE => {
                if self.send_file_head(response, length) {
                    self.client.write(bytes);
                    self.client.end_body();
                    self.progress.body_bytes = length;
                }
            }
            (Extent::Whole, _) => Box::pin(self.send_parts(response, source, &[Part::bare(0..length)])).await?,
            (Extent::Parts(parts), _) => Box::pin(self.send_parts(response, source, &parts)).await?,
        }
        Ok(())
    }

    /// A file has no use for a body, but the rules may limit it. Only reading tells the length of a chunked one.
    async fn discard_body(&mut self, request: &Request, limit: u64) -> Result<(), Failure> {
        check_declared_length(request, limit, OVER_THE_RULES_LIMIT)?;
        if request.framing != Framing::Chunked {
            return Ok(());
        }
        if request.expects_continue() {
            self.invite_body();
        }
        let mut piece = Vec::new();
        let mut length = request.body.as_ref().map_or(0, Vec::len) as u64;
        while length <= limit && !self.client.body_is_read() {
            piece.clear();
            self.read_body_piece(&mut piece).await?;
            length += piece.len() as u64;
        }
        if length <= limit { Ok(()) } else { Err(Failure::client(413, OVER_THE_RULES_LIMIT)) }
    }

    async fn edit_file(&mut self, site: &Site, workspace: &mut Workspace, file: &OpenFile) -> Result<(), Failure> {
        if file.length() > self.limits().max_response_body as u64 {
            return Err(Failure::upstream(502, TOO_LARGE_TO_EDIT));
        }
        let response = &mut workspace.response;
        response.content = file.read_whole().await?;
        response.body = Body::Held;
        // What the rules make of it is no longer that file.
        response.headers.remove(b"ETag");
        response.headers.remove(b"Accept-Ranges");
        self.rules_need_body(site, workspace).map(drop)
    }

    /// Returns whether a body is to follow.
    #[inline]
    fn send_file_head(&mut self, response: &Response, length: u64) -> bool {
        // A small body that nobody wants need not cost the connection.
        if !self.client.body_is_read() {
            _ = self.client.take_buffered_body(&mut Discard);
        }
        let framing = if response.status_allows_body() { Framing::Length(length) } else { Framing::None };
        let has_body = !framing.is_empty() && !self.is_head;
        self.client.send_head(response, framing, has_body);
        self.progress.status = response.status;
        has_body
    }

    async fn send_parts(&mut self, response: &Response, source: Source<'_>, parts: &[Part]) -> Result<(), Failure> {
        if !self.send_file_head(response, parts.iter().map(Part::length).sum()) {
            return Ok(());
        }
        for Part { text, range } in parts {
            self.write_body(text);
            match source {
                Source::Disk(file) => self.send_from_disk(file, range.clone()).await?,
                Source::Memory(bytes) => {
                    for piece in bytes[range.start as usize..range.end as usize].chunks(PIECE) {
                        self.flush().await?;
                        self.write_body(piece);
                    }
                }
            }
        }
        self.client.end_body();
        Ok(())
    }

    pub(super) fn write_body(&mut self, bytes: &[u8]) {
        if !bytes.is_empty() {
            self.client.write(bytes);
            self.progress.body_bytes += bytes.len() as u64;
        }
    }
}

/// Applies the request's conditions and ranges to the head of a whole file.
fn narrow(method: &[u8], request: &Headers, response: &mut Response, length: u64) -> Extent {
    match conditions::judge(method, request, &response.headers) {
        Verdict::Proceed => {}
        Verdict::NotModified => {
            conditions::make_not_modified(response);
            return Extent::Nothing;
        }
        Verdict::Failed => {
            response.reset_to_error(412);
            return Extent::Nothing;
        }
    }
    let selection = match request.first(b"Range") {
        Some(header) if matches!(method, b"GET" | b"HEAD") && conditions::allows_range(request, &response.headers) => {
            ranges::select(header, length)
        }
        _ => Selection::Whole,
    };
    match selection {
        Selection::Whole => Extent::Whole,
        Selection::Ranges(ranges) => Extent::Parts(ranges::make_partial(response, &ranges, length)),
        Selection::Unsatisfiable => {
            response.reset_to_error(416).headers.append(b"Content-Range", format!("bytes */{length}").as_bytes());
            Extent::Nothing
        }
    }
}
