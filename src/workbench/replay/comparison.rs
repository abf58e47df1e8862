//! Plays each request under other rules too, and keeps those whose outcome differs.

use foldhash::HashMap;
use serde::Serialize;

use super::player::{Player, RuleId};
use super::spelling;
use crate::http::Request;
use crate::proxy::Plan;

/// The most pairs of rules under which differences are kept, unless the lists are to be longer.
const MAX_GROUPS: usize = 10_000;

pub struct Comparison<'a> {
    pub player: Player<'a>,
    with_headers: bool,
    outcomes: [Vec<u8>; 2],
    pub differing: u64,
    /// By the rule that decided on each side.
    pub groups: HashMap<[Option<RuleId>; 2], Group>,
}

#[derive(Default, Serialize)]
pub struct Group {
    pub requests: u64,
    pub examples: Vec<Difference>,
    /// The hashes of the examples' requests.
    #[serde(skip)]
    listed: foldhash::HashSet<u64>,
}

#[derive(Serialize)]
pub struct Difference {
    pub request: String,
    pub outcome: String,
    pub against: String,
}

impl<'a> Comparison<'a> {
    pub fn new(other: &'a Plan, with_headers: bool) -> Self {
        Self {
            player: Player::new(other),
            with_headers,
            outcomes: Default::default(),
            differing: 0,
            groups: HashMap::default(),
        }
    }

    pub fn compare(&mut self, first: &Player, request: &Request, most_listed: usize) {
        for (player, outcome) in [first, &self.player].into_iter().zip(&mut self.outcomes) {
            outcome.clear();
            player.write_outcome(request, outcome);
            if self.with_headers {
                player.write_headers(request, outcome);
            }
        }
        if self.outcomes[0] == self.outcomes[1] {
            return;
        }
        self.differing += 1;
        let rules = [first.deciding_rule, self.player.deciding_rule];
        if self.groups.len() >= MAX_GROUPS.max(most_listed) && !self.groups.contains_key(&rules) {
            return;
        }
        let group = self.groups.entry(rules).or_default();
        group.requests += 1;
        let identity = (request.method(), request.arrival.https, request.host(), request.target_as_sent());
        let hash = std::hash::BuildHasher::hash_one(&foldhash::quality::FixedState::default(), identity);
        if group.examples.len() < most_listed && group.listed.insert(hash) {
            let [outcome, against] = self.outcomes.each_ref().map(|text| String::from_utf8_lossy(text).into_owned());
            let request = format!("{} {}", request.method().escape_ascii(), spelling::address_of(request));
            group.examples.push(Difference { request, outcome, against });
        }
    }
}
