//! Lists the sections and `.htaccess` files that govern a request, in the order in which Apache merges them.

use super::context::{Context, ContextId, Kind};
use super::driver::{Run, State, Stop};
use super::select::{Matcher, Selector};
use crate::engine::files;
use crate::engine::index::{Candidates, Vector};
use crate::engine::{Bindings, Evaluator, Fault, Origin, Step, Tracer};
use crate::http::assign;
use crate::http::url::{DotRules, resolve_dots};

/// The parts of the state that choosing sections writes to.
struct Chooser<'s> {
    env: &'s mut Bindings<true>,
    candidates: &'s mut Candidates,
}

impl Chooser<'_> {
    #[inline]
    fn add<T: Tracer>(
        &mut self,
        sections: &Selector<ContextId>,
        subject: &[u8],
        chosen: &mut Vec<ContextId>,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        sections.find(subject, self.candidates, evaluator, |(matcher, id), evaluator| {
            chosen.push(*id);
            let Matcher::Regex(pattern) = matcher else { return Ok(false) };
            for (name, group) in pattern.group_names() {
                evaluator.with_captures(|evaluator, spare| {
                    let variable = spare.subject.piece(Origin::WRITTEN);
                    variable.extend(b"MATCH_".iter().chain(name.as_bytes()).map(u8::to_ascii_uppercase));
                    let groups = evaluator.rule_groups();
                    let value = groups.groups.get(*group).and(groups.get(*group));
                    value.map_or(Ok(()), |value| self.env.set(variable, value, Origin::CLIENT))
                })?;
            }
            Ok(false)
        })?;
        Ok(())
    }
}

impl<'a> Run<'a> {
    fn levels(&self) -> impl Iterator<Item = &'a Context> + Clone + use<'a> {
        let contexts = &self.server.contexts[..];
        self.host.levels.iter().map(move |&id| &contexts[id])
    }

    /// Finds the `<Location>` sections for the URL. They are merged twice in a pass.
    pub fn find_locations<T: Tracer>(&mut self, evaluator: &mut Evaluator<T>) -> Result<(), Fault> {
        self.state.locations.clear();
        for level in self.levels().filter(|level| !level.locations.is_empty()) {
            let State { uri, spare: path, env, candidates, locations, .. } = &mut *self.state;
            // After `PT`, or with `MergeSlashes Off`, stray slashes and dots must not lead past a section.
            assign(path, uri);
            _ = path.starts_with(b"/") && resolve_dots(path, DotRules::USUAL);
            Chooser { env, candidates }.add(&level.locations, path, locations, evaluator)?;
        }
        Ok(())
    }

    #[inline]
    pub fn merge_locations_and_branches<T: Tracer>(&mut self, evaluator: &mut Evaluator<T>) -> Result<(), Fault> {
        self.state.chain.extend_from_slice(&self.state.locations);
        // The chain grows meanwhile, so that inner branches come after all outer ones.
        let mut place = 0;
        while place < self.state.chain.len() {
            if !self.context(place).branches.is_empty() {
                self.merge_branches(self.context(place), evaluator)?;
            }
            place += 1;
        }
        Ok(())
    }

    fn merge_branches<T: Tracer>(&mut self, context: &'a Context, evaluator: &mut Evaluator<T>) -> Result<(), Fault> {
        let mut taken = false;
        for branch in &context.branches {
            if branch.is_else && taken {
                continue;
            }
            let inner = &self.server.contexts[branch.context];
            taken = branch.condition.as_ref().map_or(Ok(true), |condition| self.holds(condition, evaluator))?;
            if taken {
                self.state.chain.push(branch.context);
            } else {
                evaluator.record(|| Step::note(inner.span, "this condition is false"));
            }
        }
        Ok(())
    }

    pub fn merge_proxies<T: Tracer>(&mut self, evaluator: &mut Evaluator<T>) -> Result<(), Fault> {
        for level in self.levels() {
            let State { url, env, candidates, chain, .. } = &mut *self.state;
            Chooser { env, candidates }.add(&level.proxies, url.bytes(), chain, evaluator)?;
        }
        Ok(())
    }

    /// Splits the path into a file and the rest, and merges what governs that file.
    pub fn merge_folders_and_files<T: Tracer>(&mut self, evaluator: &mut Evaluator<T>) -> Result<(), Stop> {
        let (contexts, first) = (&self.server.contexts[..], self.state.chain.len());
        let folder_length = self.walk(evaluator);
        let levels = self.levels();
        let State { file, spare: path, env, candidates, chain, .. } = &mut *self.state;
        let mut chooser = Chooser { env, candidates };
        for level in levels.clone() {
            chooser.add(&level.directories, &path[..folder_length], chain, evaluator)?;
        }
        chain[first..].sort_by_key(|&id| (contexts[id].depth, contexts[id].kind == Kind::AccessFile));
        keep_allowed_access_files(contexts, chain)?;

        let first = chain.len();
        for level in levels {
            chooser.add(&level.directory_matches, file.bytes(), chain, evaluator)?;
        }
        chain[first..].sort_by_key(|&id| contexts[id].depth);

        let name = file.bytes().rsplit(|&byte| byte == b'/').next().unwrap_or_default();
        for place in 0..chain.len() {
            chooser.add(&contexts[chain[place]].files, name, chain, evaluator)?;
        }
        Ok(())
    }

    /// Moves what follows the first part that is no folder from `file` to `info`, and chains the `.htaccess`
    /// files on the way. Leaves the last folder, with its `/`, at the start of `spare`, and returns its length.
    fn walk<T: Tracer>(&mut self, evaluator: &mut Evaluator<T>) -> usize {
        let State { file, info, spare: path, chain, .. } = &mut *self.state;
        assign(path, file.bytes());
        path.push(b'/');
        // A folder that has an .htaccess needs no test.
        let mut folder_length = self.host.root.len() + 1;
        self.server.access_files.for_each_prefix::<Vector>(path, |length, &id| {
            chain.push(id);
            folder_length = folder_length.max(length);
        });
        let mut files = evaluator.files();
        while let Some(end) = path[folder_length..].iter().position(|&byte| byte == b'/').filter(|&length| length > 0) {
            let end = folder_length + end;
            let kind = if self.host.has_tree { files.kind(&path[..end]) } else { files::Kind::Missing };
            if kind != files::Kind::Folder {
                assign(info, &file.bytes()[end..]);
                file.truncate(end);
                // Apache lets a `<Directory>` match a file too, if the path ends there.
                return if kind == files::Kind::File && info.is_empty() { end + 1 } else { folder_length };
            }
            folder_length = end + 1;
        }
        folder_length
    }

    pub fn record_sections<T: Tracer>(&self, evaluator: &mut Evaluator<T>) {
        for context in self.merged().skip(self.host.levels.len()).filter(|context| context.span.is_some()) {
            let kind = if context.kind == Kind::AccessFile { "file" } else { "section" };
            evaluator.record(|| Step::note(context.span, format!("this {kind} applies")));
        }
    }
}

/// Drops each `.htaccess` that the sections before it do not allow, and stops at one that is broken.
fn keep_allowed_access_files(contexts: &[Context], chain: &mut Vec<ContextId>) -> Result<(), Stop> {
    let (mut allowed, mut closed) = ([false; 2], None);
    chain.retain(|&id| {
        let context = &contexts[id];
        if let Some([by_class, by_name]) = context.overrides.as_ref().map(|overrides| overrides.allow_any()) {
            allowed = [by_class.unwrap_or(allowed[0]), by_name.unwrap_or(allowed[1])];
        }
        let is_kept = context.kind != Kind::AccessFile || allowed.contains(&true);
        closed = closed.or(context.closed.filter(|_| is_kept).map(|status| (status, context.span)));
        is_kept
    });
    match closed {
        None => Ok(()),
        Some((500, span)) => Err(Fault { span, ..Fault::new(500, "an .htaccess on the way is broken") }.into()),
        Some((status, _)) => Err(Fault::new(status, "a folder on the way could not be searched for .htaccess").into()),
    }
}
