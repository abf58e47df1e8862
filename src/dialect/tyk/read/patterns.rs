//! Tyk's small languages: endpoint paths, listen paths and domains, and text with variables.

use super::{Reader, environment};
use crate::dialect::common::document::Node;
use crate::dialect::common::template::split_outside_braces;
use crate::dialect::common::upstream::warn_of_client_host;
use crate::dialect::tyk::rewrite::{GO, Matcher, PatternSource};
use crate::dialect::tyk::routing::{Address, Route};
use crate::dialect::tyk::upstream::looped_to;
use crate::dialect::tyk::url::QUERY_VALUE;
use crate::dialect::tyk::variables::{Name, Usage, Var};
use crate::engine::pattern::quote;
use crate::engine::{Group, Part, Pattern, PatternOptions, Span, Template};

/// An endpoint path as a pattern, with `parameter` for each `{...}`.
pub fn path_source(path: &str, parameter: &str) -> String {
    let mut source = String::new();
    let mut rest = path;
    while let Some((before, (name, after))) = rest.split_once('{').and_then(|it| Some((it.0, it.1.split_once('}')?))) {
        source.extend([before, if name.is_empty() { "{}" } else { parameter }]);
        rest = after;
    }
    (source + rest).replace("/*/", "/[^/]+/").replace("/*", "/.*")
}

/// A listen path or domain as a pattern, with `parameter` for each `{name}`.
fn route_source(mut route: &str, parameter: &str) -> Option<Vec<u8>> {
    let mut source = b"^".to_vec();
    while let Some((before, rest)) = route.split_once('{') {
        let inner = &rest[..split_outside_braces(rest.as_bytes(), b'}')?.0.len()];
        quote(before.as_bytes(), &mut source);
        source.extend(["(?:", inner.split_once(':').map_or(parameter, |(_, own)| own), ")"].concat().bytes());
        route = &rest[inner.len() + 1..];
    }
    quote(route.as_bytes(), &mut source);
    Some(source)
}

impl Reader<'_, '_> {
    /// `source` is what `written` stands for.
    fn compile(&mut self, source: &[u8], options: PatternOptions, written: &str, span: Span) -> Option<Pattern> {
        let compiled = self.loader.try_pattern(source, options);
        compiled.map_err(|cause| self.loader.error(span, format!("the pattern `{written}` is invalid: {cause}"))).ok()
    }

    pub fn path_pattern(&mut self, path: &str, span: Span, parameter: &str, ignore_case: bool) -> Option<Pattern> {
        let start = if self.options.path_prefix_matching && path.starts_with('/') { "^" } else { "" };
        let end = if self.options.path_suffix_matching && !path.ends_with('$') { "$" } else { "" };
        let source = [start, &path_source(path, parameter), end].concat();
        self.compile(source.as_bytes(), GO.ignore_case(ignore_case), path, span)
    }

    pub(super) fn address(&mut self, listen_path: &Node, domain: Option<&Node>, owner: Span) -> Address {
        let span = listen_path.present().map_or(owner, |node| node.span);
        let path = Some(self.text(listen_path)).filter(|path| !path.is_empty()).unwrap_or("/");
        if !path.starts_with('/') && !path.contains("env://") {
            self.loader.error(span, format!("the listen path `{path}` must start with `/`"));
        }
        let domain = domain.map_or(Route::default(), |node| {
            let text = self.text(node);
            let host = text.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok()).map_or(text, |it| it.0);
            self.route(host, "[^.]+", GO.ignore_case(true).whole(), node.span)
        });
        Address { span, domain, listen_path: self.route(path, "[^/]+", GO, span) }
    }

    fn route(&mut self, written: &str, parameter: &str, options: PatternOptions, span: Span) -> Route {
        let pattern = match route_source(written, parameter) {
            Some(_) if !written.contains('{') => None,
            Some(source) => self.compile(&source, options, written, span),
            None => {
                self.loader.error(span, format!("a `{{` in `{written}` is never closed"));
                None
            }
        };
        Route { written: written.into(), pattern }
    }

    /// A context variable, noted so that triggers will set it.
    pub(super) fn context_name(&mut self, name: &str) -> Name {
        let parsed = Name::in_context(name);
        if let Name::Trigger(_) = parsed {
            self.wanted.names.insert(name.as_bytes(), ());
            if let Some((_, numbers)) = name.split_once("-payload") {
                let place = numbers.split('-').nth(1).and_then(|place| place.parse::<usize>().ok()).unwrap_or(0);
                self.wanted.body_matches = self.wanted.body_matches.max(place.saturating_add(1));
            }
        }
        parsed
    }

    pub(super) fn template(&mut self, node: &Node, usage: Usage) -> Template<Var> {
        let mut template = Template::default();
        let mut rest = self.text(node);
        while !rest.is_empty() {
            let (part, after) = self.reference(rest, usage, node.span).unwrap_or_else(|| {
                let (text, after) =
                    rest.split_at(rest.bytes().skip(1).position(|it| it == b'$').map_or(rest.len(), |at| at + 1));
                (Part::Text(text.as_bytes().into()), after)
            });
            template.push(part);
            rest = after;
        }
        template
    }

    /// The reference that `text` starts with, and the text after it.
    fn reference<'t>(&mut self, text: &'t str, usage: Usage, span: Span) -> Option<(Part<Var>, &'t str)> {
        let run = |text: &'t str, belongs: fn(char) -> bool| {
            Some(text.split_at(text.find(|char| !belongs(char)).unwrap_or(text.len()))).filter(|it| !it.0.is_empty())
        };
        let name_after =
            |prefix| run(text.strip_prefix(prefix)?, |it| it.is_ascii_alphanumeric() || "_.-".contains(it));
        if let Some((name, after)) = name_after("$secret_env.") {
            return Some((Part::Text(self.secret(name, usage, span).as_slice().into()), after));
        }
        let (name, after) = if let Some((name, after)) = name_after("$tyk_meta.") {
            (Name::Meta(name.into()), after)
        } else if let Some((name, after)) = name_after("$tyk_context.") {
            (self.context_name(name), after)
        } else {
            if usage != Usage::Target {
                return None;
            }
            let (digits, after) = run(text.strip_prefix('$')?, |it| it.is_ascii_digit())?;
            return Some((Part::Group(Group::Rule(digits.parse::<u16>().unwrap_or(u16::MAX).into())), after));
        };
        Some((Part::Variable(Var { is_secret: name.is_secret(), name, usage }), after))
    }

    /// The value of `$secret_env.name`, inserted as a variable's would be.
    fn secret(&mut self, name: &str, usage: Usage, span: Span) -> Vec<u8> {
        let name = format!("TYK_SECRET_{}", name.to_uppercase());
        let mut inserted = Vec::new();
        match environment::variable(&name, self.loader) {
            None => environment::report(&[environment::Unset { span, name }], self.loader),
            Some(value) if usage == Usage::Pattern => quote(value.as_bytes(), &mut inserted),
            Some(value) if usage == Usage::Target && !value.starts_with("http") => {
                QUERY_VALUE.escape(value.as_bytes(), &mut inserted)
            }
            Some(value) => inserted = value.into(),
        }
        inserted
    }

    /// `owner` is blamed if the pattern is left out, and so is empty.
    pub(super) fn matcher(&mut self, node: &Node, owner: Span) -> Option<Matcher> {
        let template = self.template(node, Usage::Pattern);
        let span = node.present().map_or(owner, |it| it.span);
        let stand_in = |part: &Part<Var>| if let Part::Text(text) = part { text.to_vec() } else { b"x".to_vec() };
        let source: Vec<u8> = template.parts().iter().flat_map(stand_in).collect();
        let pattern = self.compile(&source, GO, node.as_text().unwrap_or_default(), span)?;
        let is_fixed = template.as_constant().is_some();
        Some(Matcher {
            span,
            source: if is_fixed { PatternSource::Fixed(pattern) } else { PatternSource::Varying(template) },
        })
    }

    pub(super) fn rewrite_target(&mut self, node: &Node) -> Template<Var> {
        let template = self.template(node, Usage::Target);
        let start = if let Some(Part::Text(text)) = template.parts().first() { &text[..] } else { b"" };
        match looped_to(start) {
            Some(name) if template.as_constant().is_some() || start.len() > "tyk://".len() + name.len() => {
                self.note_loop(name, node.span);
            }
            Some(_) => {}
            None if lets_client_choose_host(&template) => warn_of_client_host(node.span, self.loader),
            None => {}
        }
        template
    }
}

fn lets_client_choose_host(target: &Template<Var>) -> bool {
    let is_clients = |part: &Part<Var>| match part {
        Part::Variable(variable) => !matches!(variable.name, Name::Meta(_)),
        other => !matches!(other, Part::Text(_)),
    };
    // A variable can be a whole URL. So could a group, but one that starts a target is nearly always a path.
    let starts_it =
        matches!(target.parts().first(), Some(part @ Part::Variable(it)) if is_clients(part) && it.name != Name::Path);
    starts_it || crate::dialect::common::upstream::authority_references(target).any(is_clients)
}
