//! The memory in which a request is parsed and decided.
//!
//! Most of what rerail adds to the kernel's work is cache misses. If every request in flight kept its parsed head and
//! its decision, that memory would be cold each time it was used. So a worker keeps a stack of workspaces, and an
//! exchange puts its own back as soon as the rules have no more to say, which is usually before the upstream is asked.
//! The next request then gets the same one, still in the cache.

use std::cell::RefCell;

use crate::engine::Decision;
use crate::http::{Request, Response};

const MAX_POOLED: usize = 512;
/// A workspace that held a larger body does not keep that body's buffer.
const MAX_KEPT_BODY: usize = 64 * 1024;

#[derive(Default)]
pub struct Workspace {
    pub request: Request,
    pub decision: Decision,
    /// An origin's response, while the rules edit it.
    pub response: Response,
    /// For a head that comes in pieces, and for the path that chooses the site.
    pub scratch: Vec<u8>,
}

/// One worker's unused workspaces.
#[derive(Default)]
pub struct Workspaces {
    #[expect(clippy::vec_box, reason = "they are large, and move in and out for each request")]
    stack: RefCell<Vec<Box<Workspace>>>,
}

impl Workspaces {
    #[inline]
    pub fn take(&self) -> Box<Workspace> {
        self.stack.borrow_mut().pop().unwrap_or_default()
    }

    #[inline]
    pub fn put_back(&self, mut workspace: Box<Workspace>) {
        let mut stack = self.stack.borrow_mut();
        if stack.len() >= MAX_POOLED {
            return;
        }
        workspace.request.body = None;
        workspace.scratch.clear();
        for body in [&mut workspace.response.content, &mut workspace.decision.response.content] {
            if body.capacity() > MAX_KEPT_BODY {
                *body = Vec::new();
            }
        }
        stack.push(workspace);
    }
}
