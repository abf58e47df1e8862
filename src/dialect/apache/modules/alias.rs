//! mod_alias's `Alias` and its kin, which map URLs to folders outside the document root.
//!
//! They count in every deployment, because the sections and `.htaccess` files of that folder decide who gets in.

use std::mem::take;
use std::os::unix::ffi::OsStrExt;

use crate::dialect::apache::language::{Var, with_groups};
use crate::dialect::apache::matching::{Entry, Matcher, Selector};
use crate::dialect::apache::reading::{Module, Reading};
use crate::dialect::apache::record::{AliasRoot, Record, Stop};
use crate::dialect::apache::section::{Chain, Kind, PerSection, SectionId};
use crate::dialect::apache::syntax::Directive;
use crate::dialect::apache::syntax::catalog::{Allowed, Directives};
use crate::dialect::apache::syntax::problem::{Parsed, Problem, exactly};
use crate::dialect::apache::url::{below, cleaned, folder_and_name};
use crate::engine::{Deployment, Evaluator, Fault, Gap, Group, Origin, Part, Purpose, Span, Step, Template, Tracer};
use crate::http::assign;
use crate::http::url::{DotRules, resolve_dots};

struct Alias {
    span: Span,
    target: Template<Var>,
    /// A place in `Aliases::roots`.
    root: usize,
    gap: Gap,
}

#[derive(Default)]
struct Lines {
    /// Until the server has been read whole.
    unindexed: Vec<Entry<Alias>>,
    by_path: Selector<Alias>,
}

#[derive(Default)]
pub struct Aliases {
    servers: PerSection<Lines>,
    roots: Vec<AliasRoot>,
}

impl Module for Aliases {
    fn directives(&self, _: Deployment) -> Directives {
        &[(Allowed::OutsideHtaccess, "Alias AliasMatch ScriptAlias ScriptAliasMatch")]
    }

    fn read(&mut self, name: &str, directive: &Directive, reading: &mut Reading) -> Parsed<()> {
        if reading.section.kind != Kind::Server {
            return Err(Problem::unsupported(
                name,
                format!("rerail takes it only as `{name} /PATH FOLDER` in a server"),
            ));
        }
        let span = directive.span;
        let [path, written] = exactly(directive, "/PATH FOLDER")?;
        let absolute = std::path::absolute(reading.path(&written, directive)?).unwrap_or_default();
        let target = absolute.as_os_str().as_bytes();
        let (matcher, target, root) = if name.ends_with("Match") {
            let target = with_groups(target, Group::Rule);
            let start = if let Some(Part::Text(text)) = target.parts().first() { &text[..] } else { b"/" };
            let root = AliasRoot { folder: without_final_slash(folder_and_name(start).0), url_prefix: None };
            (Matcher::Regex(reading.pattern(&path, false, directive)?), target, root)
        } else if absolute.is_file() {
            let root = AliasRoot { folder: without_final_slash(folder_and_name(target).0), url_prefix: None };
            (Matcher::leading_segments(&path), Template::text(target), root)
        } else {
            let root = AliasRoot { folder: without_final_slash(target), url_prefix: Some(without_final_slash(&path)) };
            (Matcher::leading_segments(&path), Template::text(target), root)
        };
        let gap = if name.starts_with("Script") && reading.deployment().serves_files() {
            reading.gap(Purpose::Handler, name, "alias", span, "rerail runs no CGI programs")
        } else {
            Gap::None
        };
        reading.uses.folders = true;
        let alias = Alias { span, target, root: self.roots.len(), gap };
        self.servers.entry(reading.section.id).unindexed.push((matcher, alias));
        self.roots.push(root);
        Ok(())
    }

    fn end_section(&mut self, reading: &mut Reading) {
        if let Some(lines) = self.servers.get_mut(reading.section.id) {
            lines.by_path = Selector::new(take(&mut lines.unindexed), reading.loader);
        }
    }
}

fn without_final_slash(path: &[u8]) -> Vec<u8> {
    let mut path = cleaned(path);
    path.pop_if(|last| *last == b'/');
    path
}

impl Aliases {
    pub fn roots(&self) -> &[AliasRoot] {
        &self.roots
    }

    /// The folders that the lines of `servers` lead to.
    pub fn folders_of(&self, servers: &[SectionId]) -> impl Iterator<Item = &[u8]> {
        let aliases = self.servers.along(servers).flat_map(|lines| lines.by_path.entries());
        aliases.map(|(_, alias)| &self.roots[alias.root].folder[..])
    }

    /// Makes `Resource::file` the file that the first matching line names. Returns whether there is such a line.
    #[inline]
    pub fn translate<T: Tracer>(
        &self,
        chain: &Chain,
        record: &mut Record,
        evaluator: &mut Evaluator<T>,
    ) -> Result<bool, Stop> {
        for Lines { by_path, .. } in self.servers.along(chain.servers()).rev() {
            let shared = &mut *record.shared;
            let found =
                by_path.first_for_path(&record.resource.uri, &mut shared.buffer, &mut shared.candidates, evaluator)?;
            if let Some((matcher, alias)) = found {
                self.apply(matcher, alias, record, evaluator)?;
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn apply<T: Tracer>(
        &self,
        matcher: &Matcher,
        alias: &Alias,
        record: &mut Record,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Stop> {
        evaluator.record(|| Step::note(alias.span, "this alias applies"));
        record.shared.note_gap(alias.gap);
        record.with_expanded(&alias.target, evaluator, |record, target, _| {
            assign(&mut record.shared.buffer, target.bytes());
            Ok::<_, Fault>(())
        })?;
        let path = &mut record.shared.buffer;
        path.extend_from_slice(matcher.rest_of(&record.resource.uri));
        let folder = &self.roots[alias.root].folder;
        let is_resolved = resolve_dots(path, DotRules::USUAL);
        let rest = if is_resolved { below(path, folder) } else { None };
        let Some(rest) = rest else {
            return Err(Stop::Refuse(404, "the path leaves the folder that its alias names"));
        };
        record.resource.file.clear().push(folder, Origin::INSERTED);
        record.resource.file.push(rest, Origin::CLIENT);
        record.resource.alias = Some(alias.root);
        Ok(())
    }
}
