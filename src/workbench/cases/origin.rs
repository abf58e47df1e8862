//! What a case expects of the origins that are not upstreams: the site's files, its scripts, and the old server.

use serde::Deserialize;

use super::expected::{Mismatches, ValueTest, text};
use super::table::Table;
use crate::engine::{Decision, Loader, Outcome, SiteFile};

#[derive(Debug, Default, PartialEq)]
pub struct ExpectedOrigin {
    file: Option<String>,
    script: Option<String>,
    script_variables: Vec<String>,
    fallback: Option<Fallback>,
}

#[derive(Debug, PartialEq, Deserialize)]
#[serde(untagged, expecting = "expected true, false or the name of a cause")]
enum Fallback {
    Happens(bool),
    Because(String),
}

/// A file's path from the document root or alias that it is in.
pub fn path_below_root(file: &SiteFile) -> &[u8] {
    let below = &file.path()[file.root().len()..];
    below.strip_prefix(b"/").unwrap_or(below)
}

/// Appends the URL by which a file could be asked for directly, or a script with its path info and query.
pub fn push_local_target(decision: &Decision, out: &mut Vec<u8>) {
    out.push(b'/');
    out.extend_from_slice(path_below_root(&decision.file));
    if decision.outcome != Outcome::Script {
        return;
    }
    let variable = |name: &[u8]| decision.script.variables.get(name).filter(|value| !value.is_empty());
    out.extend_from_slice(variable(b"PATH_INFO").unwrap_or_default());
    if let Some(query) = variable(b"QUERY_STRING") {
        out.push(b'?');
        out.extend_from_slice(query);
    }
}

fn judge_path(key: &'static str, wanted: Option<&String>, file: &SiteFile, found: &mut Mismatches) {
    let Some(wanted) = wanted else { return };
    let below = path_below_root(file);
    if wanted.as_bytes() != file.path() && wanted.trim_start_matches('/').as_bytes() != below {
        found.add(key, wanted.clone(), text(below));
    }
}

impl ExpectedOrigin {
    pub fn read(table: &mut Table, loader: &mut Loader) -> Self {
        let check = |line: &str| ValueTest::parse(line, "=").map(drop);
        Self {
            file: table.take("file", loader),
            script: table.take("script", loader),
            script_variables: table.take_lines("script_variables", check, loader).unwrap_or_default(),
            fallback: table.take("fallback", loader),
        }
    }

    pub fn falls_back(&self) -> bool {
        matches!(self.fallback, Some(Fallback::Happens(true) | Fallback::Because(_)))
    }

    fn runs_script(&self) -> bool {
        self.script.is_some() || !self.script_variables.is_empty()
    }

    pub fn flaw(&self) -> Option<&'static str> {
        let origins = [self.file.is_some(), self.runs_script(), self.falls_back()];
        (origins.iter().filter(|is_expected| **is_expected).count() > 1)
            .then_some("a request gets only one of a file, a script and the fallback")
    }

    /// The error describes the expected outcome, if the actual one is of another kind.
    pub fn judge(
        &self,
        outcome: Outcome,
        decision: &Decision,
        fallback_cause: Option<&str>,
        found: &mut Mismatches,
    ) -> Result<(), String> {
        if let Some(path) = &self.file
            && outcome != Outcome::File
        {
            return Err(format!("the file {path}"));
        }
        if self.runs_script() && outcome != Outcome::Script {
            return Err(self.script.as_ref().map_or("a script".into(), |path| format!("the script {path}")));
        }
        if self.fallback.is_some() && self.falls_back() != (outcome == Outcome::Fallback) {
            return Err(if self.falls_back() { "fall back to the old server" } else { "no fallback" }.into());
        }
        judge_path("file", self.file.as_ref(), &decision.file, found);
        judge_path("script", self.script.as_ref(), &decision.file, found);
        let variables = &decision.script.variables;
        found.lines("script_variables", &self.script_variables, "=", |name| Vec::from_iter(variables.get(name)));
        if let Some(Fallback::Because(cause)) = &self.fallback {
            found.same("fallback", Some(cause), fallback_cause.map(str::as_bytes));
        }
        Ok(())
    }
}
