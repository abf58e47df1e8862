//! What a replay found, as JSON and as text.

use std::cmp::Reverse;
use std::path::Path;

use serde::Serialize;

use super::comparison::{Comparison, Group};
use super::player::{Kind, Player, RuleId};
use super::{Replayer, UnreadableLine, Verification};
use crate::workbench::explain::Place;
use crate::workbench::terminal::{Ink, Screen, counted};

#[derive(Serialize)]
pub struct Summary {
    pub requests: u64,
    outcomes: Vec<Share>,
    rules: usize,
    busiest: Vec<Busy>,
    never_hit: Listing<Place>,
    unreadable: Listing<UnreadableLine>,
    /// How many lines were not Unicode, and were taken for Western text.
    read_as_windows_1252: u64,
    /// It counts requests, and lists them by pairs of rules.
    #[serde(skip_serializing_if = "Option::is_none")]
    differences: Option<Listing<RulePair>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub verification: Option<Verification>,
}

/// How many there are, and the first of them.
#[derive(Serialize)]
pub struct Listing<T> {
    pub count: u64,
    pub listed: Vec<T>,
}

impl<T> Default for Listing<T> {
    fn default() -> Self {
        Self { count: 0, listed: Vec::new() }
    }
}

#[derive(Serialize)]
struct Share {
    outcome: &'static str,
    status: Option<u16>,
    cause: Option<String>,
    requests: u64,
}

#[derive(Serialize)]
struct Busy {
    requests: u64,
    #[serde(flatten)]
    rule: Place,
}

#[derive(Serialize)]
struct RulePair {
    rule: Option<Place>,
    against_rule: Option<Place>,
    #[serde(flatten)]
    group: Group,
}

impl Share {
    fn new((&kind, &requests): (&Kind, &u64)) -> Self {
        let (outcome, status, cause) = match kind {
            Kind::Unchanged => ("unchanged", None, None),
            Kind::Rewritten => ("rewritten", None, None),
            Kind::Proxied => ("proxied", None, None),
            Kind::Redirected(status) => ("redirected", Some(status), None),
            Kind::Answered(status) => ("answered", Some(status), None),
            Kind::File(status) => ("file", Some(status), None),
            Kind::Script => ("script", None, None),
            Kind::FellBack(cause) => ("fallback", None, Some(cause)),
            Kind::Aborted => ("aborted", None, None),
            Kind::Failed(status, cause) => ("failed", Some(status), Some(cause)),
            Kind::Refused(status, cause) => ("refused", Some(status), Some(cause)),
        };
        Self { outcome, status, cause: cause.map(String::from), requests }
    }
}

impl Player<'_> {
    fn place(&self, (site, span): RuleId, base: &Path) -> Place {
        Place::new(span, &self.plan.sites[site].rules.sources, base)
    }
}

impl Comparison<'_> {
    fn finish(self, first: &Player, base: &Path) -> Listing<RulePair> {
        let mut groups = Vec::from_iter(self.groups);
        groups.sort_unstable_by_key(|(rules, group)| (Reverse(group.requests), *rules));
        let pairs = groups.into_iter().map(|([rule, other], group)| RulePair {
            rule: rule.map(|rule| first.place(rule, base)),
            against_rule: other.map(|rule| self.player.place(rule, base)),
            group,
        });
        Listing { count: self.differing, listed: pairs.collect() }
    }
}

impl Replayer<'_> {
    /// Files below `base` are named from there.
    pub fn finish(self, base: &Path) -> Summary {
        let player = &self.player;
        let most = self.most_listed;
        let sites = player.plan.sites.iter().enumerate();
        let rules = sites.flat_map(|(number, site)| site.rules.spans.iter().map(move |&span| (number, span)));
        let never_hit = rules.clone().filter(|rule| !player.hits.contains_key(rule));
        let mut busiest: Vec<_> = player.hits.iter().map(|(&rule, hits)| (Reverse(hits.requests), rule)).collect();
        busiest.sort_unstable();
        let busy = |(Reverse(requests), rule)| Busy { requests, rule: player.place(rule, base) };
        Summary {
            requests: self.requests,
            outcomes: player.kinds.iter().map(Share::new).collect(),
            rules: rules.count(),
            busiest: busiest.into_iter().take(most).map(busy).collect(),
            never_hit: Listing {
                count: never_hit.clone().count() as u64,
                listed: never_hit.take(most).map(|rule| player.place(rule, base)).collect(),
            },
            unreadable: Listing { count: self.unreadable, listed: self.unreadable_lines },
            read_as_windows_1252: self.read_as_windows_1252,
            differences: self.comparison.map(|comparison| comparison.finish(player, base)),
            verification: None,
        }
    }
}

pub fn put_place(screen: &mut Screen, place: Option<&Place>) {
    match place {
        Some(place) => screen.put(Ink::Cyan, format_args!("{place}  ")).put(Ink::Plain, &place.source),
        None => screen.put(Ink::Faint, "no rule"),
    };
}

fn put_remainder(screen: &mut Screen, count: u64, listed: u64) {
    if count > listed {
        screen.line(1).put(Ink::Faint, format!("and {} more, which --all lists", count - listed));
    }
}

impl Summary {
    pub fn has_differences(&self) -> bool {
        self.differences.as_ref().is_some_and(|differences| differences.count > 0)
            || self.verification.as_ref().is_some_and(Verification::has_differences)
    }

    pub fn is_empty(&self) -> bool {
        self.requests == 0 && self.unreadable.count == 0
    }

    pub fn write(&self, most_listed: usize, screen: &mut Screen) {
        let width = self.requests.to_string().len();
        let share = |count: u64| format!("{count:>width$} {:>5.1}%  ", 100.0 * count as f64 / self.requests as f64);
        screen.line(0).put(Ink::Bold, format!("Requests: {}", self.requests));
        for Share { outcome, status, cause, requests } in &self.outcomes {
            screen.line(1).put(Ink::Plain, share(*requests) + outcome);
            screen.put(Ink::Plain, status.map_or(String::new(), |status| format!(" {status}")));
            screen.put(Ink::Plain, cause.as_ref().map_or(String::new(), |cause| format!(": {cause}")));
        }
        if !self.busiest.is_empty() {
            screen.gap().line(0).put(Ink::Bold, "Busiest rules");
            for Busy { requests, rule } in &self.busiest {
                put_place(screen.line(1).put(Ink::Plain, share(*requests)), Some(rule));
            }
        }
        if let Listing { count: count @ 1.., listed } = &self.never_hit {
            screen.gap().line(0).put(Ink::Bold, format!("Rules never hit: {count} of {}", self.rules));
            for rule in listed {
                put_place(screen.line(1), Some(rule));
            }
            put_remainder(screen, *count, listed.len() as u64);
        }
        if let Listing { count: count @ 1.., listed } = &self.unreadable {
            screen.gap().line(0).put(Ink::Yellow, format!("Unreadable lines: {count}"));
            for UnreadableLine { file, line, cause, text } in listed {
                screen.line(1).put(Ink::Cyan, format!("{file}:{line}  ")).put(Ink::Plain, cause);
                screen.line(2).put(Ink::Faint, text);
            }
            put_remainder(screen, *count, listed.len() as u64);
        }
        if self.read_as_windows_1252 > 0 {
            let lines = counted(self.read_as_windows_1252 as usize, "line");
            let note =
                format!("Not Unicode, so read as Windows-1252: {lines}. For another code page, give --encoding.");
            screen.gap().line(0).put(Ink::Yellow, note);
        }
        if self.requests > 0
            && let Some(differences) = &self.differences
        {
            self.write_differences(differences, screen);
        }
        if let Some(verification) = &self.verification {
            verification.write(most_listed, screen);
        }
    }

    fn write_differences(&self, Listing { count, listed }: &Listing<RulePair>, screen: &mut Screen) {
        for RulePair { rule, against_rule, group } in listed {
            screen.gap().line(0).put(Ink::Bold, format!("Different outcomes: {}", group.requests));
            put_place(screen.line(1).put(Ink::Red, "- "), rule.as_ref());
            put_place(screen.line(1).put(Ink::Green, "+ "), against_rule.as_ref());
            for example in &group.examples {
                screen.line(1).put(Ink::Plain, &example.request);
                screen.line(2).put(Ink::Red, format!("- {}", example.outcome));
                screen.line(2).put(Ink::Green, format!("+ {}", example.against));
            }
        }
        put_remainder(screen, *count, listed.iter().map(|pair| pair.group.requests).sum());
        match count {
            0 => screen.gap().line(0).put(Ink::Green, "Every request has the same outcome under both."),
            _ => screen.gap().line(0).put(Ink::Red, format!("The outcome differs for {count} of {}.", self.requests)),
        };
    }
}
