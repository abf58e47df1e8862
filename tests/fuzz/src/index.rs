//! The index against the plain evaluator, on rules whose patterns and flags the input chooses.

use rerail::internals::{Dialect, Given, RuleOptions, Simulator};

/// The first line has request targets. Each other line is a byte that picks a directive, and then its pattern.
pub fn check(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    let mut lines = text.lines();
    let targets = lines.next().unwrap_or_default();
    let directives: String = lines.take(24).filter_map(directive).collect();
    let folder = tempfile::tempdir().unwrap();
    for (dialect, start) in [(Dialect::Apache, "RewriteEngine On\n"), (Dialect::Tomcat, "")] {
        let path = folder.path().join("rules");
        std::fs::write(&path, format!("{start}{directives}RewriteRule ^/end$ -\n")).unwrap();
        let options = RuleOptions { rules: Some(path), dialect: Some(dialect), ..RuleOptions::default() };
        let Some(indexed) = options.load().rules else { continue };
        let plain = RuleOptions { without_index: true, ..options }.load().rules.unwrap();
        let mut simulator = Simulator::default();
        for target in targets.split(' ').take(8) {
            let given = Given { request: format!("GET /{target}"), ..Given::default() };
            // The plain evaluator may run out of steps in a pattern that the index skips.
            let results = [&indexed, &plain].map(|rules| {
                let forwarded = given.run(rules, &mut simulator, None).forwarded?;
                Some((forwarded.target_as_sent().to_vec(), simulator.decision.applied.clone()))
            });
            if simulator.decision.fault.is_none() {
                assert_eq!(results[0], results[1], "{dialect:?} /{target}\n{directives}");
            }
        }
    }
}

fn directive(line: &str) -> Option<String> {
    let mut chars = line.chars();
    let (choice, pattern) = (chars.next()? as usize, chars.as_str());
    // These would make it something other than a pattern, such as a test of the clock or of a file.
    if pattern.is_empty()
        || pattern.contains([' ', '\t', '"', '\''])
        || pattern.trim_start_matches('!').starts_with('-')
    {
        return None;
    }
    let form = [
        "RewriteRule @ /a/$1",
        "RewriteRule @ /b [L]",
        "RewriteRule @ /B$1?q=%1 [NC]",
        "RewriteRule @ - [C]",
        "RewriteRule @ /c$0 [C]",
        "RewriteRule @ - [S=1]",
        "RewriteRule @ /d?id=$1 [QSA,S=2]",
        "RewriteRule ^(.*)$ $1/e",
        "RewriteCond %{QUERY_STRING} @",
        "RewriteCond %{QUERY_STRING} @ [NC,OR]",
        "RewriteCond %{REQUEST_URI} @",
        "RewriteCond %{REQUEST_URI} @ [OR]",
        "RewriteCond %{HTTP_HOST}%{REQUEST_URI} @ [NC]",
        "RewriteCond $1 @",
    ];
    Some(form[choice % form.len()].replace('@', pattern) + "\n")
}
