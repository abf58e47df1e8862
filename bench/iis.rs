//! IIS at size: a map of a million entries against a small one, and 10,000 case-insensitive rules against one.

use rerail::internals::{Decision, Dialect, Request};

use crate::support::{RuleSet, race, request, table, word};

const MAP_RULE: &str = r#"<rule name="Map" stopProcessing="true"><match url=".*" />
    <conditions><add input="{Moved:{REQUEST_URI}}" pattern="(.+)" /></conditions>
    <action type="Redirect" url="{C:1}" /></rule>"#;

fn load(rewrite: String) -> RuleSet {
    let text =
        format!("<configuration><system.webServer><rewrite>{rewrite}</rewrite></system.webServer></configuration>");
    drop(rewrite);
    RuleSet::load(Dialect::Iis, "web.config", [("web.config", text)])
}

fn map_key(number: usize) -> String {
    format!("/Archive/{}/{number}.aspx", word(number))
}

fn map(count: usize) -> RuleSet {
    let entry =
        |number| format!("      <add key=\"{}\" value=\"/articles/{}/{number}\" />\r\n", map_key(number), word(number));
    let entries = (0..count).map(entry);
    let front = format!("<rules>{MAP_RULE}</rules><rewriteMaps><rewriteMap name=\"Moved\">\r\n");
    load([front].into_iter().chain(entries).chain(["</rewriteMap></rewriteMaps>".into()]).collect())
}

/// A pattern, and a path in another case that only it matches.
fn pattern(number: usize) -> (String, String) {
    let name = word(number);
    let (pattern, path) = match number % 3 {
        0 => (format!(r"^{name}/(\d+)/([a-z-]+)$"), format!("/{name}/{number}/some-title")),
        1 => (format!("^(en|de|fr)/{name}/(.*)$"), format!("/de/{name}/guide/intro")),
        _ => (format!(r"^([^/]+)/{name}/(.+)\.aspx$"), format!("/archive/{name}/page.aspx")),
    };
    (pattern, path.to_uppercase())
}

fn rules(count: usize) -> RuleSet {
    let rule = |number| {
        let action = format!(r#"<action type="Rewrite" url="new/{number}/{{R:1}}/{{R:2}}" />"#);
        format!(r#"<rule name="{number}" stopProcessing="true"><match url="{}" />{action}</rule>"#, pattern(number).0)
    };
    load(format!("<rules>{}</rules>", (0..count).map(rule).collect::<String>()))
}

/// Races two sizes. The larger is loaded first, so that its peak is its own.
fn compare(unit: &str, counts: [usize; 2], build: fn(usize) -> RuleSet, path: fn(usize) -> String) {
    let sets = counts.map(build);
    let requests =
        |path: &dyn Fn(usize) -> String| -> Vec<Request> { (0..512).map(|turn| request(&path(turn), &[])).collect() };
    let misses = requests(&|turn| format!("/de/{}/{turn}/index.html", word(2_000_000 + turn)));
    let hits = counts.map(|count| requests(&|turn| path(turn * 7919 % count)));
    let is_miss = |decision: &Decision| decision.applied.is_empty();
    let contenders = sets
        .iter()
        .zip(&hits)
        .flat_map(|(set, hits)| [set.deciding(&misses, is_miss), set.deciding(hits, |it| !is_miss(it))]);
    table(&[unit, "miss, ns", "hit, ns"]);
    for (count, times) in counts.iter().zip(race(contenders.collect()).chunks(2)).rev() {
        println!("| {count} | {:.0} | {:.0} |", times[0], times[1]);
    }
    let load = sets[0].load_time.as_secs_f64();
    let peak = sets[0].peak_megabytes;
    println!("\n{} {unit} load in {load:.2} s, with a peak of {peak} MB.\n", counts[0]);
}

pub fn run() {
    compare("rules", [10_000, 1], rules, |number| pattern(number).1);
    compare("map entries", [1_000_000, 10], map, map_key);
}
