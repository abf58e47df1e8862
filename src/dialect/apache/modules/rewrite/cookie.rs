//! The `CO` flag.

use std::time::SystemTime;

use jiff::{SignedDuration, Timestamp};

use crate::dialect::apache::language::integer;
use crate::http::Headers;

/// Adds the cookie that `name:value:domain[:minutes:path:secure:httponly:samesite]` describes,
/// unless one of that name is set already.
pub fn add(description: &[u8], now: SystemTime, headers: &mut Headers, line: &mut Vec<u8>) {
    let (separator, description) = description.strip_prefix(b";").map_or((b':', description), |rest| (b';', rest));
    let mut fields = description.split(|&byte| byte == separator).filter(|field| !field.is_empty());
    let [Some(name), Some(value), Some(domain), minutes, path, secure, http_only, same_site] =
        std::array::from_fn(|_| fields.next())
    else {
        return;
    };
    if headers.all(b"Set-Cookie").any(|set| set.strip_prefix(name).is_some_and(|rest| rest.starts_with(b"="))) {
        return;
    }
    line.clear();
    let put = |line: &mut Vec<u8>, parts: &[&[u8]]| parts.iter().for_each(|part| line.extend_from_slice(part));
    put(line, &[name, b"=", value, b"; path=", path.unwrap_or(b"/"), b"; domain=", domain]);
    let lifetime = minutes.map(integer).filter(|&minutes| minutes != 0);
    let lifetime = lifetime.map(|minutes| SignedDuration::from_secs(minutes.saturating_mul(60)));
    if let Some(end) = lifetime.and_then(|lifetime| Timestamp::try_from(now).ok()?.checked_add(lifetime).ok()) {
        _ = std::io::Write::write_fmt(line, format_args!("; expires={}", end.strftime("%a, %d-%b-%Y %H:%M:%S GMT")));
    }
    let is_any = |field: &[u8], words: &[&str]| words.iter().any(|word| word.as_bytes().eq_ignore_ascii_case(field));
    // Apache stops at the first of these that is off.
    if secure.is_some_and(|field| is_any(field, &["1", "true", "secure"])) {
        put(line, &[b"; secure"]);
        if http_only.is_some_and(|field| is_any(field, &["1", "true", "httponly"])) {
            put(line, &[b"; HttpOnly"]);
        }
    }
    if let Some(same_site) = same_site.filter(|field| !is_any(field, &["0", "false"])) {
        put(line, &[b"; SameSite=", same_site]);
    }
    headers.append(b"Set-Cookie", line);
}
