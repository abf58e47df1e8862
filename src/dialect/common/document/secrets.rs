//! Finds the secrets in a gateway's file, so that no excerpt of it shows them.

use super::{Node, Value as Json};
use crate::engine::{Source, Span};

/// Keys below which all text is secret, besides those that end in `secret` or `password`.
const KEYS: [&str; 9] = [
    "jwt_source",
    "source",
    "passphrase",
    "config_data",
    "auth_headers",
    "proxy_url",
    "pluginConfig",
    "event_handlers",
    "eventHandlers",
];

/// Keys whose members, or whose items with `name` and `value`, are named by the operator.
const HEADER_KEYS: [&str; 8] = [
    "global_headers",
    "global_response_headers",
    "add_headers",
    "headers",
    "request_headers",
    "add",
    "replace",
    "properties",
];

fn ends_with_any(word: &str, endings: &[&str]) -> bool {
    let tail = |length| &word.as_bytes()[word.len().saturating_sub(length)..];
    endings.iter().any(|ending| tail(ending.len()).eq_ignore_ascii_case(ending.as_bytes()))
}

fn is_secret_key(key: &str) -> bool {
    KEYS.contains(&key) || ends_with_any(key, &["secret", "password"])
}

/// Whether a header or parameter of this name is likely to carry one.
pub fn names_a_credential(name: &str) -> bool {
    let endings = ["auth", "authorization", "token", "key", "secret", "password", "cookie", "signature", "jwt"];
    name.split(['-', '_', '.']).any(|word| ends_with_any(word, &endings))
}

/// `roots` is `None` for a file that does not parse.
pub fn find(source: &Source, roots: Option<&[Node]>) -> Vec<Span> {
    let mut spans = in_urls(source);
    match roots {
        Some(roots) => {
            roots.iter().for_each(|root| in_tree(root, false, &mut spans));
            // The tree has lost comments, and the first of two equal keys.
            after_keys(source, is_secret_key, &mut spans);
        }
        None => after_keys(source, |key| is_secret_key(key) || key == "value" || names_a_credential(key), &mut spans),
    }
    let unquoted = |span: Span| source.span_of(source.text()[span.range()].trim_matches(['"', '\'']));
    spans.into_iter().map(unquoted).collect()
}

fn in_tree(node: &Node, is_secret: bool, spans: &mut Vec<Span>) {
    if is_secret && matches!(node.value, Json::Text(_) | Json::Number(_)) {
        spans.push(node.value_span);
    }
    let holds_headers = HEADER_KEYS.contains(&node.name.as_str());
    for child in node.children() {
        if holds_headers && child.get("name").as_text().is_some_and(names_a_credential) {
            in_tree(child.get("value"), true, spans);
        }
        let is_credential = is_secret_key(&child.name) || (holds_headers && names_a_credential(&child.name));
        in_tree(child, is_secret || is_credential, spans);
    }
}

/// The string that follows each `key:`, found without parsing.
fn after_keys(source: &Source, is_secret: impl Fn(&str) -> bool, spans: &mut Vec<Span>) {
    let text = source.text();
    let mut done = 0;
    for (colon, _) in text.match_indices(':') {
        if colon < done {
            continue;
        }
        let before = text[..colon].trim_end().trim_end_matches(['"', '\'']);
        if !is_secret(
            before.rsplit(|char: char| !char.is_alphanumeric() && !"_-".contains(char)).next().unwrap_or_default(),
        ) {
            continue;
        }
        let value = text[colon + 1..].trim_start();
        let length = match value.bytes().next() {
            None | Some(b'{' | b'[') => 0,
            Some(quote @ (b'"' | b'\'')) => {
                let mut is_escaped = false;
                let closes = |byte: u8| {
                    let closes = byte == quote && !is_escaped;
                    is_escaped = byte == b'\\' && !is_escaped;
                    closes
                };
                value.bytes().skip(1).position(closes).map_or(value.len(), |at| at + 2)
            }
            _ if ["null", "true", "false"].iter().any(|word| value.starts_with(word)) => 0,
            // YAML's plain and block strings run on until the next key.
            _ => {
                let lines = value.split_inclusive('\n').enumerate();
                lines.take_while(|(number, line)| *number == 0 || !line.contains(':')).map(|(_, it)| it.len()).sum()
            }
        };
        spans.push(source.span_of(&value[..length]));
        done = text.len() - value.len() + length;
    }
}

/// The user information of URLs, and query parameters that are named like credentials and have a written value.
fn in_urls(source: &Source) -> Vec<Span> {
    let mut spans = Vec::new();
    let words = source.text().split(|char: char| char.is_whitespace() || "\"'".contains(char));
    for (_, url) in words.filter_map(|word| word.split_once("://")) {
        spans.extend(url.split('/').next().and_then(|it| it.rsplit_once('@')).map(|(user, _)| source.span_of(user)));
        let pairs = url.split(['?', '&']).skip(1).filter_map(|pair| pair.split_once('='));
        let secret = pairs.filter(|(name, value)| names_a_credential(name) && !value.starts_with('$'));
        spans.extend(secret.map(|(_, value)| source.span_of(value)));
    }
    spans
}
