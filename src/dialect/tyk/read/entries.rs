//! Builds an API's endpoint lists from entries that either format has found.

use std::sync::Arc;

use super::Reader;
use super::patterns::path_source;
use crate::dialect::common::document::{Node, names_a_credential};
use crate::dialect::tyk::endpoints::{Endpoint, Endpoints, Gate, Mock, STRIPPED, WHOLE};
use crate::dialect::tyk::headers::HeaderEdits;
use crate::dialect::tyk::plain_path::PlainPath;
use crate::dialect::tyk::rewrite::{GO, Rewrite};
use crate::dialect::tyk::triggers::{Key, Trigger, TriggerRule};
use crate::dialect::tyk::variables::{Name, Usage, capitalised};
use crate::dialect::tyk::versions::Version;
use crate::engine::outline::{Criterion, Facet, Outline};
use crate::engine::{Choices, Gap, Purpose, Span, key_sets_of};
use crate::http::headers::is_token;

/// Which requests an entry is for.
#[derive(Clone, Copy)]
pub struct Place<'a> {
    pub span: Span,
    pub path: &'a str,
    /// `None` for all.
    pub method: Option<&'a str>,
    pub ignore_case: bool,
}

/// An API's entries, each list in the order in which it is tried.
#[derive(Default)]
pub struct Entries<'a> {
    pub internal: Vec<(Place<'a>, ())>,
    pub gates: Vec<(Place<'a>, Gate)>,
    pub unsupported: Vec<(Place<'a>, Gap)>,
    pub request_headers: Vec<(Place<'a>, HeaderEdits)>,
    pub rewrites: Vec<(Place<'a>, Rewrite)>,
    pub late_mocks: Vec<(Place<'a>, Mock)>,
    pub response_headers: Vec<(Place<'a>, HeaderEdits)>,
}

/// The six places that a rule can look, as Classic and as OAS name them.
pub const LOCATIONS: [(&str, &str); 6] = [
    ("header_matches", "header"),
    ("query_val_matches", "query"),
    ("path_part_matches", "path"),
    ("session_meta_matches", "sessionMetadata"),
    ("request_context_matches", "requestContext"),
    ("payload_matches", "requestBody"),
];

/// A trigger's rule as it is written.
pub struct WrittenRule<'a> {
    pub span: Span,
    /// By its OAS name.
    pub location: &'a str,
    pub name: &'a str,
    pub pattern: &'a Node,
    pub negated: &'a Node,
}

const ONE_SEGMENT: &str = "([^/]+)";

impl Reader<'_, '_> {
    /// Refuses some middleware. Returns the gap for the endpoints that have it.
    pub(super) fn refuse_endpoint(&mut self, purpose: Purpose, node: &Node, why: &str) -> Gap {
        self.loader.confine("endpoint", |loader| loader.unsupported_for(purpose, &node.name, node.span, why)).1
    }

    pub(super) fn fill(&mut self, version: &mut Version, mut entries: Entries) {
        fn plain<'a, A>(list: Vec<(Place<'a>, A)>) -> impl Iterator<Item = (Place<'a>, &'static str, A)> {
            list.into_iter().map(|(place, action)| (place, ONE_SEGMENT, action))
        }
        let rewrites: Vec<_> = plain(entries.rewrites).map(|(place, one, it)| (place, one, Arc::new(it))).collect();
        let widened: Vec<_> =
            rewrites.iter().filter(|it| it.0.path.contains('{')).map(|it| (it.0, ".*", Arc::clone(&it.2))).collect();
        // Only the first entry that takes a request counts, so a waived one must not hide one that stops it.
        entries.unsupported.retain(|(_, gap)| !gap.is_none());
        entries.unsupported.sort_by_key(|(_, gap)| !gap.is_impassable());
        version.unsupported = self.endpoints(plain(entries.unsupported), &[STRIPPED, WHOLE]);
        version.gates.internal = self.endpoints(plain(entries.internal), &[STRIPPED, WHOLE]);
        version.gates.others = self.endpoints(plain(entries.gates), &[STRIPPED, WHOLE]);
        version.request_headers.by_endpoint = self.endpoints(plain(entries.request_headers), &[STRIPPED]);
        version.rewrites = self.endpoints(rewrites.into_iter().chain(widened), &[STRIPPED]);
        version.late_mocks = self.endpoints(plain(entries.late_mocks), &[STRIPPED]);
        version.response_headers.by_endpoint = self.endpoints(plain(entries.response_headers), &[STRIPPED]);
    }

    /// Each entry comes with what its `{...}` stands for.
    fn endpoints<'p, A>(
        &mut self,
        list: impl Iterator<Item = (Place<'p>, &'static str, A)>,
        subjects: &'static [usize],
    ) -> Endpoints<A> {
        let entry = |(place, parameter, action): (Place, _, _)| {
            let path = self.path_pattern(place.path, place.span, parameter, place.ignore_case)?;
            let may_be_plain = !place.ignore_case && !self.loader.options.without_index;
            let plain_path = if may_be_plain { PlainPath::new(path.source(), ONE_SEGMENT) } else { None };
            let key_sets = key_sets_of(&path, subjects);
            Some((
                place.span,
                Endpoint { method: place.method.map(Box::from), path, plain_path, subjects, action },
                key_sets,
            ))
        };
        let entries: Vec<_> = list.filter_map(entry).collect();
        let endpoints = Choices::new(entries, self.loader);
        let outline = |span, Endpoint { method, path, .. }: &Endpoint<A>| {
            let conditions = method.iter().map(|it| Criterion::of_text(span, Facet::Method, ["^", "$"], it.as_bytes()));
            Outline::choice(span, Some(Criterion::new(span, Facet::PathTail, Some(path.clone()))))
                .guarded(conditions.collect(), method)
        };
        self.loader.outline(|all| endpoints.outline(all, outline));
        Endpoints(endpoints)
    }

    fn header_name(&mut self, name: &str, span: Span) -> String {
        if !is_token(name.as_bytes()) {
            self.loader.error(span, format!("`{name}` is not a header name"));
        }
        name.into()
    }

    pub(super) fn header_edits(&mut self, remove: &Node, add: &[(&str, &Node)]) -> HeaderEdits {
        let mut edits = HeaderEdits::default();
        for item in remove.items(self.loader) {
            edits.remove.push(item.text(self.loader).into());
        }
        for (name, value) in add {
            edits.add.push((self.header_name(name, value.span), self.template(value, Usage::Header)));
        }
        edits
    }

    /// Makes a rule of edits that apply to a whole API, if there are any.
    pub(super) fn global(&mut self, edits: HeaderEdits, span: Span) -> HeaderEdits {
        let span = (!edits.remove.is_empty() || !edits.add.is_empty()).then_some(span);
        self.loader.report.rules.extend(span);
        HeaderEdits { span, ..edits }
    }

    pub(super) fn mock(&mut self, code: &Node, body: &Node, headers: &[(&str, &Node)]) -> Mock {
        let status = match code.integer(self.loader) {
            0 => 200,
            status @ 200..1000 => status as u16,
            _ => {
                self.loader.error(code.span, "a mock's `code` must be from 200 to 999");
                200
            }
        };
        let mut header = |(name, value): &(&str, &Node)| (self.header_name(name, value.span), self.text(value).into());
        Mock { status, headers: headers.iter().map(&mut header).collect(), body: body.text(self.loader).into() }
    }

    /// `owner` is the trigger's own node, and `number` its place.
    pub(super) fn trigger(
        &mut self,
        owner: &Node,
        number: usize,
        mode: &Node,
        target: &Node,
        written: &[WrittenRule],
    ) -> Trigger {
        let is_replaced = |(place, rule): &(usize, &WrittenRule)| {
            written[place + 1..].iter().any(|later| (later.location, later.name) == (rule.location, rule.name))
        };
        let kept = written.iter().enumerate().filter(|rule| !is_replaced(rule));
        let mut rules: Vec<_> = kept.filter_map(|(_, rule)| self.trigger_rule(number, rule)).collect();
        rules.sort_by_key(|rule| rule.key.kind());
        let span = target.present().unwrap_or(owner).span;
        self.loader.report.rules.push(span);
        Trigger { span, needs_all: mode.text(self.loader) != "any", rules, target: self.rewrite_target(target) }
    }

    fn trigger_rule(&mut self, number: usize, rule: &WrittenRule) -> Option<TriggerRule> {
        let mut label = rule.name.to_owned();
        let key = match rule.location {
            "header" => {
                label = String::from_utf8_lossy(&capitalised(rule.name.as_bytes()).collect::<Vec<_>>()).into_owned();
                Key::Header(rule.name.into())
            }
            "query" => Key::Query(rule.name.into()),
            "path" => {
                let source = rule.name.starts_with('/').then(|| path_source(rule.name, ".*"));
                Key::Path(source.and_then(|source| self.loader.try_pattern(source.as_bytes(), GO).ok()))
            }
            "sessionMetadata" => Key::Session(Name::Meta(rule.name.into())),
            "requestContext" => Key::Context(self.context_name(rule.name)),
            "requestBody" if rule.pattern.text(self.loader).is_empty() => return None,
            "requestBody" => {
                label = "payload".into();
                Key::Body
            }
            other => {
                let known = LOCATIONS.map(|(_, name)| name);
                self.loader
                    .error(rule.span, format!("a rule cannot look in `{other}`"))
                    .help(format!("`in` is one of {}", known.join(", ")))
                    .suggest(other, known);
                return None;
            }
        };
        let is_secret = match &key {
            Key::Header(name) | Key::Query(name) => names_a_credential(name),
            Key::Session(name) | Key::Context(name) => name.is_secret(),
            Key::Path(_) | Key::Body => false,
        };
        let pattern = self.matcher(rule.pattern, rule.span)?;
        let negated = rule.negated.flag(self.loader);
        Some(TriggerRule { key, pattern, negated, variable: format!("trigger-{number}-{label}"), is_secret })
    }
}
