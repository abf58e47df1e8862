//! The memory of an exchange, lent by its worker for as short a time as possible.
//!
//! Most of what rerail adds to the kernel's work is cache misses. If each request in flight kept its own
//! parsed head, that memory would be cold every time. So an exchange that has no more use for its parts
//! gives them back before it waits, and the next request gets them warm. In the rare case that it needs
//! them again, to retry or to report a failure, it reads its request a second time.

use std::ops::{Deref, DerefMut};

use super::worker::Worker;
use crate::engine::Decision;
use crate::http::{Request, Response};

const MAX_SPARE: usize = 512;
/// Parts that held a larger body do not keep its buffer.
const MAX_KEPT: usize = 64 * 1024;

#[derive(Default)]
pub struct Parts {
    pub request: Request,
    pub decision: Decision,
    pub response: Response,
    /// Scratch space: for a head that comes in pieces, among other things.
    pub spare: Vec<u8>,
}

/// Dereferences to the parts, which must not have been given back.
pub struct Loan<'a> {
    worker: &'a Worker,
    parts: Option<Box<Parts>>,
}

impl<'a> Loan<'a> {
    #[inline]
    pub fn new(worker: &'a Worker) -> Self {
        Self { worker, parts: Some(worker.spare_parts.borrow_mut().pop().unwrap_or_default()) }
    }

    #[inline]
    pub fn held(&mut self) -> Option<&mut Parts> {
        self.parts.as_deref_mut()
    }

    #[inline]
    pub fn give_back(&mut self) {
        let mut spare = self.worker.spare_parts.borrow_mut();
        let Some(mut parts) = self.parts.take().filter(|_| spare.len() < MAX_SPARE) else { return };
        parts.request.body = None;
        parts.spare.clear();
        for buffer in [&mut parts.response.content, &mut parts.decision.response.content] {
            if buffer.capacity() > MAX_KEPT {
                *buffer = Vec::new();
            }
        }
        spare.push(parts);
    }
}

impl Deref for Loan<'_> {
    type Target = Parts;

    #[inline]
    fn deref(&self) -> &Parts {
        self.parts.as_ref().expect("the parts have not been given back")
    }
}

impl DerefMut for Loan<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Parts {
        self.held().expect("the parts have not been given back")
    }
}

impl Drop for Loan<'_> {
    #[inline]
    fn drop(&mut self) {
        self.give_back();
    }
}
