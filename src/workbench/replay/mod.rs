//! Runs the requests of an access log through the rules, and through other rules to compare with.
//!
//! Memory is bounded by the number of rules and not by the log, and an ordinary line allocates nothing.

mod formats;
mod input;
mod player;
mod spelling;
mod summary;

use std::io::{self, Read};
use std::net::SocketAddr;
use std::time::SystemTime;

use foldhash::HashMap;
use serde::Serialize;

pub use self::formats::LineReader;
use self::formats::Logged;
use self::input::Lines;
use self::player::{Player, RuleId};
use super::explain::{Address, LOOPBACK, USUAL_TLS};
use crate::http::request::Refusal;
use crate::http::url::default_port;
use crate::http::{Arrival, Request, TrustedProxies};
use crate::proxy::Plan;

/// The most pairs of rules under which differences are kept, unless the lists are to be longer.
const MAX_GROUPS: usize = 10_000;
/// The most of an unreadable line that is shown.
const MAX_EXCERPT: usize = 200;

pub struct Replayer<'a> {
    /// Gives the scheme and host where the log does not.
    site: Address,
    /// How long each list of examples may grow.
    most_listed: usize,
    player: Player<'a>,
    comparison: Option<Comparison<'a>>,
    request: Request,
    started: SystemTime,
    requests: u64,
    unreadable: u64,
    unreadable_lines: Vec<UnreadableLine>,
}

#[derive(Serialize)]
struct UnreadableLine {
    file: String,
    line: u64,
    cause: &'static str,
    text: String,
}

struct Comparison<'a> {
    player: Player<'a>,
    with_headers: bool,
    outcomes: [Vec<u8>; 2],
    differing: u64,
    /// By the rule that decided on each side.
    groups: HashMap<[Option<RuleId>; 2], Group>,
}

#[derive(Default, Serialize)]
struct Group {
    requests: u64,
    examples: Vec<Difference>,
    /// The hashes of the examples' requests.
    #[serde(skip)]
    listed: foldhash::HashSet<u64>,
}

#[derive(Serialize)]
struct Difference {
    request: String,
    outcome: String,
    against: String,
}

impl<'a> Replayer<'a> {
    pub fn new(plan: &'a Plan, site: Address, most_listed: usize) -> Self {
        let (request, requests, unreadable, unreadable_lines) = Default::default();
        let (player, started) = (Player::new(plan), SystemTime::now());
        Self { site, most_listed, player, comparison: None, request, started, requests, unreadable, unreadable_lines }
    }

    pub fn compare_with(&mut self, other: &'a Plan, with_headers: bool) {
        let (outcomes, differing, groups) = Default::default();
        self.comparison = Some(Comparison { player: Player::new(other), with_headers, outcomes, differing, groups });
    }

    /// Plays a whole log. After an error, the lines before it still count.
    pub fn play(&mut self, name: &str, log: impl Read) -> io::Result<()> {
        let (mut lines, mut reader, mut number) = (Lines::new(log)?, LineReader::default(), 0);
        while let Some(line) = lines.next()? {
            number += 1;
            match reader.read(line) {
                Ok(Some(logged)) => self.play_one(logged),
                Ok(None) => {}
                Err(cause) => {
                    self.unreadable += 1;
                    if self.unreadable_lines.len() < self.most_listed {
                        let text = String::from_utf8_lossy(line[..line.len().min(MAX_EXCERPT)].trim_ascii()).into();
                        self.unreadable_lines.push(UnreadableLine { file: name.into(), line: number, cause, text });
                    }
                }
            }
        }
        Ok(())
    }

    fn play_one(&mut self, logged: &Logged) {
        self.requests += 1;
        let (admitted, status) =
            (self.admit(logged), logged.status.filter(|it| (200..1000).contains(it)).unwrap_or(200));
        self.player.play(&mut self.request, admitted, status);
        if let Some(comparison) = &mut self.comparison {
            comparison.player.play(&mut self.request, admitted, status);
            comparison.compare(&self.player, &self.request, self.most_listed);
        }
    }

    /// Makes the request, with the checks that the proxy makes.
    fn admit(&mut self, logged: &Logged) -> Result<(), Refusal> {
        let request = &mut self.request;
        request.clear();
        let host = if logged.host.is_empty() { self.site.authority.as_bytes() } else { &logged.host };
        request.headers.append_received(b"Host", host);
        let others = [("User-Agent", &logged.user_agent), ("Referer", &logged.referer), ("Cookie", &logged.cookie)];
        for (name, value) in others.into_iter().filter(|(_, value)| !value.is_empty()) {
            request.headers.append_received(name.as_bytes(), value);
        }
        request.admit(&logged.method, &logged.target, logged.version)?;
        let https = logged.https.unwrap_or(self.site.https);
        let peer = SocketAddr::new(logged.client.unwrap_or(LOOPBACK), 49152);
        let local = SocketAddr::new(LOOPBACK, request.authority().port.unwrap_or(default_port(https)));
        let connection = Arrival::new(peer, local, https.then_some(USUAL_TLS), &TrustedProxies::default());
        request.arrival = Arrival { time: self.started, ..connection };
        Ok(())
    }
}

impl Comparison<'_> {
    fn compare(&mut self, first: &Player, request: &Request, most_listed: usize) {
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
