//! Chooses a request's site: by host, then by the longest path prefix.

use std::collections::BTreeMap;

use crate::engine::index::{ByteMap, PrefixTrie};
use crate::http::Request;
use crate::http::escape::unescape;
use crate::http::request::Refusal;
use crate::http::url::{DotRules, resolve_dots};

const NO_SITE: Refusal = Refusal { status: 404, cause: "no site has this host and path" };
const AMBIGUOUS: Refusal =
    Refusal { status: 400, cause: "the path names one site and its dot segments lead to another" };

pub struct SiteTable {
    /// By `name`, by `.domain` for `*.domain`, and by the empty string for any host.
    hosts: ByteMap<PrefixTrie<usize>>,
    /// The site that takes everything, if there is no other.
    only: Option<usize>,
}

impl SiteTable {
    /// From each route's host (`name`, `*.domain` or `*`), path prefix and site.
    pub fn new<'a>(routes: impl IntoIterator<Item = (&'a str, &'a str, usize)>) -> Self {
        let mut by_host: BTreeMap<String, Vec<(&str, usize)>> = BTreeMap::new();
        for (host, prefix, site) in routes {
            by_host
                .entry(host.trim_start_matches('*').to_ascii_lowercase())
                .or_default()
                .push((prefix.trim_end_matches('/'), site));
        }
        let only = match by_host.get("").map(Vec::as_slice) {
            Some(&[("", site)]) if by_host.len() == 1 => Some(site),
            _ => None,
        };
        let mut hosts = ByteMap::default();
        for (host, prefixes) in by_host {
            hosts.insert(host.as_bytes(), PrefixTrie::new(prefixes));
        }
        Self { hosts, only }
    }

    #[inline]
    pub fn choose(&self, request: &Request, scratch: &mut Vec<u8>) -> Result<usize, Refusal> {
        self.only.map_or_else(|| self.search(request, scratch), Ok)
    }

    fn search(&self, request: &Request, path: &mut Vec<u8>) -> Result<usize, Refusal> {
        let name = request.authority().host;
        let name = name.strip_suffix(b".").unwrap_or(name);
        let mut folded = [0; 256];
        let host = folded.get_mut(..name.len()).ok_or(NO_SITE)?;
        host.copy_from_slice(name);
        host.make_ascii_lowercase();

        // The upstream gets the path as sent, and may read it in any of the ways that servers do.
        // So it is routed in its plainest form, and refused if resolving its dots changes the site.
        path.clear();
        unescape(request.path(), path);
        let mut in_parameter = false;
        path.retain_mut(|byte| {
            *byte = if *byte == b'\\' { b'/' } else { *byte };
            in_parameter = *byte == b';' || (in_parameter && *byte != b'/');
            !in_parameter
        });
        path.dedup_by(|byte, before| (*byte, *before) == (b'/', b'/'));
        let site = self.find(host, path);
        let length = path.len();
        let is_inside = !path.starts_with(b"/") || resolve_dots(path, DotRules::USUAL);
        if !is_inside || (path.len() != length && self.find(host, path) != site) {
            return Err(AMBIGUOUS);
        }
        site.ok_or(NO_SITE)
    }

    /// Whether a site has this host, which is in lower case, by name or by domain.
    pub fn names(&self, host: &[u8]) -> bool {
        keys(host).any(|key| self.hosts.get(key).is_some())
    }

    fn find(&self, host: &[u8], path: &[u8]) -> Option<usize> {
        let ends_segment = |length: usize, _: &usize| length == 0 || path.get(length).is_none_or(|&next| next == b'/');
        let mut tries = keys(host).chain([&b""[..]]).filter_map(|key| self.hosts.get(key));
        tries.find_map(|prefixes| prefixes.longest(path, ends_segment)).map(|(_, &site)| site)
    }
}

/// A host, and then each domain above it.
fn keys(host: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::once(host).chain(memchr::memchr_iter(b'.', host).map(|dot| &host[dot..]))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chosen(host: &str, target: &str) -> Result<usize, u16> {
        let table =
            SiteTable::new([("a.example", "/", 0), ("a.example", "/admin/", 1), ("*.example", "/", 2), ("*", "/x", 3)]);
        let mut request = Request::default();
        request.parse(format!("GET {target} HTTP/1.1\r\nHost: {host}\r\n\r\n").as_bytes()).unwrap();
        table.choose(&request, &mut Vec::new()).map_err(|refusal| refusal.status)
    }

    #[test]
    fn the_most_exact_host_wins_and_then_the_longest_whole_segment_prefix() {
        assert_eq!([chosen("A.example.:81", "/admin"), chosen("a.example", "/administer")], [Ok(1), Ok(0)]);
        assert_eq!(
            [chosen("c.b.example", "/x"), chosen("other", "/x/y"), chosen("example", "/")],
            [Ok(2), Ok(3), Err(404)]
        );
    }

    #[test]
    fn no_spelling_of_a_path_escapes_its_site() {
        for target in ["/%61dmin/x", "//admin", "/admin;v=1/x", "/%2Fadmin", "/admin%5Cx", "/admin/a/../b"] {
            assert_eq!(chosen("a.example", target), Ok(1), "{target}");
        }
        for target in
            ["/x/../admin", "/admin/../x", "/x/%2e%2E/admin", "/x/..;/admin", "/x%2f..%5cadmin", "/./admin", "/.."]
        {
            assert_eq!(chosen("a.example", target), Err(400), "{target}");
        }
    }
}
