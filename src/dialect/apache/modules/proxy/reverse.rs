//! `ProxyPassReverse` and its kin, which put this site's names in the place of the upstream's in a response.

use std::mem::take;

use super::{Proxy, Settings};
use crate::dialect::apache::record::Record;
use crate::dialect::apache::section::Chain;
use crate::dialect::apache::url::is_url;
use crate::engine::{Evaluator, Fault, Tracer};
use crate::http::url::AbsoluteUrl;
use crate::http::{assign, strip_prefix_ignoring_case};

impl Proxy {
    #[inline]
    pub fn maps_in_reverse(&self, chain: &Chain, record: &Record) -> bool {
        let has_mappings = |settings: &Settings| !settings.reverses.is_empty() || !settings.cookies.is_empty();
        record.resource.route.is_proxy() && self.0.along(chain.all()).any(has_mappings)
    }

    pub fn map_in_reverse<T: Tracer>(
        &self,
        chain: &Chain,
        record: &mut Record,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        let mut edited = take(&mut record.shared.buffer);
        for name in [&b"Location"[..], b"Content-Location", b"URI", b"Destination", b"Set-Cookie"] {
            let mut from = 0;
            while let Some((place, value)) = record.shared.response_headers.find_from(from, name) {
                assign(&mut edited, value);
                if name == b"Set-Cookie" {
                    self.reverse_cookie(b"path=", &mut edited, chain);
                    self.reverse_cookie(b"domain=", &mut edited, chain);
                } else {
                    self.reverse_url(&mut edited, chain, record, evaluator)?;
                }
                record.shared.response_headers.replace_at(place, &edited);
                from = place + 1;
            }
        }
        record.shared.buffer = edited;
        Ok(())
    }

    fn reverse_url<T: Tracer>(
        &self,
        url: &mut Vec<u8>,
        chain: &Chain,
        record: &mut Record,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        for Settings { reverses, .. } in self.0.along(chain.all()) {
            let candidates = &mut record.shared.candidates;
            // A line whose URL is only a path goes by the path of the Location, whatever its host.
            let path_start = AbsoluteUrl::parse(url).map_or(0, |parsed| parsed.authority_range().end);
            let by_url = reverses.first(url, candidates, evaluator)?.map(|entry| (0, entry));
            let by_path = reverses.first(&url[path_start..], candidates, evaluator)?.map(|entry| (path_start, entry));
            let found = by_url.into_iter().chain(by_path).min_by_key(|(_, (_, reverse))| reverse.order);
            let Some((start, (matcher, reverse))) = found else { continue };
            return evaluator.with_captures(|_, site| {
                if !is_url(&reverse.public) {
                    record.write_own_site(&mut site.subject);
                }
                let replaced = ..start + matcher.prefix_length().unwrap_or(0);
                url.splice(replaced, site.subject.bytes().iter().chain(&reverse.public).copied());
                Ok(())
            });
        }
        Ok(())
    }

    fn reverse_cookie(&self, attribute: &[u8], cookie: &mut Vec<u8>, chain: &Chain) {
        let mut attributes = memchr::memchr_iter(b';', cookie).map(|at| cookie[at + 1..].trim_ascii_start());
        let Some(rest) = attributes.find_map(|text| strip_prefix_ignoring_case(text, attribute)) else { return };
        let start = cookie.len() - rest.len();
        let value = &rest[..memchr::memchr(b';', rest).unwrap_or(rest.len())];
        let applies = |own: &[u8]| match attribute {
            b"path=" => value.starts_with(own),
            _ => strip_prefix_ignoring_case(value, own).is_some(),
        };
        let mut mappings = self.0.along(chain.all()).flat_map(|settings| &settings.cookies);
        if let Some(mapping) = mappings.find(|mapping| mapping.attribute == attribute && applies(&mapping.own)) {
            let replaced = start..start + value.len();
            cookie.splice(replaced, mapping.public.iter().copied());
        }
    }
}
