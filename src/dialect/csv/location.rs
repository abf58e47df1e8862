//! Makes a `Location` of a row's target and the parts of the request that it takes along.

use super::{Extent, Row};
use crate::http::escape::{ByteSet, Escaper, leading_escape};
use crate::http::url::split_query;

/// What a URL may hold. Its escapes stay as they are.
const IN_URL: ByteSet = ByteSet::PATH.with(b"%?#[]");
const IN_PATH: Escaper = Escaper::keeping(IN_URL.without(b"?#"));
const PATH_IN_QUERY: Escaper = Escaper::keeping(IN_URL.without(b"&+#"));
pub const IN_QUERY: Escaper = Escaper::keeping(IN_URL.without(b"#"));

/// What becomes of the client's query.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Query {
    /// It is kept unless the source or the target has one.
    Usual,
    Dropped,
    /// It follows the target's own.
    Appended,
    /// It takes the place of the target's own.
    Preferred,
}

/// Appends a target as it is written in the file, encoded.
pub fn push_encoded(target: &[u8], out: &mut Vec<u8>) {
    let mut rest = target;
    while let Some(at) = memchr::memchr(b'%', rest) {
        Escaper::keeping(IN_URL).escape(&rest[..at], out);
        out.extend_from_slice(if leading_escape(&rest[at..]).is_some() { b"%" } else { b"%25" });
        rest = &rest[at + 1..];
    }
    Escaper::keeping(IN_URL).escape(rest, out);
}

/// Appends a part of the request's path, in the form that its new place needs.
pub fn push_path(part: &[u8], out: &mut Vec<u8>) {
    let escaper = if out.contains(&b'?') { PATH_IN_QUERY } else { IN_PATH };
    escaper.escape(part, out);
}

/// A browser would take what follows two slashes for a host, and the client would have chosen it.
pub fn start_with_one_slash(location: &mut Vec<u8>) {
    match location.iter().take_while(|&&byte| byte == b'/').count() {
        0 => location.insert(0, b'/'),
        slashes => _ = location.drain(1..slashes),
    }
}

/// Adds the client's query to a location that has no fragment yet.
fn add_query(query: &[u8], treatment: Query, out: &mut Vec<u8>) {
    if query.is_empty() {
        return;
    }
    match (treatment, memchr::memchr(b'?', out)) {
        (Query::Dropped, _) | (Query::Usual, Some(_)) => return,
        (_, None) => out.push(b'?'),
        (Query::Appended, Some(_)) => out.push(b'&'),
        (Query::Preferred, Some(mark)) => out.truncate(mark + 1),
    }
    IN_QUERY.escape(query, out);
}

/// Adds the client's query to a finished location that has none.
pub fn keep_query(query: &[u8], out: &mut Vec<u8>) {
    let fragment_start = memchr::memchr(b'#', out).unwrap_or(out.len());
    if query.is_empty() || out[..fragment_start].contains(&b'?') {
        return;
    }
    let end = out.len();
    out.push(b'?');
    IN_QUERY.escape(query, out);
    out[fragment_start..].rotate_left(end - fragment_start);
}

/// Replaces `out`. `rest` is what the request has beyond the row's source.
pub fn write(row: &Row, target: &[u8], rest: &[u8], query: &[u8], out: &mut Vec<u8>) {
    out.clear();
    if target.is_empty() {
        return;
    }
    let (front, fragment) = target.split_at(memchr::memchr(b'#', target).unwrap_or(target.len()));
    if row.extent == (Extent::Subpaths { keeps_suffix: true }) && !rest.is_empty() {
        join_suffix(front, rest, out);
    } else {
        fill(row, front, rest, out);
    }
    if out.starts_with(b"//") && !front.starts_with(b"//") {
        start_with_one_slash(out);
    }
    if !row.has_query {
        add_query(query, row.query, out);
    }
    fill(row, fragment, rest, out);
}

/// Appends a part of the target, with `rest` for each `*` if the source is a wildcard.
fn fill(row: &Row, part: &[u8], rest: &[u8], out: &mut Vec<u8>) {
    if row.extent != Extent::Wildcard {
        out.extend_from_slice(part);
        return;
    }
    for (place, piece) in part.split(|&byte| byte == b'*').enumerate() {
        match place {
            0 => {}
            _ if row.has_query && out.contains(&b'?') => IN_QUERY.escape(rest, out),
            _ => push_path(rest, out),
        }
        out.extend_from_slice(piece);
    }
}

fn join_suffix(target: &[u8], suffix: &[u8], out: &mut Vec<u8>) {
    let (path, _) = split_query(target);
    out.extend_from_slice(path.strip_suffix(b"/").unwrap_or(path));
    out.push(b'/');
    push_path(suffix.strip_prefix(b"/").unwrap_or(suffix), out);
    out.extend_from_slice(&target[path.len()..]);
}
