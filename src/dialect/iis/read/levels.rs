//! Applies the sections of all files, outer levels first, each to a copy of its parent.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::schema::Shape;
use super::sections::{Kind, Section};
use super::xml::Element;
use super::{BROKEN, File, Reader};
use crate::dialect::iis::collection::Collection;
use crate::dialect::iis::functions::folded;
use crate::dialect::iis::guards::{AddressEntry, AddressIndex};
use crate::dialect::iis::outbound::{Stage, TagFilter};
use crate::dialect::iis::variables::Var;
use crate::dialect::iis::{Header, Level, OwnRules, Prefix, Rules};
use crate::engine::index::PrefixTrie;
use crate::engine::{Fault, RuleList, Template};
use crate::http::headers::is_token;

pub struct Levels {
    pub levels: Vec<Level>,
    pub level_numbers: PrefixTrie<usize>,
    pub global_rules: Rules,
}

pub type RuleDrafts = Collection<(Element, Arc<Prefix>), OwnRules>;

/// A level, with the collections that are compiled as a whole in the form in which deeper levels edit them.
#[derive(Clone, Default)]
pub struct Draft {
    pub prefix: Arc<Prefix>,
    pub level: Level,
    pub rules: RuleDrafts,
    pub outbound: Collection<Element, Vec<Stage>>,
    pub custom_tags: Collection<TagFilter>,
    pub wildcards: Collection<Element, RuleList<Var, Template<Var>>>,
    pub addresses: Collection<Option<AddressEntry>, AddressIndex>,
}

/// One level's segments as first written, and its sections with the numbers of their files.
#[derive(Default)]
struct Plan {
    segments: Vec<String>,
    sections: Vec<(usize, Section)>,
    /// The file in this very folder.
    file: Option<usize>,
}

/// Sorted so that each level comes after its parent and before its parent's next child.
fn plans(files: &mut [File]) -> BTreeMap<Vec<Vec<u8>>, Plan> {
    fn plan<'p>(plans: &'p mut BTreeMap<Vec<Vec<u8>>, Plan>, segments: &[String]) -> &'p mut Plan {
        let key = segments.iter().map(|segment| folded(segment)).collect();
        plans.entry(key).or_insert_with(|| Plan { segments: segments.into(), ..Plan::default() })
    }
    let mut plans = BTreeMap::new();
    plan(&mut plans, &[]);
    for (number, file) in files.iter_mut().enumerate() {
        plan(&mut plans, &file.folder).file = Some(number);
        for section in file.sections.drain(..) {
            plan(&mut plans, &section.segments.clone()).sections.push((number, section));
        }
    }
    plans
}

impl Reader<'_, '_> {
    pub(super) fn levels(&mut self, mut files: Vec<File>) -> Levels {
        let (mut ancestors, mut global_rules) = (Vec::<Draft>::new(), Rules::default());
        let mut finished = Vec::new();
        for Plan { segments, mut sections, file } in plans(&mut files).into_values() {
            let prefix = Arc::new(self.prefix(&segments));
            while ancestors.pop_if(|ancestor| !ancestor.prefix.covers(&prefix.key)).is_some() {}
            let mut draft = Draft { prefix, ..ancestors.last().cloned().unwrap_or_default() };
            sections.sort_by_key(|(file, section)| (section.kind, *file));
            for (number, section) in sections {
                self.maps = draft.level.maps.clone();
                let read = |reader: &mut Reader| reader.section(&section, &mut draft, &mut global_rules);
                if !self.contain(&files[number].folder, read) {
                    files[number].fault = Some(BROKEN);
                }
            }
            finished.push((Arc::clone(&draft.prefix), draft.level.clone(), file));
            ancestors.push(draft);
        }

        // A file may prove broken only at a level below its folder, so this comes last.
        let mut broken: Option<(Arc<Prefix>, _)> = None;
        let (mut levels, mut keys) = (Vec::new(), Vec::new());
        for (prefix, level, file) in finished {
            let own = || {
                let &File { fault, span, .. } = &files[file?];
                Some((Arc::clone(&prefix), Fault { span, ..fault? }))
            };
            broken = broken.filter(|(folder, _)| folder.covers(&prefix.key)).or_else(own);
            keys.push((prefix.key.clone(), levels.len()));
            levels.push(Level { fault: broken.as_ref().map(|&(_, fault)| fault), ..level });
        }
        Levels { levels, level_numbers: PrefixTrie::new(keys), global_rules }
    }

    fn prefix(&self, segments: &[String]) -> Prefix {
        let joined = |segments: &[String]| segments.iter().flat_map(|segment| ["/", segment]).collect::<String>();
        let in_site = segments.get(usize::from(self.is_server)..).unwrap_or_default();
        Prefix { key: folded(&joined(segments)), path: joined(in_site), depth: in_site.len() }
    }

    fn section(&mut self, Section { kind, element, .. }: &Section, draft: &mut Draft, global_rules: &mut Rules) {
        let Draft { prefix, level, rules, .. } = draft;
        match kind {
            Kind::Maps => self.rewrite_maps(element, &mut level.maps),
            Kind::AllowedVariables => {
                self.attributes(element, &[]);
                let shape = Shape { identify: |_, name| name.replace('-', "_"), ..Shape::new("add", "name") };
                self.edit(&mut level.allowed_variables, element, shape, |reader, entry| reader.leaf(entry, &["name"]));
            }
            Kind::GlobalRules => self.rules(element, prefix, &mut RuleDrafts::default(), global_rules),
            Kind::LooseRules | Kind::Rules => self.rules(element, prefix, rules, &mut level.rules),
            Kind::OutboundRules => self.outbound_rules(element, draft),
            Kind::HttpRedirect => self.http_redirect(element, draft),
            Kind::HttpProtocol => self.http_protocol(element, level),
            Kind::Proxy => {
                level.keeps_host = self.flag(element, "preserveHostHeader", level.keeps_host);
                level.keeps_location =
                    !self.flag(element, "reverseRewriteHostInResponseHeaders", !level.keeps_location);
            }
            Kind::IpSecurity => self.ip_security(element, draft),
            Kind::RequestFiltering => self.request_filtering(element, &mut level.guards),
            Kind::Access => self.access(element, &mut level.guards),
        }
    }

    fn http_protocol(&mut self, section: &Element, level: &mut Level) {
        self.attributes(section, &["allowKeepAlive"]);
        let lists = self.children(section, ["customHeaders", "redirectHeaders"]);
        for (list, headers) in lists.iter().zip([&mut level.headers, &mut level.redirect_headers]) {
            let Some(list) = list else { continue };
            self.attributes(list, &[]);
            self.edit(headers, list, Shape::new("add", "name"), |reader, entry| {
                reader.leaf(entry, &["name", "value"]);
                let [name, value] = ["name", "value"].map(|name| entry.get(name).unwrap_or_default().trim().to_owned());
                if !is_token(name.as_bytes()) {
                    reader.bad_value(entry, "name", "a header's name, with no space or colon");
                }
                Arc::new(Header { name, value })
            });
        }
    }
}
