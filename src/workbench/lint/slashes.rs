//! Rules that take the final `/` off any URL. On a real folder the server puts it back, and the two never finish.
//!
//! A made-up name is no folder, so these rules are tried on some of the site's own.

use std::path::{Path, PathBuf};

use super::Placed;
use super::findings::Findings;
use super::outcomes::follow;
use super::probe::Prober;
use crate::engine::outline::{Criterion, Facet, Outline};
use crate::engine::pattern::{PatternCaches, Style};

/// For each rule. Its conditions may spare some folders.
const MAX_FOLDERS: usize = 20;
/// How many entries of a folder are looked at to find those.
const MAX_ENTRIES: usize = 1000;

/// `roots` are the folders that may hold the site's files.
pub fn check(placed: Placed, roots: &[PathBuf], prober: &mut Prober, findings: &mut Findings) {
    let rule = placed.rule;
    let needs_slash = rule.criteria().any(|criterion| needs_final_slash(criterion, &mut prober.caches));
    if !needs_slash || findings.has("redirect-loop", rule.span) {
        return;
    }
    let facet = rule.matcher.as_ref().map_or(Facet::Path, |matcher| matcher.facet.clone());
    let conditions: Vec<_> = rule.conditions.iter().filter(|it| !is_about_path(it)).cloned().collect();
    for name in subfolders(&placed.list.folder, roots) {
        let matcher = Criterion::of_text(rule.span, facet.clone(), ["^", "/$"], name.as_bytes());
        let for_folder = Outline { matcher: Some(matcher), conditions: conditions.clone(), ..rule.clone() };
        let Some(question) = prober.reach(Placed { rule: &for_folder, ..placed }, Style::PLAIN) else { continue };
        let (hops, Some(start)) = follow(&question, prober) else { continue };
        if let [there, back] = &hops[start..]
            && [there.rule, back.rule].contains(&Some(rule.span))
            && there.from.target.trim_end_matches('/') == back.from.target.trim_end_matches('/')
        {
            let message =
                format!("this takes the `/` off the folder `{name}/`, and the server's redirect puts it back");
            let help = "leave real folders alone, with a condition such as `RewriteCond %{REQUEST_FILENAME} !-d`";
            return findings.add("slash-loop", rule.span, message, help, || Some(question));
        }
    }
}

fn is_about_path(criterion: &Criterion) -> bool {
    use Facet::*;
    matches!(criterion.facet, Path | PathInFolder | PathTail | Target | RequestLine)
}

/// Whether it takes a name with a final `/`, and not the name alone.
fn needs_final_slash(criterion: &Criterion, caches: &mut PatternCaches) -> bool {
    let Some(pattern) = &criterion.pattern else { return false };
    let mut takes = |path: &str| {
        let subject = match criterion.facet {
            Facet::PathInFolder => path.to_owned(),
            Facet::RequestLine => format!("GET /{path} HTTP/1.1"),
            _ => format!("/{path}"),
        };
        pattern.is_match(subject.as_bytes(), caches) == Ok(!criterion.negated)
    };
    is_about_path(criterion) && takes("folder/") && !takes("folder")
}

/// `folder` is that of a list: one on disk, or a URL's path below a root.
fn subfolders(folder: &str, roots: &[PathBuf]) -> Vec<String> {
    let relative = folder.trim_start_matches('/');
    let mut places: Vec<PathBuf> = roots.iter().map(|root| root.join(relative)).collect();
    if !relative.is_empty() {
        places.push(Path::new(folder).into());
    }
    let entries = places.iter().flat_map(|place| place.read_dir().into_iter().flatten().flatten().take(MAX_ENTRIES));
    let folders = entries.filter(|entry| entry.path().is_dir());
    let mut names: Vec<_> = folders.filter_map(|entry| entry.file_name().into_string().ok()).collect();
    names.retain(|name| name.is_ascii() && !name.starts_with('.'));
    names.sort_unstable();
    names.truncate(MAX_FOLDERS);
    names
}
