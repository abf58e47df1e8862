//! `Options`: which links may be followed, and which features a folder has.

use crate::dialect::apache::reading::{Module, Reading};
use crate::dialect::apache::record::Record;
use crate::dialect::apache::section::{Chain, PerSection};
use crate::dialect::apache::syntax::catalog::{Allowed, Directives};
use crate::dialect::apache::syntax::problem::{Parsed, one_of};
use crate::dialect::apache::syntax::{Directive, keyword};
use crate::engine::{Deployment, Links, SiteFile};

/// A set of options.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Enabled(u8);

impl Enabled {
    const FOLLOW_LINKS: Self = Self(1);
    const LINKS_IF_OWNER_MATCH: Self = Self(2);
    pub const INDEXES: Self = Self(4);
    pub const MULTI_VIEWS: Self = Self(8);
    pub const INCLUDES: Self = Self(16);
    const NONE: Self = Self(0);

    const NAMES: [(&str, Self); 10] = [
        ("FollowSymLinks", Self::FOLLOW_LINKS),
        ("SymLinksIfOwnerMatch", Self::LINKS_IF_OWNER_MATCH),
        ("All", Self(Self::FOLLOW_LINKS.0 | Self::INDEXES.0 | Self::INCLUDES.0)),
        ("None", Self::NONE),
        ("Indexes", Self::INDEXES),
        ("Includes", Self::INCLUDES),
        ("IncludesNOEXEC", Self::INCLUDES),
        ("ExecCGI", Self::NONE),
        ("MultiViews", Self::MULTI_VIEWS),
        ("RunScripts", Self::NONE),
    ];

    pub fn has(self, option: Self) -> bool {
        self.0 & option.0 != 0
    }

    pub fn links(self) -> Links {
        if self.has(Self::LINKS_IF_OWNER_MATCH) {
            Links::SameOwner
        } else if self.has(Self::FOLLOW_LINKS) {
            Links::Followed
        } else {
            Links::Refused
        }
    }

    fn after(self, change: &Change) -> Self {
        Self(self.0 & !change.off | change.on)
    }
}

/// What a section's lines do to the options that it inherits.
#[derive(Default)]
struct Change {
    off: u8,
    on: u8,
}

#[derive(Default)]
pub struct Options(PerSection<Change>);

impl Module for Options {
    fn directives(&self, _: Deployment) -> Directives {
        &[(Allowed::Under("Options"), "Options")]
    }

    fn read(&mut self, name: &str, directive: &Directive, reading: &mut Reading) -> Parsed<()> {
        let words = directive.words();
        let change = self.0.entry(reading.section.id);
        let is_signed = |word: &[u8]| matches!(word, [b'+' | b'-', ..]);
        for (place, word) in words.iter().enumerate() {
            let Enabled(bits) = one_of(&word[usize::from(is_signed(word))..], &Enabled::NAMES)?;
            let follows_all_or_none = matches!(&keyword(&words[0])[..], "all" | "none") && is_signed(word);
            if is_signed(word) != is_signed(&words[0]) && !follows_all_or_none {
                return Err("either every option has a `+` or `-`, or none has".into());
            }
            if word.starts_with(b"-") {
                change.off |= bits;
                change.on &= !bits;
            } else if place > 0 || is_signed(word) {
                change.on |= bits;
            } else {
                *change = Change { off: u8::MAX, on: bits };
            }
        }
        if !reading.deployment().serves_files() && words.iter().any(|word| !keyword(word).contains("symlinks")) {
            reading.loader.no_effect(name);
        }
        Ok(())
    }
}

impl Options {
    #[inline]
    pub fn enabled(&self, chain: &Chain) -> Enabled {
        self.0.along(chain.all()).fold(Enabled::FOLLOW_LINKS, Enabled::after)
    }

    /// Tells the file server which links it may follow. Each folder's own options decide for the names in it.
    pub fn restrict_links(&self, chain: &Chain, record: &Record, file: &mut SiteFile) {
        if self.0.is_empty() {
            return;
        }
        let path = record.resource.file.bytes();
        let below_root = record.root().len() + 1;
        let mut enabled = self.0.along(chain.servers()).fold(Enabled::FOLLOW_LINKS, Enabled::after);
        file.set_links_from(below_root, enabled.links());
        for &id in chain.sections() {
            let section = &record.sections[id];
            if !section.kind.is_folder() {
                continue;
            }
            let Some(change) = self.0.get(id) else { continue };
            enabled = enabled.after(change);
            let last_slash = memchr::memchr_iter(b'/', path).nth(usize::from(section.depth).saturating_sub(1));
            if let Some(slash) = last_slash {
                file.set_links_from(below_root.max(slash + 1), enabled.links());
            }
        }
    }
}
