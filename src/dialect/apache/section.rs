//! The places where directives stand, and the list of those that govern a request.
//!
//! Apache merges the settings of every section that applies into a new set for each request. rerail merges nothing: it
//! lists the sections in a [`Chain`], and each module looks along that chain in a [`PerSection`] table of its own. A
//! module that a site does not use has an empty table, and so costs a request next to nothing.

use crate::engine::{Fault, Gap, Span};

/// The number of a server, a section or an `.htaccess` file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct SectionId(u32);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    /// The main server or a virtual host.
    #[default]
    Server,
    Directory,
    AccessFile,
    DirectoryMatch,
    Files,
    Location,
    Proxy,
    If,
}

impl Kind {
    /// The first of the kinds that are merged together with this one.
    pub fn stage(self) -> Self {
        if matches!(self, Self::AccessFile | Self::DirectoryMatch) { Self::Directory } else { self }
    }

    /// Whether it stands for one folder and all that is below it.
    pub fn is_folder(self) -> bool {
        matches!(self, Self::Directory | Self::AccessFile)
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Section {
    pub kind: Kind,
    pub span: Option<Span>,
    /// The slashes in its folder's path, or in that of the section around it. Folders merge in this order.
    pub depth: u16,
    /// What it holds that rerail does not run.
    pub gap: Gap,
    /// What every request gets below a folder whose `.htaccess` is broken or cannot be known.
    pub closed: Option<&'static Fault>,
}

#[derive(Default)]
pub struct Sections(Vec<Section>);

impl Sections {
    pub fn add(&mut self, section: Section) -> SectionId {
        self.0.push(section);
        SectionId(self.0.len() as u32 - 1)
    }

    pub fn has_gaps(&self) -> bool {
        self.0.iter().any(|section| !section.gap.is_none())
    }
}

impl std::ops::Index<SectionId> for Sections {
    type Output = Section;

    #[inline]
    fn index(&self, id: SectionId) -> &Section {
        &self.0[id.0 as usize]
    }
}

impl std::ops::IndexMut<SectionId> for Sections {
    fn index_mut(&mut self, id: SectionId) -> &mut Section {
        &mut self.0[id.0 as usize]
    }
}

/// The sections that govern one pass, in the order in which they merge: later over earlier.
#[derive(Default)]
pub struct Chain {
    ids: Vec<SectionId>,
    server_count: usize,
}

impl Chain {
    /// Starts again with only the main server and the virtual host.
    #[inline]
    pub fn reset(&mut self, servers: &[SectionId]) {
        self.ids.clear();
        self.ids.extend_from_slice(servers);
        self.server_count = servers.len();
    }

    pub fn copy_from(&mut self, other: &Self) {
        self.ids.clone_from(&other.ids);
        self.server_count = other.server_count;
    }

    #[inline]
    pub fn all(&self) -> &[SectionId] {
        &self.ids
    }

    #[inline]
    pub fn servers(&self) -> &[SectionId] {
        &self.ids[..self.server_count]
    }

    /// All but the servers.
    #[inline]
    pub fn sections(&self) -> &[SectionId] {
        &self.ids[self.server_count..]
    }

    /// For adding and ordering sections. The servers must stay where they are.
    #[inline]
    pub fn edit(&mut self) -> &mut Vec<SectionId> {
        &mut self.ids
    }
}

/// One module's settings, for those sections that have any.
pub struct PerSection<T>(Vec<Option<Box<T>>>);

impl<T> Default for PerSection<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> PerSection<T> {
    /// Whether no section of the site has ever had settings here.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub fn get(&self, id: SectionId) -> Option<&T> {
        self.0.get(id.0 as usize)?.as_deref()
    }

    pub fn get_mut(&mut self, id: SectionId) -> Option<&mut T> {
        self.0.get_mut(id.0 as usize)?.as_deref_mut()
    }

    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.0.iter().flatten().map(|settings| &**settings)
    }

    pub fn has(&self, id: SectionId) -> bool {
        self.get(id).is_some()
    }

    /// A section's settings, which start as the default.
    pub fn entry(&mut self, id: SectionId) -> &mut T
    where
        T: Default,
    {
        self.slot(id).get_or_insert_default()
    }

    pub fn insert(&mut self, id: SectionId, settings: T) {
        *self.slot(id) = Some(Box::new(settings));
    }

    pub fn remove(&mut self, id: SectionId) -> Option<T> {
        self.0.get_mut(id.0 as usize)?.take().map(|settings| *settings)
    }

    /// The settings of those of `ids` that have any, in order.
    #[inline]
    pub fn along<'a, 'c>(&'a self, ids: &'c [SectionId]) -> impl DoubleEndedIterator<Item = &'a T> + use<'a, 'c, T> {
        ids.iter().filter_map(|&id| self.get(id))
    }

    /// The innermost wins: the value of the last section that has one.
    #[inline]
    pub fn last<'a, V>(&'a self, ids: &[SectionId], get: impl FnMut(&'a T) -> Option<V>) -> Option<V> {
        self.along(ids).rev().find_map(get)
    }

    #[inline]
    pub fn any_along(&self, ids: &[SectionId]) -> bool {
        self.along(ids).next().is_some()
    }

    fn slot(&mut self, id: SectionId) -> &mut Option<Box<T>> {
        let place = id.0 as usize;
        if self.0.len() <= place {
            self.0.resize_with(place + 1, || None);
        }
        &mut self.0[place]
    }
}
