//! `<httpRedirect>`.

use std::sync::Arc;

use crate::dialect::iis::read::{Draft, Element, PatternSyntax, Reader, Shape};
use crate::dialect::iis::variables::Var;
use crate::engine::{Conditions, Flow, Group, Match, Part, Rule, RuleList, Template};

const STATUSES: [(&str, u16); 4] = [("Found", 302), ("Permanent", 301), ("Temporary", 307), ("PermRedirect", 308)];

impl Reader<'_, '_> {
    pub fn http_redirect(&mut self, section: &Element, Draft { prefix, level, wildcards, .. }: &mut Draft) {
        self.attributes(section, &["enabled", "destination", "exactDestination", "childOnly", "httpResponseStatus"]);
        let redirect = &mut level.redirect;
        redirect.prefix = Some(Arc::clone(prefix));
        redirect.is_enabled = self.flag(section, "enabled", redirect.is_enabled);
        redirect.is_exact = self.flag(section, "exactDestination", redirect.is_exact);
        redirect.child_only = self.flag(section, "childOnly", redirect.child_only);
        redirect.status = self.choice(section, "httpResponseStatus", &STATUSES).or(redirect.status);
        if let Some(text) = section.get("destination") {
            redirect.destination = (!text.is_empty()).then(|| Arc::new((section.span(), destination(&text, 0))));
        }
        if redirect.is_enabled {
            self.loader.report.rules.extend(redirect.destination.as_ref().map(|it| it.0));
        }
        self.edit(wildcards, section, Shape::new("add", "wildcard"), |_, entry| entry.clone());
        redirect.wildcards = wildcards.compile(|entries| {
            let rules = entries.iter().filter_map(|entry| self.wildcard(&entry.value)).collect();
            RuleList::new(rules, self.loader)
        });
    }

    fn wildcard(&mut self, entry: &Element) -> Option<Rule<Var, Template<Var>>> {
        self.leaf(entry, &["wildcard", "destination"]);
        let pattern = self.pattern(entry, "wildcard", PatternSyntax::Wildcard)?;
        Some(Rule {
            span: entry.span(),
            action: destination(&self.required(entry, "destination")?, pattern.group_count() - 1),
            matcher: Some(Match { subject: Var::Rest, pattern, negated: false }),
            conditions: Conditions::default(),
            flow: Flow::default(),
        })
    }
}

/// A number with no star of its own gives nothing.
fn destination(text: &str, stars: usize) -> Template<Var> {
    let mut template = Template::default();
    let mut rest = text.as_bytes();
    while !rest.is_empty() {
        let (part, length) = match rest {
            [b'$', b'S', ..] => (Part::Variable(Var::Rest), 2),
            [b'$', b'V', ..] => (Part::Variable(Var::WholePath), 2),
            [b'$', b'Q', ..] => (Part::Variable(Var::MarkedQuery), 2),
            [b'$', b'P', ..] => (Part::Variable(Var::BareQuery), 2),
            [b'$', digit @ b'0'..=b'9', ..] => match usize::from(digit - b'0') {
                star if star < stars => (Part::Group(Group::Rule(star + 1)), 2),
                _ => (Part::Text(Default::default()), 2),
            },
            _ => (Part::Text(rest[..1].into()), 1),
        };
        template.push(part);
        rest = &rest[length..];
    }
    template
}
