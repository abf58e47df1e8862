//! One Tyk endpoint or API, and 5,000.

use rerail::internals::Dialect;
use serde_json::{Value, json};

use crate::flatness::{Shape, compare, is_rewritten};
use crate::support::{RuleSet, request, word};

fn api(domain: &str, listen_path: &str, target: &str, lists: Value) -> String {
    let definition = json!({
        "use_keyless": true,
        "domain": domain,
        "proxy": {"listen_path": listen_path, "target_url": target, "strip_listen_path": true},
        "version_data": {"not_versioned": true, "versions": {"Default": {"use_extended_paths": true, "extended_paths": lists}}},
    });
    format!("{definition:#}")
}

fn endpoints(numbers: &[usize], list: &str, target: &str) -> RuleSet {
    let entry = |&number: &usize| {
        let name = word(number);
        json!({
            "path": format!("/{name}/{{id}}"),
            "method": "GET",
            "match_pattern": format!(r"/{name}/(\d+)"),
            "rewrite_to": format!("/new/{number}?id=$1"),
        })
    };
    let lists = json!({list: numbers.iter().map(entry).collect::<Value>()});
    RuleSet::load(Dialect::Tyk, "api.json", [("api.json", api("", "/api/", target, lists))])
}

/// `address` gives a domain and a listen path.
fn apis(numbers: &[usize], address: fn(String) -> (String, String)) -> RuleSet {
    let file = |&number: &usize| {
        let (domain, listen_path) = address(word(number));
        (format!("apis/{number:04}.json"), api(&domain, &listen_path, "http://app.internal/new", Value::Null))
    };
    RuleSet::load(Dialect::Tyk, "apis", numbers.iter().map(file))
}

pub fn run() {
    let by_path = |number| request(&format!("/api/{}/17?view=full", word(number)), &[]);
    compare(&[
        Shape {
            name: "rewritten endpoints",
            rules: &|numbers| endpoints(numbers, "url_rewrites", "http://app.internal"),
            request: &by_path,
            is_hit: &is_rewritten,
        },
        Shape {
            name: "allowed endpoints",
            rules: &|numbers| endpoints(numbers, "white_list", "http://app.internal/new"),
            request: &by_path,
            is_hit: &is_rewritten,
        },
        Shape {
            name: "APIs by listen path",
            rules: &|numbers| apis(numbers, |name| (String::new(), format!("/api/{name}/"))),
            request: &by_path,
            is_hit: &is_rewritten,
        },
        Shape {
            name: "APIs by domain",
            rules: &|numbers| apis(numbers, |name| (format!("{name}.example.com"), "/".into())),
            request: &|number| request("/orders/17", &[&format!("Host: {}.example.com", word(number))]),
            is_hit: &is_rewritten,
        },
    ]);
}
