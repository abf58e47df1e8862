//! `<rules>` and `<globalRules>`.

use std::sync::Arc;

use super::{Action, ActionKind, CustomResponse, OwnRules, Rules, Setting, Target};
use crate::dialect::common::traps::{is_front_controller, warn_of_front_controller};
use crate::dialect::common::upstream::warn_if_client_chooses_host;
use crate::dialect::iis::Prefix;
use crate::dialect::iis::collection::Collection;
use crate::dialect::iis::read::{Context, Element, Reader, Shape};
use crate::dialect::iis::variables::{MapName, Named, Source, Var};
use crate::engine::files::Kind;
use crate::engine::outline::Facet;
use crate::engine::{Condition, Conditions, Flow, Match, Part, Rule, RuleList, Test, Then};
use crate::http::headers::is_token;

/// The rules of a level as they are written, in the form in which deeper levels edit them.
pub type RuleDrafts = Collection<(Element, Arc<Prefix>), OwnRules>;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Type {
    None,
    Rewrite,
    Redirect,
    CustomResponse,
    AbortRequest,
}

const TYPES: [(&str, Type); 5] = [
    ("None", Type::None),
    ("Rewrite", Type::Rewrite),
    ("Redirect", Type::Redirect),
    ("CustomResponse", Type::CustomResponse),
    ("AbortRequest", Type::AbortRequest),
];
const REDIRECT_TYPES: [(&str, u16); 4] = [("Permanent", 301), ("Found", 302), ("SeeOther", 303), ("Temporary", 307)];
const CACHE_DIRECTIVES: [(&str, ()); 4] = [("Auto", ()), ("Always", ()), ("Never", ()), ("NotIfRuleMatched", ())];

impl Reader<'_, '_> {
    pub fn rules(&mut self, section: &Element, prefix: &Arc<Prefix>, drafts: &mut RuleDrafts, rules: &mut Rules) {
        self.attributes(section, &["useOriginalURLEncoding"]);
        rules.keeps_raw_escapes = !self.flag(section, "useOriginalURLEncoding", !rules.keeps_raw_escapes);
        let children = section.children().filter(|child| section.name() != "rewrite" || child.name() == "rule");
        self.edit_with(drafts, section, children, Shape::new("rule", "name"), |_, rule| {
            (rule.clone(), Arc::clone(prefix))
        });
        let is_global = section.name() == "globalRules";
        rules.lists = drafts.compile(|entries| {
            let elements = entries.iter().map(|entry| &entry.value.0);
            let list = elements.filter_map(|rule| self.confined_rule(rule, is_global)).collect();
            let own = OwnRules { prefix: Arc::clone(&entries[0].value.1), list: RuleList::new(list, self.loader) };
            self.loader.outline(|all| all.place_last_in(own.prefix.path.as_bytes(), Facet::PathInFolder));
            own
        });
    }

    pub fn flow(&mut self, rule: &Element) -> Flow {
        Flow { chained: false, then: if self.flag(rule, "stopProcessing", false) { Then::Stop } else { Then::Next } }
    }

    /// Of a rule that does not load, the pattern still says which requests it might have taken.
    fn confined_rule(&mut self, element: &Element, is_global: bool) -> Option<Rule<Var, Action>> {
        let (rule, gap) =
            self.confine("rule", |reader| reader.within(element, |reader| reader.rule(element, is_global)));
        if gap.is_none() {
            return rule.inspect(|rule| self.warn_if_front_controller(rule));
        }
        Some(Rule {
            span: element.span(),
            matcher: rule.and_then(|rule| rule.matcher),
            conditions: Conditions::default(),
            flow: Flow::default(),
            action: Action { settings: Box::default(), kind: ActionKind::Unsupported(gap) },
        })
    }

    fn warn_if_front_controller(&mut self, rule: &Rule<Var, Action>) {
        let ActionKind::Rewrite(target) = &rule.action.kind else { return };
        let is_no_file =
            |condition: &Condition<Var>| condition.negated && matches!(condition.test, Test::Own(Kind::File));
        let is_one_script = target.url.as_constant().is_some_and(|url| is_front_controller(url, false));
        if is_one_script && rule.conditions.list.iter().any(is_no_file) {
            warn_of_front_controller(rule.span, self.loader);
        }
    }

    fn rule(&mut self, rule: &Element, is_global: bool) -> Option<Rule<Var, Action>> {
        self.attributes(rule, &["name", "enabled", "stopProcessing", "patternSyntax", "responseCacheDirective"]);
        self.choice(rule, "responseCacheDirective", &CACHE_DIRECTIVES);
        let flow = self.flow(rule);
        let syntax = self.pattern_syntax(rule);
        let [matcher, conditions, settings, action] =
            self.children(rule, ["match", "conditions", "serverVariables", "action"]);
        if !self.flag(rule, "enabled", true) {
            return None;
        }
        let kind = action.as_ref().and_then(|action| self.choice(action, "type", &TYPES)).unwrap_or(Type::None);
        let bars_file_tests = is_global.then_some("a global rule");
        let context = Context { syntax, is_rewrite: kind == Type::Rewrite, bars_file_tests };
        Some(Rule {
            span: rule.span(),
            matcher: matcher.and_then(|matcher| self.matcher(&matcher, context)),
            conditions: self.conditions(conditions.as_ref(), false, context),
            flow,
            action: Action {
                settings: settings.map_or_else(Box::default, |list| self.settings(&list, context)),
                kind: action.map_or(ActionKind::None, |action| self.action(&action, kind, context)),
            },
        })
    }

    fn matcher(&mut self, element: &Element, context: Context) -> Option<Match<Var>> {
        self.leaf(element, &["url", "ignoreCase", "negate"]);
        if self.required(element, "url")?.is_empty() {
            self.bad_value(element, "url", "a pattern: `.*` matches every URL, and `^$` the root");
        }
        let negated = self.flag(element, "negate", false);
        Some(Match { subject: Var::Input, pattern: self.pattern(element, "url", context.syntax)?, negated })
    }

    fn settings(&mut self, list: &Element, context: Context) -> Box<[Setting]> {
        self.attributes(list, &[]);
        let entries = self.list(list, "set");
        let read = |entry: &Element| {
            self.leaf(entry, &["name", "value", "replace"]);
            let value = self.template(entry, "value", context);
            let replace = self.flag(entry, "replace", true);
            Some(Setting { variable: self.settable(entry, "name")?, value, replace })
        };
        entries.iter().filter_map(read).collect()
    }

    pub fn settable(&mut self, element: &Element, attribute: &str) -> Option<Named> {
        let variable = Named::new(self.required(element, attribute)?.trim());
        if matches!(&variable.source, Source::Header(name) | Source::ResponseHeader(name) if !is_token(name.as_bytes()))
        {
            self.bad_value(element, attribute, "a name that can be a header's");
        }
        Some(variable)
    }

    fn action(&mut self, action: &Element, kind: Type, context: Context) -> ActionKind {
        let for_urls = ["type", "url", "appendQueryString", "logRewrittenUrl", "redirectType"];
        let for_answers =
            ["statusCode", "subStatusCode", "statusReason", "statusDescription", "statusLine", "responseLine"];
        self.leaf(action, &[&for_urls[..], &for_answers].concat());
        self.flag(action, "logRewrittenUrl", false);
        let append_query = self.flag(action, "appendQueryString", true);
        let numbered = action.get("redirectType").and_then(|it| it.parse().ok());
        let status = numbered.filter(|status| matches!(status, 301..=303 | 307 | 308));
        let status = status.or_else(|| self.choice(action, "redirectType", &REDIRECT_TYPES)).unwrap_or(301);
        match kind {
            Type::None => ActionKind::None,
            Type::AbortRequest => ActionKind::Abort,
            Type::CustomResponse => ActionKind::CustomResponse(self.custom_response(action, context).into()),
            Type::Redirect => {
                ActionKind::Redirect(Target { url: self.template(action, "url", context), append_query }, status)
            }
            Type::Rewrite => {
                if let [b'a'..=b'z' | b'A'..=b'Z', b':', b'\\' | b'/', ..] =
                    action.get("url").unwrap_or_default().as_bytes()
                {
                    self.bad_value(action, "url", "a URL; a physical path cannot be forwarded");
                }
                let url = self.template(action, "url", context);
                warn_if_client_chooses_host(&url, is_from_client, action.span_of("url"), self.loader);
                ActionKind::Rewrite(Target { url, append_query })
            }
        }
    }

    fn custom_response(&mut self, action: &Element, context: Context) -> CustomResponse {
        let status = self.required(action, "statusCode").map_or(500, |_| self.number(action, "statusCode", 500));
        if matches!(status, ..200 | 300..=307 | 1000..) {
            self.bad_value(action, "statusCode", "200 to 999, except 300 to 307; for those use a Redirect action");
        }
        let mut text = |name: &str, other_name: &str| {
            let is_other = action.get(name).is_none() && action.get(other_name).is_some();
            if is_other {
                self.lenient(action.span_of(other_name), &format!("`{other_name}`"), &format!("write `{name}`"));
            }
            self.template(action, if is_other { other_name } else { name }, context)
        };
        let reason = text("statusReason", "statusLine");
        let description = text("statusDescription", "responseLine");
        CustomResponse {
            status: status as u16,
            substatus: self.number(action, "subStatusCode", 0),
            reason,
            description,
        }
    }
}

/// Whether it may bring the client's text into a host name. Variables that start with `/` end the name instead.
fn is_from_client(part: &Part<Var>) -> bool {
    match part {
        Part::Group(_) => true,
        Part::Variable(Var::Named(named)) => match &named.source {
            Source::Fact(fact) => fact.is_from_client(),
            Source::Host | Source::Header(_) | Source::Query | Source::AllHeaders | Source::RawHeaders => true,
            _ => false,
        },
        Part::Lookup { map: MapName::Function(_), key, .. } => key.parts().iter().any(is_from_client),
        _ => false,
    }
}
