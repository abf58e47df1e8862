//! Keeps what the rules know, and the client does not, out of an explanation.

use super::shown;
use crate::dialect::names_a_credential;
use crate::engine::{CONCEALED, Rules, Trace};
use crate::http::Request;
use crate::http::escape::unescape;
use crate::http::url::{query_pairs, split_query};
use crate::workbench::simulation::Exchange;

/// Text that is masked in a file is sought only from this length: a `1` would be found everywhere.
const SHORTEST_MASKED: usize = 4;

/// Longest first, so that one that holds another goes whole.
#[derive(Default)]
pub struct Secrets(Vec<String>);

impl Secrets {
    /// Those that the dialect met, those masked in its files, and the credentials that rules added for the upstream.
    pub fn gather(rules: &Rules, trace: &Trace, request: &Request, exchange: &Exchange) -> Self {
        let mut found: Vec<String> = rules.sources.masked().map(String::from).collect();
        if let Some(forwarded) = &exchange.forwarded {
            let (headers, target) = (&request.headers, request.target_as_sent());
            let pairs = |target| query_pairs(split_query(target).1.unwrap_or_default());
            let own: Vec<_> = headers.iter().map(|field| field.value).chain(pairs(target).map(|it| it.1)).collect();
            let fields = forwarded.headers.iter().map(|field| (field.name, field.value));
            for (name, value) in fields.chain(pairs(forwarded.target_as_sent())) {
                if names_a_credential(&shown(name)) && !own.contains(&value) {
                    let mut plain = Vec::new();
                    unescape(value, &mut plain);
                    found.extend([shown(value), shown(&plain)]);
                }
            }
        }
        found.retain(|secret| secret.len() >= SHORTEST_MASKED);
        found.extend(trace.secrets.iter().cloned());
        found.sort_unstable_by(|a, b| (b.len(), b).cmp(&(a.len(), a)));
        found.dedup();
        Self(found)
    }

    pub fn conceal_in(&self, trace: &mut Trace) {
        trace.conceal(self.0.iter().map(|secret| secret.clone().into_bytes()).collect());
    }

    pub fn shown(&self, bytes: &[u8]) -> String {
        self.0.iter().fold(shown(bytes), |text, secret| text.replace(secret, CONCEALED))
    }
}
