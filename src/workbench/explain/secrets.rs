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
const SHORTEST_IN_ENVIRONMENT: usize = 8;

/// Longest first, so that one that holds another goes whole.
#[derive(Default)]
pub struct Secrets(Vec<String>);

impl Secrets {
    /// Those that the dialect met, those masked in its files, and what rules added for the upstream
    /// under a credential's name or from the environment.
    pub fn gather(rules: &Rules, trace: &Trace, request: &Request, exchange: &Exchange) -> Self {
        let mut found: Vec<String> = rules.sources.masked().map(String::from).collect();
        let mut added = Vec::new();
        if let Some(forwarded) = &exchange.forwarded {
            let (headers, target) = (&request.headers, request.target_as_sent());
            let pairs = |target| query_pairs(split_query(target).1.unwrap_or_default());
            let own: Vec<_> = headers.iter().map(|field| field.value).chain(pairs(target).map(|it| it.1)).collect();
            let fields = forwarded.headers.iter().map(|field| (field.name, field.value));
            for (name, value) in fields.chain(pairs(forwarded.target_as_sent())) {
                if !own.contains(&value) {
                    let mut plain = Vec::new();
                    unescape(value, &mut plain);
                    if names_a_credential(&shown(name)) { &mut found } else { &mut added }
                        .extend([shown(value), shown(&plain)]);
                }
            }
        }
        for (name, value) in std::env::vars_os().map(|(name, value)| (name, value.to_string_lossy().into_owned())) {
            let is_secret = names_a_credential(&name.to_string_lossy()) || added.iter().any(|it| it.contains(&value));
            found.extend((is_secret && value.len() >= SHORTEST_IN_ENVIRONMENT).then_some(value));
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
