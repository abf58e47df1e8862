//! Reads the `Rewrite` directives.

use std::mem::take;

use super::flags::{self, RuleFlags};
use super::{Action, Options, Rewrite, Settings, Verb, lint, maps};
use crate::dialect::apache::language::{MapName, OwnTest, Var, Varies};
use crate::dialect::apache::modules::proxy::check_target;
use crate::dialect::apache::reading::{Module, Reading};
use crate::dialect::apache::section::{Kind, SectionId};
use crate::dialect::apache::syntax::catalog::{Allowed, Directives};
use crate::dialect::apache::syntax::problem::{Parsed, Problem, one_of, only_word, switch};
use crate::dialect::apache::syntax::{Directive, keyword, shown};
use crate::dialect::common::template::{self, Vocabulary};
use crate::engine::outline::Facet;
use crate::engine::{
    Condition, Deployment, Flow, Gap, Match, Part, Purpose, Rule, RuleList, Span, Template, Test, Then,
};

/// A section's directives, while it is being read.
#[derive(Default)]
pub struct Draft {
    engine: Option<bool>,
    pub options: Option<Options>,
    pub base: Option<Box<[u8]>>,
    pub rules: Vec<Rule<Var, Action>>,
    /// Those that wait for the next rule.
    pub conditions: Vec<Condition<Var>>,
}

impl Module for Rewrite {
    fn directives(&self, _: Deployment) -> Directives {
        &[
            (Allowed::Servers, "RewriteMap"),
            (Allowed::Under("FileInfo"), "RewriteEngine RewriteOptions RewriteBase RewriteCond RewriteRule"),
        ]
    }

    fn read(&mut self, name: &str, directive: &Directive, reading: &mut Reading) -> Parsed<()> {
        let id = reading.section.id;
        let is_in_server = reading.section.kind == Kind::Server;
        let draft = self.drafts.entry(id);
        let mut reader = RuleReader { directive, reading, varies: Varies::Never, map_uses: &mut self.map_uses };
        match name {
            "RewriteEngine" => draft.engine = Some(switch(directive)?),
            "RewriteOptions" => draft.options.get_or_insert_default().0 |= options(directive)?,
            "RewriteMap" => maps::read(directive, self.maps.entry(id), reading)?,
            "RewriteBase" => {
                let base = only_word(directive, "/PATH")?;
                if is_in_server {
                    return Err("it belongs in .htaccess or in a section".into());
                }
                if !base.starts_with(b"/") {
                    return Err(Problem::about(&base, "does not start with `/`"));
                }
                draft.base = Some([base.strip_suffix(b"/").unwrap_or(&base), b"/"].concat().into());
            }
            "RewriteCond" => draft.conditions.push(reader.condition()?),
            _ => {
                let rule = reader.rule(take(&mut draft.conditions))?;
                lint::rule(&rule, draft, directive, reading);
                reading.uses.folders |= !is_in_server;
                if is_passive(&rule) {
                    reading.loader.report.passive_rules.push(rule.span);
                }
                draft.rules.push(rule);
            }
        }
        Ok(())
    }

    fn end_section(&mut self, reading: &mut Reading) {
        let Some(mut draft) = self.drafts.remove(reading.section.id) else { return };
        lint::finished_list(&draft, reading);
        for (following, rule) in draft.rules.iter_mut().rev().enumerate() {
            if let Then::Skip(count) = rule.flow.then {
                rule.action.skips_beyond = count.saturating_sub(following as u32);
            }
        }
        mark_address_tests(&mut draft.rules);
        let Draft { engine, options, base, rules, .. } = draft;
        let rules = RuleList::new(rules, reading.loader);
        let prefix = &reading.section.prefix;
        reading.loader.outline(|all| match reading.section.kind {
            Kind::Server => {}
            Kind::AccessFile | Kind::Directory => all.place_last_in(prefix, Facet::PathInFolder),
            _ => all.place_last_in(prefix, Facet::PathTail),
        });
        self.sections.insert(reading.section.id, Settings { engine, options, base, prefix: prefix[..].into(), rules });
    }

    fn end_site(&mut self, reading: &mut Reading) {
        // Any script may read them.
        self.sets_script_url = reading.uses.script_url || reading.deployment().serves_files();
        for (name, span) in take(&mut self.map_uses) {
            if !self.maps.values().any(|maps| maps.contains_key(&name)) {
                let message = format!("no RewriteMap declares `{}`, so this finds nothing", shown(&name));
                reading.loader.warn("undeclared-map", span, message).help("a map is declared in the server's file");
            }
        }
    }

    fn has_effect_in(&self, section: SectionId) -> bool {
        self.sections.has(section)
    }
}

/// Whether it changes neither the URL nor the course of its list.
pub fn is_passive(rule: &Rule<Var, Action>) -> bool {
    rule.action.substitution.is_none() && rule.action.verb == Verb::Rewrite && rule.flow == Flow::default()
}

/// A rule that lets some addresses skip the rest makes each later rule depend on the address too.
fn mark_address_tests(rules: &mut [Rule<Var, Action>]) {
    let reads_address =
        |part: &Part<Var>| matches!(part, Part::Variable(it) if it.is_address() || matches!(it, Var::Env(_)));
    let may_test_address = |condition: &Condition<Var>| {
        matches!(condition.test, Test::Own(OwnTest::Expression { .. }))
            || condition.input.any(&mut |part| reads_address(part))
    };
    let mut is_steered = false;
    for rule in rules {
        let by_own_conditions = rule.conditions.list.iter().any(may_test_address);
        rule.action.may_test_address = by_own_conditions || is_steered;
        is_steered |= by_own_conditions && rule.action.verb == Verb::Rewrite;
    }
}

fn options(directive: &Directive) -> Parsed<u8> {
    const NAMES: [(&str, u8); 10] = [
        ("Inherit", Options::INHERIT),
        ("InheritBefore", Options::INHERIT_BEFORE),
        ("InheritDown", Options::INHERIT_DOWN),
        ("InheritDownBefore", Options::INHERIT_DOWN_BEFORE),
        ("IgnoreInherit", Options::IGNORE_INHERIT),
        ("MergeBase", Options::MERGE_BASE),
        ("AllowNoSlash", Options::ALLOW_NO_SLASH),
        ("AllowAnyURI", 0),
        ("IgnoreContextInfo", 0),
        ("LegacyPrefixDocRoot", 0),
    ];
    let words = directive.words();
    let mut current = words.iter().filter(|word| !keyword(word).starts_with("maxredirects="));
    current.try_fold(0, |all, word| Ok(all | one_of(word, &NAMES)?))
}

/// Reads one RewriteRule or RewriteCond.
pub struct RuleReader<'r, 'a, 'o> {
    pub directive: &'r Directive,
    pub reading: &'r mut Reading<'a, 'o>,
    /// For the template that is being read.
    varies: Varies,
    map_uses: &'r mut Vec<(Box<[u8]>, Span)>,
}

type Arguments<'d> = (&'d [u8], &'d [u8], Option<&'d [u8]>);

impl<'r> RuleReader<'r, '_, '_> {
    pub fn template(&mut self, text: &[u8], varies: Varies) -> Parsed<Template<Var>> {
        self.varies = varies;
        Ok(template::parse(text, self)?)
    }

    /// The two that it must have, and its flags.
    pub fn arguments(&self, usage: &str) -> Parsed<Arguments<'r>> {
        let mut words = self.directive.rewrite_words();
        let (first, second) = words.next().zip(words.next()).ok_or_else(|| Problem::usage(self.directive, usage))?;
        Ok((first, second, words.next()))
    }

    pub fn subrequest_gap(&mut self, written: &str) -> Gap {
        let why = format!("`{written}` needs one, and only Apache can make it");
        self.reading.gap(Purpose::Harmless, "subrequest", "rule", self.directive.span, &why)
    }

    fn rule(&mut self, conditions: Vec<Condition<Var>>) -> Parsed<Rule<Var, Action>> {
        let directive = self.directive;
        let (pattern, mut substitution, written_flags) = self.arguments("PATTERN SUBSTITUTION [FLAGS]")?;
        let mut rule_flags = RuleFlags::default();
        for flag in flags::split(written_flags)? {
            if let Err(problem) = rule_flags.add(flag, self) {
                problem.report(directive, self.reading.loader);
            }
        }
        let (pattern, negated) = without_negation(pattern);
        let pattern = self.reading.pattern(pattern, rule_flags.ignore_case, directive)?;
        let (mut action, flow) = rule_flags.finish();
        if substitution != b"-" && action.verb != Verb::Answer {
            lint::missing_percent(substitution, directive, self.reading);
            match substitution.strip_suffix(b"?") {
                Some(_) if action.append_query => action.split_at_last = true,
                Some(before) => {
                    substitution = before;
                    action.no_query = true;
                }
                None => action.no_query = action.discard_query && !substitution.contains(&b'?'),
            }
            action.keeps_slashes |= substitution.starts_with(b"//");
            action.substitution = Some(self.template(substitution, Varies::Never)?);
        }
        if let (Verb::Proxy, Some(target)) = (action.verb, &action.substitution) {
            let start = pattern.source().strip_prefix(b"^").unwrap_or(pattern.source());
            let group_is_path =
                start.starts_with(b"(/") || (self.reading.section.kind == Kind::Server && start.starts_with(b"(."));
            let gap = check_target(target, group_is_path, directive.span, self.reading);
            action.add_gap(gap);
        }
        let matcher = Some(Match { subject: Var::Subject, pattern, negated });
        Ok(Rule { span: directive.span, matcher, conditions: conditions.into(), flow, action })
    }
}

impl Action {
    pub fn add_gap(&mut self, gap: Gap) {
        if !gap.is_none() {
            let extras = self.extras.get_or_insert_default();
            extras.gap = extras.gap.or(gap);
        }
    }
}

impl Vocabulary for RuleReader<'_, '_, '_> {
    type Var = Var;

    const STRICT: bool = false;

    fn variable(&mut self, name: &[u8]) -> Result<Part<Var>, String> {
        let upper = shown(name).to_ascii_uppercase();
        let known = match upper.split_once(':') {
            Some(("HTTP", _)) => Some(Var::header(&name["HTTP:".len()..], self.varies)),
            Some(("ENV", _)) => Some(Var::Env(name["ENV:".len()..].into())),
            Some(("SSL", name)) => Some(Var::of_tls(name)),
            Some((prefix @ ("LA-U" | "LA-F"), _)) => Some(Var::Unsupported(self.subrequest_gap(prefix))),
            _ => Var::from_name(&upper, self.varies),
        };
        if known.is_none() {
            lint::unknown_variable(&shown(name), self.directive, self.reading);
        }
        Ok(Part::Variable(known.unwrap_or(Var::EMPTY)))
    }

    fn map(&mut self, name: &[u8]) -> Result<MapName, String> {
        self.map_uses.push((name.into(), self.directive.span));
        Ok(MapName::Declared(name.into()))
    }
}

pub fn without_negation(text: &[u8]) -> (&[u8], bool) {
    text.strip_prefix(b"!").map_or((text, false), |rest| (rest, true))
}
