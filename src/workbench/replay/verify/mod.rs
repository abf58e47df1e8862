//! Puts a log's requests to the running old server, and compares its answers with rerail's decisions.
//!
//! A false difference costs an operator an afternoon, so both sides get the same request: rerail decides on the very
//! bytes that were sent, by the scheme and from the address that the old server saw, and not on what the log said.
//! For the same reason, an answer that a failing server would give is believed only after the server has shown, on a
//! request that it answered before, that it is still well. Otherwise the run ends with an error and no list.

mod old_server;
mod report;
mod sample;
mod save;

use std::net::IpAddr;

use foldhash::HashMap;

use self::old_server::Heard;
pub use self::old_server::{OldServer, ServerUrl};
pub use self::report::Verification;
use self::report::{Example, Group};
use self::sample::Probe;
pub use self::sample::Sample;
pub use self::save::{SavedCase, TestFile};
use super::player::{Kind, Player, RuleId};
use super::spelling::{address_of, push_origin, push_url};
use crate::http::{Request, Response, Role};
use crate::workbench::explain::{Explainer, LOOPBACK, Place, working_folder};
use crate::workbench::terminal::shell_word;

/// A server that has only made trouble for this many requests is given up.
const MAX_TROUBLE_AT_START: u64 = 5;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Verdict {
    Agreed,
    Differs,
    NotComparable,
    OldServerDidMore,
}

/// What the client gets, as far as that is compared.
#[derive(PartialEq, Eq)]
enum Answer {
    Status { status: u16, location: Option<Vec<u8>> },
    Closed,
}

impl Answer {
    fn of(response: &Response, request: &Request) -> Self {
        let location = response.headers.first(b"Location").map(|location| {
            let mut url = Vec::new();
            push_url(location, request, &mut url);
            url
        });
        Self::Status { status: response.status, location }
    }

    /// Asked for a Host with no port, Apache and IIS redirect to the port that they listen on. This takes that off.
    fn without_port(&self, port: u16, request: &Request) -> Option<Self> {
        let Self::Status { status, location: Some(location) } = self else { return None };
        let mut url = Vec::new();
        push_origin(request.arrival.https, request.host(), &mut url);
        let path = location.strip_prefix(&url[..])?.strip_prefix(format!(":{port}/").as_bytes())?;
        Some(Self::Status { status: *status, location: Some([&url[..], b"/", path].concat()) })
    }

    fn status(&self) -> Option<u16> {
        match self {
            Self::Status { status, .. } => Some(*status),
            Self::Closed => None,
        }
    }

    fn describe(&self) -> String {
        match self {
            Self::Status { status, location: Some(url) } => format!("{status} to {}", String::from_utf8_lossy(url)),
            Self::Status { status, location: None } => status.to_string(),
            Self::Closed => "the connection is closed".into(),
        }
    }
}

fn judge(player: &Player, request: &Request, old: &Answer) -> Verdict {
    let agreed_if = |is_same| if is_same { Verdict::Agreed } else { Verdict::Differs };
    let has_status = |status| agreed_if(old.status() == Some(status));
    match player.kind {
        Kind::Redirected(_) | Kind::Answered(_) => agreed_if(Answer::of(&player.decision().response, request) == *old),
        Kind::Failed(status, _) | Kind::Refused(status, _) | Kind::File(status) => has_status(status),
        Kind::Aborted => agreed_if(*old == Answer::Closed),
        // It is the old server's to answer.
        Kind::FellBack(_) => Verdict::NotComparable,
        Kind::Unchanged | Kind::Rewritten | Kind::Proxied | Kind::Script => match old.status() {
            // An error page is fetched for this status, and a script may yet change it.
            Some(status) if status == player.status => Verdict::NotComparable,
            Some(301..=303 | 307 | 308 | 401 | 403) => Verdict::OldServerDidMore,
            _ if player.status >= 400 && player.kind != Kind::Script => Verdict::Differs,
            _ => Verdict::NotComparable,
        },
    }
}

/// Logs are full of requests that deserve a 400. Where rerail has no opinion, one says nothing of the server.
fn is_about_the_request(heard: &Heard, verdict: Verdict) -> bool {
    verdict == Verdict::NotComparable && matches!(heard, Heard::Response(response) if response.status == 400)
}

struct Verifier<'a> {
    old_server: OldServer,
    player: Player<'a>,
    most_listed: usize,
    /// The last request that got an ordinary answer.
    witness: Option<&'a Probe>,
    /// How many have made trouble while there was no witness, and the last of it.
    early_trouble: Option<(u64, String)>,
    groups: HashMap<(Verdict, Option<RuleId>), Group>,
    verification: Verification,
}

impl Sample<'_> {
    /// Calls `advance` after each request. The error says what is wrong with the old server.
    pub fn verify(self, most_listed: usize, mut advance: impl FnMut()) -> Result<Verification, String> {
        let Self { old_server, probes, omissions, player, .. } = self;
        let verification = Verification::new(&old_server, omissions);
        let mut verifier = Verifier {
            old_server,
            player,
            most_listed,
            witness: None,
            early_trouble: None,
            groups: HashMap::default(),
            verification,
        };
        for probe in &probes {
            verifier.try_one(probe)?;
            advance();
        }
        verifier.finish()
    }
}

impl<'a> Verifier<'a> {
    fn ask(&mut self, probe: &Probe) -> Result<(Heard, IpAddr), String> {
        let request = probe.request(LOOPBACK).map_err(|refusal| refusal.cause)?;
        self.old_server.ask(probe.https, request.authority().host, &probe.head)
    }

    fn try_one(&mut self, probe: &'a Probe) -> Result<(), String> {
        let (heard, client) = self.ask(probe)?;
        let mut request = probe.request(client).map_err(|refusal| refusal.cause)?;
        self.player.play(&mut request, Ok(()), 200);
        let mut judged = self.judge(&heard, &request);
        if !heard.is_trouble() {
            self.witness = Some(probe);
        } else if judged.0 != Verdict::Agreed && !is_about_the_request(&heard, judged.0) {
            let heard = self.confirm_trouble(heard, probe)?;
            judged = self.judge(&heard, &request);
        }
        self.record(judged, probe, &request);
        Ok(())
    }

    /// The verdict, and what the old server said.
    fn judge(&mut self, heard: &Heard, request: &Request) -> (Verdict, String) {
        let answer = match heard {
            Heard::Response(response) => {
                self.verification.note_software(response.headers.first(b"Server"));
                Answer::of(response, request)
            }
            Heard::Closed => Answer::Closed,
            Heard::Garbled(cause) => {
                self.verification.note_garbled(cause);
                return (Verdict::NotComparable, cause.clone());
            }
        };
        let mut verdict = judge(&self.player, request, &answer);
        let port = self.old_server.url_for(request.arrival.https).port;
        if verdict == Verdict::Differs
            && let Some(public) = answer.without_port(port, request)
            && judge(&self.player, request, &public) == Verdict::Agreed
        {
            self.verification.names_own_port += 1;
            verdict = Verdict::Agreed;
        }
        (verdict, answer.describe())
    }

    /// Returns the answer to go by, unless the server as a whole is in trouble.
    fn confirm_trouble(&mut self, heard: Heard, probe: &Probe) -> Result<Heard, String> {
        let url = self.old_server.url_for(probe.https).to_string();
        let Some(witness) = self.witness else {
            let count = self.early_trouble.as_ref().map_or(1, |(count, _)| count + 1);
            let message = format!("the old server at {url} is not working: {}", heard.describe_trouble());
            if count == MAX_TROUBLE_AT_START {
                return Err(message);
            }
            self.early_trouble = Some((count, message));
            return Ok(heard);
        };
        let (again, _) = self.ask(witness)?;
        if again.is_trouble() {
            let trouble = again.describe_trouble();
            return Err(format!("the old server at {url} has stopped working: {trouble}; a lower --rate may help"));
        }
        Ok(self.ask(probe)?.0)
    }

    fn record(&mut self, (verdict, old_server): (Verdict, String), probe: &Probe, request: &Request) {
        self.verification.requests += 1;
        match verdict {
            Verdict::NotComparable => self.verification.not_comparable += 1,
            Verdict::Agreed => {
                self.verification.agreed += 1;
                self.verification.cases.extend(SavedCase::new(request, &self.player));
            }
            Verdict::Differs | Verdict::OldServerDidMore => self.list(verdict, old_server, probe, request),
        }
    }

    fn list(&mut self, verdict: Verdict, old_server: String, probe: &Probe, request: &Request) {
        let Player { plan, deciding_rule, .. } = self.player;
        let group = self.groups.entry((verdict, deciding_rule)).or_insert_with(|| Group {
            rule: deciding_rule
                .map(|(site, span)| Place::new(span, &plan.sites[site].rules.sources, &working_folder())),
            requests: 0,
            examples: Vec::new(),
            trace: Explainer::new(plan).account(probe.request(request.arrival.client), b""),
        });
        group.requests += 1;
        if group.examples.len() < self.most_listed {
            let mut rerail = Vec::new();
            self.player.write_outcome(request, &mut rerail);
            group.examples.push(Example {
                request: format!("{} {}", request.method().escape_ascii(), address_of(request)),
                headers: sent_headers(request).collect(),
                client: request.arrival.client,
                in_log: probe.requests,
                rerail: String::from_utf8_lossy(&rerail).into(),
                old_server,
                curl: curl_command(request, self.old_server.url_for(probe.https)),
            });
        }
    }

    fn finish(mut self) -> Result<Verification, String> {
        if let (None, Some((_, message))) = (self.witness, self.early_trouble) {
            return Err(message);
        }
        let mut groups = Vec::from_iter(self.groups);
        groups.sort_unstable_by_key(|((_, rule), group)| (std::cmp::Reverse(group.requests), *rule));
        for ((verdict, _), group) in groups {
            let Verification { differences, old_server_did_more, .. } = &mut self.verification;
            let listing = if verdict == Verdict::Differs { differences } else { old_server_did_more };
            listing.count += group.requests;
            listing.listed.push(group);
        }
        Ok(self.verification)
    }
}

/// Those that rules may have read, but for Host.
fn sent_headers(request: &Request) -> impl Iterator<Item = String> {
    let fields = request.headers.iter().filter(|field| field.role == Role::Other);
    fields.map(|field| format!("{}: {}", field.name.escape_ascii(), String::from_utf8_lossy(field.value)))
}

fn curl_command(request: &Request, old_server: &ServerUrl) -> String {
    let output = if request.method() == b"HEAD" { "-sI" } else { "-si" };
    let route = shell_word(&format!("::{}:{}", old_server.host, old_server.port));
    let headers: String = sent_headers(request).map(|line| format!(" -H {}", shell_word(&line))).collect();
    let url = shell_word(&address_of(request).to_string());
    format!("curl {output} -g --path-as-is --connect-to {route} -H Accept:{headers} {url}")
}
