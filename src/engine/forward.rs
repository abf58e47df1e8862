//! The head that the upstream gets, for a decision to forward.

use super::{Decision, Outcome};
use crate::http::arrival::push_address;
use crate::http::url::scheme_name;
use crate::http::{Request, Role};

impl Decision {
    /// Appends the request line and the end-to-end fields. The caller adds this hop's fields and the empty line.
    /// `default_host` is sent if there is no Host and no rule names an upstream. The result is then its place in `out`.
    pub fn write_forwarded_head(&self, request: &Request, default_host: &[u8], out: &mut Vec<u8>) -> Option<usize> {
        out.extend_from_slice(self.method(request));
        out.push(b' ');
        match self.changed_target() {
            Some(target) => out.extend_from_slice(target),
            None if self.outcome == Outcome::Fallback => out.extend_from_slice(request.target_as_sent()),
            None => request.write_target(out),
        }
        out.extend_from_slice(b" HTTP/1.1\r\n");

        let headers = self.headers(request);
        let arrival = &request.arrival;
        let set_by_rule = |role| headers.with_role(role).any(|field| !field.received);
        let mut default_host_at = None;
        if headers.with_role(Role::Host).next().is_none() {
            out.extend_from_slice(b"Host: ");
            match self.upstream() {
                Some(upstream) => out.extend_from_slice(upstream.authority),
                None => {
                    default_host_at = Some(out.len());
                    out.extend_from_slice(default_host);
                }
            }
            out.extend_from_slice(b"\r\n");
        }
        headers.write(out, |role, received| match role {
            Role::Other => true,
            Role::ForwardedFor => false,
            Role::ForwardedProto => !received,
            Role::OtherForwarding => !received || arrival.peer_is_trusted,
            _ => !role.is_per_hop(),
        });

        out.extend_from_slice(b"X-Forwarded-For: ");
        let believed = |received: bool, name: &[u8]| !received || (arrival.peer_is_trusted && !name.contains(&b'_'));
        for field in
            headers.with_role(Role::ForwardedFor).filter(|it| believed(it.received, it.name) && !it.value.is_empty())
        {
            out.extend_from_slice(field.value);
            out.extend_from_slice(b", ");
        }
        push_address(out, arrival.peer.ip());
        if !set_by_rule(Role::ForwardedProto) {
            out.extend_from_slice(b"\r\nX-Forwarded-Proto: ");
            out.extend_from_slice(scheme_name(arrival.https).as_bytes());
        }
        if self.changed_target().is_some() && !set_by_rule(Role::OriginalUrl) {
            out.extend_from_slice(b"\r\nX-Original-URL: ");
            request.write_target(out);
        }
        out.extend_from_slice(b"\r\n");
        default_host_at
    }
}
