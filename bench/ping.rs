//! One PingGateway mapping, route or binding, and 5,000.

use rerail::internals::Dialect;
use serde_json::{Map, Value, json};

use crate::flatness::{Shape, compare, is_rewritten};
use crate::support::{RuleSet, request, word};

fn single(route: Value) -> RuleSet {
    RuleSet::load(Dialect::Ping, "route.json", [("route.json", format!("{route:#}"))])
}

fn filter(mappings: Value) -> Value {
    json!({"type": "UriPathRewriteFilter", "config": {"mappings": mappings}})
}

/// A route or a binding.
fn branch(condition: String) -> Value {
    let config = json!({"filters": [filter(json!({"/": "/new"}))], "handler": "ReverseProxyHandler"});
    json!({"condition": condition, "baseURI": "http://app.internal:8080", "handler": {"type": "Chain", "config": config}})
}

pub fn run() {
    let by_path = |number| request(&format!("/{}/orders/17?view=full", word(number)), &[]);
    compare(&[
        Shape {
            name: "mappings",
            rules: &|numbers| {
                let mappings =
                    numbers.iter().map(|&number| (format!("/{}", word(number)), format!("/new/{number}").into()));
                single(filter(mappings.collect::<Map<_, _>>().into()))
            },
            request: &by_path,
            is_hit: &is_rewritten,
        },
        Shape {
            name: "routes by path",
            rules: &|numbers| {
                let route = |number| branch(format!("${{find(request.uri.path, '^/{}/')}}", word(number)));
                let files =
                    numbers.iter().map(|&number| (format!("routes/{number:04}.json"), route(number).to_string()));
                RuleSet::load(Dialect::Ping, "routes", files)
            },
            request: &by_path,
            is_hit: &is_rewritten,
        },
        Shape {
            name: "bindings by host",
            rules: &|numbers| {
                let binding = |&number| branch(format!("${{request.uri.host == '{}.example.com'}}", word(number)));
                let bindings: Vec<_> = numbers.iter().map(binding).collect();
                single(json!({"handler": {"type": "DispatchHandler", "config": {"bindings": bindings}}}))
            },
            request: &|number| request("/orders/17", &[&format!("Host: {}.example.com", word(number))]),
            is_hit: &is_rewritten,
        },
    ]);
}
