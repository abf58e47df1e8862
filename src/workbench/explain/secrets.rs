//! Keeps what the rules know, and the client does not, out of an explanation.

use super::shown;
use crate::dialect::names_a_credential;
use crate::engine::{CONCEALED, Decision, Outcome, Rules, Trace};
use crate::http::Request;
use crate::workbench::simulation::Exchange;

/// Text that is masked in a file is sought only from this length: a `1` would be found everywhere.
const SHORTEST_MASKED: usize = 4;
const SHORTEST_IN_ENVIRONMENT: usize = 8;

/// Longest first, so that one that holds another goes whole.
#[derive(Default)]
pub struct Secrets(Vec<String>);

/// A request's target and header values.
fn all_text(request: &Request) -> String {
    let values = request.headers.iter().map(|field| field.value);
    shown(&values.chain([request.target_as_sent()]).collect::<Vec<_>>().join(&b'\n'))
}

impl Secrets {
    /// Those that the dialect met, those masked in its files, and what rules added for the upstream or the script
    /// under a credential's name or from the environment.
    pub fn gather(rules: &Rules, trace: &Trace, request: &Request, exchange: &Exchange, decision: &Decision) -> Self {
        let masked = rules.sources.masked().filter(|secret| secret.len() >= SHORTEST_MASKED);
        let mut found: Vec<String> = masked.map(String::from).collect();
        let fields = exchange.forwarded.iter().flat_map(|forwarded| forwarded.headers.iter());
        let mut passed_on: Vec<_> = fields.map(|field| (field.name, field.value)).collect();
        if exchange.outcome == Outcome::Script {
            passed_on.extend(decision.script.variables.iter());
        }
        for (name, value) in passed_on {
            if names_a_credential(&shown(name)) && value.len() >= SHORTEST_MASKED {
                found.push(shown(value));
            }
        }

        let forwarded = exchange.forwarded.as_ref().map(all_text).unwrap_or_default();
        for (name, value) in std::env::vars_os() {
            let value = value.to_string_lossy().into_owned();
            let is_secret = names_a_credential(&name.to_string_lossy()) || forwarded.contains(&value);
            if is_secret && value.len() >= SHORTEST_IN_ENVIRONMENT {
                found.push(value);
            }
        }
        // What the client sent is no secret from it.
        let sent = all_text(request);
        found.retain(|secret| !sent.contains(secret));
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
