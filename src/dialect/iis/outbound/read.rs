//! `<outboundRules>` and `<httpProtocol>`.

use std::sync::Arc;

use super::body::{Piece, TextRule};
use super::{Header, Outbound, Replacement, Stage, TagFilter, Work};
use crate::dialect::iis::collection::Collection;
use crate::dialect::iis::functions::folded;
use crate::dialect::iis::read::{Context, Draft, Element, PatternSyntax, Reader, Shape};
use crate::dialect::iis::variables::{Named, Var};
use crate::engine::{Conditions, Group, Match, Part, Rule, RuleList, Template, Then};
use crate::http::headers::is_token;

#[derive(PartialEq, Eq)]
enum Scope {
    Variable(Named),
    Tags(TagFilter),
    Text { occurrences: u64 },
}

struct Read {
    precondition: Option<Box<[u8]>>,
    scope: Scope,
    rule: Rule<Var, Option<Replacement>>,
}

/// What the rules of a level may name.
struct Definitions<'d> {
    preconditions: &'d Collection<Arc<Conditions<Var>>>,
    custom_tags: &'d Collection<TagFilter>,
}

fn context(syntax: PatternSyntax) -> Context {
    Context { syntax, is_rewrite: false, bars_file_tests: Some("outbound rules") }
}

impl Reader<'_, '_> {
    pub fn http_protocol(&mut self, section: &Element, outbound: &mut Outbound) {
        self.attributes(section, &["allowKeepAlive"]);
        let lists = self.children(section, ["customHeaders", "redirectHeaders"]);
        for (list, headers) in lists.iter().zip([&mut outbound.headers, &mut outbound.redirect_headers]) {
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

    pub fn outbound_rules(&mut self, section: &Element, draft: &mut Draft) {
        let Draft { level, outbound, custom_tags, .. } = draft;
        self.attributes(section, &["rewriteBeforeCache"]);
        self.flag(section, "rewriteBeforeCache", false);
        for list in section.children_named("preConditions") {
            self.edit(&mut level.outbound.preconditions, &list, Shape::new("preCondition", "name"), |reader, entry| {
                reader.within(entry, |reader| {
                    reader.attributes(entry, &["name", "logicalGrouping", "patternSyntax"]);
                    let syntax = reader.pattern_syntax(entry);
                    let mut conditions = reader.condition_list(entry, context(syntax));
                    conditions.index_runs(reader.loader);
                    Arc::new(conditions)
                })
            });
        }
        for list in section.children_named("customTags") {
            self.edit(custom_tags, &list, Shape::new("tags", "name"), Self::custom_tags);
        }
        let rules = section.children().filter(|child| !matches!(child.name(), "preConditions" | "customTags"));
        self.edit_with(outbound, section, rules, Shape::new("rule", "name"), |_, rule| rule.clone());
        let definitions = Definitions { preconditions: &level.outbound.preconditions, custom_tags };
        level.outbound.stages = outbound.compile(|entries| {
            let read = |rule| self.within(rule, |reader| reader.outbound_rule(rule, &definitions));
            let rules = entries.iter().map(|entry| &entry.value).filter_map(read).collect();
            self.stages(rules)
        });
        let reads_body = |stage: &Stage| !matches!(stage.work, Work::Variable(..));
        level.outbound.has_body_rules = level.outbound.stages.iter().any(|stages| stages.iter().any(reads_body));
    }

    fn custom_tags(&mut self, tags: &Element) -> TagFilter {
        self.attributes(tags, &["name"]);
        let entries = self.list(tags, "tag");
        let read = |tag: &Element| {
            self.leaf(tag, &["name", "attribute"]);
            self.required(tag, "name").zip(self.required(tag, "attribute"))
        };
        TagFilter(entries.iter().filter_map(read).collect())
    }

    /// Neighbours that work on the same values become one indexed list.
    fn stages(&mut self, rules: Vec<Read>) -> Vec<Stage> {
        let mut stages = Vec::new();
        let mut rules = rules.into_iter().peekable();
        while let Some(Read { precondition, scope, rule }) = rules.next() {
            let mut list = |first| {
                let alike =
                    std::iter::from_fn(|| rules.next_if(|it| it.precondition == precondition && it.scope == scope));
                RuleList::new(std::iter::once(first).chain(alike.map(|it| it.rule)).collect(), self.loader)
            };
            let work = match &scope {
                Scope::Variable(variable) => Some(Work::Variable(variable.clone(), list(rule))),
                Scope::Tags(filter) => Some(Work::Tags(filter.clone(), list(rule))),
                &Scope::Text { occurrences } => self.text_rule(rule, occurrences),
            };
            stages.extend(work.map(|work| Stage { precondition, work }));
        }
        stages
    }

    fn text_rule(&mut self, rule: Rule<Var, Option<Replacement>>, occurrences: u64) -> Option<Work> {
        let Rule { span, matcher, mut conditions, flow, action } = rule;
        conditions.index_runs(self.loader);
        let Match { pattern, negated, .. } = matcher?;
        self.loader.report.rules.push(span);
        let piece = |part: &Part<Var>| match part {
            &Part::Group(Group::Rule(number)) => Piece::Capture(number),
            other => {
                let mut template = Template::default();
                template.push(other.clone());
                Piece::Template(template)
            }
        };
        let replacement = action.map(|action| action.value.parts().iter().map(piece).collect());
        let occurrences = if occurrences == 0 { u64::MAX } else { occurrences };
        let stops = flow.then == Then::Stop;
        Some(Work::Text(TextRule { span, pattern, negated, conditions, replacement, occurrences, stops }.into()))
    }

    fn outbound_rule(&mut self, rule: &Element, definitions: &Definitions) -> Option<Read> {
        self.attributes(rule, &["name", "enabled", "patternSyntax", "stopProcessing", "preCondition"]);
        let flow = self.flow(rule);
        let syntax = self.pattern_syntax(rule);
        let [matcher, conditions, action] = self.children(rule, ["match", "conditions", "action"]);
        if !self.flag(rule, "enabled", true) {
            return None;
        }
        let precondition = self.named(rule, "preCondition", definitions.preconditions).map(|(key, _)| key);
        let conditions = self.conditions(conditions.as_ref(), true, context(syntax));
        let action = action.and_then(|action| self.replacement(&action, context(syntax)));
        let Some(matcher) = matcher else {
            self.loader.error(rule.span(), "an outbound rule needs a `<match>`");
            return None;
        };
        let scope = self.scope(&matcher, definitions)?;
        let syntax = match (&scope, syntax) {
            (Scope::Text { .. }, PatternSyntax::ExactMatch) => PatternSyntax::Substring,
            (Scope::Text { .. }, PatternSyntax::Wildcard) => {
                self.loader
                    .error(rule.span_of("patternSyntax"), "a Wildcard pattern cannot be used on a whole body")
                    .help("use ECMAScript or ExactMatch, or add `filterByTags`");
                return None;
            }
            _ => syntax,
        };
        let negated = self.flag(&matcher, "negate", false);
        let pattern = self.pattern(&matcher, "pattern", syntax)?;
        let matcher = Some(Match { subject: Var::Value, pattern, negated });
        Some(Read { precondition, scope, rule: Rule { span: rule.span(), matcher, conditions, flow, action } })
    }

    /// The entry that an attribute names, with its key. An empty name is none.
    fn named<T: Clone>(&mut self, element: &Element, attribute: &str, among: &Collection<T>) -> Option<(Box<[u8]>, T)> {
        let name = element.get(attribute).filter(|name| !name.is_empty())?;
        let found = among.get(&folded(&name));
        if found.is_none() {
            let known: Vec<_> = among.iter().map(|entry| String::from_utf8_lossy(&entry.key)).collect();
            self.loader
                .error(element.span_of(attribute), format!("no {attribute} is named \"{name}\""))
                .suggest(&name, known.iter().map(|known| &**known));
        }
        found.map(|entry| (entry.key.clone(), entry.value.clone()))
    }

    fn scope(&mut self, matcher: &Element, definitions: &Definitions) -> Option<Scope> {
        let known = ["pattern", "ignoreCase", "negate", "serverVariable", "filterByTags", "customTags", "occurrences"];
        self.leaf(matcher, &known);
        let occurrences = self.number(matcher, "occurrences", 0);
        if matcher.get("serverVariable").is_some_and(|name| !name.is_empty()) {
            let variable = self.settable(matcher, "serverVariable")?;
            self.note_reading(&variable, matcher.span_of("serverVariable"));
            return Some(Scope::Variable(variable));
        }
        let custom = self.named(matcher, "customTags", definitions.custom_tags);
        let mut filter = TagFilter::default();
        let mut is_filtered = false;
        for word in
            matcher.get("filterByTags").unwrap_or_default().split(',').map(str::trim).filter(|it| !it.is_empty())
        {
            let Some(&(tag, attributes)) = TagFilter::KNOWN.iter().find(|known| known.0.eq_ignore_ascii_case(word))
            else {
                self.bad_value(matcher, "filterByTags", &TagFilter::KNOWN.map(|known| known.0).join(", "));
                return None;
            };
            is_filtered |= tag != "None";
            filter.0.extend(attributes.iter().map(|&attribute| (tag.into(), attribute.into())));
            if let ("CustomTags", Some((_, tags))) = (tag, &custom) {
                filter.0.extend_from_slice(&tags.0);
            }
        }
        if !is_filtered && self.required(matcher, "pattern")?.is_empty() {
            self.bad_value(matcher, "pattern", "the text to look for in the body");
        }
        Some(if is_filtered { Scope::Tags(filter) } else { Scope::Text { occurrences } })
    }

    fn replacement(&mut self, action: &Element, context: Context) -> Option<Replacement> {
        self.leaf(action, &["type", "value", "replace"]);
        let only_if_empty = !self.flag(action, "replace", true);
        let is_rewrite = self.choice(action, "type", &[("None", false), ("Rewrite", true)])?;
        is_rewrite.then(|| Replacement { value: self.template(action, "value", context), only_if_empty })
    }
}
