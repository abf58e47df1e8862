//! Patterns in their three syntaxes, templates, and conditions.

use super::{Element, REMEDIES, Reader};
use crate::dialect::common::template::split_outside_braces;
use crate::dialect::iis::functions::{FUNCTIONS, folded};
use crate::dialect::iis::variables::{MapName, Named, Source, Var};
use crate::engine::files::Kind;
use crate::engine::pattern::quote;
use crate::engine::{Condition, Conditions, Group, Part, Pattern, PatternOptions, Span, Syntax, Template, Test};
use crate::http::parse_digits;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PatternSyntax {
    EcmaScript,
    Wildcard,
    ExactMatch,
    /// `ExactMatch` on a whole body.
    Substring,
}

/// The kind of rule that a template or a condition stands in.
#[derive(Clone, Copy)]
pub struct Context {
    pub syntax: PatternSyntax,
    pub is_rewrite: bool,
    /// If files cannot be tested here, the name of the place.
    pub bars_file_tests: Option<&'static str>,
}

impl Reader<'_, '_> {
    pub fn pattern_syntax(&mut self, element: &Element) -> PatternSyntax {
        use PatternSyntax::*;
        let choices = [("ECMAScript", EcmaScript), ("Wildcard", Wildcard), ("ExactMatch", ExactMatch)];
        self.choice(element, "patternSyntax", &choices).unwrap_or(EcmaScript)
    }

    /// The pattern in the attribute `name`, under the element's own `ignoreCase`.
    pub fn pattern(&mut self, element: &Element, name: &str, syntax: PatternSyntax) -> Option<Pattern> {
        let text = element.get(name).unwrap_or_default();
        let options = PatternOptions::new(Syntax::EcmaScript).ignore_case(self.flag(element, "ignoreCase", true));
        if syntax == PatternSyntax::EcmaScript {
            return self.loader.pattern(text.as_bytes(), options, element.span_of(name));
        }
        let mut source = Vec::new();
        for byte in text.bytes() {
            match (syntax, byte) {
                (PatternSyntax::Wildcard, b'*') => source.extend_from_slice(b"(.*?)"),
                (PatternSyntax::Wildcard, b'?') => source.push(b'.'),
                _ => quote(&[byte], &mut source),
            }
        }
        let options = if syntax == PatternSyntax::Substring { options } else { options.whole().dot_all() };
        self.loader.pattern(&source, options, element.span_of(name))
    }

    /// The template in the attribute `name`. It is empty if that is absent or has an error.
    pub fn template(&mut self, element: &Element, name: &str, context: Context) -> Template<Var> {
        self.parse_template(&element.get(name).unwrap_or_default(), element.span_of(name), context, 0)
            .unwrap_or_default()
    }

    fn parse_template(&mut self, mut text: &str, span: Span, context: Context, depth: usize) -> Option<Template<Var>> {
        if depth > Template::<Var>::MAX_DEPTH {
            self.loader.error(span, format!("braces nest more than {} deep", depth - 1));
            return None;
        }
        let mut template = Template::default();
        while !text.is_empty() {
            let Some(after) = text.strip_prefix('{') else {
                let plain;
                (plain, text) = text.split_at(text.find('{').unwrap_or(text.len()));
                template.push_text(plain.as_bytes());
                continue;
            };
            let Some((inner, _)) = split_outside_braces(after.as_bytes(), b'}') else {
                self.loader.error(span, "a `{` is never closed").help("for the character, write `{UrlDecode:%7B}`");
                return None;
            };
            template.push(self.reference(&after[..inner.len()], span, context, depth)?);
            text = &after[inner.len() + 1..];
        }
        Some(template)
    }

    /// What stands between one pair of braces.
    fn reference(&mut self, inner: &str, span: Span, context: Context, depth: usize) -> Option<Part<Var>> {
        let (name, argument) = inner.split_once(':').map_or((inner, None), |(name, rest)| (name, Some(rest)));
        if name.contains('{') {
            self.loader.error(span, format!("in `{{{inner}}}`, the name of a variable or map is itself computed"));
            return None;
        }
        let Some(argument) = argument else { return Some(Part::Variable(self.variable(name, span, context))) };
        if let "R" | "r" | "C" | "c" = name {
            let Some(number) = parse_digits(argument.trim().as_bytes()).map(|number| number as usize) else {
                self.loader.error(span, format!("the back-reference `{{{inner}}}` needs a number"));
                return None;
            };
            let is_of_rule = name.eq_ignore_ascii_case("R");
            return Some(Part::Group(if is_of_rule { Group::Rule(number) } else { Group::Condition(number) }));
        }
        let key = self.parse_template(argument, span, context, depth + 1)?;
        if let Some(place) = FUNCTIONS.iter().position(|function| function.0.eq_ignore_ascii_case(name)) {
            return Some(Part::Lookup { map: MapName::Function(place), key, default: Template::default() });
        }
        let map: Box<[u8]> = folded(name).into();
        if self.maps.get(&map).is_none() {
            let maps: Vec<_> = self.maps.iter().map(|map| String::from_utf8_lossy(&map.key)).collect();
            let error = self.loader.error(span, format!("`{name}` is neither a function nor a rewrite map"));
            error.feature = Some("providers".into());
            error
                .help("a .NET provider cannot run here; put its data in a `<rewriteMap>` of that name, or pass `--fallback URL`")
                .suggest(name, FUNCTIONS.iter().map(|function| function.0).chain(maps.iter().map(|map| &**map)));
            return None;
        }
        Some(Part::Lookup { map: MapName::Map(map.clone()), key, default: Template::variable(Var::MapDefault(map)) })
    }

    pub fn variable(&mut self, name: &str, span: Span, context: Context) -> Var {
        let mut named = Named::new(name);
        if context.is_rewrite && *named.key == *b"unencoded_url" {
            named.source = Source::RawUrlToRewrite;
        }
        self.note_reading(&named, span);
        Var::Named(named.into())
    }

    pub fn note_reading(&mut self, variable: &Named, span: Span) {
        match &variable.source {
            Source::Fact(fact) => REMEDIES.rule_tests(fact, span, self.loader),
            Source::PortIsSecure | Source::CacheUrl => REMEDIES.rule_tests_scheme(span, self.loader),
            _ => {}
        }
        if !variable.is_cache_safe() {
            let is_in_vary = matches!(variable.source, Source::Header(_));
            self.unsafe_variables.entry(variable.name()).or_insert((span, is_in_vary));
        }
    }

    /// A rule's `<conditions>`.
    pub fn conditions(&mut self, list: Option<&Element>, tracks_all: bool, context: Context) -> Conditions<Var> {
        let Some(list) = list else { return Conditions::default() };
        self.attributes(list, &["logicalGrouping", "trackAllCaptures"]);
        Conditions {
            accumulate_groups: self.flag(list, "trackAllCaptures", tracks_all),
            ..self.condition_list(list, context)
        }
    }

    pub fn condition_list(&mut self, list: &Element, context: Context) -> Conditions<Var> {
        let is_any = self.choice(list, "logicalGrouping", &[("MatchAll", false), ("MatchAny", true)]).unwrap_or(false);
        let entries = self.list(list, "add");
        let mut conditions: Vec<_> = entries.iter().filter_map(|entry| self.condition(entry, context)).collect();
        conditions.iter_mut().rev().skip(1).for_each(|condition| condition.or_next = is_any);
        conditions.into()
    }

    fn condition(&mut self, entry: &Element, context: Context) -> Option<Condition<Var>> {
        self.leaf(entry, &["input", "matchType", "pattern", "ignoreCase", "negate", "type"]);
        let type_name = if entry.get("type").is_some() { "type" } else { "matchType" };
        if type_name == "type" {
            self.lenient(entry.span_of("type"), "`type` on a condition", "write `matchType`");
        }
        let types = [("Pattern", None), ("IsFile", Some(Kind::File)), ("IsDirectory", Some(Kind::Folder))];
        let span = entry.span();
        let negated = self.flag(entry, "negate", false);
        let mut input = self.template(entry, "input", context);
        let Some(kind) = self.choice(entry, type_name, &types).flatten() else {
            let test = Test::Matches(self.pattern(entry, "pattern", context.syntax)?);
            return Some(Condition { span, input, test, negated, or_next: false });
        };
        self.flag(entry, "ignoreCase", true);
        if let Some(place) = context.bars_file_tests {
            let written = entry.get(type_name).unwrap_or_default();
            self.loader.error(entry.span_of(type_name), format!("{written} cannot be used in {place}"));
        } else if self.document_root.is_none() && self.loader.options.deployment.is_in_front() {
            let message = "there is no copy of the site's files to look in; pass `--document-root DIR`";
            self.loader.fall_back("file tests", span, "rule", message);
        } else if self.document_root.is_none() {
            self.loader.warn("no-document-root", span, "there is no document root, so this never finds a file").help(
                "pass `--document-root DIR` with a copy of the site's files, or give `--rules` the site's folder",
            );
        }
        if input.parts().is_empty() {
            input = Template::variable(self.variable("REQUEST_FILENAME", span, context));
        }
        Some(Condition { span, input, test: Test::Own(kind), negated, or_next: false })
    }
}
