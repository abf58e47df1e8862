//! Holds a definition against the lists in `keys`. A key that is off or empty never matters. One that is on is run, is known
//! to have no effect, or is reported; so a guard that a later Tyk adds cannot pass unnoticed.

use super::{Reader, is_set};
use crate::dialect::common::document::{Node, Value as Json};
use crate::engine::{Gap, Purpose};

/// The keys of one object. Each entry has the names, separated by blanks, that are treated alike.
pub type Keys = &'static [(&'static str, Treatment)];

#[derive(Clone, Copy)]
pub enum Treatment {
    /// A reader runs it, or refuses it where that depends on other keys.
    Read,
    NoEffect,
    /// With what differs here.
    Warned(&'static str),
    Refused(Purpose, &'static str),
    /// Refused too. It finds upstreams by itself, so that the API needs no URL; if it has one, the purpose is this.
    RefusedUpstream(Purpose, &'static str),
    /// An object, or a list of them.
    Object(Keys),
    /// Objects under names that the operator chose.
    Named(Keys),
}

/// The name as Tyk spells it, and its treatment. The last entry may be `*`, for all others.
fn look_up(keys: Keys, is_it: impl Fn(&str) -> bool) -> Option<(&'static str, Treatment)> {
    keys.iter().find_map(|&(names, treatment)| Some((names.split_whitespace().find(|&name| is_it(name))?, treatment)))
}

pub fn is_remark(key: &str) -> bool {
    matches!(key, "comment" | "description") || key.starts_with(['_', '$'])
}

/// Go's JSON reader ignores the letter case of keys. This gives each known one the spelling that the readers ask for.
pub fn respell(node: &mut Node, keys: Keys) {
    match &mut node.value {
        Json::List(items) => items.iter_mut().for_each(|item| respell(item, keys)),
        Json::Map(members) => {
            for member in members.iter_mut() {
                let Some((name, treatment)) = look_up(keys, |name| name.eq_ignore_ascii_case(&member.name)) else {
                    continue;
                };
                member.name = name.into();
                match treatment {
                    Treatment::Object(keys) => respell(member, keys),
                    Treatment::Named(keys) => member.children_mut().iter_mut().for_each(|it| respell(it, keys)),
                    _ => {}
                }
            }
            node.value = Json::map(std::mem::take(members));
        }
        _ => {}
    }
}

impl Reader<'_, '_> {
    /// Returns the gap of the keys that Tyk 5.14 does not know either.
    pub(super) fn vet(&mut self, node: &Node, keys: Keys) -> Gap {
        let mut gap = Gap::None;
        for member in node.children().iter().filter(|member| is_set(member)) {
            if let Json::List(_) = node.value {
                gap = gap.or(self.vet(member, keys));
                continue;
            }
            let treatment = look_up(keys, |name| name == member.name || name == "*").map(|(_, treatment)| treatment);
            match treatment {
                _ if is_remark(&member.name) => {}
                Some(Treatment::Read | Treatment::NoEffect) => {}
                Some(Treatment::Warned(why)) => {
                    self.loader.warn(
                        "setting-ignored",
                        member.span,
                        format!("`{}` has no effect here: {why}", member.name),
                    );
                }
                Some(Treatment::Refused(purpose, why)) => {
                    self.loader.unsupported_for(purpose, &member.name, member.span, why)
                }
                Some(Treatment::RefusedUpstream(purpose, why)) => self.refuse_upstream(purpose, member, why),
                Some(Treatment::Object(keys)) => gap = gap.or(self.vet(member, keys)),
                Some(Treatment::Named(keys)) => {
                    gap = member.children().iter().fold(gap, |gap, named| gap.or(self.vet(named, keys)));
                }
                None => gap = gap.or(self.unknown(member, keys)),
            }
        }
        gap
    }

    pub(super) fn refuse_upstream(&mut self, purpose_with_url: Purpose, node: &Node, why: &str) {
        self.needs_no_url = true;
        let purpose = if self.has_url { purpose_with_url } else { Purpose::Handler };
        self.loader.unsupported_for(purpose, &node.name, node.span, why);
    }

    fn unknown(&mut self, member: &Node, keys: Keys) -> Gap {
        let message =
            format!("`{}` is not a key of Tyk 5.14 here, so it is ignored; a later Tyk may act on it", member.name);
        if self.loader.options.deployment.has_fallback() {
            return self.loader.fall_back(&member.name, member.span, "API", message);
        }
        let known = keys.iter().flat_map(|(names, _)| names.split_whitespace());
        self.loader.warn("unknown-setting", member.span, message).suggest(&member.name, known);
        Gap::None
    }
}
