//! mod_autoindex: the listing of a folder that has no index file. It is a plain list, whatever `IndexOptions` says.

use crate::dialect::apache::reading::{Module, Reading, with_files};
use crate::dialect::apache::record::{Lookup, Stop, Subrequests};
use crate::dialect::apache::section::{Chain, PerSection};
use crate::dialect::apache::syntax::Directive;
use crate::dialect::apache::syntax::catalog::{Allowed, Directives};
use crate::dialect::apache::syntax::problem::{Parsed, switch};
use crate::dialect::apache::url::folder_and_name;
use crate::dialect::common::glob::Glob;
use crate::engine::files::Kind;
use crate::engine::{Decision, Deployment, Evaluator, Fault, Tracer};
use crate::http::escape::{ByteSet, Escaper};

/// Each name is taken through the rules, while the worker's other requests wait.
const MAX_NAMES: usize = 20_000;

const IN_LINK: Escaper = Escaper::keeping(ByteSet::UNRESERVED);

#[derive(Default)]
struct Settings {
    ignored: Vec<Vec<u8>>,
    /// It does not inherit what its parents ignore.
    resets: bool,
}

#[derive(Default)]
pub struct Autoindex(PerSection<Settings>);

impl Module for Autoindex {
    fn directives(&self, deployment: Deployment) -> Directives {
        with_files(deployment, &[(Allowed::Under("Indexes"), "IndexIgnore IndexIgnoreReset")])
    }

    fn read(&mut self, name: &str, directive: &Directive, reading: &mut Reading) -> Parsed<()> {
        let settings = self.0.entry(reading.section.id);
        if name == "IndexIgnoreReset" {
            settings.resets = switch(directive)?;
        } else {
            // Apache compares only what follows a pattern's last `/`.
            settings.ignored.extend(directive.words().iter().map(|pattern| folder_and_name(pattern).1.to_vec()));
        }
        Ok(())
    }
}

impl Autoindex {
    pub fn list<T: Tracer>(
        &self,
        pass: &mut impl Subrequests,
        decision: &mut Decision,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Stop> {
        let (chain, record) = pass.current();
        let mut files = evaluator.files();
        let names = files.names(record.resource.file.bytes()).ok_or(Stop::Refuse(403, "the folder cannot be read"))?;
        let shown =
            names.filter(|(name, kind)| matches!(kind, Kind::File | Kind::Folder) && !self.ignores(name, chain));
        let mut names: Vec<(Vec<u8>, Kind)> =
            shown.take(MAX_NAMES + 1).map(|(name, kind)| (name.to_vec(), kind)).collect();
        if names.len() > MAX_NAMES {
            return Err(Fault::new(500, "the folder has over 20,000 names, which is too many to list").into());
        }
        names.sort_by(|(left, _), (right, _)| left.cmp(right));

        let mut page = Vec::new();
        write_heading(&record.resource.uri, self.ignores(b"..", chain), &mut page);
        for (mut name, kind) in names {
            if kind == Kind::Folder {
                name.push(b'/');
            }
            evaluator.renew_budget();
            if matches!(pass.look_up(Lookup::Entry(&name), evaluator)?, None | Some(Stop::Redirect { .. })) {
                write_entry(&name, &mut page);
            }
        }
        page.extend_from_slice(b"</ul>\n");
        let response = decision.answer(200);
        response.headers.append(b"Content-Type", b"text/html; charset=utf-8");
        response.content = page;
        Ok(())
    }

    fn ignores(&self, name: &[u8], chain: &Chain) -> bool {
        for settings in self.0.along(chain.all()).rev() {
            if settings.ignored.iter().any(|pattern| Glob::TEXT.matches(pattern, name)) {
                return true;
            }
            if settings.resets {
                break;
            }
        }
        false
    }
}

fn write_heading(uri: &[u8], hides_parent: bool, page: &mut Vec<u8>) {
    page.extend_from_slice(
        b"<!DOCTYPE html>\n<meta name=\"viewport\" content=\"width=device-width\">\n<title>Index of ",
    );
    write_text(uri, page);
    page.extend_from_slice(b"</title>\n<h1>Index of ");
    write_text(uri, page);
    page.extend_from_slice(b"</h1>\n<ul>\n");
    if uri != b"/" && !hides_parent {
        page.extend_from_slice(b"<li><a href=\"../\">Parent Directory</a></li>\n");
    }
}

/// A folder's name ends in `/`.
fn write_entry(name: &[u8], page: &mut Vec<u8>) {
    let bare = name.strip_suffix(b"/").unwrap_or(name);
    page.extend_from_slice(b"<li><a href=\"");
    IN_LINK.escape(bare, page);
    page.extend_from_slice(&name[bare.len()..]);
    page.extend_from_slice(b"\">");
    write_text(name, page);
    page.extend_from_slice(b"</a></li>\n");
}

fn write_text(text: &[u8], page: &mut Vec<u8>) {
    for &byte in text {
        match byte {
            b'&' => page.extend_from_slice(b"&amp;"),
            b'<' => page.extend_from_slice(b"&lt;"),
            b'>' => page.extend_from_slice(b"&gt;"),
            b'"' => page.extend_from_slice(b"&quot;"),
            _ => page.push(byte),
        }
    }
}
