//! A request that is ready for an upstream: its bytes, and the few facts that relaying its response depends on.
//!
//! It is made once from the decision and borrows nothing, so the exchange can give up its workspace before it waits,
//! and every try sends the same request.

use std::ops::Range;
use std::rc::Rc;

use super::upstream::Peer;
use crate::engine::Decision;
use crate::http::{Framing, Request, login};
use crate::runtime::buffers::{self, Size};

pub enum Route {
    /// By its place in `Plan::pools`.
    Pool(usize),
    Peer(Rc<Peer>),
}

pub struct Outbound {
    pub route: Route,
    /// The head, and the body if the rules had it read.
    bytes: Vec<u8>,
    layout: Layout,
    /// Rules may change the method, so that only one side expects a body.
    pub is_head: bool,
    pub expects_continue: bool,
    /// RFC 9110 §9.2.2. A streamed body is gone once it has been sent.
    pub can_be_sent_again: bool,
    /// Its credentials log in the connection that carries them, and not this request alone.
    pub logs_connection_in: bool,
}

pub struct Layout {
    framing: Framing,
    /// Where the upstream's authority belongs, if the request has no Host.
    missing_host: Option<usize>,
    /// The protocols that the client offers to switch to.
    upgrade: Range<usize>,
}

impl Outbound {
    #[inline]
    pub fn new(route: Route, request: &Request, decision: &Decision) -> Self {
        let mut bytes = buffers::take(Size::Tiny);
        let layout = Self::write_request(request, decision, b"", &mut bytes);
        let method = decision.method(request);
        let is_idempotent = matches!(method, b"GET" | b"HEAD" | b"OPTIONS" | b"TRACE" | b"PUT" | b"DELETE");
        Self {
            route,
            bytes,
            layout,
            is_head: method == b"HEAD",
            expects_continue: request.expects_continue(),
            can_be_sent_again: is_idempotent && (request.framing.is_empty() || request.body.is_some()),
            logs_connection_in: login::logs_connection_in(decision.headers(request)),
        }
    }

    /// Appends the whole head, and the body if it is held.
    #[inline]
    pub fn write_request(request: &Request, decision: &Decision, default_host: &[u8], out: &mut Vec<u8>) -> Layout {
        let missing_host = decision.write_forwarded_head(request, default_host, out);
        let framing = match &request.body {
            Some(body) if request.framing != Framing::None => Framing::Length(body.len() as u64),
            _ => request.framing,
        };
        framing.write(out);
        let upgrade = request.upgrade().map_or(0..0, |offer| write_upgrade(offer, out));
        out.extend_from_slice(b"\r\n");
        if let Some(body) = &request.body {
            out.extend_from_slice(body);
        }
        Layout { framing, missing_host, upgrade }
    }

    /// Appends the request for the upstream that has this authority.
    #[inline]
    pub fn write_for(&self, authority: &str, out: &mut Vec<u8>) {
        let Some(place) = self.layout.missing_host else { return out.extend_from_slice(&self.bytes) };
        out.extend_from_slice(&self.bytes[..place]);
        out.extend_from_slice(authority.as_bytes());
        out.extend_from_slice(&self.bytes[place..]);
    }

    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    pub fn framing(&self) -> Framing {
        self.layout.framing
    }

    /// Empty if the client offers no other protocol.
    pub fn upgrade_offer(&self) -> &[u8] {
        &self.bytes[self.layout.upgrade.clone()]
    }
}

impl Drop for Outbound {
    #[inline]
    fn drop(&mut self) {
        buffers::give_back(std::mem::take(&mut self.bytes));
    }
}

/// Returns where the protocols stand in `out`.
pub fn write_upgrade(protocols: &[u8], out: &mut Vec<u8>) -> Range<usize> {
    out.extend_from_slice(b"Connection: upgrade\r\nUpgrade: ");
    let start = out.len();
    out.extend_from_slice(protocols);
    out.extend_from_slice(b"\r\n");
    start..start + protocols.len()
}
