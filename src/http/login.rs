//! The login schemes that authenticate a connection instead of a request (RFC 4559 §6).

use super::headers::members;
use super::{Headers, Response, Role};

const CONNECTION_SCHEMES: [&[u8]; 4] = [b"NTLM", b"Negotiate", b"Nego2", b"Kerberos"];

/// Whether credentials or a list of challenges name such a scheme.
fn names_connection_scheme(value: &[u8]) -> bool {
    members(value).any(|member| {
        let scheme = member.split(u8::is_ascii_whitespace).next().unwrap_or_default();
        CONNECTION_SCHEMES.iter().any(|known| known.eq_ignore_ascii_case(scheme))
    })
}

/// Whether a request with these headers is a step of such a login.
#[inline]
pub fn logs_connection_in(headers: &Headers) -> bool {
    headers.with_role(Role::Credentials).any(|field| names_connection_scheme(field.value))
}

/// Whether a response asks for such a login, or for its next step.
#[inline]
pub fn asks_connection_to_log_in(response: &Response) -> bool {
    match response.status {
        401 => response.headers.all(b"WWW-Authenticate").any(names_connection_scheme),
        407 => response.headers.all(b"Proxy-Authenticate").any(names_connection_scheme),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scheme_is_a_whole_word_in_any_case() {
        for value in ["NTLM", "ntlm\tabc=", "Negotiate YII=", "Basic realm=\"a\", NEGOTIATE"] {
            assert!(names_connection_scheme(value.as_bytes()), "{value}");
        }
        for value in ["", "Basic NTLM", "NTLMv9 abc", "Bearer negotiate"] {
            assert!(!names_connection_scheme(value.as_bytes()), "{value}");
        }
    }
}
