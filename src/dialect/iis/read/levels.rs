//! Applies the sections of all files, outer levels first, each to a copy of its parent.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::sections::{Kind, Section};
use super::{BROKEN, Element, File, Reader, Shape};
use crate::dialect::iis::collection::Collection;
use crate::dialect::iis::functions::folded;
use crate::dialect::iis::guards::{AddressEntry, AddressIndex};
use crate::dialect::iis::outbound::{Stage, TagFilter};
use crate::dialect::iis::rewrite::{RuleDrafts, Rules};
use crate::dialect::iis::variables::Var;
use crate::dialect::iis::{Level, Prefix};
use crate::engine::index::PrefixTrie;
use crate::engine::{Fault, RuleList, Template};

const MISPLACED: Fault = Fault::new(500, "this folder's web.config has <authorization> outside <security>");

pub struct Levels {
    pub levels: Vec<Level>,
    pub level_numbers: PrefixTrie<usize>,
    pub global_rules: Rules,
}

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
        let mut ancestors = Vec::<Draft>::new();
        let mut global_rules = Rules::default();
        let mut finished = Vec::new();
        for Plan { segments, mut sections, file } in plans(&mut files).into_values() {
            let prefix = Arc::new(self.prefix(&segments));
            while ancestors.pop_if(|ancestor| !ancestor.prefix.covers(&prefix.key)).is_some() {}
            let mut draft = Draft { prefix, ..ancestors.last().cloned().unwrap_or_default() };
            sections.sort_by_key(|(file, section)| (section.kind, *file));
            if let Some(file) = file {
                draft.level.gap = draft.level.gap.or(files[file].gap);
            }
            if file.is_some() || draft.prefix.depth == 0 {
                self.look_for_application(&mut draft);
            }
            let last_about_users = sections.iter().rposition(|(_, section)| section.kind.is_about_users());
            for (place, (number, section)) in sections.iter().enumerate() {
                self.maps = draft.level.rewrite.maps.clone();
                let read = |reader: &mut Self| {
                    let (_, gap) =
                        reader.confine("path", |reader| reader.section(section, &mut draft, &mut global_rules));
                    draft.level.gap = draft.level.gap.or(section.gap).or(gap);
                    if last_about_users == Some(place) {
                        reader.report_logins(&mut draft.level.guards.authorization);
                    }
                };
                if !self.contain(&files[*number].folder, read) {
                    files[*number].fault = Some(BROKEN);
                }
            }
            finished.push((Arc::clone(&draft.prefix), draft.level.clone(), file));
            ancestors.push(draft);
        }

        // A file may prove broken only at a level below its folder, so this comes last.
        let mut broken: Option<(Arc<Prefix>, _)> = None;
        let mut levels = Vec::new();
        let mut keys = Vec::new();
        for (prefix, level, file) in finished {
            let own = || {
                let &File { fault, span, .. } = &files[file?];
                Some((Arc::clone(&prefix), Fault { span, ..fault? }))
            };
            broken = broken.filter(|(folder, _)| folder.covers(&prefix.key)).or_else(own);
            keys.push((prefix.key.clone(), levels.len()));
            levels.push(Level { fault: broken.as_ref().map(|&(_, fault)| fault).or(level.fault), ..level });
        }
        Levels { levels, level_numbers: PrefixTrie::new(keys), global_rules }
    }

    pub fn is_server_level(&self, prefix: &Prefix) -> bool {
        self.is_server && prefix.key.is_empty()
    }

    fn prefix(&self, segments: &[String]) -> Prefix {
        let joined = |segments: &[String]| segments.iter().flat_map(|segment| ["/", segment]).collect::<String>();
        let in_site = segments.get(usize::from(self.is_server)..).unwrap_or_default();
        Prefix { key: folded(&joined(segments)), path: joined(in_site), depth: in_site.len() }
    }

    fn section(&mut self, Section { kind, element, .. }: &Section, draft: &mut Draft, global_rules: &mut Rules) {
        let Draft { prefix, level, rules, .. } = draft;
        match kind {
            Kind::Level => {}
            Kind::MisplacedAuthorization => level.fault = Some(MISPLACED.at(element.span())),
            Kind::Maps => self.rewrite_maps(element, &mut level.rewrite.maps),
            Kind::AllowedVariables => {
                self.attributes(element, &[]);
                let shape = Shape { identify: |_, name| name.replace('-', "_"), ..Shape::new("add", "name") };
                self.edit(&mut level.rewrite.allowed_variables, element, shape, |reader, entry| {
                    reader.leaf(entry, &["name"])
                });
            }
            Kind::GlobalRules => self.rules(element, prefix, &mut RuleDrafts::default(), global_rules),
            Kind::LooseRules | Kind::Rules => self.rules(element, prefix, rules, &mut level.rewrite.rules),
            Kind::OutboundRules => self.outbound_rules(element, draft),
            Kind::HttpRedirect => self.http_redirect(element, draft),
            Kind::HttpProtocol => self.http_protocol(element, &mut level.outbound),
            Kind::Proxy => {
                level.rewrite.keeps_host = self.flag(element, "preserveHostHeader", level.rewrite.keeps_host);
                level.outbound.keeps_location =
                    !self.flag(element, "reverseRewriteHostInResponseHeaders", !level.outbound.keeps_location);
            }
            Kind::IpSecurity => self.ip_security(element, draft),
            Kind::RequestFiltering => self.request_filtering(element, self.is_server_level(prefix), &mut level.guards),
            Kind::Access => self.access(element, &mut level.guards),
            Kind::DynamicIpSecurity => self.dynamic_ip_security(element),
            Kind::Authorization => self.authorization(element, &mut level.guards.authorization),
            Kind::AspNetAuthorization => self.asp_net_authorization(element, &mut level.guards.authorization),
            Kind::AnonymousAuthentication => self.anonymous_authentication(element, &mut level.guards.authorization),
            Kind::Content => self.content_section(element, prefix, &mut level.content),
        }
    }
}
