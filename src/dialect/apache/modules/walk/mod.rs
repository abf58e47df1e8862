//! The core's walks, which list the sections and `.htaccess` files that govern a request in the order of their merging.

mod branches;
mod folders;
mod overrides;

use self::branches::Branches;
pub use self::folders::{AccessFile, AccessFiles};
pub use self::overrides::Overrides;
use crate::dialect::apache::matching::{Entry, Matcher, Selector};
use crate::dialect::apache::reading::{Module, Reading};
use crate::dialect::apache::record::{Record, Resource, Route};
use crate::dialect::apache::section::{Chain, Kind, PerSection, SectionId};
use crate::dialect::apache::syntax::Directive;
use crate::dialect::apache::syntax::catalog::{Allowed, Directives};
use crate::dialect::apache::syntax::problem::Parsed;
use crate::engine::index::Candidates;
use crate::engine::{Bindings, Deployment, Evaluator, Fault, Origin, Tracer};
use crate::http::assign;
use crate::http::url::{DotRules, resolve_dots};

/// Each table gives the sections that stand directly in a section.
#[derive(Default)]
pub struct Walk {
    /// Those of the sections that are still being read.
    unindexed: PerSection<Vec<(Kind, Entry<SectionId>)>>,
    directories: PerSection<Selector<SectionId>>,
    directory_matches: PerSection<Selector<SectionId>>,
    files: PerSection<Selector<SectionId>>,
    locations: PerSection<Selector<SectionId>>,
    proxies: PerSection<Selector<SectionId>>,
    branches: PerSection<Branches>,
    overrides: PerSection<Overrides>,
    pub access_files: AccessFiles,
}

/// The `<Location>` sections for a pass's URL. They are merged twice: before the URL is translated, and after.
#[derive(Default)]
pub struct Locations(Vec<SectionId>);

impl Module for Walk {
    fn directives(&self, _: Deployment) -> Directives {
        &[(Allowed::Servers, "AccessFileName"), (Allowed::OutsideHtaccess, "AllowOverride AllowOverrideList")]
    }

    fn read(&mut self, name: &str, directive: &Directive, reading: &mut Reading) -> Parsed<()> {
        if name == "AccessFileName" {
            self.access_files.names = directive.words();
            return Ok(());
        }
        self.overrides.entry(reading.section.id).read(name, directive, reading)
    }

    fn end_section(&mut self, reading: &mut Reading) {
        if let Some(branches) = self.branches.get_mut(reading.section.id) {
            branches.index(reading.loader);
        }
        let Some(mut inner) = self.unindexed.remove(reading.section.id) else { return };
        let tables = [
            (Kind::Directory, &mut self.directories),
            (Kind::DirectoryMatch, &mut self.directory_matches),
            (Kind::Files, &mut self.files),
            (Kind::Location, &mut self.locations),
            (Kind::Proxy, &mut self.proxies),
        ];
        for (kind, table) in tables {
            let entries: Vec<_> = inner.extract_if(.., |(own, _)| *own == kind).map(|(_, entry)| entry).collect();
            if !entries.is_empty() {
                table.insert(reading.section.id, Selector::new(entries, reading.loader));
            }
        }
    }

    fn has_effect_in(&self, section: SectionId) -> bool {
        self.overrides.get(section).is_some_and(Overrides::allows_any)
            || self.files.has(section)
            || self.branches.has(section)
    }
}

impl Walk {
    pub fn add_section(&mut self, parent: SectionId, kind: Kind, matcher: Matcher, section: SectionId) {
        self.unindexed.entry(parent).push((kind, (matcher, section)));
    }

    pub fn branches_of(&mut self, parent: SectionId) -> &mut Branches {
        self.branches.entry(parent)
    }

    pub fn allow_overrides(&mut self, section: SectionId) {
        self.overrides.insert(section, Overrides::ALL);
    }

    /// The `<Directory>` sections of `servers` that have a say on overrides.
    pub fn overrides_in<'a>(
        &'a self,
        servers: &'a [SectionId],
    ) -> impl Iterator<Item = (&'a Entry<SectionId>, &'a Overrides)> {
        let directories = self.directories.along(servers).flat_map(Selector::entries);
        directories.filter_map(|entry| Some((entry, self.overrides.get(entry.1)?)))
    }

    #[inline]
    pub fn find_locations<T: Tracer>(
        &self,
        Locations(found): &mut Locations,
        record: &mut Record,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        found.clear();
        for sections in self.locations.along(&record.host.servers) {
            // After `PT`, or with `MergeSlashes Off`, stray slashes and dots must not lead past a section.
            let path = &mut record.shared.buffer;
            assign(path, &record.resource.uri);
            if path.starts_with(b"/") {
                _ = resolve_dots(path, DotRules::USUAL);
            }
            add_matching(sections, path, found, &mut record.resource.env, &mut record.shared.candidates, evaluator)?;
        }
        Ok(())
    }

    #[inline]
    pub fn merge_locations_and_branches<T: Tracer>(
        &self,
        Locations(locations): &Locations,
        chain: &mut Chain,
        record: &mut Record,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        let chain = chain.edit();
        chain.extend_from_slice(locations);
        if self.branches.is_empty() {
            return Ok(());
        }
        // The chain grows meanwhile, so that inner branches come after all outer ones.
        let mut place = 0;
        while let Some(&id) = chain.get(place) {
            if let Some(branches) = self.branches.get(id) {
                branches.merge(chain, record, evaluator)?;
            }
            place += 1;
        }
        Ok(())
    }

    /// Makes the URL that is proxied to stand for the file, as it does in Apache, and merges its `<Proxy>` sections.
    pub fn merge_proxies<T: Tracer>(
        &self,
        chain: &mut Chain,
        record: &mut Record,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Fault> {
        let Resource { file, url, query, route, env, .. } = &mut *record.resource;
        file.clear().push(b"proxy:", Origin::INSERTED);
        file.push_range(url, 0..url.len(), Origin::WRITTEN);
        if *route == Route::ProxyVerbatim {
            query.write(file.piece(Origin::CLIENT));
        }
        for sections in self.proxies.along(&record.host.servers) {
            let candidates = &mut record.shared.candidates;
            add_matching(sections, url.bytes(), chain.edit(), env, candidates, evaluator)?;
        }
        Ok(())
    }
}

/// Adds the sections that match `subject`. A regex's named groups become `MATCH_` variables.
#[inline]
fn add_matching<T: Tracer>(
    sections: &Selector<SectionId>,
    subject: &[u8],
    chosen: &mut Vec<SectionId>,
    env: &mut Bindings<true>,
    candidates: &mut Candidates,
    evaluator: &mut Evaluator<T>,
) -> Result<(), Fault> {
    sections.find(subject, candidates, evaluator, |(matcher, id), evaluator| {
        chosen.push(*id);
        let Matcher::Regex(pattern) = matcher else { return Ok(false) };
        for (name, group) in pattern.group_names() {
            evaluator.with_captures(|evaluator, text| {
                let variable = text.subject.piece(Origin::WRITTEN);
                variable.extend(b"MATCH_".iter().chain(name.as_bytes()).map(u8::to_ascii_uppercase));
                let groups = evaluator.rule_groups();
                let value = groups.groups.get(*group).and(groups.get(*group));
                value.map_or(Ok(()), |value| env.set(variable, value, Origin::CLIENT))
            })?;
        }
        Ok(false)
    })?;
    Ok(())
}
