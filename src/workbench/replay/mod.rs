//! Runs the requests of an access log through the rules, and compares with other rules or with the old server.
//!
//! Memory is bounded by the number of rules and not by the log, and an ordinary line allocates nothing.
//! Only `verify` keeps requests, one of each that is distinct.

mod comparison;
mod formats;
mod input;
mod player;
mod spelling;
mod summary;
mod verify;

use std::collections::HashSet;
use std::io::{self, Read};
use std::path::Path;
use std::time::SystemTime;

use encoding_rs::Encoding;
use serde::Serialize;

use self::comparison::Comparison;
pub use self::formats::LineReader;
use self::formats::Logged;
use self::input::Lines;
use self::player::Player;
pub use self::summary::Summary;
pub use self::verify::{OldServer, Sample, ServerUrl, TestFile, Verification};
use super::explain::{Address, LOOPBACK, Question, direct_arrival};
use crate::http::request::Refusal;
use crate::http::{Arrival, Request};
use crate::proxy::Plan;

/// The most of an unreadable line that is shown.
const MAX_EXCERPT: usize = 200;

pub struct Replayer<'a> {
    /// That of the logs, if they do not show it themselves.
    pub encoding: Option<&'static Encoding>,
    /// Gives the scheme and host where the log does not.
    site: Address,
    /// How long each list of examples may grow.
    most_listed: usize,
    player: Player<'a>,
    comparison: Option<Comparison<'a>>,
    sample: Option<Sample<'a>>,
    request: Request,
    started: SystemTime,
    requests: u64,
    unreadable: u64,
    unreadable_lines: Vec<UnreadableLine>,
    read_as_windows_1252: u64,
}

#[derive(Serialize)]
struct UnreadableLine {
    file: String,
    line: u64,
    cause: &'static str,
    text: String,
}

impl<'a> Replayer<'a> {
    pub fn new(plan: &'a Plan, site: Address, most_listed: usize) -> Self {
        Self {
            encoding: None,
            site,
            most_listed,
            player: Player::new(plan),
            comparison: None,
            sample: None,
            request: Request::default(),
            started: SystemTime::now(),
            requests: 0,
            unreadable: 0,
            unreadable_lines: Vec::new(),
            read_as_windows_1252: 0,
        }
    }

    pub fn compare_with(&mut self, other: &'a Plan, with_headers: bool) {
        self.comparison = Some(Comparison::new(other, with_headers));
    }

    /// From now on, keeps the requests that can be put to the old server.
    pub fn collect_for(&mut self, old_server: OldServer) {
        self.sample = Some(Sample::new(self.player.plan, old_server));
    }

    pub fn take_sample(&mut self) -> Option<Sample<'a>> {
        self.sample.take()
    }

    /// The rule files in which some rule has applied.
    pub fn files_in_use(&self) -> HashSet<&'a Path> {
        let sites = &self.player.plan.sites;
        self.player.hits.keys().map(|&(site, span)| sites[site].rules.sources.of(span).path()).collect()
    }

    /// Plays requests that come from no log, and one for the site's front page.
    pub fn play_made_up(&mut self, questions: &[Question]) {
        let front_page = Question::new(None, self.site.clone(), Vec::new(), None, LOOPBACK);
        for question in [&front_page].into_iter().chain(questions) {
            let mut question = question.clone();
            if let Some(sample) = &self.sample {
                question.address.https = sample.old_server.url_for(question.address.https).https;
            }
            if let Ok(request) = question.request(&self.player.plan.trusted) {
                self.request = request;
                self.play_request(Ok(()), 200);
                if let Some(sample) = &mut self.sample {
                    sample.add(&self.request, Ok(()), true);
                }
            }
        }
    }

    /// Plays a whole log. After an error, the lines before it still count.
    pub fn play(&mut self, name: &str, log: impl Read) -> io::Result<()> {
        let mut lines = Lines::new(log, self.encoding)?;
        let mut reader = LineReader::default();
        let mut number = 0;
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
        let admitted = self.admit(logged);
        self.read_as_windows_1252 += u64::from(logged.is_windows_1252);
        self.play_request(admitted, logged.status.filter(|status| (200..1000).contains(status)).unwrap_or(200));
        if let Some(sample) = &mut self.sample {
            sample.add(&self.request, admitted, false);
        }
    }

    /// `status` is what the upstream is taken to answer.
    fn play_request(&mut self, admitted: Result<(), Refusal>, status: u16) {
        self.requests += 1;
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
        let connection = direct_arrival(logged.client.unwrap_or(LOOPBACK), https, request.authority().port);
        request.arrival = Arrival { time: self.started, ..connection };
        Ok(())
    }
}
