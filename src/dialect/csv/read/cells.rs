//! What the text of a source or target cell may be.

use std::borrow::Cow;

use crate::dialect::csv::patterns::group_at;
use crate::dialect::csv::sheet::Flaw;
use crate::http::url::{AbsoluteUrl, Authority};

pub fn not_a_url(column: &str, cell: &str) -> Flaw {
    (format!("the {column} \"{cell}\" is not a path or a URL"), "start it with `/` or `https://`")
}

/// `about/team` as a path from the root. What might be a host, a URL or a pattern stays as it is.
pub fn with_leading_slash(cell: &str) -> Cow<'_, str> {
    let first_segment = cell.split('/').next().unwrap_or(cell);
    let may_name_host = cell.starts_with("www.") || (cell.contains('/') && first_segment.contains('.'));
    let is_something_else = cell.starts_with(['/', '^', '#', '?', '\\']) || first_segment.contains(':');
    if cell.is_empty() || may_name_host || is_something_else { cell.into() } else { format!("/{cell}").into() }
}

/// The source without its wildcard, if it ends in one.
pub fn wildcard_prefix<'s>(source: &'s str, target: &str) -> Option<&'s str> {
    match source.strip_suffix("(.*)") {
        Some(prefix) if target.contains("$1") => Some(prefix),
        _ => source.strip_suffix('*'),
    }
}

/// A wildcard's target, with `*` for each of the names that other products have for the rest.
pub fn with_stars(target: &str) -> Cow<'_, str> {
    if target.contains("$1") || target.contains(":splat") {
        return target.replace("$1", "*").replace(":splat", "*").into();
    }
    target.into()
}

/// Whether the writer seems to have meant as a pattern what will be compared as text.
pub fn looks_like_pattern(source: &str, target: &str) -> bool {
    if !source.contains(['(', ':']) {
        return false;
    }
    let has_placeholder =
        source.split("/:").skip(1).any(|after| after.starts_with(|it: char| it.is_ascii_alphabetic()));
    let names_group = first_group(target).is_some() || target.contains(":splat");
    has_placeholder || source.contains("(.") || (source.contains('(') && names_group)
}

fn first_group(target: &str) -> Option<usize> {
    target.match_indices('$').map(|(at, _)| at).find(|&at| group_at(&target[at..]).is_some())
}

pub fn host_of<'a>(authority: &'a [u8], column: &str) -> Result<&'a [u8], Flaw> {
    Authority::parse(authority).map(|it| it.host).filter(|host| !host.is_empty()).ok_or_else(|| {
        let cause = format!("in the {column}, \"{}\" is not a host name", String::from_utf8_lossy(authority));
        (cause, "a `*` must come after a `/`, and a name that is not ASCII needs its `xn--` form")
    })
}

/// Where the authority lies in a target that names a host.
fn authority_in(target: &str) -> Option<std::ops::Range<usize>> {
    if let Some(url) = AbsoluteUrl::parse(target.as_bytes()) {
        return Some(url.authority_range());
    }
    let rest = target.strip_prefix("//")?;
    Some(2..2 + rest.find(['/', '?', '#']).unwrap_or(rest.len()))
}

pub fn check_target(target: &str) -> Result<(), Flaw> {
    let is_other_scheme = || ["mailto:", "tel:"].iter().any(|scheme| target.starts_with(scheme));
    match authority_in(target) {
        Some(authority) => host_of(target[authority].as_bytes(), "target").map(drop),
        None if target.is_empty() || target.starts_with('/') || is_other_scheme() => Ok(()),
        None => Err(not_a_url("target", target)),
    }
}

/// The length of the scheme and host that a pattern's target starts with, or 0. A group may follow them directly.
pub fn origin_length(target: &str) -> Result<usize, Flaw> {
    let Some(authority) = authority_in(target) else { return Ok(0) };
    let mut host = &target[authority.clone()];
    if let Some(at) = first_group(host) {
        let mut after = &host[at..];
        while let Some((_, rest)) = group_at(after) {
            after = rest;
        }
        if !after.is_empty() {
            return Err((
                "a group would let the request choose the target's host".into(),
                "give each host its own row",
            ));
        }
        host = &host[..at];
    }
    host_of(host.as_bytes(), "target")?;
    Ok(authority.start + host.len())
}
