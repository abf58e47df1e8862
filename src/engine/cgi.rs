//! The variables that every server gives a script (RFC 3875 §4.1). A dialect adds its own, and may replace these.

use super::content::Variables;
use crate::http::arrival::push_address;
use crate::http::url::scheme_name;
use crate::http::{Headers, Request, Role, push_number};

/// Sets all but those that name the script, the query and the body's length.
pub(super) fn set_request_variables(variables: &mut Variables, request: &Request, method: &[u8], headers: &Headers) {
    let arrival = &request.arrival;
    set_header_variables(variables, headers, arrival.peer_is_trusted);
    variables.set(b"GATEWAY_INTERFACE", b"CGI/1.1");
    variables.set(b"SERVER_SOFTWARE", b"rerail");
    variables.set(b"SERVER_PROTOCOL", request.version.name().as_bytes());
    variables.set(b"SERVER_NAME", request.authority().host);
    variables.set_with(b"SERVER_ADDR", |out| push_address(out, arrival.local.ip()));
    variables.set_with(b"SERVER_PORT", |out| push_number(out, arrival.server_port));
    variables.set_with(b"REMOTE_ADDR", |out| push_address(out, arrival.client));
    variables.set_with(b"REMOTE_PORT", |out| push_number(out, arrival.peer.port()));
    variables.set(b"REQUEST_METHOD", method);
    variables.set(b"REQUEST_SCHEME", scheme_name(arrival.https).as_bytes());
    variables.set_with(b"REQUEST_URI", |out| request.write_target(out));
    if arrival.https {
        variables.set(b"HTTPS", b"on");
    }
}

fn set_header_variables(variables: &mut Variables, headers: &Headers, peer_is_trusted: bool) {
    let mut name = tinyvec::TinyVec::<[u8; 64]>::new();
    for field in headers.iter() {
        let is_claim = matches!(field.role, Role::ForwardedFor | Role::ForwardedProto | Role::OtherForwarding);
        if !is_passed_on(field.name) || (is_claim && field.received && !peer_is_trusted) {
            continue;
        }
        name.clear();
        if !field.name.eq_ignore_ascii_case(b"Content-Type") {
            name.extend_from_slice(b"HTTP_");
        }
        name.extend(field.name.iter().map(|&byte| if byte == b'-' { b'_' } else { byte.to_ascii_uppercase() }));
        if variables.get(&name).is_some() {
            continue;
        }
        let separator: &[u8] = if *name == *b"HTTP_COOKIE" { b"; " } else { b", " };
        variables.set_with(&name, |out| {
            for (place, value) in headers.all(field.name).enumerate() {
                if place > 0 {
                    out.extend_from_slice(separator);
                }
                out.extend_from_slice(value);
            }
        });
    }
}

/// `X_Name` could pose as `X-Name`, and programs take `HTTP_PROXY` for their outgoing proxy. The body is handed over
/// whole, so the client's framing would mislead. Whether a script sees `Authorization` is for the dialect to say.
fn is_passed_on(name: &[u8]) -> bool {
    const WITHHELD: [&[u8]; 5] =
        [b"Proxy", b"Authorization", b"Proxy-Authorization", b"Content-Length", b"Transfer-Encoding"];
    name.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'-')
        && !WITHHELD.iter().any(|withheld| name.eq_ignore_ascii_case(withheld))
}
