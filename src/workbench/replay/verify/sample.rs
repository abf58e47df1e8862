//! The distinct requests of a log that are safe to send again, each as the bytes that will be sent.

use std::hash::BuildHasher;
use std::net::IpAddr;

use foldhash::HashMap;

use super::OldServer;
use crate::http::headers::push_without_controls;
use crate::http::request::Refusal;
use crate::http::{Request, Role};
use crate::proxy::Plan;
use crate::workbench::explain::{LOOPBACK, direct_arrival};
use crate::workbench::replay::player::Player;

/// At the usual rate these take fourteen hours.
const MAX_DISTINCT: usize = 1_000_000;

pub struct Probe {
    pub head: Box<[u8]>,
    pub https: bool,
    /// How often the log has it.
    pub requests: u64,
}

impl Probe {
    /// What rerail would make of the very bytes that the old server gets, from the same address.
    pub fn request(&self, client: IpAddr) -> Result<Request, Refusal> {
        let mut request = Request::default();
        request.parse(&self.head)?;
        request.arrival = direct_arrival(client, self.https, request.authority().port);
        Ok(request)
    }
}

/// Counts of a log's requests.
#[derive(Default, serde::Serialize)]
pub struct Omissions {
    pub other_methods: u64,
    pub malformed: u64,
    pub over_the_limit: u64,
    /// These are sent, but by the other scheme, since the old server was given for that one alone.
    pub other_scheme: u64,
}

pub struct Sample<'a> {
    pub old_server: OldServer,
    pub probes: Vec<Probe>,
    pub omissions: Omissions,
    /// Places in `probes`, by the hash of what makes a request distinct.
    places: HashMap<u64, usize>,
    pub(super) player: Player<'a>,
}

impl<'a> Sample<'a> {
    pub fn new(plan: &'a Plan, old_server: OldServer) -> Self {
        Self {
            old_server,
            probes: Vec::new(),
            omissions: Omissions::default(),
            places: HashMap::default(),
            player: Player::new(plan),
        }
    }

    /// `keeps_cookies` is not for real ones: with a user's session, even a GET can change something.
    pub fn add(&mut self, logged: &Request, admitted: Result<(), Refusal>, keeps_cookies: bool) {
        if !matches!(logged.method(), b"GET" | b"HEAD") {
            self.omissions.other_methods += 1;
            return;
        }
        let https = self.old_server.url_for(logged.arrival.https).https;
        let probe = Probe { head: head_of(logged, keeps_cookies).into(), https, requests: 1 };
        let Ok(mut request) = admitted.and_then(|()| probe.request(LOOPBACK)) else {
            self.omissions.malformed += 1;
            return;
        };
        self.omissions.other_scheme += u64::from(https != logged.arrival.https);

        // The same URL with another User-Agent or Referer is distinct only if another rule takes it.
        self.player.play(&mut request, Ok(()), 200);
        let identity = (request.method(), https, request.host(), request.target_as_sent(), self.player.deciding_rule);
        let hash = foldhash::quality::FixedState::default().hash_one(identity);
        if let Some(&place) = self.places.get(&hash) {
            self.probes[place].requests += 1;
        } else if self.probes.len() < MAX_DISTINCT {
            self.places.insert(hash, self.probes.len());
            self.probes.push(probe);
        } else {
            self.omissions.over_the_limit += 1;
        }
    }
}

/// The target is always a path, so that the old server is never asked to act as a proxy.
fn head_of(request: &Request, keeps_cookies: bool) -> Vec<u8> {
    let mut head = [request.method(), b" "].concat();
    request.write_target(&mut head);
    head.extend_from_slice(b" HTTP/1.1\r\n");
    let mut push_field = |name: &[u8], value: &[u8]| {
        head.extend_from_slice(name);
        head.extend_from_slice(b": ");
        push_without_controls(&mut head, value);
        head.extend_from_slice(b"\r\n");
    };
    push_field(b"Host", request.host());
    for field in request.headers.iter().filter(|field| field.role == Role::Other) {
        if keeps_cookies || !field.name.eq_ignore_ascii_case(b"Cookie") {
            push_field(field.name, field.value);
        }
    }
    if request.headers.first(b"User-Agent").is_none() {
        push_field(b"User-Agent", b"rerail-verify");
    }
    push_field(b"Connection", b"close");
    head.extend_from_slice(b"\r\n");
    head
}
