//! The settings of one server, section or `.htaccess`. A request is governed by a short list of these.

use std::ops::{Index, IndexMut};

use super::access::Access;
use super::env::{Assignment, SetEnvIf};
use super::error_document::ErrorDocument;
use super::expr::Expr;
use super::headers::HeaderEdit;
use super::proxy::{ProxyDraft, Proxying};
use super::read::Overrides;
use super::redirect::Redirect;
use super::rewrite::{RewriteDraft, Rewriting};
use super::select::{Entry, Matcher, Selector};
use super::variables::Var;
use crate::engine::{Loader, RuleList, Span};

/// A place in `Server::contexts`. Of two sections side by side, the earlier has the lower.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct ContextId(u32);

impl ContextId {
    pub fn new(place: usize) -> Self {
        Self(place as u32)
    }
}

impl Index<ContextId> for [Context] {
    type Output = Context;

    fn index(&self, id: ContextId) -> &Context {
        &self[id.0 as usize]
    }
}

impl Index<ContextId> for Vec<Context> {
    type Output = Context;

    fn index(&self, id: ContextId) -> &Context {
        &self[id.0 as usize]
    }
}

impl IndexMut<ContextId> for Vec<Context> {
    fn index_mut(&mut self, id: ContextId) -> &mut Context {
        &mut self[id.0 as usize]
    }
}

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
}

/// What `Options` does to the two options without which per-directory rules are forbidden.
#[derive(Clone, Copy, Debug, Default)]
pub struct LinkOptions {
    pub off: u8,
    pub on: u8,
}

impl LinkOptions {
    pub const FOLLOW: u8 = 1;
    pub const OWNER: u8 = 2;
}

/// One `<If>`, `<ElseIf>` or `<Else>`.
pub struct Branch {
    pub condition: Option<Expr>,
    pub is_else: bool,
    pub context: ContextId,
}

/// A site may have thousands of these, so whatever most of them lack is boxed.
#[derive(Default)]
pub struct Context {
    pub rewriting: Option<Box<Rewriting>>,
    pub access: Option<Box<Access>>,
    pub proxying: Option<Box<Proxying>>,
    pub overrides: Option<Box<Overrides>>,
    pub set_env_if: Option<Box<RuleList<Var, Vec<Assignment>>>>,
    pub edits: Option<Box<Edits>>,
    pub redirects: Selector<Redirect>,
    /// A `Redirect` with no path, which is about all that the section matches.
    pub redirect_all: Option<Box<Redirect>>,
    pub directories: Selector<ContextId>,
    pub directory_matches: Selector<ContextId>,
    pub files: Selector<ContextId>,
    pub locations: Selector<ContextId>,
    pub proxies: Selector<ContextId>,
    pub branches: Vec<Branch>,
    pub relative_redirects: Option<bool>,
    pub links: LinkOptions,
    /// The status for everything below a folder whose `.htaccess` is broken or cannot be known.
    pub closed: Option<u16>,
    /// The slashes in its path. Folders merge in this order.
    pub depth: u16,
    pub kind: Kind,
    pub span: Option<Span>,
}

#[derive(Default)]
pub struct Edits {
    pub set_env: Vec<Assignment>,
    pub request_headers: Vec<HeaderEdit>,
    pub response_headers: Vec<HeaderEdit>,
    pub error_documents: Vec<(u16, ErrorDocument)>,
}

impl Context {
    /// Whether it holds anything that changes a decision, and not only what is the upstream's business.
    pub fn matters(&self) -> bool {
        let allows_overrides = self.overrides.as_ref().is_some_and(|it| it.allow_any().contains(&Some(true)));
        let has_sections = !self.files.is_empty() || !self.branches.is_empty();
        let redirects = !self.redirects.is_empty() || self.redirect_all.is_some();
        let edits = self.rewriting.is_some() || self.edits.is_some() || self.set_env_if.is_some();
        allows_overrides || has_sections || redirects || edits || self.access.as_ref().is_some_and(|it| it.can_refuse())
    }
}

#[derive(Default)]
pub struct SectionLists {
    pub directories: Vec<Entry<ContextId>>,
    pub directory_matches: Vec<Entry<ContextId>>,
    pub files: Vec<Entry<ContextId>>,
    pub locations: Vec<Entry<ContextId>>,
    pub proxies: Vec<Entry<ContextId>>,
}

/// A context that is being read, with the lists that are indexed once they are whole.
pub struct Draft {
    pub kind: Kind,
    /// The section's argument or the file's folder, with a final `/`.
    pub prefix: Vec<u8>,
    pub matcher: Option<Matcher>,
    pub context: Context,
    pub sections: SectionLists,
    pub rewrite: Option<RewriteDraft>,
    pub proxy: Option<ProxyDraft>,
    pub redirects: Vec<Entry<Redirect>>,
    pub set_env_if: Vec<SetEnvIf>,
    /// Whether a `<RequireAll>` is being read.
    pub takes_negation: bool,
    /// Whether a line that matches keeps clients out, because it stands in a `<RequireNone>`.
    pub is_inverted: bool,
}

impl Draft {
    pub fn new(kind: Kind, span: Option<Span>, path: &[u8]) -> Self {
        let prefix = [path.strip_suffix(b"/").unwrap_or(path), b"/"].concat();
        let depth = memchr::memchr_iter(b'/', if kind == Kind::DirectoryMatch { path } else { &prefix }).count() as u16;
        let context = Context { span, depth, kind, ..Context::default() };
        let (sections, redirects, set_env_if) = Default::default();
        Self {
            kind,
            prefix,
            matcher: None,
            context,
            sections,
            rewrite: None,
            proxy: None,
            redirects,
            set_env_if,
            takes_negation: false,
            is_inverted: false,
        }
    }

    pub fn edits(&mut self) -> &mut Edits {
        self.context.edits.get_or_insert_default()
    }

    pub fn finish(mut self, loader: &mut Loader) -> Context {
        self.context.access.iter_mut().for_each(|access| access.finish());
        let redirects = Selector::new(self.redirects, loader);
        loader.outline(|all| redirects.outline(all, |redirect| redirect.span));
        Context {
            rewriting: self.rewrite.map(|draft| Box::new(draft.finish(self.kind, self.prefix, loader))),
            proxying: self.proxy.map(|draft| Box::new(draft.finish(loader))),
            set_env_if: (!self.set_env_if.is_empty()).then(|| Box::new(RuleList::new(self.set_env_if, loader))),
            redirects,
            directories: Selector::new(self.sections.directories, loader),
            directory_matches: Selector::new(self.sections.directory_matches, loader),
            files: Selector::new(self.sections.files, loader),
            locations: Selector::new(self.sections.locations, loader),
            proxies: Selector::new(self.sections.proxies, loader),
            ..self.context
        }
    }
}
