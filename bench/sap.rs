//! SAP action files of one statement and of 5,000.

use rerail::internals::Dialect;

use crate::flatness::{Shape, compare, is_rewritten};
use crate::support::{RuleSet, request, word};

fn actions(numbers: &[usize], statement: fn(usize, String) -> String) -> RuleSet {
    let text = numbers.iter().map(|&number| statement(number, word(number))).collect();
    RuleSet::load(Dialect::Sap, "actions.txt", [("actions.txt", text)])
}

pub fn run() {
    compare(&[
        Shape {
            name: "rewrites by path",
            rules: &|numbers| {
                actions(numbers, |number, name| format!("RegIRewriteUrl ^/{name}/(.*) /new/{number}/$1\n"))
            },
            request: &|number| request(&format!("/{}/bc/ui2/flp?sap-client=100", word(number)), &[]),
            is_hit: &is_rewritten,
        },
        Shape {
            name: "blocks by host",
            rules: &|numbers| {
                actions(numbers, |number, name| {
                    let block = format!("SetHeader X-System {number}\nRegRewriteUrl ^/(.*) /new/$1 [break]");
                    format!("if %{{HTTP_HOST}} stricmp {name}.example.com\nbegin\n{block}\nend\n")
                })
            },
            request: &|number| request("/bc/ui2/flp", &[&format!("Host: {}.example.com", word(number))]),
            is_hit: &is_rewritten,
        },
        Shape {
            name: "rewrites by form field",
            rules: &|numbers| {
                actions(numbers, |number, name| {
                    format!("if %{{FORMFIELD:id}} = {number}\nRegRewriteUrl ^/ /new/{name}?\n")
                })
            },
            request: &|number| request(&format!("/bc/show?sap-client=100&id={number}"), &[]),
            is_hit: &is_rewritten,
        },
    ]);
}
